"""What a model asks besides its pf: requirements, characteristic values and a design."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from reldsl.errors import Span
from reldsl.numerics.arrays import Array
from reldsl.problem.graph import Node


class Requirement(NamedTuple):
    """It is met up to this pf, and so from this β on."""

    text: str
    # None for the system.
    limit: str | None
    pf: float
    beta: float


class Characteristic(NamedTuple):
    """Of a value, in its unit; with a name and a number for each element."""

    node: Node
    names: list[str]
    values: Array
    unit: str


class DesignRange(NamedTuple):
    low: float
    high: float
    span: Span


@dataclass(frozen=True)
class Questions:
    requirements: tuple[Requirement, ...] = ()
    characteristics: tuple[Characteristic, ...] = ()
    ranges: Mapping[str, DesignRange] = field(default_factory=dict)
    # What `minimize` comes to with these constants.
    cost: float | None = None

    @property
    def required_limits(self) -> list[str]:
        return list(dict.fromkeys(own.limit for own in self.requirements if own.limit))
