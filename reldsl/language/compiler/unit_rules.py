"""What arithmetic does to units. A value keeps its own, and is converted where it meets another."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from reldsl.errors import Fault, Span
from reldsl.language.compiler.scope import Scope, Value
from reldsl.problem.graph import Node, apply, constant
from reldsl.units.unit import PLAIN, Unit, snapped

_TEMPERATURE = (("temperature", 1.0),)
_DIFFERENCES = "write a difference of temperatures in [delta_degC], or subtract a reference"


def is_bare_zero(value: Value) -> bool:
    return not value.unit and value.node.is_constant and not value.node.detail.any()


def rescaled(node: Node, factor: float, offset: float = 0.0, span: Span | None = None) -> Node:
    factor, offset = snapped(factor), snapped(offset)
    if (factor, offset) == (1, 0):
        return node
    moved = apply("convert", node, constant(factor), constant(offset), span=span or node.span)
    if not moved.is_constant:
        return moved
    # So that 300 mm is 0.3 m to the last bit.
    values = np.reshape([*map(snapped, moved.detail.flat)], moved.detail.shape[:-1])
    return constant(values, moved.span, moved.threshold)


def are_alike(first: Unit, second: Unit) -> bool:
    return first.dimensions == second.dimensions


def converted(value: Value, unit: Unit) -> Node:
    """The value in a unit of the same dimensions. A temperature is taken as one, not as a difference."""
    present = value.unit
    if present == unit or (is_bare_zero(value) and not unit.zero):
        return value.node
    if present.angle != unit.angle and (present.counts_cycles or unit.counts_cycles):
        message = f"between {present} and {unit or 1} lies a factor of 2π, or none"
        raise Fault(message, "say which: a frequency f is the angular speed f * 2 * pi * 1 [rad]")
    for scale, other in ((present, unit), (unit, present)):
        if scale.zero and not other.zero and (other.is_difference or other.is_computed):
            kind = "is" if other.is_difference else "comes from a formula, and may be"
            message = f"one is a temperature in {scale}; the one in {other} {kind} a difference"
            raise Fault(message, "write differences in [delta_degC], or all temperatures in [K]")
    return rescaled(value.node, present.scale / unit.scale, (present.zero - unit.zero) / unit.scale)


def mismatch(action: str, first: tuple[str, Unit], second: tuple[str, Unit]) -> Fault:
    """Each of the two is a description and its unit."""
    units = first[1], second[1]
    help = "look for a missing factor or a wrong unit"
    ratio = dict(Unit.of([*units[0].powers, *units[1].to_power(-1).powers]).dimensions)
    if not all(units):
        unit = units[0] or units[1]
        help = (
            f"give the number its unit, as in 2 [{unit}], or divide the unit out with / 1 [{unit}]"
        )
    elif ratio in ({"length": 1, "time": -2}, {"length": -1, "time": 2}):
        help = "a mass becomes a weight when multiplied by 1 [g_0], which is standard gravity"
    elif abs(ratio.get("mass", 0)) == 1 and any(n.name == "g" for u in units for n, _ in u.powers):
        help = "[g] is the gram; standard gravity is [g_0]"
    both = " and ".join(f"{text} is {unit.in_words}" for text, unit in (first, second))
    return Fault(f"cannot {action}: {both}", help)


def alike(
    scope: Scope, values: Sequence[Value], action: str, unit: Unit | None = None
) -> tuple[list[Node], Unit]:
    """The values in one unit: that given, or else one that leaves the first varying value as it is."""
    if not any(value.unit for value in values):
        return [value.node for value in values], PLAIN
    lead = min(values, key=lambda value: (not value.unit, value.node.is_constant))
    for value in values:
        if not are_alike(value.unit, lead.unit) and (lead.unit.zero or not is_bare_zero(value)):
            pair = sorted((lead, value), key=values.index)
            raise mismatch(action, *((scope.quoted(value), value.unit) for value in pair))
        if not value.unit and not is_bare_zero(value):
            _check_bare(scope, value, lead.unit)
            if not lead.unit.angle and unit is None:
                unit = PLAIN
    unit = lead.unit if unit is None else unit
    nodes = [converted(value, unit) for value in values]
    return nodes, replace(unit, is_computed=any(value.unit.is_computed for value in values))


def _check_bare(scope: Scope, bare: Value, other: Unit) -> None:
    """A round number beside degrees or per cent is likely to be meant in them."""
    if other.is_number or bare.unit.is_computed or not bare.node.is_constant or bare.span is None:
        return
    largest = float(np.abs(bare.node.detail).max())
    if round(largest, 2) != largest or (not other.angle and largest <= 1):
        return
    meaning = "in radians" if other.angle else "a plain ratio"
    message = (
        f"{scope.quoted(bare)} has no unit, so it is {meaning}: {largest / other.scale:.4g} {other}"
    )
    help = f"write {largest:g} [{other}], or {largest:g} [rad] if you mean that"
    if not other.angle:
        help = f"write {largest:g} [{other}] if you mean that"
    if other.angle and largest > 2 * math.pi:
        raise Fault(message, help, bare.span)
    scope.warn(bare.span, message, help)


def plain(scope: Scope, value: Value, purpose: str) -> Node:
    """The value as a number without a unit. Degrees become radians, and per cent a fraction."""
    if value.unit.dimensions:
        message = (
            f"{purpose} must be a plain number, but {scope.quoted(value)} is {value.unit.in_words}"
        )
        raise Fault(message, f"divide the unit out, as in x / 1 [{value.unit}]", value.span)
    return converted(value, PLAIN)


def refuse_scale(scope: Scope, value: Value, action: str) -> None:
    """Twice 20 °C is neither 40 °C nor, for an engineer, 313 °C."""
    if value.unit.zero:
        message = f"cannot {action}: {scope.quoted(value)} is a temperature in {value.unit}"
        help = f"{_DIFFERENCES}; for its number in kelvin, divide it by 1 [K]"
        raise Fault(message, help, value.span)


def added(scope: Scope, operator: str, left: Value, right: Value, span: Span) -> Value:
    action = "add these" if operator == "+" else "subtract these"
    if not (left.unit.zero or right.unit.zero) or not are_alike(left.unit, right.unit):
        if left.unit.zero and is_bare_zero(right):
            return left
        nodes, unit = alike(scope, [left, right], action)
        return Value(apply(operator, *nodes, span=span), unit and replace(unit, is_computed=True))
    scale, other = (left, right) if left.unit.zero else (right, left)
    if operator == "-" and right.unit.zero:
        node = apply("-", left.node, converted(right, left.unit), span=span)
        return Value(node, replace(left.unit.difference, is_computed=True))
    # In 20 °C + 5 K the kelvins are a difference. In 293 K + 5 °C and 20 °C - 5 K they may not be.
    is_rise = operator == "+" and not other.unit.zero and (scale is left or other.unit.is_computed)
    if not (is_rise or other.unit.is_difference):
        message = f"cannot {action}: it is not clear which of them is a difference of temperatures"
        raise Fault(message, "write the difference in [delta_degC]; an average is mean([a, b])")
    nodes = [
        side.node if side is scale else converted(side, scale.unit.difference)
        for side in (left, right)
    ]
    return Value(apply(operator, *nodes, span=span), scale.unit)


def _is_one_of(value: Value) -> bool:
    """Whether it is a bare unit of temperature, such as 1 [degC]."""
    is_one = value.node.is_constant and bool((value.node.detail == 1).all())
    return is_one and value.unit.dimensions == _TEMPERATURE and not value.unit.is_difference


def multiplied(scope: Scope, operator: str, left: Value, right: Value, span: Span) -> Value:
    if not (left.unit or right.unit):
        return Value(apply(operator, left.node, right.node, span=span))
    if left.unit.zero or right.unit.zero:
        if operator == "/" and _is_one_of(right) and are_alike(left.unit, right.unit):
            return Value(apply("/", converted(left, right.unit), right.node, span=span))
        for one, number in ((left, right), (right, left)):
            if operator == "*" and _is_one_of(one) and not number.unit:
                return Value(apply("*", left.node, right.node, span=span), one.unit)
        for value in (left, right):
            refuse_scale(scope, value, "multiply or divide")
    other = right.unit if operator == "*" else right.unit.to_power(-1)
    product = Unit.of([*left.unit.powers, *other.powers])
    unit = product.tidied()
    if product.counts_cycles and product.angle != unit.angle:
        converted(Value(left.node, product), unit)
    # A plain factor leaves the unit as it was written.
    unit = next((unit for unit in (left.unit, right.unit) if unit == product), unit)
    node = rescaled(apply(operator, left.node, right.node, span=span), product.scale / unit.scale)
    return Value(node, unit and replace(unit, is_computed=True))


def raised(scope: Scope, base: Value, exponent: Value, span: Span) -> Value:
    power = plain(scope, exponent, "an exponent")
    is_fixed = power.is_constant and not power.length and np.isfinite(power.detail).all()
    if base.unit.dimensions and not is_fixed:
        message = (
            f"{scope.quoted(base)} is {base.unit.in_words}, so its exponent must be one constant"
        )
        raise Fault(message, f"divide the unit out, as in (x / 1 [{base.unit}])^n")
    if not base.unit.dimensions:
        return Value(apply("^", converted(base, PLAIN), power, span=span))
    return Value(
        apply("^", base.node, power, span=span), power_of(scope, base, power.detail.item())
    )


def power_of(scope: Scope, base: Value, exponent: float) -> Unit:
    refuse_scale(scope, base, "raise it to a power")
    return replace(base.unit.to_power(exponent), is_computed=True)
