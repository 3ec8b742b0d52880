"""Design, fit, estimate, stop, choose, evaluate."""

from collections.abc import Generator
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np

from reldsl.engines.learning.guard import Guard
from reldsl.engines.learning.strategy import ALLOWANCE_PART, SAMPLING_PART, Strategy
from reldsl.engines.learning.survey import POPULATION, Survey, Surveyor
from reldsl.estimates.estimate import Estimate, no_failure
from reldsl.evaluation.black_box.box import BlackBox
from reldsl.evaluation.black_box.making import make_runs
from reldsl.evaluation.black_box.runs import Runs
from reldsl.evaluation.evaluator import BudgetSpent
from reldsl.numerics.arrays import Array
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
    # The number of runs and the surrogate's c.o.v., at each iteration.
    _progress: list[tuple[int, float]]

    def __init__(self, box: BlackBox, runs: Runs, rng: np.random.Generator) -> None:
        self.runs, self._box, self._rng = runs, box, rng
        self._dimension = box.vector.dimension
        self._leads = 0

    def learn(self, learner: Learner, strategy: Strategy) -> Generator[Estimate, None, str]:
        """Returns the learner's obstacle, or nothing once it has yielded a last estimate."""
        target = strategy.settings.target_cov
        surveyor, review = Surveyor(self._dimension, ALLOWANCE_PART * target, self._rng), True
        self._guard = Guard(self._box.vector.zero_scores(), target, learner.sees_values, self._rng)
        self._progress = []
        while True:
            is_last = self._box.evaluator.remaining < 1
            model = learner.fit(self.runs, review or is_last)
            if obstacle := learner.obstacle(self.runs):
                return obstacle
            survey = surveyor.survey(model, self._failed, review or is_last) if model else None
            estimate = self._interim(survey, strategy, is_last)
            step = self._next(survey, learner, strategy, surveyor)
            if isinstance(step, str):
                advice = (_NO_FIT,) if step == "no_fit" else estimate.warnings
                step = replace(estimate, stop_reason=step, warnings=advice)
            known = self.runs.labelled
            latest = step if isinstance(step, Estimate) else estimate
            yield replace(latest, evaluated=(known.u, known.margins <= 0))
            if isinstance(step, Estimate):
                return ""
            review = self._evaluate(self._filled_up(step, survey, strategy), model, learner)

    def _round(self, strategy: Strategy) -> int:
        """The runs worth asking for at once. A program may as well be asked for one."""
        batch = strategy.settings.batch
        return batch if self._box.evaluator.problem.is_manual and isinstance(batch, int) else 1

    def _filled_up(self, points: Array, survey: Survey | None, strategy: Strategy) -> Array:
        """A short round for a person gets the runs that the next would ask for, if one will."""
        room = self._round(strategy) - len(points)
        if room <= 0 or survey is None or not 0 < survey.pf < 1:
            return points
        if self._shows_boundary(survey) and survey.surrogate_cov <= _allowed_cov(strategy):
            return points
        more = strategy.reduce_variance(survey)
        rows, distances = farthest_first(more, points, room)
        return np.concatenate([points, more[rows][np.array(distances) > 0]])

    @property
    def _failed(self) -> Array:
        return self.runs.u[self.runs.margins <= 0]

    def _shows_boundary(self, survey: Survey) -> bool:
        """Whether both the runs and the surrogate hold both outcomes."""
        return 0 < survey.pf < 1 and 0 < len(self._failed) < len(self.runs.labelled)

    def _interim(self, survey: Survey | None, strategy: Strategy, is_last: bool) -> Estimate:
        """What the result would be if the solve ended here."""
        if survey is None or not self._shows_boundary(survey):
            return self._unfounded(survey)
        if not is_last:
            return _widened(survey.estimate())
        estimate = _widened(strategy.sample(survey, survey.mixture))
        return replace(estimate, warnings=(_NO_FIT,)) if survey.surrogate_cov > _ROUGH else estimate

    def _next(
        self, survey: Survey | None, learner: Learner, strategy: Strategy, surveyor: Surveyor
    ) -> Array | Estimate | str:
        """Points to run, the final estimate, or the reason for giving up."""
        if len(points := self._guard.pursuit(self.runs, partial(learner.is_suspect, self.runs))):
            return points
        if len(points := learner.wanted(self.runs)):
            return points
        if survey is None or not self._shows_boundary(survey):
            return self._search(survey, strategy)
        self._progress.append((len(self.runs), survey.surrogate_cov))
        return "no_fit" if self._has_stalled() else self._step(survey, strategy, surveyor)

    def _step(self, survey: Survey, strategy: Strategy, surveyor: Surveyor) -> Array | Estimate:
        """The next points, or the final estimate."""
        target, allowed = strategy.settings.target_cov, _allowed_cov(strategy)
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

    def _has_stalled(self) -> bool:
        """Twice the runs have left a large error hardly smaller."""
        runs, covs = np.array(self._progress).T
        if runs[-1] < max(_PATIENCE + 6 * self._dimension, 2.5 * runs[0]):
            return False
        age = runs / runs[-1]
        earlier, later = covs[(age > 0.4) & (age <= 0.5)], covs[age > 0.9]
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

    def _search(self, survey: Survey | None, strategy: Strategy) -> Array | str:
        """Follows the surrogate's lead to the other outcome, and else looks further out."""
        known, patience = self.runs.labelled, 30 + 6 * self._dimension
        at_once = max(3, self._round(strategy))
        has_lead = survey is not None and _NO_LEAD < survey.expected < 1 - _NO_LEAD
        if survey is not None and has_lead and self._leads < patience:
            self._leads += 1
            point = survey.surest(fails=not len(self._failed))
            if survey.surrogate_cov < _ROUGH and len(point):
                return point
            if self._leads % 6:
                return strategy.reduce_variance(survey)
        for reach in _SEARCH_REACHES:
            if len(probes := self._guard.probes(self.runs.located, reach)):
                return probes[:at_once]
        if len(self.runs) < patience or (has_lead and self._leads < patience):
            # Between the probes there is still room for an island.
            candidates = first_design(200, self._dimension, self._rng)
            candidates *= self._rng.uniform(0.3, 1.3, (200, 1))
            return candidates[farthest_first(candidates, self.runs.located, at_once)[0]]
        if 0 < len(self._failed) < len(known) or not len(known) or (survey and 0 < survey.pf < 1):
            return "no_fit"
        return "no_survival" if len(self._failed) else "no_failure"

    def _evaluate(self, points: Array, model: MarginModel | None, learner: Learner) -> bool:
        """Returns whether the runs came as a surprise."""
        if self._box.evaluator.remaining < 1 or len(self.runs) > _MOST_RUNS:
            raise BudgetSpent
        new = make_runs(self._box, points[: int(min(len(points), self._box.evaluator.remaining))])
        self.runs += new
        if model is None:
            return True
        mean, std = model.predict(new.u)
        self._guard.note(new, mean, std)
        return bool(learner.note(new, mean, std).any())


def _allowed_cov(strategy: Strategy) -> float:
    """The surrogate's part of the target."""
    return strategy.settings.target_cov * float(np.sqrt(1 - SAMPLING_PART**2 - ALLOWANCE_PART**2))


def _widened(estimate: Estimate) -> Estimate:
    """Until the guard is satisfied, the surrogate's own view of its error is not to be trusted."""
    low, high = estimate.interval or (0.0, 1.0)
    if not estimate.pf:
        return estimate
    # A surrogate this unsure may have made up the region that it shows.
    low = low * (low / estimate.pf) ** 0.5 / 1.1 if estimate.meets(0.5) else 0.0
    high = min(1.0, 2 * high * (high / estimate.pf) ** 0.5)
    cov = estimate.cov and max(estimate.cov, (high - low) / (3.92 * estimate.pf))
    return replace(estimate, interval=(low, high), cov=cov)
