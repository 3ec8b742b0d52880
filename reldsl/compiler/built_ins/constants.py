"""Functions that make constant vectors and matrices: ranges, columns of files, and kernels."""

from collections.abc import Callable
from functools import reduce

import numpy as np

from reldsl.compiler.built_ins.signature import Arguments, BuiltIn
from reldsl.compiler.columns import note_column
from reldsl.compiler.scope import Scope, Value
from reldsl.compiler.tables import read_column
from reldsl.compiler.units import rules
from reldsl.compiler.vectors import (
    LARGEST_WHOLE,
    charge_matrix,
    check_lengths,
    refuse_matrix,
    refuse_threshold,
)
from reldsl.errors import Fault
from reldsl.numerics.arrays import Array
from reldsl.problem.graph import Node, constant
from reldsl.syntax.tokens import MAX_VECTOR_LENGTH
from reldsl.units.unit import snapped

# In lengths. Every kernel is 0 there, and its polynomial is still finite.
_FADED = 1e4
# A number of steps this near to a whole one is whole but for rounding.
_ROUNDING = 1e-9
# Of the distance over the length. Rasmussen and Williams, "Gaussian Processes for Machine
# Learning", eq. 4.17, for the last two.
_KERNELS: dict[str, Callable[[Array], Array]] = {
    "exponential": lambda r: np.exp(-r),
    "squared_exponential": lambda r: np.exp(-(r**2)),
    "matern32": lambda r: (1 + np.sqrt(3) * r) * np.exp(-np.sqrt(3) * r),
    "matern52": lambda r: (1 + np.sqrt(5) * r + 5 * r**2 / 3) * np.exp(-np.sqrt(5) * r),
}


def _check_constant(call: Arguments, vectors: tuple[str, ...] = ()) -> None:
    for name, value in call.values.items():
        node, purpose = value.node, f"'{name}' of {call.function}"
        refuse_matrix(value, purpose)
        refuse_threshold(node, value.span, call.function)
        if (
            not node.is_constant
            or not np.isfinite(node.detail).all()
            or bool(node.length) != (name in vectors)
        ):
            wanted = "a constant vector" if name in vectors else "one constant number"
            raise Fault(f"{purpose} must be {wanted}", "use numbers and constants here", value.span)


def _range(scope: Scope, call: Arguments) -> Value:
    _check_constant(call)
    ends, unit = rules.alike(
        scope, [call.values["first"], call.values["last"]], "make a range of these"
    )
    first, last = (node.detail.item() for node in ends)
    if given := call.values.get("step"):
        one = Value(constant(1.0), unit.difference, call.values["last"].span)
        step = given._replace(unit=given.unit.difference)
        size = rules.alike(scope, [one, step], "take these steps", one.unit)[0][1].detail.item()
    else:
        size = 1.0
    count = (last - first) / size if size else -1
    if count < 0:
        raise Fault("these steps never reach the end of the range", "check the sign of 'step'")
    if count > MAX_VECTOR_LENGTH - 0.5:
        message = f"this range has more than the limit of {MAX_VECTOR_LENGTH:,} values"
        raise Fault(message, "take longer steps")
    if abs(count - round(count)) > _ROUNDING * max(count, 1):
        message = f"steps of {size:g} from {first:g} do not end at {last:g}"
        raise Fault(message, "a range includes both its ends; change one, or the step")
    values = np.linspace(first, last, round(count) + 1)
    values[np.abs(values) < _ROUNDING * abs(size)] = 0.0
    return Value(constant([*map(snapped, values)], call.span), unit)


def _column(scope: Scope, call: Arguments) -> Value:
    file = call.texts["file"]
    column, _ = read_column(scope, file, call.texts["name"], call.texts)
    if not 1 <= len(column.values) <= MAX_VECTOR_LENGTH:
        message = f"this column has {len(column.values):,} values"
        raise Fault(
            message, f"a vector has from 1 to the limit of {MAX_VECTOR_LENGTH:,}", file.span
        )
    node = note_column(scope, column, file.span, call.span)
    scope.read_numbers += [node.detail, *[np.array(column.sides)] * any(column.sides)]
    return Value(node)


def _kernel(scope: Scope, call: Arguments) -> Value:
    _check_constant(call, ("x", "y"))
    given = {key: own._replace(unit=own.unit.difference) for key, own in call.values.items()}
    length = given.pop("length")
    check_lengths(scope, [*given.values()], call.span)
    *axes, reach = (
        node.detail[..., 0]
        for node in rules.alike(scope, [*given.values(), length], "compare these")[0]
    )
    if reach <= 0:
        raise Fault(
            "'length' must be positive", "it is where the correlation has faded", length.span
        )
    size, shape = len(axes[0]), _KERNELS[call.function]
    charge_matrix(scope, size, call.span)

    def entries(rows: Array, columns: Array) -> Array:
        with np.errstate(all="ignore"):
            distances = reduce(np.hypot, (np.abs(own[rows] - own[columns]) for own in axes))
            return shape(np.minimum(distances / reach, _FADED))

    if size > LARGEST_WHOLE:
        node = Node("matrix", (), size, entries, call.span)
    else:
        node = constant(entries(np.arange(size)[:, None], np.arange(size)), call.span)
    scope.places[node] = {_label(scope, call, key): given[key].node.detail[:, 0] for key in given}
    return Value(node)


def _label(scope: Scope, call: Arguments, key: str) -> str:
    text, unit = " ".join(scope.text(call.texts[key].span).split()), call.values[key].unit
    return f"{text} ({unit})" if unit else text


CONSTANTS = {
    "range": BuiltIn(_range, ("first", "last"), ("step",), takes_names=True),
    "column": BuiltIn(_column, ("file", "name"), ("sheet", "decimal"), True, takes_text=True),
    **dict.fromkeys(_KERNELS, BuiltIn(_kernel, ("x", "length"), ("y",), takes_names=True)),
}
