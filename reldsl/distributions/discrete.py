"""Discrete families. The variable is a step function of its normal score.

`to_score(x)` is the score of P(X ≤ x), which is the top of the step at x.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import special as sp

from reldsl.distributions.families import LAST_SCORE, Family, score_of
from reldsl.support.arrays import Array

# Counts up to this are looked up in a table of their steps, which is far quicker than a search.
_LONGEST_TABLE = 20_000


def _poisson_to(x: Array, mean: Array) -> Array:
    count = np.floor(x)
    return np.where(count < 0, -np.inf, score_of(sp.pdtr(count, mean), sp.pdtrc(count, mean)))


def _binomial_to(x: Array, n: Array, p: Array) -> Array:
    k = np.floor(x)
    inner = score_of(sp.betaincc(k + 1, n - k, p), sp.betainc(k + 1, n - k, p))
    return np.where(k < 0, -np.inf, np.where(k >= n, np.inf, inner))


def _highest_count(mean: Array) -> Array:
    """Beyond it the probability underflows (Bernstein's inequality)."""
    return np.ceil(mean + 40 * np.sqrt(mean) + 500)


def _counting(
    to_score: Callable[..., Array], highest: Callable[..., Array]
) -> Callable[..., Array]:
    """The inverse of `to_score`: the least count whose step reaches z."""

    @lru_cache(maxsize=256)
    def tops(*parameters: float) -> Array:
        return to_score(np.arange(float(highest(*parameters)) + 1), *parameters)

    def from_score(z: Array, *parameters: Array) -> Array:
        z, high, *spread = np.broadcast_arrays(z, highest(*parameters), *parameters)
        z, is_known = z.clip(-LAST_SCORE, LAST_SCORE), ~np.isnan(z + sum(spread))
        if all(p.size == 1 for p in parameters) and highest(*parameters).item() <= _LONGEST_TABLE:
            high = np.searchsorted(tops(*(p.item() for p in parameters)), z)
            return np.where(is_known, high, np.nan)
        low, high = np.full(z.shape, -1.0), np.where(is_known, high, 0.0)
        while (is_open := high - low > 1).any():
            middle = np.floor((low + high) / 2)
            reaches = to_score(middle, *spread) >= z
            low = np.where(is_open & ~reaches, middle, low)
            high = np.where(is_open & reaches, middle, high)
        return np.where(is_known, high, np.nan)

    return from_score


def _bernoulli_from(z: Array, p: Array) -> Array:
    return np.where(np.isnan(z + p), np.nan, z > -sp.ndtri(p))


def _bernoulli_to(x: Array, p: Array) -> Array:
    return np.where(x < 0, -np.inf, np.where(x >= 1, np.inf, -sp.ndtri(p) + 0 * x))


def _counts(
    name: str,
    parameters: tuple[str, ...],
    from_score: Callable[..., Array],
    to_score: Callable[..., Array],
) -> Family:
    return Family(
        name,
        parameters,
        from_score,
        to_score,
        knots=lambda low, high, *_: np.arange(low, high + 1),
        is_discrete=True,
        is_whole=True,
    )


def listed_values(values: Array, weights: Array) -> Family:
    """`Discrete`. The weights need not sum to 1, and a value may be listed twice."""
    values, places = np.unique(values[weights > 0], return_inverse=True)
    shares = np.bincount(places, weights[weights > 0] / weights.max())
    shares = shares / shares.sum()
    above = np.append(np.cumsum(shares[:0:-1])[::-1], 0.0)
    tops = np.append(-np.inf, score_of(np.cumsum(shares), above))

    def from_score(z: Array) -> Array:
        return np.where(np.isnan(z), np.nan, values[np.searchsorted(tops[1:-1], z)])

    def to_score(x: Array) -> Array:
        return np.where(np.isnan(x), np.nan, tops[np.searchsorted(values, x, "right")])

    return Family(
        "Discrete",
        (),
        from_score,
        to_score,
        knots=lambda low, high: values[(low <= values) & (values <= high)],
        is_discrete=True,
        weights_of=lambda value: shares[np.searchsorted(values, value)],
        is_whole=bool((values == values.round()).all()),
        in_words=f"{len(values)} values from {values[0]:.4g} to {values[-1]:.4g}",
    )


_ALL = (
    _counts("Bernoulli", ("p",), _bernoulli_from, _bernoulli_to),
    _counts("Poisson", ("mean",), _counting(_poisson_to, _highest_count), _poisson_to),
    _counts("Binomial", ("n", "p"), _counting(_binomial_to, lambda n, p: n), _binomial_to),
)
COUNT_FAMILIES = {family.name: family for family in _ALL}
