"""What each operation of the expression graph does to arrays. `graph.py` has their shapes."""

from collections.abc import Callable
from functools import partial, reduce

import numpy as np
from scipy import special as sp

from reldsl.support.arrays import Array, whole_if_tied, without_rounding


def _total(vector: Array) -> Array:
    # NumPy sums a lone column in another order, and a point must not depend on its batch.
    return np.cumsum(vector, axis=0)[-1] if vector.shape[1] == 1 else vector.sum(axis=0)


def stacked(*scalars: Array) -> Array:
    return np.stack(np.broadcast_arrays(*scalars))


def picked(vector: Array, position: Array) -> Array:
    """For each point, the element at its own position."""
    if len(position) == 1:
        return vector[position[0]]
    return vector[position, np.arange(len(position)) if vector.shape[1] > 1 else 0]


def ranked(rank: int, *scalars: Array) -> Array:
    """The one with so many below it."""
    values = stacked(*scalars)
    return np.where(np.isnan(values).any(axis=0), np.nan, np.partition(values, rank, axis=0)[rank])


def _power(base: Array, exponent: Array) -> Array:
    # IEEE defines NaN^0 and 1^NaN as 1, which would hide an undefined value.
    return np.where(np.isnan(base) | np.isnan(exponent), np.nan, base**exponent)


def _comparison(test: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
    def compare(a: Array, b: Array) -> Array:
        tied = np.where(without_rounding(a - b, a, b) == 0, b, a)
        return np.where(np.isnan(a) | np.isnan(b), np.nan, test(tied, b))

    return compare


def _choose(condition: Array, then: Array, otherwise: Array) -> Array:
    return np.where(condition == 1, then, np.where(condition == 0, otherwise, np.nan))


def _rounded(x: Array) -> Array:
    """Halves go away from zero, as in a spreadsheet."""
    x = whole_if_tied(2 * x) / 2
    whole = np.trunc(x)
    return whole + np.sign(x) * (np.abs(x - whole) >= 0.5)


def _sorted(vector: Array) -> Array:
    return np.where(np.isnan(vector).any(axis=0), np.nan, np.sort(vector, axis=0))


def table_piece(x: Array, xs: Array, goes_on: bool) -> tuple[Array, Array]:
    """The piece of a rising table in which each x lies, and how far along it: from 0 to 1, unless the
    table goes on beyond its ends."""
    piece = np.searchsorted(xs[1:-1, 0], x)
    share = (x - xs[piece, 0]) / np.diff(xs[:, 0])[piece]
    return piece, share if goes_on else share.clip(0, 1)


def _interpolated(x: Array, xs: Array, ys: Array, goes_on: bool = False) -> Array:
    (piece, share), points = table_piece(x, xs, goes_on), np.arange(ys.shape[1])
    start, end = ys[piece, points], ys[piece + 1, points]
    return np.where(share == 1, end, start + share * (end - start))


ELEMENTWISE: dict[str, Callable[..., Array]] = {
    "abs": np.abs,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "floor": lambda x: np.floor(whole_if_tied(x)),
    "ceil": lambda x: np.ceil(whole_if_tied(x)),
    "sign": np.sign,
    "round": _rounded,
    "erf": sp.erf,
    "erfc": sp.erfc,
    "gamma": sp.gamma,
    "normal_cdf": sp.ndtr,
    "normal_quantile": sp.ndtri,
}
REDUCTIONS: dict[str, Callable[..., Array]] = {
    "sum": _total,
    "prod": lambda vector: vector.prod(axis=0),
    "least": lambda vector: vector.min(axis=0),
    "greatest": lambda vector: vector.max(axis=0),
}
OPERATIONS: dict[str, Callable[..., Array]] = {
    **ELEMENTWISE,
    **REDUCTIONS,
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": _power,
    "negate": np.negative,
    "square": np.square,
    "atan2": np.arctan2,
    "min": lambda *values: reduce(np.minimum, values),
    "max": lambda *values: reduce(np.maximum, values),
    "<": _comparison(np.less),
    "<=": _comparison(np.less_equal),
    "==": _comparison(np.equal),
    "!=": _comparison(np.not_equal),
    "and": lambda a, b: np.where((a == 0) | (b == 0), 0.0, a * b),
    "or": lambda a, b: np.where((a == 1) | (b == 1), 1.0, a + b),
    "if": _choose,
    # To another unit.
    "convert": lambda x, factor, offset: x * factor + offset,
    "vector": stacked,
    "cumsum": lambda vector: np.cumsum(vector, axis=0),
    "sort": _sorted,
    "interp": _interpolated,
    "extrapolate": partial(_interpolated, goes_on=True),
}
TABLES = ("interp", "extrapolate")
ELEMENTWISE_OPERATIONS = OPERATIONS.keys() - {*REDUCTIONS, "vector", "cumsum", "sort", *TABLES}
# Their detail is a function: one that is smooth, and one that is level between its steps.
MAPS = ("map", "steps")
STAIRS = ("floor", "ceil", "round", "steps")
# They pick one of their arguments' values.
CHOICES = ("if", "min", "max", "least", "greatest", "ranked")
