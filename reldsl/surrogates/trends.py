"""Trends for Kriging: bases whose coefficients have independent unit-scale priors.

Inputs and outputs are standardised, so each column is scaled to the size its coefficient may have.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.optimize import minimize_scalar

from reldsl.support.arrays import Array, squared_norms

_LEVEL = 10.0
_REACH = 4.5
# Below this part of the response's variance, the trend alone reproduces the runs.
EXACT_MISFIT = 1e-10


class Trend(Protocol):
    def basis(self, x: Array) -> Array:
        """Shape (points, terms)."""

    @property
    def directions(self) -> Array | None:
        """Columns along which the kernel gets further length scales of its own."""


@dataclass(frozen=True)
class Polynomial:
    """`constant`, `linear`, `radial` (adds |x|²), `quadratic` (each x²) or `full` (each product)."""

    kind: str
    directions: Array | None = None

    def basis(self, x: Array) -> Array:
        dimension = x.shape[1]
        columns = [np.full((len(x), 1), _LEVEL)]
        if self.kind != "constant":
            columns.append(x * (2 / np.sqrt(dimension)))
        if self.kind == "radial":
            columns.append(squared_norms(x)[:, None] * (0.3 / np.sqrt(dimension)))
        elif self.kind == "quadratic":
            columns.append(x**2 * (0.3 / np.sqrt(dimension)))
        elif self.kind == "full":
            first, second = np.triu_indices(dimension)
            columns.append(x[:, first] * x[:, second] * (0.5 / dimension))
        return np.concatenate(columns, axis=1)


@dataclass(frozen=True)
class Guided:
    """A line in the last input, which is an approximation of the response, and a polynomial for what
    that line leaves. Its coefficients are expected to be as small as that is, so a few runs settle the
    fit however many inputs there are."""

    polynomial: Polynomial
    left: float
    # The response may bend along the approximation sooner than along any other input.
    directions: Array

    @staticmethod
    def of(polynomial: Polynomial, x: Array, y: Array) -> "Guided":
        line = Polynomial("linear").basis(x[:, -1:])
        residuals = y - line @ ridge_solve(line, y)
        left = np.sqrt(residuals @ residuals / max(len(y) - 2, 1))
        return Guided(polynomial, float(np.clip(left, EXACT_MISFIT, 1)), np.eye(x.shape[1])[:, -1:])

    def basis(self, x: Array) -> Array:
        rest = self.left * self.polynomial.basis(x)[:, 1:]
        return np.column_stack([Polynomial("linear").basis(x[:, -1:]), rest])


@dataclass(frozen=True)
class Additive:
    """A free-form curve in each input, as bumps `spacing` apart on top of a diagonal quadratic."""

    spacing: float
    directions: None = None

    def basis(self, x: Array) -> Array:
        knots = np.arange(-_REACH, _REACH + 1e-9, self.spacing)
        bumps = np.exp(-(((x[:, :, None] - knots) / self.spacing) ** 2) / 2)
        bumps = bumps.reshape(len(x), x.shape[1] * len(knots)) * (1.5 / np.sqrt(x.shape[1]))
        return np.concatenate([Polynomial("quadratic").basis(x), bumps], axis=1)


def term_count(trend: Trend, dimension: int) -> int:
    return trend.basis(np.empty((0, dimension))).shape[1]


_DAMPING = 1e-10


def ridge_damping(trace: Array, damping: float = _DAMPING) -> Array:
    """What is added to the diagonal of normal equations with this trace, to keep it above their rounding."""
    return damping + 1e-14 * trace


def ridge_solve(basis: Array, values: Array, damping: float = _DAMPING) -> Array:
    """Least squares; with too few points, the smallest coefficients that fit."""
    if len(basis) < basis.shape[1]:
        gram = basis @ basis.T
        gram.flat[:: len(gram) + 1] += ridge_damping(gram.trace(), damping)
        return basis.T @ np.linalg.solve(gram, values)
    gram = basis.T @ basis
    gram.flat[:: len(gram) + 1] += ridge_damping(gram.trace(), damping)
    return np.linalg.solve(gram, basis.T @ values)


# The levels of a lower and an upper plateau, each infinite if there is none.
PlateauLevels = tuple[float, float]
NO_LEVELS = -np.inf, np.inf
# The bound of a shifted logarithm lies between these logarithms of the response's spread beyond its
# last value. It keeps further off a plateau, where values come arbitrarily near the level.
_LOG_GAPS, _LOG_GAPS_AT_PLATEAU = np.arange(-15.0, 4.0), np.arange(-2.0, 4.0)


@dataclass(frozen=True)
class Warp:
    """sign · log(sign · (y - bound)), which rises with y; or y itself if the sign is 0."""

    sign: float = 0.0
    bound: float = 0.0

    def forward(self, y: Array) -> Array:
        return self.sign * np.log(self.sign * (y - self.bound)) if self.sign else y

    def back(self, warped: Array) -> Array:
        if not self.sign:
            return warped
        return self.bound + self.sign * np.exp(np.minimum(self.sign * warped, 600))

    def log_slopes(self, y: Array) -> Array:
        return -np.log(self.sign * (y - self.bound)) if self.sign else np.zeros(len(y))


def plain_log(y: Array, levels: PlateauLevels = NO_LEVELS) -> Warp | None:
    y = np.append(y, np.extract(np.isfinite(levels), levels))
    return Warp(float(np.sign(y[0]))) if (y > 0).all() or (y < 0).all() else None


def shifted_log(x: Array, y: Array, levels: PlateauLevels = NO_LEVELS) -> Warp | None:
    """The bound that makes the response most nearly a plane: a margin hides its capacity."""
    basis = Polynomial("linear").basis(x)
    # Ties at an end would pull the bound onto them, where the likelihood is infinite.
    if len(y) < basis.shape[1] + 3 or max((y == y.min()).sum(), (y == y.max()).sum()) > 1:
        return None
    plane = np.linalg.qr(basis)[0]
    free, level_at = len(y) - basis.shape[1], {1.0: levels[0], -1.0: levels[1]}

    def warp(sign: float, log_gap: float) -> Warp:
        edge = level_at[sign] if np.isfinite(level_at[sign]) else y.min() if sign > 0 else y.max()
        return Warp(sign, float(edge - sign * np.exp(log_gap) * (y.std() + 1e-6 * abs(edge))))

    def misfit(candidate: Warp) -> float:
        warped = candidate.forward(y)
        rest = warped - plane @ (warped @ plane)
        return free * (np.log(rest @ rest + 1e-300) - 2 * candidate.log_slopes(y).mean())

    grid = [
        (sign, gap)
        for sign, level in level_at.items()
        for gap in (_LOG_GAPS_AT_PLATEAU if np.isfinite(level) else _LOG_GAPS)
    ]
    sign, gap = min(grid, key=lambda pair: misfit(warp(*pair)))
    found = minimize_scalar(
        lambda gap: misfit(warp(sign, gap)), bounds=(gap - 1, gap + 1), options={"xatol": 1e-7}
    )
    return warp(sign, found.x) if found.fun < misfit(Warp()) - 6 else None
