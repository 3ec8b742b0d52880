"""`show` statements, and the statistics that only they may ask for."""

from collections.abc import Container, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from reldsl.errors import Fault, Span
from reldsl.language.compiler import unit_rules
from reldsl.language.compiler.built_ins import Arguments, BuiltIn
from reldsl.language.compiler.declared_statistics import STATISTICS, share_of, variable_in
from reldsl.language.compiler.expressions import compile_value
from reldsl.language.compiler.observations import condition_margin
from reldsl.language.compiler.scope import SHOWN, SOLVE_WORDS, Reported, Scope, Value
from reldsl.language.compiler.vectors import check_lengths, refuse_matrix
from reldsl.language.syntax import tree
from reldsl.problem.graph import Node, Program, ancestry, apply, constant, needs_simulator
from reldsl.problem.random_vector import RandomVector
from reldsl.problem.shown import ITSELF, USUAL_QUANTILES, Kind, Measure, ShownValue, measures_in
from reldsl.problem.variable import Variable
from reldsl.support.arrays import Array
from reldsl.units.unit import Unit

# Each rare one takes a search of its own, and a longer table is not read.
MAX_SHOWN = 200
# The work for Sobol indices grows with the square of their number.
MAX_IN_INDICES = 500
_INDICES_FORM = "write show shares = sobol(settlement)"


class ShownList:
    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        self._shown: dict[str, ShownValue] = {}
        # The same statistic is asked for once, however often it is written.
        self._measures: dict[tuple[object, ...], Measure] = {}
        # The variables on whose declared distributions each statement rests.
        self._priors: dict[Span, frozenset[Variable]] = {}
        # Each is converted once, so that its statistics share one subject.
        self._converted: dict[tuple[Node, Unit], tuple[Node, Unit]] = {}
        self.functions: Mapping[str, BuiltIn] = {
            "expectation": BuiltIn(partial(self._of_moment, Kind.MEAN), ("X",)),
            "std": BuiltIn(partial(self._of_moment, Kind.STD), ("X",)),
            "quantile": STATISTICS["quantile"]._replace(build=self._of_quantile),
            "cdf": STATISTICS["cdf"]._replace(build=self._of_cdf),
            "probability": BuiltIn(self._of_probability, ("condition",), takes_text=True),
            "sobol": BuiltIn(_misplaced_indices, ("X",)),
            **dict.fromkeys(SOLVE_WORDS, BuiltIn(self._of_limit, (), ("limit",), takes_text=True)),
        }

    def add(self, statement: tree.Show) -> None:
        scope, name, value = self._scope, statement.name, None
        if len(self._shown) >= MAX_SHOWN:
            message = f"the model shows more than the limit of {MAX_SHOWN} values"
            raise Fault(message, "show like values as one vector")
        is_declared = statement.value is not None or (
            name.text in SOLVE_WORDS and not scope.find(name.text)
        )
        if name.text in self._shown and statement.value is None:
            raise Fault(f"'{name.text}' is shown already", "keep one")
        with scope.recovering(name.span), scope.within(scope.place._replace(shows=self.functions)):
            value = self._add(name, statement.value or name)
        if is_declared:
            has_indices = value is None and name.text in self._shown
            scope.declare(name, "set of indices" if has_indices else SHOWN, value)
        if symbol := scope.symbols.get(name.text):
            symbol.is_used = symbol.is_shown = True

    def _add(self, name: tree.Name, written: tree.Expression) -> Value | None:
        scope = self._scope
        if _asks_for_indices(scope, written):
            self._shown[name.text] = ShownValue(name.text, "", indices=self._indices(written))
            return None
        value = compile_value(scope, written)
        refuse_matrix(value, "a shown value")
        self._priors[scope.placed(name.span)] = scope.priors.get(value.node, frozenset())
        value = self.in_usual_unit(value)
        formulas, random = {ITSELF: value.node}, None
        if not is_of_shown_stage(value.node):
            random = self._subject(value)
            formulas = {
                kind.name.lower(): self._moment(kind, value, name.text)
                for kind in (Kind.MEAN, Kind.STD)
            }
            for key, p in USUAL_QUANTILES.items():
                formulas[key] = self._quantile(value, Value(constant(p)), name.text)
        elif value.node.is_constant and not np.isfinite(value.node.detail).all():
            help = "look for a division by zero, or a root or logarithm of a negative number"
            raise Fault("this value is not a finite number", help, written.span)
        intervals = {
            key: scope.fit_intervals[node]
            for key, node in formulas.items()
            if node in scope.fit_intervals
        }
        self._shown[name.text] = ShownValue(
            name.text, str(value.unit), formulas, random, fit_intervals=intervals
        )
        return value

    def finish(self, informed: Container[Variable]) -> tuple[list[ShownValue], list[Measure]]:
        """The shown values, and the statistics that a solve must estimate. The evidence says something
        of the `informed` variables."""
        scope = self._scope
        for span, variables in self._priors.items():
            for variable in sorted((v for v in variables if v in informed), key=lambda v: v.name):
                message = f"this rests on the prior distribution of {variable.name}, not on what is observed"
                help = "write the statistic in 'show' itself, to have it given the observations"
                scope.warn(span, message, help)

        measures = [
            measure
            for measure in self._measures.values()
            if measure.declared is None or measure.variable in informed
        ]
        leaves = {measure.leaf for measure in measures}
        shown = [
            replace(
                own,
                fit_intervals={
                    k: ends
                    for k, ends in own.fit_intervals.items()
                    if own.formulas[k] not in leaves
                },
            )
            for own in self._shown.values()
        ]
        return shown, measures

    def in_usual_unit(self, value: Value) -> Value:
        """A mixture that a formula leaves, such as kN/MPa/m, gives way to a unit that the model declares."""
        own, symbols = value.unit, self._scope.symbols.values()
        if not own.is_computed or len(own.powers) < 2:
            return value
        if (value.node, own) not in self._converted:
            declared = [s.value.unit for s in symbols if s.value and not s.value.unit.is_computed]
            alike = [unit for unit in declared if unit and own.converts_to(unit) and not unit.zero]
            unit = min(alike, key=lambda unit: not own.is_same_as(unit), default=own)
            self._converted[value.node, own] = unit_rules.converted(value, unit), unit
        node, unit = self._converted[value.node, own]
        return value._replace(node=node, unit=replace(unit, is_computed=True))

    def _subject(self, value: Value) -> Node:
        refuse_matrix(value, "the subject of a statistic")
        if measures_in(value.node):
            message = (
                "a shown statistic cannot be a part of a random value, or of another statistic"
            )
            help = "one solve cannot rest on its own results: give the number as a const"
            raise Fault(message, help, value.span)
        if needs_simulator(value.node) and not self._vector_of(value.node).dimension:
            help = "'reldsl run' shows the outputs of one run"
            raise Fault("no random variable reaches this output", help, value.span)
        return value.node

    def _vector_of(self, node: Node) -> RandomVector:
        names = (own.detail for own in ancestry([node]) if own.operation == "variable")
        return RandomVector(tuple(self._scope.variables[name] for name in names))

    def _fixed(self, node: Node) -> Array | None:
        """Its value, if no variable with a spread reaches it."""
        if (vector := self._vector_of(node)).dimension:
            return None
        return Program([node])(vector.to_physical(np.empty((1, 0))), 1)[0].ravel()

    def _leaf(self, measure: Measure) -> Node:
        shares = None if measure.shares is None else measure.shares.tobytes()
        key = measure.kind, measure.subject, measure.length, shares
        return self._measures.setdefault(key, measure).leaf

    def _as_declared(self, measure: Measure, function: str, **values: Value) -> Node:
        """Its leaf, with the statistic of the declared distribution if it is of a variable that has one."""
        scope, found = self._scope, variable_in(self._scope, values["X"].node)
        if not found or found[0].is_conditional or measure.declared is not None:
            return self._leaf(measure)
        call = Arguments(function, values, {}, measure.span or Span(0, 0))
        try:
            known = STATISTICS[function].build(scope, call).node
        except Fault:
            known = constant(np.full(measure.length or 1, np.nan))
        leaf = self._leaf(replace(measure, declared=known.detail.ravel(), variable=found[0]))
        if known in scope.fit_intervals:
            scope.fit_intervals[leaf] = scope.fit_intervals[known]
        return leaf

    def _label(self, value: Value) -> str:
        return self._scope.quoted(value).strip("'")

    def _moment(self, kind: Kind, value: Value, label: str) -> Node:
        subject, is_mean = self._subject(value), kind is Kind.MEAN
        fixed = self._fixed(subject)
        declared = None if fixed is None else fixed * is_mean
        measure = Measure(kind, subject, label, value.span, subject.length, None, declared)
        return self._as_declared(measure, "expectation" if is_mean else "std", X=value)

    def _of_moment(self, kind: Kind, scope: Scope, call: Arguments) -> Value:
        value = self.in_usual_unit(call.values["X"])
        unit = value.unit if kind is Kind.MEAN else value.unit.difference
        return Value(self._moment(kind, value, self._label(value)), unit)

    def _quantile(self, value: Value, given: Value, label: str) -> Node:
        subject, p = self._subject(value), share_of(self._scope, given)
        length, fixed = subject.length or p.length, self._fixed(subject)
        shares = np.broadcast_to(p.detail.ravel(), length or 1)
        declared = None if fixed is None else np.broadcast_to(fixed, length or 1)
        measure = Measure(Kind.QUANTILE, subject, label, value.span, length, shares, declared)
        return self._as_declared(measure, "quantile", X=value, p=given)

    def _of_quantile(self, scope: Scope, call: Arguments) -> Value:
        if "confidence" in call.values:
            return STATISTICS["quantile"].build(scope, call)
        value, given = _with_constant(scope, call, "the probability of a shown quantile")
        value = self.in_usual_unit(value)
        return Value(self._quantile(value, given, self._label(value)), value.unit)

    def _of_cdf(self, scope: Scope, call: Arguments) -> Value:
        value, given = _with_constant(scope, call, "the place of a shown cdf")
        sides = unit_rules.alike(scope, [value, given], "compare these", value.unit)[0]
        margin = Value(apply("-", *sides, span=call.span), span=call.span)
        return Value(self._as_declared(self._event(margin), "cdf", X=value, x=given))

    def _of_probability(self, scope: Scope, call: Arguments) -> Value:
        margin = condition_margin(scope, call.texts["condition"], _NO_CONDITION, _NEVER_EQUAL)
        return Value(self._leaf(self._event(Value(margin, span=call.span))))

    def _event(self, margin: Value) -> Measure:
        subject = self._subject(margin)
        fixed, kind = self._fixed(subject), Kind.EVENTS if subject.length else Kind.EVENT
        declared = None if fixed is None else np.where(np.isnan(fixed), np.nan, fixed <= 0)
        return Measure(
            kind, subject, self._label(margin), margin.span, subject.length, None, declared
        )

    def _of_limit(self, scope: Scope, call: Arguments) -> Value:
        """`pf` or `beta`, of the system or of one limit state."""
        if (written := call.texts.get("limit")) is None:
            pf = self._leaf(Measure(Kind.EVENT, None, "pf", call.span))
        else:
            symbol = scope.look_up(written) if isinstance(written, tree.Name) else None
            if symbol is None or symbol.kind != "limit state":
                message = f"{call.function} takes the name of one limit state"
                raise Fault(
                    message, "for any other condition, write probability(...)", written.span
                )
            if symbol.value is None:
                raise Reported
            pf = self._leaf(self._event(symbol.value._replace(span=call.span)))
        if call.function == "pf":
            return Value(pf)
        return Value(apply("negate", apply("normal_quantile", pf), span=call.span))

    def _indices(self, call: tree.Expression) -> Measure:
        assert isinstance(call, tree.Call)
        if call.named or len(call.positional) != 1:
            raise Fault("sobol takes one random value", _INDICES_FORM, call.span)
        value = self.in_usual_unit(compile_value(self._scope, call.positional[0]))
        subject, label = self._subject(value), self._label(value)
        if subject.length:
            help = "take an element, or its max(...), sum(...) or mean(...)"
            raise Fault("sobol takes one value, not a vector", help, value.span)
        if self._fixed(subject) is not None:
            help = "name a value that depends on a random variable with a spread above 0"
            raise Fault(f"'{label}' is a constant, and has no Sobol indices", help, value.span)
        if len(self._vector_of(subject).variables) > MAX_IN_INDICES:
            message = (
                f"this rests on more than the limit of {MAX_IN_INDICES} variables for Sobol indices"
            )
            raise Fault(
                message, "declare like ones as a vector, which then counts as one", value.span
            )
        # Its moments aim the sample and the runs, and show whether there is a variance to share out.
        for kind in (Kind.MEAN, Kind.STD):
            self._leaf(Measure(kind, subject, label, value.span))
        return self._leaf(Measure(Kind.INDICES, subject, label, value.span)).detail


_NO_CONDITION = "probability takes a condition", "write probability(settlement > 60 [mm])"
_NEVER_EQUAL = "compare with <= or >=, or round the value first"


def is_of_shown_stage(node: Node) -> bool:
    """Whether it is made of constants and statistics alone."""
    return not any(own.operation in ("variable", "output") for own in ancestry([node]))


def _asks_for_indices(scope: Scope, written: tree.Expression) -> bool:
    is_call = isinstance(written, tree.Call) and written.function.text == "sobol"
    return is_call and "sobol" not in scope.functions


def _misplaced_indices(scope: Scope, call: Arguments) -> Value:
    raise Fault("Sobol indices cannot be a part of a formula", _INDICES_FORM)


def _with_constant(scope: Scope, call: Arguments, purpose: str) -> tuple[Value, Value]:
    value, given = call.values.values()
    refuse_matrix(given, purpose)
    if not given.node.is_constant:
        raise Fault(f"{purpose} must be a constant", "use numbers and constants here", given.span)
    check_lengths(scope, [value, given], call.span)
    return value, given
