"""What a surrogate's errors do to probabilities that no single margin decides.

That is so along an axis, and where the evidence rests on a simulator's outputs. One draw of the outputs
moves the evidence and the failures together, so the spread of the ratio over many draws allows for
both, and for how they cancel.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy.ndimage import median_filter

from reldsl.estimates.along import FLOOR
from reldsl.integration.sums import Drawn
from reldsl.responses.responses import Evaluated
from reldsl.responses.states import StateReader, States
from reldsl.support.arrays import Array
from reldsl.support.memory import Room
from reldsl.surrogates.gaussian import deviations, gaussian_draws

# They give a spread to about 10 %. Long histories get as many as there is room for.
_DRAWS, _FEWEST_DRAWS = 120, 30
# Each point is tried with this many errors of its own, this many times too large so that few are missed.
_TRIES, _EXAGGERATION = 6, 1.8
# No more of a variance than this is put down to the sample, in case that is wrong by chance.
_MOST_NOISE = 0.75
# With more events than this, places lie close enough together to be alike.
_FEW_EVENTS = 20
# A draw may put the evidence at 0; it lowers it to this part at most.
_LOWEST_PART = 0.01
# Places whose probabilities are followed, evenly along the axis; the others are interpolated.
_MOST_PLACES = 24
# In logarithms, the most that a draw may raise one point's likelihood.
_LARGEST_RISE = 10.0
# This part of the open points is drawn by weight alone, so that there is always a candidate.
_ANYWHERE = 0.03


class Prediction(Protocol):
    """A surrogate's at some points. Each list has an entry for each of its independent fits."""

    def evaluated(self, errors: Sequence[Array] = ()) -> Evaluated:
        """With errors of the shape (draws, points), the points come once for each draw."""

    def deviations(self) -> list[Array]: ...

    def covariances(self) -> list[Array]: ...


class Errors(NamedTuple):
    """What a surrogate may get wrong at some points."""

    # With a matrix for each fit, if there are several.
    covariance: Array
    # For each event and draw, by what part of its scale the probability differs from the mean surrogate's.
    shifts: Array
    # For each fit, event and point: how that moves with an error of one deviation.
    loadings: Array


def followed_places(count: int) -> Array:
    return np.unique(np.linspace(0, count - 1, min(count, _MOST_PLACES)).round().astype(int))


def outcomes(states: States) -> Array:
    """A row for each event that is followed: failure, then by each followed place, then at each."""
    places = followed_places(len(states.failing))
    return np.vstack([states.fails, states.first <= places[:, None], states.failing[places]])


class JointDraws:
    """Arrays with a row an event go by `outcomes`."""

    def __init__(
        self,
        predict: Callable[[Array], Prediction],
        reader: StateReader,
        drawn: Drawn,
        log_total: float,
        rng: np.random.Generator,
    ) -> None:
        """`log_total` is that of the sum of the sample's weights."""
        self.predict, self._reader, self._drawn, self._rng = predict, reader, drawn, rng
        self._log_ratios, self._outcomes = drawn.log_ratios - log_total, outcomes(drawn.states)
        self._weights = np.exp(self._log_ratios + drawn.states.log_support)
        self._log_ceiling = np.log(self._weights.max()) + _LARGEST_RISE
        self.values = self._outcomes @ self._weights
        # What each error is measured against.
        self.scales = np.maximum(self.values, FLOOR * self.values[0] + 1e-100)

    def _changes(
        self, rows: Array, evaluated: Evaluated, odds: Array | None = None
    ) -> tuple[Array, Array]:
        """Of the weights of these points, and of their parts in each event, if these were their
        values: with the shapes (draws, points) and (events, draws, points). With `odds`, the points
        stand for the whole sample."""
        states, before = self._reader.of(evaluated), self._weights[rows]
        logs = states.log_support.reshape(-1, len(rows))
        if odds is not None:
            # A factor that all points share cancels in the ratio, but not in a subsample's noise.
            rises = (
                states.log_likelihoods.reshape(logs.shape)
                - self._drawn.states.log_likelihoods[rows]
            )
            rises = np.nan_to_num(rises).clip(-_LARGEST_RISE, _LARGEST_RISE)
            usual = before / odds + 1e-300
            logs = logs - np.log(np.exp(rises) @ usual / usual.sum())[:, None]
        weights = np.exp(np.minimum(logs + self._log_ratios[rows], self._log_ceiling))
        parts = outcomes(states).reshape(-1, *weights.shape) * weights
        total, parts = weights - before, parts - (self._outcomes[:, rows] * before)[:, None]
        return (total, parts) if odds is None else (total / odds, parts / odds)

    def _effects(self, total: Array, parts: Array) -> Array:
        """On each probability in parts of its scale, to first order."""
        return (parts - self.values[:, None, None] * total) / self.scales[:, None, None]

    @cached_property
    def _tried(self) -> Array:
        """For each point: by about how much its weight may move, and then each event."""
        count, found = len(self._weights), []
        for rows in Room.BLOCK.split(
            np.arange(count), _TRIES * (self._reader.width + len(self.values))
        ):
            prediction = self.predict(self._drawn.points[rows])
            stds = prediction.deviations()
            noises = self._rng.standard_normal((len(stds), _TRIES // 2, len(rows)))
            errors = [
                _EXAGGERATION * s * np.vstack([n, -n]) for s, n in zip(stds, noises, strict=True)
            ]
            total, parts = self._changes(rows, prediction.evaluated(errors))
            found.append(
                np.sqrt((np.vstack([total[None], self._effects(total, parts)]) ** 2).mean(axis=1))
            )
        return np.hstack(found)

    @property
    def weight_doubts(self) -> Array:
        """The standard deviation of each point's weight."""
        return self._tried[0] / _EXAGGERATION

    @property
    def shares(self) -> Array:
        """Of the open points, that which each point deserves."""
        # By shares, so that one event that is far in doubt leaves points for the others.
        totals = np.maximum(self._tried[1:].sum(axis=1, keepdims=True), 1e-3)
        by_event = self._tried[1:] / np.sqrt(totals * np.maximum(totals, 1.0))
        shares = by_event[0] + by_event.mean(axis=0)
        anywhere = self._weights * (1 + (self._outcomes / self.scales[:, None]).mean(axis=0))
        return shares / (shares.sum() or 1.0) + _ANYWHERE * anywhere / anywhere.sum()

    def errors(self, rows: Array, odds: Array) -> Errors:
        """From these points, each of which had such odds to be picked."""
        prediction = self.predict(self._drawn.points[rows])
        width = len(rows) * (self._reader.width + len(self.values))
        count = Room.SAMPLE.rows(width, _FEWEST_DRAWS, _DRAWS) // 2 * 2
        covariance = np.array(prediction.covariances())
        errors = [gaussian_draws(own, count, self._rng) for own in covariance]
        total, parts = self._changes(rows, prediction.evaluated(errors), odds)
        effects = self._effects(total, parts)
        shifts = effects.sum(axis=2) / (1 + total.sum(axis=1)).clip(_LOWEST_PART)
        # A sum over all of space has no terms of a point with itself, which swamp a place that has few
        # points. pf keeps them, as its closed form does.
        selves, squares = (effects**2).sum(axis=(1, 2)), (effects.sum(axis=2) ** 2).sum(axis=1)
        noise = selves / np.maximum(squares, 1e-300)
        shifts[1:] *= np.sqrt(1 - noise[1:].clip(0, _MOST_NOISE))[:, None]
        if len(shifts) > _FEW_EVENTS:
            # One heavy point must not set the error of a place, which is much like its neighbours'.
            sizes = np.linalg.norm(shifts[1:], axis=1)
            usual = median_filter(sizes.reshape(2, -1), (1, 3), mode="mirror").ravel()
            units = np.where(sizes > 0, shifts[1:].T / sizes.clip(1e-300), count**-0.5)
            shifts[1:] = (units * usual).T
        # Damped where a draw goes wild, or those few draws alone would choose the run.
        effects /= np.maximum(np.abs(effects).sum(axis=2, keepdims=True), 1.0)
        scores = np.array(errors) / deviations(covariance)[:, None]
        return Errors(covariance, shifts, np.einsum("edp,fdp->fep", effects, scores) / count)
