"""pf from a surrogate, at no cost in runs."""

from dataclasses import dataclass, replace

import numpy as np

from reldsl.estimates.estimate import Estimate, answer_of
from reldsl.estimates.status import Status
from reldsl.integration.sampler import Sampler
from reldsl.learning.population import Population
from reldsl.problem.query import Query
from reldsl.sampling.mixture import AdaptiveKernels, Mixture
from reldsl.sampling.sample import Sample, binomial_interval, kept_count
from reldsl.sampling.streams import NormalStream
from reldsl.support.arrays import PointFunction
from reldsl.surrogates.gaussian import MarginModel

# Sampling a surrogate costs no run, so it gets the smallest part.
_SAMPLING_PART = 0.25
# Kept for what no posterior knows of: regions too small for the guard to rule out.
_UNSEEN_PART = 0.5
# With a surrogate's c.o.v. below this, pf is roughly known: enough to tell which regions matter.
ROUGH_COV = 0.15


@dataclass(frozen=True)
class ErrorBudget:
    target: float

    @property
    def sampling(self) -> float:
        return _SAMPLING_PART * self.target

    @property
    def unseen(self) -> float:
        return _UNSEEN_PART * self.target

    @property
    def surrogate(self) -> float:
        return self.target * float(np.sqrt(1 - _SAMPLING_PART**2 - _UNSEEN_PART**2))


# Undefined points matter from this part of pf on, as on a formula.
_NOTABLE_UNDEFINED = 0.01
_UNDEFINED = (
    "By the surrogate, the model is undefined with a probability of about {:.1g}. Those points count as "
    "safe in pf, and as failures in the top of its interval. Say what holds there with 'if'."
)
# A Monte Carlo population grows by this many points (CFAK-MCS, section 4.1.1), and ends at the
# size that the paper needs for a pf of 1e-5, or at this many values.
_INCREMENT, _LARGEST_POPULATION, _MOST_VALUES = 1_000_000, 180_000_000, 2_000_000_000
# With no failure in this part of the largest population, the whole could not reach any target.
_HOPELESS_PART = 0.1


def by_importance(
    population: Population, density: Mixture, budget: ErrorBudget, rng: np.random.Generator
) -> Estimate:
    """Importance sampling of the mean surrogate, with the population's residual and error. It has a
    status only if the evidence or the formulas stand against it, or no density fits."""
    reader = population.reader
    sampler = Sampler(Query.aside(reader.problem), reader, population.survey, budget.target, rng)
    # A posterior's failures and its places are harder to fit than the tracker has time for.
    sampled = None if reader.is_plain else answer_of(sampler.estimates(_SAMPLING_PART))
    sampled = sampled or answer_of(sampler.sample(density, part=_SAMPLING_PART))
    assert sampled is not None
    if sampled.status.is_contradiction:
        return replace(sampled, surrogate=population.model)
    pf = min(sampled.pf * population.residual_factor, 1.0)
    estimate = population.estimate(replace(sampled, pf=pf))
    if sampled.status is Status.COARSE_SAMPLING:
        return estimate.ended(sampled.status, *sampled.warnings)
    estimate = replace(estimate, warnings=sampled.warnings if sampled.converged else ())
    undefined = reader.responses.undefined_share or 0.0
    if not undefined > _NOTABLE_UNDEFINED * pf:
        return estimate
    return estimate.with_unseen(undefined).ended(Status.UNDEFINED, _UNDEFINED.format(undefined))


def weighted_failures(
    margin: PointFunction, density: Mixture | AdaptiveKernels, count: int, rng: np.random.Generator
) -> Sample:
    points = density.sample(count, rng)
    points = points[margin(points) <= 0]
    return Sample(points, density.weights(points))


def monte_carlo_cov(failures: int, count: int) -> float:
    """CFAK-MCS eq. 11."""
    return float(np.sqrt((1 - failures / count) / failures)) if failures else np.inf


def by_monte_carlo(model: MarginModel, stream: NormalStream, target_cov: float) -> Estimate:
    """The population grows until its c.o.v. is below the target (CFAK-MCS, steps 6 to 8)."""
    largest = min(_LARGEST_POPULATION, _MOST_VALUES // stream.dimension)
    count, failures, kept = 0, 0, []
    while monte_carlo_cov(failures, count) >= target_cov:
        if count >= (largest if failures else _HOPELESS_PART * largest):
            break
        for index, rows in stream.pieces(count, count + _INCREMENT):
            u = stream.block(index)[rows]
            failed = u[model.margin(u) <= 0]
            kept += [failed] if failures < kept_count(stream.dimension) else []
            failures += len(failed)
        count += _INCREMENT
    return from_counts(model, failures, count, Sample.evenly(np.concatenate(kept)), target_cov)


def from_counts(
    model: MarginModel, failures: int, count: int, failed: Sample, target_cov: float
) -> Estimate:
    """The estimate of a Monte Carlo population (CFAK-MCS eq. 9), with its sampling error alone."""
    cov, interval = monte_carlo_cov(failures, count), binomial_interval(failures, count)
    estimate = Estimate(failures / count, cov, interval, failures=failed, surrogate=model)
    return (
        estimate
        if estimate.meets(target_cov)
        else estimate.ended(Status.SMALL_POOL, too_small(count))
    )


def too_small(count: int) -> str:
    return (
        f"A pool of {count:,} points is too small for so rare a failure. "
        "Use method = active, which needs no pool; the runs made so far are reused."
    )
