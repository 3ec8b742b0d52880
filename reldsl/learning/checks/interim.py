"""Gives the belief its population, and the result that would stand if the solve ended here."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from reldsl.estimates.estimate import Estimate, no_failure, unknown
from reldsl.estimates.status import Status
from reldsl.learning.answers import Pass
from reldsl.learning.belief import Belief
from reldsl.learning.checks.discontinuities import CrashEdges
from reldsl.learning.checks.guard import Guard
from reldsl.learning.checks.planes import Planes, reach_for_verdict
from reldsl.learning.estimators import ROUGH_COV, ErrorBudget, by_importance
from reldsl.learning.tracker import Tracker

NO_FIT = (
    "No surrogate fits this response so far: it may be noisy, or too rough for its number of variables. "
    "If it jumps, set discontinuous = true; if it is the worst of several responses, return each "
    "as an output of its own; if thousands of runs are affordable, use method = importance."
)


class InterimEstimates:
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
    """The estimate while the runs and the surrogate do not both show a boundary: at most a bound."""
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


def with_what_is_unchecked(
    planes: Planes, guard: Guard, edges: CrashEdges | None, belief: Belief
) -> Pass:
    """The top of the interim interval goes by the safe runs alone, where crashes may begin anywhere
    short of the surrogate's boundary, or where it would meet a requirement that is not yet guarded."""
    interim = belief.interim
    if interim is None or interim.interval is None or belief.tracked is None:
        return Pass(belief)
    kept = [pf for pf in belief.target.required if pf >= interim.interval[1]]
    is_unguarded = bool(kept) and not guard.has_looked(belief, reach_for_verdict(min(kept)))
    is_unbounded = edges is not None and belief.audit is None and edges.are_unknown(belief)
    if not (is_unguarded or is_unbounded):
        return Pass(belief)
    runs = belief.runs
    bound = (
        _bound_on_crashes(belief, planes)
        if is_unbounded
        else planes.bound(runs[~runs.is_lost].located)
    )
    return Pass(replace(belief, interim=interim.with_unseen(bound)))


def _bound_on_crashes(belief: Belief, planes: Planes) -> float:
    """They may begin right behind the last safe run, towards the failures or towards any crash."""
    runs, failures = belief.runs, belief.population.failures
    safe = runs.u[np.isfinite(runs.margins) & (runs.margins > 0)]
    ways = np.vstack([failures.weights @ failures.points, runs.u[runs.margins == -np.inf]])
    ways /= np.maximum(np.linalg.norm(ways, axis=1, keepdims=True), 1e-300)
    return max(planes.bound(safe), float(ndtr(-(ways @ safe.T).max(axis=1, initial=0).min())))
