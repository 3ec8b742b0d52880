"""Responses that take runs of simulators, which go through the store and count against the budget."""

from collections import Counter, defaultdict
from collections.abc import Container, Sequence
from functools import partial
from itertools import compress

import numpy as np

from reldsl.errors import SimulatorError
from reldsl.problem.graph import Program, from_rows, to_rows
from reldsl.problem.problem import Problem
from reldsl.responses.budget import BudgetSpent, RunBudget
from reldsl.responses.responses import Evaluated, Formula, Responses
from reldsl.simulators.runner import Order, Runner, Waiting
from reldsl.simulators.storing.journal import Journal
from reldsl.simulators.storing.shelf import settle_doubts
from reldsl.support.arrays import Array

# The margin of a run that has no value, by `on_error`. With `stop`, only an expendable run gets one.
MARGIN_ON_ERROR = {"failure": -np.inf, "safe": np.inf, "unknown": np.nan, "stop": np.nan}


def responses_of(
    problem: Problem, runners: Sequence[Runner], budget: RunBudget, journal: Journal | None = None
) -> Responses:
    """The responses of the problem itself, with a runner for each of its simulators, and then
    perhaps for each of its cheap ones."""
    if not problem.simulators:
        return Formula(problem, budget)
    return Simulated(problem, runners, budget, journal)


class Simulated(Responses):
    def __init__(
        self,
        problem: Problem,
        runners: Sequence[Runner],
        budget: RunBudget,
        journal: Journal | None = None,
    ) -> None:
        super().__init__(problem, budget)
        count, self.journal = len(problem.simulators), journal or Journal()
        self.runners, self.cheap_runners = runners[:count], runners[count:]
        self.is_parallel = budget.slots > 1
        self._input_programs = [Program(simulator.inputs) for simulator in problem.simulators]
        # The runners may have served other engines already.
        self._lost_before = self._lost_by_runners()

    @property
    def lost(self) -> int:
        return self._lost_by_runners() - self._lost_before

    def _lost_by_runners(self) -> int:
        return sum(len(r.failed) for r in {*self.runners} if r.spec.on_error == "unknown")

    def complete(self, u: Array, may_run: bool, is_expendable: Array | None = None) -> Evaluated:
        self.budget.interrupt.check()
        count = len(u)
        values = self.problem.vector.to_physical(u, exact=True)
        verdict = np.zeros(count)
        # A point counts once, however many simulators it needs.
        counted: set[int] = set()
        # Those that were run now, for each load case in turn.
        executed: dict[int, set[int]] = defaultdict(set)
        is_waiting, turns = False, Counter[Runner]()
        for simulator, runner, program in zip(
            self.problem.simulators, self.runners, self._input_programs, strict=True
        ):
            inputs = to_rows(program(values, count), count)
            rows = np.flatnonzero(np.isfinite(inputs).all(axis=1) & (verdict == 0))
            keys = runner.keys(inputs[rows])
            outputs = np.full((count, sum(node.size for node in simulator.outputs)), np.nan)
            turns[runner] += 1
            if may_run:
                made = executed[turns[runner]]
                far = set(compress(keys, () if is_expendable is None else is_expendable[rows]))
                try:
                    outputs[rows] = self._run(runner, keys, rows.tolist(), counted, made, far)
                except Waiting:
                    # Simulators that do not need this one's outputs are asked in the same round.
                    is_waiting = True
            else:
                outputs[rows] = runner.outputs(keys, None)
            values.update(from_rows(simulator.outputs, outputs))
            if runner.failed and keys:
                failed = [key in runner.failed for key in keys]
                verdict[rows[failed]] = MARGIN_ON_ERROR[runner.spec.on_error]
        if is_waiting:
            raise Waiting
        self.budget.rounds += bool(counted)
        return Evaluated(values, verdict)

    def _run(
        self,
        runner: Runner,
        keys: list[bytes],
        rows: list[int],
        counted: set[int],
        executed: set[int],
        expendable: Container[bytes] = (),
    ) -> Array:
        row_of = {key: row for key, row in zip(keys, rows, strict=True) if key not in runner.known}
        if len(set(row_of.values()) - counted) > self.budget.remaining:
            raise BudgetSpent

        def count(points: set[int], are_new: bool) -> None:
            self.budget.calls += len(points - counted)
            counted.update(points)
            if are_new:
                self.budget.new_calls += len(points - executed)
                executed.update(points)
            self.budget.on_change()

        unfinished = set(row_of)

        def on_runs(done: Sequence[bytes]) -> None:
            unfinished.difference_update(done)
            self.budget.unfinished -= len(done)
            count({row_of[key] for key in done}, are_new=True)

        self.budget.unfinished += len(unfinished)
        self.budget.on_change()
        try:
            outputs = runner.outputs(keys, Order(on_runs, expendable, self.budget.before_paying))
        except Waiting:
            count({row for key, row in row_of.items() if key in runner.known}, are_new=False)
            raise
        finally:
            self.budget.unfinished -= len(unfinished)
        count(set(row_of.values()), are_new=False)
        return outputs

    def review_stored_runs(self, runners: Sequence[Runner]) -> None:
        """Settles, before any engine asks, whether doubtful stored runs are reused."""
        for runner in runners:
            made = settle_doubts(runner.shelf, runner.repeat) + runner.recheck_reading()
            if runner.is_cheap:
                continue
            self.budget.new_calls += runner.taken_in + made
            if runner.plain.columns and runner.store is not None:
                stored = (run for _, run in runner.store.runs(runner.id))
                runner.plain.recheck(stored, partial(self._run_again, runner))

    def _run_again(self, runner: Runner, inputs: Array) -> Array | None:
        try:
            return self._run(runner, runner.keys(inputs), [0], set(), set())[0]
        except (SimulatorError, BudgetSpent):
            return None
