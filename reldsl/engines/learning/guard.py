"""Before a learner may stop: runs that would expose a failure region it has not seen.

A surrogate knows nothing of a branch that none of its runs has met, and its variance does not say
so. Suppose a region beyond a plane, near enough to hold a real part of pf. A run beyond that plane
would have shown it. The guard tries many such planes, and adds runs until few remain untested.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri

from reldsl.engines.learning.survey import Survey
from reldsl.evaluation.black_box.runs import Runs
from reldsl.numerics.arrays import Array, PointFunction
from reldsl.numerics.distances import squared_norms
from reldsl.sampling.designs import farthest_first, stencil_around
from reldsl.sampling.weighted import systematic

# A region matters from a share of pf of this many times target_cov.
_SHARE = 2.5
_UNTESTED = 0.04
_PLANES = 4000
_CANDIDATES = 400
_MAX_PROBES = 20
# No variable of a probe lies further out than this many times the planes' distance.
_FARTHEST = 1.25
_CONFIRMATIONS = 3
_WIDEST_GAP = {1: 0.8, 2: 1.7, 3: 2.1, 4: 2.6}
# By whether the learner sees values, which tell of an island from afar.
_MAX_FILLERS = {True: 12, False: 60}
_MAX_PURSUITS = 5
_STENCIL_STEP = 0.7
_SHOCK = 10.0
_SURE = 10.0


def _stretch(dimension: int, sees_values: bool) -> float:
    """How many times further out than the planes a probe lies, to test about a fifth of them."""
    if dimension > 2:
        return float(min(1.1, 0.75 + 0.06 * dimension) * np.sqrt(dimension))
    return 1.12 if sees_values else 1.07


class Guard:
    def __init__(
        self, zeros: Array, target_cov: float, sees_values: bool, rng: np.random.Generator
    ) -> None:
        """`zeros` has each variable's score at which it changes sign."""
        self._dimension = dimension = len(zeros)
        self._zeros, self._sees_values, self._rng = zeros, sees_values, rng
        self._share = min(_SHARE * target_cov, 0.1)
        planes = rng.standard_normal((_PLANES, dimension))
        self._planes = planes / np.linalg.norm(planes, axis=1, keepdims=True)
        self._depths = rng.random((_PLANES, 1)) ** (1 / dimension)
        self._filled = 0
        self._stretch = _stretch(dimension, sees_values)
        self._confirmed_pf, self._confirmed_at = 0.0, 0
        self._suspects: list[Array] = []
        self._stencil: Array | None = None
        self._pursuits = 0
        self._is_pursuing = False
        self._reach = 4.0

    def checks(self, survey: Survey, runs: Runs) -> Array:
        """The runs still wanted before this survey can be believed."""
        self._reach = float(-ndtri(self._share * min(survey.pf, 1 - survey.pf) + 1e-16))
        u = runs.located
        if self._sees_values:
            mean, std = survey.model.predict(0.9 * self._reach * self._planes)
            # What lies behind sure failure is counted already.
            probes = self.probes(u, self._reach, mean > -_SURE * std)
        else:
            # Without values, a run that fails in a known region says nothing of any other.
            safe, margin = runs[~(runs.margins <= 0)].located, survey.model.margin
            probes = self.probes(safe, self._reach, margin(self._reach * self._planes) > 0, margin)
        wanted = np.concatenate(
            [probes, self._confirmations(survey, runs, np.concatenate([u, probes]))]
        )
        return np.concatenate([wanted, self._fillers(survey, np.concatenate([u, wanted]))])

    def _fillers(self, survey: Survey, u: Array) -> Array:
        """In a few dimensions it is cheap to leave no wide gap in which an island could lie."""
        room = _MAX_FILLERS[self._sees_values] - self._filled
        if self._dimension not in _WIDEST_GAP or room <= 0:
            return u[:0]
        gap = _WIDEST_GAP[self._dimension] if self._sees_values else survey.model.resolution
        candidates = self._planes * self._reach * self._depths
        candidates = candidates[survey.model.margin(candidates) > 0]
        rows, distances = farthest_first(candidates, u, min(room, _MAX_PROBES))
        fillers = candidates[rows][np.array(distances) > gap]
        self._filled += len(fillers)
        return fillers

    def _confirmations(self, survey: Survey, runs: Runs, taken: Array) -> Array:
        """With values, points across the predicted failure region: an unseen branch may cut it off.
        With labels, points inward of failed runs: one may be the far end of a narrow finger."""
        if 0.8 < self._confirmed_pf / survey.pf < 1.25 and len(runs) < 1.5 * self._confirmed_at:
            return runs.u[:0]
        self._confirmed_pf, self._confirmed_at = survey.pf, len(runs) + _MAX_PROBES
        if self._sees_values:
            candidates = survey.failures.points[systematic(survey.failures.weights, 60, self._rng)]
        else:
            candidates = 0.75 * runs.u[runs.margins <= 0]
            candidates = candidates[survey.model.margin(candidates) > 0]
        rows, distances = farthest_first(candidates, taken, _CONFIRMATIONS)
        return candidates[rows][np.array(distances) > min(0.7, survey.model.resolution / 2)]

    def probes(
        self,
        u: Array,
        reach: float,
        matter: Array | bool = True,
        margin: PointFunction | None = None,
    ) -> Array:
        """For the planes that `matter`; with `margin`, only where that predicts no failure."""
        # A region may curve away, so a run counts for no more planes than a probe would.
        lengths = np.maximum(np.sqrt(squared_norms(u)) / (reach * self._stretch), 1.0)
        farthest = (self._planes @ (u.T / lengths)).max(axis=1, initial=0)
        untested = self._planes[(farthest < reach) & matter]
        allowed = _UNTESTED * _PLANES / (1 + 4 / self._dimension**2)
        if len(untested) <= 1.5 * allowed:
            return u[:0]
        candidates = self._outposts(untested[self._rng.choice(len(untested), _CANDIDATES)], reach)
        if margin is not None:
            candidates = np.concatenate(
                [candidates * max(part, 1.01 / self._stretch) for part in (1, 0.85, 0.7)]
            )
            candidates = candidates[margin(candidates) > 0]
        tests = candidates @ untested.T >= reach
        chosen: list[int] = []
        while tests.shape[1] > allowed and len(chosen) < _MAX_PROBES and tests.any():
            chosen.append(int(tests.sum(axis=1).argmax()))
            tests = tests[:, ~tests[chosen[-1]]]
        return candidates[chosen]

    def _outposts(self, aims: Array, reach: float) -> Array:
        """Far enough out to lie beyond many planes, by moving many variables at once."""
        radius, limit = reach * self._stretch, reach * _FARTHEST
        # A simulator may not survive a negative thickness, so none is asked for without need.
        room = np.where(np.abs(self._zeros) > 1.1 * reach, 0.95 * np.abs(self._zeros), limit)
        room = np.minimum(room, limit)
        low, high = np.where(self._zeros < 0, -room, -limit), np.where(self._zeros > 0, room, limit)
        for _ in range(5):
            aims = (aims * radius / np.linalg.norm(aims, axis=1, keepdims=True)).clip(low, high)
        return aims

    def bound(self, u: Array) -> float:
        """The probability beyond a plane that these runs would all miss one time in twenty."""
        return float(ndtr(-np.quantile((self._planes @ u.T).max(axis=1, initial=0), 0.05)))

    def note(self, new: Runs, mean: Array, std: Array) -> None:
        """Marks far runs that came out much worse than foretold."""
        with np.errstate(invalid="ignore"):
            shortfall = (mean - new.margins) / std
        is_alarming = (shortfall > _SHOCK) | ((new.margins <= 0) & (mean > 0) & (shortfall > 1))
        is_far = squared_norms(new.u) > (1.3 * self._reach) ** 2 + self._dimension
        rows = np.flatnonzero(is_alarming & is_far & np.isfinite(new.margins))
        if not self._is_pursuing:
            self._suspects += list(new.u[rows[np.argsort(new.margins[rows])]])

    def pursuit(self, runs: Runs, is_suspect: Callable[[Array], bool]) -> Array:
        """Follows a suspect home. In many dimensions one far run says nothing of where its region
        comes near the origin, so the slope there is measured and the plane's design point is run.
        """
        self._is_pursuing = True
        if self._stencil is not None:
            stencil, self._stencil = self._stencil, None
            if len(points := self._design_point(stencil, runs)):
                return points
        while self._suspects and self._pursuits < _MAX_PURSUITS:
            suspect = self._suspects.pop(0)
            if is_suspect(suspect):
                self._pursuits += 1
                self._stencil = np.vstack(
                    [suspect, stencil_around(suspect, _STENCIL_STEP, self._rng)]
                )
                return self._stencil[1:]
        self._is_pursuing = False
        return runs.u[:0]

    def _design_point(self, stencil: Array, runs: Runs) -> Array:
        known = runs.labelled
        margins = np.array([known.margins[squared_norms(known.u - p).argmin()] for p in stencil])
        if not np.isfinite(margins).all():
            return stencil[:0]
        slope = (margins[1:] - margins[0]) @ (stencil[1:] - stencil[0]) / _STENCIL_STEP**2
        length = float(np.linalg.norm(slope))
        distance = (margins[0] - slope @ stencil[0]) / length if length else np.inf
        if distance > self._reach + 1.5:
            return stencil[:0]
        return -slope / length * np.array([[max(distance, 1.0) + 0.2], [self._reach + 0.5]])
