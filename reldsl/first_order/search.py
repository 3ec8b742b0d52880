"""Failure points nearest the origin, for many searches at once.

Each step is that of Hasofer, Lind, Rackwitz and Fiessler: go to the nearest point of the linearised
margins. Along a sharply curved boundary that overshoots and never settles, so the part of the step
along the boundary is divided by the curvature met on the last step (Barzilai and Borwein's rule).

Shapes: k searches, m margins that must all be ≤ 0, d dimensions.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import Protocol

import numpy as np

from reldsl.sampling.polyhedra import nearest_multipliers, on_two_planes
from reldsl.support.arrays import Array
from reldsl.support.memory import Room

_MAX_HALVINGS = 14
_MAX_RESTARTS = 4
_WIDEST_STEP = 1.0
# A heavy tail can send the first step so far out that the distribution is flat there.
_FIRST_REACH = 8.0
# 1 + β κ for a curvature κ. Below 1 it lengthens the step, which is safe only up to a point.
_STIFFNESS_RANGE = (0.2, 1e3)
# Linearised margins can contradict each other by chance, but hardly this many times running.
_MAX_CONTRADICTIONS = 3


@dataclass(frozen=True)
class Accuracy:
    """In standard space: the difference step, and tolerances across and along the boundary."""

    step: float
    across: float
    along: float
    iterations: int = 100

    @property
    def loose(self) -> "Accuracy":
        """Tolerances for a search that can do no better. An error along the boundary enters β squared."""
        return Accuracy(self.step, max(5 * self.across, 1e-3), max(5 * self.along, 0.02))


EXACT = Accuracy(step=1e-4, across=1e-6, along=1e-4)
# Simulators read and write rounded numbers, which a small step would turn into a wrong gradient.
ROUNDED = Accuracy(step=0.2, across=4e-3, along=0.06)


class Margins(Protocol):
    """`rows` says which search each point belongs to."""

    def values(self, points: Array, rows: Array) -> Array:
        """Shape (k, m)."""

    def jacobians(self, points: Array, rows: Array, values: Array, steps: Array) -> Array:
        """Shape (k, m, d)."""


@dataclass(frozen=True)
class Differenced:
    """Margins with central differences; one-sided where the other side is undefined."""

    function: Callable[[Array, Array], Array]

    def values(self, points: Array, rows: Array) -> Array:
        return self.function(points, rows)

    def jacobians(self, points: Array, rows: Array, values: Array, steps: Array) -> Array:
        count, dimension = points.shape
        slopes, size = [], Room.BLOCK.rows(dimension)
        for start in range(0, count * dimension, size):
            owners, axes = np.divmod(
                np.arange(start, min(start + size, count * dimension)), dimension
            )
            shifts = np.zeros((len(owners), dimension))
            shifts[np.arange(len(owners)), axes] = steps[owners]
            both = np.concatenate([points[owners] + shifts, points[owners] - shifts])
            ahead, behind = np.split(self.function(both, np.tile(rows[owners], 2)), 2)
            step, value = steps[owners, None], values[owners]
            with np.errstate(invalid="ignore", over="ignore"):
                one_sided = np.where(np.isfinite(ahead), ahead - value, value - behind) / step
                central = (ahead - behind) / (2 * step)
            slopes.append(np.where(np.isfinite(central), central, one_sided))
        return np.concatenate(slopes).reshape(count, dimension, -1).transpose(0, 2, 1)


class Ending(IntEnum):
    RUNNING = 0
    FOUND = 1
    # It left the region that matters without meeting failure.
    FAR = 2
    CONTRADICTORY = 3
    STALLED = 4


class Searches:
    """After a step, margin j of search i is taken to fail where alphas[i, j] · u ≥ betas[i, j]."""

    def __init__(
        self, margins: Margins, starts: Array, precision: Accuracy, reach: float = np.inf
    ) -> None:
        """A search that is still safe beyond `reach`, and heading outwards, ends as FAR."""
        self._margins, self._precision, self.reach = margins, precision, reach
        count, dimension = starts.shape
        # Where the margins were last linearised, and the nearest point of that linearisation.
        self.points, self.targets = starts.astype(float), starts.astype(float)
        self.values = np.array(margins.values(self.points, np.arange(count)))
        self.endings = np.where(
            np.isfinite(self.values).all(axis=1), Ending.RUNNING, Ending.STALLED
        )
        self.alphas = np.zeros((*self.values.shape, dimension))
        self.betas, self.slopes, self.multipliers = np.zeros((3, *self.values.shape))
        # The dimensions in which some margin had a slope at the start.
        self.sloped_at_start = np.zeros(starts.shape, bool)
        self._steps = np.full(count, precision.step)
        self._stiffness = np.ones(count)
        self._last_move = np.zeros(starts.shape)
        self._restarts, self._contradictions = np.zeros((2, count), int)

    @property
    def directions(self) -> Array:
        """Unit vectors towards failure."""
        lengths = np.linalg.norm(self.targets, axis=1, keepdims=True)
        nearest_plane = self.alphas[np.arange(len(lengths)), self.betas.argmax(axis=1)]
        is_apart = lengths > self._precision.across
        return np.where(is_apart, self.targets / np.where(is_apart, lengths, 1.0), nearest_plane)

    def finish(self) -> "Searches":
        deque(self.steps(), maxlen=0)
        return self

    def steps(self) -> Iterator[None]:
        """Pauses after each linearisation, when `targets` are up to date."""
        for iteration in range(self._precision.iterations):
            rows = np.flatnonzero(self.endings == Ending.RUNNING)
            if not len(rows):
                return
            with np.errstate(all="ignore"):
                rows = self._linearise(rows, is_first=not iteration)
                self._judge(rows)
            yield
            rows = rows[self.endings[rows] == Ending.RUNNING]
            with np.errstate(all="ignore"):
                if iteration + 1 < self._precision.iterations:
                    self._advance(rows)
                else:
                    self._give_up(rows)
        self.endings[self.endings == Ending.RUNNING] = Ending.STALLED

    def _linearise(self, rows: Array, is_first: bool) -> Array:
        """Returns the rows that have a slope to follow."""
        values = self.values[rows]
        jacobians = self._margins.jacobians(self.points[rows], rows, values, self._steps[rows])
        if is_first:
            self.sloped_at_start[rows] = (jacobians != 0).any(axis=1)
        slopes = np.linalg.norm(jacobians, axis=2)
        binds = np.isfinite(slopes) & (slopes > 0)
        is_flat = (~binds & (values > 0)).any(axis=1) | ~binds.any(axis=1)
        self._move_aside(rows[is_flat])
        rows, jacobians, slopes, binds = (a[~is_flat] for a in (rows, jacobians, slopes, binds))
        alphas = np.where(binds[..., None], -jacobians / slopes[..., None], 0.0)
        self.slopes[rows] = np.where(binds, slopes, np.inf)
        along = np.einsum("kmd,kd->km", alphas, self.points[rows])
        self.betas[rows] = np.where(binds, self.values[rows] / slopes + along, -1.0)
        turned, self.alphas[rows] = alphas - self.alphas[rows], alphas
        self.targets[rows], self.multipliers[rows], exists = _nearest(alphas, self.betas[rows])
        self._contradictions[rows] = np.where(exists, 0, self._contradictions[rows] + 1)
        self._update_stiffness(rows, turned)
        return rows

    def _move_aside(self, rows: Array) -> None:
        """Moves searches off a point of symmetry or a plateau; the differences then look further."""
        self._restarts[rows] += 1
        self._end_short(rows[self._restarts[rows] > _MAX_RESTARTS])
        rows = rows[self._restarts[rows] <= _MAX_RESTARTS]
        if len(rows):
            restarts, dimension = self._restarts[rows], self.points.shape[1]
            aside = np.sin(restarts[:, None] + np.arange(dimension) ** 2.0) / dimension**0.5
            self.points[rows] += 0.3 * aside
            self.values[rows] = self._margins.values(self.points[rows], rows)
            self._steps[rows] = np.minimum(self._steps[rows] * 4 ** (restarts - 1), _WIDEST_STEP)
            self._last_move[rows] = 0.0
            self.endings[rows[~np.isfinite(self.values[rows]).all(axis=1)]] = Ending.STALLED

    def _update_stiffness(self, rows: Array, turned: Array) -> None:
        """1 - Σ λ (s · Δα) / (s · s), from a last move s that ran mostly along the boundary."""
        move, multipliers = self._last_move[rows], self.multipliers[rows]
        squared = (move**2).sum(axis=1)
        across = np.einsum("kmd,kd->km", self.alphas[rows], move) * (multipliers > 0)
        bend = (multipliers * np.einsum("kmd,kd->km", turned, move)).sum(axis=1) / squared
        is_along = (across**2).max(axis=1) < squared / 2
        self._stiffness[rows[is_along]] = np.clip(1 - bend[is_along], *_STIFFNESS_RANGE)

    def _is_settled(self, rows: Array, precision: Accuracy) -> Array:
        lengths = np.linalg.norm(self.targets[rows], axis=1)
        gaps = np.where(np.isfinite(self.slopes[rows]), self.values[rows] / self.slopes[rows], -1.0)
        moves = np.linalg.norm(self.targets[rows] - self.points[rows], axis=1)
        scale = np.maximum(1.0, lengths / 3)
        is_on_boundary = (np.abs(gaps.max(axis=1)) <= precision.across * scale) | (lengths == 0)
        is_near = moves <= precision.along * scale
        return is_on_boundary & is_near & (self._contradictions[rows] == 0)

    def _judge(self, rows: Array) -> None:
        outwards = np.linalg.norm(self.targets[rows], axis=1) > self.reach
        self.endings[rows[outwards & self._is_far(rows)]] = Ending.FAR
        self.endings[rows[self._contradictions[rows] >= _MAX_CONTRADICTIONS]] = Ending.CONTRADICTORY
        self.endings[rows[self._is_settled(rows, self._precision)]] = Ending.FOUND

    def _is_far(self, rows: Array) -> Array:
        is_safe = (self.values[rows] > 0).any(axis=1)
        return is_safe & (np.linalg.norm(self.points[rows], axis=1) > self.reach)

    def _end_short(self, rows: Array) -> None:
        self.endings[rows] = np.where(self._is_far(rows), Ending.FAR, Ending.STALLED)

    def _give_up(self, rows: Array) -> None:
        """No descent is left to measure: accept a point that is as good as rounding allows."""
        self._end_short(rows)
        self.endings[rows[self._contradictions[rows] > 0]] = Ending.CONTRADICTORY
        self.endings[rows[self._is_settled(rows, self._precision.loose)]] = Ending.FOUND

    def _moves(self, rows: Array) -> Array:
        points, targets = self.points[rows], self.targets[rows]
        if (is_bent := self._stiffness[rows] != 1).any():
            bent = rows[is_bent]
            anchors = self.points[bent] * (1 - 1 / self._stiffness[bent, None])
            betas = self.betas[bent] - np.einsum("kmd,kd->km", self.alphas[bent], anchors)
            targets[is_bent] = anchors + _nearest(self.alphas[bent], betas)[0]
        moves = targets - points
        longest = _FIRST_REACH + np.linalg.norm(points, axis=1)
        return moves * np.minimum(1.0, longest / np.linalg.norm(moves, axis=1))[:, None]

    def _advance(self, rows: Array) -> None:
        """Halves each move until it lowers ½ |u|² + penalty × the distance to failure."""
        moves, lengths = self._moves(rows), np.linalg.norm(self.points[rows], axis=1)
        penalties = 2 * np.maximum(self.multipliers[rows].max(axis=1), lengths) + 1

        def merit(points: Array, values: Array, among: Array) -> Array:
            # A margin without a slope must simply go on failing.
            slopes = self.slopes[rows[among]]
            gaps = np.where(np.isfinite(slopes), values / slopes, np.where(values > 0, np.inf, 0.0))
            return (points**2).sum(axis=1) / 2 + penalties[among] * np.maximum(gaps, 0).sum(axis=1)

        open_rows = np.arange(len(rows))
        merits = merit(self.points[rows], self.values[rows], open_rows)
        for halving in range(_MAX_HALVINGS):
            if not len(open_rows):
                return
            trials = self.points[rows[open_rows]] + moves[open_rows] / 2**halving
            tried = self._margins.values(trials, rows[open_rows])
            is_better = np.isfinite(tried).all(axis=1) & (
                merit(trials, tried, open_rows) < merits[open_rows]
            )
            moved = rows[open_rows[is_better]]
            self._last_move[moved] = trials[is_better] - self.points[moved]
            self.points[moved], self.values[moved] = trials[is_better], tried[is_better]
            open_rows = open_rows[~is_better]
        self._give_up(rows[open_rows])


def _nearest(alphas: Array, betas: Array) -> tuple[Array, Array, Array]:
    """For each search: the nearest point beyond all planes, its multipliers, and if it exists."""
    if alphas.shape[1] == 1:
        multipliers = np.maximum(betas, 0.0)
        return multipliers * alphas[:, 0], multipliers, np.ones(len(betas), bool)
    (multipliers, is_found), exists = on_two_planes(alphas, betas), np.ones(len(betas), bool)
    for row in np.flatnonzero(~is_found):
        multipliers[row] = 0.0
        if (found := nearest_multipliers(alphas[row], betas[row])) is None:
            multipliers[row, betas[row].argmax()], exists[row] = betas[row].max(), False
        else:
            multipliers[row] = found
    return np.einsum("km,kmd->kd", multipliers, alphas), multipliers, exists
