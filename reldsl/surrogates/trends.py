"""Trends for Kriging: bases whose coefficients have independent unit-scale priors.

Inputs and outputs are standardised, so each column is scaled to the size its coefficient may have.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from reldsl.numerics.arrays import Array
from reldsl.numerics.distances import squared_norms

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


def ridge_solve(basis: Array, values: Array, damping: float = 1e-10) -> Array:
    """Least squares; with too few points, the smallest coefficients that fit."""
    if len(basis) < basis.shape[1]:
        gram = basis @ basis.T
        gram.flat[:: len(gram) + 1] += damping + 1e-14 * gram.trace()
        return basis.T @ np.linalg.solve(gram, values)
    gram = basis.T @ basis
    gram.flat[:: len(gram) + 1] += damping + 1e-14 * gram.trace()
    return np.linalg.solve(gram, basis.T @ values)
