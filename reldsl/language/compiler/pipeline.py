"""Statements to a Problem, in one pass that collects every diagnostic."""

import hashlib
from collections.abc import Callable, Container, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from types import UnionType
from typing import Any, NamedTuple

import numpy as np

from reldsl.errors import Diagnostic, Fault, ModelError, Span
from reldsl.language.compiler.aids import Aids
from reldsl.language.compiler.calls import define_function
from reldsl.language.compiler.cases import Cases, CaseStatements
from reldsl.language.compiler.columns import inherit
from reldsl.language.compiler.dependence import Copulas, Correlations
from reldsl.language.compiler.expressions import compile_constant, compile_number, compile_value
from reldsl.language.compiler.given_distributions import telling_values, with_distribution
from reldsl.language.compiler.limits import Axes, any_of, compile_limit, compile_system
from reldsl.language.compiler.observations import Observations
from reldsl.language.compiler.questions import QuestionList
from reldsl.language.compiler.scope import SHOWN, SOLVE_WORDS, Place, Scope, Value
from reldsl.language.compiler.shown import ShownList, is_of_shown_stage
from reldsl.language.compiler.simulators import beside, compile_simulator
from reldsl.language.compiler.variables import compile_variable
from reldsl.language.syntax import tree
from reldsl.language.syntax.imports import Whole
from reldsl.language.syntax.tokens import MAX_VECTOR_LENGTH
from reldsl.problem.graph import Node, ancestry, constant, needs_simulator
from reldsl.problem.problem import NEVER, Problem, Questions, Response, one_of_each
from reldsl.problem.random_vector import RandomVector
from reldsl.support.messages import suggest

MAX_VARIABLES = 10_000
NO_LIMIT_STATE = "the model has no limit state"
_NAMELESS = tree.Copula | tree.Question | tree.Observation | tree.Measurement | tree.Aid


class SolverEntry(NamedTuple):
    value: Any
    key_span: Span | None = None
    value_span: Span | None = None


@dataclass(frozen=True)
class Compiled:
    problem: Problem
    solver: Mapping[str, SolverEntry]
    # The constants and thresholds that were given other values than the file's.
    overridden: Mapping[str, Any]
    warnings: tuple[Diagnostic, ...]
    model_hash: str
    # Of what is written, given and read, and of nothing computed: the same on every machine.
    written_hash: str
    # The value of each constant that `design` may vary.
    design_values: Mapping[str, float]
    # The names of the constants and thresholds.
    constants: tuple[str, ...]
    # None for a model without any, and for one case of a model.
    cases: Cases | None = None


SolverCheck = Callable[[Mapping[str, SolverEntry]], list[Fault]]


def compile_model(
    whole: Whole,
    values: Mapping[str, Any],
    functions: Mapping[str, Callable[..., Any]],
    check_solver: SolverCheck,
    cases: Path | bool = True,
) -> Compiled:
    """`cases` is a table in place of the model's own, or False to leave them out."""
    compiler = _Compiler(whole, values, functions, cases)
    scope, problem = compiler.scope, compiler.run(check_solver)
    diagnostics = sorted(scope.diagnostics, key=_place_in_model)
    if problem is None or scope.error_count:
        raise ModelError(diagnostics)
    digest = hashlib.sha256(whole.digest.encode())
    fitted = [node for v in problem.declared.variables if v.fit for node in v.node.arguments]
    numbers = [node.detail for node in (*compiler.constants.values(), *fitted) if node.is_constant]
    given = [scope.variables[name] for name in values if name in scope.variables]
    for array in (*numbers, *scope.read_numbers, *map(telling_values, given)):
        digest.update(array.astype("<f8").tobytes())
    model_hash = digest.hexdigest()[:16]
    overridden = {
        name: scope.variables[name].written
        if name in scope.variables
        else compiler.constants[name].detail[..., 0].tolist()
        for name in values
    }
    designed = {name: compiler.constants[name].detail.item() for name in problem.questions.ranges}
    return Compiled(
        problem,
        compiler.solver,
        overridden,
        tuple(diagnostics),
        model_hash,
        _written_hash(whole, compiler, values),
        designed,
        (*compiler.constants,),
        compiler.cases,
    )


def of_the_cost(whole: Whole) -> Whole | None:
    """The model with only `minimize` and the constants behind it; None if that needs anything else."""
    statements = [placed.statement for placed in whole.statements]
    objectives = [own for own in statements if isinstance(own, tree.Objective)]
    names = tree.names_in(objectives[0].cost, with_functions=True) if objectives else set()
    names = tree.names_behind(names, statements)
    kept = [own for own in whole.statements if own.statement.name.text in names]
    is_apart = all(isinstance(own.statement, tree.Constant | tree.Function) for own in kept)
    if not (objectives and is_apart):
        return None
    kept += [own for own in whole.statements if own.statement is objectives[0]]
    return replace(whole, statements=tuple(kept))


def compile_cost(part: Whole, values: Mapping[str, Any]) -> Node | None:
    """The formula of `minimize`, from what `of_the_cost` gave. None if it has an error."""
    compiler = _Compiler(part, values, {}, False)
    compiler.add_all()
    return None if compiler.scope.error_count else compiler.questions.cost


def _written_hash(whole: Whole, compiler: "_Compiler", given: Container[str]) -> str:
    digest = hashlib.sha256(whole.digest.encode())
    for name, node in compiler.constants.items():
        value = node.detail
        # Short ones too, so that giving a constant the value that it has makes no other model.
        if name in given or (node.size == 1 and float(f"{value.item():.12g}") == value.item()):
            digest.update(f" {name} {value.shape} ".encode() + value.astype("<f8").tobytes())
    for name, variable in compiler.scope.variables.items():
        if name in given:
            digest.update(f" {name} {telling_values(variable).tolist()} ".encode())
    digest.update("".join(compiler.scope.read_columns).encode())
    return digest.hexdigest()


class Examined(NamedTuple):
    """What could be understood of a model that may have errors."""

    scope: Scope
    declared: RandomVector
    solver: Mapping[str, SolverEntry]
    problem: Problem | None
    cases: Cases | None


def examine(whole: Whole, check_solver: SolverCheck) -> Examined:
    compiler, problem = _Compiler(whole, {}, {}), None
    # A limit of size ends the pass, and its diagnostic is in the scope.
    with suppress(ModelError):
        problem = compiler.run(check_solver)
    problem = None if compiler.scope.error_count else problem
    return Examined(compiler.scope, compiler.declared, compiler.solver, problem, compiler.cases)


def _place_in_model(diagnostic: Diagnostic) -> list[tuple[int, int]]:
    return [(place.line, place.column) for place in (*diagnostic.notes[::-1], diagnostic)]


class _Compiler:
    def __init__(
        self,
        whole: Whole,
        values: Mapping[str, Any],
        functions: Mapping[str, Callable[..., Any]],
        cases: Path | bool = True,
    ) -> None:
        self._whole, self._statements = (
            whole,
            [statement.statement for statement in whole.statements],
        )
        self._values, self._functions = values, functions
        upcoming = {
            statement.name.text: statement.name.span._replace(frame=frame)
            for statement, frame, _ in whole.statements
            if not isinstance(statement, _NAMELESS)
            and not (isinstance(statement, tree.Show) and statement.value is None)
        }
        self.scope = Scope(whole.source, Place(whole.folder), upcoming)
        self.constants: dict[str, Node] = {}
        self.solver: dict[str, SolverEntry] = {}
        self._variable_count = 0
        self._correlations, self._copulas = Correlations(self.scope), Copulas(self.scope)
        self._observations, self._axes = Observations(self.scope), Axes(self.scope)
        self._shown = ShownList(self.scope)
        of_solve = {word: self._shown.functions[word] for word in SOLVE_WORDS}
        self.questions = QuestionList(self.scope, self._axes, of_solve)
        self._cases = CaseStatements(self.scope, cases)
        self.cases: Cases | None = None
        self._dependence: list[str] = []
        self._aids = Aids(self.scope)
        self._limits: dict[str, Node] = {}
        self._margin_units: dict[str, str] = {}
        self._responses: dict[Node, Response | None] = {}
        self._system: Node | None = None
        self._in_system: set[str] = set()
        self._singletons: set[str] = set()

    @cached_property
    def declared(self) -> RandomVector:
        """The random vector of all the statements, once they are added."""
        return replace(self._correlations.joined(), copulas=tuple(self._copulas.found))

    def add_all(self) -> None:
        scope = self.scope
        for statement, frame, folder in self._whole.statements:
            with scope.within(Place(folder, frame)), scope.recovering(statement.name.span):
                self.add(statement)

    def run(self, check_solver: SolverCheck) -> Problem | None:
        scope = self.scope
        self.add_all()
        for fault in check_solver(self.solver):
            scope.error(fault.span, fault.message, fault.help)
        return self.finish()

    def add(self, statement: tree.Statement) -> None:
        scope, name = self.scope, statement.name
        match statement:
            case tree.Unreadable():
                scope.declare(name, statement.kind)
                for output in statement.outputs:
                    scope.declare(output, "output")
            case tree.Correlation():
                self._correlations.add(statement)
                self._dependence.append(scope.as_written(name.span, statement.value.span))
            case tree.Copula():
                self._copulas.add(statement)
                self._dependence.append(scope.as_written(name.span, statement.family.span))
            case tree.Function():
                define_function(scope, statement)
            case tree.Simulator():
                scope.declare(name, "simulator")
                function = self._functions.get(name.text)
                if simulator := compile_simulator(scope, statement, function):
                    scope.simulators.append(beside(simulator, self._whole.folder))
            case tree.Aid():
                self._aids.add(statement)
            case tree.Show():
                self._shown.add(statement)
            case tree.CaseTable() | tree.CaseList():
                self._cases.add(statement)
            case tree.Question():
                self.questions.add(statement)
            case tree.Observation() | tree.Measurement():
                self._observations.add(statement)
            case tree.System():
                self._once(name)
                self._in_system = tree.names_in(statement.condition)
                if statement.axis is None:
                    self._system = compile_system(scope, statement.condition)
                else:
                    self._system = self._axes.system_over(statement.axis, statement.condition)
            case tree.Solver():
                self._once(name)
                for key, entry in scope.entries(statement.entries).items():
                    with scope.recovering(entry.value.span):
                        value = self._solver_value(entry.value)
                        spans = map(scope.placed, (entry.key.span, entry.value.span))
                        self.solver[key] = SolverEntry(value, *spans)
            case _:
                defined = None
                with scope.recovering(name.span):
                    defined = self._define(statement)
                scope.declare(name, _kind(statement), defined)

    def _define(self, statement: tree.Statement) -> Value:
        name = statement.name.text
        match statement:
            case tree.Constant():
                node, unit, _ = compile_constant(
                    self.scope, statement.value, f"'{name}'", takes_sample=True
                )
                if node.operation == "matrix":
                    return Value(self._large_matrix(statement, node), unit)
                value = self._override(name, node) if name in self._values else node.detail[..., 0]
                threshold = name if statement.is_threshold else node.threshold
                self.constants[name] = constant(
                    value, self.scope.placed(statement.value.span), threshold
                )
                if name not in self._values:
                    inherit(self.scope, self.constants[name], node)
                    self.scope.pass_on_priors(self.constants[name], [node])
                    if node in self.scope.fit_intervals:
                        self.scope.fit_intervals[self.constants[name]] = self.scope.fit_intervals[
                            node
                        ]
                if node in self.scope.places:
                    self.scope.places[self.constants[name]] = self.scope.places[node]
                return Value(self.constants[name], unit)
            case tree.Variable():
                variable, unit = compile_variable(self.scope, statement)
                if name in self._values:
                    variable = with_distribution(variable, self._values[name])
                self._variable_count += variable.node.size
                if self._variable_count > MAX_VARIABLES:
                    message = f"the model has more than the limit of {MAX_VARIABLES:,} variables"
                    self.scope.error(statement.name.span, message, "use fewer")
                    raise ModelError(self.scope.diagnostics)
                self.scope.variables[name] = variable
                return Value(variable.node, unit)
            case tree.Limit():
                condition, axis = statement.condition, statement.axis
                margin, response, unit = compile_limit(self.scope, condition, axis is not None)
                if axis is not None:
                    margin = self._axes.least_over(axis, margin, condition.span)
                self._limits[name], self._responses[margin] = margin, response
                self._margin_units[name] = str(unit.difference)
                return Value(margin)
        assert isinstance(statement, tree.Let)
        return compile_value(self.scope, statement.value, takes_sample=True)

    def _large_matrix(self, statement: tree.Constant, node: Node) -> Node:
        if statement.is_threshold or statement.name.text in self._values:
            message = "so large a matrix cannot be a threshold, or be given other values"
            raise Fault(message, "name its kernel's length as a const, and set that")
        return node

    def _override(self, name: str, declared: Node) -> Any:
        shape = declared.detail.shape[:-1]
        wanted = (
            "one finite number",
            "a list of finite numbers",
            f"{declared.length} rows of as many",
        )[len(shape)]
        try:
            value = np.asarray(self._values[name], dtype=float)
        except (TypeError, ValueError):
            value = np.array(np.nan)
        is_vector = len(shape) == value.ndim == 1 and 1 <= len(value) <= MAX_VECTOR_LENGTH
        if not (value.shape == shape or is_vector) or not np.isfinite(value).all():
            raise Fault(f"'{name}' cannot be set to {self._values[name]!r}", f"give {wanted}")
        return value

    def _once(self, word: tree.Name) -> None:
        if word.text in self._singletons:
            raise Fault(f"a model has one '{word.text}' statement", "merge the two")
        self._singletons.add(word.text)

    def _solver_value(self, value: tree.Expression) -> Any:
        if isinstance(value, tree.String):
            return value.value
        if isinstance(value, tree.Name) and value.text not in self.constants:
            return value.text
        written = self.scope.text(value.span)
        if written.isascii() and written.isdigit() and len(written) < 40:
            return int(written)
        return compile_number(self.scope, value, "a solver setting")

    def finish(self) -> Problem | None:
        scope = self.scope
        self._check_given(self._values, tree.Constant | tree.Variable, "const or threshold")
        self._check_given(self._functions, tree.Simulator, "simulator")
        if not any(isinstance(s, tree.Limit | tree.Show) for s in self._statements):
            help = "add: limit name fails when a >= b; or for a value alone: show name"
            scope.error(None, NO_LIMIT_STATE, help)
        for span, objection in scope.untaken.items():
            scope.error(span, *objection)
        declared = self.declared
        self._copulas.check_apart_from(self._correlations.correlated)
        evidence = self._observations.finish()
        observed = evidence.nodes if evidence else []
        questions = self.questions.finish(
            *self._shown.finish(declared.related_to(ancestry(observed)))
        )
        self.cases = self._cases.finish(self._values, questions.ranges, self._statements)
        if not any(isinstance(statement, tree.Limit) for statement in self._statements):
            self._check_no_pf_is_asked(questions)
        if scope.error_count or self._whole.errors:
            return None
        margin = self._system or (any_of([*self._limits.values()]) if self._limits else NEVER)
        limits = {
            name: node
            for name, node in self._limits.items()
            if self._system is None or name in self._in_system
        }
        required = {name: self._limits[name] for name in questions.required_limits}
        for name, symbol in scope.symbols.items():
            # An imported file serves many models, and each uses a part.
            is_exempt = symbol.kind == "simulator" or (
                symbol.span.frame and name not in self._limits
            )
            if not (symbol.is_used or is_exempt or name in limits or name in required):
                scope.warn(symbol.span, f"{symbol.kind} '{name}' is never used", "use or remove it")
        simulators, response = tuple(scope.simulators), self._responses.get(margin)
        units = {
            name: str(symbol.value.unit)
            for name, symbol in scope.symbols.items()
            if symbol.value and symbol.value.unit and symbol.kind != "value"
        }
        whole = self._whole
        units |= {own.name: own.unit for own in questions.shown if own.unit}
        further = [
            limit
            for limit in dict.fromkeys([*required.values(), *questions.events])
            if limit is not margin and any(map(needs_simulator, [limit, *observed]))
        ]
        simulated = [
            measure
            for measure in questions.sampled
            if any(map(needs_simulator, [measure.value, *observed]))
        ]
        problem = Problem(
            whole.source,
            whole.folder,
            declared,
            simulators,
            limits,
            margin,
            response,
            tuple(imported.source for imported in whole.imported),
            units,
            self._limits,
            questions,
            tuple(further),
            evidence,
            self._axes.found,
            tuple(self._dependence),
            margin_units=self._margin_units,
            declared_approximations=self._aids.of_load_cases(self._aids.approximations),
            gradients=self._aids.of_load_cases(self._aids.gradients),
            named=self._named(),
            measures=tuple(simulated),
        )
        self._aids.check(problem)
        self.questions.check_steps(problem)
        for table in one_of_each(
            s for s in problem.simulators if s.table and problem.simulators[1:]
        ):
            other, help = "another simulator too", "put all their inputs and outputs in one table"
            if len(one_of_each(problem.simulators)) == 1:
                other, help = "several load cases", "give each load case an output of its own"
            message = f"simulator '{table.spec.name}' is a table, and the model needs {other}"
            scope.error(scope.symbols[table.spec.name].span, message, help)
        for limit in (None, *required) if limits else ():
            if not problem.alone(limit).prior.vector.dimension:
                help = "compare a value that depends on a random variable with a spread above 0"
                span = scope.symbols[limit or next(iter(limits))].span
                scope.error(span, "nothing here is random", help)
                break
        return problem

    def _named(self) -> dict[str, Node]:
        kinds, symbols = ("variable", "output", "value", SHOWN), self.scope.symbols.items()
        nodes = {
            name: self._shown.in_usual_unit(own.value).node
            for name, own in symbols
            if own.kind in kinds and own.value
        }
        return {
            name: node
            for name, node in nodes.items()
            if not (node.is_constant or node.operation == "matrix")
            and not (self.scope.symbols[name].kind == SHOWN and is_of_shown_stage(node))
        }

    def _check_no_pf_is_asked(self, questions: Questions) -> None:
        spans = [measure.span for measure in questions.measures if measure.subject is None]
        if questions.shown and (spans or questions.requirements):
            message = "pf and beta need a limit state, and the model has none"
            span = next(iter(spans), None) or self.questions.first_on_pf
            self.scope.error(span, message, "add: limit name fails when a >= b")

    def _check_given(
        self, given: Mapping[str, Any], kind: type | UnionType, description: str
    ) -> None:
        names = [s.name.text for s in self._statements if isinstance(s, kind)]
        for name in given:
            if name not in names:
                help = suggest(str(name), names, f"it has: {', '.join(names) or 'none'}")
                self.scope.error(None, f"the model has no {description} '{name}'", help)


def _kind(statement: tree.Statement) -> str:
    if isinstance(statement, tree.Constant):
        return "threshold" if statement.is_threshold else "constant"
    kinds = {tree.Variable: "variable", tree.Limit: "limit state", tree.Let: "value"}
    return kinds[type(statement)]
