"""Responses that take runs of simulators, which go through the store and count against the budget."""

from collections import Counter
from collections.abc import Container, Sequence
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from reldsl.errors import SimulatorError
from reldsl.problem.graph import Node, Program, from_rows, to_rows
from reldsl.problem.problem import Problem, Simulator
from reldsl.problem.simulator import width
from reldsl.responses.budget import BudgetSpent, RunBudget
from reldsl.responses.responses import Evaluated, Formula, Responses
from reldsl.simulators.runner import Order, Runner, Waiting
from reldsl.simulators.storing.journal import Journal
from reldsl.simulators.storing.shelf import settle_doubts
from reldsl.support.arrays import Array

# The margin of a run that has no value, by `on_error`. With `stop`, only an expendable run gets one.
MARGIN_ON_ERROR = {"failure": -np.inf, "safe": np.inf, "unknown": np.nan, "stop": np.nan}
# More than any batch has points, so that one number tells a point and a load case.
_A_TURN = 10**9


def responses_of(
    problem: Problem, runners: Sequence[Runner], budget: RunBudget, journal: Journal | None = None
) -> Responses:
    """The responses of the problem itself, with a runner for each of its simulators, and then
    perhaps for each of its cheap ones."""
    if not problem.simulators:
        return Formula(problem, budget)
    return Simulated(problem, runners, budget, journal)


class _Use(NamedTuple):
    """A simulator as its block has it, or one of its load cases."""

    inputs: Program
    outputs: tuple[Node, ...]
    # Its place among those of its runner.
    turn: int


def _batches(
    simulators: Sequence[Simulator], runners: Sequence[Runner]
) -> list[tuple[Runner, list[_Use]]]:
    """In the order in which they are run. Load cases that need no output go to the workers together."""
    batches, turns = list[tuple[Runner, list[_Use]]](), Counter[Runner]()
    for simulator, runner in zip(simulators, runners, strict=True):
        use = _Use(Program(simulator.inputs), simulator.outputs, turns[runner])
        is_free = all(node.operation != "output" for node in use.inputs.inputs)
        if is_free and turns[runner]:
            next(uses for own, uses in batches if own is runner).append(use)
        else:
            batches.append((runner, [use]))
        turns[runner] += 1
    return batches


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
        self._batches = _batches(problem.simulators, self.runners)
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
        # A point counts once, however many simulators it needs. Each load case that is run now counts as new.
        counted: set[int] = set()
        executed: set[int] = set()
        is_waiting = False
        for runner, uses in self._batches:
            inputs = np.vstack([to_rows(own.inputs(values, count), count) for own in uses])
            rows = np.flatnonzero(
                np.isfinite(inputs).all(axis=1) & np.tile(verdict == 0, len(uses))
            )
            keys = runner.keys(inputs[rows])
            outputs = np.full((len(inputs), width(runner.spec.outputs)), np.nan)
            if may_run:
                far = set(
                    compress(keys, () if is_expendable is None else is_expendable[rows % count])
                )
                turns = np.array([use.turn for use in uses])[rows // count]
                calls = (rows % count + _A_TURN * turns).tolist()
                try:
                    outputs[rows] = self._run(runner, keys, calls, counted, executed, far)
                except Waiting:
                    # Simulators that do not need this one's outputs are asked in the same round.
                    is_waiting = True
            else:
                outputs[rows] = runner.outputs(keys, None)
            for use, own in zip(uses, np.split(outputs, len(uses)), strict=True):
                values.update(from_rows(use.outputs, own))
            if runner.failed and keys:
                failed = [key in runner.failed for key in keys]
                verdict[rows[failed] % count] = MARGIN_ON_ERROR[runner.spec.on_error]
        if is_waiting:
            raise Waiting
        self.budget.rounds += bool(counted)
        return Evaluated(values, verdict)

    def _run(
        self,
        runner: Runner,
        keys: list[bytes],
        calls: list[int],
        counted: set[int],
        executed: set[int],
        expendable: Container[bytes] = (),
    ) -> Array:
        """`calls` has the point of each key, plus `_A_TURN` for each load case before its own."""
        row_of = {key: own for key, own in zip(keys, calls, strict=True) if key not in runner.known}
        if len({call % _A_TURN for call in row_of.values()} - counted) > self.budget.remaining:
            raise BudgetSpent

        def count(made: set[int], are_new: bool) -> None:
            points = {call % _A_TURN for call in made}
            self.budget.calls += len(points - counted)
            counted.update(points)
            if are_new:
                self.budget.new_calls += len(made - executed)
                executed.update(made)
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
