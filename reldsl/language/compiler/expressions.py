"""Expression trees to graph nodes, with lengths, kinds and units checked."""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import pairwise

import numpy as np

from reldsl.errors import Fault, Frame, Span
from reldsl.language.compiler import calls, columns, unit_rules
from reldsl.language.compiler.brackets import holds_unit, indexed, with_unit
from reldsl.language.compiler.built_ins import Arguments
from reldsl.language.compiler.load_cases import load_case
from reldsl.language.compiler.scope import (
    SHOWN,
    SOLVE_WORDS,
    Function,
    Reported,
    Scope,
    Symbol,
    Value,
)
from reldsl.language.compiler.unit_rules import alike
from reldsl.language.compiler.vectors import (
    check_lengths,
    is_matrix,
    listed,
    note_places,
    refuse_threshold,
)
from reldsl.language.syntax import tree
from reldsl.language.syntax.tokens import MAX_VECTOR_LENGTH
from reldsl.problem.graph import Node, ancestry, apply, constant
from reldsl.problem.operations import CHOICES, STAIRS, TABLES
from reldsl.units.unit import RATIO

_DEGREE = math.pi / 180


def compile_value(scope: Scope, expression: tree.Expression, takes_sample: bool = False) -> Value:
    """Bottom-up without recursion; every faulty part gets its own diagnostic.

    With `takes_sample`, it may be a column that has gaps or bounds.
    """
    order, waiting = [], [(expression, False)]
    while waiting:
        part, is_condition = waiting.pop()
        children = _children(scope, part)
        order.append((part, is_condition, children))
        waiting += [(child, _takes_condition(part, child)) for child in children]
    done: dict[int, Value] = {}
    for part, is_condition, children in reversed(order):
        # As `scope.recovering`, which would take a tenth of all the time of compiling here.
        try:
            _check_kind(scope, part, is_condition)
            if all(id(child) in done for child in children):
                span = scope.placed(part.span)
                values = [done.pop(id(child)) for child in children]
                node, unit, _ = _build(scope, part, values, span)
                if not unit and any(value.unit or value.unit.is_computed for value in values):
                    unit = RATIO
                if is_matrix(node):
                    note_places(scope, node, values)
                if scope.origins:
                    columns.follow(scope, part, values, Value(node, unit, span))
                if scope.priors:
                    scope.pass_on_priors(node, [value.node for value in values])
                done[id(part)] = Value(node, unit, span)
        except Fault as fault:
            scope.error(fault.span or part.span, fault.message, fault.help)
        except Reported:
            pass
    if id(expression) not in done:
        raise Reported
    if not takes_sample:
        columns.refuse_sample(scope, done[id(expression)])
    return done[id(expression)]


def compile_constant(
    scope: Scope, expression: tree.Expression, purpose: str, takes_sample: bool = False
) -> Value:
    value = compile_value(scope, expression, takes_sample)
    if value.node.operation == "matrix":
        return value
    if not value.node.is_constant:
        help = "use numbers and constants here; 'let' names a value that varies"
        raise Fault(f"{purpose} must be known before solving", help, expression.span)
    if not np.isfinite(value.node.detail).all():
        help = "look for a division by zero, or a root or logarithm of a negative number"
        raise Fault(f"{purpose} is not a finite number", help, expression.span)
    return value


def compile_number(scope: Scope, expression: tree.Expression, purpose: str) -> float:
    node = unit_rules.plain(scope, compile_constant(scope, expression, purpose), purpose)
    return one_number(node, expression.span, purpose)


def one_number(node: Node, span: Span, purpose: str) -> float:
    refuse_threshold(node, span, purpose)
    if node.length:
        raise Fault(f"{purpose} must be one number, not a vector", "", span)
    return float(node.detail[0])


def compile_length(scope: Scope, expression: tree.Expression) -> int:
    value = compile_number(scope, expression, "a vector's length")
    if not value.is_integer() or not 1 <= value <= MAX_VECTOR_LENGTH:
        help = f"write a whole number from 1 to the limit of {MAX_VECTOR_LENGTH:,}"
        raise Fault(f"a vector cannot have {value:g} elements", help, expression.span)
    return int(value)


def _children(scope: Scope, part: tree.Expression) -> Sequence[tree.Expression]:
    """The parts that are values or conditions."""
    if isinstance(part, tree.Index) and holds_unit(scope, part):
        return [part.base]
    if isinstance(part, tree.Call):
        return calls.valued_arguments(scope, part)
    return tree.parts_of(part)


def _takes_condition(part: tree.Expression, child: tree.Expression) -> bool:
    if isinstance(part, tree.Choice):
        return child is part.condition
    return isinstance(part, tree.Logic | tree.Denial)


def _check_kind(scope: Scope, part: tree.Expression, is_condition: bool) -> None:
    if isinstance(part, tree.Comparison | tree.Logic | tree.Denial) != is_condition:
        if is_condition:
            raise Fault("a condition belongs here", "compare two values, as in a < b")
        raise Fault("a condition has no value", "write 'if a < b then 1 else 0'")
    if isinstance(part, tree.Call):
        calls.bound_arguments(scope, part)


def _build(scope: Scope, part: tree.Expression, values: list[Value], span: Span) -> Value:
    match part:
        case tree.Number():
            if math.isinf(part.value):
                raise Fault("this number is too large", "the largest is about 1.8e308")
            return Value(constant(part.value, span))
        case tree.Name():
            return _value_of(scope, part, span)
        case tree.Vector():
            return listed(scope, part, values, span)
        case tree.Index():
            if len(values) == 1:
                return with_unit(scope, part, values[0])
            return indexed(scope, part, values, span)
        case tree.String():
            raise Fault("text cannot be used as a value", "remove the quotes")
        case tree.Call():
            arguments = calls.with_values(scope, part, values)
            if calls.is_load_case(scope, part):
                return load_case(scope, part, arguments.values, span)
            if function := calls.own_function(scope, part.function.text):
                _warn_if_it_hides_the_solve(scope, part.function)
                return _expanded(scope, part, function, arguments, span)
            built_in = calls.built_in(scope, arguments.function)
            assert built_in is not None
            return built_in.build(scope, arguments)
    check_lengths(scope, values, span)
    match part:
        case tree.Negation():
            is_written = isinstance(part.operand, tree.Index) and holds_unit(scope, part.operand)
            if not is_written:
                unit_rules.refuse_scale(scope, values[0], "change its sign")
            return Value(apply("negate", values[0].node, span=span), values[0].unit)
        case tree.Denial():
            return Value(denied(values[0].node, span))
        case tree.Choice():
            nodes, unit = unit_rules.alike(scope, values[1:], "choose between these")
            return Value(apply("if", values[0].node, *nodes, span=span), unit)
        case tree.Comparison():
            return Value(compared(scope, part.operators, values, span))
    assert isinstance(part, tree.Chain)
    return _chained(scope, part, values, span)


def _chained(scope: Scope, chain: tree.Chain, values: list[Value], whole: Span) -> Value:
    result, factor = values[0], _plain_factor(values[0])
    for operator, operand, value in zip(
        chain.operators, chain.operands[1:], values[1:], strict=True
    ):
        span = whole._replace(end=operand.span.end)
        if operator in "+-":
            result = unit_rules.added(scope, operator, result, value, span)
        elif operator in "*/":
            result = unit_rules.multiplied(scope, operator, result, value, span)
            its_factor = _plain_factor(value)
            factor *= its_factor if operator == "*" else 1 / (its_factor or 1)
        elif operator == "^":
            result = unit_rules.raised(scope, result, value, span)
        else:
            result = Value(apply(operator, result.node, value.node, span=span))
        result = Value(result.node, result.unit, span)
    if result.unit.angle and math.isclose(factor, _DEGREE, rel_tol=1e-3):
        message = f"this is in {result.unit}, which is converted to radians where they are needed"
        scope.warn(whole, message, "remove pi / 180, or the angle is converted twice")
    return result


def _plain_factor(value: Value) -> float:
    is_number = value.node.is_constant and not (value.unit or value.node.length)
    return value.node.detail.item() if is_number else 1.0


def _value_of(scope: Scope, name: tree.Name, span: Span) -> Value:
    if name.text == "pi":
        return Value(constant(math.pi, span))
    is_declared = scope.find(name.text) or scope.upcoming.get(name.text, span) != span
    if scope.place.shows and name.text in SOLVE_WORDS and not is_declared:
        return scope.place.shows[name.text].build(scope, Arguments(name.text, {}, {}, span))
    symbol = scope.look_up(name)
    if scope.place.shows is None:
        calls.refuse_shown(symbol, name.text)
    if symbol.kind != SHOWN:
        _warn_if_it_hides_the_solve(scope, name)
    uses = {
        "set of indices": "only the result has them",
        "limit state": f"write pf({name.text})" if scope.place.shows else "use it in 'system'",
        "simulator": "use one of its outputs",
        "function": f"call it, as in {name.text}(...)",
    }
    if symbol.kind in uses:
        raise Fault(f"'{name.text}' is a {symbol.kind}, not a value", uses[symbol.kind])
    if symbol.value is None:
        raise Reported
    return symbol.value


def _warn_if_it_hides_the_solve(scope: Scope, name: tree.Name) -> None:
    if scope.place.shows is not None and name.text in SOLVE_WORDS:
        message = f"this is the model's own '{name.text}', and not that of the solve"
        scope.warn(name.span, message, "rename it if you mean the solve's")


def _expanded(
    scope: Scope, call: tree.Call, function: Function, arguments: Arguments, span: Span
) -> Value:
    """A function's body, compiled anew for these arguments."""
    if not scope.place.is_in_function:
        scope.spend(function.size, span)
    given = {
        name: Symbol("argument", span, value, rank=-1) for name, value in arguments.values.items()
    }
    source = function.home.frame.source if function.home.frame else scope.model
    frame = Frame(source, span, f"'{call.function.text}' is called here")
    with scope.within(function.home._replace(frame=frame, arguments=given)):
        return compile_value(scope, function.body, takes_sample=True)


EQUALITIES = ("==", "!=")
_OPPOSITES = {"<": "<=", "<=": "<", "==": "!=", "!=": "==", "and": "or", "or": "and"}
# Whatever goes into these, what comes out may well equal something.
_LEVEL = (*STAIRS, *CHOICES, *TABLES, "sign", "output")


def compared(scope: Scope, signs: Sequence[str], values: list[Value], span: Span) -> Node:
    tests = []
    for sign, pair in zip(signs, pairwise(values), strict=True):
        nodes, _ = alike(scope, pair, "compare these")
        if sign in EQUALITIES:
            check_can_be_equal(scope, nodes, span)
        tests.append(apply(sign.replace(">", "<"), *nodes[:: -1 if ">" in sign else 1], span=span))
    return reduce(lambda a, b: apply("and", a, b, span=span), tests)


def check_can_be_equal(scope: Scope, sides: Sequence[Node], span: Span, help: str = "") -> None:
    def is_level(node: Node) -> bool:
        return node.operation in _LEVEL or node.operation == "variable"

    sources = [node for node in ancestry(sides, is_level) if is_level(node)]
    variables = [scope.variables[n.detail] for n in sources if n.operation == "variable"]
    if sources and len(variables) == len(sources) and not any(v.is_discrete for v in variables):
        message = f"{variables[0].name} is continuous, so these are equal with probability 0"
        raise Fault(message, help or "compare with <= or >=, or round the value first", span)


def denied(condition: Node, span: Span) -> Node:
    """The opposite condition, by De Morgan's laws, so that the engines meet no new kind of condition."""
    opposite: dict[Node, Node] = {}
    for node in ancestry([condition], lambda node: node.operation not in ("and", "or")):
        if node.is_constant:
            opposite[node] = constant(1 - node.detail[..., 0], span, node.threshold)
        elif node.operation in ("and", "or"):
            parts = (opposite[argument] for argument in node.arguments)
            opposite[node] = apply(_OPPOSITES[node.operation], *parts, span=span)
        else:
            opposite[node] = apply(_OPPOSITES[node.operation], *node.arguments[::-1], span=span)
    return opposite[condition]
