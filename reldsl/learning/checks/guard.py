"""Before a learner may stop: runs that would expose a failure region it has not seen.

All its distances are in the belief's frame, so with evidence it guards the posterior.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from reldsl.estimates.estimate import Chooser
from reldsl.learning.answers import Pass, Request
from reldsl.learning.belief import FOLLOW_UP_RUNS, Belief, is_among
from reldsl.learning.checks.dips import Dips
from reldsl.learning.checks.far_runs import is_unexplained
from reldsl.learning.checks.planes import MAX_PROBES, Matter, Planes, not_behind_failure, reach_for
from reldsl.learning.checks.preimages import Preimages
from reldsl.learning.estimators import ROUGH_COV
from reldsl.learning.frame import PosteriorFrame
from reldsl.learning.models.crashes import of_values
from reldsl.responses.runs import Runs
from reldsl.sampling.designs import farthest_first
from reldsl.support.arrays import Array, PointFunction, squared_norms

# Until pf is known: about where the regions that matter lie for a usual structure.
_FIRST_REACH = 4.0
# Confirmations at once, picked among this many failing points, and at least this far from any run.
_CONFIRMATIONS, _CONFIRMATION_CANDIDATES, _CONFIRMATION_GAP = 3, 60, 0.7
# So many runs of other cases make up for one, if they lie no further out than this part of the failures.
_STORED_FOR_ONE, _AMID = 3, 0.9
# They are made again once pf has changed by the first factor, or the runs have grown by the second.
_PF_CHANGE, _RUNS_GROWTH = 1.25, 1.5
# With labels, they lie at this part of a failed run's distance.
_INWARD = 0.75
# By dimension, the widest gap left between runs: about a dozen fill the ball of the reach to that.
_WIDEST_GAP = {1: 0.8, 2: 1.7, 3: 2.1, 4: 2.6}
# By whether the learner sees values, which tell of an island from afar.
_MAX_FILLERS = {True: 12, False: 60}
# More would cost a smooth response over a tenth of its runs.
_FLANK_RUNS = 2
# A lost probe has tested nothing, and is made good. Past this many, the solver cannot go so far out.
_PROBES_MADE_GOOD = 3

# On a short budget a dozen probes halve the top of the interval, and as many runs of learning take a
# quarter off its c.o.v. So probes gain more below the first c.o.v. They wait for the end of the budget,
# less a few runs for what they may find, unless learning has reached the second.
_WORTH_PROBES, _POLISHED = 0.3, 0.04


class Guard:
    def __init__(
        self,
        planes: Planes,
        target_cov: float,
        sees_values: bool,
        rng: np.random.Generator,
        preimages: Preimages | None = None,
        is_of_cases: bool = False,
    ) -> None:
        self._preimages, self._is_of_cases = preimages, is_of_cases
        self._planes, self._target_cov = planes, target_cov
        self._sees_values, self._rng = sees_values, rng
        self.reach = _FIRST_REACH
        self._filled, self._has_flanks, self._dips = 0, False, Dips()
        self._confirmed_pf, self._confirmed_at, self._has_begun = 0.0, 0, False

    def check_early(self, belief: Belief) -> Pass | Request:
        """Checks as soon as pf is roughly known, lest runs go into polishing half of the answer."""
        if belief.is_short:
            return self._probes_that_pay(belief)
        return self.check(belief) if belief.population.surrogate_cov < ROUGH_COV else Pass(belief)

    def _probes_that_pay(self, belief: Belief) -> Pass | Request:
        """On a short budget, the probes alone: once learning gains little, or while they still fit in."""
        cov = belief.population.surrogate_cov
        is_ending = belief.room <= MAX_PROBES + FOLLOW_UP_RUNS and cov < _WORTH_PROBES
        if not (is_ending or cov < _POLISHED):
            return Pass(belief)
        self.reach = reach_for(belief.population.pf, self._target_cov)
        probes = self._probes(belief)
        is_due = cov < _POLISHED or belief.room <= len(probes) + FOLLOW_UP_RUNS
        fits_in = 0 < len(probes) <= belief.room
        return Request.by(Chooser.GUARD, probes, True) if is_due and fits_in else Pass(belief)

    def check(self, belief: Belief) -> Pass | Request:
        # All of an unseen region may fail in one step of an axis.
        least = min((belief.population.pf, *belief.target.of_a_step))
        confirmations = max(_CONFIRMATIONS - self._confirmed_by_others(belief), 1)
        return self._runs(belief, reach_for(least, self._target_cov), confirmations)

    def _confirmed_by_others(self, belief: Belief) -> int:
        """The confirmations that earlier cases' runs stand in for, by failing amid this one's failures."""
        failures, runs = belief.population.failures, belief.runs
        if not (self._is_of_cases and self._sees_values and len(failures)):
            return 0
        typical = squared_norms(belief.frame.placed(failures.resampled(_CONFIRMATION_CANDIDATES)))
        failed = runs.u[(belief.chosen_by == Chooser.STORED) & (runs.margins <= 0)]
        is_amid = squared_norms(belief.frame.placed(failed)) <= np.quantile(typical, _AMID)
        return int(is_amid.sum()) // _STORED_FOR_ONE

    def check_within(self, belief: Belief, reach: float) -> Pass | Request:
        """Checks for an upper bound alone, which holds even if the predicted failures are none."""
        return self._runs(belief, reach, confirmations=0)

    def confirm(self, belief: Belief) -> Pass | Request:
        """Checks the predicted failures alone."""
        taken = np.concatenate([self._told_of(belief, belief.runs), belief.pending])
        points = self._confirmations(belief, taken, _CONFIRMATIONS)
        return Request.by(Chooser.GUARD, points) if len(points) else Pass(belief)

    def _runs(self, belief: Belief, reach: float, confirmations: int) -> Pass | Request:
        self.reach, word = reach, "guard of values" if self._sees_values else "guard of labels"
        if not self._has_begun and (earlier := belief.inherited(word)):
            self._filled, self._has_flanks, self._confirmed_pf, self._confirmed_at = earlier[-1]
        self._has_begun = True
        wanted = probes = self._probes(belief)
        taken = np.concatenate([self._told_of(belief, belief.runs), belief.pending])
        wanted = np.concatenate([wanted, flanks := self._flanks(belief, taken)])
        # A flank lies at the edge of the failure region, and so stands in for one confirmation.
        confirm = partial(self._confirmations, most=confirmations - bool(len(flanks)))
        for further in (confirm, self._fillers) if confirmations else (self._fillers,):
            wanted = np.concatenate([wanted, further(belief, np.concatenate([taken, wanted]))])
        if self._sees_values and not len(wanted):
            wanted = self._dips.next_point(belief, reach)
        if not len(wanted) and belief.is_set_aside.any():
            # Any further run of the guard brings its probes into the fit.
            wanted = belief.population.surest(True, self._rng)
        is_far = np.arange(len(wanted)) < len(probes) + len(flanks)
        done = [self._filled, self._has_flanks, self._confirmed_pf, self._confirmed_at]
        request = replace(Request.by(Chooser.GUARD, wanted, is_far), grounds={word: done})
        return request if len(wanted) else Pass(belief)

    def has_looked(self, belief: Belief, reach: float) -> bool:
        """Whether the runs that have ended leave no probe to be made."""
        made, matter, _ = self._tested(belief, reach)
        return not len(self._planes.untested(belief.frame, made, reach, matter))

    def has_passed(self, belief: Belief) -> bool:
        """Whether the probes for this pf are made, and no far run has failed unexplained. Probes that
        fail unforeseen never count as explained, since those in one new region foretell each other."""
        model, runs = of_values(belief.model), belief.runs
        reach = reach_for(belief.population.pf, self._target_cov)
        if model is None or belief.has_unfollowed_failure or not self.has_looked(belief, reach):
            return False
        is_probe = np.isin(belief.chosen_by, (Chooser.GUARD, Chooser.SEARCH, Chooser.STORED))
        is_far = squared_norms(belief.frame.placed(runs.u)) > self.reach**2 + belief.frame.rank
        is_failure = is_probe & is_far & (runs.margins <= 0) & np.isfinite(runs.margins)
        failed, guards = (
            runs.u[is_failure],
            runs.u[is_failure & (belief.chosen_by == Chooser.GUARD)],
        )
        if any(is_among(own.runs.u[own.mean > own.std], guards).any() for own in belief.forecasts):
            return False
        return not any(is_unexplained(belief, point) for point in failed)

    def _probes(self, belief: Belief) -> Array:
        made, matter, margin = self._tested(belief, self.reach)
        made, model = np.concatenate([made, belief.pending]), of_values(belief.model)
        may_fail = margin is None and model is not None and model.is_aided
        margin = belief.model.margin if may_fail else margin
        return self._planes.probes(belief.frame, made, self.reach, matter, margin, may_fail)

    def _tested(self, belief: Belief, reach: float) -> tuple[Array, Matter, PointFunction | None]:
        """The runs that test planes, the planes that matter, and a margin if probes must be safe by it."""
        runs, margin = belief.runs, belief.model.margin
        if (runs.is_lost & (belief.chosen_by == Chooser.GUARD)).sum() <= _PROBES_MADE_GOOD:
            runs = runs[~runs.is_lost]
        # Without a value, a run that fails in a known region says nothing of any other.
        is_silent = runs.margins == -np.inf if self._sees_values else runs.margins <= 0
        made, frame = self._told_of(belief, runs[~is_silent]), belief.frame
        if self._sees_values and not is_silent.any():
            return made, partial(not_behind_failure, frame, belief.model, reach), None
        return made, lambda normals: margin(frame.lifted(reach * normals)) > 0, margin

    def _told_of(self, belief: Belief, runs: Runs) -> Array:
        others = [self._preimages.of(runs, belief.frame)] if self._preimages else []
        return np.concatenate([runs.located, *others])

    def _flanks(self, belief: Belief, taken: Array) -> Array:
        """Flank points, once; none in so few variables that the fillers go there, or if a trend is exact."""
        values = of_values(belief.model)
        if self._has_flanks or belief.frame.rank in _WIDEST_GAP or values is None:
            return taken[:0]
        if all(fit.fitted.is_exact for fit in values.fits) or not len(belief.population.failures):
            return taken[:0]
        self._has_flanks = True
        return flank_points(belief, taken, self.reach, _FLANK_RUNS)

    def _confirmations(self, belief: Belief, taken: Array, most: int) -> Array:
        """With values, points across the predicted failure region: an unseen branch may cut it off.
        With labels, points inward of failed runs: one may be the far end of a narrow finger."""
        pf, count, frame = belief.population.pf, len(belief.runs), belief.frame
        is_unchanged = 1 / _PF_CHANGE < self._confirmed_pf / pf < _PF_CHANGE
        if is_unchanged and count < _RUNS_GROWTH * self._confirmed_at:
            return taken[:0]
        self._confirmed_pf, self._confirmed_at = pf, count + MAX_PROBES
        if self._sees_values:
            candidates = belief.population.failures.resampled(_CONFIRMATION_CANDIDATES, self._rng)
        else:
            candidates = frame.coloured(_INWARD * frame.whitened(belief.failed))
            candidates = candidates[belief.model.margin(candidates) > 0]
        gap = min(_CONFIRMATION_GAP, belief.model.resolution / 2)
        points = _in_gaps(frame, candidates, taken, most, gap)
        # The evidence is weighed amid the posterior.
        centre = frame.whitening.mean[None][: belief.population.reader.observes_runs]
        return np.concatenate([points, _in_gaps(frame, centre, taken, 1, gap)])

    def _fillers(self, belief: Belief, taken: Array) -> Array:
        """Points in wide gaps between runs, where an island could lie. In a few dimensions they are cheap."""
        room = _MAX_FILLERS[self._sees_values] - self._filled
        if (frame := belief.frame).rank not in _WIDEST_GAP or room <= 0:
            return taken[:0]
        gap = _WIDEST_GAP[frame.rank] if self._sees_values else belief.model.resolution
        candidates = frame.lifted(self._planes.normals * self.reach * self._planes.depths)
        candidates = candidates[belief.model.margin(candidates) > 0]
        fillers = _in_gaps(frame, candidates, taken, min(room, MAX_PROBES), gap)
        self._filled += len(fillers)
        return fillers


def _in_gaps(
    frame: PosteriorFrame, candidates: Array, taken: Array, most: int, gap: float
) -> Array:
    rows, distances = farthest_first(frame.placed(candidates), frame.placed(taken), most)
    return candidates[rows][np.array(distances) > gap]


# --- Runs on the flanks of the failure region, each with a few minor variables far out.
# A second mode of a real structure seldom lies opposite the first. It shares the load, and takes over
# when some variable that hardly matters to the first is extreme. Far probes land where the first mode
# masks it, and learning stays where the surrogate expects failure.

# A flank lies at this part of the reach in its variable, and is tested by a run beyond the second
# part with at least the third part of the failure region's distance along the other variables.
_FLANK, _TESTED_BEYOND, _LOADED = 0.9, 0.75, 0.3
# Each run tests this many variables; with more, the load would have to be small.
_VARIABLES_A_RUN = 2
# The way from the flank to the predicted boundary is searched in this many steps.
_STEPS = np.linspace(0.3, 1.3, 11)


def flank_points(belief: Belief, taken: Array, reach: float, most: int) -> Array:
    """Points for the variables that push hardest towards failure, of those whose flank is untested."""
    failures, frame, taken = belief.population.failures, belief.frame, belief.frame.whitened(taken)
    centre = np.average(frame.whitened(failures.points), axis=0, weights=failures.weights)
    signs, farthest = np.sign(centre), 2 * reach + np.sqrt(len(centre))
    near = taken[np.linalg.norm(taken, axis=1) < farthest]
    others = centre @ centre - centre**2
    is_loaded = (near @ centre)[:, None] - near * centre >= _LOADED * others
    is_tested = ((near * signs >= _TESTED_BEYOND * reach) & is_loaded).any(axis=0)
    is_minor = np.abs(centre) < _TESTED_BEYOND * reach / 2
    order = frame.columns[np.argsort(-np.abs(centre[frame.columns]))]
    untested = order[(~is_tested & is_minor)[order]][: most * _VARIABLES_A_RUN]
    count = -(-len(untested) // _VARIABLES_A_RUN)
    points = np.empty((count, len(centre)))
    for row in range(count):
        variables, way = untested[row::count], _STEPS[:, None] * centre
        way[:, variables] = _FLANK * reach * signs[variables]
        way = frame.coloured(way)
        points[row] = way[np.abs(belief.model.margin(way)).argmin()]
    return points


# --- Follows a far probe that gave no value back towards the origin.
# A solver may refuse inputs that no structure will ever have. That matters only if it goes on
# refusing them as near as the regions that hold some of pf.

# Each further try lies at this part of the distance, so that about three reach from any probe.
_RETREAT = 0.6
# A run within this many times the reach is at the reach, which moves a little with pf.
_AT_REACH = 1.02


class LostProbes:
    def __init__(self, guard: Guard) -> None:
        self._guard, self._runs_seen = guard, 0

    def retry(self, belief: Belief) -> Pass | Request:
        new, self._runs_seen = slice(self._runs_seen, None), len(belief.runs)
        is_probe = np.isin(belief.chosen_by[new], (Chooser.GUARD, Chooser.SEARCH))
        lost = belief.runs.u[new][belief.runs.is_lost[new] & is_probe]
        distances, reach = np.sqrt(squared_norms(belief.frame.placed(lost))), self._guard.reach
        lost, distances = (
            belief.frame.whitened(lost)[is_far := distances > _AT_REACH * reach],
            distances[is_far],
        )
        if not len(lost):
            return Pass(belief)
        nearer = np.maximum(_RETREAT * distances, reach)
        points = belief.frame.coloured(lost * (nearer / distances)[:, None])
        return Request.by(Chooser.GUARD, points, nearer > _AT_REACH * reach)
