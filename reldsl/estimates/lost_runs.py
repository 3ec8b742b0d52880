"""A sampler's estimate when some runs gave no value and `on_error = unknown`."""

from dataclasses import replace

import numpy as np

from reldsl.estimates.estimate import Estimate
from reldsl.estimates.status import Status
from reldsl.sampling.sample import Z_95, Tally, binomial_interval, log_interval

LOST_RUNS = (
    "Runs without a value decide the interval: its bottom counts them as safe, and its top as "
    "failures. More runs cannot narrow it. Set 'retries', or mend what makes them fail."
)


def lost_bound(lost: Tally, total: float | None = None) -> float:
    """A bound on the probability of the lost points, from their weights in an importance sample
    whose weights sum to this total, or have the mean 1."""
    return (
        log_interval(lost.total / (total or lost.count), lost.cov, lost.effective)[1]
        if lost.total
        else 0.0
    )


def share_bound(lost: int, runs: int) -> float:
    """A bound on the probability of the lost points, from a plain sample."""
    return binomial_interval(lost, max(runs, lost))[1] if lost else 0.0


def with_lost_runs(estimate: Estimate, lost: int, runs: int) -> Estimate:
    """`estimate` has counted them as safe. pf becomes that of the runs with a value, and the top
    of the interval counts them as failures."""
    if not lost or estimate.interval is None:
        return estimate
    bound = share_bound(lost, runs) if estimate.lost_bound is None else estimate.lost_bound
    low, high = estimate.interval[0], min(1.0, estimate.interval[1] + bound)
    pf = estimate.pf + min(bound, estimate.pf * lost / max(runs - lost, 1))
    widened = replace(estimate, pf=min(pf, high), interval=(low, high))
    if not estimate.cov or not pf:
        return widened
    doubt = bound / (2 * Z_95 * pf)
    widened = replace(widened, cov=float(np.hypot(estimate.cov, doubt)))
    if estimate.converged and estimate.status is not Status.DECIDED and doubt > estimate.cov / 2:
        return widened.ended(Status.LOST_RUNS, LOST_RUNS)
    return widened
