"""The cheap stand-ins for a black box's outputs, as functions of its inputs.

Being functions of the inputs alone, they have a value for any stored run, whatever model made it.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from reldsl.problem.graph import (
    Node,
    Program,
    ancestry,
    from_rows,
    is_source,
    to_rows,
    unconverted,
    with_unconverted,
)
from reldsl.problem.problem import Simulator
from reldsl.problem.simulator import width
from reldsl.responses.black_box import BlackBox
from reldsl.responses.stored_runs import joint_shelf
from reldsl.simulators.runner import NeverWorked, Order, Runner
from reldsl.simulators.storing.store import Run, Store, keys_of, values_of
from reldsl.support.arrays import Array
from reldsl.support.memory import Room

# Points that show how other variables go with the inputs.
_PILOT = 2000


class Approximations:
    def __init__(self, box: BlackBox) -> None:
        self._box, self._responses, problem = box, box.responses, box.responses.problem
        self._given = {*box.inputs, *map(unconverted, box.inputs)}
        costly = {node for simulator in problem.simulators for node in simulator.outputs}
        # One that takes an output of an earlier costly simulator is not known before that has run.
        self.outputs = [
            output
            for output in (box.outputs if box.has_simulators else ())
            if output in problem.approximations
            and costly.isdisjoint(ancestry([problem.approximations[output]]))
        ]
        self._roots = [problem.approximations[output] for output in self.outputs]
        is_approximated = [output in self.outputs for output in box.outputs]
        # The box's output columns that they stand in for.
        self.columns = np.flatnonzero(np.repeat(is_approximated, [n.size for n in box.outputs]))
        self._nodes = ancestry(self._roots, self._is_known)
        runners = {runner.spec.name: runner for runner in self._responses.cheap_runners}
        self._cheap = {
            simulator: runners[simulator.spec.name]
            for simulator in problem.cheap_simulators
            if {*simulator.outputs} & {*self._nodes}
        }
        self._program = Program(self._roots, self._is_given)

    def _is_known(self, node: Node) -> bool:
        return node in self._given or node.operation in ("variable", "score")

    def _is_given(self, node: Node) -> bool:
        return node in self._given or is_source(node)

    @property
    def is_formula(self) -> bool:
        return not self._cheap

    @cached_property
    def input_columns(self) -> Array:
        """Whether each of the box's input columns may reach them."""
        inputs, reached = self._box.inputs, set(self._nodes)
        names = {port.name for simulator in self._cheap for port in simulator.spec.inputs}
        reached |= {node for (name, _), node in self._constants.items() if name in names}
        is_used = [bool(self._others or {node, unconverted(node)} & reached) for node in inputs]
        return np.repeat(is_used, [node.size for node in inputs])

    def room(self, planned: int) -> float:
        """The points that may still be run, so that they cost no more than the costly runs: those
        that are made, or the `planned` ones if they are more."""
        made = max(len(runner.known) for runner in self._responses.runners)
        planned = int(min(planned, self._responses.budget.remaining + made))
        costs = [simulator.cost for simulator in self._cheap]
        spent = np.dot(costs, [len(runner.known) for runner in self._cheap.values()])
        return float(np.floor((max(made, planned) - spent) / sum(costs))) if costs else np.inf

    def at(self, inputs: Array) -> Array:
        """A row for each row of inputs, with NaN for what has no value. It makes the cheap runs."""
        count, values = len(inputs), with_unconverted(from_rows(self._box.inputs, inputs))
        if self._others:
            values |= from_rows(self._others, self._regression(inputs))
        for simulator, runner in self._cheap.items():
            nodes = self._inputs_of(simulator)
            rows = to_rows(Program(nodes, self._is_given)(values, count), count)
            values |= from_rows(simulator.outputs, self._run(runner, rows))
        approximated = to_rows(self._program(values, count), count)
        return np.where(np.isfinite(approximated), approximated, np.nan)

    def _run(self, runner: Runner, inputs: Array) -> Array:
        """A cheap run that fails never ends the solve, whatever its `on_error` says."""
        outputs = np.full((len(inputs), width(runner.spec.outputs)), np.nan)
        rows = np.flatnonzero(np.isfinite(inputs).all(axis=1))
        with self._responses.turn:
            keys = runner.keys(inputs[rows])
            try:
                outputs[rows] = runner.outputs(keys, Order(expendable=set(keys)))
            except NeverWorked:
                return outputs
        return outputs

    @cached_property
    def _constants(self) -> dict[tuple[str, object], Node]:
        """The constant inputs of the costly simulators, by the name and the unit of their ports."""
        return {
            (port.name, dict(simulator.spec.units).get(port.name)): node
            for simulator in self._responses.problem.simulators
            for port, node in zip(simulator.spec.inputs, simulator.inputs, strict=True)
            if node.is_constant and node in self._given
        }

    def _inputs_of(self, simulator: Simulator) -> list[Node]:
        """A constant that both simulators take has the value of the costly run, which may be of
        another design."""
        units, pairs = (
            dict(simulator.spec.units),
            zip(simulator.spec.inputs, simulator.inputs, strict=True),
        )
        return [
            self._constants.get((port.name, units.get(port.name)), node) for port, node in pairs
        ]

    @cached_property
    def _others(self) -> list[Node]:
        """The variables that they take, and that are no inputs of the box."""
        return [node for node in self._nodes if self._is_known(node) and node not in self._given]

    @cached_property
    def _regression(self) -> Callable[[Array], Array]:
        """From inputs to the usual values of the other variables. The outputs depend on the inputs
        alone, so any values that go with those would serve."""
        declared = self._responses.problem.declared
        count = Room.SAMPLE.rows(declared.width, most=_PILOT)
        u = np.random.default_rng(0).standard_normal((count, declared.dimension))
        values = declared.to_physical(u)
        inputs = to_rows(self._box.input_program(values, count), count)
        others = to_rows([values[node] for node in self._others], count)
        is_defined = np.isfinite(np.hstack([inputs, others])).all(axis=1)
        pilot, others = inputs[is_defined], others[is_defined]
        logs = _logged(pilot, pilot)
        centre, spreads = (
            logs.mean(axis=0),
            np.where(np.ptp(logs, axis=0), logs.std(axis=0), np.inf),
        )

        def terms(rows: Array) -> Array:
            return np.column_stack([np.ones(len(rows)), (_logged(rows, pilot) - centre) / spreads])

        slopes = np.linalg.lstsq(terms(pilot), _logged(others, others), rcond=None)[0]

        def predicted(rows: Array) -> Array:
            fitted = terms(rows) @ slopes
            return np.where((others > 0).all(axis=0), np.exp(np.minimum(fitted, 700)), fitted)

        return predicted

    @cached_property
    def _shelf(self) -> tuple[Store, int] | None:
        """A record of their values by the box's inputs, from which later solves can start."""
        if self.is_formula or self._others:
            return None
        runners = [*self._responses.runners, *self._cheap.values()]
        units = [(runner.spec.name, runner.spec.units) for runner in self._responses.runners]
        return joint_shelf(runners, self._box.inputs, self._roots, self._given, f" cheap {units}")

    def record(self, inputs: Array, values: Array) -> None:
        is_whole = np.isfinite(np.hstack([inputs, values])).all(axis=1)
        runs = map(Run, keys_of(inputs[is_whole]), keys_of(values[is_whole]))
        with self._responses.turn:
            if is_whole.any() and self._shelf:
                self._shelf[0].add(self._shelf[1], [*runs])

    def recorded(self, most: int) -> tuple[Array, Array]:
        """The inputs and values of the newest that other solves have recorded, oldest first. They are
        the same whenever this solve is repeated."""
        runs = []
        with self._responses.turn:
            if shelf := self._shelf:
                store, id = shelf
                start = store.start(
                    self._responses.journal.key, id, lambda: [n for n, _ in store.runs(id, most)]
                )
                runs = [run for _, run in sorted(start.items())]
        inputs = values_of([run.inputs for run in runs], sum(n.size for n in self._box.inputs))
        return inputs, values_of([run.outputs for run in runs], len(self.columns))


def _logged(values: Array, pilot: Array) -> Array:
    """The columns that are positive in the pilot are taken by their logarithms."""
    return np.where((pilot > 0).all(axis=0), np.log(np.maximum(values, 1e-300)), values)
