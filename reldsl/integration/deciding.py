"""Fits a sampler's effort to its verdicts: less on a simulator, and more for a formula's close call."""

from dataclasses import replace

from reldsl.estimates.estimate import Estimate
from reldsl.estimates.lost_runs import with_lost_runs
from reldsl.estimates.status import Status
from reldsl.estimates.verdicts import for_repeated_looks, settles
from reldsl.problem.query import Goal, Query
from reldsl.responses.responses import Responses

# It gives β to about 0.002, for four times the default's sample.
CLOSE_CALL_COV = 0.005
# About a second.
_MOST_VALUES = 20_000_000


def decided(query: Query, responses: Responses, estimate: Estimate) -> Estimate | None:
    """The final estimate, if this one will do. Its interval must allow for every region."""
    goal, required = query.system.goal, query.system.required
    # Without a requirement of its own the system needs no precision, but it does need a value.
    if goal is Goal.PRECISION or (goal is Goal.NONE and not estimate.cov):
        return None
    cautious = replace(for_repeated_looks(estimate), warnings=())
    if not settles(with_lost_runs(cautious, responses.lost, responses.budget.calls), required):
        return None
    return cautious.ended(Status.DECIDED)


def has_reached(responses: Responses, estimate: Estimate, target: float) -> bool:
    """Whether a sampler may stop: it meets its target with the doubt that lost runs add, or that
    doubt is too large for further runs to help."""
    counted = with_lost_runs(estimate.reached(target), responses.lost, responses.budget.calls)
    return estimate.meets(target) and (counted.meets(target) or not counted.converged)


def can_sharpen(responses: Responses, estimate: Estimate) -> bool:
    """Whether it would cost little to sample this estimate of a formula to `CLOSE_CALL_COV`."""
    calls = responses.budget.calls * ((estimate.cov or 0.0) / CLOSE_CALL_COV) ** 2
    most = min(_MOST_VALUES / responses.dimension, responses.budget.remaining)
    return responses.is_formula and calls < most


def is_close_call(query: Query, responses: Responses, estimate: Estimate) -> bool:
    """Whether a formula's verdict is worth a sharper interval than the default, and it costs little."""
    if not (query.seeks_verdict and query.is_reported and (estimate.cov or 0.0) > CLOSE_CALL_COV):
        return False
    is_cheap = can_sharpen(responses, estimate)
    return is_cheap and not settles(for_repeated_looks(estimate), query.system.required)
