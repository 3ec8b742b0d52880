"""Columns of tables in a model: reading them, and following their numbers through its formulas."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import astuple, replace
from pathlib import Path

import numpy as np

from reldsl.errors import Fault, Remark, Span
from reldsl.files.header import Key
from reldsl.files.table import Measurements, ReadingOptions, read_measurements
from reldsl.language.compiler.scope import ColumnValues, Reported, Scope, Value
from reldsl.language.compiler.unit_rules import rescaled
from reldsl.language.syntax import tree
from reldsl.problem.graph import Node, constant
from reldsl.units.names import METRIC_UNITS
from reldsl.units.origins import Origin, is_near_one
from reldsl.units.unit import Unit

# Their result is in the unit of their arguments.
_KEEP_UNIT = ("abs", "sum", "mean", "cumsum", "sort", "min", "max", "round", "floor", "ceil")
_PER_CENT = Unit.of([(METRIC_UNITS["%"], 1.0)])
_RISING = ("log", "log10", "sqrt", "exp")


def note_column(scope: Scope, column: Measurements, file: Span, span: Span | None) -> Node:
    node = constant(column.values, span)
    scope.origins[node] = Origin.of(column.heading)
    scope.samples[node] = sample = ColumnValues(np.array(column.sides), column, scope.placed(file))
    if column.objection:
        scope.untaken[sample.span] = column.objection
    return node


def inherit(scope: Scope, node: Node, parent: Node) -> None:
    """Passes on what is known of a column's numbers to another node that holds them."""
    if parent in scope.origins:
        scope.origins[node] = scope.origins[parent]
    if parent in scope.samples:
        scope.samples[node] = scope.samples[parent]


def sides_of(scope: Scope, node: Node, is_count: bool = False) -> list[int]:
    """The censoring of fitted or observed values: 1 for a lower bound, -1 for an upper one, and else 0."""
    if (sample := scope.samples.get(node)) is None:
        return [0] * node.size
    scope.untaken.pop(sample.span, None)
    # Counts tie, and are often 0.
    for doubt in filter(None, [sample.column.left_out, *sample.column.doubts * (not is_count)]):
        scope.warn(sample.span, *doubt)
    return sample.sides.tolist()


def refuse_sample(scope: Scope, value: Value) -> None:
    """A column with a gap or a bound can be fitted or observed, and is no vector otherwise."""
    if (sample := scope.samples.get(value.node)) and sample.column.objection:
        scope.untaken.pop(sample.span, None)
        scope.error(sample.span, *sample.column.objection)
        raise Reported


def in_unit(scope: Scope, value: Value, unit: Unit) -> Node:
    """Bare numbers that are to be in this unit. Those of a column that names its own are converted."""
    if (origin := scope.origins.get(value.node)) is None or value.span is None:
        return value.node
    try:
        factor, offset, remark = origin.conversion(unit)
    except Fault as fault:
        raise Fault(fault.message, fault.help, value.span) from None
    if remark:
        scope.warn(value.span, *remark)
    # A node of its own, so that it is not converted twice.
    node = rescaled(value.node, factor, offset)
    node = constant(node.detail[..., 0], node.span, node.threshold) if node.is_constant else node
    if value.node in scope.samples:
        scope.samples[node] = scope.samples[value.node]
    return node


def follow(scope: Scope, part: tree.Expression, values: Sequence[Value], result: Value) -> None:
    """Notes what the result of one operation keeps of the columns among its operands."""
    is_own_call = isinstance(part, tree.Call) and part.function.text in scope.functions
    if is_own_call or any(result.node is value.node for value in values):
        return
    for value in (value for value in values if value.node in scope.samples):
        if sample := _kept_sample(scope.samples[value.node], value, part, values):
            scope.samples[result.node] = sample
        else:
            refuse_sample(scope, value)
    if any(value.node in scope.origins and not value.unit for value in values):
        origin = _origin(scope, part, values)
        if origin and not result.unit:
            scope.origins[result.node] = origin
        elif origin and isinstance(part, tree.Arithmetic):
            _check_given_unit(scope, origin, values, result)


def _kept_sample(
    sample: ColumnValues, value: Value, part: tree.Expression, values: Sequence[Value]
) -> ColumnValues | None:
    """A bound stays one under whatever keeps the order of values."""
    others = [other.node for other in values if other is not value]
    match part:
        case tree.Index() if not others:
            return sample
        case tree.Index(last=last) if last and value is values[0] and sample.sides.any():
            first, end = (int(node.detail.item()) for node in others)
            return sample._replace(sides=sample.sides[first - 1 : end])
        case tree.Call() if part.function.text in _RISING:
            return sample
        case tree.Arithmetic() if all(other.is_constant and not other.length for other in others):
            sign = ("+", *part.operators)[
                next(i for i, other in enumerate(values) if other is value)
            ]
            is_sum = part.operators[0] in "+-"
            if sign in "+*" and (is_sum or all(other.detail.item() > 0 for other in others)):
                return sample
    return None


def _origin(scope: Scope, part: tree.Expression, values: Sequence[Value]) -> Origin | None:
    first = scope.origins.get(values[0].node)
    name = part.function.text if isinstance(part, tree.Call) else ""
    match part:
        case tree.Index() | tree.Negation():
            return first
        case tree.Arithmetic(operators=("^",)):
            power = values[1].node
            is_fixed = power.is_constant and not power.length and abs(power.detail.item()) < 10
            return first.to_power(power.detail.item()) if first and is_fixed else None
        case tree.Arithmetic() if part.operators[0] in "*/":
            return _product(scope, values, ("*", *part.operators))
        case tree.Arithmetic() | tree.Vector():
            return _common(scope, values, is_sum=isinstance(part, tree.Arithmetic))
        case tree.Choice():
            return _common(scope, values[1:], is_sum=False)
    if name == "sqrt":
        return first and first.to_power(0.5)
    if name == "dot":
        return _product(scope, values, ("*", "*"))
    if name == "interp" and isinstance(part, tree.Call):
        by_name = [e.key.text for e in part.named if e.key.text != "beyond"]
        place = len(part.positional) + by_name.index("ys") if "ys" in by_name else 2
        return scope.origins.get(values[place].node)
    return _common(scope, values, is_sum=False) if name in _KEEP_UNIT else None


def _product(scope: Scope, values: Sequence[Value], signs: Sequence[str]) -> Origin:
    origins = [None if value.unit else scope.origins.get(value.node) for value in values]
    if sum(origin is not None for origin in origins) > 1 and any(map(_has_dimensions, origins)):
        # Beside a column with a unit, one of ratios or without any only weighs it.
        for place, source in enumerate(origins):
            if source is not None and not _has_dimensions(source):
                if not any(_is_number(value, 100) or _is_number(value, 0.01) for value in values):
                    _check_per_cent(scope, source, values[place])
                origins[place] = None
    product = Origin(())
    for value, source, sign in zip(values, origins, signs, strict=True):
        source = source or _as_factor(value.node)
        product = product.times(source if sign == "*" else source.to_power(-1))
    return product


def _has_dimensions(origin: Origin | None) -> bool:
    return origin is not None and any(unit.dimensions for unit in origin.units)


def _as_factor(node: Node) -> Origin:
    if not node.is_constant:
        return Origin((), is_blurred=True)
    size = float(np.median(np.abs(node.detail)))
    size = size if 0 < size < math.inf else 1.0
    return Origin((), weight=size) if node.length else Origin((), (size,))


def _common(scope: Scope, values: Sequence[Value], is_sum: bool) -> Origin | None:
    """The origin of values that must share a unit. A bare number beside a column is in the column's."""
    found = [(value, scope.origins[value.node]) for value in values if value.node in scope.origins]
    if not found or any(value.unit for value in values):
        return None
    lead, origin = found[0]
    if len(found) > 1:
        # The one that is least changed says best what unit they are all in.
        lead, origin = min(found, key=lambda pair: (not pair[1].units, bool(pair[1].factors)))
    for value, other in found:
        if value.span and (units := other.unconverted_beside(origin)):
            message = "this is from a column in {}, and is not converted to meet one in {}"
            help = "write each column's unit straight after it"
            scope.warn(value.span, message.format(*units), help)
    if is_sum and any(_is_number(value, 1) for value in values):
        _check_per_cent(scope, origin, lead)
    return replace(origin, is_shifted=True) if is_sum else origin


def _is_number(value: Value, number: float) -> bool:
    return value.node.is_constant and not value.node.length and value.node.detail.item() == number


def _check_per_cent(scope: Scope, origin: Origin, value: Value) -> None:
    """Checks the per cent signs of numbers that are used as fractions."""
    if value.span is None:
        return
    if origin.is_fraction and origin.has_factor(0.01) and not origin.has_factor(100):
        message = "the column's cells show per cent, and are read as fractions already"
        scope.warn(value.span, message, "remove the division by 100")
    elif is_near_one(origin.factor) and any(unit.is_same_as(_PER_CENT) for unit in origin.units):
        message = "the column's heading says %, but its values are not converted to fractions"
        scope.warn(value.span, message, "write [%] straight after the column")


def _check_given_unit(scope: Scope, origin: Origin, values: Sequence[Value], result: Value) -> None:
    """Checks the unit in `column(...) * 1 [mm]`. A later factor may yet convert it, so it is left as it is."""
    given, *others = (value for value in values if value.unit)
    if others or result.span is None:
        return
    is_bare_unit = given.node.is_constant and given.unit == result.unit
    if not is_bare_unit or (stated := origin.stated(given.unit).unit) is None:
        size = _as_factor(given.node).factor
        bare = tuple(factor for factor in origin.factors if not math.isclose(factor, size))
        _check_per_cent(scope, replace(origin, factors=bare, weight=1.0), result)
    elif not (stated.is_same_as(given.unit) or origin.is_converted(stated, given.unit)):
        says = "shows per cent" if origin.is_fraction else f"is in {stated}"
        message = (
            f"the column {says}, but is given the unit {given.unit} here without being converted"
        )
        help = f"write [{given.unit}] straight after the column, which converts it"
        scope.warn(result.span, message, help)


def text_of(scope: Scope, key: str, written: tree.Expression) -> str:
    if isinstance(written, tree.Number) and key == "sheet":
        return scope.text(written.span)
    if not isinstance(written, tree.String):
        raise Fault(f"'{key}' must be text", f'write {key} = "..."', written.span)
    return written.value


def _key(scope: Scope, column: tree.Expression) -> Key:
    if isinstance(column, tree.Number) and column.value.is_integer():
        return int(column.value)
    if not isinstance(column, tree.String):
        raise Fault("this names no column", "write its name in quotes, or its place", column.span)
    return column.value


def path_of(scope: Scope, file: tree.Expression) -> Path:
    return scope.place.folder / text_of(scope, "file", file).replace("\\", "/")


def reading_options(scope: Scope, options: Mapping[str, tree.Expression]) -> ReadingOptions:
    said = {
        key: text_of(scope, key, options[key]) for key in ReadingOptions._fields if key in options
    }
    if said.get("decimal", ".") not in (".", ","):
        help = 'write decimal = "," or decimal = "."'
        raise Fault("this is no decimal mark", help, options["decimal"].span)
    return ReadingOptions(**{"decimal": "", **said})


def read_column(
    scope: Scope,
    file: tree.Expression,
    column: tree.Expression | None,
    options: Mapping[str, tree.Expression],
) -> tuple[Measurements, list[Remark]]:
    path, reading = path_of(scope, file), reading_options(scope, options)
    key = _key(scope, column) if column else None
    remarks: list[Remark] = []
    try:
        found = read_measurements(path, key, remarks.append, reading)
        scope.read_columns.append(ascii((found.values, found.sides, astuple(found.heading))))
        return found, remarks
    except Fault as fault:
        raise Fault(fault.message, fault.help, file.span) from None
    finally:
        for remark in remarks:
            if remark.help:
                scope.warn(file.span, *remark)
