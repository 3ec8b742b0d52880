"""Before a learner may stop: runs that would expose a failure region it has not seen.

A surrogate knows nothing of a branch that none of its runs has met, and its variance does not say
so. Suppose a region beyond a plane, near enough to hold a real part of pf. A run beyond that plane
would have shown it. The guard tries many such planes, and adds runs until few remain untested.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri

from reldsl.arrays import Array
from reldsl.engines.learning.survey import Survey
from reldsl.evaluation.black_box import Runs
from reldsl.sampling.designs import farthest_first
from reldsl.sampling.weighted import squared_norms, systematic

# A region matters from this share of pf.
_SHARE = 0.1
_UNTESTED = 0.08
_PLANES = 1500
_CANDIDATES = 400
_MAX_PROBES = 16
_CONFIRMATIONS = 3
_MAX_PURSUITS = 5
_STENCIL_STEP = 0.7
_SHOCK = 10.0


class Guard:
    def __init__(self, dimension: int, rng: np.random.Generator) -> None:
        self._dimension, self._rng = dimension, rng
        planes = rng.standard_normal((_PLANES, dimension))
        self._planes = planes / np.linalg.norm(planes, axis=1, keepdims=True)
        self._confirmed_pf = 0.0
        self._suspects: list[Array] = []
        self._stencil: Array | None = None
        self._pursuits = 0
        self._is_pursuing = False
        self._reach = 4.0

    def checks(self, survey: Survey, runs: Runs) -> Array:
        """The runs still wanted before this survey can be believed."""
        self._reach = float(-ndtri(_SHARE * min(survey.pf, 1 - survey.pf) + 1e-16))
        u = runs.located
        return np.concatenate([self._confirmations(survey, u), self.probes(u, self._reach)])

    def _confirmations(self, survey: Survey, u: Array) -> Array:
        """Points across the predicted failure region: it may be cut off by a branch unseen."""
        if 0.8 < self._confirmed_pf / survey.pf < 1.25:
            return u[:0]
        self._confirmed_pf = survey.pf
        failures = survey.failures
        typical = failures.points[systematic(failures.weights, 60, self._rng)]
        rows, distances = farthest_first(typical, u, _CONFIRMATIONS)
        return typical[rows][np.array(distances) > 0.7]

    def probes(self, u: Array, reach: float) -> Array:
        """No variable goes much beyond the distance of the planes, so the model stays sensible."""
        untested = self._planes[(self._planes @ u.T).max(axis=1, initial=0) < reach]
        allowed = _UNTESTED * _PLANES
        if len(untested) <= 1.5 * allowed:
            return u[:0]
        aims = untested[self._rng.choice(len(untested), _CANDIDATES)]
        radius = reach * max(1.25, 0.9 * np.sqrt(self._dimension))
        limit = max(1.25 * reach * min(1.0, (3 / self._dimension) ** 0.25), reach)
        candidates = aims * radius
        for _ in range(4):
            candidates = candidates.clip(-limit, limit)
            candidates *= radius / np.linalg.norm(candidates, axis=1, keepdims=True)
        candidates = candidates.clip(-limit, limit)
        tests, chosen = candidates @ untested.T >= reach, []
        while tests.shape[1] > allowed and len(chosen) < _MAX_PROBES and tests.any():
            chosen.append(int(tests.sum(axis=1).argmax()))
            tests = tests[:, ~tests[chosen[-1]]]
        return candidates[chosen]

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
                axes = np.linalg.qr(self._rng.standard_normal((self._dimension,) * 2))[0]
                self._stencil = np.concatenate([suspect[None], suspect + _STENCIL_STEP * axes])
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
