"""Runs that would expose a branch of the simulator that matters to the posterior and is unseen.

It is the guard of a plain solve, but among the simulator's inputs as the posterior spreads them.
There every stored run has a place, and variables that only formulas take cost no probes.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from reldsl.estimates.estimate import Chooser
from reldsl.learning.answers import Request
from reldsl.learning.belief import Belief
from reldsl.learning.checks.planes import Planes
from reldsl.learning.models.features import Features
from reldsl.responses.black_box import BlackBox
from reldsl.sampling.designs import farthest_first
from reldsl.sampling.sample import Sample
from reldsl.support.arrays import Array

# Of the posterior, for the spread of the inputs; within a limit on their values.
_POINTS, _MOST_VALUES = 3000, 4_000_000
# A direction with less than this spread, where the prior has about 1, holds no branch of its own.
_NARROW = 0.08
# Probes go this much further than they must, so that they still serve after the next inspection.
_RESERVE = 0.3
# Probes may fall short where inputs are skewed. After so many requests for one reach, more would not help.
_MOST_TURNS = 4
# No variable of a probe lies further from its mean than this many times the reach, nor nearer to
# changing its sign than the second part of the way there.
_FARTHEST, _SHORT_OF_ZERO = 1.25, 0.95
# Confirmations at once, picked among this many failing points, and at least this far from any run.
_CONFIRMATIONS, _CANDIDATES, _GAP = 3, 60, 0.7
# They are made again once pf has changed by this factor.
_PF_CHANGE = 1.25


@dataclass(frozen=True)
class _Spread:
    """Coordinates in which the inputs' features are standard, and a linear way back to a point."""

    centre: Array
    matrix: Array
    mean: Array
    lift: Array


class InputGuard:
    def __init__(self, box: BlackBox, features: Features, rng: np.random.Generator) -> None:
        self._box, self._features, self._rng = box, features, rng
        self._planes: dict[int, Planes] = {}
        self._turns, self._confirmed_pf = Counter[int](), 0.0

    def _features_at(self, u: Array) -> Array:
        features = self._features
        return features.of_points(u, self._box.vector.to_physical(u), "normal")[
            :, features.is_fitted
        ]

    def _spread(self, posterior: Sample | None) -> _Spread:
        """Of the prior, without one."""
        vector, rng = self._box.vector, np.random.default_rng(0)
        count = min(_POINTS, _MOST_VALUES // vector.width)
        if posterior is None:
            u = rng.standard_normal((count, vector.dimension))
        else:
            u = posterior.resampled(count, rng)
        x = self._features_at(u)
        _, spreads, axes = np.linalg.svd((x - x.mean(axis=0)) / count**0.5, full_matrices=False)
        rank = int(np.clip((spreads > _NARROW).sum(), 1, vector.dimension))
        # A rotation that does not depend on the sample, or the planes would turn from one look to the next.
        axes, spreads = axes[:rank], np.maximum(spreads[:rank], 1e-12)
        left, _, right = np.linalg.svd(axes @ _fixed_axes(x.shape[1], rank))
        matrix = axes.T / spreads @ left @ right
        v, mean = (x - x.mean(axis=0)) @ matrix, u.mean(axis=0)
        return _Spread(x.mean(axis=0), matrix, mean, v.T @ (u - mean) / count)

    def _taken(self, belief: Belief, spread: _Spread, with_lost: bool) -> Array:
        runs, features = belief.runs, self._features
        is_elsewhere = self._box.is_of_other_constants(runs.inputs)
        counts = np.isfinite(runs.inputs).all(axis=1) & ~is_elsewhere & (with_lost | ~runs.is_lost)
        x = features.of_inputs(runs.inputs[counts], "normal")[:, features.is_fitted]
        if len(belief.pending):
            x = np.vstack([x, self._features_at(belief.pending)])
        return (x - spread.centre) @ spread.matrix

    def _planes_for(self, spread: _Spread) -> Planes:
        if (rank := spread.matrix.shape[1]) not in self._planes:
            self._planes[rank] = Planes(np.full(rank, np.inf), True, np.random.default_rng(rank))
        return self._planes[rank]

    def is_tested(self, belief: Belief, posterior: Sample | None, reach: float) -> bool:
        spread = self._spread(posterior)
        return not len(self._planes_for(spread).untested(self._taken(belief, spread, False), reach))

    def bound(self, belief: Belief, posterior: Sample) -> float:
        """On the probability of a region that the runs may all have missed."""
        spread = self._spread(posterior)
        return self._planes_for(spread).bound(self._taken(belief, spread, False))

    def probes(self, belief: Belief, posterior: Sample | None, reach: float) -> Request | None:
        spread = self._spread(posterior)
        planes, taken = self._planes_for(spread), self._taken(belief, spread, with_lost=False)
        if self._turns[round(reach)] >= _MOST_TURNS or not len(planes.untested(taken, reach)):
            return None
        zeros, farthest = self._box.vector.zero_scores() - spread.mean, _FARTHEST * reach
        room = np.minimum(_SHORT_OF_ZERO * np.abs(zeros), farthest)
        room = np.where(np.abs(zeros) > reach, room, farthest)
        low, high = (np.where(side * zeros > 0, side * room, side * farthest) for side in (-1, 1))

        def lifted(v: Array) -> Array:
            return spread.mean + (v @ spread.lift).clip(low, high)

        def reached(v: Array) -> Array:
            return (self._features_at(lifted(v)) - spread.centre) @ spread.matrix

        aims = planes.probes_through(reached, taken, reach, reach + _RESERVE)
        self._turns[round(reach)] += bool(len(aims))
        return Request.by(Chooser.GUARD, lifted(aims), True) if len(aims) else None

    def confirmations(
        self, belief: Belief, posterior: Sample, failures: Sample, pf: float
    ) -> Request | None:
        """Points across the predicted failures, since an unseen branch may cut them off; and one amid
        the posterior, where the evidence is weighed."""
        if 1 / _PF_CHANGE < self._confirmed_pf / pf < _PF_CHANGE:
            return None
        self._confirmed_pf, spread, chosen = pf, self._spread(posterior), []
        taken = self._taken(belief, spread, with_lost=True)
        drawn = failures.resampled(_CANDIDATES, self._rng)
        for points, most in ((spread.mean[None], 1), (drawn, _CONFIRMATIONS)):
            v = (self._features_at(points) - spread.centre) @ spread.matrix
            rows, gaps = farthest_first(v, taken, most)
            # In many dimensions any two points are far apart, and runs in the region must do.
            near = np.sqrt(((v[:, None] - taken) ** 2).sum(axis=2)).min(axis=0, initial=np.inf)
            missing = max(most - int((near < max(_GAP, np.sqrt(v.shape[1]) / 2)).sum()), 0)
            chosen.append(points[np.array(rows, int)[np.array(gaps) > _GAP][:missing]])
        return Request.by(Chooser.GUARD, points) if len(points := np.vstack(chosen)) else None


def _fixed_axes(size: int, rank: int) -> Array:
    if rank == size:
        return np.eye(size)
    return np.random.default_rng(0).standard_normal((size, rank))
