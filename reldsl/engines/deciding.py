"""Fits a sampler's effort to its verdicts: less on a simulator, and more for a formula's close call."""

from dataclasses import replace

from reldsl.estimates.estimate import Estimate
from reldsl.estimates.lost_runs import with_lost_runs
from reldsl.estimates.status import Status
from reldsl.estimates.verdicts import for_repeated_looks, settles
from reldsl.evaluation.evaluator import Evaluator

# It gives β to about 0.002, for four times the default's sample.
CLOSE_CALL_COV = 0.005
# About a second.
_MOST_VALUES = 20_000_000


def decided(evaluator: Evaluator, estimate: Estimate) -> Estimate | None:
    """The final estimate, if this one will do. Its interval must allow for every region."""
    targets = evaluator.problem.targets(evaluator.problem.margin)
    # Without a target of its own the system needs no precision, but it does need a value.
    if not evaluator.aim.is_verdict or evaluator.is_formula or not (targets or estimate.cov):
        return None
    cautious = replace(for_repeated_looks(estimate), warnings=())
    if not settles(with_lost_runs(cautious, evaluator.lost, evaluator.calls), targets):
        return None
    return cautious.ended(Status.DECIDED)


def has_reached(evaluator: Evaluator, estimate: Estimate, target: float) -> bool:
    """Whether a sampler may stop: it meets its target with the doubt that lost runs add, or that
    doubt is too large for further runs to help."""
    counted = with_lost_runs(estimate.reached(target), evaluator.lost, evaluator.calls)
    return estimate.meets(target) and (counted.meets(target) or not counted.converged)


def is_close_call(evaluator: Evaluator, estimate: Estimate) -> bool:
    """Whether a formula's verdict is worth a sharper interval than the default, and it costs little."""
    if not (evaluator.is_formula and evaluator.aim.is_verdict and evaluator.aim.is_checked):
        return False
    calls = evaluator.calls * ((estimate.cov or 0.0) / CLOSE_CALL_COV) ** 2
    is_cheap = (
        evaluator.calls < calls < min(_MOST_VALUES / evaluator.dimension, evaluator.remaining)
    )
    targets = evaluator.problem.targets(evaluator.problem.margin)
    return is_cheap and not settles(for_repeated_looks(estimate), targets)
