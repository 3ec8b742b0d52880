"""The likeliest point of a density where some margins are all ≤ 0, even at a kink or a jump.

It is slower than `search`, but learns the curvature, and so settles at a kink between whose sides
that swings.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from reldsl.support.arrays import Array

# From points to their rows: minus the logarithm of the density, and then each margin.
Terms = Callable[[Array], Array]

_STEP = 1e-4
# SLSQP's steps. A kink spoils the curvature that it has learnt, so it starts again while the
# logarithm of the density gains the last number.
_CORNER_ITERATIONS, _RESTARTS, _NO_GAIN = 40, 4, 1e-5
# A point is moved at least this part of the way inside, and the halvings find that part to 0.1 %.
_LEAST_PART, _HALVINGS = 1e-9, 14
# These stand for a term that is undefined or infinite, and for a step that has gone wild.
_LARGE, _FARTHEST = 1e100, 40.0


def in_a_corner(terms: Terms, start: Array, ways: Array) -> Array:
    """From one start at which all margins are ≤ 0, as they are at the end too. It moves along the
    orthonormal columns of `ways`. Where a margin only jumps, it ends on the way to the density's mode."""
    point = start
    for _ in range(_RESTARTS):
        ends = np.vstack([point, _within_margins(terms, start, _slsqp_path(terms, point, ways))])
        heights = np.nan_to_num(terms(ends)[:, 0], nan=np.inf)
        point = ends[heights.argmin()]
        if heights.min() > heights[0] - _NO_GAIN:
            break
    return point


def _within_margins(terms: Terms, insides: Array, ends: Array) -> Array:
    """Each end, moved towards its point inside until all margins are ≤ 0."""
    # The part of the way is halved in logarithms, since most ends miss by very little.
    low, high = np.full((len(ends), 1), np.log(_LEAST_PART)), np.zeros((len(ends), 1))
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        points = ends + np.exp(middle) * (insides - ends)
        is_inside = (terms(points)[:, 1:] <= 0).all(axis=1, keepdims=True)
        low, high = np.where(is_inside, low, middle), np.where(is_inside, middle, high)
    return ends + np.exp(high) * (insides - ends)


def _slsqp_path(terms: Terms, start: Array, ways: Array) -> Array:
    """The points of its steps, of which at a kink the last need not be the best."""
    from scipy.optimize import minimize

    shifts = np.vstack([np.zeros(len(ways)), _STEP * ways.T])

    @lru_cache(maxsize=1)
    def linearised(key: bytes) -> Array:
        """A row for each term: its value, and then its slopes."""
        values = np.nan_to_num(terms(start + ways @ np.frombuffer(key) + shifts), nan=_LARGE)
        values = values.clip(-_LARGE, _LARGE)
        return np.vstack([values[0], (values[1:] - values[0]) / _STEP]).T

    first = np.zeros(ways.shape[1])
    lengths = np.linalg.norm(linearised(first.tobytes())[1:, 1:], axis=1, keepdims=True)
    scales = -1 / np.where(lengths > 0, lengths, 1.0)
    constraints = {
        "type": "ineq",
        "fun": lambda x: (scales * linearised(x.tobytes())[1:])[:, 0],
        "jac": lambda x: (scales * linearised(x.tobytes())[1:])[:, 1:],
    }
    path = [first]
    minimize(
        lambda x: linearised(x.tobytes())[0, 0],
        first,
        jac=lambda x: linearised(x.tobytes())[0, 1:].copy(),
        method="SLSQP",
        callback=lambda x: path.append(x.copy()),
        constraints=constraints,
        options={"maxiter": _CORNER_ITERATIONS, "ftol": _NO_GAIN / 100},
    )
    return start + np.nan_to_num(path).clip(-_FARTHEST, _FARTHEST) @ ways.T
