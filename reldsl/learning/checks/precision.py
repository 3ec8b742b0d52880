"""Learning for precision: until `target_cov` is met, or for a few runs in a scout of a design."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from reldsl.estimates.estimate import Chooser, Estimate
from reldsl.estimates.status import Status
from reldsl.learning.answers import Pass, Request, Stop
from reldsl.learning.belief import Belief
from reldsl.learning.checks.verdict import band_of
from reldsl.learning.estimators import ErrorBudget
from reldsl.learning.tracker import Tracker
from reldsl.support.arrays import Array

_OUT_OF_REACH = "Sampling the surrogate cannot reach so small a target_cov: raise it."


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
        if is_precise(belief, self.budget):
            belief = replace(belief, tracked=self.tracker.search_thoroughly(belief))
        return Pass(belief) if is_precise(belief, self.budget) else self.improve(belief)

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
    _asked: int = 0

    def check(self, belief: Belief) -> Pass | Request | Stop:
        if self.runs is None or belief.tracked is None:
            return Pass(belief)
        population, required = belief.population, belief.target.required
        points = belief.pending[:0]
        if required and self._asked < self.runs:
            if 0 < population.pf < 1:
                points = self.reduce_variance(belief)
            else:
                points = band_of(belief.model, belief.dimension, min(required), self.rng).points[:1]
                points = points if len(points) else population.surest(True, self.rng)
            self._asked += len(points)
        if len(points):
            return Request.by(Chooser.LEARNING, points)
        return Stop(population.estimate().unfinished().ended(Status.SCOUTED))
