"""Values that are equal as written, and differ only by the computer's rounding, as 0.3 * 3 and 0.9 do.

That is of no account for a continuous value. A stepped one, such as a count, has its whole
probability on such ties, and rounding would move it by a step.
"""

import numpy as np

from reldsl.numerics.arrays import Array

# As a part of the values. It is thousands of roundings, which leaves room for long sums and for
# some cancelling, and is far finer than any quantity of a model is known.
_TIE = 1e-12
# No value is taken for a whole number that lies further from it, however large it is.
_FARTHEST_FROM_WHOLE = 1e-6


def without_rounding(total: Array, first: Array, second: Array) -> Array:
    """The sum or difference of two values, made exactly 0 where they cancel but for rounding."""
    return np.where(np.abs(total) < _TIE * np.maximum(np.abs(first), np.abs(second)), 0.0, total)


def whole_if_tied(x: Array) -> Array:
    """The nearest whole number where x misses it only by rounding, and else x."""
    whole = np.rint(x)
    reach = np.minimum(_TIE * np.abs(whole), _FARTHEST_FROM_WHOLE)
    return np.where(np.abs(x - whole) < reach, whole, x)


def just_above(x: Array) -> Array:
    """Above every value that ties with x, or x itself if that is 0."""
    return x * (1 + _TIE * np.sign(x))


def just_below(x: Array) -> Array:
    """So far below x that even `just_above` it lies no value that ties with x."""
    return np.nextafter(x * (1 - 2 * _TIE * np.sign(x)), -np.inf)
