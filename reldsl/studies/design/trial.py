"""A solve at one design, as it bears on each requirement."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from reldsl.engines.deciding import CLOSE_CALL_COV
from reldsl.estimates.status import Status
from reldsl.estimates.verdicts import STRETCH, Verdict, verdict
from reldsl.numerics.arrays import Array
from reldsl.sampling.intervals import Z_95
from reldsl.sampling.polyhedra import hazard
from reldsl.solving.driver import Solved
from reldsl.solving.solve import Solve

# Stands for the β of a design that never fails, or always does.
_LARGEST_BETA = 40.0
# How well FORM knows its own β: on a formula, and through a simulator's differences.
_FORM_ON_FORMULA, _FORM_ON_SIMULATOR = 1e-4, 3e-3
# Until a solve has shown its own interval: about that of a default one, in ln pf.
_USUAL_HALF_WIDTH = 0.03
# In β: a solve's interval stands for that at the target if it is this near.
_NEAR = 1.0


@dataclass
class Trial:
    """Arrays have an entry for each requirement."""

    x: Array
    solve: Solve
    # Else it is a scout's, which is cheap and is no result.
    is_checked: bool

    @cached_property
    def outcomes(self) -> list[Solved]:
        return [self.solve.outcome(own.limit) for own in self.solve.problem.questions.requirements]

    @cached_property
    def targets(self) -> Array:
        return np.array([own.beta for own in self.solve.problem.questions.requirements])

    @cached_property
    def betas(self) -> Array:
        """NaN where nothing is known."""
        return np.clip([own.estimate.index for own in self.outcomes], -_LARGEST_BETA, _LARGEST_BETA)

    @cached_property
    def errors(self) -> Array:
        """How far β may lie below and above, as two rows. 0 without an interval."""
        ends = [own.estimate.interval or (np.nan, np.nan) for own in self.outcomes]
        highest, lowest = (-ndtri(np.transpose(ends))).clip(-_LARGEST_BETA, _LARGEST_BETA)
        return np.nan_to_num([self.betas - lowest, highest - self.betas])

    @cached_property
    def tolerances(self) -> Array:
        """By how much β must exceed its target for a solve near this one to say that it is met."""
        return np.array([self._tolerance(row) for row in range(len(self.targets))])

    def _tolerance(self, row: int) -> float:
        responses, estimate, _ = self.outcomes[row]
        target, below = self.targets[row], self.errors[0, row]
        if self.solve.plan.is_first_order:
            return _FORM_ON_FORMULA if responses.is_formula else _FORM_ON_SIMULATOR
        # Such a solve gets sharper near its target, so one further off does not show how sharp.
        sharpens = responses.is_formula and self.solve.plan.seeks_verdict
        is_near = abs(estimate.index - target) < (STRETCH * below if sharpens else _NEAR)
        if self.is_checked and is_near and estimate.cov and estimate.status is not Status.DECIDED:
            return float(below)
        return (Z_95 * CLOSE_CALL_COV if sharpens else _USUAL_HALF_WIDTH) / hazard(target)

    @property
    def noise(self) -> float:
        """In the β of the requirement that governs, towards its target."""
        row = int(np.nan_to_num(self.betas - self.targets).argmin())
        estimate = self.outcomes[row].estimate
        # The interval of a verdict, or a mere bound, is wide and yet lies on one side.
        if estimate.status is Status.DECIDED or not 0 < estimate.pf < 1:
            return 0.0
        return 2 * float(self.errors[int(self.betas[row] < self.targets[row]), row])

    @property
    def slack(self) -> float:
        """By how much β exceeds its target, for the requirement that governs."""
        return float(np.min(self.betas - self.targets))

    @property
    def _verdicts(self) -> set[Verdict]:
        pairs = zip(self.outcomes, self.solve.problem.questions.requirements, strict=True)
        return {verdict(own.estimate, requirement) for own, requirement in pairs}

    @property
    def is_met(self) -> bool:
        return self._verdicts == {Verdict.MET}

    @property
    def is_not_met(self) -> bool:
        return Verdict.NOT_MET in self._verdicts

    @property
    def is_halted(self) -> bool:
        return any(own.estimate.status.is_halt for own in self.outcomes)

    @property
    def is_out_of_runs(self) -> bool:
        return any(own.estimate.status is Status.BUDGET_SPENT for own in self.outcomes)
