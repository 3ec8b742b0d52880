"""Expression trees to graph nodes, with lengths and kinds checked."""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import pairwise

import numpy as np

from reldsl.compiler.angles import check_angle
from reldsl.compiler.other_names import FUNCTION_HELP, FUNCTION_SYNONYMS
from reldsl.compiler.scope import Reported, Scope
from reldsl.errors import Fault, Span
from reldsl.messages.spelling import suggest
from reldsl.problem.graph import ELEMENTWISE, Node, apply, constant
from reldsl.syntax import tree
from reldsl.syntax.parser import decimal_comma
from reldsl.syntax.tokens import MAX_VECTOR_LENGTH

# The number of arguments of each function; None for one or more.
FUNCTIONS: dict[str, int | None] = {
    **dict.fromkeys([*ELEMENTWISE, "sum", "prod", "mean"], 1),
    "atan2": 2,
    "dot": 2,
    "min": None,
    "max": None,
}


def compile_value(scope: Scope, expression: tree.Expression) -> Node:
    """Bottom-up without recursion; every faulty part gets its own diagnostic."""
    order, waiting = [], [(expression, False)]
    while waiting:
        part, is_condition = waiting.pop()
        order.append((part, is_condition))
        waiting += _children(part)
    done: dict[int, Node] = {}
    for part, is_condition in reversed(order):
        with scope.recovering(part.span):
            _check_kind(scope, part, is_condition)
            children = [child for child, _ in _children(part)]
            if all(id(child) in done for child in children):
                done[id(part)] = _build(scope, part, [done[id(child)] for child in children])
    if id(expression) not in done:
        raise Reported
    return done[id(expression)]


def compile_constant(scope: Scope, expression: tree.Expression, purpose: str) -> Node:
    node = compile_value(scope, expression)
    if not node.is_constant:
        help = "use numbers and constants here; 'let' names a value that varies"
        raise Fault(f"{purpose} must be known before solving", help, expression.span)
    if not np.isfinite(node.detail).all():
        help = "look for a division by zero, or a root or logarithm of a negative number"
        raise Fault(f"{purpose} is not a finite number", help, expression.span)
    return node


def compile_number(scope: Scope, expression: tree.Expression, purpose: str) -> float:
    node = compile_constant(scope, expression, purpose)
    refuse_threshold(node, expression.span, purpose)
    if node.length:
        raise Fault(f"{purpose} must be one number, not a vector", "", expression.span)
    return float(node.detail[0])


def compile_length(scope: Scope, expression: tree.Expression) -> int:
    value = compile_number(scope, expression, "a vector's length")
    if not value.is_integer() or not 1 <= value <= MAX_VECTOR_LENGTH:
        help = f"write a whole number from 1 to the limit of {MAX_VECTOR_LENGTH:,}"
        raise Fault(f"a vector cannot have {value:g} elements", help, expression.span)
    return int(value)


def refuse_threshold(node: Node, span: Span, target: str) -> None:
    if node.threshold:
        raise Fault(
            f"threshold '{node.threshold}' reaches {target}",
            f"a threshold may reach limit states only; write 'const {node.threshold} = ...'",
            span,
        )


def check_lengths(nodes: Sequence[Node], span: Span) -> None:
    lengths = sorted({node.length for node in nodes if node.length})
    if len(lengths) > 1:
        message = f"vectors of length {lengths[0]} and {lengths[1]} cannot be combined"
        raise Fault(message, "give them one length, or take a slice such as P[1:3]", span)


def _children(part: tree.Expression) -> list[tuple[tree.Expression, bool]]:
    """Each child, and whether it must be a condition."""
    children: Sequence[tree.Expression] = ()
    match part:
        case tree.Choice():
            return [(part.condition, True), (part.then, False), (part.otherwise, False)]
        case tree.Chain():
            children = part.operands
        case tree.Vector():
            children = part.items
        case tree.Index():
            children = [part.base, part.first, *([part.last] if part.last else [])]
        case tree.Negation():
            children = [part.operand]
        case tree.Call():
            children = part.positional
    return [(child, isinstance(part, tree.Logic)) for child in children]


def _check_kind(scope: Scope, part: tree.Expression, is_condition: bool) -> None:
    if isinstance(part, tree.Comparison | tree.Logic) != is_condition:
        if is_condition:
            raise Fault("a condition belongs here", "compare two values, as in a < b")
        raise Fault("a condition has no value", "write 'if a < b then 1 else 0'")
    if isinstance(part, tree.Call):
        _check_call(scope, part)


def _check_call(scope: Scope, call: tree.Call) -> None:
    name = call.function.text
    if name not in FUNCTIONS:
        listed = f"the functions are {' '.join(FUNCTIONS)}"
        help = FUNCTION_HELP.get(name.casefold()) or suggest(
            name, FUNCTIONS, listed, FUNCTION_SYNONYMS
        )
        if name in scope.symbols:
            help = f"write {name}[1] for an element, or {name} * (...) for a product"
        raise Fault(f"unknown function '{name}'", help, call.function.span)
    if call.named:
        raise Fault(f"{name} takes no named arguments", "remove the name", call.named[0].key.span)
    wanted, given = FUNCTIONS[name], len(call.positional)
    if not given or wanted not in (None, given):
        for argument in call.positional[1:]:
            if comma := decimal_comma(scope.source.text, argument.span.start):
                raise comma
        help = f"write {name}([a, b]) for several values" if name in ("sum", "prod", "mean") else ""
        count = {1: "1 argument", 2: "2 arguments", None: "1 or more arguments"}[wanted]
        raise Fault(f"{name} takes {count}, not {given}", help)


def _build(scope: Scope, part: tree.Expression, nodes: list[Node]) -> Node:
    span = part.span
    match part:
        case tree.Number():
            if math.isinf(part.value):
                raise Fault("this number is too large", "the largest is about 1.8e308")
            return constant(part.value, span)
        case tree.Name():
            return _value_of(scope, part)
        case tree.Vector():
            return _vector(scope, part, nodes)
        case tree.Index():
            return _index(part, *nodes)
        case tree.String():
            raise Fault("text cannot be used as a value", "remove the quotes")
    check_lengths(nodes, span)
    match part:
        case tree.Negation():
            return apply("negate", *nodes, span=span)
        case tree.Choice():
            return apply("if", *nodes, span=span)
        case tree.Call():
            return _call(scope, part.function.text, nodes, span)
        case tree.Comparison():
            tests = [
                apply(sign.replace(">", "<"), *(pair if "<" in sign else pair[::-1]), span=span)
                for sign, pair in zip(part.operators, pairwise(nodes), strict=True)
            ]
            return reduce(lambda a, b: apply("and", a, b, span=span), tests)
    assert isinstance(part, tree.Chain)
    result = nodes[0]
    for operator, operand, node in zip(part.operators, part.operands[1:], nodes[1:], strict=True):
        result = apply(operator, result, node, span=Span(span.start, operand.span.end))
    return result


def _value_of(scope: Scope, name: tree.Name) -> Node:
    if name.text == "pi":
        return constant(math.pi, name.span)
    symbol = scope.look_up(name)
    if symbol.kind in ("limit state", "simulator"):
        help = "use one of its outputs" if symbol.kind == "simulator" else "use it in 'system'"
        raise Fault(f"'{name.text}' is a {symbol.kind}, not a value", help)
    if symbol.node is None:
        raise Reported
    return symbol.node


def _vector(scope: Scope, vector: tree.Vector, nodes: list[Node]) -> Node:
    if not nodes:
        raise Fault("a vector cannot be empty", "list its elements, as in [1, 2, 3]")
    for item, node in zip(vector.items, nodes, strict=True):
        if node.length:
            raise Fault("an element cannot be a vector", "list the elements one by one", item.span)
    text = scope.source.text
    commas = [decimal_comma(text, item.span.start) for item in vector.items[1:]]
    is_spaced = [text[item.span.start - 1].isspace() for item in vector.items[1:]]
    if any(is_spaced) and (comma := next(filter(None, commas), None)) and comma.span:
        message = f"this is read as two of the vector's {len(nodes)} values"
        scope.warn(comma.span, message, f"if it has a decimal comma, {comma.help}")
    return apply("vector", *nodes, span=vector.span)


def _index(index: tree.Index, base: Node, *bounds: Node) -> Node:
    if base.length is None:
        raise Fault("this is one value, not a vector", "remove the index")
    places = []
    for bound, written in zip(bounds, (index.first, index.last or index.first), strict=False):
        if not bound.is_constant or bound.length or not float(bound.detail[0]).is_integer():
            raise Fault("an index must be a constant whole number", "as in P[2]", written.span)
        places.append(int(bound.detail[0]))
        refuse_threshold(bound, written.span, "an index")
        if not 1 <= places[-1] <= base.length:
            help = f"indices run from 1 to {base.length} here"
            raise Fault(f"index {places[-1]} is out of range", help, written.span)
    if places[-1] < places[0]:
        raise Fault("this slice is empty", "write the smaller index first")
    detail = slice(places[0] - 1, places[1]) if index.last else places[0] - 1
    return apply("index", base, detail=detail, span=index.span)


def _call(scope: Scope, name: str, nodes: list[Node], span: Span) -> Node:
    check_angle(scope, name, nodes[0], span)
    if name == "dot":
        if not all(node.length for node in nodes):
            raise Fault("dot takes two vectors", "write '*' to multiply by one value")
        return apply("sum", apply("*", *nodes, span=span), span=span)
    if name in ELEMENTWISE or len(nodes) > 1:
        return apply(name, *nodes, span=span)
    vector = nodes[0]
    if vector.length is None:
        help = f"remove {name}(...), or give it a vector, as declared by S[50] ~ ..."
        if name == "mean":
            help = (
                "it averages the elements of a vector; for a distribution's mean, write that number"
            )
        scope.warn(span, f"{name} of a single value is that value itself", help)
        return vector
    if name == "mean":
        return apply("/", apply("sum", vector, span=span), constant(vector.length), span=span)
    return apply({"min": "least", "max": "greatest"}.get(name, name), vector, span=span)
