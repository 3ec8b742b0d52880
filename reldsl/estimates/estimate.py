"""An engine's answer so far."""

from dataclasses import dataclass, replace
from typing import Protocol

from reldsl.estimates.curve import Curve
from reldsl.numerics.arrays import Array
from reldsl.problem.graph import Node
from reldsl.sampling.intervals import Interval
from reldsl.sampling.weighted import Weighted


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
