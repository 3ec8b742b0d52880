"""Limit states and the system, as margins that are ≤ 0 exactly where they fail."""

import numpy as np

from reldsl.compiler.expressions import compile_number, compile_value
from reldsl.compiler.scope import Reported, Scope
from reldsl.errors import Fault
from reldsl.problem.graph import Node, apply, constant
from reldsl.problem.problem import Response
from reldsl.syntax import tree

_SYSTEM_FORM = "combine limit states with 'and', 'or' and at_least(2, a, b, c)"


def compile_limit(scope: Scope, condition: tree.Expression) -> tuple[Node, Response | None]:
    if not isinstance(condition, tree.Comparison) or len(condition.operands) != 2:
        help = "write 'fails when a >= b'; combine several limit states in 'system'"
        raise Fault("a limit state is one comparison", help, condition.span)
    sides = []
    for side in condition.operands:
        with scope.recovering(side.span):
            node = compile_value(scope, side)
            if node.length:
                help = "use max(...) or min(...) for any element, or an index for one"
                raise Fault("a limit state compares single values, not vectors", help)
            if node.is_constant and np.isnan(node.detail).any():
                raise Fault("this value is undefined", "check its roots, logarithms and divisions")
            sides.append(node)
    if len(sides) < 2:
        raise Reported
    operator = condition.operators[0]
    low, high = (0, 1) if "<" in operator else (1, 0)
    margin = apply("-", sides[low], sides[high], span=condition.span)
    if "=" not in operator:
        # Too small to move any margin but an exact 0, which a strict comparison counts as safe.
        margin = apply("+", margin, constant(np.finfo(float).tiny), span=condition.span)
    for varying, fixed, sign in ((low, high, 1.0), (high, low, -1.0)):
        if sides[fixed].is_constant:
            label = " ".join(scope.source.text[slice(*condition.operands[varying].span)].split())
            shown = (
                label if len(label) <= 40 and label.count("(") == label.count(")") else "response"
            )
            return margin, Response(shown, float(sides[fixed].detail[0]), sign)
    return margin, None


def any_of(margins: list[Node]) -> Node:
    return margins[0] if len(margins) == 1 else apply("min", *margins)


def compile_system(scope: Scope, part: tree.Expression) -> Node:
    if isinstance(part, tree.Name):
        symbol = scope.look_up(part)
        if symbol.kind != "limit state":
            raise Fault(f"'{part.text}' is not a limit state", _SYSTEM_FORM, part.span)
        if symbol.node is None:
            raise Reported
        return symbol.node
    if isinstance(part, tree.Logic):
        return apply("min" if part.operators[0] == "or" else "max", *_members(scope, part.operands))
    if not isinstance(part, tree.Call) or part.function.text != "at_least":
        raise Fault("a system combines limit states", _SYSTEM_FORM, part.span)
    if part.named or len(part.positional) < 2:
        raise Fault("at_least takes a count and limit states", _SYSTEM_FORM, part.span)
    count = compile_number(scope, part.positional[0], "the count")
    members = _members(scope, part.positional[1:])
    if not count.is_integer() or not 1 <= count <= len(members):
        message = f"the count must be a whole number from 1 to {len(members)}"
        raise Fault(message, _SYSTEM_FORM, part.positional[0].span)
    return apply("ranked", *members, detail=int(count) - 1)


def _members(scope: Scope, parts: tuple[tree.Expression, ...]) -> list[Node]:
    members = []
    for part in parts:
        with scope.recovering(part.span):
            members.append(compile_system(scope, part))
    if len(members) < len(parts):
        raise Reported
    return members
