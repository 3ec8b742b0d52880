"""Gives the belief its population, and the result that would stand if the solve ended here."""

from dataclasses import replace

import numpy as np

from reldsl.estimates.estimate import Estimate, no_failure, unknown
from reldsl.estimates.status import Status
from reldsl.learning.answers import Pass
from reldsl.learning.belief import Belief
from reldsl.learning.error_budget import ROUGH_COV, ErrorBudget
from reldsl.learning.estimators import by_importance
from reldsl.learning.safeguards.planes import Planes
from reldsl.learning.tracker import Tracker

NO_FIT = (
    "No surrogate fits this response so far: it may be noisy, or too rough for its number of variables. "
    "If it jumps, set discontinuous = true; if it is the worst of several responses, return each "
    "as an output of its own; if thousands of runs are affordable, use method = importance."
)


class Tracking:
    def __init__(
        self, tracker: Tracker, planes: Planes, budget: ErrorBudget, rng: np.random.Generator
    ) -> None:
        self._tracker, self._planes, self._budget, self._rng = tracker, planes, budget, rng

    def track(self, belief: Belief) -> Pass:
        if belief.fitted is not None:
            belief = replace(belief, tracked=self._tracker.follow(belief))
        return Pass(replace(belief, interim=self._interim(belief)))

    def _interim(self, belief: Belief) -> Estimate:
        if not belief.shows_boundary:
            return unfounded(belief, self._planes)
        population = belief.population
        if not belief.is_last:
            return population.estimate().unfinished()
        estimate = by_importance(population, population.mixture, self._budget, self._rng)
        advice = (NO_FIT,) if population.surrogate_cov > ROUGH_COV else ()
        return replace(estimate.unfinished(), warnings=advice)


def unfounded(belief: Belief, planes: Planes) -> Estimate:
    """While the runs and the surrogate do not both show a boundary, there is at most a bound."""
    population, known = belief.tracked, belief.runs.labelled
    if population is not None and 0 < population.pf < 1:
        return replace(unknown(population.pf), surrogate=population.model)
    if belief.has_both_outcomes or not len(known):
        return unknown()
    bound = planes.bound(known.u)
    if len(belief.failed):
        warning = "Every run failed, so pf is given as 1. Check the limit state and its units."
        return Estimate(1.0, None, (1 - bound, 1.0), warnings=(warning,))
    return replace(
        no_failure(max(bound, population.expected if population else 0.0)), status=Status.RUNNING
    )
