"""The pick, the audit, the guard and the verdict of a learner with evidence, each by itself."""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pytest
from fakes import belief_of, told
from helpers import X12, bound
from scipy.spatial.distance import pdist
from scipy.special import ndtr
from scipy.stats import norm

from reldsl.learning.acquisition import Batch
from reldsl.learning.models.features import Features
from reldsl.learning.models.outputs import OutputKriging
from reldsl.methods.updating.audit import RatioAudit
from reldsl.methods.updating.following import Follower
from reldsl.problem.query import Target
from reldsl.responses.black_box import BlackBox
from reldsl.responses.budget import RunBudget
from reldsl.responses.simulated import Simulated
from reldsl.sampling.designs import spherical_design
from reldsl.simulators.resources import Resources, open_runners
from reldsl.support.interrupts import Interrupt

# X1 is then normal with the mean ½ and the variance ½.
READING = "observe 1 ~ Normal(mean = X1, std = 1)"
PF = ndtr((0.5 - 4) / np.sqrt(1.5))


def plane(u):
    return 4 - u[:, 0] - u[:, 1]


def model_of(lines="", function=lambda X1, X2: 4 - X1 - X2):
    return bound(function, X12, "X1, X2", f"y <= 0\n{READING}\n{lines}")


@pytest.fixture
def box():
    problem = model_of()._compiled.problem
    with ExitStack() as stack:
        resources = Resources(None, None, None, Interrupt())
        runners = stack.enter_context(open_runners(problem, resources, None))
        yield BlackBox(Simulated(problem, runners, RunBudget()))


def following(box, function, count, rng):
    """A follower of Kriging that was fitted to so many runs of this function, and its belief."""
    problem = box.responses.problem
    belief = belief_of(
        None, function, spherical_design(count, 2, rng), target=Target(problem.margin)
    )
    (model,) = OutputKriging(box, Features(box), "matern52", "constant", rng).fit([belief], True)
    follower = Follower(box, problem, 0.05, rng)
    follower.follow(model)
    follower.search_thoroughly()
    return follower, replace(belief, fitted=model)


def rank_of_the_pick(box, rng):
    """Among all candidates, by a plain twin: pf moves with the margin at each point by that point's
    weight times the margin's density at 0."""
    follower, belief = following(box, lambda u: plane(u) + 0.5 * np.sin(2 * u[:, 0]), 14, rng)
    error = follower.doubts
    (pick,) = error.next_points(np.array([0.01]), belief.pending, Batch())
    points, weights = error.drawn.points[::12], error.weights[::12]
    candidates = np.vstack([pick, error.drawn.points[error._draws.rows[::2]]])
    covariance = belief.model.joint(np.vstack([candidates, points]), 0, rng)[0][: len(candidates)]
    slopes = weights * norm.pdf(0, *belief.model.predict(points))
    gains = (covariance[:, len(candidates) :] @ slopes) ** 2 / covariance.diagonal()
    return (gains < gains[0]).mean()


def test_the_pick_is_where_a_run_tells_most_of_pf(box, rng):
    """The mean rank of four random picks is above 0.8 once in 60 times."""
    assert np.mean([rank_of_the_pick(box, rng) for _ in range(4)]) > 0.8


@pytest.mark.parametrize("shift", [0.3, -0.3])
def test_the_audit_corrects_a_surrogate_that_is_off(box, shift, rng):
    follower, belief = following(box, lambda u: plane(u) + shift, 14, rng)
    audit, alone = RatioAudit(box, follower.reader, rng), follower.rough(0.0)
    for _ in range(22):
        belief = told(belief, plane, audit.next_round(follower.doubts, 0.0, belief))
    estimate, count = audit.corrected(alone, belief.runs, 0.0)
    assert count > 400
    assert abs(estimate.pf - PF) < min(3 * estimate.cov * estimate.pf, 0.6 * abs(alone.pf - PF))


def test_the_guard_confirms_the_failures_where_the_posterior_has_them():
    runs = []

    def logged(X1, X2):
        runs.append((X1, X2))
        return 4 - X1 - X2

    result = model_of(function=logged).solve(target_cov=0.1, cache=False)
    assert set(result.runs_by) == {"first_design", "guard"}
    # The likeliest failure is at (5/3, 7/3); first design and probes lie 3 or more from the centre.
    near = np.linalg.norm(np.array(runs[7:]) - [5 / 3, 7 / 3], axis=1) < 2.2
    assert (near & (np.abs(plane(np.array(runs[7:])) + 0.5) < 0.5)).sum() >= 2


@pytest.mark.slow
def test_slight_noise_is_told_from_shape_by_a_run_beside_another():
    runs = []

    def noisy(X1, X2):
        runs.append((X1, X2))
        return 4 - X1 - X2 + 0.03 * np.sin(1e4 * X1 + 3e4 * X2)

    result = model_of(function=noisy).solve(target_cov=0.05, max_calls=45, batch=3, cache=False)
    assert pdist(runs).min() < 0.002 and "audit" in result.runs_by


@pytest.mark.slow
def test_a_verdict_before_pf_is_precise_has_a_cautious_interval():
    def wavy(X):
        return 5 - X.sum() + 0.5 * np.sin(2 * X).sum()

    lines = "y <= 0\nobserve 1 ~ Normal(mean = X[1], std = 1)\nrequire beta >= 0.5"
    result = bound(wavy, "X[3] ~ Normal(mean = 0, std = 1)\n", "X", lines).solve(cache=False)
    assert result.stop_reason == "decided" and result.cov > 0.03
    # 3.3 standard errors, and a factor of 1.3 beyond.
    assert np.log(result.interval[1] / result.pf / 1.3) > 3 * result.cov
