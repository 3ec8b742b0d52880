"""Comparisons and their denial."""

from collections.abc import Sequence
from functools import reduce
from itertools import pairwise

from reldsl.compiler.scope import Scope, Value
from reldsl.compiler.units.rules import alike
from reldsl.errors import Fault, Span
from reldsl.problem.graph import Node, ancestry, apply, constant
from reldsl.problem.operations import CHOICES, STAIRS, TABLES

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
    """By De Morgan's laws, so that the engines meet no new kind of condition."""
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
