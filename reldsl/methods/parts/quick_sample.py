"""Checks a first- or second-order result on a formula, where sampling takes a tenth of a second."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from reldsl.estimates.estimate import Estimate, with_answer
from reldsl.estimates.status import Status
from reldsl.methods import importance, subset
from reldsl.problem.branches import Branch
from reldsl.problem.graph import apply
from reldsl.problem.problem import Problem
from reldsl.problem.query import Query
from reldsl.responses.budget import BudgetSpent, RunBudget
from reldsl.responses.responses import Formula

# This knows β to about 0.01.
_TARGET_COV = 0.02
# Importance sampling explores each corner by itself, which takes seconds where there are many.
_SHARP_CORNER, _MANY_CORNERS, _SUBSET_COV = 2, 16, 0.06
# Where sampling is not quick it is cut off, after a few seconds.
_MOST_CALLS, _MOST_VALUES = 3_000_000, 300_000_000
# An outcome this likely is measured better by sampling the other one.
_LIKELY = 0.9
# Design codes give β to one decimal. Far out, that would still hide too large a factor on pf.
_TOLERATED_BETA, _TOLERATED_FACTOR = 0.1, 1.5
# The 95 % interval, stretched to about three standard errors.
_CAUTION = 1.5


@dataclass(frozen=True)
class QuickSample:
    """A sample's estimate of failure, or with `sign` = -1 of survival."""

    estimate: Estimate
    sign: float

    def disagreement(self, method: str, beta: float) -> tuple[str, ...]:
        """A warning, unless the sample bears this β out."""
        sample, claimed = self.estimate, float(ndtr(-self.sign * beta))
        if sample.cov is None or sample.interval is None or not 0 < sample.pf < 1:
            is_below_bound = (
                sample.status is Status.NO_FAILURE and claimed <= (sample.interval or (0, 0))[1]
            )
            advice = f"A quick sample could not confirm {method}'s pf. Check it with method = auto."
            return () if is_below_bound or np.isnan(beta) else (advice,)
        sampled = -self.sign * float(ndtri(sample.pf))
        told = f"A quick sample gives pf = {ndtr(-sampled):.3g} (β = {sampled:.3g})"
        if np.isnan(beta):
            return (f"{told}.",)
        error, half_width = abs(beta - sampled), float(np.diff(ndtri(sample.interval))[0] / 2)
        factor = max(claimed / sample.pf, sample.pf / max(claimed, 1e-300))
        if error + _CAUTION * half_width <= _TOLERATED_BETA and factor <= _TOLERATED_FACTOR:
            return ()
        # A sample that was cut off may have missed most regions, and does not show that in its interval.
        if error <= half_width or (not sample.converged and claimed > sample.pf):
            rough = f"{told}, too roughly to confirm {method}'s. Check it with method = auto."
            return () if sample.converged else (rough,)
        what = "pf" if self.sign > 0 else "chance of survival"
        times = f"{factor:.2g}" if factor < 99 else f"{factor:.3g}"
        return (
            f"{told}, so {method}'s {what} is {times} times too {'low' if claimed < sample.pf else 'high'}: "
            "the approximation is far off here. Use method = auto.",
        )


def quick_sample(problem: Problem, sign: float, branches: list[Branch]) -> QuickSample:
    """First of the outcome that `sign` names. The same for every seed, and counted in no budget."""
    has_corners = sum(len(branch) > _SHARP_CORNER for branch in branches) > _MANY_CORNERS
    estimate = _sampled(problem, sign, has_corners)
    if estimate.pf > _LIKELY:
        return QuickSample(_sampled(problem, -sign, has_corners=False), -sign)
    return QuickSample(estimate, sign)


def _sampled(problem: Problem, sign: float, has_corners: bool) -> Estimate:
    problem = replace(problem, axis=None)
    if sign < 0:
        problem = replace(problem, margin=apply("negate", problem.margin))
    budget = RunBudget(min(_MOST_CALLS, _MOST_VALUES // problem.vector.width))
    query, responses = Query(problem), Formula(problem, budget)
    rng, latest = np.random.default_rng(0), Estimate(np.nan)
    if has_corners:
        steps = subset.run(query, responses, subset.Settings(target_cov=_SUBSET_COV), rng)
    else:
        steps = importance.run(query, responses, importance.Settings(target_cov=_TARGET_COV), rng)
    with suppress(BudgetSpent):
        for estimate, _ in with_answer(steps):
            latest = estimate if estimate.cov is not None or latest.cov is None else latest
    return latest
