"""Keeps an importance density on whatever may fail, as the surrogate moves."""

import numpy as np

from reldsl.learning.belief import Belief
from reldsl.learning.population import Population
from reldsl.sampling.exploration import Explorer
from reldsl.sampling.mixture import GaussianMixture, Mixture
from reldsl.sampling.proposal import Proposal
from reldsl.sampling.sample import Sample, effective_size
from reldsl.support.arrays import Array, PointFunction
from reldsl.surrogates.gaussian import MarginModel

# Gives pf to a few per cent at each iteration; a result rests on the larger one.
_SIZE, _THOROUGH_SIZE = 3000, 12_000
# Below this effective number of failing points, the density has lost the failure region.
_FEWEST_EFFECTIVE = 80
# The search for failure regions: points a level, points of its wide sweep, and the least pf.
_LEVEL_SIZE, _SWEEP_SIZE = 400, 2000
# No surrogate is followed to anything rarer. It is a β of 7.3.
LEAST_PF = 1e-13
# If the mean never fails, the search follows it less this many standard deviations.
_HOPES = (2.0, 5.0)
# A density that was fitted to Markov chains takes this many samples to settle.
_WARM_UPS = 2
# With no region in sight: the prior, and a density wide enough to reach β = 5 in a few variables.
_BLIND_SCALES = (1.0, 2.0)
# Points below this part of the mean weight cannot move the fit, and only slow it.
_NEGLIGIBLE = 1e-6


class Tracker:
    def __init__(self, dimension: int, unseen_cov: float, rng: np.random.Generator) -> None:
        self._dimension, self._unseen_cov, self._rng = dimension, unseen_cov, rng
        self._proposal = Proposal(dimension)

    def follow(self, belief: Belief) -> Population:
        """A population from the last density, unless that is in doubt."""
        if self._proposal.regions and not belief.is_reviewed:
            population = self._adapted(belief.model, _SIZE)
            if effective_size(population.weights * population.chance) >= _FEWEST_EFFECTIVE:
                return population
        return self._afresh(belief.model, belief.failed, _SIZE)

    def search_thoroughly(self, belief: Belief) -> Population:
        return self.search(belief.model, belief.failed)

    def search(self, model: MarginModel, leads: Array) -> Population:
        """A large population from a fresh search. The `leads` are points that may fail."""
        return self._afresh(model, leads, _THOROUGH_SIZE)

    def _afresh(self, model: MarginModel, leads: Array, size: int) -> Population:
        self._explore(model, leads)
        for _ in range(_WARM_UPS):
            self._adapted(model, _SIZE)
        return self._adapted(model, size)

    def _adapted(self, model: MarginModel, size: int) -> Population:
        if not self._proposal.regions:
            blind = tuple(GaussianMixture.isotropic(self._dimension, s) for s in _BLIND_SCALES)
            mixture = Mixture(blind, np.full(len(blind), 1 / len(blind)))
            return Population(model, mixture, size, self._unseen_cov, self._rng)
        mixture = self._proposal.mixture()
        population = Population(model, mixture, size, self._unseen_cov, self._rng)
        # Aim between what fails and what may: both pf and its spread are to be measured.
        sure, open = population.weights * (population.mean <= 0), population.openness
        wanted = sure + open * min(1.0, (population.pf or np.inf) / (open.sum() or 1.0))
        rows = np.flatnonzero(wanted > _NEGLIGIBLE * wanted.mean())
        if len(rows):
            points = population.points[rows]
            self._proposal.adapt(Sample(points, wanted[rows]), mixture.parts(points), self._rng)
        return population

    def _explore(self, model: MarginModel, failed: Array) -> None:
        def hopeful(deviations: float) -> PointFunction:
            return lambda u: np.dot([1, -deviations], model.predict(u))

        for guide in (model.margin, *map(hopeful, _HOPES)):
            explorer = Explorer(guide, self._dimension, _LEVEL_SIZE, LEAST_PF, self._rng)
            explorer.follow([guide], starts=1)
            explorer.sweep(_SWEEP_SIZE, failed[guide(failed) <= 0] if len(failed) else failed)
            self._proposal = explorer.proposal
            if self._proposal.regions:
                return
