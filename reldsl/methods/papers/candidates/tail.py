"""Our representative points for the density evolution method, most of them around failure."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from reldsl.estimates.density_evolution import GF_WARNING, Evolved
from reldsl.estimates.estimate import Estimate
from reldsl.estimates.status import Status
from reldsl.learning.acquisition import Candidates, CandidateSource
from reldsl.learning.belief import Belief
from reldsl.learning.checks.precision import is_precise
from reldsl.learning.estimators import ErrorBudget
from reldsl.learning.population import Population
from reldsl.learning.stopping_rules import has_settled
from reldsl.methods.papers.candidates.representative import ENRICHMENT_REACH
from reldsl.sampling.designs import sobol_normal
from reldsl.sampling.mixture import Mixture, fit_gaussians
from reldsl.sampling.partitions import PAPER_POINTS, TailPartition, VoronoiPartition
from reldsl.sampling.sample import Sample, effective_size, systematic
from reldsl.support.arrays import Array
from reldsl.support.memory import Room

# The part of the expected pf that may lie outside the region of interest. The papers' 1e-5 is for
# their few points; among our many, it would stretch the region far into the safe side.
_OUTSIDE = 1e-2
# A final estimate begins with this many points, which usually meet the default target.
_FIRST_FINAL = 2**15
# The values of a partition that is predicted at every iteration, which takes about a second.
_MOST_ENRICHED_VALUES = 2**23
# With this part of the c.o.v. that it may have, a partition is doubled no more. Else each run that the
# new points call for would have it show its stability again, at twice the size.
_AMPLE = 0.5
# An enrichment puts this share in the region of enrichment; the rest follows the population, in
# case the partition has missed a region.
_ENRICHED_SHARE = 0.7
# While pf is not yet precise, an iteration adds this many points, up to this many in all.
_LEARNING_ENRICHMENT, _LARGEST_WHILE_LEARNING = 500, 16_000
# Enriched points give the result unless their pf is this many standard errors below the population's.
_AGREEMENT = 3
# With `partition = gf`, this many enriched points join it: about what the paper's loops add.
_GF_ENRICHMENT = 100


def interest_boundary(mean: Array, std: Array, weights: Array) -> float:
    """The margin below which lie the points that carry nearly all of the expected pf."""
    order = np.argsort(mean)
    carried = np.cumsum((weights * ndtr(-mean / std))[order])
    return max(0.0, float(mean[order][np.searchsorted(carried, (1 - _OUTSIDE) * carried[-1])]))


@dataclass(frozen=True, kw_only=True)
class TailPoints(Candidates):
    partition: TailPartition
    # pf after each enrichment of this fit's partition.
    earlier: tuple[float, ...] = ()

    @property
    def in_enrichment_region(self) -> Sample:
        boundary = ENRICHMENT_REACH * interest_boundary(self.mean, self.std, self.weights)
        return Sample(self.points, self.weights)[self.mean <= boundary]


@dataclass(frozen=True)
class EnrichedTail(CandidateSource):
    """AK-PDEMi's two loops on our partition: it lasts from one fit to the next, all of its points
    are candidates, and it is enriched whenever the inner loop has ended."""

    first_count: int
    stability: float
    budget: ErrorBudget
    rng: np.random.Generator

    def draw(self, belief: Belief, last: TailPoints | None) -> TailPoints:
        if last is None:
            return _tail_points(
                belief, TailPartition.around(belief.population.mixture, self.first_count, self.rng)
            )
        return _tail_points(belief, last.partition)

    def refine(self, points: TailPoints) -> TailPoints | None:
        count, estimates = len(points.points), (*points.earlier, points.pf)
        if is_precise(points.belief, self.budget):
            cov = Evolved.of(points.partition.assigned, points.mean).cov
            is_done = has_settled(estimates, self.stability) and cov <= self.budget.sampling
            is_done |= (
                cov <= _AMPLE * self.budget.sampling or points.points.size > _MOST_ENRICHED_VALUES
            )
        else:
            is_done = bool(points.earlier) or count >= _LARGEST_WHILE_LEARNING
            count = _LEARNING_ENRICHMENT
        if is_done:
            return None
        partition = points.partition.enriched(self._region(points), count, self.rng)
        return replace(_tail_points(points.belief, partition), earlier=estimates)

    def _region(self, points: TailPoints) -> Mixture:
        inside, tracked = points.in_enrichment_region, points.belief.population.mixture
        fitted = fit_gaussians(inside, effective_size(inside.weights), self.rng)
        shares = np.append(_ENRICHED_SHARE, (1 - _ENRICHED_SHARE) * tracked.shares)
        return Mixture((fitted, *tracked.densities), shares)


def _tail_points(belief: Belief, partition: TailPartition) -> TailPoints:
    points = TailPoints.at(
        belief, partition.points, weights=partition.assigned.weights, partition=partition
    )
    return replace(points, pf=float(points.weights @ (points.mean <= 0)))


@dataclass(frozen=True)
class DensityEstimator:
    """pf is the probability of the failing points; the equation gives the curve around it."""

    # Representative points, if their number is fixed.
    samples: int | None
    uses_gf: bool
    budget: ErrorBudget
    rng: np.random.Generator

    def __call__(self, candidates: Candidates) -> Estimate:
        population = candidates.belief.population
        # The population has just searched the whole space, and may hold a region that they lack.
        least = population.pf * (1 - _AGREEMENT * population.sampling_cov)
        if isinstance(candidates, TailPoints) and candidates.pf >= least:
            evolved = Evolved.of(candidates.partition.assigned, candidates.mean)
        else:
            evolved = self._on_new_points(population)
        estimate = population.estimate(Estimate(evolved.pf, evolved.cov))
        estimate = replace(estimate, failures=evolved.failures, curve=evolved.curve)
        return self._on_gf_points(candidates, estimate) if self.uses_gf else estimate

    def _on_new_points(self, population: Population) -> Evolved:
        count = self.samples or _FIRST_FINAL
        while True:
            partition = TailPartition.around(population.mixture, count, self.rng).assigned
            evolved = Evolved.of(partition, population.model.margin(partition.points))
            count *= 2
            is_largest = self.samples or 2 * partition.points.size > Room.LARGEST.values
            if is_largest or evolved.cov <= self.budget.sampling:
                return evolved

    def _on_gf_points(self, candidates: Candidates, better: Estimate) -> Estimate:
        belief, count = candidates.belief, self.samples or PAPER_POINTS
        partition = VoronoiPartition.of(sobol_normal(count, belief.dimension, self.rng), self.rng)
        if isinstance(candidates, TailPoints):
            inside = candidates.in_enrichment_region
            rows = np.unique(systematic(inside.weights, _GF_ENRICHMENT, self.rng))
            partition = partition.enriched(inside.points[rows])
        evolved = Evolved.of(partition.assigned(), belief.model.margin(partition.points))
        warning = GF_WARNING.format(count=len(evolved.failures)) + f" That gives {better.pf:.3g}."
        low, high = belief.population.estimate().bounds
        interval = min(low, evolved.pf), max(high, evolved.pf)
        shown = replace(better, pf=evolved.pf, cov=None, interval=interval, curve=evolved.curve)
        return shown.ended(Status.COARSE_PARTITION, warning)
