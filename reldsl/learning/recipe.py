"""The parts of a learner, and what they say to it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from reldsl.estimates.estimate import Estimate
from reldsl.evaluation.black_box.runs import Runs
from reldsl.learning.belief import Belief, Forecast
from reldsl.learning.candidates.base import CandidateSource
from reldsl.learning.picking import Batch, LearningFunction
from reldsl.learning.stopping_rules import StoppingRule
from reldsl.numerics.arrays import Array
from reldsl.surrogates.gaussian import MarginModel


@dataclass(frozen=True)
class Request:
    """Points to run, each with the name of the part that wants it."""

    points: Array
    parts: Array
    # Whether each lies so far out that the solve can do without its value.
    is_expendable: Array
    # What a part must remember of it if the solve is taken up on another machine, under that part's
    # own word. These are stored, so a change to what a word holds needs another word.
    grounds: Mapping[str, Any] = field(default_factory=dict)
    # The place of the event that it serves. The learner fills that in.
    event: int = 0

    @staticmethod
    def by(part: str, points: Array, is_expendable: Array | bool = False) -> "Request":
        count = len(points)
        return Request(points, np.full(count, part, dtype=object), np.full(count, is_expendable))

    def __len__(self) -> int:
        return len(self.points)

    def __bool__(self) -> bool:
        """One without points, as when the budget is spent, still says that runs are wanted."""
        return True

    def __getitem__(self, rows: Array | slice) -> "Request":
        kept = self.points[rows], self.parts[rows], self.is_expendable[rows]
        return Request(*kept, self.grounds, self.event)

    def __add__(self, other: "Request") -> "Request":
        return replace(
            self,
            points=np.concatenate([self.points, other.points]),
            parts=np.concatenate([self.parts, other.parts]),
            is_expendable=np.concatenate([self.is_expendable, other.is_expendable]),
        )


@dataclass(frozen=True)
class Handover:
    """This recipe cannot go on, and another takes over its runs."""

    method: str
    cause: str
    recipe: "Recipe"


class SurrogateFitter(Protocol):
    def fit(self, beliefs: Sequence[Belief], review: bool) -> list[MarginModel | None]:
        """A model of each event's margin. With `review`, choices of earlier fits are made anew."""

    def describe(self) -> dict[str, str]:
        """What the last fit chose, by the name of what it models."""

    def forecast(self, model: MarginModel, runs: Runs) -> Forecast:
        """What one of its models foretold of runs that it had not seen."""
        return Forecast(runs, *model.predict(runs.u))

    def is_surprised_by(self, forecast: Forecast) -> bool:
        """Whether the next fit should be a review."""
        return False


# Passes the belief on, perhaps with more in it; or wants runs; or ends the learning.
Safeguard = Callable[[Belief], Belief | Request | Estimate | Handover]


@dataclass(frozen=True)
class Safeguards:
    # In this order, until one does not pass the belief on.
    before_learning: Sequence[Safeguard] = ()
    before_stopping: Sequence[Safeguard] = ()
    # Gives the estimator's result its stop reason, or wants runs after all.
    judge: Callable[[Belief, Estimate], Estimate | Request] = lambda belief, estimate: estimate
    # May add to any request.
    top_up: Callable[[Belief, Request], Request] = lambda belief, request: request


@dataclass(frozen=True, kw_only=True)
class Basics:
    """What every learner needs."""

    # From the stored runs that the learner starts with, if any, to the first points.
    first_design: Callable[[Runs | None], Array]
    surrogate: SurrogateFitter
    # They remember what they have checked, so each event gets its own.
    safeguards: Callable[[], Safeguards]
    # The rows of the stored runs to start with. Without it, the learner starts with none.
    worth_reusing: Callable[[Runs], Array] | None = None


@dataclass(frozen=True, kw_only=True)
class SteeredRecipe(Basics):
    """For a question that is more than the probability of one margin, and has parts of its own."""

    # What to do next, and the result if the solve ended here.
    step: Callable[[Belief], tuple[Request | Estimate | Handover, Estimate]]


@dataclass(frozen=True, kw_only=True)
class Recipe(Basics):
    """Parts that take candidates get those of this recipe's source, whatever their class."""

    candidates: CandidateSource
    learning_function: LearningFunction
    stopping_rule: StoppingRule
    estimator: Callable[[Any], Estimate]
    batch: Batch = Batch()  # noqa: RUF009
    # Whether to go on as if the stopping rule held.
    waiver: Callable[[Belief], bool] = lambda belief: False


AnyRecipe = Recipe | SteeredRecipe
