"""A simulator's inputs and outputs, with their lengths and units."""

from typing import NamedTuple

from reldsl.compiler.brackets import compile_unit, is_unit, warn_if_also_unit
from reldsl.compiler.expressions import compile_length, compile_value
from reldsl.compiler.scope import Scope, Value
from reldsl.compiler.units import rules
from reldsl.compiler.vectors import refuse_matrix, refuse_threshold
from reldsl.errors import Fault
from reldsl.problem.graph import Node, ancestry
from reldsl.syntax import tree
from reldsl.units.unit import PLAIN, Unit

_KEEP_WHOLE = (
    *("+", "-", "*", "negate", "square", "abs", "min", "max", "least", "greatest", "ranked"),
    *("sum", "prod", "cumsum", "sort", "vector", "index", "if"),
)


class Output(NamedTuple):
    name: tree.Name
    length: int | None
    unit: Unit


def compile_input(scope: Scope, item: tree.Expression) -> tuple[str, Value]:
    name, written = item, None
    if isinstance(item, tree.Index) and not item.last and tree.unit_names(item.first):
        name, written = item.base, item.first
    if not isinstance(name, tree.Name):
        raise Fault("an input must be a name", "name this value with 'let' first")
    value = compile_value(scope, name)
    refuse_threshold(value.node, item.span, "a simulator")
    refuse_matrix(value, "an input")
    if written is None:
        _check_derived(scope, name, value.unit)
        return name.text, value
    if value.node.length and not value.unit and not is_unit(scope, written):
        raise Fault("an input must be a name", "name this element with 'let' first")
    unit = compile_unit(scope, written)
    if not rules.are_alike(value.unit, unit) or not (
        value.unit or value.unit.is_computed or unit.is_number
    ):
        fault = rules.mismatch("convert this", (f"'{name.text}'", value.unit), ("the port", unit))
        raise fault if value.unit else Fault(fault.message, f"declare {name.text} with its unit")
    return name.text, Value(rules.converted(value, unit), unit)


def _check_derived(scope: Scope, name: tree.Name, unit: Unit) -> None:
    """The unit of a formula's result is whichever its terms happened to leave."""
    if not unit.is_computed or unit.is_number:
        return
    if len(unit.powers) > 1 and unit not in scope.written_units:
        message = f"'{name.text}' comes from a formula, in {unit}"
        raise Fault(message, f"say which unit the simulator expects, as in {name.text} [...]")
    message = f"'{name.text}' comes from a formula, and reaches the simulator in {unit}"
    scope.warn(name.span, message, f"confirm it or name another unit: {name.text} [{unit}]")


def compile_output(scope: Scope, item: tree.Expression) -> Output:
    match item:
        case tree.Name():
            return Output(item, None, PLAIN)
        case tree.Index(base=tree.Name() as name, last=None):
            if is_unit(scope, item.first):
                return Output(name, None, compile_unit(scope, item.first))
            warn_if_also_unit(scope, item.first, "a length")
            return Output(name, compile_length(scope, item.first), PLAIN)
        case tree.Index(base=tree.Index(base=tree.Name() as name, last=None) as sized, last=None):
            return Output(name, compile_length(scope, sized.first), compile_unit(scope, item.first))
    raise Fault("an output must be a new name", "as in [tip [mm], drift[10] [mm]]")


def is_whole(scope: Scope, value: Node) -> bool:
    """Whether it is always a whole number, because of a discrete variable or `round`.

    Other whole numbers, such as a constant, stay floats: a program may rely on their point.
    """
    whole: set[Node] = set()
    counted: set[Node] = set()
    for node in ancestry([value], lambda node: node.operation not in _KEEP_WHOLE):
        parts = node.arguments[1:] if node.operation == "if" else node.arguments
        if node.operation == "round" or (
            node.operation == "variable" and scope.variables[node.detail].is_whole
        ):
            whole.add(node)
            counted.add(node)
        elif node.operation in _KEEP_WHOLE and whole.issuperset(parts):
            whole.add(node)
            counted.update([node] if counted.intersection(parts) else [])
        elif node.is_constant and (node.detail == node.detail.round()).all():
            whole.add(node)
    return value in counted
