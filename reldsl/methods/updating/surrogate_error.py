"""How far a surrogate's errors may move the updated probabilities, and which run would tell most.

One draw of the outputs moves the evidence and the failures together, so the spread of the ratio over
many draws allows for both, and for how they cancel.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import median_filter

from reldsl.estimates.along import FLOOR
from reldsl.learning.acquisition import Batch, downdate
from reldsl.learning.models.composed import Emulator, Prediction
from reldsl.methods.updating.tally import Drawn
from reldsl.responses.responses import Evaluated
from reldsl.responses.states import StateReader, States
from reldsl.support.arrays import Array
from reldsl.surrogates.gaussian import deviations, gaussian_draws

# Open points and joint draws on them: the cost is in the cube of the first, and the second gives a
# spread to about 10 %. Long histories get fewer draws, within a limit on their values.
_OPEN_POINTS, _DRAWS, _FEWEST_DRAWS, _MOST_VALUES = 400, 120, 30, 6_000_000
# Each point is tried with this many errors of its own, this many times too large so that few are missed.
_TRIES, _EXAGGERATION = 6, 1.8
# What no posterior knows: kernel and trend are chosen, not true. As for a plain solve.
_CAUTION = 1.25
# No more of a variance than this is put down to the sample, in case that is wrong by chance.
_MOST_NOISE = 0.75
# With more events than this, places lie close enough together to be alike.
_FEW_EVENTS = 20
# A draw may put a sum at 0, where its logarithm is of no use; it lowers it to this part at most.
_LOWEST_PART = 0.01
# Places whose probabilities are followed, evenly along the axis; the others are interpolated.
_MOST_PLACES = 24
# In logarithms, the most that a draw may raise one point's likelihood.
_LARGEST_RISE = 10.0
# This part of the open points is drawn by weight alone, so that there is always a candidate.
_ANYWHERE = 0.03


def followed_places(count: int) -> Array:
    return np.unique(np.linspace(0, count - 1, min(count, _MOST_PLACES)).round().astype(int))


def outcomes(states: States) -> Array:
    """A row for each event that is followed: failure, then by each followed place, then at each."""
    places = followed_places(len(states.failing))
    return np.vstack([states.fails, states.first <= places[:, None], states.failing[places]])


@dataclass(frozen=True)
class _JointDraws:
    rows: Array
    # Of ln p, with the shape (events, draws).
    shifts: Array
    # For each event, the part of their mean square that is due to the points being few.
    noise: Array
    # For each fit, by how much ln p moves with a deviation's error at each point: (events, points).
    loadings: list[Array]


class SurrogateError:
    """Arrays with a row an event go by `outcomes`."""

    def __init__(
        self,
        emulators: Sequence[Emulator],
        reader: StateReader,
        drawn: Drawn,
        rng: np.random.Generator,
    ) -> None:
        """The last of the `emulators` is the present one, and the others came just before it."""
        *self._earlier, emulator = emulators
        self._emulator, self._reader, self.drawn, self._rng = emulator, reader, drawn, rng
        logs = drawn.log_weights
        self.log_total = float(logs.max() + np.log(np.exp(logs - logs.max()).sum()))
        self.weights, self._outcomes = np.exp(logs - self.log_total), outcomes(drawn.states)
        self.log_ceiling = np.log(self.weights.max()) + _LARGEST_RISE
        self.values = self._outcomes @ self.weights
        floors = np.full(len(self.values), FLOOR * self.values[0] + 1e-300)
        # What each error is measured against.
        self.scales = np.maximum(self.values, floors)

    def changes(self, rows: Array, states: States, is_centred: bool = False) -> tuple[Array, Array]:
        """Of the weights of these points, and of their parts in each event, if these were their
        states: with the shapes (draws, points) and (events, draws, points)."""
        base, logs = self.drawn.states, states.log_support.reshape(-1, len(rows))
        if is_centred:
            # A factor that all points share cancels in the ratio, but not in a subsample's noise.
            rises = states.log_likelihoods.reshape(logs.shape) - base.log_likelihoods[rows]
            rises = np.nan_to_num(rises).clip(-_LARGEST_RISE, _LARGEST_RISE)
            usual = self.weights[rows] / self._odds[rows] + 1e-300
            logs = logs - np.log(np.exp(rises) @ usual / usual.sum())[:, None]
        logs = logs + self.drawn.log_ratios[rows] - self.log_total
        weights = np.exp(np.minimum(logs, self.log_ceiling))
        parts = outcomes(states).reshape(-1, *weights.shape) * weights
        return weights - self.weights[rows], parts - (self._outcomes * self.weights)[:, None, rows]

    def _effects(self, total: Array, parts: Array) -> Array:
        """On each ln p, to first order."""
        return (parts - self.values[:, None, None] * total) / self.scales[:, None, None]

    def _states(self, prediction: Prediction, errors: list[Array]) -> States:
        return self._reader.of(Evaluated(prediction.values(errors), np.zeros(errors[0].size)))

    @cached_property
    def openness(self) -> Array:
        """For each event and point, by about how much that point may move ln p."""
        count, parts = len(self.weights), []
        blocks = -(-count * _TRIES * (self._reader.width + len(self.values)) // _MOST_VALUES)
        for rows in np.array_split(np.arange(count), blocks):
            prediction = self._emulator.at(self.drawn.points[rows])
            noises = self._rng.standard_normal((len(prediction.means), _TRIES // 2, len(rows)))
            errors = [
                _EXAGGERATION * std * np.vstack([noise, -noise])
                for std, noise in zip(prediction.deviations(), noises, strict=True)
            ]
            effects = self._effects(*self.changes(rows, self._states(prediction, errors)))
            parts.append(np.sqrt((effects**2).mean(axis=1)))
        return np.hstack(parts)

    @cached_property
    def importance(self) -> Array:
        """Each point's share in the posterior or its failures; they sum to 1."""
        shares = self.weights * (1 + (self._outcomes / self.scales[:, None]).mean(axis=0))
        return shares / shares.sum()

    @cached_property
    def _odds(self) -> Array:
        # By shares, so that one event that is far in doubt leaves points for the others.
        totals = np.maximum(self.openness.sum(axis=1, keepdims=True), 1e-3)
        by_event = self.openness / np.sqrt(totals * np.maximum(totals, 1.0))
        shares = by_event[0] + by_event.mean(axis=0)
        shares = shares / (shares.sum() or 1.0) + _ANYWHERE * self.importance
        return np.minimum(_OPEN_POINTS * shares / shares.sum(), 1.0)

    @cached_property
    def _draws(self) -> _JointDraws:
        rows = np.flatnonzero(self._rng.random(len(self._odds)) < self._odds)
        rows = rows if len(rows) else np.array([self._odds.argmax()])
        prediction = self._emulator.at(self.drawn.points[rows])
        width = len(rows) * (self._reader.width + len(self.values))
        count = int(np.clip(_MOST_VALUES // width // 2 * 2, _FEWEST_DRAWS, _DRAWS))
        covariances = prediction.covariances()
        errors = [gaussian_draws(own, count, self._rng) for own in covariances]
        total, parts = self.changes(rows, self._states(prediction, errors), is_centred=True)
        total, parts = total / self._odds[rows], parts / self._odds[rows]
        sums = (self.scales[:, None] + parts.sum(axis=2)) / self.scales[:, None]
        shifts = np.log(sums.clip(_LOWEST_PART) / (1 + total.sum(axis=1)).clip(_LOWEST_PART))
        # Damped where a draw goes wild, or those few draws alone would choose the run.
        effects = self._effects(total, parts)
        # A sum over all of space has no terms of a point with itself.
        noise = (effects**2).sum(axis=(1, 2)) / np.maximum(
            (effects.sum(axis=2) ** 2).sum(axis=1), 1e-300
        )
        effects /= np.maximum(np.abs(effects).sum(axis=2, keepdims=True), 1.0)
        loadings = [
            np.einsum("edp,dp->ep", effects, error / deviations(own)) / count
            for error, own in zip(errors, covariances, strict=True)
        ]
        return _JointDraws(rows, shifts, noise.clip(0, _MOST_NOISE), loadings)

    @cached_property
    def covs(self) -> Array:
        """Root mean square over the draws, so they hold a bias too."""
        squares = (self._draws.shifts**2).mean(axis=1) * (1 - self._draws.noise)
        if len(squares) > _FEW_EVENTS:
            # One heavy point must not set the error of a place, which is much like its neighbours'.
            squares[1:] = median_filter(squares[1:].reshape(2, -1), (1, 3), mode="mirror").ravel()
        covs = _CAUTION * np.sqrt(squares)
        covs[0] = max(covs[0], self._drift())
        return covs

    def _drift(self) -> float:
        """How far the latest runs have moved ln pf. A fit that takes noise for a shape is sure of
        itself, and yet each run moves it."""
        shifts = [0.0]
        for emulator in self._earlier:
            values = emulator.values(self.drawn.points)
            states = self._reader.of(Evaluated(values, np.zeros(len(self.weights))))
            logs = self.drawn.log_ratios + states.log_support
            weights = np.exp(logs - logs.max()) if np.isfinite(logs.max()) else np.ones(len(logs))
            ratio = weights @ states.fails / weights.sum() / self.values[0]
            shifts.append(abs(np.log(max(ratio, _LOWEST_PART))))
        return max(shifts)

    def next_points(self, tolerances: Array, pending: Array, batch: Batch) -> Array:
        """Those whose runs explain most of the variance of the ln p that are out of tolerance."""
        draws, excess = self._draws, self.covs / tolerances
        points = self.drawn.points[draws.rows]
        count, matrices = len(points), self._emulator.at(np.vstack([points, pending])).covariances()
        urgency = (excess / (excess.max() or 1.0)) ** 2 / np.maximum(self.covs, 1e-9)
        slopes = [
            urgency[:, None] * loading / deviations(matrix)[:count]
            for loading, matrix in zip(draws.loadings, matrices, strict=True)
        ]
        floors = [1e-9 * matrix.diagonal() for matrix in matrices]

        def take(row: int) -> None:
            for matrix, floor in zip(matrices, floors, strict=True):
                downdate(matrix, row, floor)

        for row in range(count, count + len(pending)):
            take(row)
        chosen, first = list[int](), 0.0
        while len(chosen) < min(batch.most, count):
            scores = 1e-30 * self.importance[draws.rows]
            for slope, matrix in zip(slopes, matrices, strict=True):
                explained = (slope @ matrix[:count, :count] / deviations(matrix)[:count]) ** 2
                scores += np.nan_to_num(explained.sum(axis=0))
            scores[chosen] = -1.0
            best = int(scores.argmax())
            first = first or float(scores[best])
            if chosen and scores[best] < batch.least_gain * first:
                break
            chosen.append(best)
            take(best)
        return points[chosen]
