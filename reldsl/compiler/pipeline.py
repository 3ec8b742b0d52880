"""Statements to a Problem, in one pass that collects every diagnostic."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from reldsl.compiler.correlations import Correlations
from reldsl.compiler.expressions import compile_constant, compile_number, compile_value
from reldsl.compiler.limits import any_of, compile_limit, compile_system
from reldsl.compiler.scope import Scope
from reldsl.compiler.simulators import compile_simulator
from reldsl.compiler.variables import compile_variable
from reldsl.errors import Diagnostic, Fault, ModelError, Span
from reldsl.messages.spelling import suggest
from reldsl.problem.graph import Node, constant
from reldsl.problem.problem import Problem, Response, Simulator
from reldsl.syntax import tree
from reldsl.syntax.parser import Parsed

MAX_VARIABLES = 10_000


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


SolverCheck = Callable[[Mapping[str, SolverEntry]], list[Fault]]


def compile_model(
    parsed: Parsed,
    folder: Path,
    values: Mapping[str, Any],
    functions: Mapping[str, Callable[..., Any]],
    check_solver: SolverCheck,
) -> Compiled:
    compiler = _Compiler(parsed, folder, values, functions)
    scope = compiler.scope
    for statement in parsed.statements:
        with scope.recovering(statement.name.span):
            compiler.add(statement)
    for fault in check_solver(compiler.solver):
        scope.error(fault.span, fault.message, fault.help)
    problem = compiler.finish()
    diagnostics = sorted(scope.diagnostics, key=lambda d: (d.line, d.column))
    if problem is None or scope.error_count:
        raise ModelError(diagnostics)
    digest = hashlib.sha256(parsed.digest.encode())
    fitted = [node for v in problem.declared.variables if v.fit for node in v.node.arguments]
    for node in [*compiler.constants.values(), *fitted]:
        digest.update(node.detail.astype("<f8").tobytes())
    model_hash = digest.hexdigest()[:16]
    overridden = {name: compiler.constants[name].detail[..., 0].tolist() for name in values}
    return Compiled(problem, compiler.solver, overridden, tuple(diagnostics), model_hash)


class _Compiler:
    def __init__(
        self,
        parsed: Parsed,
        folder: Path,
        values: Mapping[str, Any],
        functions: Mapping[str, Callable[..., Any]],
    ) -> None:
        self._statements, self._folder = parsed.statements, folder
        self._values, self._functions = values, functions
        self.scope = Scope(parsed.source, {s.name.text: s.name.span for s in parsed.statements})
        self.constants: dict[str, Node] = {}
        self.solver: dict[str, SolverEntry] = {}
        self._variable_count = 0
        self._correlations = Correlations(self.scope)
        self._simulators: list[Simulator] = []
        self._limits: dict[str, Node] = {}
        self._responses: dict[Node, Response | None] = {}
        self._system: Node | None = None
        self._singletons: set[str] = set()

    def add(self, statement: tree.Statement) -> None:
        scope, name = self.scope, statement.name
        match statement:
            case tree.Correlation():
                self._correlations.add(statement)
            case tree.Simulator():
                scope.declare(name, "simulator")
                function = self._functions.get(name.text)
                if simulator := compile_simulator(scope, statement, self._folder, function):
                    self._simulators.append(simulator)
            case tree.System():
                self._once(name)
                self._system = compile_system(scope, statement.condition)
            case tree.Solver():
                self._once(name)
                for key, entry in scope.entries(statement.entries).items():
                    with scope.recovering(entry.value.span):
                        value = self._solver_value(entry.value)
                        self.solver[key] = SolverEntry(value, entry.key.span, entry.value.span)
            case _:
                node = None
                with scope.recovering(name.span):
                    node = self._define(statement)
                scope.declare(name, _kind(statement), node)

    def _define(self, statement: tree.Statement) -> Node:
        name = statement.name.text
        match statement:
            case tree.Constant():
                node = compile_constant(self.scope, statement.value, f"'{name}'")
                value = self._override(name, node) if name in self._values else node.detail[..., 0]
                threshold = name if statement.is_threshold else node.threshold
                self.constants[name] = constant(value, statement.value.span, threshold)
                return self.constants[name]
            case tree.Variable():
                variable = compile_variable(self.scope, statement, self._folder)
                self._variable_count += variable.node.size
                if self._variable_count > MAX_VARIABLES:
                    message = f"the model has more than the limit of {MAX_VARIABLES:,} variables"
                    self.scope.error(statement.name.span, message, "use fewer")
                    raise ModelError(self.scope.diagnostics)
                self.scope.variables[name] = variable
                return variable.node
            case tree.Limit():
                margin, response = compile_limit(self.scope, statement.condition)
                self._limits[name], self._responses[margin] = margin, response
                return margin
        assert isinstance(statement, tree.Let)
        return compile_value(self.scope, statement.value)

    def _override(self, name: str, declared: Node) -> Any:
        wanted = f"{declared.length} finite numbers" if declared.length else "one finite number"
        try:
            value = np.asarray(self._values[name], dtype=float)
        except (TypeError, ValueError):
            value = np.array(np.nan)
        if value.shape != declared.detail.shape[:-1] or not np.isfinite(value).all():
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
        written = self.scope.source.text[slice(*value.span)]
        if written.isascii() and written.isdigit() and len(written) < 40:
            return int(written)
        return compile_number(self.scope, value, "a solver setting")

    def finish(self) -> Problem | None:
        scope = self.scope
        self._check_given(self._values, tree.Constant, "const or threshold")
        self._check_given(self._functions, tree.Simulator, "simulator")
        if not any(isinstance(statement, tree.Limit) for statement in self._statements):
            scope.error(None, "the model has no limit state", "add: limit name fails when a >= b")
        declared = self._correlations.joined()
        if scope.error_count:
            return None
        margin = self._system or any_of(list(self._limits.values()))
        limits = {
            name: node
            for name, node in self._limits.items()
            if self._system is None or scope.symbols[name].is_used
        }
        for name, symbol in scope.symbols.items():
            if not symbol.is_used and symbol.kind != "simulator" and name not in limits:
                scope.warn(symbol.span, f"{symbol.kind} '{name}' is never used", "use or remove it")
        simulators, response = tuple(self._simulators), self._responses.get(margin)
        problem = Problem(
            scope.source, self._folder, declared, simulators, limits, margin, response
        )
        if not problem.vector.dimension:
            help = "compare a value that depends on a random variable with a spread above 0"
            scope.error(scope.symbols[next(iter(limits))].span, "nothing here is random", help)
        return problem

    def _check_given(self, given: Mapping[str, Any], kind: type, description: str) -> None:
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
