"""Evaluators that stand on another one: for another event, or with a surrogate for the simulators."""

from collections.abc import Callable, Mapping

import numpy as np

from reldsl.evaluation.aim import Aim
from reldsl.evaluation.evaluator import Evaluated, Evaluator
from reldsl.numerics.arrays import Array
from reldsl.problem.graph import Node
from reldsl.problem.kinks import Splitter
from reldsl.problem.problem import Problem
from reldsl.problem.whitening import Whitening

# A condition on every point of a field would else be a hundred margins in each branch of failure.
_WIDEST = 4


class View(Evaluator):
    """Another margin of the same model, perhaps in other coordinates. The parent counts its calls."""

    def __init__(self, parent: Evaluator, margin: Node, whitening: Whitening | None = None) -> None:
        problem = parent.problem.view(margin, whitening)
        super().__init__(problem, [], None, interrupt=parent.interrupt, aim=Aim(is_checked=False))
        self._parent, self._whitening = parent, whitening

    @property
    def remaining(self) -> float:
        return self._parent.remaining

    def splitter(self, pilot: Evaluated, widest: float = _WIDEST) -> Splitter:
        return super().splitter(pilot, widest)

    def charge(self, count: int) -> None:
        self._parent.charge(count)

    def complete(self, u: Array, may_run: bool, is_expendable: Array | None = None) -> Evaluated:
        u = u if self._whitening is None else self._whitening.coloured(u)
        return self._parent.complete(u, may_run, is_expendable)


class Emulated(Evaluator):
    """It makes no run, and has no budget."""

    def __init__(
        self, parent: Evaluator, problem: Problem, predict: Callable[[Array], Mapping[Node, Array]]
    ) -> None:
        """`predict` gives the values of the variables and outputs at some points."""
        super().__init__(problem, [], None, interrupt=parent.interrupt, aim=Aim(is_checked=False))
        self.predict = predict

    def complete(self, u: Array, may_run: bool, is_expendable: Array | None = None) -> Evaluated:
        self.interrupt.check()
        return Evaluated(self.predict(u), np.zeros(len(u)))
