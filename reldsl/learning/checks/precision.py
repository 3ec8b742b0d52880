"""Learning for precision: until `target_cov` is met, or for a few runs in a scout of a design."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from reldsl.estimates.estimate import Chooser, Estimate, unknown
from reldsl.estimates.status import Status
from reldsl.learning.answers import Pass, Request, Stop
from reldsl.learning.belief import Belief
from reldsl.learning.checks.guard import Guard
from reldsl.learning.checks.planes import reach_for
from reldsl.learning.checks.verdict import band_of
from reldsl.learning.estimators import ROUGH_COV, ErrorBudget, by_importance
from reldsl.learning.open_points import excess_of
from reldsl.learning.tracker import Tracker
from reldsl.problem.query import Goal
from reldsl.support.arrays import Array

_OUT_OF_REACH = "Sampling the surrogate cannot reach so small a target_cov: raise it."
# Learning has stalled after so many runs and more for each input, and places then stay as they are.
_PATIENCE, _PATIENCE_AN_INPUT = 60, 10


def is_precise(belief: Belief, budget: ErrorBudget) -> bool:
    return belief.population.surrogate_cov <= budget.surrogate


@dataclass(frozen=True)
class PrecisionCheck:
    tracker: Tracker
    budget: ErrorBudget
    # The runs that would lower the surrogate's error.
    improve: Callable[[Belief], Request]

    def check(self, belief: Belief) -> Pass | Request:
        """The tracked population is small and may have lost a region, so a new one must agree."""
        if is_precise(belief, self.budget) and not self._are_places_open(belief):
            belief = replace(belief, tracked=self.tracker.search_thoroughly(belief))
        return (
            self.check_places(belief) if is_precise(belief, self.budget) else self.improve(belief)
        )

    def check_places(self, belief: Belief) -> Pass | Request:
        return self.improve(belief) if self._are_places_open(belief) else Pass(belief)

    def _are_places_open(self, belief: Belief) -> bool:
        """An audit tells of pf alone, so a response that needs one has rough curves."""
        population, is_verdict = belief.population, belief.target.goal is Goal.VERDICT
        is_audited = (belief.chosen_by == Chooser.AUDIT).any() if is_verdict else belief.needs_audit
        if population.reader.places < 2 or is_audited or not population.pf:
            return False
        patience = _PATIENCE + _PATIENCE_AN_INPUT * belief.frame.rank
        is_patient = (belief.chosen_by == Chooser.LEARNING).sum() < patience
        is_open = (
            excess_of(belief, self.budget)[1:].max() > 1 or population.surrogate_cov > ROUGH_COV
        )
        return bool(is_patient and is_open)

    def judge(self, belief: Belief, estimate: Estimate) -> Stop | Request:
        if estimate.is_final:
            return Stop(estimate)
        if estimate.meets(self.budget.target):
            return Stop(estimate.reached(self.budget.target))
        # Below sampling's own part of the target, the surrogate is not what keeps it out of reach.
        if belief.population.surrogate_cov > self.budget.sampling:
            return self.improve(belief)
        return Stop(estimate.ended(Status.COARSE_SAMPLING, _OUT_OF_REACH))


# --- Ends the learning after a few runs, where a design has yet to find its place.
# The guard's runs would have to be made again at the next place, so they wait for the last one.


@dataclass
class Scouting:
    # None in any other solve.
    runs: int | None
    reduce_variance: Callable[[Belief], Array]
    rng: np.random.Generator
    # Whether the simulator is given a constant here that it may not have had in any run.
    is_elsewhere: bool
    _asked: int = 0

    def check(self, belief: Belief) -> Pass | Request | Stop:
        if self.runs is None or belief.tracked is None:
            return Pass(belief)
        population, required = belief.population, belief.target.required + belief.target.of_a_step
        points = belief.pending[:0]
        if (required or belief.target.goal is Goal.PRECISION) and self._asked < self.runs:
            if 0 < population.pf < 1:
                points = self.reduce_variance(belief)
            else:
                points = band_of(belief, min(required), self.rng).points[:1] if required else points
                points = points if len(points) else population.surest(True, self.rng)
                # A surrogate that sees no failure may only be far from its runs.
                if self.is_elsewhere and not (len(points) or self._asked):
                    points = population.surest(False, self.rng)
            self._asked += len(points)
        if len(points):
            return Request.by(Chooser.LEARNING, points)
        return Stop(population.estimate().unfinished().ended(Status.SCOUTED))


# --- Ends the learning of the prior pf, which stands beside an updated one only for comparison.

# It gets this many times target_cov, and no more than so many runs.
_PRIOR_LOOSENESS, _MOST_FOR_PRIOR = 3.0, 12


@dataclass(frozen=True)
class PriorRuns:
    guard: Guard
    budget: ErrorBudget
    reduce_variance: Callable[[Belief], Array]
    rng: np.random.Generator

    def check(self, belief: Belief) -> Pass | Request | Stop:
        if not belief.target.is_prior:
            return Pass(belief)
        if belief.tracked is None or not 0 < (population := belief.tracked).pf < 1:
            return Stop(belief.interim or unknown())
        is_rough = belief.needs_audit or belief.is_last or (belief.chosen_by == Chooser.AUDIT).any()
        is_open = population.surrogate_cov > _PRIOR_LOOSENESS * self.budget.target
        may_run = (belief.chosen_by == Chooser.PRIOR).sum() < _MOST_FOR_PRIOR and not is_rough
        if is_open and may_run and belief.target.goal is Goal.PRECISION:
            return Request.by(Chooser.PRIOR, self.reduce_variance(belief))
        estimate = by_importance(population, population.mixture, self.budget, self.rng)
        is_sound = self.guard.has_looked(belief, reach_for(population.pf, self.budget.target))
        is_sound &= not (is_rough or is_open or np.isinf(belief.runs.margins).any())
        return Stop(estimate.widened(self.budget.unseen) if is_sound else estimate.unfinished())
