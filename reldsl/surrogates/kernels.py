"""Correlation functions of the squared distance between points divided by their length scales."""

from collections.abc import Callable, Sequence

import numpy as np

from reldsl.support.arrays import Array, rounded_squared_distances, squared_distances
from reldsl.support.memory import Room
from reldsl.support.threads import map_on_cores

KERNEL_NAMES = {"gaussian": "Gaussian", "matern52": "Matérn 5/2", "matern32": "Matérn 3/2"}
KERNELS = tuple(KERNEL_NAMES)
_RATE = {"gaussian": 0.5, "matern52": 5.0, "matern32": 3.0}
_CURVATURE = {"gaussian": -1.0, "matern52": 1 / 3, "matern32": 0.0}
# From so many runs on, a solve has enough work ahead to repay the half second of loading numba.
MANY_RUNS = 100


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
    from reldsl.surrogates.fused import correlate

    values = rounded_squared_distances(first, second, _RATE[kernel])
    correlate(values.ravel(), _CURVATURE[kernel], np.empty(0))
    return values


def compiled_correlation_and_decay(kernel: str, first: Array, second: Array) -> tuple[Array, Array]:
    from reldsl.surrogates.fused import correlate

    if kernel == "gaussian":
        return (values := compiled_correlation(kernel, first, second)), values
    values = rounded_squared_distances(first, second, _RATE[kernel])
    correlate(values.ravel(), _CURVATURE[kernel], (decay := np.empty(values.shape)).ravel())
    decay *= _RATE[kernel]
    return values, decay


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


# From so many correlations on, a prediction is worth the compiled kernel however few the runs are.
_LARGE = 3_000_000
# With fewer points a block, Python's own overhead would count.
_FEWEST_POINTS = 64


def in_blocks(
    predict: Callable[[Array, bool], Sequence[Array]], x: Array, runs: int, quantities: int
) -> Array:
    """Shape (quantities, points). `predict` gets a block, and whether to use the compiled kernel."""
    is_large, results = len(x) * runs > _LARGE or runs >= MANY_RUNS, np.empty((quantities, len(x)))

    def fill(rows: slice) -> None:
        results[:, rows] = predict(x[rows], is_large)

    # The compiled kernel holds two arrays of a block where NumPy holds four, and repays a thread.
    if is_large and len(x):
        map_on_cores(fill, Room.PASS.blocks(len(x), 2 * runs, _FEWEST_POINTS))
    elif len(x):
        for rows in Room.PASS.blocks(len(x), 4 * runs, _FEWEST_POINTS):
            fill(rows)
    return results
