"""Each family's log density, in its own parameters. NaN or -inf outside its range."""

from collections.abc import Callable

import numpy as np
from scipy import special as sp

from reldsl.support.arrays import Array


def _normal(x: Array, mean: Array, std: Array) -> Array:
    return -(((x - mean) / std) ** 2) / 2 - np.log(np.sqrt(2 * np.pi) * std)


def _gumbel(x: Array, loc: Array, scale: Array) -> Array:
    y = (x - loc) / scale
    return -y - np.exp(-y) - np.log(scale)


def _power_law(sign: float) -> Callable[..., Array]:
    """The logarithm of a Frechet (+) or Weibull (-) variable is a Gumbel one."""

    def density(x: Array, shape: Array, scale: Array, loc: Array) -> Array:
        logs = np.log(x - loc)
        return _gumbel(sign * logs, sign * np.log(scale), 1 / shape) - logs

    return density


def _gamma(x: Array, shape: Array, scale: Array) -> Array:
    return (shape - 1) * np.log(x / scale) - x / scale - (sp.gammaln(shape) + np.log(scale))


def _uniform(x: Array, lower: Array, upper: Array) -> Array:
    return np.where((lower <= x) & (x <= upper), -np.log(upper - lower), -np.inf)


def _beta(x: Array, a: Array, b: Array, lower: Array, upper: Array) -> Array:
    constant = sp.betaln(a, b) + (a + b - 1) * np.log(upper - lower)
    return (a - 1) * np.log(x - lower) + (b - 1) * np.log(upper - x) - constant


def _triangular(x: Array, lower: Array, mode: Array, upper: Array) -> Array:
    height = np.fmin((x - lower) / (mode - lower), (upper - x) / (upper - mode))
    return np.log(2 * height / (upper - lower))


def _gev(x: Array, loc: Array, scale: Array, shape: Array) -> Array:
    y = (x - loc) / scale
    gumbel = np.where(shape == 0, y, np.log1p(shape * y) / shape)
    return -(1 + shape) * gumbel - np.exp(-gumbel) - np.log(scale)


def _pareto(x: Array, loc: Array, scale: Array, shape: Array) -> Array:
    y = np.where(x < loc, np.nan, (x - loc) / scale)
    return -(1 + shape) * np.where(shape == 0, y, np.log1p(shape * y) / shape) - np.log(scale)


def _student(x: Array, df: Array, loc: Array, scale: Array) -> Array:
    constant = sp.betaln(df / 2, 0.5) + np.log(np.sqrt(df) * scale)
    return -(df + 1) / 2 * np.log1p(((x - loc) / scale) ** 2 / df) - constant


LOG_DENSITIES: dict[str, Callable[..., Array]] = {
    "Normal": _normal,
    "LogNormal": lambda x, mu, sigma: _normal(np.log(x), mu, sigma) - np.log(x),
    "Gumbel": _gumbel,
    "GumbelMin": lambda x, loc, scale: _gumbel(-x, -loc, scale),
    "Weibull": _power_law(-1.0),
    "Frechet": _power_law(1.0),
    "Gamma": _gamma,
    "Exponential": lambda x, rate: np.log(rate) - rate * x,
    "Uniform": _uniform,
    "Beta": _beta,
    "Triangular": _triangular,
    "GEV": _gev,
    "GeneralizedPareto": _pareto,
    "Rayleigh": lambda x, scale: np.log(x / scale**2) - (x / scale) ** 2 / 2,
    "StudentT": _student,
}
