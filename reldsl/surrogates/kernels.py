"""Correlation functions of the squared distance between points divided by their length scales."""

from collections.abc import Callable, Sequence

import numpy as np

from reldsl.support.arrays import Array, squared_distances
from reldsl.support.portable import core_count
from reldsl.support.threads import map_on_cores

KERNEL_NAMES = {"gaussian": "Gaussian", "matern52": "Matérn 5/2", "matern32": "Matérn 3/2"}
KERNELS = tuple(KERNEL_NAMES)
_RATE = {"gaussian": 0.5, "matern52": 5.0, "matern32": 3.0}
_CURVATURE = {"gaussian": -1.0, "matern52": 1 / 3, "matern32": 0.0}


def correlation(kernel: str, first: Array, second: Array) -> Array:
    """Works in place where it can, since prediction spends most of its time here."""
    squares = squared_distances(first, second, _RATE[kernel])
    if kernel == "gaussian":
        return np.exp(np.negative(squares, out=squares), out=squares)
    s = np.sqrt(squares)
    squares *= _CURVATURE[kernel]
    squares += s
    squares += 1
    squares *= np.exp(np.negative(s, out=s), out=s)
    return squares


def compiled_correlation(kernel: str, first: Array, second: Array) -> Array:
    """As `correlation`, but faster once numba has been loaded."""
    from reldsl.surrogates.fused import fused_correlation

    columns = np.ascontiguousarray(second.T)
    return fused_correlation(
        np.ascontiguousarray(first), columns, _RATE[kernel], _CURVATURE[kernel]
    )


def correlation_and_decay(kernel: str, first: Array, second: Array) -> tuple[Array, Array]:
    """R and D = -2 dR/d(r²), so that the gradient of R in `first` is -D · (first - second)."""
    squares = squared_distances(first, second, _RATE[kernel])
    if kernel == "gaussian":
        values = np.exp(-squares)
        return values, values
    s = np.sqrt(squares)
    falling = np.exp(-s)
    rising = (1 + s) * falling
    if kernel == "matern32":
        return rising, 3 * falling
    return rising + squares * falling / 3, 5 / 3 * rising


# Correlations computed at once: few enough to stay in the processor's cache.
_BLOCK_VALUES = 40_000
# From this many, a prediction is worth the compiled kernel and all cores. That kernel makes one
# pass over its block, which may then be larger.
_LARGE, _LARGE_BLOCK_VALUES = 3_000_000, 160_000
# With fewer points a block, Python's own overhead would count.
_FEWEST_POINTS = 64


def in_blocks(
    predict: Callable[[Array, bool], Sequence[Array]], x: Array, runs: int, quantities: int
) -> Array:
    """Shape (quantities, points). `predict` gets a block, and whether the whole job is large."""
    is_large = len(x) * runs > _LARGE
    size = max(_FEWEST_POINTS, (_LARGE_BLOCK_VALUES if is_large else _BLOCK_VALUES) // runs)
    results = np.empty((quantities, len(x)))

    def lane(starts: Array) -> None:
        for start in starts:
            results[:, start : start + size] = predict(x[start : start + size], is_large)

    starts = np.arange(0, len(x), size)
    map_on_cores(lane, np.array_split(starts, core_count()) if is_large else [starts])
    return results
