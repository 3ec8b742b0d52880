"""Correlation of two variables to that of their Gaussian copula."""

from collections.abc import Callable, Sequence
from functools import cache, lru_cache

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.special import ndtr

from reldsl.distributions.families import FAMILIES
from reldsl.distributions.marginal import Marginal, gauss_hermite
from reldsl.errors import Fault
from reldsl.support.arrays import Array
from reldsl.support.memory import Room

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
# Pairs are solved to rounding, which halving alone would reach in so many steps.
_SAME_ROOT, _LEAST_POWER, _MOST_STEPS_TO_ROOT = 1e-14, 1e-18, 60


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


class Unreachable(Exception):
    """No copula gives the pair at this place its correlation, but only one between these two."""

    def __init__(self, place: int, least: float, most: float) -> None:
        self.place, self.least, self.most = place, least, most


def copula_from_series(wanted: Array, series: Sequence[Series], ends: Array) -> Array:
    """The copula's correlation for each pair, whose two `ends` are places in the series.

    By Mehler's formula the Nataf integral is the rising series Σ a_k b_k r^k, which is solved for r.
    """
    lengths = np.array([*map(len, series)])
    table = np.array([(*own, *[0.0] * (lengths.max() - len(own))) for own in series])
    found, terms = np.empty(len(wanted)), lengths[ends].min(axis=1)
    for rows in Room.PASS.blocks(len(wanted), terms.max()):
        first, second = table[:, : terms[rows].max()][ends[rows].T]
        products, reach = (
            (first * second).T,
            np.where(terms[rows] == _STEP_TERMS, _STRONGEST_OF_STEPS, 1.0),
        )
        least, most = (_summed(products, side * reach)[0] for side in (-1, 1))
        if len(beyond := np.flatnonzero((wanted[rows] <= least) | (wanted[rows] >= most))):
            raise Unreachable(rows.start + beyond[0], least[beyond[0]], most[beyond[0]])
        found[rows] = _root(products, wanted[rows], reach)
    return found


def _summed(products: Array, r: Array) -> tuple[Array, Array]:
    """Σ products[k - 1] · r^k and its slope, without the terms that are below rounding."""
    degrees = np.arange(1, len(products) + 1)
    count = np.count_nonzero(np.abs(r).max() ** (degrees - 1) > _LEAST_POWER)
    if len(r) > count:
        value = slope = np.zeros(len(r))
        for row in products[count - 1 :: -1]:
            value, slope = (value + row) * r, slope * r + value + row
        return value, slope
    terms = products[:count] * r ** (degrees[:count, None] - 1)
    return r * terms.sum(axis=0), degrees[:count] @ terms


def _root(products: Array, wanted: Array, reach: Array) -> Array:
    """Newton's method, which halves its bracket instead wherever a step would leave that."""
    low, high, r = -reach, reach, wanted.clip(-reach, reach)
    for _ in range(_MOST_STEPS_TO_ROOT):
        value, slope = _summed(products, r)
        low, high = np.where(value < wanted, r, low), np.where(value < wanted, high, r)
        with np.errstate(all="ignore"):
            step = r + (wanted - value) / slope
        r, last = np.where((low <= step) & (step <= high), step, (low + high) / 2), r
        if np.abs(r - last).max() < _SAME_ROOT:
            break
    return r


def copula_from_spearman(spearman: Array) -> Array:
    """The Gaussian copula's correlation for Spearman's, of continuous variables."""
    return 2 * np.sin(np.pi * spearman / 6)


def matrix_conversion(series: list[Series]) -> Callable[[Array, Array, Array], Array]:
    """`copula_from_series` to about 1e-9 for a field's millions of entries, by their rows and columns. There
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
