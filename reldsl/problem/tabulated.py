"""A distribution given as a table of values and their normal scores."""

import numpy as np

from reldsl.numerics.arrays import Array
from reldsl.problem.families import Family


def along_line(x: Array, xs: Array, ys: Array) -> Array:
    """Linear between the points, and beyond them with the last slope. `xs` must rise."""
    piece = np.searchsorted(xs[1:-1], x)
    return ys[piece] + (x - xs[piece]) * (np.diff(ys) / np.diff(xs))[piece]


def tabulated(values: Array, scores: Array) -> Family:
    """Both must rise."""
    return Family(
        "Tabulated",
        (),
        lambda z: along_line(z, scores, values),
        lambda x: along_line(x, values, scores),
        knots=lambda low, high: values,
        in_words=f"{len(values)} points from {values[0]:.4g} to {values[-1]:.4g}",
    )
