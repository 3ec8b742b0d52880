"""Which failure regions the runs would have shown, and probes for the others.

A surrogate knows nothing of a branch that none of its runs has met, and its variance does not say
so. Suppose a region beyond a plane at some distance, the `reach`. A run beyond that plane would
have shown it. Many such planes are tried, and those that no run lies beyond are untested.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri

from reldsl.learning.frame import PosteriorFrame
from reldsl.support.arrays import FARTHEST, Array, PointFunction, squared_norms
from reldsl.surrogates.gaussian import MarginModel

# Enough to count a share of a few per cent to a tenth of itself.
_PLANES = 4000
# A region matters from a share of pf of this many times target_cov, or from the second number.
_SHARE, _LARGEST_SHARE = 2.5, 0.1
# For a verdict, one matters from this part of the target. A solve to the default target_cov does the
# same with pf, so if the verdict is close those runs are not made twice.
UNSEEN_PART = 0.05
# The share of planes that probes leave untested; each halving would cost about three more runs.
_UNTESTED = 0.04
# In few dimensions the last planes are cheap, and that share is divided by 1 + this / dimension².
_FEW_DIMENSIONS = 4
# Probing starts only at this many times that share, so that a small move of pf does not restart it.
_SLACK = 1.5
# Probes are picked among this many, and this many at once.
_CANDIDATES, MAX_PROBES = 400, 20
# No variable of a probe lies further out than this many times the reach.
_FARTHEST = 1.25
# A probe lies (base + growth · dimension) · √dimension times the reach out, up to the last number
# in that bracket, and so tests about a fifth of the planes.
_STRETCH_BASE, _STRETCH_GROWTH, _STRETCH_MOST = 0.75, 0.06, 1.1
# The same in one or two variables, by whether values are seen; labels tell nothing from afar.
_PLANAR_STRETCH = {True: 1.12, False: 1.07}
# Where a probe must stay out of predicted failure, it is also tried at these parts of its distance,
# but always this many times the reach out.
_SHORTER, _JUST_BEYOND = (1, 0.85, 0.7), 1.01
# A probe that fails in a known mode shows another only if that is worse there, which it seldom is.
_MASKED_WORTH = 0.2
# A variable that is 0 beyond this many times the reach is taken only this part of the way there.
_ZERO_OUT_OF_REACH, _SHORT_OF_ZERO = 1.1, 0.95
# Stretching a probe and clipping its variables agree after this many turns.
_CLIPPINGS = 5
# A plane is behind sure failure if the margin at this part of the reach is so many deviations below 0.
_INSIDE, _SURE = 0.9, 10.0
# The chance with which a bound on an unseen region may be wrong.
_RISK = 0.05
# Keeps the reach finite where pf rounds to 0 or 1.
_LEAST_PROBABILITY = 1e-16


def reach_for(pf: float, target_cov: float) -> float:
    """The distance of a plane beyond which lies just enough probability to matter."""
    share = min(_SHARE * target_cov, _LARGEST_SHARE)
    return float(-ndtri(share * min(pf, 1 - pf) + _LEAST_PROBABILITY))


def reach_for_verdict(target: float) -> float:
    """The guard's reach where it is only asked whether pf is below this target."""
    return float(-ndtri(UNSEEN_PART * target))


# For the normals of some planes, whether each matters.
Matter = Callable[[Array], Array]


def not_behind_failure(
    frame: PosteriorFrame, model: MarginModel, reach: float, normals: Array
) -> Array:
    """What lies behind sure failure is counted already."""
    mean, std = model.predict(frame.lifted(_INSIDE * reach * normals))
    return mean > -_SURE * std


class Planes:
    def __init__(self, zeros: Array, sees_values: bool, rng: np.random.Generator) -> None:
        """The planes lie among the `columns` of a frame. `zeros` has the score at which each of those
        variables changes sign."""
        self._zeros, self._rng, dimension = zeros.clip(-FARTHEST, FARTHEST), rng, len(zeros)
        normals = rng.standard_normal((_PLANES, dimension))
        self.normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
        # A point along each normal, so that together they fill the unit ball evenly.
        self.depths = rng.random((_PLANES, 1)) ** (1 / dimension)
        self._allowed = _UNTESTED * _PLANES / (1 + _FEW_DIMENSIONS / dimension**2)
        grown = min(_STRETCH_MOST, _STRETCH_BASE + _STRETCH_GROWTH * dimension) * np.sqrt(dimension)
        self._stretch = float(grown) if dimension > 2 else _PLANAR_STRETCH[sees_values]

    def untested(
        self, frame: PosteriorFrame, u: Array, reach: float, matter: Matter | None = None
    ) -> Array:
        """The normals of the planes that `matter` and have no run beyond; none if they are few."""
        placed = self._counted(frame.placed(u), reach)
        farthest = (placed[squared_norms(placed) >= reach**2] @ self.normals.T).max(
            axis=0, initial=0
        )
        untested, fewest = self.normals[farthest < reach], _SLACK * self._allowed
        untested = untested[matter(untested)] if matter and len(untested) > fewest else untested
        return untested if len(untested) > fewest else untested[:0]

    def probes(
        self,
        frame: PosteriorFrame,
        u: Array,
        reach: float,
        matter: Matter | None = None,
        margin: PointFunction | None = None,
        may_fail: bool = False,
    ) -> Array:
        """Few points that test most untested planes; with `margin`, where that predicts no failure. If
        they `may_fail`, such points are only preferred."""
        untested = self.untested(frame, u, reach, matter)
        if not len(untested):
            return u[:0]
        candidates = self._beyond(
            frame, untested[self._rng.choice(len(untested), _CANDIDATES)], reach
        )
        worths = np.ones(len(candidates))
        if margin is not None:
            centre, least = frame.whitening.mean, _JUST_BEYOND / self._stretch
            ways = [(candidates - centre) * max(part, least) for part in _SHORTER]
            candidates = centre + np.concatenate(ways)
            worths = np.where(margin(candidates) > 0, 1.0, _MASKED_WORTH * may_fail)
            candidates, worths = candidates[worths > 0], worths[worths > 0]
        tests = self._counted(frame.placed(candidates), reach) @ untested.T >= reach
        return candidates[self._covering(tests, worths)]

    def _covering(self, tests: Array, worths: Array) -> list[int]:
        """Few rows that test most columns, if each row's tests count by its worth."""
        chosen: list[int] = []
        while tests.shape[1] > self._allowed and len(chosen) < MAX_PROBES:
            if not (counts := worths * tests.sum(axis=1)).any():
                break
            chosen.append(int(counts.argmax()))
            tests = tests[:, ~tests[chosen[-1]]]
        return chosen

    def _counted(self, u: Array, reach: float) -> Array:
        """A region may curve away, so a run counts for no more planes than a probe would."""
        return (u.T / np.maximum(np.sqrt(squared_norms(u)) / (reach * self._stretch), 1.0)).T

    def bound(self, frame: PosteriorFrame, u: Array) -> float:
        """The probability beyond a plane that these runs would all miss one time in twenty."""
        farthest = (self.normals @ frame.placed(u).T).max(axis=1, initial=0)
        return float(ndtr(-np.quantile(farthest, _RISK)))

    def _beyond(self, frame: PosteriorFrame, aims: Array, reach: float) -> Array:
        """Points far enough out to lie beyond many planes, by moving many variables at once."""
        centre, spreads = frame.whitening.mean[frame.columns], frame.spreads
        zeros, radius, limit = (
            (self._zeros - centre) / spreads,
            reach * self._stretch,
            reach * _FARTHEST,
        )
        # A simulator may not survive a negative thickness, so none is asked for without need.
        room = np.where(
            np.abs(zeros) > _ZERO_OUT_OF_REACH * reach, _SHORT_OF_ZERO * np.abs(zeros), np.inf
        )
        low, high = np.where(zeros < 0, -room, -np.inf), np.where(zeros > 0, room, np.inf)
        for _ in range(_CLIPPINGS):
            aims = aims * radius / np.linalg.norm(aims, axis=1, keepdims=True)
            aims = aims.clip(low, high).clip(-limit, limit)
        # Where the evidence ties variables together, each has moved with the others too.
        u = frame.lifted(aims)
        u[:, frame.columns] = u[:, frame.columns].clip(
            centre + spreads * low, centre + spreads * high
        )
        return u
