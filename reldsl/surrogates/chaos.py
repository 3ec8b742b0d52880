"""A sparse polynomial chaos expansion as a trend, which makes the fit PC-Kriging (Schöbi, Sudret and
Wiart, "Polynomial-chaos-based Kriging"). A few terms of high degree follow a smooth, wavy response across
the whole body of the distribution, where a kernel would need runs at every wave."""

from dataclasses import dataclass
from functools import cache
from itertools import combinations, product

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from numpy.polynomial.legendre import legvander
from scipy.special import factorial

from reldsl.support.arrays import Array, squared_norms

# The greatest degree in an input with bounds, and in any other, where polynomials swing beyond the runs.
_DEGREE, _UNBOUNDED_DEGREE = 14, 5
# An input at unit scale is taken to have bounds if no run lies further out. A uniform one ends at 1.47.
_BOUNDED_WITHIN = 1.7
# It is followed this far beyond the runs, where the highest degree has grown sevenfold.
_BEYOND = 1.03
# Candidates, and the inputs in one of them.
_MOST_CANDIDATES, _MOST_FACTORS = 2500, 3
# The terms leave at least this part of the runs free, to test them.
_FREE_PART = 0.4
_LEVEL = 10.0


@dataclass(frozen=True)
class Chaos:
    # A row for each term, with its degree in each input.
    degrees: Array
    # Of each input with bounds: its middle and half its range. The others have a width of 0.
    middles: Array
    widths: Array
    # The size that each coefficient may have.
    sizes: Array
    # In log density: what it takes to name these terms among all.
    handicap: float = 0.0
    directions: None = None

    def basis(self, x: Array) -> Array:
        terms = np.tile(self.sizes, (len(x), 1))
        for column in np.flatnonzero(self.degrees.any(axis=0)):
            degrees, orders = self.degrees[:, column], np.arange(self.degrees[:, column].max() + 1)
            if width := self.widths[column]:
                own = ((x[:, column] - self.middles[column]) / width).clip(-_BEYOND, _BEYOND)
                values = legvander(own, orders[-1]) * np.sqrt(2 * orders + 1)
            else:
                values = hermevander(x[:, column], orders[-1]) / np.sqrt(factorial(orders))
            terms[:, degrees > 0] *= values[:, degrees[degrees > 0]]
        return np.column_stack([np.full(len(x), _LEVEL), terms])


@cache
def _candidates(dimension: int) -> Array:
    """The terms by rising total degree, in which each further input counts as one more."""
    terms: list[Array] = []
    for total in range(1, _DEGREE + 1):
        layer = []
        for count in range(1, min(_MOST_FACTORS, dimension, (total + 1) // 2) + 1):
            for degrees in product(range(1, total + 1), repeat=count):
                if sum(degrees) + count - 1 == total:
                    for columns in combinations(range(dimension), count):
                        layer.append(np.bincount(columns, degrees, dimension).astype(np.int8))
                        if terms and len(terms) + len(layer) > _MOST_CANDIDATES:
                            return np.array(terms)
        terms += layer
    return np.array(terms)


def fit_chaos(x: Array, y: Array) -> Chaos | None:
    """Adds terms by forward selection, each time the one that lowers the residual most for its rank, and
    keeps as many as describe the runs most briefly. None if a plane does."""
    low, high = x.min(axis=0), x.max(axis=0)
    widths = (high - low) / 2 * (np.maximum(-low, high) < _BOUNDED_WITHIN)
    degrees = _candidates(x.shape[1])
    degrees = degrees[(degrees[:, widths == 0] <= _UNBOUNDED_DEGREE).all(axis=1)]
    # On a grid, a polynomial must leave a level of each input free, or it fits any response exactly.
    levels = np.array([len(np.unique(column.round(9))) for column in x.T])
    degrees = degrees[(degrees <= np.maximum(levels - 2, 1)).all(axis=1)]
    whole = Chaos(degrees, (low + high) / 2, widths, np.ones(len(degrees)))
    columns = whole.basis(x)[:, 1:].T
    left, residual = columns - columns.mean(axis=1, keepdims=True), y - y.mean()
    costs, least = np.log(np.arange(len(degrees)) + 2.0), 1e-10 * squared_norms(left)
    chosen, lengths = [], []
    for count in range(1, int((1 - _FREE_PART) * len(y))):
        norms, before = squared_norms(left), residual @ residual
        gains = np.where(norms > least, (left @ residual) ** 2 / norms.clip(1e-300), 0.0)
        after = np.maximum(before - gains, 1e-22 * len(y))
        best = int(((len(y) - count) / 2 * np.log(after) + costs).argmin())
        if not gains[best] or before <= 1e-20 * len(y):
            break
        chosen.append(best)
        unit = left[best] / np.sqrt(norms[best])
        left, residual = left - np.outer(left @ unit, unit), residual - (residual @ unit) * unit
        free = len(y) - count - 1
        lengths.append(
            free / 2 * np.log(after[best] / free) + costs[chosen].sum() + count * np.log(len(y)) / 2
        )
    kept = chosen[: int(np.argmin(lengths)) + 1] if lengths else []
    if not len(kept) or degrees[kept].sum(axis=1).max() < 2:
        return None
    coefficients = np.linalg.lstsq(np.vstack([np.ones(len(y)), columns[kept]]).T, y, rcond=None)[0]
    sizes = np.full(len(kept), np.sqrt(np.mean(coefficients[1:] ** 2)))
    return Chaos(degrees[kept], whole.middles, widths, sizes, float(costs[kept].sum()))
