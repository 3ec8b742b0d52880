"""What every engine takes and gives.

An engine is a module with a frozen `Settings` record and a generator
`run(evaluator, settings, rng)` that yields an `Estimate` after each iteration. The last one has a
`stop_reason`. The evaluator raises when the budget is spent, and the driver keeps the last estimate.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, Protocol

import numpy as np

from reldsl.numerics.arrays import Array
from reldsl.problem.graph import Node
from reldsl.sampling.weighted import Interval, Weighted


@dataclass(frozen=True)
class Rule:
    """The values a solver key takes. `read` gives None for any other."""

    description: str
    read: Callable[[Any], Any]


def _number(value: Any) -> float | None:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    return float(value) if is_number and -1e300 < value < 1e300 else None


def whole(least: int, most: float = math.inf) -> Rule:
    def read(value: Any) -> int | None:
        number = _number(value)
        is_valid = number is not None and number.is_integer() and least <= number <= most
        return int(value) if is_valid else None

    return Rule(f"a whole number from {least}" + (f" to {most:,}" if most < math.inf else ""), read)


def between(low: float, high: float = math.inf) -> Rule:
    def read(value: Any) -> float | None:
        number = _number(value)
        return number if number is not None and low < number < high else None

    return Rule(
        f"a number above {low:g}" + (f" and below {high:g}" if high < math.inf else ""), read
    )


def one_of(*words: str) -> Rule:
    def read(value: Any) -> str | None:
        return str(value).casefold() if str(value).casefold() in words else None

    return Rule(" or ".join(words), read)


def either(first: Rule, second: Rule) -> Rule:
    description = f"{first.description}, or {second.description}"
    return Rule(description, lambda value: first.read(value) or second.read(value))


FLAG = Rule(
    "true or false", lambda value: {"true": True, "false": False}.get(str(value).casefold())
)
FRACTION = between(0, 1)


def key(default: Any, rule: Rule) -> Any:
    return field(default=default, metadata={"rule": rule})


@dataclass(frozen=True)
class CommonSettings:
    seed: int = key(0, whole(0))
    max_calls: int | None = key(None, whole(1))
    workers: int | None = key(None, whole(1, 10_000))


@dataclass(frozen=True)
class Curve:
    """The distribution of the margin: P(margin ≤ m) and, where known, its density."""

    margins: Array
    probabilities: Array
    densities: Array | None = None


class Surrogate(Protocol):
    def margin(self, u: Array) -> Array:
        """The predicted margin, or any smooth function with its sign."""

    def predict_nodes(self, u: Array, nodes: list[Node]) -> list[Array] | None:
        """Predicted values of these nodes; None if only the sign is modelled."""


@dataclass(frozen=True)
class FailureRegion:
    """Its share of pf, its likeliest point, and the unit vector towards failure there."""

    share: float
    design_point: Array
    direction: Array


@dataclass(frozen=True)
class Estimate:
    pf: float
    cov: float | None = None
    interval: Interval | None = None
    converged: bool = False
    stop_reason: str = ""
    warnings: tuple[str, ...] = ()
    # Given where it cannot be recovered from pf, which rounds to 0 or 1 far out.
    beta: float | None = None
    # From the engines that search for design points.
    regions: tuple[FailureRegion, ...] = ()
    failures: Weighted | None = None
    surrogate: Surrogate | None = None
    curve: Curve | None = None
    # The evaluated points of a learning engine, and whether each failed.
    evaluated: tuple[Array, Array] | None = None
    # The engine that took over, if one did, and why.
    handover: tuple[str, str] | None = None

    def ended(self, reason: str, *warnings: str, converged: bool = False) -> "Estimate":
        warnings = (*self.warnings, *warnings)
        return replace(self, stop_reason=reason, warnings=warnings, converged=converged)

    def meets(self, target_cov: float) -> bool:
        return self.cov is not None and self.cov <= target_cov


def no_failure(bound: float) -> Estimate:
    bound = min(bound, 1.0)
    warning = (
        f"No failure was found, so pf is given as 0; it is below about {bound:.1g}. "
        "Check that the limit state can be reached, and its units."
    )
    return Estimate(0.0, None, (0.0, bound), stop_reason="no_failure", warnings=(warning,))


def empirical_curve(margins: Array, weights: Array) -> Curve | None:
    """From a weighted sample of the whole space, at points evenly spaced in log probability."""
    order = np.argsort(margins)
    margins, below = margins[order], np.cumsum(weights[order])
    usable = np.flatnonzero(np.isfinite(margins) & (below > 0) & (below <= 1))[20:]
    if len(usable) < 20:
        return None
    wanted = np.geomspace(below[usable[0]], below[usable[-1]], 120)
    rows = np.unique(usable[np.searchsorted(below[usable], wanted).clip(0, len(usable) - 1)])
    return Curve(margins[rows], below[rows])
