"""The statements `require`, `characteristic`, `design` and `minimize`."""

from collections.abc import Mapping

import numpy as np
from scipy.special import ndtr, ndtri

from reldsl.errors import Fault, Span
from reldsl.language.compiler import unit_rules
from reldsl.language.compiler.built_ins import BuiltIn
from reldsl.language.compiler.expressions import EQUALITIES, compile_constant, compile_value
from reldsl.language.compiler.limits import Axes
from reldsl.language.compiler.scope import SHOWN, SOLVE_WORDS, Reported, Scope, Value
from reldsl.language.compiler.shown import is_of_shown_stage
from reldsl.language.compiler.vectors import check_lengths, refuse_matrix
from reldsl.language.syntax import tree
from reldsl.problem.graph import Node
from reldsl.problem.problem import Characteristic, DesignRange, Problem, Questions, Requirement
from reldsl.problem.shown import Measure, ShownValue, ValueRequirement
from reldsl.problem.simulator import element_names

NEEDS_OBJECTIVE = "several design constants need 'minimize'"
OBJECTIVE_HELP = "say what a design costs, as in: minimize a + 4 * b"
_REQUIRE_FORM = "write require beta >= 3.8, require pf <= 1e-4 or require beta(limit) >= 4.2"
_MEASURES = {"beta": "beta", "β": "beta", "pf": "pf"}
# A pf of 1e-19, which is as far as the engines are tested. A larger β is a slip of the point.
_LARGEST_BETA = 9.0
# No code has so small a target for β, and many have it for pf.
_LIKE_A_PROBABILITY = 0.11
# Each takes a solve of its own on a formula, and runs of its own on a simulator.
MAX_REQUIRED_LIMITS = 100
# SciPy's optimiser takes a slope for each, and the model is compiled anew for every one.
MAX_DESIGN_CONSTANTS = 30


class QuestionList:
    def __init__(self, scope: Scope, axes: Axes, of_solve: Mapping[str, BuiltIn]) -> None:
        """`of_solve` has the functions that give pf and β in a cost."""
        self._scope, self._axes, self._of_solve = scope, axes, of_solve
        # Each stepwise requirement, with where it names its axis.
        self._stepwise: dict[Requirement, Span] = {}
        self._requirements: list[Requirement] = []
        self._characteristics: list[Characteristic] = []
        self._ranges: dict[str, DesignRange] = {}
        self._on_values: list[ValueRequirement] = []
        self.cost: Node | None = None
        self._objective: Span | None = None
        self.first_on_pf: Span | None = None

    def add(self, statement: tree.Question) -> None:
        scope = self._scope
        match statement:
            case tree.Requirement() if _is_on_values(scope, statement.condition):
                if statement.each:
                    help = "a shown vector is held to its limit in every element without it"
                    raise Fault(
                        "'each' belongs to a target for beta or pf", help, statement.each.span
                    )
                place = len(self._requirements) + len(self._on_values)
                self._on_values.append(_value_requirement(scope, statement.condition, place))
            case tree.Requirement():
                self._requirements.append(self._on_pf(statement))
                self.first_on_pf = self.first_on_pf or scope.placed(statement.condition.span)
                if len({r.limit for r in self._requirements} - {None}) > MAX_REQUIRED_LIMITS:
                    self._requirements.pop()
                    message = f"requirements are on more than the limit of {MAX_REQUIRED_LIMITS} limit states"
                    raise Fault(
                        message, "require a β of the system, or of the worst of like members"
                    )
            case tree.Characteristic():
                self._add_characteristic(statement)
            case tree.Design():
                self._add_range(statement)
            case tree.Objective():
                if self._objective:
                    raise Fault("a model has one 'minimize' statement", "add the two costs")
                self._objective = self._scope.placed(statement.name.span)
                self.cost = _cost(scope, statement.cost, self._of_solve)

    def _on_pf(self, statement: tree.Requirement) -> Requirement:
        scope, requirement = self._scope, _requirement(self._scope, statement.condition)
        if statement.each is None:
            return requirement
        text = f"{requirement.text} each {scope.as_written(statement.each.span)}"
        requirement = requirement._replace(text=text, is_stepwise=True)
        self._axes.expect(statement.each)
        self._stepwise[requirement] = scope.placed(statement.each.span)
        return requirement

    def check_steps(self, problem: Problem) -> None:
        """A target for each step needs a margin that changes along the axis."""
        for requirement, span in self._stepwise.items():
            if problem.alone(requirement.limit).passage is None:
                subject = (
                    f"limit state '{requirement.limit}'" if requirement.limit else "the system"
                )
                help = "add 'over' and the axis to a limit state; or remove 'each'"
                self._scope.error(span, f"{subject} is not over an axis", help)

    def finish(self, shown: list[ShownValue], measures: list[Measure]) -> Questions:
        scope, ranges = self._scope, self._ranges
        if len(ranges) > 1 and not self._objective:
            scope.warn([*ranges.values()][1].span, NEEDS_OBJECTIVE, OBJECTIVE_HELP)
        if self._objective and not ranges and not scope.error_count:
            help = "name the constants that may change, as in: design a between 1 and 5"
            scope.warn(self._objective, "'minimize' has nothing to vary", help)
        requirements, characteristics = tuple(self._requirements), tuple(self._characteristics)
        on_values = tuple(self._on_values)
        return Questions(
            requirements, characteristics, ranges, self.cost, (*shown,), (*measures,), on_values
        )

    def _add_characteristic(self, statement: tree.Characteristic) -> None:
        scope = self._scope
        subject, names = _subject(scope, statement.subjects)
        given = compile_constant(scope, statement.value, "a characteristic value")
        refuse_matrix(given, "a characteristic value")
        if given.node.length not in (None, subject.node.length):
            message = f"there are {given.node.length} characteristic values for {len(names)}"
            raise Fault(message, "give one, or one for each element", statement.value.span)
        unit_rules.refuse_scale(scope, subject, "take a partial factor")
        node = unit_rules.alike(scope, [subject, given], "take their ratio", subject.unit)[0][1]
        if not node.detail.all():
            help = "a partial factor is the design value divided by this one"
            raise Fault("a characteristic value cannot be 0", help, statement.value.span)
        for name in {
            n for characteristic in self._characteristics for n in characteristic.names
        }.intersection(names):
            raise Fault(f"'{name}' has a characteristic value already", "keep one", subject.span)
        values = np.broadcast_to(node.detail.ravel(), len(names))
        self._characteristics.append(Characteristic(subject.node, names, values, str(subject.unit)))

    def _add_range(self, statement: tree.Design) -> None:
        scope, name = self._scope, statement.constant
        declared = varied_constant(scope, name, "design")
        if name.text in self._ranges:
            raise Fault(f"'{name.text}' has a design range already", "keep one", name.span)
        if len(self._ranges) >= MAX_DESIGN_CONSTANTS:
            message = (
                f"the model has more than the limit of {MAX_DESIGN_CONSTANTS} design constants"
            )
            raise Fault(message, "let like members share one", name.span)
        low, high = (_end(scope, declared, end) for end in (statement.low, statement.high))
        if not low < high:
            span = Span(statement.low.span.start, statement.high.span.end)
            raise Fault("this range is empty", "write the smaller end first", span)
        self._ranges[name.text] = DesignRange(
            low, high, scope.placed(name.span), statement.is_for_all_cases
        )


def varied_constant(scope: Scope, name: tree.Name, verb: str) -> Value:
    """The constant that a `design` or `cases` statement varies. The `verb` is for its errors."""
    symbol = scope.mention(name)
    if symbol.kind not in ("constant", "threshold"):
        help = f"to size a random variable, make its mean a constant and {verb} that"
        message = f"'{name.text}' is not a const or threshold"
        raise Fault(message, help if symbol.kind == "variable" else "name one", name.span)
    if symbol.value is None:
        raise Reported
    if symbol.value.node.length:
        help = f"{verb} each number as a constant of its own, and build the vector from them"
        raise Fault(f"'{name.text}' is a vector", help, name.span)
    return symbol.value._replace(span=scope.placed(name.span))


def _one_number(value: Value, purpose: str) -> float:
    if value.node.length:
        raise Fault(f"{purpose} must be one number, not a vector", "", value.span)
    return float(value.node.detail[0])


def _of_shown_values(
    scope: Scope, written: tree.Expression, purpose: str, of_solve: Mapping[str, BuiltIn] = {}
) -> Value:
    """A formula of constants, shown names and `of_solve`. Other functions keep the meaning that they
    have elsewhere."""
    with scope.within(scope.place._replace(shows=of_solve)):
        if not (_uses_shown(scope, written) or (of_solve and _asks_the_solve(scope, written))):
            return compile_constant(scope, written, purpose)
        value = compile_value(scope, written)
    refuse_matrix(value, purpose)
    if not is_of_shown_stage(value.node):
        help = "show a statistic of it, as in show s95 = quantile(s, 0.95), and use that name"
        raise Fault(f"{purpose} cannot be a random value", help, written.span)
    return value


def _uses_shown(scope: Scope, written: tree.Expression) -> bool:
    return any(symbol and symbol.is_shown for symbol in map(scope.find, tree.names_in(written)))


def _asks_the_solve(scope: Scope, written: tree.Expression) -> bool:
    name = written.function if isinstance(written, tree.Call) else written
    if isinstance(name, tree.Name) and name.text in SOLVE_WORDS:
        return name is not written or not scope.find(name.text)
    return any(_asks_the_solve(scope, part) for part in tree.parts_of(written))


def _cost(scope: Scope, written: tree.Expression, of_solve: Mapping[str, BuiltIn]) -> Node:
    cost = _of_shown_values(scope, written, "the cost", of_solve)
    if cost.node.length:
        raise Fault("the cost must be one number, not a vector", "", cost.span)
    return cost.node


def _is_on_values(scope: Scope, condition: tree.Expression) -> bool:
    sides = condition.operands if isinstance(condition, tree.Comparison) else ()
    # A shown name may differ from beta or pf by its letter case alone.
    has_measure = any(
        _measure(side) and (tree.names_in(side) & {*SOLVE_WORDS} or not _is_shown_name(scope, side))
        for side in sides
    )
    return len(sides) == 2 and not has_measure and _uses_shown(scope, condition)


def _is_shown_name(scope: Scope, written: tree.Expression) -> bool:
    symbol = scope.find(written.text) if isinstance(written, tree.Name) else None
    return symbol is not None and symbol.kind == SHOWN


def _value_requirement(scope: Scope, condition: tree.Expression, place: int) -> ValueRequirement:
    assert isinstance(condition, tree.Comparison)
    if (sign := condition.operators[0]) in EQUALITIES:
        raise Fault("a requirement is an upper or a lower limit", "write <= or >=", condition.span)
    if not (tree.names_in(condition).isdisjoint(SOLVE_WORDS)):
        help = "show the formula under a name, and require a limit of that"
        raise Fault("here beta and pf must stand alone on their side", help, condition.span)
    sides = [
        _of_shown_values(scope, side, "a side of a requirement") for side in condition.operands
    ]
    try:
        check_lengths(scope, sides, condition.span)
        lower, upper = unit_rules.alike(scope, sides, "compare these")[0][
            :: 1 if "<" in sign else -1
        ]
    except Fault as fault:
        raise Fault(fault.message, fault.help, condition.span) from None
    return ValueRequirement(scope.as_written(condition.span), lower, upper, "=" not in sign, place)


def _end(scope: Scope, declared: Value, written: tree.Expression) -> float:
    end = compile_constant(scope, written, "an end of the range")
    try:
        node = unit_rules.alike(scope, [declared, end], "use this end", declared.unit)[0][1]
    except Fault as fault:
        raise Fault(fault.message, fault.help, written.span) from None
    return _one_number(end._replace(node=node), "an end of the range")


def _subject(scope: Scope, call: tree.Call) -> tuple[Value, list[str]]:
    """The value that a statement is about, with the names of its elements."""
    written = call.positional[0] if len(call.positional) == 1 and not call.named else None
    name = written.base if isinstance(written, tree.Index) else written
    if written is None or not isinstance(name, tree.Name):
        help = "write characteristic(fy) = quantile(fy, 0.05); 'let' gives a formula a name"
        raise Fault("characteristic takes one name, or an element of one", help, call.span)
    subject = compile_value(scope, written)
    if subject.node.is_constant:
        help = "name a random variable, or a value that depends on one"
        raise Fault(f"'{name.text}' is a constant, and has no partial factor", help, written.span)
    refuse_matrix(subject, "the subject of 'characteristic'")
    names = element_names(name.text, compile_value(scope, name).node.length)
    if written is name:
        return subject, names
    part = names[subject.node.detail]
    return subject, part if isinstance(part, list) else [part]


def _measure(written: tree.Expression) -> str | None:
    name = written.function if isinstance(written, tree.Call) else written
    return _MEASURES.get(name.text.casefold()) if isinstance(name, tree.Name) else None


def _requirement(scope: Scope, condition: tree.Expression) -> Requirement:
    if isinstance(condition, tree.Logic):
        raise Fault("a requirement is one comparison", "write a 'require' for each", condition.span)
    sides = condition.operands if isinstance(condition, tree.Comparison) else ()
    measures = [*map(_measure, sides)]
    if not isinstance(condition, tree.Comparison) or len(sides) != 2 or not any(measures):
        raise Fault(
            "a requirement compares beta, pf or a shown value with a target",
            _REQUIRE_FORM,
            condition.span,
        )
    side = 0 if measures[0] else 1
    is_beta = measures[side] == "beta"
    if condition.operators[0][0] != "<>"[is_beta != side]:
        message = "beta must be at least its target" if is_beta else "pf must be at most its target"
        raise Fault(message, _REQUIRE_FORM, condition.span)
    limit, target = _limit_in(scope, sides[side]), _target(scope, sides[1 - side], is_beta)
    text = scope.as_written(condition.span)
    if is_beta:
        return Requirement(text, limit, float(ndtr(-target)), target)
    return Requirement(text, limit, target, -float(ndtri(target)))


def _limit_in(scope: Scope, measure: tree.Expression) -> str | None:
    if not isinstance(measure, tree.Call):
        return None
    name = measure.positional[0] if len(measure.positional) == 1 and not measure.named else None
    if not isinstance(name, tree.Name):
        message = f"{measure.function.text} takes the name of one limit state"
        raise Fault(message, "leave the brackets out for the system", measure.span)
    if (symbol := scope.mention(name)).kind != "limit state":
        raise Fault(f"'{name.text}' is not a limit state", _REQUIRE_FORM, name.span)
    if symbol.value is None:
        raise Reported
    return name.text


def _target(scope: Scope, written: tree.Expression, is_beta: bool) -> float:
    value = compile_constant(scope, written, "a target")
    target = _one_number(
        value._replace(node=unit_rules.plain(scope, value, "a target")), "a target"
    )
    if is_beta and abs(target) > _LARGEST_BETA:
        message = f"a target for beta must lie between -{_LARGEST_BETA:g} and {_LARGEST_BETA:g}"
        raise Fault(message, "usual ones are 1.5 to 5.2", written.span)
    if not is_beta and not ndtr(-_LARGEST_BETA) <= target < 1:
        help = "write a probability such as 1e-4; a reliability index goes with 'beta'"
        message = f"a target for pf must be below 1, and at least {ndtr(-_LARGEST_BETA):.2g}"
        raise Fault(message, help, written.span)
    if is_beta and 0 < target < _LIKE_A_PROBABILITY:
        message = "this target for beta looks like a probability, and allows a pf of about 0.5"
        scope.warn(written.span, message, f"write require pf <= {target:g} if you mean that")
    return target
