"""What `show` asks for: statistics of random values, and formulas of those.

A statistic is no operation of the graph. It is a leaf, whose value a solve supplies.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

from reldsl.errors import Span
from reldsl.problem.graph import Node, ancestry
from reldsl.problem.variable import Variable
from reldsl.support.arrays import Array

# What is shown of a random value, by the key of each quantile.
USUAL_QUANTILES = {"q05": 0.05, "q50": 0.5, "q95": 0.95}
# The key of a shown value that is one formula.
ITSELF = ""


class Kind(Enum):
    MEAN = auto()
    STD = auto()
    QUANTILE = auto()
    # The probability that one margin is ≤ 0. An engine solves it as it does a limit state.
    EVENT = auto()
    # The same for each element of a vector of margins.
    EVENTS = auto()
    # The first-order Sobol index of each group of variables, and then the total ones.
    INDICES = auto()


@dataclass(frozen=True, eq=False)
class Measure:
    """One statistic of one random value, given the evidence; of a vector, one for each element."""

    kind: Kind
    # None stands for the system's margin.
    subject: Node | None
    # Its subject in words, and where that stands.
    label: str
    span: Span | None
    length: int | None = None
    # Of a quantile: the probability below it, for each element.
    shares: Array | None = None
    # What the declared distribution gives, if its subject is a variable; NaN for a moment that it lacks.
    declared: Array | None = None
    # A variable that it is of, if that holds only while the evidence says nothing of it.
    variable: Variable | None = None

    @cached_property
    def leaf(self) -> Node:
        return Node("statistic", (), self.length, self, self.span)

    @property
    def value(self) -> Node:
        assert self.subject is not None
        return self.subject


def measures_in(*formulas: Node) -> list[Measure]:
    return [node.detail for node in ancestry(formulas) if node.operation == "statistic"]


@dataclass(frozen=True, eq=False)
class ShownValue:
    name: str
    unit: str
    # One under `ITSELF`; or of a random value, its mean, deviation and usual quantiles.
    formulas: Mapping[str, Node] = field(default_factory=dict)
    # The random value, if it is one.
    random: Node | None = None
    indices: Measure | None = None
    # By the key of each formula that is a fractile of a fitted variable.
    fit_intervals: Mapping[str, Callable[[], Array]] = field(default_factory=dict)

    def is_known(self, estimated: Collection[Measure]) -> bool:
        """Whether it needs none of the statistics that a solve estimates."""
        return not self.indices and {*measures_in(*self.formulas.values())}.isdisjoint(estimated)


class ValueRequirement(NamedTuple):
    """It is met if every element of `lower` is at most that of `upper`. Both are formulas of statistics."""

    text: str
    lower: Node
    upper: Node
    is_strict: bool
    # Among all the requirements of the model.
    place: int
