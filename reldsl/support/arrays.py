"""Array types and small numerical functions that every layer uses."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# Points of standard normal space, shape (points, dimension), to one value a point.
PointFunction: TypeAlias = Callable[[Array], Array]


def squared_norms(points: Array) -> Array:
    return np.einsum("...i,...i->...", points, points)


def rounded_squared_distances(first: Array, second: Array, factor: float = 1.0) -> Array:
    """factor · |a - b|² for every pair, in one matrix product. Rounding may take a 0 below 0."""
    left, right = (
        np.ones((len(first), first.shape[1] + 2)),
        np.ones((len(second), first.shape[1] + 2)),
    )
    left[:, :-2], left[:, -2] = -2 * first, squared_norms(first)
    right[:, :-2], right[:, -1] = second, squared_norms(second)
    return (factor * left) @ right.T


def squared_distances(first: Array, second: Array, factor: float = 1.0) -> Array:
    """factor · |a - b|² for every pair."""
    squares = rounded_squared_distances(first, second, factor)
    return np.abs(squares, out=squares)


# A surrogate's values carry rounding far above the machine's, which a shorter step would amplify.
_STEP = 1e-3


def central_differences(function: PointFunction, x: Array) -> Array:
    """Shape (points, inputs)."""
    shifts = _STEP * np.eye(x.shape[1])
    return np.column_stack([function(x + s) - function(x - s) for s in shifts]) / (2 * _STEP)


# Further out than this, the density and the tail are below the smallest normal double.
FARTHEST = 38.0
MEAN_ABSOLUTE_NORMAL = float(np.sqrt(2 / np.pi))


def normal_density(z: Array) -> Array:
    return np.exp(-(np.minimum(np.abs(z), FARTHEST) ** 2) / 2) / np.sqrt(2 * np.pi)


# --- Values that are equal as written, and differ only by the computer's rounding, as 0.3 * 3 and 0.9 do.
# That is of no account for a continuous value. A stepped one, such as a count, has its whole
# probability on such ties, and rounding would move it by a step.

# As a part of the values. It is thousands of roundings, which leaves room for long sums and for
# some cancelling, and is far finer than any quantity of a model is known.
TIE = 1e-12
# No value is taken for a whole number that lies further from it, however large it is.
_FARTHEST_FROM_WHOLE = 1e-6


def without_rounding(total: Array, first: Array, second: Array) -> Array:
    """The sum or difference of two values, made exactly 0 where they cancel but for rounding."""
    return np.where(np.abs(total) < TIE * np.maximum(np.abs(first), np.abs(second)), 0.0, total)


def whole_if_tied(x: Array) -> Array:
    """The nearest whole number where x misses it only by rounding, and else x."""
    whole = np.rint(x)
    reach = np.minimum(TIE * np.abs(whole), _FARTHEST_FROM_WHOLE)
    return np.where(np.abs(x - whole) < reach, whole, x)


def just_above(x: Array) -> Array:
    """Above every value that ties with x, or x itself if that is 0."""
    return x * (1 + TIE * np.sign(x))


def just_below(x: Array) -> Array:
    """A value so far below x that even `just_above` it lies no value that ties with x."""
    return np.nextafter(x * (1 - 2 * TIE * np.sign(x)), -np.inf)
