"""Subset simulation with adaptive conditional sampling."""

from dataclasses import dataclass

import numpy as np

from reldsl.engines.deciding import decided, has_reached
from reldsl.engines.guides import Guide, followed_branches
from reldsl.engines.missed_regions import with_missed_regions
from reldsl.engines.settings import FRACTION, CommonSettings, between, key, whole
from reldsl.estimates.curve import Curve
from reldsl.estimates.estimate import Estimate, Progress, Steps, no_failure
from reldsl.estimates.lost_runs import share_bound
from reldsl.estimates.status import Status
from reldsl.evaluation.budget import BudgetSpent
from reldsl.evaluation.responses import Responses
from reldsl.numerics.arrays import Array
from reldsl.problem.branches import is_whole
from reldsl.problem.query import Query
from reldsl.sampling.intervals import binomial_interval
from reldsl.sampling.levels import Families, Level, descend, quantiles

# The variance is itself too uncertain when fewer independent families of points reach failure.
_FEWEST_FAMILIES = 20
# A verdict has a wider interval, and Student's t in it allows for so few.
_FEWEST_TO_DECIDE = 5


@dataclass(frozen=True)
class Settings(CommonSettings):
    target_cov: float | None = key(None, FRACTION)
    samples: int | None = key(None, whole(20, 10**8))
    p0: float = key(0.1, between(0, 0.51))


def run(query: Query, responses: Responses, settings: Settings, rng: np.random.Generator) -> Steps:
    """Independent runs are pooled until the target is met; with `samples` alone there is one."""
    target = settings.target_cov or (0.05 if responses.is_formula else 0.1)
    is_fixed = settings.samples is not None and settings.target_cov is None
    size = settings.samples or _usual_size(responses, target)
    pool = Families(responses.dimension)
    guide, lost, seen = None, 0.0, (responses.lost, responses.budget.calls)
    while (
        not pool.runs or settings.max_calls or responses.budget.calls < responses.usual_most_calls
    ):
        first = rng.standard_normal((size, responses.dimension))
        if guide is None:
            pilot = responses.observe(first)
            branches = followed_branches(responses.splitter(pilot), responses.problem.margin)
            guide = Guide(responses, branches, pilot)
            if is_split := not is_whole(branches, responses.problem.margin):
                guide.calibrate(rng)
            values = guide.at_pilot
        else:
            values = guide.exact(first)
        floor, curve = responses.lowest_probability, []
        for level in descend(guide.exact, first, values, rng, settings.p0, floor, unbiased=True):
            curve.append(quantiles(level))
            before, seen = seen, (responses.lost, responses.budget.calls)
            # Chains never enter where runs are lost, but their steps into it show how large it is.
            lost = max(lost, level.probability * share_bound(*np.subtract(seen, before)))
            if not pool.runs and not level.is_last:
                yield Progress(Estimate(level.pf, None, (0.0, _upper_bound(level, settings.p0))))
        if not pool.runs and not level.failed.any():
            return no_failure(_upper_bound(level, settings.p0))
        pool.add(level, size)
        if pool.runs == 1:
            shown = None if is_split else _curve(curve, guide.scales[0].spread)
        estimate = Estimate(
            pool.pf, pool.cov, pool.interval, failures=pool.failures, curve=shown, lost_bound=lost
        )
        if is_fixed:
            if estimate.meets(0.5):
                return with_missed_regions(responses, estimate.ended(Status.SAMPLED), rng)
            advice = "The levels are too small for this pf: raise samples."
            return estimate.ended(Status.TOO_FEW_SAMPLES, advice)
        yield Progress(estimate)
        if has_reached(responses, estimate, target) and pool.effective >= _FEWEST_FAMILIES:
            return with_missed_regions(responses, estimate.reached(target), rng)
        if pool.effective >= _FEWEST_TO_DECIDE and (early := decided(query, responses, estimate)):
            return with_missed_regions(responses, early, rng)
    raise BudgetSpent


def _usual_size(responses: Responses, target: float) -> int:
    size = 1000
    if responses.is_formula:
        size = int(
            np.clip(25 / target**2, 2000, max(2000, min(10**5, 10**7 // responses.dimension)))
        )
    # Leave room for the eight levels that reach 1e-8.
    return int(max(20, min(size, responses.budget.remaining / 8)))


def _upper_bound(level: Level, p0: float) -> float:
    """Each chain counts as one trial, and the level's own probability is allowed its error."""
    trials = len(level.values) if level.probability == 1 else max(1, int(len(level.values) * p0))
    share = binomial_interval(int(np.ceil(level.failed.mean() * trials)), trials)[1]
    return min(1.0, level.probability * share * float(np.exp(4 * level.independent_variance**0.5)))


def _curve(levels: list[Array], scale: float) -> Curve:
    pairs = np.concatenate(levels)
    pairs = pairs[np.isfinite(pairs[:, 0])]
    pairs = pairs[np.argsort(pairs[:, 0])]
    return Curve(scale * pairs[:, 0], np.maximum.accumulate(pairs[:, 1]))
