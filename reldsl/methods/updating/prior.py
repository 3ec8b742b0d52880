"""pf without the evidence, from the surrogate that was learnt with it."""

from dataclasses import replace

import numpy as np

from reldsl.estimates.estimate import Chooser, Estimate
from reldsl.learning.acquisition import Batch
from reldsl.learning.answers import Request
from reldsl.learning.belief import Belief
from reldsl.learning.checks.planes import reach_for
from reldsl.learning.estimators import ErrorBudget
from reldsl.learning.models.composed import ComposedMargin
from reldsl.methods.updating.following import Follower
from reldsl.methods.updating.guard import InputGuard
from reldsl.responses.black_box import BlackBox

# It is there for comparison, so it gets this many times target_cov, and no more than so many runs.
_LOOSENESS, _MOST_RUNS = 3.0, 12


class Prior:
    def __init__(
        self, box: BlackBox, guard: InputGuard, budget: ErrorBudget, rng: np.random.Generator
    ) -> None:
        problem = replace(box.query.problem.view(box.query.problem.margin), axis=None)
        self._follower, self._guard, self._budget = (
            Follower(box, problem, budget.target, rng),
            guard,
            budget,
        )

    def next_runs(self, model: ComposedMargin, belief: Belief, batch: Batch) -> Request | None:
        self._follower.follow(model)
        doubts, tolerance = self._follower.doubts, _LOOSENESS * self._budget.target
        is_spent = (belief.chosen_by == Chooser.PRIOR).sum() >= _MOST_RUNS or belief.is_last
        if doubts is None or doubts.covs[0] <= tolerance or is_spent:
            return None
        return Request.by(
            Chooser.PRIOR, doubts.next_points(np.array([tolerance]), belief.promised, batch)
        )

    def estimate(self, model: ComposedMargin, belief: Belief, is_trusted: bool) -> Estimate:
        """Its interval is widened unless the runs happen to satisfy the prior's guard too."""
        self._follower.follow(model)
        prior = self._follower.final(self._budget.target, 2 * self._budget.unseen)
        reach = reach_for(prior.pf, self._budget.target) if prior.pf > 0 else np.inf
        is_sound = is_trusted and self._guard.is_tested(belief, None, reach)
        return prior if is_sound else prior.unfinished()
