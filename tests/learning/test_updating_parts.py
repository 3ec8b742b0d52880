"""The population, the pick, the audit, the guard and the verdict with evidence, each by itself."""

from dataclasses import replace

import numpy as np
import pytest
from fakes import belief_of, told
from helpers import X12, bound, simulated
from scipy.spatial.distance import pdist
from scipy.special import ndtr
from scipy.stats import norm

from reldsl.learning.acquisition import Batch
from reldsl.learning.belief import inflation
from reldsl.learning.checks.audit_rounds import Round, draw_round, pooled
from reldsl.learning.checks.guard import Guard
from reldsl.learning.checks.planes import Planes
from reldsl.learning.checks.preimages import Preimages
from reldsl.learning.checks.verdict import band_of
from reldsl.learning.estimators import ErrorBudget
from reldsl.learning.frame import PosteriorFrame
from reldsl.learning.models.composed import ComposedMargin
from reldsl.learning.models.crashes import log_supports
from reldsl.learning.models.features import Features
from reldsl.learning.models.outputs import OutputKriging
from reldsl.learning.open_points import VARIANCE_REDUCTION, UncertainPoints
from reldsl.learning.tracker import Tracker
from reldsl.problem.query import Target
from reldsl.responses.black_box import BlackBox
from reldsl.responses.new_runs import make_runs
from reldsl.sampling.designs import spherical_design

# X1 is then normal with the mean ½ and the variance ½.
READING = "observe 1 ~ Normal(mean = X1, std = 1)"
PF = ndtr((0.5 - 4) / np.sqrt(1.5))


def plane(u):
    return 4 - u[:, 0] - u[:, 1]


def model_of(lines="", function=lambda X1, X2: 4 - X1 - X2):
    return bound(function, X12, "X1, X2", f"y <= 0\n{READING}\n{lines}")


def fitted(function, count, rng, evidence=READING):
    """The belief of Kriging that was fitted to so many runs of this function."""
    with simulated(bound(function, X12, "X1, X2", f"y <= 0\n{evidence}")) as responses:
        box, target = BlackBox(responses), Target(responses.problem.margin)
    belief = belief_of(None, function, spherical_design(count, 2, rng), target=target)
    (model,) = OutputKriging(box, Features(box), "matern52", "constant", rng).fit([belief], True)
    belief = replace(belief, fitted=model)
    population = Tracker(responses, False, 0.0, rng).search_thoroughly(belief)
    return replace(belief, tracked=population, frame=belief.frame.around(population.sums.posterior))


def wavy(u):
    return plane(u) + 0.5 * np.sin(2 * u[:, 0])


def test_errors_that_are_drawn_at_anchors_have_the_fits_own_covariance(rng):
    prediction = fitted(wavy, 12, rng).fitted.at(rng.standard_normal((400, 2)))
    (draws,), (exact,) = prediction.error_draws(100, 3000, rng), prediction.covariances()
    assert draws.std(axis=0) == pytest.approx(np.sqrt(np.diag(exact)), rel=0.08)
    assert draws.mean(axis=1).std() == pytest.approx(np.sqrt(exact.mean()), rel=0.08)


# The first has a closed form, and the second says the same by way of joint draws.
BOTH_WAYS = [READING, "observe 1 ~ Normal(mean = X1 + 1e-9 * y, std = 1)"]


def test_joint_draws_give_the_error_of_the_closed_form():
    closed, joint = (
        fitted(wavy, 14, np.random.default_rng(0), own).population for own in BOTH_WAYS
    )
    assert closed.joint is None and joint.joint is not None
    assert joint.surrogate_cov == pytest.approx(closed.surrogate_cov, rel=0.3)
    at = joint.uncertain
    slopes = -at.weights * norm.pdf(at.mean / at.std) / joint.pf
    assert np.corrcoef(at.errors.loadings[0, 0], slopes)[0, 1] > 0.8


def rank_of_the_pick(evidence, rng):
    """Among all candidates, by a plain twin: pf moves with the margin at each point by that point's
    weight times the margin's density at 0."""
    belief = fitted(wavy, 14, rng, evidence)
    open_points = UncertainPoints(ErrorBudget(0.01)).draw(belief)
    (pick,) = VARIANCE_REDUCTION.choose(open_points, Batch())
    points, weights = belief.population.points[::24], belief.population.weights[::24]
    candidates = np.vstack([pick, open_points.points[::2]])
    covariance = belief.model.joint(np.vstack([candidates, points]), 0, rng)[0][: len(candidates)]
    slopes = weights * norm.pdf(0, *belief.model.predict(points))
    gains = (covariance[:, len(candidates) :] @ slopes) ** 2 / covariance.diagonal()
    return (gains < gains[0]).mean()


@pytest.mark.slow_after_first
@pytest.mark.parametrize("evidence", BOTH_WAYS[::-1])
def test_the_pick_is_where_a_run_tells_most_of_pf(evidence, rng):
    """The mean rank of four random picks is above 0.8 once in 60 times."""
    assert np.mean([rank_of_the_pick(evidence, rng) for _ in range(4)]) > 0.8


def audited(belief, rounds):
    runs = belief_of(None, plane, np.concatenate([own.points for own in rounds])).runs
    return pooled(rounds, runs, 0.0, 0.5, log_supports(belief.population, runs))


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("evidence", "pf", "scale", "shift"),
    [
        ("observe 2 ~ Normal(mean = y, std = 1)", ndtr(-(8 / 3) / (2 / 3) ** 0.5), 1.15, 0),
        ("observe 2 ~ Normal(mean = y, std = 1)", ndtr(-(8 / 3) / (2 / 3) ** 0.5), 1, -0.3),
        ("observe y <= 0.6", ndtr(-4 / 2**0.5) / ndtr(-3.4 / 2**0.5), 0.7, 0),
        (READING, PF, 1, 0.3),
    ],
)
def test_the_audit_corrects_a_surrogate_that_is_off(evidence, pf, scale, shift, rng):
    """With a wrong scale, its boundary is right and only its weights are not."""
    belief = fitted(lambda u: scale * plane(u) + shift, 14, rng, evidence)
    alone = belief.population.pf
    rounds = [draw_round(belief.population, 4000, rng)]
    found = audited(belief, [Round.of(own.grounds) for own in rounds])
    assert abs(found.pf - pf) < min(3 * found.cov * found.pf, 0.6 * abs(alone - pf))


@pytest.mark.parametrize(("std", "is_tested"), [(0.3, True), (1e6, False)])
def test_runs_test_the_fit_where_only_the_evidence_needs_it(std, is_tested, rng):
    evidence = f"observe 4 ~ Normal(mean = y, std = {std})"
    belief = fitted(wavy, 14, rng, evidence)
    box, near = belief.model.box, np.array([[0.7, -0.5], [-0.8, 0.6]])
    runs = belief_of(None, lambda u: wavy(u) + 3, near).runs
    forecast = OutputKriging(box, Features(box), "auto", "auto", rng).forecast(belief.model, runs)
    assert (inflation(replace(belief, forecasts=(forecast,))) > 2) == is_tested


def test_with_evidence_on_the_outputs_pf_must_stand_still(rng):
    evidence = "observe 2 ~ Normal(mean = y, std = 1)"
    earlier, later = (fitted(lambda u, c=c: wavy(u) + c, 60, rng, evidence) for c in (0.3, 0))
    tracker = Tracker(later.model.box.responses, False, 0.0, rng)
    first = replace(later, fitted=replace_fits(later.model, earlier.model))
    moved = abs(np.log(tracker.follow(first).pf / later.population.pf))
    assert tracker.follow(later).surrogate_cov == pytest.approx(moved, rel=0.3)
    assert later.population.surrogate_cov < moved / 2


def replace_fits(model, other):
    return ComposedMargin(
        model.box, Features(model.box), model.box.responses.problem.margin, other.fits, 1.0
    )


def test_the_rounds_of_release_0_6_still_count(rng):
    belief = fitted(lambda u: plane(u) + 0.3, 14, rng)
    population = belief.population
    rows = rng.choice(count := len(population.points), 4000)
    weights = population.weights[rows]
    stored = {
        "points": population.points[rows],
        "odds": np.full(len(rows), 1 / count),
        "log_ratios": population.drawn.log_ratios[rows],
        "weights": weights,
        "parts": weights * (population.mean[rows] <= 0),
        "figures": np.array([population.pf, 0.01, 0.2, population.log_total, 10.0]),
    }
    found = audited(belief, [Round.of_release_0_6(stored)])
    assert abs(found.pf - PF) < 3 * found.cov * found.pf < abs(population.pf - PF)


@pytest.mark.parametrize(
    ("evidence", "edge"),
    [
        ("observe 3 ~ Normal(mean = X1, std = 0.1)", 4 - 3 / 1.01 - 0.5 * (1 + 1 / 101) ** 0.5),
        ("observe X1 + X2 >= 1", 4 - 2**0.5 * norm.isf(ndtr(-0.5) * ndtr(-(0.5**0.5)))),
    ],
)
def test_the_band_lies_at_its_probability_in_the_posterior(evidence, edge, rng):
    band = band_of(fitted(plane, 14, rng, evidence), ndtr(-0.5), rng)
    assert band.edge == pytest.approx(edge, abs=0.15)


def test_the_guard_would_meet_any_plane_that_matters_to_a_far_and_narrow_posterior(rng):
    belief = fitted(plane, 8, rng, "observe -4 ~ Normal(mean = X2, std = 0.2)")
    guard = Guard(Planes(np.full(2, np.inf), True, rng), 0.02, True, rng)
    probes = guard.check_within(belief, 4.0).points
    v = (probes - [0, -4 / 1.04]) / [1, 0.2 / 1.04**0.5]
    angles = np.linspace(0, 2 * np.pi, 500)
    assert ((v @ [np.cos(angles), np.sin(angles)]).max(axis=0) < 3.5).mean() < 0.1
    assert np.linalg.norm(v, axis=1).max() < 6
    assert guard.has_looked(told(belief, plane, guard.check_within(belief, 4.0)), 4.0)


def test_a_run_tells_of_each_point_that_has_its_inputs():
    variables = f"{X12}L ~ Normal(mean = 0, std = 1)\nlet wall = exp(0.3 * X1) + X2\n"
    with simulated(bound(lambda wall: wall, variables, "wall", "y <= L")) as responses:
        box = BlackBox(responses)
        runs, frame = make_runs(box, np.array([[3.0, 1.0, 2.0]])), PosteriorFrame.of(box, True)
    points = Preimages(box).of(runs, frame)
    assert frame.rank == 2 and len(points) > 4 and pdist(points).max() > 2
    assert box.inputs_at(points) == pytest.approx(
        np.full((len(points), 1), np.exp(0.9) + 1), abs=0.01
    )
    assert not len(Preimages(box).of(replace(runs, outputs=np.nan * runs.outputs), frame))


def test_the_guard_confirms_the_failures_where_the_posterior_has_them():
    runs = []

    def logged(X1, X2):
        runs.append((X1, X2))
        return 4 - X1 - X2

    model_of(function=logged).solve(target_cov=0.1, cache=False)
    # The likeliest failure is at (5/3, 7/3); first design and probes lie 3 or more from the centre.
    near = np.linalg.norm(np.array(runs[7:]) - [5 / 3, 7 / 3], axis=1) < 2.2
    assert (near & (np.abs(plane(np.array(runs[7:])) + 0.5) < 0.5)).sum() >= 2


@pytest.mark.slow
def test_slight_noise_is_told_from_shape_by_a_run_beside_another():
    runs = []

    def noisy(X1, X2):
        runs.append((X1, X2))
        return 4 - X1 - X2 + 0.03 * np.sin(1e4 * X1 + 3e4 * X2)

    # One solve in twenty happens on runs whose noise is too small to be suspect.
    keys = {"target_cov": 0.05, "max_calls": 45, "batch": 3, "seed": 1, "cache": False}
    result = model_of(function=noisy).solve(**keys)
    assert pdist(runs).min() < 0.002 and "audit" in result.runs_by


@pytest.mark.slow
def test_a_verdict_before_pf_is_precise_has_a_cautious_interval():
    def wavy(X):
        return 5 - X.sum() + 0.5 * np.sin(2 * X).sum()

    lines = "y <= 0\nobserve 1 ~ Normal(mean = X[1], std = 1)\nrequire beta >= 0.5"
    result = bound(wavy, "X[3] ~ Normal(mean = 0, std = 1)\n", "X", lines).solve(cache=False)
    assert result.stop_reason == "decided" and result.cov > 0.03
    assert result.interval[1] > ndtr(-0.5) / 20 > 3 * result.pf
