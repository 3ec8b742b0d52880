"""Euclidean lengths and distances of points, which are the rows of an array."""

import numpy as np

from reldsl.numerics.arrays import Array


def squared_norms(points: Array) -> Array:
    return np.einsum("...i,...i->...", points, points)


def squared_distances(first: Array, second: Array, factor: float = 1.0) -> Array:
    """factor · |a - b|² for every pair, in one matrix product."""
    left, right = (
        np.ones((len(first), first.shape[1] + 2)),
        np.ones((first.shape[1] + 2, len(second))),
    )
    left[:, :-2], left[:, -2] = -2 * first, squared_norms(first)
    right[:-2], right[-1] = second.T, squared_norms(second)
    squares = (factor * left) @ right
    return np.abs(squares, out=squares)
