"""The functions that the language has built in."""

import math
from collections.abc import Callable, Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np

from reldsl.errors import Fault, Span
from reldsl.language.compiler import unit_rules
from reldsl.language.compiler.columns import note_column, read_column
from reldsl.language.compiler.scope import Scope, Value
from reldsl.language.compiler.vectors import (
    LARGEST_WHOLE,
    charge_matrix,
    check_lengths,
    is_matrix,
    refuse_matrix,
    refuse_threshold,
)
from reldsl.language.syntax import tree
from reldsl.language.syntax.tokens import MAX_VECTOR_LENGTH
from reldsl.problem.graph import (
    UNSAID_ENDS,
    Node,
    Program,
    ancestry,
    apply,
    constant,
    is_beyond_table,
    is_source,
)
from reldsl.problem.operations import ELEMENTWISE, STAIRS
from reldsl.problem.random_vector import RandomVector
from reldsl.support.arrays import Array, without_rounding
from reldsl.units.unit import PLAIN, RATIO, snapped


class Arguments(NamedTuple):
    """The arguments of one call, by parameter and in the order of the parameters."""

    function: str
    values: Mapping[str, Value]
    texts: Mapping[str, tree.Expression]
    span: Span


class BuiltIn(NamedTuple):
    build: Callable[[Scope, Arguments], Value]
    # None for one or more.
    required: tuple[str, ...] | None = ("x",)
    optional: tuple[str, ...] = ()
    takes_names: bool = False
    # Whether its arguments are text, and not values.
    takes_text: bool = False
    # The last of its optional parameters, which take a word and no value.
    words: tuple[str, ...] = ()


# In radians, sin and cos are seldom wanted beyond a full turn, nor tan beyond its first pole.
_LARGEST_IN_RADIANS = {"sin": 2 * np.pi, "cos": 2 * np.pi, "tan": np.pi / 2}
_FULL_TURN = 360
# As in sin(2 * theta). A larger factor makes a phase, as in sin(2 * pi * t).
_LARGEST_FACTOR = 2.0
_PLAIN = ("+", "-", "*", "/", "negate", "index", "vector", "constant", "variable", "min", "max")
_MOST_NODES = 40


def check_angle(scope: Scope, function: str, angle: Node, span: Span) -> None:
    if function not in _LARGEST_IN_RADIANS or is_matrix(angle):
        return
    nodes = ancestry([angle], is_source)
    if len(nodes) > _MOST_NODES or not all(map(_keeps_units, nodes)):
        return
    sources = [node for node in nodes if is_source(node)]
    variables = [scope.variables.get(n.detail) for n in ancestry(sources) if is_source(n)]
    if None in variables:
        return
    vector = RandomVector(tuple(filter(None, variables)))
    medians = vector.to_physical(np.zeros((1, vector.dimension))) if variables else {}
    value = float(np.abs(Program([angle])(medians, 1)[0]).max())
    # A constant that came from pi has endless digits; an angle in degrees is a round number.
    parts = [float(np.abs(medians[node]).max()) for node in sources] or [value]
    least = _LARGEST_IN_RADIANS[function]
    is_round = bool(sources) or round(value, 2) == value
    if is_round and least < value <= _FULL_TURN and least < max(parts) <= _FULL_TURN:
        scope.warn(
            span,
            f"{function} takes radians, and this angle of about {value:.3g} looks like degrees",
            "if it is in degrees, declare it in [deg], or write radians(...)",
        )


def _keeps_units(node: Node) -> bool:
    """Sums of angles and small multiples do. A product of two variables is a phase, as ω t is."""
    if node.operation != "*":
        return node.operation in _PLAIN
    return any(a.is_constant and np.abs(a.detail).max() <= _LARGEST_FACTOR for a in node.arguments)


# --- Functions of numbers and vectors.


def _elementwise(scope: Scope, call: Arguments) -> Value:
    name, x, span = call.function, call.values["x"], call.span
    check_lengths(scope, [x], span)
    if name in ("abs", "sign"):
        unit_rules.refuse_scale(scope, x, f"take its {name}")
        node = apply(name, x.node, span=span)
        return Value(node, x.unit) if name == "abs" else Value(node)
    if name == "sqrt" and x.unit.dimensions:
        return Value(apply(name, x.node, span=span), unit_rules.power_of(scope, x, 0.5))
    if name in STAIRS and not x.unit.is_number:
        message = f"{scope.quoted(x)} is {x.unit.in_words}, and {name} would depend on that unit"
        help = f"name the step, as in {name}(x / 1 [{x.unit}]) * 1 [{x.unit}]"
        if not (x.unit.dimensions or x.unit.angle):
            help += f"; for the plain number, {name}(x / 100 [%])"
        raise Fault(message, help)
    if not x.unit:
        check_angle(scope, name, x.node, span)
    node = apply(name, unit_rules.plain(scope, x, f"the argument of {name}"), span=span)
    return Value(node, RATIO if name in ("asin", "acos", "atan") else PLAIN)


def _radians(scope: Scope, call: Arguments) -> Value:
    x = call.values["x"]
    if x.unit.angle:
        return Value(unit_rules.plain(scope, x, "an angle"))
    degrees = unit_rules.plain(scope, x, "an angle")
    return Value(apply("*", degrees, constant(math.pi / 180), span=call.span), RATIO)


def _atan2(scope: Scope, call: Arguments) -> Value:
    values = [*call.values.values()]
    check_lengths(scope, values, call.span)
    for value in values:
        unit_rules.refuse_scale(scope, value, "take an angle of it")
    nodes, _ = unit_rules.alike(scope, values, "take the angle of these")
    return Value(apply("atan2", *nodes, span=call.span), RATIO)


def _mod(scope: Scope, call: Arguments) -> Value:
    """The remainder has the sign of the divisor, as in a spreadsheet."""
    values, span = [*call.values.values()], call.span
    for value in values:
        refuse_matrix(value, "an argument of mod")
        unit_rules.refuse_scale(scope, value, "take a remainder")
    check_lengths(scope, values, span)
    (a, b), unit = unit_rules.alike(scope, values, "take the remainder of these")
    whole = apply("*", b, apply("floor", apply("/", a, b, span=span), span=span), span=span)
    rest = apply("-", a, whole, span=span)
    if rest.is_constant:
        exact = without_rounding(rest.detail, a.detail, whole.detail)
        rest = constant(exact[..., 0], span, rest.threshold)
    return Value(rest, unit)


def _length(scope: Scope, call: Arguments) -> Value:
    vector = call.values["v"]
    if vector.node.length is None:
        help = "it counts the elements of a vector, such as [1, 2, 3]"
        scope.warn(call.span, "length of a single value is 1", help)
    return Value(constant(vector.node.size, call.span))


def _dot(scope: Scope, call: Arguments) -> Value:
    values = [*call.values.values()]
    check_lengths(scope, values, call.span)
    if not all(value.node.length for value in values):
        raise Fault("dot takes two vectors", "write '*' to multiply by one value")
    product = unit_rules.multiplied(scope, "*", values[0], values[1], call.span)
    refuse_matrix(product, "an argument of dot")
    return Value(apply("sum", product.node, span=call.span), product.unit)


def _of_a_vector(scope: Scope, call: Arguments) -> Value:
    name, values, span = call.function, [*call.values.values()], call.span
    if len(values) > 1:
        check_lengths(scope, values, span)
        nodes, unit = unit_rules.alike(scope, values, f"take the {name} of these")
        return Value(apply(name, *nodes, span=span), unit)
    vector, unit, _ = values[0]
    refuse_matrix(values[0], f"the argument of {name}")
    if vector.length is None:
        help = f"remove {name}(...), or give it a vector, as declared by S[50] ~ ..."
        if name == "mean":
            help = "it averages the elements of a vector; a distribution's mean is expectation(X)"
        scope.warn(span, f"{name} of a single value is that value itself", help)
        return values[0]
    if name == "mean":
        total = apply("sum", vector, span=span)
        return Value(apply("/", total, constant(vector.length), span=span), unit)
    if name in ("sum", "cumsum"):
        unit_rules.refuse_scale(scope, values[0], "add these up")
    elif name == "prod" and unit.dimensions:
        unit = unit_rules.power_of(scope, values[0], vector.length)
    elif name == "prod":
        return Value(apply(name, unit_rules.plain(scope, values[0], "a factor"), span=span))
    return Value(
        apply({"min": "least", "max": "greatest"}.get(name, name), vector, span=span), unit
    )


def _interp(scope: Scope, call: Arguments) -> Value:
    x, xs, ys = call.values.values()
    for value in (x, xs, ys):
        refuse_matrix(value, "an argument of interp")
    if not xs.node.is_constant or xs.node.size < 2 or ys.node.length != xs.node.length:
        message = "interp takes a constant vector of at least two places, and as many values"
        raise Fault(message, "as in interp(x, [0, 10, 20], [1, 0.8, 0.3])")
    (at, places), _ = unit_rules.alike(scope, [x, xs], "look this up")
    rises, heights = np.diff(places.detail[:, 0]), ys.node
    if not (np.isfinite(rises).all() and ((rises > 0).all() or (rises < 0).all())):
        raise Fault("these places must all rise, or all fall", "sort the table", xs.span)
    if rises[0] < 0:
        at, places = (apply("negate", node, span=call.span) for node in (at, places))
    beyond, is_known = _beyond(call), at.is_constant and heights.is_constant
    # A solve says whether the others matter.
    if is_known and not beyond and is_beyond_table(at.detail, places, heights).any():
        help = (
            "write beyond = linear to go on with its end slopes, or beyond = level if that is meant"
        )
        scope.warn(call.span, "this lies beyond the ends of the table, where it stays level", help)
    operation, detail = "extrapolate" if beyond == "linear" else "interp", beyond or UNSAID_ENDS
    return Value(apply(operation, at, places, heights, detail=detail, span=call.span), ys.unit)


def _beyond(call: Arguments) -> str:
    if (written := call.texts.get("beyond")) is None:
        return ""
    word = str(getattr(written, "text", None) or getattr(written, "value", "")).casefold()
    if word not in ("linear", "level"):
        raise Fault("this is not one of the choices", "write linear or level", written.span)
    return word


MATHEMATICS = {
    **dict.fromkeys(ELEMENTWISE, BuiltIn(_elementwise)),
    "radians": BuiltIn(_radians),
    "atan2": BuiltIn(_atan2, ("y", "x")),
    **dict.fromkeys(("sum", "prod", "mean", "cumsum", "sort"), BuiltIn(_of_a_vector)),
    "mod": BuiltIn(_mod, ("a", "b")),
    "length": BuiltIn(_length, ("v",)),
    "dot": BuiltIn(_dot, ("a", "b")),
    **dict.fromkeys(("min", "max"), BuiltIn(_of_a_vector, None)),
    "interp": BuiltIn(_interp, ("x", "xs", "ys"), ("beyond",), takes_names=True, words=("beyond",)),
}


# --- Functions that make constant vectors and matrices: ranges, columns of files, and kernels.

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
    ends, unit = unit_rules.alike(
        scope, [call.values["first"], call.values["last"]], "make a range of these"
    )
    first, last = (node.detail.item() for node in ends)
    if given := call.values.get("step"):
        one = Value(constant(1.0), unit.difference, call.values["last"].span)
        step = given._replace(unit=given.unit.difference)
        size = unit_rules.alike(scope, [one, step], "take these steps", one.unit)[0][
            1
        ].detail.item()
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
    given = {key: value._replace(unit=value.unit.difference) for key, value in call.values.items()}
    length = given.pop("length")
    check_lengths(scope, [*given.values()], call.span)
    *axes, reach = (
        node.detail[..., 0]
        for node in unit_rules.alike(scope, [*given.values(), length], "compare these")[0]
    )
    if reach <= 0:
        raise Fault(
            "'length' must be positive", "it is where the correlation has faded", length.span
        )
    size, shape = len(axes[0]), _KERNELS[call.function]
    charge_matrix(scope, size, call.span)

    def entries(rows: Array, columns: Array) -> Array:
        with np.errstate(all="ignore"):
            distances = reduce(np.hypot, (np.abs(axis[rows] - axis[columns]) for axis in axes))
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
