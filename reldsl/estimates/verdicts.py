"""What an estimate says of a requirement."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from reldsl.estimates.estimate import Estimate
from reldsl.estimates.readings import Reading, figure_of
from reldsl.problem.graph import apply
from reldsl.problem.problem import Requirement
from reldsl.problem.shown import Measure, ValueRequirement

# An interval that is looked at again and again errs at some look far more often than one time in
# forty. At 3.3 standard errors, which is this many times as wide, twenty looks err one time in 100.
STRETCH = 1.7
# The same for a sample with one outcome only: log(0.0005) / log(0.05).
_ONE_OUTCOME_STRETCH = 2.5
# Stands for the β of what never fails, or always does.
LARGEST_BETA = 40.0
# An exact value has no scale, and takes this part of itself: a usual coefficient of variation.
_SCALE_OF_EXACT = 0.1


class Verdict(StrEnum):
    MET = "met"
    NOT_MET = "not_met"
    UNDECIDED = "undecided"


def worst_of(verdicts: Iterable[str]) -> Verdict:
    found = {*verdicts}
    return next((own for own in (Verdict.NOT_MET, Verdict.UNDECIDED) if own in found), Verdict.MET)


def worst_step(estimate: Estimate) -> Estimate:
    """The greatest conditional pf along the axis. Without curves it is only bounded: no step has
    more than the whole pf."""
    if (curves := estimate.over) is None:
        return Estimate(estimate.pf, None, (0.0, estimate.bounds[1]), estimate.status)
    values = np.nan_to_num(curves.values[1])
    interval = float(curves.step_lows.max()), float(curves.highs[1].max())
    cov = float(curves.covs[1, values.argmax()]) or None
    return Estimate(float(values.max()), cov, interval, estimate.status)


def judged(estimate: Estimate, requirement: Requirement) -> Estimate:
    """The probability that the requirement is on."""
    return worst_step(estimate) if requirement.is_stepwise else estimate


def verdict(estimate: Estimate, requirement: Requirement) -> Verdict:
    estimate = judged(estimate, requirement)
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


def value_verdict(requirement: ValueRequirement, readings: Mapping[Measure, Reading]) -> Verdict:
    """By the interval of what the lower side has to spare, in every element."""
    spare = figure_of(apply("-", requirement.upper, requirement.lower), readings)
    holds = np.greater if requirement.is_strict else np.greater_equal
    if (~holds(spare.highs, 0) & ~np.isnan(spare.highs)).any():
        return Verdict.NOT_MET
    return Verdict.MET if spare.is_guarded and holds(spare.lows, 0).all() else Verdict.UNDECIDED


class Standing(NamedTuple):
    """What a requirement on values has to spare, in units that a design can take as it does β's."""

    spare: float
    # How far its interval reaches below and above.
    down: float
    up: float


def standing_of(requirement: ValueRequirement, readings: Mapping[Measure, Reading]) -> Standing:
    """That of its worst element, over the scale of its statistics. Positive sides are compared by their
    logarithms, since a probability spans orders of magnitude."""
    lower, upper = (figure_of(side, readings) for side in (requirement.lower, requirement.upper))
    spare = figure_of(apply("-", requirement.upper, requirement.lower), readings)
    with np.errstate(all="ignore"):
        sizes = np.maximum(np.abs(lower.values), np.abs(upper.values))
        scales = np.where(spare.scales > 0, spare.scales, _SCALE_OF_EXACT * sizes.clip(1e-300))
        relative = np.hypot(lower.scales / lower.values, upper.scales / upper.values)
        by_logs = np.log(upper.values / lower.values) / np.where(
            relative > 0, relative, _SCALE_OF_EXACT
        )
        indices = np.where(
            np.minimum(lower.values, upper.values) > 0, by_logs, spare.values / scales
        )
        row = int(np.nan_to_num(indices, nan=-np.inf).argmin())
        reaches = np.abs([spare.lows, spare.highs] - spare.values) / scales
    return Standing(float(indices[row]), *reaches[:, row].tolist())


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
