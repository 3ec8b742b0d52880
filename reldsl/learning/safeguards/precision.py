"""Holds a recipe to `target_cov`, whatever its own stopping rule says."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from reldsl.estimates.estimate import Estimate
from reldsl.estimates.status import Status
from reldsl.learning.answers import Pass, Request, Stop
from reldsl.learning.belief import Belief
from reldsl.learning.error_budget import ErrorBudget
from reldsl.learning.tracker import Tracker

_OUT_OF_REACH = "Sampling the surrogate cannot reach so small a target_cov: raise it."


def is_precise(belief: Belief, budget: ErrorBudget) -> bool:
    return belief.population.surrogate_cov <= budget.surrogate


@dataclass(frozen=True)
class Precision:
    tracker: Tracker
    budget: ErrorBudget
    # The runs that would lower the surrogate's error.
    improve: Callable[[Belief], Request]

    def check(self, belief: Belief) -> Pass | Request:
        """The tracked population is small and may have lost a region, so a new one must agree."""
        if is_precise(belief, self.budget):
            belief = replace(belief, tracked=self.tracker.search_thoroughly(belief))
        return Pass(belief) if is_precise(belief, self.budget) else self.improve(belief)

    def judge(self, belief: Belief, estimate: Estimate) -> Stop | Request:
        if estimate.is_final:
            return Stop(estimate)
        if estimate.meets(self.budget.target):
            return Stop(estimate.reached(self.budget.target))
        # Below sampling's own part of the target, the surrogate is not what keeps it out of reach.
        if belief.population.surrogate_cov > self.budget.sampling:
            return self.improve(belief)
        return Stop(estimate.ended(Status.COARSE_SAMPLING, _OUT_OF_REACH))
