"""The part of a model that a surrogate stands in for, and the runs made of it.

That part is the simulators: their outputs are smoother than the margin, serve every threshold and
depend on their own inputs only. The formulas around them stay exact. In a model without
simulators, or with very many outputs, it is the margins of the limit states.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np

from reldsl.evaluation.evaluator import MARGIN_ON_ERROR, Evaluator
from reldsl.evaluation.runner import keys_of, values_of
from reldsl.evaluation.storing.store import Run, Store
from reldsl.numerics.arrays import Array
from reldsl.problem.graph import Node, Program, ancestry, from_rows, is_source, to_rows

MAX_OUTPUTS = 24
# Of a store that sampling has filled, only this many of the newest runs are looked at.
_CONSIDERED = 20_000


@dataclass(frozen=True)
class Runs:
    """NaN marks an output that a failed run did not give, and a `u` that cannot be recovered."""

    u: Array
    inputs: Array
    outputs: Array
    # Infinite where a failed run decides the outcome.
    margins: Array

    def __len__(self) -> int:
        return len(self.margins)

    def __getitem__(self, rows: Array | slice) -> "Runs":
        return Runs(*(getattr(self, field.name)[rows] for field in fields(self)))

    def __add__(self, other: "Runs") -> "Runs":
        pairs = ((getattr(self, field.name), getattr(other, field.name)) for field in fields(self))
        return Runs(*map(np.concatenate, pairs))

    @property
    def located(self) -> Array:
        """The points that are known."""
        return self.u[np.isfinite(self.u).all(axis=1)]

    @property
    def labelled(self) -> "Runs":
        """Those that are known to fail or to be safe at a known point."""
        return self[~np.isnan(self.margins)]


class BlackBox:
    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator, problem = evaluator, evaluator.problem
        self.vector = problem.vector
        simulated = {node for simulator in problem.simulators for node in simulator.outputs}
        used = [n for n in ancestry([problem.margin], is_source) if n in simulated]
        self._has_simulators = 0 < sum(node.size for node in used) <= MAX_OUTPUTS
        if self._has_simulators:
            self.outputs, self.inputs = used, self._frontier(used)
        else:
            limits = [node for node in problem.limits.values() if not node.is_constant]
            self.outputs = limits if len(limits) <= MAX_OUTPUTS else [problem.margin]
            self.inputs = [variable.node for variable in self.vector.variables]
        self.input_program, self._output_program = Program(self.inputs), Program(self.outputs)
        self.margin_program = self.program([problem.margin])
        if self._has_simulators and len(evaluator.runners) == 1:
            evaluator.runners[0].allow_stand_ins()

    def _frontier(self, outputs: list[Node]) -> list[Node]:
        """The last values that reach the simulators without having passed through one."""
        behind: set[Node] = set()
        for node in ancestry(outputs):
            if node.operation == "output" or behind.intersection(node.arguments):
                behind.add(node)
        if len(self.evaluator.runners) == 1:
            return list(self.evaluator.problem.simulators[0].inputs)
        ordered = sorted(behind, key=lambda node: node.serial)
        return list(dict.fromkeys(a for node in ordered for a in node.arguments if a not in behind))

    def program(self, results: list[Node]) -> Program:
        """From the variables and this box's outputs."""
        return Program(results, lambda node: is_source(node) or node in self.outputs)

    def columns_of(self, output: Node) -> Array:
        """Which input columns can influence this output."""
        reached = set(ancestry([output], lambda node: node in self.inputs))
        return np.repeat([node in reached for node in self.inputs], [n.size for n in self.inputs])

    def run(self, u: Array) -> Runs:
        evaluated = self.evaluator.observe(u)
        inputs = to_rows(evaluated.compute(self.input_program), len(u))
        outputs = to_rows(evaluated.compute(self._output_program), len(u))
        runs = Runs(u, inputs, outputs, evaluated.margins(self.evaluator.margin_program)[0])
        if len(self.evaluator.runners) > 1 and (shelf := self._shelf()):
            whole = runs[np.flatnonzero(np.isfinite(outputs).all(axis=1))]
            if len(whole):
                shelf[0].add(
                    shelf[1], list(map(Run, keys_of(whole.inputs), keys_of(whole.outputs)))
                )
        return self._as_made(runs) if any(r.stand_ins for r in self.evaluator.runners) else runs

    def _as_made(self, runs: Runs) -> Runs:
        """A specimen is never quite the one that was asked for."""
        runner = self.evaluator.runners[0]
        keys, moved = runner.keys(runs.inputs), set(runner.stand_ins.values())
        rows = np.flatnonzero([key in moved for key in keys])
        if not len(rows):
            return runs
        made = self._restore([Run(keys[row], runner.known[keys[row]]) for row in rows])
        u, inputs, margins = runs.u.copy(), runs.inputs.copy(), runs.margins.copy()
        is_located = ~np.isnan(made.margins)
        inputs[rows] = made.inputs
        u[rows[is_located]], margins[rows[is_located]] = (
            made.u[is_located],
            made.margins[is_located],
        )
        return Runs(u, inputs, runs.outputs, margins)

    def _shelf(self) -> tuple[Store, int] | None:
        """Where the runs of this box are stored. Several simulators get a joint record."""
        runners = self.evaluator.runners
        if not self._has_simulators or (store := runners[0].store) is None:
            return None
        if len(runners) == 1:
            return store, runners[0].id
        # A person may correct a run, which a joint record would not show.
        if any(runner.store is not store or runner.spec.manual for runner in runners):
            return None
        nodes = ancestry(self.outputs, lambda node: node in self.inputs)
        place = {node: index for index, node in enumerate(nodes)}
        wiring = [
            (self.inputs.index(node), node.length)
            if node in self.inputs
            else (node.operation, repr(node.detail), [place[a] for a in node.arguments])
            for node in nodes
        ]
        identity = repr(([r.shelf.key for r in runners], wiring, [place[n] for n in self.outputs]))
        if any(runner.plain.set_aside for runner in runners):
            identity += " without misread runs"
        name = "+".join(runner.spec.name for runner in runners)
        fingerprint = hashlib.sha256(identity.encode()).hexdigest()
        return store, store.register(fingerprint, name, [], [], runners[0].shelf.model)

    def stored(self, choose: Callable[[Runs], Array]) -> Runs | None:
        """The stored runs to start from, picked by `choose` the first time this solve is made."""
        shelf = self._shelf()
        if shelf is None:
            return None
        store, id = shelf
        runner = self.evaluator.runners[0]

        def first_choice() -> list[int]:
            found = [pair for pair in store.runs(id, _CONSIDERED) if runner.accepts(pair[1])]
            found.sort(key=lambda pair: pair[1].inputs)
            if not found:
                return []
            return [found[row][0] for row in choose(self._restore([run for _, run in found]))]

        start = list(
            filter(runner.accepts, store.start(self.evaluator.solve_key, id, first_choice))
        )
        if len(self.evaluator.runners) == 1:
            for run in start:
                runner.remember(run)
        self.evaluator.reused += len(start)
        self.evaluator.calls += len(start)
        return self._restore(start) if start else None

    def _restore(self, stored: list[Run]) -> Runs:
        count, simulators = len(stored), self.evaluator.problem.simulators
        given = list(simulators[0].outputs) if len(simulators) == 1 else self.outputs
        inputs = values_of([run.inputs for run in stored], sum(n.size for n in self.inputs))
        outputs = from_rows(
            given, values_of([r.outputs for r in stored], sum(n.size for n in given))
        )
        u, margins = np.full((count, self.vector.dimension), np.nan), np.full(count, np.nan)
        if all(node.is_constant or node.operation == "variable" for node in self.inputs):
            # Variables that no simulator sees may take any value, and take their medians.
            values = {**self.vector.to_physical(np.zeros_like(u)), **from_rows(self.inputs, inputs)}
            with np.errstate(invalid="ignore"):
                u = self.vector.to_standard(values)
            margins = self.margin_program({**values, **outputs}, count)[0].copy()
            has_failed = [run.outputs is None for run in stored]
            margins[has_failed] = MARGIN_ON_ERROR.get(simulators[0].spec.on_error, np.nan)
            margins[~np.isfinite(u).all(axis=1)] = np.nan
        return Runs(u, inputs, to_rows([outputs[node] for node in self.outputs], count), margins)
