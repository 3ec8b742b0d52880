"""Looks for the failure boundary, while the runs or the surrogate hold only one outcome."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from reldsl.estimates.estimate import Chooser, Estimate, unknown
from reldsl.estimates.status import Status
from reldsl.learning.answers import Pass, Request, Stop
from reldsl.learning.belief import Belief
from reldsl.learning.checks.interim import NO_FIT, plausible_runs
from reldsl.learning.checks.planes import Planes
from reldsl.learning.estimators import ROUGH_COV
from reldsl.responses.responses import Responses
from reldsl.responses.unmoved import has_dead_output
from reldsl.sampling.designs import farthest_first, spherical_design
from reldsl.support.arrays import Array, squared_norms

# Probes go this far out, in turn; beyond the last lies less than 1e-13.
_REACHES = (4.5, 6.0, 7.5)
# A surrogate that gives the other outcome less than this chance has no lead to follow.
_NO_LEAD = 1e-12
# Runs, and more for each variable, before the search gives up; and as many on the surrogate's leads.
_PATIENCE, _PATIENCE_A_VARIABLE = 30, 6
# After this many leads in a row, the search looks elsewhere once. Far runs cost a fit of few runs much of
# its accuracy, so on a short budget it waits longer.
_LEADS_IN_A_ROW, _LEADS_IF_SHORT = 6, 30
# Blind runs at once: the surrogate may have a lead after any of them.
_AT_ONCE = 3
# Points that fill gaps come from this many, at these multiples of a first design's distances.
_FILLING_CANDIDATES, _FILLING_RANGE = 200, (0.3, 1.3)


class BoundarySearch:
    def __init__(
        self,
        planes: Planes,
        reduce_variance: Callable[[Belief], Array],
        round_size: int,
        rng: np.random.Generator,
    ) -> None:
        self._planes, self._reduce_variance, self._rng = planes, reduce_variance, rng
        self._at_once, self._leads = max(_AT_ONCE, round_size), 0

    def search(self, belief: Belief) -> Pass | Request | Stop:
        if belief.shows_boundary:
            return Pass(belief)
        return (
            _request(belief, points)
            if len(points := self._points(belief))
            else Stop(_given_up(belief))
        )

    def move_outputs(self, responses: Responses, belief: Belief) -> Pass | Request:
        """An output that is the same in every run proves nothing, but may yet move further out."""
        points = self._probes(belief) if has_dead_output(responses) else belief.pending[:0]
        return _request(belief, points) if len(points) else Pass(belief)

    def _probes(self, belief: Belief) -> Array:
        for reach in _REACHES:
            if len(probes := self._planes.probes(belief.frame, belief.taken, reach)):
                break
        return probes[: self._at_once]

    def _points(self, belief: Belief) -> Array:
        """Follows the surrogate's lead to the other outcome, and else looks further out."""
        population, patience = belief.tracked, _PATIENCE + _PATIENCE_A_VARIABLE * belief.frame.rank
        has_lead = population is not None and _NO_LEAD < population.expected < 1 - _NO_LEAD
        if population is not None and has_lead and self._leads < patience:
            self._leads += 1
            point = population.surest(not len(belief.failed), self._rng)
            if population.surrogate_cov < ROUGH_COV and len(point):
                return point
            if self._leads % (_LEADS_IF_SHORT if belief.is_short else _LEADS_IN_A_ROW):
                return self._reduce_variance(belief)
        if len(probes := self._probes(belief)):
            return probes
        if len(belief.runs) < patience or (has_lead and self._leads < patience):
            # Between the probes there is still room for an island.
            frame = belief.frame
            candidates = spherical_design(_FILLING_CANDIDATES, frame.rank, self._rng)
            candidates *= self._rng.uniform(*_FILLING_RANGE, (_FILLING_CANDIDATES, 1))
            rows = farthest_first(candidates, frame.placed(belief.taken), self._at_once)[0]
            return frame.lifted(candidates[rows])
        return belief.pending[:0]


def _request(belief: Belief, points: Array) -> Request:
    is_far = squared_norms(belief.frame.placed(points)) > _REACHES[0] ** 2 + belief.frame.rank
    return Request.by(Chooser.SEARCH, points, is_far)


def _given_up(belief: Belief) -> Estimate:
    interim, known = belief.interim or unknown(), plausible_runs(belief)
    if interim.status.is_contradiction:
        return interim
    is_foretold = belief.tracked is not None and 0 < belief.tracked.pf < 1
    if is_foretold or len({*(known.margins <= 0)}) != 1:
        return replace(interim, status=Status.NO_FIT, warnings=(NO_FIT,))
    return interim.ended(Status.NO_SURVIVAL if known.margins[0] <= 0 else Status.NO_FAILURE)
