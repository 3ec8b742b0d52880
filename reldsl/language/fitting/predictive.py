"""The distribution of the next value, given the measurements: the family averaged over the
parameters that they leave possible.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri, expit, logsumexp, ndtr, ndtri

from reldsl.distributions.families import FAMILIES, Family, measured_tail_index, score_of
from reldsl.language.fitting.bootstrap import is_closed_form
from reldsl.language.fitting.likelihood import (
    BOUNDED,
    DEGREES_OF_FREEDOM,
    LOCATIONS,
    WIDEST_GAP,
    Coordinates,
    Law,
    Samples,
)
from reldsl.support.arrays import Array
from reldsl.support.memory import Room

FROM_ZERO = ("LogNormal", "Weibull", "Frechet", "Gamma", "Exponential", "Rayleigh")
# Probabilities are computed down to 1e-15, which is this score; moments count no further.
_REACH = 8.0
# The table is refined until its scores are this close, out to a little beyond the reach.
_SCORE_STEP, _TABLE_REACH, _MOST_REFINEMENTS = 0.2, 8.5, 12
# The first places of the table, in the inverse sinh of a value's distance from the middle.
_FIRST_PLACES = np.sinh(np.linspace(-4.0, 4.0, 33))
_NEWTON_STEPS = 4
# A value stays finite when a few of its size are multiplied.
_LARGEST_LOG = 150.0


def predictive_family(law: Law, fitted: Array, data: Samples) -> Family | None:
    """The predictive family, with no parameters and cut at the law's bounds; None if it cannot be computed."""
    maps: _Maps | None
    if is_closed_form(law, data):
        maps = _student(law, fitted, data.size)
    elif law.family == "Uniform" and not data.sides.any():
        maps = _uniform(law, data.values[0])
    else:
        maps = _averaged(law, fitted, data)
    if maps is None:
        return None
    return Family(
        law.family,
        (),
        *maps,
        tail_index=lambda: measured_tail_index(maps[0], _REACH, np.exp(_LARGEST_LOG) / 2),
        is_two_sided=law.family not in FROM_ZERO,
        knots=lambda low, high: np.empty(0),
        reach=_REACH,
        in_words="predictive",
    )


_Maps = tuple[Callable[[Array], Array], Callable[[Array], Array]]


def _exp(logs: Array) -> Array:
    return np.exp(np.minimum(logs, _LARGEST_LOG))


def student_parameters(fitted: Array, size: int) -> tuple[float, float, float]:
    """Degrees of freedom, location and scale of the next value of a normal variable."""
    return size - 1.0, float(fitted[0]), float(fitted[1] * np.sqrt(1 + 1 / size))


def _student(law: Law, fitted: Array, size: int) -> _Maps:
    student, parameters = FAMILIES["StudentT"], student_parameters(fitted, size)
    if law.family == "Normal":
        return lambda z: student.from_score(z, *parameters), lambda x: student.to_score(
            x, *parameters
        )
    return (
        lambda z: _exp(student.from_score(z, *parameters)),
        lambda x: student.to_score(np.log(np.maximum(x, 0)), *parameters),
    )


def _uniform(law: Law, values: Array) -> _Maps:
    """Even between the extreme values. Beyond a free end lies 1 / (n + 1), which falls off as a power."""
    low, high = law.known.get("lower", values.min()), law.known.get("upper", values.max())
    below, above = ((name not in law.known) / (len(values) + 1) for name in ("lower", "upper"))
    power, inner = len(values) - bool(below and above), 1 - below - above

    def distance(tail: Array, beyond: float) -> Array:
        """Into the range from one end, as a share of it."""
        outside = 1 - (beyond / np.maximum(tail, 1e-300)) ** (1 / power)
        return (high - low) * np.where(tail < beyond, outside, (tail - beyond) / inner)

    def tail(distance: Array, beyond: float) -> Array:
        share = distance / (high - low)
        return np.where(share < 0, beyond * (1 - share) ** -power, beyond + inner * share).clip(
            0, 1
        )

    return (
        lambda z: np.where(z < 0, low + distance(ndtr(z), below), high - distance(ndtr(-z), above)),
        lambda x: score_of(tail(x - low, below), tail(high - x, above)),
    )


@dataclass(frozen=True)
class _Axis:
    """Values as places on a line without ends, along which the score is smooth and about straight."""

    lower: float
    upper: float
    centre: float = 0.0
    spread: float = 1.0

    def unbounded(self, x: Array) -> Array:
        if np.isinf(self.lower) and np.isinf(self.upper):
            return x
        above = np.log(np.maximum(x - self.lower, 0)) if np.isfinite(self.lower) else 0.0
        below = np.log(np.maximum(self.upper - x, 0)) if np.isfinite(self.upper) else 0.0
        return np.asarray(above - below)

    def place(self, x: Array) -> Array:
        return np.arcsinh((self.unbounded(x) - self.centre) / self.spread)

    def value(self, place: Array) -> Array:
        y = self.centre + self.spread * np.sinh(place.clip(-_LARGEST_LOG, _LARGEST_LOG))
        if np.isinf(self.upper):
            return y if np.isinf(self.lower) else self.lower + _exp(y)
        if np.isinf(self.lower):
            return self.upper - _exp(-y)
        part = (self.upper - self.lower) * expit(-np.abs(y))
        return np.where(y < 0, self.lower + part, self.upper - part)


def _axis(law: Law, fitted: Array) -> _Axis:
    is_from_loc = law.family in (*FROM_ZERO, "GeneralizedPareto")
    start = law.known.get("loc", 0.0) if is_from_loc else -np.inf
    axis = _Axis(max(start, law.known.get("lower", -np.inf)), law.known.get("upper", np.inf))
    low, middle, high = axis.unbounded(law.marginal(fitted[None]).from_score(np.arange(-1.0, 2)))[0]
    return replace(axis, centre=middle, spread=(high - low) / 2)


def _averaged(law: Law, fitted: Array, data: Samples) -> _Maps | None:
    parameters, weights = ParameterPosterior(law, fitted, data).points()
    marginal, axis = law.marginal(parameters), _axis(law, fitted)

    def scores_at(places: Array) -> Array:
        z = marginal.to_score(axis.value(places))
        tail = np.nan_to_num(ndtr(-np.abs(z)))
        below = weights[:, None] * np.where(z < 0, tail, 1 - tail)
        above = weights[:, None] * np.where(z < 0, 1 - tail, tail)
        return score_of(below.sum(axis=0), above.sum(axis=0))

    with np.errstate(all="ignore"):
        places, scores = _table(scores_at, axis) if len(weights) else (weights, weights)
    return _through(places, scores, axis) if len(places) > _NEWTON_STEPS else None


def _table(scores_at: Callable[[Array], Array], axis: _Axis) -> tuple[Array, Array]:
    """Places and their scores, both rising."""
    places, scores = _FIRST_PLACES, scores_at(_FIRST_PLACES)
    for _ in range(_MOST_REFINEMENTS):
        is_coarse = np.diff(scores.clip(-_TABLE_REACH, _TABLE_REACH)) > _SCORE_STEP
        if not len(added := (places[:-1] + places[1:])[is_coarse] / 2):
            break
        order = np.argsort(np.append(places, added))
        places, scores = np.append(places, added)[order], np.append(scores, scores_at(added))[order]
    # Against a bound, or the largest value, places are no longer told apart.
    is_kept = (np.abs(scores) <= _TABLE_REACH) & (
        np.abs(axis.place(axis.value(places)) - places) < 1e-3
    )
    places, scores = places[is_kept], scores[is_kept]
    is_rising = np.diff(np.maximum.accumulate(scores), prepend=-np.inf) > 1e-6
    return places[is_rising], scores[is_rising]


def _through(places: Array, scores: Array, axis: _Axis) -> _Maps:
    """A rising cubic through the table, and straight beyond its ends."""
    from scipy.interpolate import CubicHermiteSpline, CubicSpline

    chords = np.diff(places) / np.diff(scores)
    nearer = np.minimum(np.append(chords, chords[-1]), np.append(chords[0], chords))
    # A spline's slopes, within Fritsch and Carlson's limit for a curve that never falls.
    slopes = CubicSpline(scores, places)(scores, 1).clip(nearer / 3, 3 * nearer)
    curve = CubicHermiteSpline(scores, places, slopes)

    def beyond(given: Array, ends: Array, rates: Array) -> Array:
        return (
            np.minimum(given - ends[0], 0) * rates[0] + np.maximum(given - ends[-1], 0) * rates[-1]
        )

    def from_score(z: Array) -> Array:
        return axis.value(curve(z.clip(scores[0], scores[-1])) + beyond(z, scores, slopes))

    def to_score(x: Array) -> Array:
        place = axis.place(x)
        inner = place.clip(places[0], places[-1])
        z = np.interp(inner, places, scores)
        for _ in range(_NEWTON_STEPS):
            z = (z - (curve(z) - inner) / curve(z, 1)).clip(scores[0], scores[-1])
        return z + beyond(place, places, 1 / slopes)

    return from_score, to_score


# --- The parameters that measurements leave possible, as points with weights.
# The prior is flat in a location and in the logarithm of a scale. For such families that makes a
# predicted probability right on average over repeated samples (Eaton and Sudderth, "Properties of
# Right Haar Predictive Inference"). Shapes get a flat prior too.

# One or two parameters get a grid with this many points a side. Its steps grow outward, to
# sinh(4.4) = 40 standard deviations: the far tail of a few values comes from scales that far out.
_GRID_POINTS, _GRID_REACH = {1: 600, 2: 100}, 4.4
# More get Sobol points, 2 to this power, of a Student distribution with heavy tails.
_SOBOL_POWER, _SOBOL_DF = 13, 3.0
# Rounds that find the centre and spread of the posterior, on 2 to this power of Sobol points.
_ROUNDS, _ROUND_POWER = 8, 10
# A round's weights are flattened until this many points count, so that it cannot collapse on one.
_FEWEST_EFFECTIVE = 30
# Points of less weight than this are dropped: they move no probability above 1e-15.
_NEGLIGIBLE = 1e-21
# In ranges of the data. Three values leave a bound this far out possible at 1e-15; only a beta
# density cannot be computed there.
_WIDEST_PLAIN_GAP = 1e9


class ParameterPosterior:
    def __init__(self, law: Law, fitted: Array, data: Samples) -> None:
        self._law, self._data = law, data
        self._names = FAMILIES[law.family].parameters
        self._fitted = dict(zip(self._names, fitted, strict=True))
        self._widest = WIDEST_GAP if law.family == "Beta" else _WIDEST_PLAIN_GAP
        self._coordinates = Coordinates(law.family, law.known, fitted, data, self._widest)

    def points(self) -> tuple[Array, Array]:
        """Parameters, one set a row, and their weights; none if the likelihood is nowhere finite."""
        count = self._coordinates.count
        if not count:
            return np.array([[*self._fitted.values()]]), np.ones(1)
        centre, spread = np.zeros(count), np.eye(count) / np.sqrt(self._data.size)
        unit, log_volumes = _student_points(count, _ROUND_POWER)
        for _ in range(_ROUNDS):
            free = centre + unit @ spread.T
            logs = self._weighed(free)[1] + log_volumes
            if np.isfinite(logs).sum() < 2 * _FEWEST_EFFECTIVE:
                spread = spread / 4
                continue
            weights = _flattened(logs)
            centre = weights @ free
            spread = np.linalg.cholesky((free - centre).T * weights @ (free - centre))
        unit, log_volumes = (
            _grid(count) if count in _GRID_POINTS else _student_points(count, _SOBOL_POWER)
        )
        parameters, logs = self._weighed(centre + unit @ spread.T)
        with np.errstate(invalid="ignore"):
            weights = np.exp(logs + log_volumes - logsumexp(logs + log_volumes))
        return parameters[weights > _NEGLIGIBLE], weights[weights > _NEGLIGIBLE]

    def _weighed(self, free: Array) -> tuple[Array, Array]:
        """The parameters at these coordinates, and the log posterior density there."""
        parameters = self._coordinates.parameters(free, np.zeros(len(free), int))
        values = dict(zip(self._names, parameters.T, strict=True))
        with np.errstate(all="ignore"):
            logs = self._log_prior(values) + self._widen_location(values)
        size = Room.BLOCK.rows(self._data.size)
        for start in range(0, len(free), size):
            block = parameters[start : start + size]
            data = self._data[np.zeros(len(block), int)]
            logs[start : start + size] += self._law.log_likelihood(block, data)
        return parameters, np.where(np.isfinite(logs), logs, -np.inf)

    def _widen_location(self, values: dict[str, Array]) -> Array | float:
        """With a larger scale the location is less sure, so its steps grow with it. This moves the
        values, and returns the logarithm of the change in volume."""
        for name in set(LOCATIONS) & {*self._coordinates.free}:
            scale = next(key for key in ("std", "sigma_log", "scale") if key in values)
            ratio = values[scale] / self._fitted[scale]
            values[name][:] = self._fitted[name] + (values[name] - self._fitted[name]) * ratio
            return np.log(ratio)
        if self._law.family in ("Weibull", "Frechet"):
            ratio = self._fitted["shape"] / values["shape"]
            values["scale"][:] = (
                self._fitted["scale"] * (values["scale"] / self._fitted["scale"]) ** ratio
            )
            return np.log(ratio)
        return 0.0

    def _log_prior(self, values: dict[str, Array]) -> Array:
        """The prior's log density in the free coordinates; it is flat for all but bounds and a mode."""
        logs, free = np.zeros(len(values[self._names[0]])), self._coordinates.free
        if "df" in values:
            logs[np.isin(values["df"], DEGREES_OF_FREEDOM)] = -np.inf
        if self._law.family not in BOUNDED:
            return logs
        width, bounds = values["upper"] - values["lower"], {"lower", "upper"} & {*free}
        for name in sorted(bounds):
            gap = self._coordinates.gap(name, values[name])
            logs += np.where(gap < 0.99 * self._widest, np.log(gap), -np.inf)
        # Ever wider beta distributions fit ever more alike, so their prior must fall faster.
        logs -= np.log(width) * (1 + len(bounds) * (self._law.family == "Beta"))
        if "mode" in values:
            share = (values["mode"] - values["lower"]) / width
            logs += np.log(share * (1 - share))
        return logs


def _flattened(logs: Array) -> Array:
    for power in 0.5 ** np.arange(60):
        weights = np.exp(power * (logs - logs.max()))
        if weights.sum() ** 2 >= _FEWEST_EFFECTIVE * (weights @ weights):
            break
    return weights / weights.sum()


def _grid(count: int) -> tuple[Array, Array]:
    """Points of unit spread, and the logarithm of the volume that each stands for."""
    axis = np.linspace(-_GRID_REACH, _GRID_REACH, _GRID_POINTS[count])
    even = np.stack(np.meshgrid(*[axis] * count), axis=-1).reshape(-1, count)
    return np.sinh(even), np.log(np.cosh(even)).sum(axis=1)


def _student_points(count: int, power: int) -> tuple[Array, Array]:
    from scipy.stats import qmc

    cube = qmc.Sobol(count + 1, rng=0).random_base2(power).clip(1e-12, 1 - 1e-12)
    points = ndtri(cube[:, 1:]) * np.sqrt(_SOBOL_DF / chdtri(_SOBOL_DF, cube[:, :1]))
    return points, (_SOBOL_DF + count) / 2 * np.log1p((points**2).sum(axis=1) / _SOBOL_DF)
