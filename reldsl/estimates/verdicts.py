"""What an estimate says of a requirement."""

from collections.abc import Iterable
from dataclasses import replace
from enum import StrEnum

from reldsl.estimates.estimate import Estimate
from reldsl.problem.problem import Requirement

# An interval that is looked at again and again errs at some look far more often than one time in
# forty. At 3.3 standard errors, which is this many times as wide, twenty looks err one time in 100.
STRETCH = 1.7
# The same for a sample with one outcome only: log(0.0005) / log(0.05).
_ONE_OUTCOME_STRETCH = 2.5


class Verdict(StrEnum):
    MET = "met"
    NOT_MET = "not_met"
    UNDECIDED = "undecided"


def verdict(estimate: Estimate, requirement: Requirement) -> Verdict:
    if estimate.interval is None:
        if not estimate.converged:
            return Verdict.UNDECIDED
        return Verdict.MET if estimate.index >= requirement.beta else Verdict.NOT_MET
    low, high = estimate.interval
    return (
        Verdict.MET
        if high <= requirement.pf
        else Verdict.NOT_MET
        if low > requirement.pf
        else Verdict.UNDECIDED
    )


def settles(estimate: Estimate, targets: Iterable[float]) -> bool:
    """Whether its whole interval lies on one side of each of these values of pf."""
    low, high = estimate.bounds
    return not any(low <= target < high for target in targets)


def for_repeated_looks(estimate: Estimate) -> Estimate:
    """The estimate with an interval on which a solve may stop as soon as it settles the verdicts."""
    pf, (low, high) = estimate.pf, estimate.bounds
    if 0 < pf < 1:
        low, high = pf * (low / pf) ** STRETCH, pf * (high / pf) ** STRETCH
    else:
        low, high = pf + _ONE_OUTCOME_STRETCH * (low - pf), pf + _ONE_OUTCOME_STRETCH * (high - pf)
    return replace(estimate, interval=(max(low, 0.0), min(high, 1.0)))
