"""What is made of a published method's result, given runs that settle pf or leave it open."""

import numpy as np
import pytest
from helpers import X12, black_box
from scipy.special import ndtr

import reldsl
from reldsl.estimates.estimate import Chooser, Estimate
from reldsl.estimates.status import Status
from reldsl.learning.belief import Belief
from reldsl.learning.frame import PosteriorFrame
from reldsl.methods.papers import ak_mcs
from reldsl.problem.query import Target
from reldsl.responses.new_runs import make_runs

PF = ndtr(-3)
ANGLES = np.linspace(0, 2 * np.pi, 16, endpoint=False)
RING = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
ALL_ROUND = np.concatenate([RING[::2], 4 * RING])


def judged(pf, cov, points=ALL_ROUND, margin="3 - X1 + 0 * X2"):
    box = black_box(reldsl.compile(f"{X12}limit g fails when {margin} <= 0"))
    target, runs = Target(box.responses.problem.margin), make_runs(box, points)
    parts = np.full(len(points), Chooser.STORED)
    belief = Belief(
        target=target,
        frame=PosteriorFrame.standard(2),
        runs=runs,
        chosen_by=parts,
        asked=points,
        pending=points[:0],
    )
    recipe = ak_mcs.published(box, ak_mcs.Published(), np.random.default_rng(0))
    return recipe.checks().judge(belief, Estimate(pf, cov)).estimate


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("factor", "cov", "reason"),
    [
        (1.1, 0.045, "stopping_rule"),
        (1.25, 0.045, "unconfirmed"),
        (1.0, 0.08, "sampling"),
        # Without a sampling error, only target_cov excuses a difference.
        (1.01, None, "stopping_rule"),
        (1.1, None, "unconfirmed"),
        (0.0, np.inf, "unconfirmed"),
    ],
)
def test_pf_stays_and_the_interval_holds_the_truth(factor, cov, reason):
    estimate = judged(factor * PF, cov)
    assert (estimate.pf, estimate.status.value) == (factor * PF, reason)
    assert estimate.converged == (reason == "stopping_rule") == (not estimate.warnings)
    assert (
        estimate.interval[0] <= min(PF, estimate.pf) <= max(PF, estimate.pf) <= estimate.interval[1]
    )


def test_a_boundary_that_no_run_has_crossed():
    estimate = judged(PF, 0.03, points=np.concatenate([RING[::2], 2 * RING]))
    assert not estimate.converged
    assert "no run beyond its boundary" in estimate.warnings[0]


def test_directions_without_a_far_run_are_counted():
    (warning,) = judged(PF, 0.03, points=ALL_ROUND[ALL_ROUND[:, 0] > -2]).warnings
    assert "of the directions have no run beyond 3.6" in warning


def test_runs_that_leave_pf_open():
    margin = "3 - X1 + sin(5 * X2)"
    rough = judged(0.01, 10.0, margin=margin)
    assert rough.status is Status.UNCONFIRMED
    assert "leave pf open" in rough.warnings[0]


def test_an_unconfirmed_result_with_untested_directions_is_widened():
    assert judged(PF / 2, None).interval[1] < 1.1 * PF
    assert judged(PF / 2, None, points=ALL_ROUND[ALL_ROUND[:, 0] > -2]).interval[1] > 2 * PF
