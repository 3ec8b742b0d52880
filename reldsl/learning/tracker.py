"""Keeps an importance density on whatever may fail, as the surrogate moves."""

from dataclasses import replace

import numpy as np

from reldsl.distributions.whitening import Whitening
from reldsl.integration.sampler import adapt_to
from reldsl.integration.survey import Survey, Surveyor
from reldsl.learning.belief import Belief
from reldsl.learning.cheap_runs import CheapRuns
from reldsl.learning.models.composed import ComposedMargin
from reldsl.learning.population import UNCERTAIN_POINTS, Population
from reldsl.problem.problem import Problem
from reldsl.problem.query import Goal
from reldsl.responses.responses import Emulated, Responses
from reldsl.responses.states import StateReader
from reldsl.sampling.exploration import Explorer
from reldsl.sampling.sample import effective_size
from reldsl.support.arrays import Array, PointFunction
from reldsl.surrogates.gaussian import MarginModel

# Gives pf to a few per cent at each iteration; a result rests on the larger one.
_SIZE, _THOROUGH_SIZE = 3000, 12_000
# While the surrogate's c.o.v. is several times the error of either sample, these sizes do for them.
_ROUGH_SIZE, _ROUGH_UNCERTAIN = 1800, 250
# Below this effective number of points, the density has lost the failure region or the posterior.
_FEWEST_EFFECTIVE = 80
# The search for failure regions: points a level, points of its wide sweep, and the least pf.
_LEVEL_SIZE, _SWEEP_SIZE = 400, 2000
# No surrogate is followed to anything rarer. It is a β of 7.3.
LEAST_PF = 1e-13
# If the mean never fails, the search follows it less this many standard deviations.
_HOPES = (2.0, 5.0)
# A density that was fitted to Markov chains takes this many samples to settle.
_WARM_UPS = 2
# One run moves the failure region little. The density is fitted again once its samples are worth less
# than this part of what they were, or after so many of them.
_KEPT_EFFICIENCY, _MOST_UNADAPTED = 0.8, 3
# Points below this part of the mean weight cannot move the fit, and only slow it.
_NEGLIGIBLE = 1e-6
# Evidence on the outputs needs a fit that is right all over the posterior, and a few runs test little of
# that. Nor do those of a verdict test the curves.
# So unless it is exact, pf must also have stood still over so many fits.
_TESTING_FITS = 3


class Tracker:
    def __init__(
        self,
        responses: Responses,
        along_axis: bool,
        unseen_cov: float,
        rng: np.random.Generator,
        cheap_runs: CheapRuns | None = None,
    ) -> None:
        self._cheap_runs = cheap_runs
        self._responses, self._along_axis = responses, along_axis
        self._unseen_cov, self._rng = unseen_cov, rng
        self._survey: Survey | None = None
        # Of the posterior, where no run can change that.
        self._body: Survey | None = None
        self._fits: list[ComposedMargin] = []
        self._must_stand_still = False
        # Since the density was last fitted: the most that a sample was worth, and the samples drawn.
        self._best_efficiency, self._unadapted = 0.0, 0

    def follow(self, belief: Belief, is_rough: bool = False) -> Population:
        """A population from the last density, unless that is in doubt. It is smaller if pf `is_rough`."""
        population = self._followed(belief, is_rough)
        while self._cheap_runs and self._cheap_runs.teach(belief, population):
            population = self._followed(replace(belief, is_reviewed=False))
        return self._corrected(population)

    def _corrected(self, population: Population) -> Population:
        if self._cheap_runs:
            self._cheap_runs.correct(population)
        return population

    def _followed(self, belief: Belief, is_rough: bool = False) -> Population:
        model, survey = belief.model, self._survey
        if isinstance(model, ComposedMargin) and all(
            model.fits is not own.fits for own in self._fits
        ):
            is_exact = all(fit.fitted.is_exact for fit in model.fits)
            self._fits = [*([] if is_exact else self._fits[-_TESTING_FITS:]), model]
        reader = self._reader(model, self._problem(belief), belief.target.is_prior)
        has_verdict = reader.places > 1 and belief.target.goal is Goal.VERDICT
        self._must_stand_still = reader.observes_runs or has_verdict
        has_failures = survey and survey.proposal.regions and survey.pf_bound is None
        if survey and has_failures and not belief.is_reviewed:
            size, uncertain = (
                (_ROUGH_SIZE, _ROUGH_UNCERTAIN) if is_rough else (_SIZE, UNCERTAIN_POINTS)
            )
            population = self._adapted(model, reader, survey, size, uncertain, may_keep=True)
            failing = effective_size(population.weights * population.chance)
            if min(failing, population.sums.effective) >= _FEWEST_EFFECTIVE * size / _SIZE:
                return population
        return self._afresh(model, reader, belief.failed, _SIZE)

    def search_thoroughly(self, belief: Belief) -> Population:
        return self._corrected(self.search(belief.model, self._problem(belief), belief.failed))

    def search(self, model: MarginModel, problem: Problem, leads: Array) -> Population:
        """A large population from a fresh search. The `leads` are points that may fail."""
        return self._afresh(model, self._reader(model, problem), leads, _THOROUGH_SIZE)

    def _problem(self, belief: Belief) -> Problem:
        return self._responses.problem.asking(belief.target.margin, belief.target.is_prior)

    def _reader(self, model: MarginModel, problem: Problem, is_prior: bool = False) -> StateReader:
        emulated = Emulated(problem, model, self._responses.budget.interrupt)
        return StateReader(emulated, self._along_axis and not is_prior)

    def _afresh(
        self, model: MarginModel, reader: StateReader, leads: Array, size: int
    ) -> Population:
        surveyor = _HopefulSurveyor(model, reader, leads, self._rng)
        if reader.problem.evidence and not reader.observes_runs:
            self._body = self._body or surveyor.posterior()
        self._survey = survey = surveyor.survey(self._body)
        for _ in range(_WARM_UPS):
            self._adapted(model, reader, survey, _SIZE)
        return self._adapted(model, reader, survey, size)

    def _adapted(
        self,
        model: MarginModel,
        reader: StateReader,
        survey: Survey,
        size: int,
        uncertain: int = UNCERTAIN_POINTS,
        may_keep: bool = False,
    ) -> Population:
        mixture = survey.mixture()
        earlier = self._fits[:-1] if self._must_stand_still else []
        population = Population(
            model, reader, survey, mixture, size, self._unseen_cov, self._rng, earlier, uncertain
        )
        if not (survey.proposal.regions and population.sums.total):
            return population
        # Aim between what fails and what may: both pf and its spread are to be measured.
        open = population.openness
        open *= min(1.0, (population.pf or np.inf) / (open.sum() or 1.0))
        wanted = open + population.sums.wanted(population.drawn, population.pf or open.sum())
        wanted[wanted <= _NEGLIGIBLE * wanted.mean()] = 0.0
        efficiency = effective_size(wanted) / len(wanted)
        self._best_efficiency = max(self._best_efficiency, efficiency)
        self._unadapted += 1
        if (
            not may_keep
            or efficiency < _KEPT_EFFICIENCY * self._best_efficiency
            or self._unadapted > _MOST_UNADAPTED
        ):
            adapt_to(survey, mixture, population.drawn, wanted, self._rng)
            self._best_efficiency, self._unadapted = efficiency, 0
        return population


class _HopefulSurveyor(Surveyor):
    """It follows a surrogate's margin as a whole, and failing that, the lower end of what that may be."""

    def __init__(
        self, model: MarginModel, reader: StateReader, leads: Array, rng: np.random.Generator
    ) -> None:
        super().__init__(reader, rng)
        self._model, self._leads = model, leads

    def _failures(self, whitening: Whitening | None) -> Explorer:
        leads = whitening.whitened(self._leads) if whitening else self._leads
        guides = [self._guide(hope, whitening) for hope in (0.0, *_HOPES)]
        # Each place along an axis may have ways to fail of its own.
        if self._reader.places > 1 and (explorer := super()._failures(whitening)).proposal.regions:
            explorer.cover(leads[guides[0](leads) <= 0] if len(leads) else leads)
            return explorer
        for guide in guides:
            explorer = Explorer(guide, leads.shape[1], _LEVEL_SIZE, LEAST_PF, self._rng)
            explorer.follow([guide])
            explorer.sweep(_SWEEP_SIZE, leads[guide(leads) <= 0] if len(leads) else leads)
            if explorer.proposal.regions:
                break
        return explorer

    def _guide(self, hope: float, whitening: Whitening | None) -> PointFunction:
        def guide(v: Array) -> Array:
            u = whitening.coloured(v) if whitening else v
            margin = np.dot([1, -hope], self._model.predict(u)) if hope else self._model.margin(u)
            return np.maximum(margin, self._reader.at(u).slacks) if self._condition else margin

        return guide
