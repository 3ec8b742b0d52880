"""Points among which a learning function picks, with what the surrogate says of them."""

from dataclasses import dataclass, field
from typing import Any, Protocol, Self

import numpy as np

from reldsl.learning.belief import Belief
from reldsl.numerics.arrays import Array


@dataclass(frozen=True, kw_only=True)
class Candidates:
    """A source that needs to remember more puts it in a subclass, and is handed that back."""

    belief: Belief
    points: Array
    mean: Array
    std: Array
    # The probability that each point stands for, where they are a sample.
    weights: Array = field(default_factory=lambda: np.empty(0))
    # The joint covariance, where it is at hand already.
    covariance: Array | None = None
    pf: float = np.nan

    @classmethod
    def at(cls, belief: Belief, points: Array, **fields: Any) -> Self:
        mean, std = belief.model.predict(points)
        return cls(belief=belief, points=points, mean=mean, std=std, **fields)


class CandidateSource(Protocol):
    def draw(self, belief: Belief, last: Any) -> Candidates:
        """For a new fit. `last` is what this source last gave for the target, or None."""

    def refine(self, candidates: Any) -> Candidates | None:
        """A method's outer loop, once its stopping rule holds: a larger pool, the next subset,
        more representative points. None if these candidates are the final ones."""
        return None
