"""One point through every simulator and limit state of a model, for a person to look at."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from reldsl.errors import SimulatorError, bad_call
from reldsl.problem.graph import Node, Program, from_rows, to_rows
from reldsl.problem.problem import Problem
from reldsl.problem.simulator import SimulatorSpec, column_names, sheet_name, width
from reldsl.simulators.job import Outcome, unpack_values
from reldsl.simulators.resources import Resources, open_runners
from reldsl.simulators.storing.shelf import settle_doubts
from reldsl.simulators.storing.store import values_of
from reldsl.support.arrays import Array


class ShownRun(NamedTuple):
    spec: SimulatorSpec
    # As the simulator got them.
    inputs: tuple[float, ...]
    outcome: Outcome


class OneRun(NamedTuple):
    variables: dict[str, float]
    runs: list[ShownRun]
    # Each limit state fails where its own is 0 or less.
    margins: dict[str, float]
    warnings: list[str]


def whole_of(problem: Problem) -> Problem:
    """The problem with every simulator and limit state, even those that the system does not need."""
    # A block is not run as it stands if only its load cases are used.
    varied = {own.spec.name for own in problem.declared_simulators if own.is_load_case}
    run = (s for s in problem.declared_simulators if s.is_load_case or s.spec.name not in varied)
    outputs = [node for simulator in run for node in simulator.outputs]
    return replace(problem, further_margins=(*problem.declared_limits.values(), *outputs))


def one_run(problem: Problem, given: Mapping[str, float], resources: Resources) -> OneRun:
    """`given` has values of elements by name, and the other variables stand at their medians."""
    for spec in (simulator.spec for simulator in problem.simulators if simulator.spec.manual):
        help = f"'reldsl solve' asks for its runs in {sheet_name(spec.name)}"
        raise bad_call(f"simulator '{spec.name}' is manual, and cannot be run from here", help)
    for spec in (simulator.spec for simulator in problem.simulators if simulator.spec.table):
        help = "result.predict gives its surrogate's outputs in Python"
        raise bad_call(f"simulator '{spec.name}' is a table, and cannot be run", help)
    values, runs = _variables(problem, given), []
    named = {
        name: value
        for variable in problem.declared.variables
        for name, value in zip(variable.names, values[variable.node].ravel().tolist(), strict=True)
    }
    with open_runners(problem, replace(resources, shows_runs=True), None) as runners:
        by_name = {runner.spec.name: runner for runner in runners}
        for simulator in problem.simulators:
            runner = by_name[simulator.spec.name]
            spec, inputs = simulator.spec, to_rows(Program(simulator.inputs)(values, 1), 1)
            for name in np.array(column_names(spec.inputs))[~np.isfinite(inputs[0])]:
                raise SimulatorError(
                    f"the input {name} of simulator '{spec.name}' is undefined here"
                )
            settle_doubts(runner.shelf, runner.repeat)
            (key,) = runner.keys(inputs)
            outcome = runner.shown(key)
            runs.append(ShownRun(spec, unpack_values(key), outcome))
            values.update(
                from_rows(simulator.outputs, values_of([outcome.outputs], width(spec.outputs)))
            )
        warnings = [warning for runner in runners for warning in runner.warnings]
    limits = problem.declared_limits
    margins = (margin.item() for margin in Program(limits.values())(values, 1))
    return OneRun(named, runs, dict(zip(limits, margins, strict=True)), warnings)


def _variables(problem: Problem, given: Mapping[str, float]) -> dict[Node, Array]:
    """A conditional variable takes its median given the others."""
    declared = problem.declared
    values = declared.to_physical(np.zeros((1, declared.dimension)), exact=True)
    for variable in declared.variables if given else ():
        median = values[variable.node]
        if variable.is_conditional:
            median = variable.marginal_given(values).from_score(np.zeros_like(median))
        chosen = [
            given.get(name, value) for name, value in zip(variable.names, median.flat, strict=True)
        ]
        if variable.is_whole and any(value % 1 for value in chosen):
            raise bad_call(f"{variable.name} takes whole numbers only", "give one")
        values[variable.node] = np.reshape(chosen, median.shape)
    return values
