"""Looks for failure regions that subset simulation's chains never came near.

Chains follow the margin downhill. A rare switch inside a simulator, or behind `floor`, opens a region
that nothing slopes towards, and then every run agrees on a pf that leaves it out.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from reldsl.engines.rare_values import add_rare_values
from reldsl.errors import SimulatorError
from reldsl.estimates.estimate import Estimate
from reldsl.estimates.status import Status
from reldsl.evaluation.budget import BudgetSpent
from reldsl.evaluation.responses import Responses
from reldsl.sampling.exploration import Explorer
from reldsl.sampling.intervals import log_interval
from reldsl.sampling.tally import Tally
from reldsl.sampling.weighted import Sample

# Points a level of the explorer, far probes, and points in each sample of what those find.
_FORMULA_SIZES, _SIMULATOR_SIZES = (300, 5000, 4000), (100, 300, 1000)
_MOST_VALUES = 2_000_000
_CALLS_A_PROBE = 20
_ADAPTATIONS = 2
# The chains missed a region if they gave it less than this part of what it is seen to hold.
_SEEN_PART = 0.25
_FEWEST_EFFECTIVE = 10


def with_missed_regions(
    responses: Responses, estimate: Estimate, rng: np.random.Generator
) -> Estimate:
    """The same estimate, unless it misses enough to matter. A formula's probes are not counted."""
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
    size, probes, count = (min(own, _MOST_VALUES // responses.dimension) for own in sizes)
    # The probes may cost a small part of what the chains did, if that is more.
    probes = max(
        probes,
        min(
            responses.budget.calls // _CALLS_A_PROBE,
            _MOST_VALUES // responses.dimension,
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
