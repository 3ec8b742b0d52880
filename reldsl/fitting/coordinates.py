"""Free coordinates for a family's parameters: 0 at a start, and 1 a sizeable change."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from reldsl.numerics.arrays import Array
from reldsl.problem.families import FAMILIES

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
        """NaN where they are not allowed."""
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
        """Of a free bound from where it could stand at the nearest, as a share of the first
        sample's range."""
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
