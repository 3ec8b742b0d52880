"""Takes a surrogate's estimate to a design nearby, where solving again would repeat its checks."""

from dataclasses import replace

import numpy as np

from reldsl.estimates.estimate import Estimate
from reldsl.problem.graph import from_rows
from reldsl.problem.random_vector import RandomVector
from reldsl.sampling.exploration import Explorer
from reldsl.sampling.weighted import Sample, kept_count
from reldsl.surrogates.gaussian import MarginModel

# The same points serve both designs, so their ratio is good to a few per cent of its logarithm.
_POINTS, _MOST_VALUES = 60_000, 3_000_000
# The surrogate's slope may be wrong by this part of itself, which widens the interval.
_SLOPE_ERROR = 0.15


def carried(
    estimate: Estimate,
    models: tuple[MarginModel, MarginModel],
    vectors: tuple[RandomVector, RandomVector],
) -> Estimate:
    """From the first of each pair to the second."""
    (old, new), dimension, rng = models, vectors[0].dimension, np.random.default_rng(0)
    estimate = replace(estimate, surrogate=new, curve=None, others={})
    if estimate.learning is not None:
        points, failed = estimate.learning.evaluated
        nodes = [variable.node for variable in vectors[1].variables]
        with np.errstate(invalid="ignore"):
            points = vectors[1].to_standard(from_rows(nodes, vectors[0].physical_rows(points)))
        is_known = np.isfinite(points).all(axis=1)
        record = replace(estimate.learning, evaluated=(points[is_known], failed[is_known]))
        estimate = replace(estimate, learning=record)
    if estimate.failures is None or not len(estimate.failures) or estimate.interval is None:
        return estimate
    explorer = Explorer(old.margin, dimension, 0, 0.0, rng)
    explorer.start_from(estimate.failures, estimate.pf)
    density = explorer.proposal.mixture()
    points = rng.permutation(density.sample(min(_POINTS, _MOST_VALUES // dimension), rng))
    weights, fails = density.weights(points), new.margin(points) <= 0
    before, after = weights @ (old.margin(points) <= 0), weights @ fails
    if not (before and after):
        return replace(estimate, interval=(0.0, estimate.interval[1] if before else 1.0))
    ratio, (low, high) = float(after / before), estimate.interval
    doubt = _SLOPE_ERROR * abs(np.log(ratio))
    with np.errstate(divide="ignore"):
        down, up = np.hypot(np.log([estimate.pf / np.float64(low), high / estimate.pf]), doubt)
    pf = min(estimate.pf * ratio, 1.0)
    interval = float(pf * np.exp(-down)), float(min(pf * np.exp(up), 1.0))
    failures = Sample(points, weights)[fails][: kept_count(dimension)]
    return replace(estimate, pf=pf, interval=interval, failures=failures)
