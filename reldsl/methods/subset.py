"""Subset simulation with adaptive conditional sampling."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from reldsl.errors import SimulatorError
from reldsl.estimates.estimate import (
    Curve,
    Estimate,
    MethodChange,
    Progress,
    Steps,
    no_failure,
    with_answer,
)
from reldsl.estimates.lost_runs import share_bound
from reldsl.estimates.status import Status
from reldsl.integration.deciding import decided, has_reached
from reldsl.integration.exploring import add_rare_values
from reldsl.integration.guides import Guide, followed_branches
from reldsl.methods.parts.settings import FRACTION, CommonSettings, between, key, whole
from reldsl.problem.branches import is_whole
from reldsl.problem.query import Query
from reldsl.responses.budget import BudgetSpent
from reldsl.responses.responses import Responses
from reldsl.sampling.exploration import Explorer
from reldsl.sampling.levels import Families, Level, descend, quantiles
from reldsl.sampling.sample import Sample, Tally, binomial_interval, log_interval
from reldsl.support.arrays import Array
from reldsl.support.memory import Room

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


def taking_over(
    change: MethodChange,
    query: Query,
    responses: Responses,
    settings: Settings,
    rng: np.random.Generator,
) -> Steps:
    """In place of a method that has given up, whose last estimate stands until one run has ended."""
    for estimate, _ in with_answer(run(query, responses, settings, rng)):
        if estimate.cov is not None and not estimate.is_final:
            yield Progress(replace(estimate, change=change))
    return replace(estimate, change=change)


# A level, the chains that make the next, and its failures.
_COPIES = 3


def _usual_size(responses: Responses, target: float) -> int:
    size = 1000
    if responses.is_formula:
        size = Room.LARGEST.rows(_COPIES * responses.dimension, 2000, min(25 / target**2, 10**5))
    # Leave room for the eight levels that reach 1e-8.
    left = responses.budget.remaining
    return int(max(min(20, left), min(size, left / 8), 1))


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


# --- Looks for failure regions that subset simulation's chains never came near.
# Chains follow the margin downhill. A rare switch inside a simulator, or behind `floor`, opens a region
# that nothing slopes towards, and then every run agrees on a pf that leaves it out.

# Points a level of the explorer, far probes, and points in each sample of what those find.
_FORMULA_SIZES, _SIMULATOR_SIZES = (300, 5000, 4000), (100, 300, 1000)
_CALLS_A_PROBE = 20
_ADAPTATIONS = 2
# The chains missed a region if they gave it less than this part of what it is seen to hold.
_SEEN_PART = 0.25
_FEWEST_EFFECTIVE = 10


def with_missed_regions(
    responses: Responses, estimate: Estimate, rng: np.random.Generator
) -> Estimate:
    """The estimate with any region that it misses, if that matters. A formula's probes are not counted."""
    missed = None
    try:
        with suppress(BudgetSpent):
            missed = _missed(responses, estimate, rng)
    except SimulatorError as error:
        cause = str(error).splitlines()[0]
        warning = f"The look for other failure regions was cut short, because {cause}."
        return replace(estimate, warnings=(*estimate.warnings, warning))
    if (
        missed is None
        or estimate.interval is None
        or missed.mean < estimate.pf * (estimate.cov or 0)
    ):
        return estimate
    low, high = log_interval(missed.mean, missed.cov, missed.effective)
    pf = min(1.0, estimate.pf + missed.mean)
    interval = estimate.interval[0] + low / 2, min(1.0, estimate.interval[1] + 2 * high)
    warning = (
        f"The chains missed a second way to fail, which holds about {missed.mean:.2g}: nothing slopes "
        "towards it, as with a rare switch. It is added to pf roughly. Use method = importance."
    )
    cov = float(np.log(interval[1] / interval[0]) / 4)
    widened = replace(estimate, pf=pf, cov=cov, interval=interval, curve=None, failures=None)
    return widened.ended(Status.MISSED_REGION, warning)


def _missed(responses: Responses, estimate: Estimate, rng: np.random.Generator) -> Tally | None:
    if (seen := estimate.failures) is None or not 0 < estimate.pf < 0.01:
        return None
    margin = responses.free_margin if responses.is_formula else responses.margin
    sizes = _FORMULA_SIZES if responses.is_formula else _SIMULATOR_SIZES
    size, probes, count = (Room.BLOCK.rows(responses.dimension, most=size) for size in sizes)
    # The probes may cost a small part of what the chains did, if that is more.
    probes = max(
        probes,
        min(
            responses.budget.calls // _CALLS_A_PROBE,
            Room.BLOCK.rows(responses.dimension),
            _FORMULA_SIZES[1],
        ),
    )
    explorer = Explorer(margin, responses.dimension, size, responses.lowest_probability, rng)
    explorer.start_from(seen, estimate.pf)
    proposal = explorer.proposal
    first = proposal.regions[0]
    explorer.sweep(probes, add_rare_values(responses.problem, margin, explorer, size, rng))
    if len(proposal.regions) == 1:
        return None
    for adaptation in range(_ADAPTATIONS + 1):
        mixture = proposal.mixture()
        points = mixture.sample(count, rng)
        points = points[margin(points) <= 0]
        weights, parts = mixture.weights(points), mixture.parts(points)
        if adaptation < _ADAPTATIONS:
            proposal.adapt(Sample(points, weights / count), parts, rng)
    is_new = np.array([region is not first for region in proposal.regions] + [False])
    tally = Tally()
    tally.add(weights[parts[is_new].sum(axis=0) > 0.5], count)
    seen_share = np.average(
        mixture.parts(seen.points)[is_new].sum(axis=0) > 0.5, weights=seen.weights
    )
    is_missed = seen_share * estimate.pf < _SEEN_PART * tally.mean
    return tally if is_missed and tally.effective >= _FEWEST_EFFECTIVE else None
