"""The probability density evolution method on the model itself."""

from dataclasses import dataclass

import numpy as np

from reldsl.estimates.density_evolution import GF_WARNING, Evolved
from reldsl.estimates.estimate import Estimate, Progress, Steps, no_failure, unknown
from reldsl.estimates.lost_runs import lost_bound
from reldsl.estimates.status import Status
from reldsl.integration.deciding import decided, has_reached
from reldsl.integration.exploring import explore
from reldsl.integration.guides import pilot_sample
from reldsl.methods.parts.settings import FRACTION, CommonSettings, key, one_of, whole
from reldsl.problem.query import Query
from reldsl.responses.budget import BudgetSpent
from reldsl.responses.responses import Responses
from reldsl.sampling.designs import sobol_normal
from reldsl.sampling.partitions import PAPER_POINTS, TailPartition, VoronoiPartition
from reldsl.sampling.sample import Sample, Tally, binomial_interval, log_interval
from reldsl.support.memory import Room

PARTITION = one_of("tail", "gf")
_FIRST_POINTS = 4096


@dataclass(frozen=True)
class Settings(CommonSettings):
    target_cov: float | None = key(None, FRACTION)
    samples: int | None = key(None, whole(16, 2**22))
    partition: str = key("tail", PARTITION)


def run(query: Query, responses: Responses, settings: Settings, rng: np.random.Generator) -> Steps:
    if settings.partition == "gf":
        return _textbook(responses, settings.samples or PAPER_POINTS, rng)
    explorer = explore(responses, pilot_sample(responses, rng), query.wants_curves, rng)
    if not explorer.proposal.regions:
        return no_failure(explorer.bound)
    # Exploration says only roughly how pf is shared among the regions.
    mixture = explorer.proposal.mixture()
    trial = mixture.sample(int(min(1500, responses.budget.remaining / 4)) + 1, rng)
    failed = trial[responses.margin(trial) <= 0]
    explorer.proposal.adapt(
        Sample(failed, mixture.weights(failed) / len(trial)), mixture.parts(failed), rng
    )
    mixture, target = explorer.proposal.mixture(), settings.target_cov or 0.03
    count = settings.samples or max(1, int(min(_FIRST_POINTS, responses.budget.remaining)))
    partition = TailPartition.around(mixture, count, rng)
    margins = responses.margin(partition.points)
    while True:
        evolved = Evolved.of(partition.assigned, margins)
        if not evolved.pf:
            return unknown(0.0).ended(Status.TOO_FEW_SAMPLES, "No representative point failed.")
        interval = log_interval(evolved.pf, evolved.cov, len(evolved.failures))
        lost = Tally()
        lost.add(len(margins) * partition.assigned.weights[np.isnan(margins)], len(margins))
        estimate = Estimate(
            evolved.pf,
            evolved.cov,
            interval,
            failures=evolved.failures,
            curve=evolved.curve,
            lost_bound=lost_bound(lost),
        )
        if settings.samples:
            if estimate.meets(settings.target_cov or 0.25):
                return estimate.ended(Status.SAMPLED)
            advice = "There are too few points for a sound estimate: raise samples."
            return estimate.ended(Status.TOO_FEW_SAMPLES, advice)
        if has_reached(responses, estimate, target):
            return estimate.reached(target)
        if last := decided(query, responses, estimate):
            return last
        yield Progress(estimate)
        wanted = len(margins) * min(1.1 * (evolved.cov / target) ** 2 - 1, 2)
        count = int(
            min(
                max(wanted, 512),
                responses.budget.remaining,
                Room.LARGEST.rows(responses.dimension) - len(margins),
            )
        )
        if count < 16:
            raise BudgetSpent
        partition = partition.enriched(mixture, count, rng)
        margins = np.append(margins, responses.margin(partition.points[-count:]))


def _textbook(responses: Responses, count: int, rng: np.random.Generator) -> Estimate:
    partition = VoronoiPartition.of(sobol_normal(count, responses.dimension, rng), rng).assigned()
    evolved = Evolved.of(partition, responses.margin(partition.points))
    failing = len(evolved.failures)
    # Voronoi cells rob the tail of probability, so the count of failing points bounds pf better.
    low, high = binomial_interval(failing, count)
    interval = min(low, evolved.pf) / 2, min(1.0, 2 * max(high, evolved.pf))
    estimate = Estimate(evolved.pf, None, interval, failures=evolved.failures, curve=evolved.curve)
    return estimate.ended(Status.COARSE_PARTITION, GF_WARNING.format(count=failing))
