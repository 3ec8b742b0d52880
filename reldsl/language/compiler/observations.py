"""`observe` statements: conditions as margins that are ≤ 0 where they hold, and measurements."""

from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from reldsl.errors import Fault, Span
from reldsl.language.compiler import unit_rules
from reldsl.language.compiler.brackets import compile_unit, taken_in
from reldsl.language.compiler.columns import sides_of
from reldsl.language.compiler.expressions import compile_constant
from reldsl.language.compiler.limits import comparison_margin, compile_system, complement
from reldsl.language.compiler.scope import Scope, Value
from reldsl.language.compiler.variables import compile_distribution
from reldsl.language.compiler.vectors import refuse_matrix
from reldsl.language.syntax import tree
from reldsl.problem.evidence import Evidence, Measurement
from reldsl.problem.graph import Node, ancestry, apply
from reldsl.problem.variable import Variable
from reldsl.support.arrays import Array
from reldsl.units.unit import Unit

# Each is computed at every point of a sample; with more, that takes minutes.
MAX_MEASURED = 10_000
_NO_CONDITION = (
    "an observation is a condition or a measurement",
    "write observe R >= 8, or observe [27, 24.5] ~ Normal(mean = mu, std = 2)",
)
_EXACT = "give the measurement's error, as in: observe 27 ~ Normal(mean = x, std = 0.1)"


class Observations:
    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        self._conditions: list[Node] = []
        self._measurements: list[Measurement] = []
        self._texts: list[str] = []
        self._span: Span | None = None

    def add(self, statement: tree.Observation | tree.Measurement) -> None:
        scope = self._scope
        if isinstance(statement, tree.Observation):
            span = statement.condition.span
            margin = condition_margin(scope, statement.condition, _NO_CONDITION, _EXACT)
            margin = apply("greatest", margin, span=margin.span) if margin.length else margin
            _check_random(scope, [margin], span)
            self._conditions.append(margin)
        else:
            span = Span(statement.values.span.start, (statement.unit or statement.family).span.end)
            self._measurements.append(_measurement(scope, statement))
            if sum(len(measurement.values) for measurement in self._measurements) > MAX_MEASURED:
                message = f"the model has more than the limit of {MAX_MEASURED:,} measured values"
                raise Fault(message, "observe the mean of like ones, with its smaller error", span)
        self._texts.append(scope.as_written(Span(statement.name.span.end, span.end)))
        self._span = self._span or scope.placed(statement.name.span)

    def finish(self) -> Evidence | None:
        if self._span is None:
            return None
        return Evidence((*self._conditions,), (*self._measurements,), (*self._texts,), self._span)


def condition_margin(
    scope: Scope,
    condition: tree.Expression,
    complaint: tuple[str, str],
    equality_help: str,
    is_denied: bool = False,
) -> Node:
    """A margin that is ≤ 0 where the condition holds, with an element for each element of the vectors
    that it compares. The `complaint` is the message and the help for what is no condition."""
    span = scope.placed(condition.span)
    inner = partial(condition_margin, scope, complaint=complaint, equality_help=equality_help)
    match condition:
        case tree.Denial():
            return inner(condition.condition, is_denied=not is_denied)
        case tree.Logic():
            parts = [inner(part, is_denied=is_denied) for part in condition.operands]
            return _joined(parts, (condition.operators[0] == "and") != is_denied, span)
        case tree.Comparison():
            links = zip(pairwise(condition.operands), condition.operators, strict=True)
            pairs = [replace(condition, operands=two, operators=(sign,)) for two, sign in links]
            parts = [
                comparison_margin(scope, pair, is_denied, span, equality_help)[0] for pair in pairs
            ]
            return _joined(parts, not is_denied, span)
    is_name = isinstance(condition, tree.Name) and scope.look_up(condition).kind == "limit state"
    if is_name or (isinstance(condition, tree.Call) and condition.function.text == "at_least"):
        margin = compile_system(scope, condition)
        return complement(margin) if is_denied else margin
    raise Fault(*complaint, condition.span)


def _joined(margins: list[Node], needs_all: bool, span: Span) -> Node:
    if len(lengths := {margin.length for margin in margins} - {None}) > 1:
        if not needs_all:
            message = f"conditions on vectors of {len(lengths)} lengths cannot be joined by 'or'"
            raise Fault(message, "compare their max(...) or min(...)", span)
        margins = [apply("greatest", m, span=span) if m.length else m for m in margins]
    if len(margins) == 1:
        return margins[0]
    return apply("max" if needs_all else "min", *margins, span=span)


def _check_random(scope: Scope, nodes: list[Node], span: Span) -> None:
    names = (node.detail for node in ancestry(nodes) if node.operation == "variable")
    if not any(scope.variables[name].is_random.any() for name in names):
        help = "it must depend on a random variable with a spread above 0"
        raise Fault("this observation says nothing about the variables", help, span)


def _measurement(scope: Scope, statement: tree.Measurement) -> Measurement:
    call = statement.family
    if isinstance(statement.values, tree.Name) and statement.values.text in scope.variables:
        help = f"write the number that was read: observe 27 ~ Normal(mean = {statement.values.text}, std = 2)"
        raise Fault("the measured values belong before '~'", help, statement.values.span)
    measured = compile_constant(scope, statement.values, "a measured value", takes_sample=True)
    refuse_matrix(measured, "the measured values")
    for entry in (entry for entry in call.named if entry.key.text == "data"):
        help = 'put them before the \'~\': observe column("tests.csv", "fy") ~ ...'
        raise Fault("a measurement's distribution takes no 'data'", help, entry.key.span)
    declared = compile_unit(scope, statement.unit) if statement.unit else None
    name = tree.Name(statement.name.span, "the measurement")
    variable, unit = compile_distribution(
        scope, name, call, measured.node.length, declared, is_measured=True
    )
    _check_random(scope, [*variable.node.arguments], call.span)
    values = np.atleast_2d(_in_unit(scope, measured, unit, declared is not None).detail)
    _check_possible(variable, values, statement)
    sides = np.array(sides_of(scope, measured.node, variable.is_discrete))[:, None]
    if sides.any() and variable.is_discrete:
        message = f"a {variable.family} value cannot be given as a bound"
        raise Fault(message, "observe it as a condition on a variable", statement.values.span)
    return Measurement(variable, values, sides)


def _in_unit(scope: Scope, measured: Value, unit: Unit, is_declared: bool) -> Node:
    origin = scope.origins.get(measured.node) if unit else None
    if not measured.unit and (is_declared or (origin and origin.units)):
        return taken_in(scope, measured, unit)
    if not unit_rules.are_alike(measured.unit, unit) and not unit_rules.is_bare_zero(measured):
        fault = unit_rules.mismatch(
            "compare these", ("the measured value", measured.unit), ("its distribution", unit)
        )
        raise Fault(fault.message, fault.help, measured.span)
    if unit and not (measured.unit or unit.is_number or unit_rules.is_bare_zero(measured)):
        help = f"write it after the values, as in [1, 2] [{unit}], or after the distribution"
        raise Fault("the measured values have no unit", help, measured.span)
    return unit_rules.converted(measured, unit)


def _check_possible(variable: Variable, values: Array, statement: tree.Measurement) -> None:
    given = dict(zip(variable.parameter_names, variable.node.arguments, strict=True))
    for key in given.keys() & {"std", "cov", "sigma_log"}:
        if given[key].is_constant and not (given[key].detail > 0).all():
            help = "give the instrument's error, however small; an exact value has probability 0"
            raise Fault(f"'{key}' of a measurement must be positive", help, statement.family.span)
    if variable.is_whole and (values != values.round()).any():
        message = f"a {variable.family} value is a whole number"
        raise Fault(message, "give the count itself", statement.values.span)
