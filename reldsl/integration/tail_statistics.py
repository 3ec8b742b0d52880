"""A statistic of the margin's lower tail, such as a quantile, as the probability that it turns on.

Its influence values step at its own value. To first order its error is therefore that of the probability
of the margin lying below that level, times the height of the step. So whatever makes a pf precise, guarded
or audited does the same for the statistic, once failure is moved to its level.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from reldsl.estimates.estimate import Estimate, TailValue
from reldsl.sampling.sample import Sample, Statistic
from reldsl.support.arrays import Array

# The level stays while the probability below it is within this part of that below the statistic.
_SETTLED = 0.1
# Each move may go about two orders of magnitude further into the tail.
_MOST_MOVES = 8


def from_below(points: Array, weights: Array, margins: Array) -> Sample:
    """An importance sample of the margins whose weights sum to 1. Only the lower tail is sampled well,
    so the highest margins give or take what is over or missing."""
    order = np.argsort(margins)
    below = np.append(np.cumsum(weights[order])[:-1].clip(0, 1), 1.0)
    return Sample(points[order], np.diff(below, prepend=0.0), margins[order])


def settled(
    statistic: Callable[[Sample], Statistic], sample_at: Callable[[float], Sample], level: float
) -> tuple[float, Sample]:
    """The level at which the statistic lies, and the last of the samples that were aimed at a level."""
    for move in range(1, _MOST_MOVES + 1):
        value = statistic(sample := sample_at(level)).value
        assert sample.values is not None
        here, there = (sample.weights @ (sample.values <= own) for own in (level, value))
        if abs(here - there) <= _SETTLED * there or move == _MOST_MOVES:
            break
        level = value
    return level, sample


def with_value(
    estimate: Estimate, statistic: Callable[[Sample], Statistic], sample: Sample, level: float
) -> Estimate:
    """The estimate is of the probability below the level, and knows that better than the sample does."""
    assert sample.values is not None
    share = sample.weights @ (sample.values <= level)
    if not (share and estimate.cov):
        return estimate
    found = statistic(
        from_below(sample.points, sample.weights * estimate.pf / share, sample.values)
    )
    low, high = found.value + np.ptp(found.influence) * (
        estimate.pf - np.array(estimate.bounds[::-1])
    )
    return replace(estimate, value=TailValue(found.value, (float(low), float(high))))
