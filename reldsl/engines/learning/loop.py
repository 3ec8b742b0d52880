"""Design, fit, estimate, stop, choose, evaluate."""

from collections.abc import Generator
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np

from reldsl.arrays import Array
from reldsl.engines.base import (
    Estimate,
    no_failure,
)
from reldsl.engines.learning.guard import Guard
from reldsl.engines.learning.strategy import ALLOWANCE_PART, SAMPLING_PART, Strategy
from reldsl.engines.learning.survey import (
    POPULATION,
    Survey,
    Surveyor,
)
from reldsl.evaluation.black_box import BlackBox, Runs
from reldsl.evaluation.evaluator import BudgetSpent
from reldsl.sampling.designs import farthest_first, first_design
from reldsl.surrogates.margin import MarginModel

_SEARCH_REACHES = (4.5, 6.0, 7.5)
_NO_LEAD = 1e-12
_PATIENCE = 250
_ROUGH = 0.15
# Fitting takes time in the cube of the runs.
_MOST_RUNS = 3000
_NO_FIT = (
    "No surrogate fits this response so far: it may be noisy, or too rough for its number of variables. "
    "If it jumps, set discontinuous = true; if it is the worst of several responses, return each "
    "as an output of its own; if thousands of runs are affordable, use method = importance."
)
_OUT_OF_REACH = "Sampling the surrogate cannot reach so small a target_cov: raise it."


class Learner(Protocol):
    """A kind of surrogate."""

    # False if it learns from pass and fail alone.
    sees_values: bool

    def fit(self, runs: Runs, review: bool) -> MarginModel | None:
        """None while there is nothing to learn from."""

    def note(self, new: Runs, mean: Array, std: Array) -> Array:
        """Is shown new runs with what the last fit foretold; says which come as a surprise."""

    def obstacle(self, runs: Runs) -> str:
        """Why this kind of surrogate cannot go on, if it cannot."""

    def wanted(self, runs: Runs) -> Array:
        """Points that it needs for its own sake, before any are chosen for pf."""

    def is_suspect(self, runs: Runs, point: Array) -> bool:
        """Whether this run is still worse than the others account for, and worth following up."""


class Loop:
    _guard: Guard

    def __init__(self, box: BlackBox, runs: Runs, rng: np.random.Generator) -> None:
        self.runs, self._box, self._rng = runs, box, rng
        self._dimension = box.vector.dimension
        self._leads = 0

    def learn(self, learner: Learner, strategy: Strategy) -> Generator[Estimate, None, str]:
        """Returns the learner's obstacle, or nothing once it has yielded a last estimate."""
        target = strategy.settings.target_cov
        surveyor, review = Surveyor(self._dimension, ALLOWANCE_PART * target, self._rng), True
        self._guard = Guard(self._dimension, target, learner.sees_values, self._rng)
        progress: list[tuple[int, float]] = []
        while True:
            is_last = self._box.evaluator.remaining < 1
            model = learner.fit(self.runs, review or is_last)
            if obstacle := learner.obstacle(self.runs):
                return obstacle
            survey = surveyor.survey(model, self._failed, review or is_last) if model else None
            step: Array | Estimate = self._guard.pursuit(
                self.runs, partial(learner.is_suspect, self.runs)
            )
            step = step if _has_points(step) else learner.wanted(self.runs)
            has_both = 0 < len(self._failed) < len(self.runs.labelled)
            if survey is None or not 0 < survey.pf < 1 or not has_both:
                estimate = self._unfounded(survey)
                step = step if _has_points(step) else self._search(survey, strategy, estimate)
            else:
                estimate = _widened(
                    strategy.sample(survey, survey.mixture) if is_last else survey.estimate()
                )
                step = step if _has_points(step) else self._step(survey, strategy, surveyor)
                if is_last and survey.surrogate_cov > _ROUGH:
                    estimate = replace(estimate, warnings=(_NO_FIT,))
                progress.append((len(self.runs), survey.surrogate_cov))
                if _has_points(step) and self._has_stalled(progress):
                    step = estimate.ended("no_fit", _NO_FIT)
            known = self.runs.labelled
            latest = step if isinstance(step, Estimate) else estimate
            yield replace(latest, evaluated=(known.u, known.margins <= 0))
            if isinstance(step, Estimate):
                return ""
            review = self._evaluate(step, model, learner)

    @property
    def _failed(self) -> Array:
        return self.runs.u[self.runs.margins <= 0]

    def _step(self, survey: Survey, strategy: Strategy, surveyor: Surveyor) -> Array | Estimate:
        """The next points, or the final estimate."""
        target = strategy.settings.target_cov
        allowed = target * np.sqrt(1 - SAMPLING_PART**2 - ALLOWANCE_PART**2)
        is_content = strategy.is_content(survey, self.runs)
        # Checked as soon as pf is roughly known, lest runs go into polishing half of the answer.
        if survey.surrogate_cov < _ROUGH and len(checks := self._guard.checks(survey, self.runs)):
            return checks
        if not is_content:
            return strategy.choose(survey, self.runs)
        if survey.surrogate_cov > allowed:
            return strategy.reduce_variance(survey)
        survey = surveyor.survey(survey.model, self._failed, afresh=True, size=4 * POPULATION)
        if survey.surrogate_cov > allowed:
            return strategy.reduce_variance(survey)
        if len(checks := self._guard.checks(survey, self.runs)):
            return checks
        estimate = strategy.finish(survey)
        if estimate is None:
            return strategy.choose(survey, self.runs)
        if estimate.stop_reason:
            return estimate
        if estimate.meets(target):
            return estimate.ended("target_cov", converged=True)
        if survey.surrogate_cov > target / 4:
            return strategy.reduce_variance(survey)
        return estimate.ended("sampling", _OUT_OF_REACH)

    def _has_stalled(self, progress: list[tuple[int, float]]) -> bool:
        """Twice the runs have left a large error hardly smaller."""
        runs, covs = np.array(progress).T
        if runs[-1] < max(_PATIENCE + 6 * self._dimension, 2.5 * runs[0]):
            return False
        earlier, later = (
            covs[(runs > 0.4 * runs[-1]) & (runs <= 0.5 * runs[-1])],
            covs[runs > 0.9 * runs[-1]],
        )
        return bool(len(earlier) and np.median(later) > max(0.8 * np.median(earlier), 0.1))

    def _unfounded(self, survey: Survey | None) -> Estimate:
        """While the runs and the surrogate do not both show a boundary, there is only a bound."""
        if survey is not None and 0 < survey.pf < 1:
            return Estimate(survey.pf, None, (0.0, 1.0), surrogate=survey.model)
        if 0 < len(self._failed) < len(self.runs.labelled) or not len(self.runs.labelled):
            return Estimate(np.nan, None, (0.0, 1.0))
        bound = self._guard.bound(self.runs.labelled.u)
        if len(self._failed):
            warning = "Every run failed, so pf is given as 1. Check the limit state and its units."
            return Estimate(1.0, None, (1 - bound, 1.0), warnings=(warning,))
        return replace(no_failure(max(bound, survey.expected if survey else 0.0)), stop_reason="")

    def _search(
        self, survey: Survey | None, strategy: Strategy, estimate: Estimate
    ) -> Array | Estimate:
        """Follows the surrogate while it has a lead to the other outcome, and else looks further out."""
        known, patience = self.runs.labelled, 30 + 6 * self._dimension
        has_lead = survey is not None and _NO_LEAD < survey.expected < 1 - _NO_LEAD
        if survey is not None and has_lead and self._leads < patience:
            self._leads += 1
            if survey.surrogate_cov < 0.1 and len(
                point := survey.surest(fails=not len(self._failed))
            ):
                return point
            if self._leads % 6:
                return strategy.reduce_variance(survey)
        for reach in _SEARCH_REACHES:
            if len(probes := self._guard.probes(self.runs.located, reach)):
                return probes[:3]
        if len(self.runs) < patience or (has_lead and self._leads < patience):
            # Between the probes there is still room for an island.
            candidates = first_design(200, self._dimension, self._rng) * self._rng.uniform(
                0.3, 1.3, (200, 1)
            )
            return candidates[farthest_first(candidates, self.runs.located, 3)[0]]
        if 0 < len(self._failed) < len(known) or estimate.surrogate or not len(known):
            return estimate.ended("no_fit", _NO_FIT)
        return estimate.ended("no_survival" if len(self._failed) else "no_failure")

    def _evaluate(self, points: Array, model: MarginModel | None, learner: Learner) -> bool:
        """Returns whether the runs came as a surprise."""
        if self._box.evaluator.remaining < 1 or len(self.runs) > _MOST_RUNS:
            raise BudgetSpent
        new = self._box.run(points[: int(min(len(points), self._box.evaluator.remaining))])
        self.runs += new
        if model is None:
            return True
        mean, std = model.predict(new.u)
        self._guard.note(new, mean, std)
        return bool(learner.note(new, mean, std).any())


def _has_points(step: Array | Estimate) -> bool:
    return not isinstance(step, Estimate) and len(step) > 0


def _widened(estimate: Estimate) -> Estimate:
    """Until the guard is satisfied, the surrogate's own view of its error is not to be trusted."""
    low, high = estimate.interval or (0.0, 1.0)
    if not estimate.pf:
        return estimate
    interval = (
        low * (low / estimate.pf) ** 0.5 / 1.1,
        min(1.0, 2 * high * (high / estimate.pf) ** 0.5),
    )
    return replace(estimate, interval=interval)
