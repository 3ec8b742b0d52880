"""Square brackets after a value: an index, a slice or a unit."""

from reldsl.errors import Fault, Span
from reldsl.language.compiler.columns import in_unit
from reldsl.language.compiler.scope import Scope, Value
from reldsl.language.compiler.unit_rules import plain
from reldsl.language.compiler.vectors import is_matrix, refuse_threshold
from reldsl.language.compiler.written_units import read_unit
from reldsl.language.syntax import tree
from reldsl.problem.graph import Node, apply
from reldsl.units.false_friends import false_friend
from reldsl.units.names import COMMON_UNITS, SINGLE_LETTERS
from reldsl.units.unit import Unit

# The k-th of this many sorted values is k of them failing, which FORM can treat as a system.
_MOST_RANKED = 50


def holds_unit(scope: Scope, index: tree.Index) -> bool:
    if index.last or isinstance(index.base, tree.Name):
        return False
    return isinstance(index.base, tree.Number) or is_unit(scope, index.first)


def is_unit(scope: Scope, written: tree.Expression) -> bool:
    """Where an index or a length could stand too. Whatever could be one, is one."""
    names = [name.text for name in tree.unit_names(written) or ()]
    symbols = [scope.find(name) for name in names if name != "pi"]
    if None in symbols:
        return True
    values = [symbol.value if symbol else None for symbol in symbols]
    numbers = [
        value.node.detail.item()
        for value in values
        if value and value.node.is_constant and not (value.unit or value.node.length)
    ]
    if len(numbers) == len(values) and (len(names) != 1 or all(n.is_integer() for n in numbers)):
        return False
    return COMMON_UNITS.issuperset(names)


def warn_if_also_unit(scope: Scope, written: tree.Expression, meaning: str) -> None:
    names = {name.text for name in tree.unit_names(written) or ()}
    if names and names <= COMMON_UNITS | SINGLE_LETTERS:
        text = scope.text(written.span)
        message = f"[{text}] is read as {meaning}, since it is declared, and not as a unit"
        help = "rename the constant; or for the unit, spell it out, as in [newton] or [meter]"
        scope.warn(written.span, message, help)


def compile_unit(scope: Scope, written: tree.Expression) -> Unit:
    try:
        unit = read_unit(written, scope.text(written.span))
    except Fault as fault:
        name = scope.text(fault.span or written.span)
        if name in scope.upcoming and not scope.find(name) and "unknown" in fault.message:
            scope.look_up(tree.Name(fault.span or written.span, name))
        raise
    if {named.name for named, _ in unit.powers} == {"mPa"}:
        scope.warn(written.span, "mPa is a thousandth of a pascal", "a megapascal is MPa")
    for remark in filter(
        None, (false_friend(named.name.removeprefix("delta_")) for named, _ in unit.powers)
    ):
        scope.warn(written.span, *remark)
    scope.written_units.add(unit)
    return unit


def with_unit(scope: Scope, index: tree.Index, base: Value) -> Value:
    unit = compile_unit(scope, index.first)
    if base.unit or not base.node.is_constant or is_matrix(base.node):
        why = (
            f"is {base.unit.in_words} already" if base.unit else "is no number or vector of numbers"
        )
        help = f"write (...) * 1 [{unit}]; results are converted where they are used"
        raise Fault(f"{scope.quoted(base)} {why}, so no unit can follow it", help, index.first.span)
    return Value(taken_in(scope, base, unit), unit)


def taken_in(scope: Scope, value: Value, unit: Unit) -> Node:
    """Bare numbers that are to be in this unit. Those of a column that names its own are converted."""
    if value.unit.is_computed and not (unit.dimensions or unit.is_number):
        meaning, own_unit = ("in radians", "1 [rad]") if unit.angle else ("a ratio", "100 [%]")
        message = (
            f"{scope.quoted(value)} may be {meaning}, but a bare number is read in {unit} here"
        )
        help = f"multiply it by {own_unit} if it is {meaning}, or else by 1 [{unit}]"
        raise Fault(message, help, value.span)
    return in_unit(scope, value, unit) if unit else value.node


def indexed(scope: Scope, index: tree.Index, values: list[Value], span: Span) -> Value:
    base = values[0].node
    if base.length is None:
        names = {name.text for name in tree.unit_names(index.first) or ()}
        help = "remove the index"
        if names and names <= COMMON_UNITS:
            help += f"; for a unit, write (...) * 1 [{scope.text(index.first.span)}]"
        raise Fault("this is one value, not a vector", help)
    places = []
    for value in values[1:]:
        bound = plain(scope, value, "an index")
        if not bound.is_constant or bound.length or not float(bound.detail[0]).is_integer():
            raise Fault("an index must be a constant whole number", "as in P[2]", value.span)
        places.append(int(bound.detail[0]))
        refuse_threshold(bound, value.span, "an index")
        if not 1 <= places[-1] <= base.length:
            help = f"indices run from 1 to {base.length} here"
            raise Fault(f"index {places[-1]} is out of range", help, value.span)
    if places[-1] < places[0]:
        raise Fault("this slice is empty", "write the smaller index first")
    if index.last and is_matrix(base):
        raise Fault("a matrix has no slices", "C[2] is its second row")
    if base.is_constant and not (index.last or isinstance(index.base, tree.Name) or values[0].unit):
        warn_if_also_unit(scope, index.first, "an index")
    if base.operation == "sort" and not index.last and (node := _ranked(base, places[0], span)):
        return Value(node, values[0].unit)
    detail = slice(places[0] - 1, places[1]) if index.last else places[0] - 1
    return Value(apply("index", base, detail=detail, span=span), values[0].unit)


def _ranked(ordered: Node, place: int, span: Span) -> Node | None:
    vector = ordered.arguments[0]
    if place in (1, vector.size):
        return apply("least" if place == 1 else "greatest", vector, span=span)
    if vector.size > _MOST_RANKED:
        return None
    elements = [apply("index", vector, detail=place, span=span) for place in range(vector.size)]
    return apply("ranked", *elements, detail=place - 1, span=span)
