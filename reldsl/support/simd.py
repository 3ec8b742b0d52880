"""exp and log for compiled loops. A call to the C library's would keep a loop from using SIMD."""

import numba
import numpy as np

# Adding it leaves a whole number in the low bits of the sum.
_ROUNDER = 1.5 * 2.0**52
# log 2 in two parts, of which the first times a whole number is exact.
_LOG2_HIGH, _LOG2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_BIAS, _MANTISSA_BITS = 1023, 52
_ROOT_OF_HALF = int(np.float64(0.5**0.5).view(np.int64))
# Within this range neither the exponential nor its scaling overflows.
LARGEST_EXPONENT = 700.0


@numba.njit(inline="always")
def exp(x: float) -> float:
    """Good to two roundings for |x| ≤ `LARGEST_EXPONENT`: x = n·log 2 + t, and a series in the small t."""
    rounded = _ROUNDER + x * 1.4426950408889634
    n = rounded - _ROUNDER
    t = x - n * _LOG2_HIGH - n * _LOG2_LOW
    tail = 1 / 362880 + t * (1 / 3628800 + t * (1 / 39916800 + t * (1 / 479001600)))
    tail = 1 / 120 + t * (1 / 720 + t * (1 / 5040 + t * (1 / 40320 + t * tail)))
    series = 1 + t * (1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t * tail))))
    power = (np.float64(rounded).view(np.int64) + _BIAS) << _MANTISSA_BITS
    return series * np.int64(power).view(np.float64)


@numba.njit(inline="always")
def log(x: float) -> float:
    """For a positive, normal x = 2ⁿ·m with m near 1, by log m = 2·artanh((m - 1) / (m + 1))."""
    bits = np.float64(x).view(np.int64)
    n = (bits - _ROOT_OF_HALF) >> _MANTISSA_BITS
    m = np.int64(bits - (n << _MANTISSA_BITS)).view(np.float64)
    s = (m - 1) / (m + 1)
    t = s * s
    tail = 1 / 11 + t * (1 / 13 + t * (1 / 15 + t * (1 / 17 + t * (1 / 19))))
    series = 1 + t * (1 / 3 + t * (1 / 5 + t * (1 / 7 + t * (1 / 9 + t * tail))))
    return n * _LOG2_HIGH + (2 * s * series + n * _LOG2_LOW)
