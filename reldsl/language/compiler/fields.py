"""The correlation of a whole vector as the modes of a random field, where its rank allows."""

import hashlib
from typing import NamedTuple

import numpy as np

from reldsl.distributions.fields import Entries, NotDefinite, largest_change, leading_modes
from reldsl.distributions.nataf import (
    copula_from_spearman,
    hermite_coefficients,
    matrix_conversion,
    rank_coefficients,
)
from reldsl.errors import Fault, Span
from reldsl.language.compiler.scope import Scope
from reldsl.language.compiler.vectors import LARGEST_WHOLE
from reldsl.problem.variable import Variable
from reldsl.support.arrays import Array
from reldsl.support.threads import serial_blas

MAX_MODES = 1000
# A field that cannot be held whole may lose this much of a point's variance, if it must. Its standard
# deviation is a 300th of the field's.
_CUT_IF_NEEDED = 1e-5
# A shorter vector, or one with more modes than this part of its length, gains little from them, and
# keeps a slope of β for each element.
_SHORTEST, _WORTH_MODES = 20, 0.7
# A converted matrix is changed to a valid one: in silence up to the first, and never beyond the second.
_UNNOTICED, _LARGEST_CHANGE = 0.002, 0.05
# Scores that tell one distribution from another, and columns one kernel from another.
_TELLING_SCORES, _TELLING_COLUMNS = np.linspace(-4, 4, 9), 8
# A design compiles its model for every value that it tries.
_REMEMBERED = 4
_ROUGH = (
    "take fewer points, a longer 'length', or a smoother kernel: squared_exponential and matern52 "
    "need far fewer modes than exponential. Write a common cause as a variable of its own"
)


class _Found(NamedTuple):
    modes: Array | None
    change: float = 0.0


_remembered: dict[bytes, _Found] = {}


def field_modes(
    scope: Scope, variable: Variable, kind: str, written: Entries, key: bytes, span: Span
) -> Array | None:
    """The modes of a vector, or None if it is better correlated pair by pair. `key` tells the points apart."""
    size = variable.node.size
    is_large = size > LARGEST_WHOLE
    if not is_large and (size < _SHORTEST or variable.is_discrete or not variable.is_random.all()):
        return None
    if not variable.is_random.all():
        message = f"some elements of {variable.name} have no spread, and it is too long for that"
        raise Fault(message, "give each a spread, and multiply by a vector of 0 and 1", span)
    rows = np.arange(size)
    columns = written(rows[:, None], rows[:: -(-size // _TELLING_COLUMNS)])
    values = variable.marginal.from_score(_TELLING_SCORES)
    key = hashlib.sha256(key + kind.encode() + columns.tobytes() + values.tobytes()).digest()
    if key not in _remembered:
        if len(_remembered) >= _REMEMBERED:
            _remembered.pop(next(iter(_remembered)), None)
        # The same bits on any number of cores, or a solve could not replay its stored runs.
        with serial_blas():
            _remembered[key] = _search(variable, kind, written, span)
    modes, change = _remembered[key]
    if modes is None and is_large:
        message = (
            f"more than {LARGEST_WHOLE:,} variables are correlated, and they need more than the "
            f"limit of {MAX_MODES:,} modes"
        )
        raise Fault(message, _ROUGH, span)
    if change > _LARGEST_CHANGE:
        message = f"no field of this distribution has this {kind.title()} correlation"
        help = f"the nearest differs by {change:.1g}; write kind = copula for that of its scores"
        raise Fault(message, help, span)
    if change > _UNNOTICED:
        message = f"the correlations are changed by up to {change:.1g} to suit this distribution"
        scope.warn(span, message, "with kind = copula they are those of its scores, and exact")
    return modes


def _search(variable: Variable, kind: str, written: Entries, span: Span) -> _Found:
    size, converted = variable.node.size, _converted(variable, kind, written)
    most = MAX_MODES if size > LARGEST_WHOLE else int(_WORTH_MODES * size)
    try:
        modes = leading_modes(written, converted, size, most)
        if modes is None and size > LARGEST_WHOLE:
            modes = leading_modes(written, converted, size, most, _CUT_IF_NEEDED)
        if modes is None:
            return _Found(None)
        change = largest_change(converted or written, modes)
        if not change <= _UNNOTICED and converted is None:
            raise NotDefinite
        return _Found(modes, change)
    except NotDefinite:
        if size <= LARGEST_WHOLE:
            return _Found(None)
        message = "the correlations contradict each other: their matrix is not positive definite"
        raise Fault(
            message, "write sums and products of kernels, with positive weights", span
        ) from None


def _converted(variable: Variable, kind: str, written: Entries) -> Entries | None:
    """The correlations of the scores, if they are not the written ones."""
    marginal = variable.marginal
    if kind == "copula" or (kind == "pearson" and marginal.is_normal):
        return None
    if kind == "spearman" and not variable.is_discrete:
        return lambda rows, columns: copula_from_spearman(written(rows, columns))
    series_of = hermite_coefficients if kind == "pearson" else rank_coefficients
    places = range(1 if marginal.is_alike else variable.node.size)
    convert = matrix_conversion([series_of(marginal.element(place)) for place in places])
    return lambda rows, columns: convert(written(rows, columns), rows, columns)
