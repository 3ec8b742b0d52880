"""Points of standard space to margins. Counts every evaluation and holds the budget."""

from collections import Counter
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress

import numpy as np

from reldsl.errors import SimulatorError
from reldsl.evaluation.aim import Aim
from reldsl.evaluation.journal import Journal
from reldsl.evaluation.runner import Order, Runner, Waiting
from reldsl.evaluation.storing.doubts import settle_doubts
from reldsl.numerics.arrays import Array
from reldsl.problem.graph import Node, Program, from_rows, to_rows
from reldsl.problem.kinks import Splitter
from reldsl.problem.problem import Problem
from reldsl.problem.step_cases import StepCases
from reldsl.runtime.interrupts import Interrupt

# The margin of a run that has no value, by `on_error`. With `stop`, only an expendable run gets one.
MARGIN_ON_ERROR = {"failure": -np.inf, "safe": np.inf, "unknown": np.nan, "stop": np.nan}
_UNDEFINED_KEPT = 16


class BudgetSpent(Exception):
    """The next evaluation would exceed `max_calls`."""


@dataclass(frozen=True)
class Evaluated:
    """Points with the values of all variables and simulator outputs at them."""

    values: Mapping[Node, Array]
    # ∓inf where a failed run decides the outcome, NaN where it leaves that open, and 0 elsewhere.
    verdict: Array

    def compute(self, program: Program) -> list[Array]:
        return program(self.values, len(self.verdict))

    def margins(self, program: Program) -> list[Array]:
        margins = self.compute(program)
        if not self.verdict.any():
            return margins
        return [np.where(self.verdict == 0, margin, self.verdict) for margin in margins]


class Evaluator:
    def __init__(
        self,
        problem: Problem,
        runners: Sequence[Runner],
        max_calls: int | None,
        journal: Journal | None = None,
        interrupt: Interrupt | None = None,
        slots: float = 1,
        aim: Aim | None = None,
    ) -> None:
        """`slots` is the most runs that can be made at once."""
        self._slots, self._unfinished = slots, 0
        self.problem, self.runners, self.journal = problem, runners, journal or Journal()
        self.interrupt, self.aim = interrupt or Interrupt(), aim or Aim()
        self.dimension = problem.vector.dimension
        self.is_formula = not problem.simulators
        self.margin_program = Program([problem.margin])
        self.max_calls = max_calls
        self.calls = self.new_calls = self.reused = self.rounds = 0
        # With a learning engine, the calls by the part that asked for them.
        self.runs_by: Counter[str] | None = None
        # The points nearest the origin at which the margin was undefined.
        self.undefined = np.empty((0, self.dimension))
        # Their probability, where the engine has measured it.
        self.undefined_share: float | None = None
        self.on_progress: Callable[[], None] = lambda: None
        self.before_paying = Order().before_paying
        self._input_programs = [Program(simulator.inputs) for simulator in problem.simulators]
        # The runners may have served other evaluators already.
        self._lost_before = self._lost_by_runners()

    @property
    def remaining(self) -> float:
        """Stored runs that a solve starts from are free."""
        return np.inf if self.max_calls is None else self.max_calls + self.reused - self.calls

    @property
    def needs_updating(self) -> bool:
        """Whether more is asked than the prior probability of one event."""
        return bool(self.problem.evidence or (self.problem.course and self.aim.wants_curves))

    @property
    def is_parallel(self) -> bool:
        return self._slots > 1 and not self.is_formula

    @property
    def in_flight(self) -> int:
        return int(min(self._unfinished, self._slots))

    @property
    def lost(self) -> int:
        """The runs that gave no value and count as neither outcome."""
        return self._lost_by_runners() - self._lost_before

    def _lost_by_runners(self) -> int:
        return sum(len(r.failed) for r in self.runners if r.spec.on_error == "unknown")

    def margin(self, u: Array) -> Array:
        if not self.is_formula:
            return self.evaluate(u, self.margin_program)[0]
        self.charge(len(u))
        margin = self.free_margin(u)
        self.note_undefined(u, margin)
        return margin

    def evaluate(self, u: Array, program: Program) -> list[Array]:
        """The margins a program computes; the first must be the system's."""
        if not self.is_formula:
            return self.observe(u).margins(program)
        self.charge(len(u))
        vector = self.problem.vector
        parts = [program(vector.to_physical(own), len(own)) for own in vector.blocks(u)]
        margins = [np.concatenate(own, axis=-1) for own in zip(*parts, strict=True)]
        self.note_undefined(u, margins[0])
        return margins

    def observe(self, u: Array, is_expendable: Array | None = None) -> Evaluated:
        """A failed run at an expendable point never ends the solve."""
        if self.is_formula:
            self.charge(len(u))
        evaluated = self.complete(u, may_run=True, is_expendable=is_expendable)
        has_run = evaluated.verdict == 0
        self.note_undefined(u[has_run], evaluated.margins(self.margin_program)[0][has_run])
        return evaluated

    def recall(self, u: Array) -> Evaluated:
        """Without a run or a count. Outputs that were never computed are NaN."""
        return self.complete(u, may_run=False)

    def free_margin(self, u: Array) -> Array:
        """Of a formula, without a count; safe to call from several threads."""
        self.interrupt.check()
        return self.problem.formula(u)

    def charge(self, count: int) -> None:
        """Count evaluations of a formula."""
        self.interrupt.check()
        if count > self.remaining:
            raise BudgetSpent
        self.calls += count
        self.new_calls += count
        self.rounds += 1

    def note_undefined(self, u: Array, margin: Array) -> None:
        if np.isnan(margin.min(initial=0.0)):
            points = np.concatenate([self.undefined, u[np.isnan(margin)]])
            self.undefined = points[np.argsort((points**2).sum(axis=1))[:_UNDEFINED_KEPT]]

    def review_stored_runs(self, runners: Sequence[Runner]) -> None:
        """Settles, before any engine asks, whether doubtful stored runs are reused."""
        for runner in runners:
            self.new_calls += runner.taken_in + settle_doubts(runner.shelf, runner.repeat)
            self.new_calls += runner.recheck_reading()
            if runner.plain.columns and runner.store is not None:
                stored = (run for _, run in runner.store.runs(runner.id))
                runner.plain.recheck(stored, partial(self._run_again, runner))

    def _run_again(self, runner: Runner, inputs: Array) -> Array | None:
        try:
            return self._run(runner, runner.keys(inputs), [0], set(), set())[0]
        except (SimulatorError, BudgetSpent):
            return None

    def splitter(self, pilot: Evaluated, widest: float = np.inf) -> Splitter:
        steps = StepCases(self.problem.vector)
        return Splitter(self.problem.limits, steps, pilot.values, len(pilot.verdict), widest)

    def complete(self, u: Array, may_run: bool, is_expendable: Array | None = None) -> Evaluated:
        self.interrupt.check()
        count = len(u)
        values = self.problem.vector.to_physical(u, exact=not self.is_formula)
        verdict = np.zeros(count)
        # A point counts once, however many simulators it needs.
        counted: set[int] = set()
        executed: set[int] = set()
        is_waiting = False
        for simulator, runner, program in zip(
            self.problem.simulators, self.runners, self._input_programs, strict=True
        ):
            inputs = to_rows(program(values, count), count)
            rows = np.flatnonzero(np.isfinite(inputs).all(axis=1) & (verdict == 0))
            keys = runner.keys(inputs[rows])
            outputs = np.full((count, sum(node.size for node in simulator.outputs)), np.nan)
            if may_run:
                far = set(compress(keys, () if is_expendable is None else is_expendable[rows]))
                try:
                    outputs[rows] = self._run(runner, keys, rows.tolist(), counted, executed, far)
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
        self.rounds += bool(counted)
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
        if len(set(row_of.values()) - counted) > self.remaining:
            raise BudgetSpent

        def count(points: set[int], are_new: bool) -> None:
            self.calls += len(points - counted)
            counted.update(points)
            if are_new:
                self.new_calls += len(points - executed)
                executed.update(points)
            self.on_progress()

        unfinished = set(row_of)

        def on_runs(done: Sequence[bytes]) -> None:
            unfinished.difference_update(done)
            self._unfinished -= len(done)
            count({row_of[key] for key in done}, are_new=True)

        self._unfinished += len(unfinished)
        self.on_progress()
        try:
            outputs = runner.outputs(keys, Order(on_runs, expendable, self.before_paying))
        except Waiting:
            count({row for key, row in row_of.items() if key in runner.known}, are_new=False)
            raise
        finally:
            self._unfinished -= len(unfinished)
        count(set(row_of.values()), are_new=False)
        return outputs
