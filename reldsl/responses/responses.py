"""A problem's values at points of standard normal space: from formulas, runs or a surrogate."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from reldsl.distributions.whitening import Whitening
from reldsl.problem.graph import Node, Program, from_rows
from reldsl.problem.kinks import Splitter, StepCases
from reldsl.problem.problem import Problem
from reldsl.responses.budget import RunBudget
from reldsl.simulators.runner import Runner
from reldsl.simulators.storing.journal import Journal
from reldsl.support.arrays import Array
from reldsl.support.interrupts import Interrupt
from reldsl.support.memory import FEWEST_IN_A_PASS, Room

_UNDEFINED_KEPT = 16
# In a view, a condition on every point of a field would else be a hundred margins in each branch.
_WIDEST_IN_A_VIEW = 4


@dataclass(frozen=True)
class Evaluated:
    """Points with the values of all variables and simulator outputs at them."""

    values: Mapping[Node, Array]
    # It stands for every margin, unless it is 0. It is ∓inf where a failed run decides the outcome,
    # NaN where that leaves it open, and finite where a classifier decides it.
    verdict: Array

    def compute(self, program: Program) -> list[Array]:
        return program(self.values, len(self.verdict))

    def margins(self, program: Program) -> list[Array]:
        margins = self.compute(program)
        if not self.verdict.any():
            return margins
        return [np.where(self.verdict == 0, margin, self.verdict) for margin in margins]


class Responses(ABC):
    """An engine asks these for values, and they count its calls against their `budget`."""

    # Whether any point can be had exactly, and at next to no cost.
    is_formula = False
    is_parallel = False
    runners: Sequence[Runner] = ()
    # Those of the simulators that only approximate others.
    cheap_runners: Sequence[Runner] = ()
    # While runs are made on other threads, it must be held to use a runner or the store.
    turn: AbstractContextManager[object] = nullcontext()

    # How far a sampler goes unless it is told: its c.o.v., and where a walk that has not met
    # failure gives up. A formula's are those of a solve of about a second.
    usual_target_cov = 0.05
    lowest_probability = 1e-14

    def __init__(self, problem: Problem, budget: RunBudget | None = None) -> None:
        self.problem, self.budget = problem, budget or RunBudget()
        self.dimension, self.journal = problem.vector.dimension, Journal()
        self.margin_program, self._widest = Program([problem.margin]), np.inf
        # The points nearest the origin at which the margin was undefined.
        self.undefined = np.empty((0, self.dimension))
        # Their probability, where the engine has measured it.
        self.undefined_share: float | None = None

    @abstractmethod
    def complete(self, u: Array, may_run: bool, is_expendable: Array | None = None) -> Evaluated:
        """The values of all variables and outputs. Only runs of a simulator are counted here."""

    @property
    def usual_most_calls(self) -> int:
        """Where sampling that does not reach its target gives up, without `max_calls`."""
        return 10**6

    @property
    def lost(self) -> int:
        """The runs that gave no value and count as neither outcome."""
        return 0

    def charge(self, count: int) -> None:  # noqa: B027
        """Counts so many evaluations, if these are of a formula. Runs are counted as they end."""

    def observe(self, u: Array, is_expendable: Array | None = None) -> Evaluated:
        """Evaluates and counts the points. A failed run at an expendable one never ends the solve."""
        self.charge(len(u))
        evaluated = self.complete(u, may_run=True, is_expendable=is_expendable)
        has_run = evaluated.verdict == 0
        self.note_undefined(u[has_run], evaluated.margins(self.margin_program)[0][has_run])
        return evaluated

    def recall(self, u: Array) -> Evaluated:
        """The values without a run or a count. Outputs that were never computed are NaN."""
        return self.complete(u, may_run=False)

    def evaluate(self, u: Array, program: Program) -> list[Array]:
        """The margins that a program computes; the first must be the system's."""
        return self.observe(u).margins(program)

    def margin(self, u: Array) -> Array:
        return self.evaluate(u, self.margin_program)[0]

    def free_margin(self, u: Array) -> Array:
        """The system's margin without a run or a count: NaN where that would take a run."""
        return self.recall(u).margins(self.margin_program)[0]

    def note_undefined(self, u: Array, margin: Array) -> None:
        if np.isnan(margin.min(initial=0.0)):
            points = np.concatenate([self.undefined, u[np.isnan(margin)]])
            self.undefined = points[np.argsort((points**2).sum(axis=1))[:_UNDEFINED_KEPT]]

    def splitter(self, pilot: Evaluated) -> Splitter:
        """What splits the failure event into branches, with the scales that this pilot shows."""
        steps = StepCases(self.problem.vector)
        return Splitter(self.problem.limits, steps, pilot.values, len(pilot.verdict), self._widest)

    def view(self, margin: Node, whitening: Whitening | None = None) -> "Responses":
        """Another margin of the same model, perhaps in other coordinates, on the same budget."""
        view = self._of_view(self.problem.view(margin, whitening))
        view._widest = _WIDEST_IN_A_VIEW
        return view

    def asking(self, margin: Node) -> "Responses":
        """Another event of the same model given its evidence, on the same budget."""
        return self._of_view(self.problem.asking(margin))

    def _of_view(self, problem: Problem) -> "Responses":
        return _View(self, problem)


class Formula(Responses):
    is_formula = True
    usual_target_cov = 0.01
    lowest_probability = 1e-30

    @property
    def usual_most_calls(self) -> int:
        return min(10**8, 10**9 // self.problem.vector.width)

    def complete(self, u: Array, may_run: bool, is_expendable: Array | None = None) -> Evaluated:
        self.budget.interrupt.check()
        return Evaluated(self.problem.vector.to_physical(u), np.zeros(len(u)))

    def charge(self, count: int) -> None:
        self.budget.charge(count)

    def evaluate(self, u: Array, program: Program) -> list[Array]:
        self.charge(len(u))
        vector = self.problem.vector
        in_cache = Room.PASS.rows(program.widest, FEWEST_IN_A_PASS)
        blocks = Room.SAMPLE.blocks(len(u), vector.width, most=in_cache)
        margins, *rest = (program(vector.to_physical(u[own]), len(u[own])) for own in blocks)
        if rest:
            margins = [np.concatenate(own, axis=-1) for own in zip(margins, *rest, strict=True)]
        self.note_undefined(u, margins[0])
        return margins

    def margin(self, u: Array) -> Array:
        self.charge(len(u))
        margin = self.free_margin(u)
        self.note_undefined(u, margin)
        return margin

    def free_margin(self, u: Array) -> Array:
        """The system's margin without a count; safe to call from several threads."""
        self.budget.interrupt.check()
        return self.problem.formula(u)

    def _of_view(self, problem: Problem) -> Responses:
        return Formula(problem, self.budget)


class Surrogate(Protocol):
    def margin(self, u: Array) -> Array:
        """The predicted margin, or any smooth function with its sign."""


@runtime_checkable
class OutputSurrogate(Surrogate, Protocol):
    """One that models the outputs behind the margin."""

    def evaluated(self, u: Array) -> Evaluated:
        """The values of the variables, and the predicted ones of the outputs."""

    def predict_nodes(self, u: Array, nodes: list[Node]) -> list[Array] | None:
        """Predicted values of these nodes; None if they do not follow from those outputs."""


class Emulated(Responses):
    """A surrogate of the problem's margin stands in for the simulators. It makes no run, and has no
    limit on its calls."""

    def __init__(self, problem: Problem, surrogate: Surrogate, interrupt: Interrupt) -> None:
        super().__init__(problem, RunBudget(interrupt=interrupt))
        self.surrogate = surrogate

    def complete(self, u: Array, may_run: bool, is_expendable: Array | None = None) -> Evaluated:
        self.budget.interrupt.check()
        if isinstance(self.surrogate, OutputSurrogate):
            return self.surrogate.evaluated(u)
        outputs = (node for simulator in self.problem.simulators for node in simulator.outputs)
        unknown = {
            node: from_rows([node], np.full((len(u), node.size), np.nan))[node] for node in outputs
        }
        return Evaluated(self.problem.vector.to_physical(u) | unknown, self.surrogate.margin(u))

    def margin(self, u: Array) -> Array:
        self.budget.interrupt.check()
        return self.surrogate.margin(u)


class _View(Responses):
    def __init__(self, parent: Responses, problem: Problem) -> None:
        super().__init__(problem, parent.budget)
        self._parent = parent

    def complete(self, u: Array, may_run: bool, is_expendable: Array | None = None) -> Evaluated:
        whitening = self.problem.vector.whitening
        u = u if whitening is None else whitening.coloured(u)
        return self._parent.complete(u, may_run, is_expendable)
