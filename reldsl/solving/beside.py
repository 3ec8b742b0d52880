"""What a result has beside its pf, if the engine has not made it: the prior pf, and the curves."""

from collections.abc import Callable
from dataclasses import replace
from itertools import compress

import numpy as np

from reldsl.engines.updating.sampler import LOOSENESS
from reldsl.errors import SimulatorError
from reldsl.estimates.along import KINDS, Curves, CurveTally
from reldsl.estimates.estimate import Estimate, unknown
from reldsl.estimates.status import Status
from reldsl.evaluation.aim import Aim
from reldsl.findings.limit_shares import values_at
from reldsl.messages.spelling import listed
from reldsl.problem.axis import Course
from reldsl.problem.problem import Problem
from reldsl.problem.questions import Questions
from reldsl.sampling.weighted import effective_size
from reldsl.solving.limit_states import of_formula, target_cov
from reldsl.solving.planner import Plan
from reldsl.solving.running import Ledger, Solved

# The runs of a surrogate lie near the boundary of the whole axis. For each factor of e that a point
# is rarer than that, its pf may be off by this much in logarithms, whatever the variance says.
_EXTRAPOLATION = 0.25
_NO_CURVES = (
    "This method leaves no sample of the responses, so there are no curves along the axis. "
    "method = active or importance gives them."
)
_ROUGH_PLACES = "The {} pf has a c.o.v. of up to {:.0f} % at some places: go by its intervals."
_SAMPLED_APART = "The curves along the axis come from importance sampling, and not from {}."


def prior_of(
    problem: Problem,
    plan: Plan,
    ledger: Ledger,
    system: Estimate,
    run: Callable[[Problem, Aim], Solved],
) -> Estimate:
    """By a solve of its own, of which a formula's calls are not counted."""
    prior = replace(problem.prior.alone(), questions=Questions())
    if system.status.is_halt or ledger.resources.interrupt.is_requested:
        return unknown()
    if not prior.simulators:
        aim = Aim(is_checked=False, wants_curves=False)
        return of_formula(prior, plan, aim, ledger).estimate
    if plan.learns or not ledger.left_of(plan.settings.max_calls or np.iinfo(int).max):
        return unknown()
    try:
        return run(prior, Aim(is_checked=False, wants_curves=False)).estimate
    except SimulatorError:
        # The evidence may rule out the very inputs that the simulator cannot take.
        return unknown()


def curves_of(
    problem: Problem, plan: Plan, ledger: Ledger, outcome: Solved
) -> tuple[Curves | None, list[str]]:
    """With warnings."""
    course, estimate, notes = problem.course, outcome.estimate, []
    if course is None or np.isnan(estimate.pf):
        return None, []
    curves, is_halted = estimate.over, ledger.resources.interrupt.is_requested
    if curves is None and (is_halted or estimate.status.is_halt):
        return None, []
    if curves is None and not problem.simulators:
        sampled = replace(problem.alone(), questions=Questions())
        aim, own = Aim(is_checked=False), replace(plan, method="importance")
        curves = of_formula(sampled, own, aim, ledger).estimate.over
        if curves and plan.method == "importance":
            # Two samples of one pf, as a design leaves them, must not give two verdicts.
            curves = curves.tied_to(estimate.pf, estimate.interval)
        notes += [_SAMPLED_APART.format(plan.method.upper())] * plan.is_first_order
    elif curves is None and (curves := _by_shares(course, outcome)) is None:
        return None, [_NO_CURVES] * (estimate.pf > 0)
    wanted = LOOSENESS * max(target_cov(plan), estimate.cov or 0.0)
    if (
        curves
        and estimate.status in (Status.PRECISE, Status.SAMPLED, Status.TOO_FEW_SAMPLES)
        and curves.worst > 2 * wanted
    ):
        covs = (curves.covs * (curves.values > curves.scales / 2)).max(axis=1)
        kinds = listed([*compress(KINDS, covs > 2 * wanted * curves.tolerances[:, 0])])
        notes.append(_ROUGH_PLACES.format(kinds, 100 * covs.max()))
    return curves, notes


def _by_shares(course: Course, outcome: Solved) -> Curves | None:
    """Every event along the axis lies within the system's failure, of which there is a sample."""
    evaluator, estimate, _ = outcome
    failures, pf = estimate.failures, estimate.pf
    if failures is None or not len(failures) or not estimate.cov or not estimate.interval:
        return None
    tally, weights = CurveTally(len(course.axis.at)), failures.weights / failures.weights.sum()
    for rows in evaluator.problem.vector.blocks(np.arange(len(failures))):
        if (values := values_at(evaluator, estimate, failures.points[rows], course.leaves)) is None:
            return None
        failing, first = course.states(dict(zip(course.leaves, values, strict=True)))
        # A run that failed counts by `on_error`, and says nothing of when.
        is_placed = first < len(failing)
        tally.add(pf * weights[rows], failing | ~is_placed, first * is_placed)
    tally.add_survivors(1 - pf)
    # The points of a chain are worth less than their weights say, as the system's c.o.v. shows.
    is_chain = estimate.surrogate is None
    curves = tally.curves(max(1.0, is_chain * estimate.cov**2 * effective_size(weights)))
    with np.errstate(divide="ignore"):
        down, up = np.abs(np.log(np.divide(estimate.interval, pf)))
        rarity = np.nan_to_num(np.log(pf / curves.values[0]), posinf=0.0).clip(0)
    doubt = _EXTRAPOLATION * rarity * (estimate.surrogate is not None)
    curves = curves.widened(down + doubt, up + doubt)
    if estimate.surrogate and any(
        r.failed and r.spec.on_error == "failure" for r in evaluator.runners
    ):
        # Such a run fails from the first place on, and the surrogate's outputs do not show it.
        curves = curves.up_to(estimate.interval[1])
    return curves.ending_in(pf, estimate.interval)
