"""The likelihood of measurements under a family with given bounds, and its maximum.

A measured value x counts f(x), one known only to be above c counts P(X > c), and one below c counts
P(X < c). Under truncation each is that of the cut distribution.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_ndtr, logit

from reldsl.distributions.families import FAMILIES
from reldsl.distributions.marginal import Marginal
from reldsl.language.fitting.densities import LOG_DENSITIES
from reldsl.support.arrays import Array

# Their bounds are parameters; those of any other family cut it.
BOUNDED = ("Uniform", "Beta", "Triangular")
LOCATIONS = ("mean", "mu_log", "loc")
# Outside these the likelihood has no maximum, or the family is another one in all but name.
TAIL_SHAPES, DEGREES_OF_FREEDOM, WIDEST_GAP = (-1.0, 2.0), (0.5, 1000.0), 1000.0


@dataclass(frozen=True)
class Samples:
    """One sample a row. `sides` is 1 where the true value is above, -1 below, and 0 if measured."""

    values: Array
    sides: Array

    def __getitem__(self, index: Array | slice | tuple[slice, Array]) -> "Samples":
        return Samples(self.values[index], self.sides[index])

    @property
    def size(self) -> int:
        return self.values.shape[1]


class Coordinates:
    def __init__(
        self,
        family: str,
        known: Mapping[str, float],
        start: Array,
        samples: Samples,
        widest_gap: float = WIDEST_GAP,
    ) -> None:
        self._widest_gap = widest_gap
        self._family, self._names = family, FAMILIES[family].parameters
        self._start = dict(zip(self._names, start, strict=True))
        fixed = {"lower", "upper"} & known.keys() if family in BOUNDED else set()
        fixed |= {"loc"} if family in ("Weibull", "Frechet", "GeneralizedPareto") else set()
        self.free = [name for name in self._names if name not in fixed]
        self.count = len(self.free)
        # A free bound stands beyond the last value that it must hold, by a share of their range.
        self._least = np.where(samples.sides <= 0, samples.values, np.inf).min(axis=1)
        self._most = np.where(samples.sides >= 0, samples.values, -np.inf).max(axis=1)
        self._range = np.ptp(samples.values, axis=1)
        # A beta density can be infinite at its bound, and the likelihood with it.
        self._least_gap = 1 / samples.size**2 if family == "Beta" else 0.0
        self._size = samples.size

    def parameters(self, free: Array, rows: Array) -> Array:
        """The parameters at these free coordinates; NaN where they are not allowed."""
        moves, start = dict(zip(self.free, free.T, strict=True)), self._start
        values = {name: np.full(len(free), value) for name, value in start.items()}
        spread = start.get("std", start.get("sigma_log", start.get("scale", 1.0)))
        with np.errstate(all="ignore"):
            for name, move in moves.items():
                if name in LOCATIONS:
                    values[name] += spread * move
                elif name in ("lower", "upper"):
                    values[name] = self._bound(name, move, rows)
                elif name == "shape" and self._family in ("GEV", "GeneralizedPareto"):
                    values[name] = _within(values[name] + move / 3, TAIL_SHAPES)
                elif name == "df":
                    values[name] = np.clip(values[name] * np.exp(2 * move), *DEGREES_OF_FREEDOM)
                elif name == "scale" and self._family in ("Weibull", "Frechet"):
                    values[name] *= np.exp(move / start["shape"])
                elif name == "scale" and self._family == "Gamma":
                    # At a constant mean, since shape and scale are otherwise tightly bound.
                    values[name] *= np.exp(move / np.sqrt(start["shape"]) - moves["shape"])
                elif name != "mode":
                    values[name] *= np.exp(move)
            if "mode" in moves:
                peak = (start["mode"] - start["lower"]) / (start["upper"] - start["lower"])
                share = expit(logit(np.clip(peak, 1e-3, 1 - 1e-3)) + 2 * moves["mode"])
                values["mode"] = values["lower"] + share * (values["upper"] - values["lower"])
        return np.transpose([*values.values()])

    def gap(self, name: str, bound: Array) -> Array:
        """A free bound's gap from its nearest possible place, as a share of the first sample's range."""
        beyond = self._least[0] - bound if name == "lower" else bound - self._most[0]
        return beyond / self._range[0] - self._least_gap

    def _bound(self, name: str, move: Array, rows: Array) -> Array:
        side, last = (-1, self._least[rows]) if name == "lower" else (1, self._most[rows])
        # Each sample starts with the typical gap, and at least that between neighbouring values.
        first = np.median(
            side * (self._start[name] - (self._least if side < 0 else self._most)) / self._range
        )
        gap = self._least_gap + max(first - self._least_gap, 0.1 / self._size) * np.exp(3 * move)
        return last + side * self._range[rows] * np.minimum(gap, self._widest_gap)


def _within(values: Array, limits: tuple[float, float]) -> Array:
    return np.where((limits[0] <= values) & (values <= limits[1]), values, np.nan)


# --- Nelder and Mead's simplex search, for many small problems at once.
# A test of fit repeats the fit on hundreds of samples. SciPy's minimisers take them one at a time,
# which takes some seconds at every compile. It needs no slopes, which a triangle's likelihood lacks.

# Gets one point for each of some problems, and their numbers. Infinite where a point is not allowed.
Objective = Callable[[Array, Array], Array]

_ITERATIONS_A_PARAMETER = 150


def minimise(
    objective: Objective, starts: Array, size: float, tolerance: float
) -> tuple[Array, Array]:
    """The best point and value of each problem. It ends when its corners' values agree."""
    count, dimension = starts.shape
    corners = starts[:, None] + size * np.eye(dimension + 1, dimension, -1)
    rows = np.arange(count)
    values = np.transpose([objective(corners[:, corner], rows) for corner in range(dimension + 1)])
    for _ in range(_ITERATIONS_A_PARAMETER * dimension):
        order = np.argsort(values[rows], axis=1)
        corners[rows], values[rows] = corners[rows[:, None], order], values[rows[:, None], order]
        rows = rows[values[rows, -1] > values[rows, 0] + tolerance]
        if not len(rows):
            break
        _step(objective, corners, values, rows)
    best = values.argmin(axis=1)
    return corners[np.arange(count), best], values[np.arange(count), best]


def _step(objective: Objective, corners: Array, values: Array, rows: Array) -> None:
    """Reflects the worst corner, then goes on, draws back or shrinks, by the usual rules."""
    centre = corners[rows, :-1].mean(axis=1)
    away, worst = centre - corners[rows, -1], values[rows, -1]
    point = centre + away
    value = objective(point, rows)
    is_best, is_poor = value < values[rows, 0], value >= values[rows, -2]
    if (again := np.flatnonzero(is_best | is_poor)).size:
        reach = np.select([is_best, value < worst], [2.0, 0.5], -0.5)[again, None]
        other = centre[again] + reach * away[again]
        tried = objective(other, rows[again])
        is_better = tried < value[again]
        point[again[is_better]], value[again[is_better]] = other[is_better], tried[is_better]
    is_kept = value < worst
    corners[rows[is_kept], -1], values[rows[is_kept], -1] = point[is_kept], value[is_kept]
    if (stuck := rows[~is_kept]).size:
        corners[stuck] = (corners[stuck] + corners[stuck, :1]) / 2
        for corner in range(1, corners.shape[1]):
            values[stuck, corner] = objective(corners[stuck, corner], stuck)


# Values that crowd against a cut send the parent's mean off without end. It stops at about 8 σ.
_LEAST_KEPT = 1e-15
_FIRST_SIZE = 0.3


@dataclass(frozen=True)
class Law:
    """A family with the parameters and bounds that the model gives."""

    family: str
    known: Mapping[str, float]

    @property
    def cut(self) -> tuple[Array, Array] | None:
        if self.family in BOUNDED or not self.known.keys() & {"lower", "upper"}:
            return None
        return np.array([self.known.get("lower", -np.inf)]), np.array(
            [self.known.get("upper", np.inf)]
        )

    def marginal(self, parameters: Array) -> Marginal:
        """`parameters` has one row a sample, and the result broadcasts against the samples."""
        return Marginal(FAMILIES[self.family], tuple(parameters.T[:, :, None]), self.cut)

    def log_likelihood(self, parameters: Array, samples: Samples) -> Array:
        marginal, is_measured = self.marginal(parameters), samples.sides == 0
        with np.errstate(all="ignore"):
            terms = LOG_DENSITIES[self.family](samples.values, *marginal.parameters)
            if self.cut is not None:
                kept = marginal.cut[1]
                terms = np.where(kept > _LEAST_KEPT, terms - np.log(kept), -np.inf)
            total = terms.sum(axis=1, where=is_measured)
            rows, columns = np.nonzero(~is_measured)
            if len(rows):
                scores = self.marginal(parameters[rows]).to_score(
                    samples.values[rows, columns, None]
                )
                beyond = log_ndtr(-samples.sides[rows, columns] * scores[:, 0])
                total += np.bincount(rows, beyond, len(total))
        return np.where(np.isnan(total), -np.inf, total)

    def maximise(
        self, start: Array, samples: Samples, tolerance: float, offsets: Array | None = None
    ) -> tuple[Array, Array]:
        """For each sample, the parameters and their log likelihood. `offsets` scatter the starts."""
        coordinates = Coordinates(self.family, self.known, start, samples)

        def objective(free: Array, rows: Array) -> Array:
            return -self.log_likelihood(coordinates.parameters(free, rows), samples[rows])

        rows = np.arange(len(samples.values))
        starts = np.zeros((len(rows), coordinates.count))
        if not coordinates.count:
            return coordinates.parameters(starts, rows), -objective(starts, rows)
        starts += 0.0 if offsets is None else offsets[:, : coordinates.count]
        best, values = minimise(objective, starts, _FIRST_SIZE, tolerance)
        return coordinates.parameters(best, rows), -values
