"""The parameters that measurements leave possible, as points with weights.

The prior is flat in a location and in the logarithm of a scale. For such families that makes a
predicted probability right on average over repeated samples (Eaton and Sudderth, "Properties of
Right Haar Predictive Inference"). Shapes get a flat prior too.
"""

import numpy as np
from scipy.special import chdtri, logsumexp, ndtri

from reldsl.fitting.coordinates import (
    BOUNDED,
    DEGREES_OF_FREEDOM,
    LOCATIONS,
    WIDEST_GAP,
    Coordinates,
    Samples,
)
from reldsl.fitting.likelihood import Law
from reldsl.numerics.arrays import Array
from reldsl.problem.families import FAMILIES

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
_BLOCK_VALUES = 1_000_000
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
        size = max(1, _BLOCK_VALUES // self._data.size)
        for start in range(0, len(free), size):
            block = parameters[start : start + size]
            data = self._data[np.zeros(len(block), int)]
            logs[start : start + size] += self._law.log_likelihood(block, data)
        return parameters, np.where(np.isfinite(logs), logs, -np.inf)

    def _widen_location(self, values: dict[str, Array]) -> Array | float:
        """With a larger scale the location is less sure, so its steps grow with it. This moves the
        values, and returns the logarithm of the change in volume."""
        for name in set(LOCATIONS) & {*self._coordinates.free}:
            scale = next(own for own in ("std", "sigma_log", "scale") if own in values)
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
        """In the free coordinates, in which it is flat for all but bounds and a mode."""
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
