"""Distance and correlation in one compiled pass, for large predictions."""

import numpy as np

from reldsl.support.arrays import Array
from reldsl.support.jit import kernel

_ROUNDER = 1.5 * 2.0**52
_LOG2_HIGH, _LOG2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_CHUNK = 256


@kernel(fastmath={"contract"}, error_model="numpy")
def fused_correlation(runs: Array, columns: Array, rate: float, curvature: float) -> Array:
    """Shape (runs, points); `columns` has the points' coordinates as rows.

    With s² = rate · r² it is (1 + s + curvature · s²)·exp(-s), or exp(-s²) if curvature < 0.
    The exponential is written out, since a call to the C library's would prevent SIMD.
    """
    result = np.empty((len(runs), columns.shape[1]))
    powers = np.empty(_CHUNK)
    bits = powers.view(np.int64)
    for start in range(0, columns.shape[1], _CHUNK):
        for i in range(len(runs)):
            row = result[i, start : start + _CHUNK]
            row[:] = 0.0
            # Two coordinates a pass halve the stores, which are what limits this loop.
            for k in range(0, len(columns), 2):
                other = min(k + 1, len(columns) - 1)
                a, b = columns[k, start : start + _CHUNK], columns[other, start : start + _CHUNK]
                a_centre, b_centre, has_b = runs[i, k], runs[i, other], float(other - k)
                for j in range(len(row)):
                    row[j] += (a[j] - a_centre) ** 2 + has_b * (b[j] - b_centre) ** 2
            for j in range(len(row)):
                square = rate * row[j]
                s = min(square if curvature < 0 else np.sqrt(square), 700.0)
                # -s = n·log 2 + t with a small t; n ends up in the low bits of the sum.
                powers[j] = _ROUNDER - s * 1.4426950408889634
                n = powers[j] - _ROUNDER
                t = -s - n * _LOG2_HIGH - n * _LOG2_LOW
                tail = 1 / 40320 + t * (
                    1 / 362880 + t * (1 / 3628800 + t * (1 / 39916800 + t * (1 / 479001600)))
                )
                tail = 1 / 24 + t * (1 / 120 + t * (1 / 720 + t * (1 / 5040 + t * tail)))
                series = 1 + t * (1 + t * (1 / 2 + t * (1 / 6 + t * tail)))
                row[j] = series if curvature < 0 else series * (1 + s + curvature * square)
            for j in range(len(row)):
                bits[j] = (bits[j] + 1023) << 52
            for j in range(len(row)):
                row[j] *= powers[j]
    return result
