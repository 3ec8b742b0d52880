"""Gives the belief its frame and its population, and the result that would stand if the solve ended here."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from reldsl.estimates.estimate import (
    GUARDED,
    GUARDED_AND_GUIDED,
    UNGUARDED,
    Estimate,
    Widening,
    no_failure,
    unknown,
)
from reldsl.estimates.status import Status
from reldsl.integration.plausibility import impossible
from reldsl.learning.answers import Pass, Stop
from reldsl.learning.belief import Belief
from reldsl.learning.checks.discontinuities import CrashEdges
from reldsl.learning.checks.guard import Guard
from reldsl.learning.checks.planes import Planes, reach_for_verdict
from reldsl.learning.estimators import ROUGH_COV, ErrorBudget, by_importance
from reldsl.learning.frame import PosteriorFrame
from reldsl.learning.models.crashes import log_supports, of_values
from reldsl.learning.tracker import Tracker
from reldsl.responses.runs import Runs

NO_FIT = (
    "No surrogate fits this response so far: it may be noisy, or too rough for its number of variables. "
    "If it jumps, set discontinuous = true; if it is the worst of several responses, return each "
    "as an output of its own; if thousands of runs are affordable, use method = importance."
)
# The evidence rules out a run whose likelihood is so far below the best in logarithms: about 1e-13.
_RULED_OUT = 30.0
# The fits of this last part of the runs are recent. None counts as surer, or less sure, than these.
_RECENT_PART, _COUNTED_COVS = 1 / 3, (0.02, 10.0)


class InterimEstimates:
    def __init__(
        self,
        tracker: Tracker,
        frame: PosteriorFrame,
        planes: Planes,
        guard: Guard,
        budget: ErrorBudget,
        rng: np.random.Generator,
        has_table: bool = False,
    ) -> None:
        self._has_table = has_table
        self._tracker, self._planes, self._budget, self._rng = tracker, planes, budget, rng
        self._frame, self._guard = frame, guard
        # pf and the surrogate's c.o.v., by the number of runs.
        self._history: dict[int, tuple[float, float]] = {}

    def track(self, belief: Belief) -> Pass | Stop:
        is_rough = bool(self._history) and self._history[max(self._history)][1] > ROUGH_COV
        population = None if belief.fitted is None else self._tracker.follow(belief, is_rough)
        if population and (evidence := population.reader.problem.evidence):
            if not (
                population.survey.proposal.regions and (posterior := population.sums.posterior)
            ):
                never = impossible(evidence, population.survey.conditions)
                # Further runs may yet show outputs that suit it.
                goes_on = Pass(replace(belief, frame=self._frame, interim=never))
                return goes_on if population.reader.observes_runs else Stop(never)
            self._frame = self._frame.around(posterior)
        belief = replace(belief, frame=self._frame, tracked=population)
        return Pass(replace(belief, interim=self._interim(belief)))

    def _interim(self, belief: Belief) -> Estimate:
        if not belief.shows_boundary:
            tracked = belief.tracked
            if tracked and 0 < tracked.pf < 1 and self._has_table:
                return self._beyond_the_table(belief)
            return unfounded(belief, self._planes)
        population = belief.population
        self._history[len(belief.runs)] = (
            population.expected * population.typical_part,
            population.surrogate_cov,
        )
        if not belief.is_last:
            return population.estimate().unfinished()
        estimate = by_importance(population, population.mixture, self._budget, self._rng)
        estimate = estimate.times(population.typical_part)
        advice = (NO_FIT,) if population.surrogate_cov > ROUGH_COV else ()
        estimate = self._steadied(estimate) if advice and estimate.pf else estimate
        return replace(estimate.unfinished(self._widening(belief)), warnings=advice)

    def _beyond_the_table(self, belief: Belief) -> Estimate:
        """Where no run has failed and none can be added, the surrogate's word is all that there is."""
        population = belief.population
        estimate = by_importance(population, population.mixture, self._budget, self._rng)
        estimate = estimate.times(population.typical_part).unfinished()
        # About as far as so many runs reach if they are drawn at random.
        reached = np.copysign(ndtri(1 / (len(belief.runs) + 1)), estimate.index)
        return estimate.extrapolated(float(reached)) if 0 < estimate.pf < 1 else estimate

    def _widening(self, belief: Belief) -> Widening:
        if not (self._guard.has_passed(belief) and (model := of_values(belief.model))):
            return UNGUARDED
        return GUARDED_AND_GUIDED if all(fit.guide for fit in model.fits) else GUARDED

    def _steadied(self, estimate: Estimate) -> Estimate:
        """A rough pf jumps from fit to fit, and one far run may have upset the last. So it becomes the
        mean of the recent ones, each by its precision, and keeps the interval of the last."""
        since = (1 - _RECENT_PART) * max(self._history)
        pfs, covs = np.transpose([pair for runs, pair in self._history.items() if runs >= since])
        pooled = np.exp(np.average(np.log(pfs), weights=covs.clip(*_COUNTED_COVS) ** -2))
        (low, high), steady = estimate.bounds, estimate.times(float(pooled) / estimate.pf)
        return replace(steady, interval=(min(low, steady.pf), max(high, steady.pf)))


def plausible_runs(belief: Belief) -> Runs:
    """Those with a known outcome that the evidence does not rule out; or all, if it rules out each."""
    known, population = belief.runs.labelled, belief.tracked
    if population is None or not population.reader.problem.evidence:
        return known
    best = population.drawn.states.log_support.max()
    is_plausible = ~(log_supports(population, known) < best - _RULED_OUT)
    return known[is_plausible] if is_plausible.any() else known


def unfounded(belief: Belief, planes: Planes) -> Estimate:
    """The estimate while the runs and the surrogate do not both show a boundary: at most a bound."""
    population, known = belief.tracked, plausible_runs(belief)
    if population is not None and 0 < population.pf < 1:
        return replace(unknown(population.pf), surrogate=population.model)
    if len({*(known.margins <= 0)}) != 1:
        return unknown()
    bound = planes.bound(belief.frame, belief.runs.labelled.u)
    if known.margins[0] <= 0:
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
    # Along an axis, a requirement may be met for a part of it.
    lowest = interim.over.highs[0].min() if interim.over else interim.interval[1]
    kept = [pf for pf in belief.target.required if pf >= lowest]
    fits = model.fits if (model := of_values(belief.model)) and belief.audit is None else ()
    if kept and any(fit.is_mostly_flat for fit in fits):
        # Runs on plateaus foretell each other, and say nothing of where the boundary lies.
        return Pass(replace(belief, interim=interim.with_unseen(1.0)))
    is_open = belief.has_unfollowed_failure
    is_unguarded = bool(kept) and (
        is_open or not guard.has_looked(belief, reach_for_verdict(min(kept)))
    )
    is_unbounded = edges is not None and belief.audit is None and edges.are_unknown(belief)
    if not (is_unguarded or is_unbounded):
        return Pass(belief)
    runs = belief.runs
    tests = runs[runs.margins > 0 if is_open else ~runs.is_lost].located
    bound = _bound_on_crashes(belief, planes) if is_unbounded else planes.bound(belief.frame, tests)
    return Pass(replace(belief, interim=interim.with_unseen(bound)))


def _bound_on_crashes(belief: Belief, planes: Planes) -> float:
    """They may begin right behind the last safe run, towards the failures or towards any crash."""
    runs, failures, placed = belief.runs, belief.population.failures, belief.frame.placed
    safe = runs.u[np.isfinite(runs.margins) & (runs.margins > 0)]
    ways = [failures.weights @ placed(failures.points), placed(runs.u[runs.margins == -np.inf])]
    units = np.vstack(ways) / np.linalg.norm(np.vstack(ways), axis=1, keepdims=True).clip(1e-300)
    nearest = (units @ placed(safe).T).max(axis=1, initial=0).min()
    return max(planes.bound(belief.frame, safe), float(ndtr(-nearest)))
