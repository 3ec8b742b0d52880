"""Nelder and Mead's simplex search, for many small problems at once.

A test of fit repeats the fit on hundreds of samples. SciPy's minimisers take them one at a time,
which takes some seconds at every compile. It needs no slopes, which a triangle's likelihood lacks.
"""

from collections.abc import Callable

import numpy as np

from reldsl.numerics.arrays import Array

# Gets one point for each of some problems, and their numbers. Infinite where a point is not allowed.
Objective = Callable[[Array, Array], Array]

_ITERATIONS_A_PARAMETER = 150


def minimise(
    objective: Objective, starts: Array, size: float, tolerance: float
) -> tuple[Array, Array]:
    """The best point and value of each problem. It ends when its corners' values agree."""
    count, dimension = starts.shape
    corners = starts[:, None] + size * np.eye(dimension + 1, dimension, -1)
    rows = np.arange(count)
    values = np.transpose([objective(corners[:, corner], rows) for corner in range(dimension + 1)])
    for _ in range(_ITERATIONS_A_PARAMETER * dimension):
        order = np.argsort(values[rows], axis=1)
        corners[rows], values[rows] = corners[rows[:, None], order], values[rows[:, None], order]
        rows = rows[values[rows, -1] > values[rows, 0] + tolerance]
        if not len(rows):
            break
        _step(objective, corners, values, rows)
    best = values.argmin(axis=1)
    return corners[np.arange(count), best], values[np.arange(count), best]


def _step(objective: Objective, corners: Array, values: Array, rows: Array) -> None:
    """Reflects the worst corner, then goes on, draws back or shrinks, by the usual rules."""
    centre = corners[rows, :-1].mean(axis=1)
    away, worst = centre - corners[rows, -1], values[rows, -1]
    point = centre + away
    value = objective(point, rows)
    is_best, is_poor = value < values[rows, 0], value >= values[rows, -2]
    if (again := np.flatnonzero(is_best | is_poor)).size:
        reach = np.select([is_best, value < worst], [2.0, 0.5], -0.5)[again, None]
        other = centre[again] + reach * away[again]
        tried = objective(other, rows[again])
        is_better = tried < value[again]
        point[again[is_better]], value[again[is_better]] = other[is_better], tried[is_better]
    is_kept = value < worst
    corners[rows[is_kept], -1], values[rows[is_kept], -1] = point[is_kept], value[is_kept]
    if (stuck := rows[~is_kept]).size:
        corners[stuck] = (corners[stuck] + corners[stuck, :1]) / 2
        for corner in range(1, corners.shape[1]):
            values[stuck, corner] = objective(corners[stuck, corner], stuck)
