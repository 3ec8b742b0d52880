"""Correlation functions of the squared distance between points divided by their length scales."""

import numpy as np

from reldsl.numerics.arrays import Array
from reldsl.numerics.distances import squared_distances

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
    """The same as `correlation`; faster, once numba has been loaded."""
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
