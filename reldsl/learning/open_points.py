"""Our own choice of runs: among the points that a surrogate leaves open, those that tell most of the
probabilities that are not yet known well enough."""

from dataclasses import dataclass

import numpy as np

from reldsl.learning.acquisition import (
    Candidates,
    CandidateSource,
    LookAhead,
    Score,
    pf_variance_reduction,
)
from reldsl.learning.belief import Belief
from reldsl.learning.estimators import ErrorBudget
from reldsl.problem.query import Goal
from reldsl.support.arrays import Array
from reldsl.surrogates.gaussian import deviations

# The surrogate's c.o.v. at each place along the axis, in target_cov.
_PLACE_COV = 4.0
# For a verdict, a place needs no more than a c.o.v. of its distance from the target in logarithms,
# less the first number, over the second; but it gets at least the third.
_CLOSE, _DISTANCES, _ROUGHEST = 0.26, 6.0, 0.5


def excess_of(belief: Belief, budget: ErrorBudget) -> Array:
    """For each event that is followed, the surrogate's c.o.v. over what is asked of it."""
    population, joint = belief.population, belief.population.joint
    tolerances = np.full(len(covs := population.covs), _PLACE_COV * budget.target)
    tolerances[0] = budget.surrogate
    if joint is None:
        return covs / tolerances
    if belief.target.goal is not Goal.PRECISION:
        distances = np.abs(np.log(joint.scales[:, None] / np.array(belief.target.required)))
        loose = np.minimum((distances.min(axis=1, initial=np.inf) - _CLOSE) / _DISTANCES, _ROUGHEST)
        # No requirement is on the probability of failing at a place.
        loose[1 + len(loose) // 2 :] = _ROUGHEST
        tolerances = np.maximum(tolerances, loose)
    is_counted = joint.values >= joint.scales
    is_counted[0] = True
    return covs / tolerances * is_counted


@dataclass(frozen=True, kw_only=True)
class OpenPoints(Candidates):
    # As `pf_variance_reduction` takes them, with each event weighted by its urgency.
    loadings: Array

    def covariance_at(self, points: Array) -> Array:
        return self.belief.population.covariance_at(points)


@dataclass(frozen=True)
class UncertainPoints(CandidateSource):
    budget: ErrorBudget

    def draw(self, belief: Belief, last: Candidates | None = None) -> OpenPoints:
        population, uncertain = belief.population, belief.population.uncertain
        excess, loadings = excess_of(belief, self.budget), uncertain.errors.loadings
        if len(excess) > 1 and excess.any():
            urgency = (excess / excess.max()) ** 2 / np.maximum(population.covs, 1e-9)
            loadings = urgency[:, None] * loadings
        return OpenPoints(
            belief=belief,
            points=uncertain.points,
            mean=uncertain.mean,
            std=uncertain.std,
            weights=uncertain.weights,
            covariance=uncertain.errors.covariance,
            pf=population.pf,
            loadings=loadings,
        )


def _variance_scorer(at: OpenPoints, covariance: Array) -> Score:
    whole = at.belief.population.uncertain.errors.covariance
    return pf_variance_reduction(
        covariance, at.std if whole.ndim == 2 else deviations(whole), at.loadings
    )


VARIANCE_REDUCTION = LookAhead(_variance_scorer)
