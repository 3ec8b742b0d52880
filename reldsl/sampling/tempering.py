"""Carries points from a normal density to a posterior, in steps that each keep half the effective size.

That is transitional Markov chain Monte Carlo. The chains' steps leave a normal fit
of the present density invariant, so they stay long however sharp it is, in any dimension.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from reldsl.distributions.whitening import Whitening
from reldsl.sampling.sample import Sample, effective_size, systematic
from reldsl.support.arrays import Array, squared_norms
from reldsl.support.memory import Room

# Each stage halves the width of about one direction; this is enough for hundreds of them.
_MOST_STAGES = 150
_KEPT_WORTH = 0.5
# Chains move until their steps add up to this in squares, which is one for an independent draw; but
# at least and at most so many times.
_MIXED, _FEWEST_MOVES, _MOST_MOVES = 0.8, 2, 8
_WANTED_ACCEPTANCE = 0.35
# Points after resampling and moving that are worth one independent point.
THINNING = 3
# Differences are taken over this part of each coordinate's spread, and see through rounding.
_DIFFERENCE = 0.1


class Fitness(NamedTuple):
    """The log-likelihood of some points, which is -inf outside the region, and the scores of the measured
    values, with a row for each."""

    logs: Array
    scores: Array


@dataclass(frozen=True)
class Particles:
    points: Array
    # A fit that is narrow only where the measurements make it so.
    whitening: Whitening


def tempered(
    fitness: Callable[[Array], Fitness],
    points: Array,
    rng: np.random.Generator,
    start: Whitening | None = None,
    done: float = 0.0,
) -> Particles | None:
    """The points are of the prior, or of the normal density `start`, within the region; with `done`
    = 1 they are only moved about. None if the likelihood is 0 at all of them."""
    chains = _Chains(fitness, points, start, rng)
    if not np.isfinite(chains.logs).any():
        return None
    for _ in range(_MOST_STAGES):
        ratios = chains.log_ratios(chains.points, chains.logs)
        step = _longest_step(ratios, 1 - done)
        done = 1.0 if step == 1 - done else done + step
        chains.resample(_weights(ratios, step))
        chains.move(done)
        if done == 1:
            break
    sample, effective_count = Sample.evenly(chains.points), len(points) / THINNING
    return Particles(
        chains.points, corrected(chains.fit(1.0), sample, effective_count, only_wider=True)
    )


def _weights(ratios: Array, step: float) -> Array:
    is_possible = np.isfinite(ratios)
    return is_possible * np.exp(step * np.where(is_possible, ratios - ratios.max(), 0.0))


def _longest_step(ratios: Array, most: float) -> float:
    wanted = _KEPT_WORTH * np.isfinite(ratios).sum()
    if effective_size(_weights(ratios, most)) >= wanted:
        return most
    low, high = np.log(most) - 700, np.log(most)
    while high - low > 0.05:
        middle = (low + high) / 2
        is_short = effective_size(_weights(ratios, np.exp(middle))) >= wanted
        low, high = (middle, high) if is_short else (low, middle)
    return float(np.exp(low))


class _Chains:
    def __init__(
        self,
        fitness: Callable[[Array], Fitness],
        points: Array,
        start: Whitening | None,
        rng: np.random.Generator,
    ) -> None:
        self._fitness, self._start, self._rng = fitness, start, rng
        self.points, (self.logs, self._scores) = points, fitness(points)
        self._sigma = 0.8

    def _log_start(self, points: Array) -> Array:
        return -squared_norms(self._start.whitened(points) if self._start else points) / 2

    def log_ratios(self, points: Array, logs: Array) -> Array:
        """The log ratios of the posterior to the density at the start."""
        return logs - squared_norms(points) / 2 - self._log_start(points) if self._start else logs

    def resample(self, weights: Array) -> None:
        rows = systematic(weights, len(weights), self._rng)
        rows = np.where(weights[rows] > 0, rows, weights.argmax())
        self.points, self.logs, self._scores = (
            self.points[rows],
            self.logs[rows],
            self._scores[:, rows],
        )

    def fit(self, done: float) -> Whitening:
        dimension, centre = self.points.shape[1], self.points.mean(axis=0)
        if not len(self._scores):
            return Whitening.none(dimension)
        steps, moved = _DIFFERENCE * self.points.std(axis=0) + 1e-9, []
        for first in range(0, dimension, size := Room.BLOCK.rows(dimension)):
            shifts = steps * np.eye(min(size, dimension - first), dimension, first)
            moved.append(self._fitness(centre + shifts).scores)
        with np.errstate(invalid="ignore"):
            jacobian = (np.hstack(moved) - self._fitness(centre[None]).scores) / steps
        jacobian = np.nan_to_num(jacobian, posinf=0.0, neginf=0.0)
        return linearised(self.points, self._scores, jacobian, 1.0 if self._start else done)

    def move(self, done: float) -> None:
        sample = Sample.evenly(self.points)
        fit = corrected(self.fit(done), sample, len(sample) / THINNING, only_wider=False)

        def log_excess(points: Array, logs: Array, v: Array) -> Array:
            """The log ratio of the present density over the fit."""
            tilt = np.where(np.isfinite(logs), done * self.log_ratios(points, logs), -np.inf)
            return self._log_start(points) + tilt + squared_norms(v) / 2

        v, mixed = fit.whitened(self.points), 0.0
        excess = log_excess(self.points, self.logs, v)
        for move in range(1, _MOST_MOVES + 1):
            sigma = self._sigma
            tried = np.sqrt(1 - sigma**2) * v + sigma * self._rng.standard_normal(v.shape)
            logs, scores = self._fitness(points := fit.coloured(tried))
            proposed = log_excess(points, logs, tried)
            taken = proposed - excess > -self._rng.standard_exponential(len(v))
            v[taken], excess[taken], self.logs[taken] = tried[taken], proposed[taken], logs[taken]
            self.points[taken], self._scores[:, taken] = points[taken], scores[:, taken]
            mixed += taken.mean() * sigma**2
            self._sigma = min(sigma * float(np.exp(2 * (taken.mean() - _WANTED_ACCEPTANCE))), 1.0)
            if move >= _FEWEST_MOVES and mixed >= _MIXED:
                return


# A direction whose variance the measurements lower by less than this part is left as it is.
_LEAST_GAIN = 1e-4
# Above this dimension a sample's covariance is taken only in directions that are known to matter.
_MAX_EIGEN_DIMENSION = 300
# A spread stands out if it is off by this many times what chance gives (Marchenko and Pastur), plus
# the second number.
_CHANCE, _SLIGHT = 1.2, 0.03
# Keeps a fit to points that coincide from being singular.
_LEAST_SCALE = 1e-3


def linearised(points: Array, scores: Array, jacobian: Array, power: float) -> Whitening:
    """The posterior of a likelihood raised to `power`, if its `scores` (a row a measured value) were
    linear in the point. What they lack of that at these points counts as further noise:
    precision = I + Jᵀ (I / power + R)⁻¹ J."""
    centre = points.mean(axis=0)
    left, strengths, right = np.linalg.svd(np.nan_to_num(jacobian), full_matrices=False)
    kept = power * strengths**2 > _LEAST_GAIN
    if not kept.any():
        return Whitening.none(len(centre))
    left, strengths, right = left[:, kept], strengths[kept], right[kept]
    residuals = left.T @ scores - strengths[:, None] * (right @ (points - centre).T)
    noise = np.eye(len(strengths)) / power + np.atleast_2d(np.cov(residuals, bias=True))
    gains, turns = np.linalg.eigh(strengths[:, None] * np.linalg.inv(noise) * strengths)
    basis = right.T @ turns
    # Elsewhere the mean of a sample is mostly noise.
    return Whitening(basis @ (centre @ basis), basis, 1 / np.sqrt(1 + gains.clip(0)))


def corrected(start: Whitening, sample: Sample, effective: float, only_wider: bool) -> Whitening:
    """A normal fit with the sample's own mean and spread, where they differ by more than chance.
    `effective` is its effective size."""
    weights, v = sample.weights / sample.weights.sum(), start.whitened(sample.points)
    dimension, shift = v.shape[1], weights @ v
    v = v - shift
    if only_wider or shift @ shift < 2 * dimension / effective:
        shift = start.basis @ (shift @ start.basis)
    if dimension <= _MAX_EIGEN_DIMENSION:
        span = np.eye(dimension)
    else:
        span = orthonormal(np.column_stack([start.basis, shift]))
    along = v @ span
    variances, turns = np.linalg.eigh((along.T * weights) @ along)
    spreads = np.sqrt(variances.clip(_LEAST_SCALE**2))
    excess = spreads - 1 if only_wider else np.abs(spreads - 1)
    stands_out = excess > _CHANCE * np.sqrt(span.shape[1] / effective) + _SLIGHT
    mean = start.coloured(shift[None])[0]
    if not stands_out.any():
        return Whitening(mean, start.basis, start.scales)
    change = Whitening(0 * mean, span @ turns[:, stands_out], spreads[stands_out])
    basis = orthonormal(np.column_stack([start.basis, change.basis]))
    left, scales, _ = np.linalg.svd(change.stretched(start.stretched(basis.T)) @ basis)
    return Whitening(mean, basis @ left, scales)


def orthonormal(columns: Array) -> Array:
    left, strengths, _ = np.linalg.svd(columns, full_matrices=False)
    return left[:, strengths > 1e-9]
