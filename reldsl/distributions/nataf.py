"""Correlation of two variables to that of their Gaussian copula."""

from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.special import ndtr

from reldsl.distributions.families import FAMILIES
from reldsl.distributions.marginal import Marginal, gauss_hermite
from reldsl.errors import Fault
from reldsl.support.arrays import Array

Series = tuple[float, ...]

_TERMS = 80
# The series of a step falls off as k^(-3/4) only. For two of them this many terms leave an error
# below 1e-8, up to this copula correlation.
_STEP_TERMS, _STRONGEST_OF_STEPS = 3000, 0.996
# Steps beyond this score add nothing, and more than so many are as good as a smooth curve.
_STEP_REACH, _MOST_STEPS = 10.0, 5000
# Like elements are converted through a table, which so many points make good to about 1e-9.
_SAME_SERIES, _TABLE_POINTS = 1e-9, 40_001
# Unlike ones by Newton's method, on the terms that hold all but this part of the variance.
_LEFT_OF_SERIES, _NEWTON_STEPS, _LEAST_SLOPE = 1e-9, 4, 0.05


def _hermite(nodes: Array, terms: int) -> Array:
    """The orthonormal polynomials from degree 0 to `terms`."""
    rows = [np.ones_like(nodes), nodes]
    for k in range(1, terms):
        rows.append((nodes * rows[k] - np.sqrt(k) * rows[k - 1]) / np.sqrt(k + 1))
    return np.array(rows)


@cache
def _hermite_basis() -> Array:
    nodes, weights = gauss_hermite()
    return _hermite(nodes, _TERMS)[1:] * weights


def _of_steps(heights: Array, scores: Array, std: float) -> Series:
    """A step of 1 at the score b has the coefficients φ(b) h_(k-1)(b) / √k."""
    densities = heights * np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi)
    degrees = np.arange(1, _STEP_TERMS + 1)
    return tuple(_hermite(scores, _STEP_TERMS - 1) @ densities / np.sqrt(degrees) / std)


@lru_cache(maxsize=512)
def hermite_coefficients(marginal: Marginal) -> Series:
    """The coefficients of the standardised variable, in the orthonormal Hermite polynomials of its score."""
    # A triangle is smooth enough, and another rule would move the points of its stored runs.
    is_smooth = marginal.family.knots is None or marginal.family is FAMILIES["Triangular"]
    if marginal.family.is_discrete:
        values, scores = marginal.steps(_STEP_REACH)
        if not (is_smooth := len(values) > _MOST_STEPS):
            return _of_steps(np.diff(values), scores, marginal.moments()[1])
    nodes, weights = gauss_hermite() if is_smooth else marginal.quadrature()
    mean, std = marginal.moments((nodes, weights))
    if not np.isfinite(std):
        raise Fault(
            f"this {marginal.family.name} variable has no finite variance, "
            "so it has no Pearson correlation",
            "write kind = spearman or kind = copula",
        )
    basis = _hermite_basis() if is_smooth else _hermite(nodes, _TERMS)[1:] * weights
    coefficients = basis @ ((marginal.from_score(nodes) - mean) / std)
    return tuple(coefficients / np.linalg.norm(coefficients) if is_smooth else coefficients)


def rank_coefficients(marginal: Marginal) -> Series:
    """The Hermite coefficients of the variable's rank. Equal values share the middle one."""
    if not marginal.family.is_discrete or len(marginal.steps(_STEP_REACH)[0]) > _MOST_STEPS:
        return hermite_coefficients(Marginal(FAMILIES["Uniform"], (np.zeros(1), np.ones(1))))
    scores = marginal.steps(_STEP_REACH)[1]
    edges = ndtr(np.concatenate([[-np.inf], scores, [np.inf]]))
    ranks = (edges[:-1] + edges[1:]) / 2
    return _of_steps(np.diff(ranks), scores, np.sqrt(np.diff(edges) @ (ranks - 0.5) ** 2))


@lru_cache(maxsize=4096)
def copula_from_series(wanted: float, first: Series, second: Series, kind: str) -> float:
    """By Mehler's formula the Nataf integral is the rising series Σ a_k b_k r^k; solve for r."""
    terms = min(len(first), len(second))
    series = np.concatenate([[0.0], np.multiply(first[:terms], second[:terms])])
    if np.abs(series[2:]).sum() < 1e-14 and abs(wanted) < series[1]:
        return float(wanted / series[1])
    end = _STRONGEST_OF_STEPS if terms == _STEP_TERMS else 1.0
    least, most = polyval(-end, series), polyval(end, series)
    if not least < wanted < most:
        others = "kind = spearman or kind = copula" if kind == "Pearson" else "kind = copula"
        raise Fault(
            f"these distributions cannot have a {kind} correlation of {wanted:g}",
            f"the reachable range is {least:.4g} to {most:.4g}; or write {others}",
        )
    from scipy.optimize import brentq

    powers = np.arange(len(series))
    return float(brentq(lambda r: series @ r**powers - wanted, -end, end, xtol=1e-14))


def copula_from_spearman(spearman: float) -> float:
    """The Gaussian copula's correlation for Spearman's, of continuous variables."""
    return float(2 * np.sin(np.pi * spearman / 6))


def matrix_conversion(series: list[Series]) -> Callable[[Array, Array, Array], Array]:
    """`copula_from_series` for many entries at once, from them and their rows and columns. There
    is one series for each element, or one for all. What cannot be reached becomes ±1."""
    terms = min(map(len, series))
    table = np.array([coefficients[:terms] for coefficients in series]).T
    if np.ptp(table, axis=1).max() < _SAME_SERIES:
        # Densest near ±1, where a smooth field has its entries and a step its steepest slope.
        grid = np.sin(np.linspace(-np.pi / 2, np.pi / 2, _TABLE_POINTS))
        reached = polyval(grid, np.append(0.0, table[:, 0] ** 2))
        reached = np.maximum.accumulate(np.append(reached[:-1], 1.0))
        return lambda wanted, rows, columns: np.interp(wanted, reached, grid)
    left = np.cumsum(table[::-1] ** 2, axis=0)[::-1].max(axis=1)
    table = table[: max(int((left[:_TERMS] > _LEFT_OF_SERIES).sum()), 1)]

    def convert(wanted: Array, rows: Array, columns: Array) -> Array:
        r = np.array(wanted)
        for _ in range(_NEWTON_STEPS):
            value = slope = np.zeros_like(r)
            for row in table[::-1]:
                value = value + row[rows] * row[columns]
                value, slope = value * r, slope * r + value
            r = (r - (value - wanted) / np.maximum(slope, _LEAST_SLOPE)).clip(-1, 1)
        return np.where(rows == columns, 1.0, r)

    return convert
