"""Limit states and the system, as margins that are ≤ 0 exactly where they fail."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from reldsl.errors import Fault, Span
from reldsl.language.compiler.expressions import (
    EQUALITIES,
    check_can_be_equal,
    compile_constant,
    compile_number,
    compile_value,
)
from reldsl.language.compiler.scope import Reported, Scope
from reldsl.language.compiler.unit_rules import alike
from reldsl.language.compiler.vectors import check_lengths, refuse_matrix
from reldsl.language.syntax import tree
from reldsl.problem.axis import Axis
from reldsl.problem.graph import Node, ancestry, apply, constant
from reldsl.problem.problem import Response
from reldsl.units.unit import Unit

_SYSTEM_FORM = "combine limit states with 'and', 'or', 'not' and at_least(2, a, b, c)"
_DENIED = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "==": "!=", "!=": "=="}
# Too small to move any margin but an exact 0, which a strict comparison counts as safe.
_TINY = np.finfo(float).tiny


def compile_limit(
    scope: Scope, condition: tree.Expression, has_axis: bool
) -> tuple[Node, Response | None, Unit]:
    """A limit state's margin, response and unit. With an axis, the margin may be a vector."""
    span, is_denied = scope.placed(condition.span), False
    while isinstance(condition, tree.Denial):
        condition, is_denied = condition.condition, not is_denied
    if not isinstance(condition, tree.Comparison) or len(condition.operands) != 2:
        help = "write 'fails when a >= b'; combine several limit states in 'system'"
        raise Fault("a limit state is one comparison", help, span)
    margin, response, unit = comparison_margin(
        scope, condition, is_denied, span, takes_vectors=has_axis
    )
    return margin, None if has_axis else response, unit


def comparison_margin(
    scope: Scope,
    condition: tree.Comparison,
    is_denied: bool,
    span: Span,
    equality_help: str = "",
    takes_vectors: bool = True,
) -> tuple[Node, Response | None, Unit]:
    """One that is ≤ 0 where a comparison of two sides holds."""
    operator = _DENIED[condition.operators[0]] if is_denied else condition.operators[0]
    try:
        sides, unit = _sides(scope, condition, takes_vectors)
    except Fault as fault:
        raise Fault(fault.message, fault.help, fault.span or span) from None
    if operator in EQUALITIES:
        check_can_be_equal(scope, sides, span, equality_help)
        margin = apply("abs", _difference(sides[0], sides[1]), span=span)
        return margin if operator == "==" else complement(margin, span), None, unit
    low, high = (0, 1) if "<" in operator else (1, 0)
    margin = _difference(sides[low], sides[high], span)
    if "=" not in operator:
        margin = apply("+", margin, constant(_TINY), span=span)
    for varying, fixed, sign in ((low, high, 1.0), (high, low, -1.0)):
        if sides[fixed].is_constant and not margin.length:
            label = " ".join(scope.text(condition.operands[varying].span).split())
            shown = (
                label if len(label) <= 40 and label.count("(") == label.count(")") else "response"
            )
            return margin, Response(shown, float(sides[fixed].detail[0]), sign, str(unit)), unit
    return margin, None, unit


def _sides(
    scope: Scope, condition: tree.Comparison, takes_vectors: bool
) -> tuple[list[Node], Unit]:
    values = []
    for side in condition.operands:
        with scope.recovering(side.span):
            value = compile_value(scope, side)
            if value.node.length and not takes_vectors:
                help = (
                    "use max(...) or min(...) for any element, or an index for one; "
                    "for times or places, add 'over' and their vector"
                )
                raise Fault("a limit state compares single values, not vectors", help)
            refuse_matrix(value, "a side of a comparison")
            if value.node.is_constant and np.isnan(value.node.detail).any():
                raise Fault("this value is undefined", "check its roots, logarithms and divisions")
            values.append(value)
    if len(values) < 2:
        raise Reported
    check_lengths(scope, values, condition.span)
    # A response is shown in the unit that was declared for it, or else in its threshold's.
    lead = min(
        values, key=lambda side: (not side.unit, side.unit.is_computed, side.node.is_constant)
    )
    return alike(scope, values, "compare these", lead.unit)


def _difference(first: Node, second: Node, span: Span | None = None) -> Node:
    """Two sides that vary may tie even if neither is stepped, as 0.3 * K * R and 0.9 * R do."""
    difference, sides = apply("-", first, second, span=span), (first, second)
    if any(side.is_constant for side in sides):
        return difference
    return replace(difference, is_stepped=any(node.is_stepped for node in ancestry(sides)))


def complement(margin: Node, span: Span | None = None) -> Node:
    """One that fails exactly where this one does not."""
    return apply("+", apply("negate", margin), constant(_TINY), span=span)


def any_of(margins: list[Node]) -> Node:
    return margins[0] if len(margins) == 1 else apply("min", *margins)


def compile_system(
    scope: Scope, part: tree.Expression, terms: Mapping[Node, Node] | None = None
) -> Node:
    """With the `terms` of the limit states over an axis, it has a margin for each point of that."""
    if isinstance(part, tree.Name):
        symbol = scope.look_up(part)
        if symbol.kind != "limit state":
            raise Fault(f"'{part.text}' is not a limit state", _SYSTEM_FORM, part.span)
        if symbol.value is None:
            raise Reported
        return (terms or {}).get(symbol.value.node, symbol.value.node)
    member = partial(compile_system, scope, terms=terms)
    if isinstance(part, tree.Denial):
        return complement(member(part.condition))
    if isinstance(part, tree.Logic):
        gate = "min" if part.operators[0] == "or" else "max"
        return apply(gate, *_members(scope, part.operands, member))
    if not isinstance(part, tree.Call) or part.function.text != "at_least":
        raise Fault("a system combines limit states", _SYSTEM_FORM, part.span)
    if part.named or len(part.positional) < 2:
        raise Fault("at_least takes a count and limit states", _SYSTEM_FORM, part.span)
    count = compile_number(scope, part.positional[0], "the count")
    members = _members(scope, part.positional[1:], member)
    if not count.is_integer() or not 1 <= count <= len(members):
        message = f"the count must be a whole number from 1 to {len(members)}"
        raise Fault(message, _SYSTEM_FORM, part.positional[0].span)
    return _ranked(members, int(count) - 1)


def _ranked(members: list[Node], rank: int) -> Node:
    if (length := next((own.length for own in members if own.length), None)) is None:
        return apply("ranked", *members, detail=rank)
    # The engines take a rank of single values only.
    places = (
        [apply("index", own, detail=place) if own.length else own for own in members]
        for place in range(length)
    )
    return apply("vector", *(apply("ranked", *own, detail=rank) for own in places))


def _members(
    scope: Scope, parts: tuple[tree.Expression, ...], member: Callable[[tree.Expression], Node]
) -> list[Node]:
    members = []
    for part in parts:
        with scope.recovering(part.span):
            members.append(member(part))
    if len(members) < len(parts):
        raise Reported
    return members


class Axes:
    """A model has one, which any of its limit states may share."""

    def __init__(self, scope: Scope) -> None:
        self._scope, self._terms = scope, dict[Node, Node]()
        self.found: Axis | None = None

    def least_over(self, written: tree.Expression, margins: Node, span: Span) -> Node:
        """The margin of a limit state that fails where any of these does."""
        count = len(self.expect(written).at)
        if margins.length not in (None, count):
            message = f"it compares {margins.length} values, but the axis has {count}"
            raise Fault(message, "give one value, or one for each point of the axis", span)
        if margins.length is None:
            margins = apply("*", margins, constant(np.ones(count)), span=margins.span)
        return self._least(margins)

    def _least(self, margins: Node) -> Node:
        margin = apply("least", margins, span=margins.span)
        self._terms[margin] = margins
        return margin

    def system_over(self, written: tree.Expression, condition: tree.Expression) -> Node:
        """The margin of a system whose limit states are combined at each point of the axis."""
        margin = self._at_each_point(condition)
        if self._terms.keys().isdisjoint(ancestry([margin])):
            help = f"add 'over {self._scope.as_written(written.span)}' to those that vary along it"
            raise Fault("no limit state of the system is over an axis", help, written.span)
        self.found = replace(self.expect(written), is_pointwise=True)
        return margin

    def _at_each_point(self, part: tree.Expression) -> Node:
        # A union is the same either way, and its members then stay in series with the system.
        if isinstance(part, tree.Logic) and part.operators[0] == "or":
            return apply("min", *_members(self._scope, part.operands, self._at_each_point))
        terms = None if isinstance(part, tree.Name) else self._terms
        margins = compile_system(self._scope, part, terms)
        return self._least(margins) if margins.length else margins

    def expect(self, written: tree.Expression) -> Axis:
        """The first that is named is the model's axis, and any later one must be the same."""
        scope = self._scope
        value = compile_constant(scope, written, "an axis")
        refuse_matrix(value, "an axis")
        if not value.node.length:
            help = "write its times or places, as in: const t = range(1, 50)"
            raise Fault("an axis is a vector", help, written.span)
        name, at = " ".join(scope.text(written.span).split()), value.node.detail[:, 0]
        if self.found is None:
            self.found = Axis(name, at, str(value.unit), self._terms)
            if (np.diff(at) <= 0).any():
                help = "'cumulative' follows the order in which they are written"
                scope.warn(written.span, "the points of this axis do not rise", help)
        elif not np.array_equal(at, self.found.at) or str(value.unit) != self.found.unit:
            message = f"the model has another axis already, '{self.found.name}'"
            help = "use that one, or take max(...) or min(...) in this limit state"
            raise Fault(message, help, written.span)
        return self.found
