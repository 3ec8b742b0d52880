"""Correlation of two variables to that of their Gaussian copula."""

from functools import cache, lru_cache

import numpy as np
from numpy.polynomial.polynomial import polyval

from reldsl.errors import Fault
from reldsl.numerics.arrays import Array
from reldsl.problem.marginal import Marginal, gauss_hermite

_TERMS = 80


@cache
def _hermite_basis() -> Array:
    nodes, weights = gauss_hermite()
    rows = [np.ones_like(nodes), nodes]
    for k in range(1, _TERMS):
        rows.append((nodes * rows[k] - np.sqrt(k) * rows[k - 1]) / np.sqrt(k + 1))
    return np.array(rows[1:]) * weights


def hermite_coefficients(marginal: Marginal) -> tuple[float, ...]:
    """Of the standardised variable, in the orthonormal Hermite polynomials of its score."""
    mean, std = marginal.moments()
    if not np.isfinite(std):
        raise Fault(
            f"this {marginal.family.name} variable has no finite variance, "
            "so it has no Pearson correlation",
            "write kind = spearman or kind = copula",
        )
    coefficients = _hermite_basis() @ ((marginal.from_score(gauss_hermite()[0]) - mean) / std)
    return tuple(coefficients / np.linalg.norm(coefficients))


@lru_cache(maxsize=4096)
def copula_from_pearson(
    pearson: float, first: tuple[float, ...], second: tuple[float, ...]
) -> float:
    """By Mehler's formula the Nataf integral is the rising series Σ a_k b_k r^k; solve for r."""
    series = np.concatenate([[0.0], np.multiply(first, second)])
    if np.abs(series[2:]).sum() < 1e-14 and abs(pearson) < series[1]:
        return float(pearson / series[1])
    least, most = polyval(-1.0, series), polyval(1.0, series)
    if not least < pearson < most:
        raise Fault(
            f"these distributions cannot have a Pearson correlation of {pearson:g}",
            f"the reachable range is {least:.4g} to {most:.4g}; "
            "or write kind = spearman or kind = copula",
        )
    from scipy.optimize import brentq

    powers = np.arange(len(series))
    return float(brentq(lambda r: series @ r**powers - pearson, -1, 1, xtol=1e-14))


def copula_from_spearman(spearman: float) -> float:
    return float(2 * np.sin(np.pi * spearman / 6))
