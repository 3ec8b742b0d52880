"""Functions of numbers and vectors."""

import math

import numpy as np

from reldsl.compiler.angles import check_angle
from reldsl.compiler.built_ins.signature import Arguments, BuiltIn
from reldsl.compiler.scope import Scope, Value
from reldsl.compiler.units import rules
from reldsl.compiler.vectors import check_lengths, refuse_matrix
from reldsl.errors import Fault
from reldsl.problem.graph import UNSAID_ENDS, apply, constant, is_beyond_table
from reldsl.problem.operations import ELEMENTWISE, STAIRS
from reldsl.units.unit import PLAIN, RATIO


def _elementwise(scope: Scope, call: Arguments) -> Value:
    name, x, span = call.function, call.values["x"], call.span
    check_lengths(scope, [x], span)
    if name in ("abs", "sign"):
        rules.refuse_scale(scope, x, f"take its {name}")
        node = apply(name, x.node, span=span)
        return Value(node, x.unit) if name == "abs" else Value(node)
    if name == "sqrt" and x.unit.dimensions:
        return Value(apply(name, x.node, span=span), rules.power_of(scope, x, 0.5))
    if name in STAIRS and not x.unit.is_number:
        message = f"{scope.quoted(x)} is {x.unit.in_words}, and {name} would depend on that unit"
        help = f"name the step, as in {name}(x / 1 [{x.unit}]) * 1 [{x.unit}]"
        if not (x.unit.dimensions or x.unit.angle):
            help += f"; for the plain number, {name}(x / 100 [%])"
        raise Fault(message, help)
    if not x.unit:
        check_angle(scope, name, x.node, span)
    node = apply(name, rules.plain(scope, x, f"the argument of {name}"), span=span)
    return Value(node, RATIO if name in ("asin", "acos", "atan") else PLAIN)


def _radians(scope: Scope, call: Arguments) -> Value:
    x = call.values["x"]
    if x.unit.angle:
        return Value(rules.plain(scope, x, "an angle"))
    degrees = rules.plain(scope, x, "an angle")
    return Value(apply("*", degrees, constant(math.pi / 180), span=call.span), RATIO)


def _atan2(scope: Scope, call: Arguments) -> Value:
    values = [*call.values.values()]
    check_lengths(scope, values, call.span)
    for value in values:
        rules.refuse_scale(scope, value, "take an angle of it")
    nodes, _ = rules.alike(scope, values, "take the angle of these")
    return Value(apply("atan2", *nodes, span=call.span), RATIO)


def _dot(scope: Scope, call: Arguments) -> Value:
    values = [*call.values.values()]
    check_lengths(scope, values, call.span)
    if not all(value.node.length for value in values):
        raise Fault("dot takes two vectors", "write '*' to multiply by one value")
    product = rules.multiplied(scope, "*", values[0], values[1], call.span)
    refuse_matrix(product, "an argument of dot")
    return Value(apply("sum", product.node, span=call.span), product.unit)


def _of_a_vector(scope: Scope, call: Arguments) -> Value:
    name, values, span = call.function, [*call.values.values()], call.span
    if len(values) > 1:
        check_lengths(scope, values, span)
        nodes, unit = rules.alike(scope, values, f"take the {name} of these")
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
        rules.refuse_scale(scope, values[0], "add these up")
    elif name == "prod" and unit.dimensions:
        unit = rules.power_of(scope, values[0], vector.length)
    elif name == "prod":
        return Value(apply(name, rules.plain(scope, values[0], "a factor"), span=span))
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
    (at, places), _ = rules.alike(scope, [x, xs], "look this up")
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
    "dot": BuiltIn(_dot, ("a", "b")),
    **dict.fromkeys(("min", "max"), BuiltIn(_of_a_vector, None)),
    "interp": BuiltIn(_interp, ("x", "xs", "ys"), ("beyond",), takes_names=True, words=("beyond",)),
}
