"""Plateaus, like members, hundreds of outputs and second modes."""

from types import SimpleNamespace

import numpy as np
import pytest
from helpers import X12, assert_hits, black_box, bound
from scipy.special import ndtr, ndtri

import reldsl
from benchmarks.physical.brittle import bundle
from benchmarks.physical.cases import cases
from reldsl.estimates.estimate import Chooser
from reldsl.learning.belief import Belief
from reldsl.learning.checks.guard import flank_points
from reldsl.learning.frame import PosteriorFrame
from reldsl.learning.models.composed import _slope_to_zero
from reldsl.learning.models.features import Features
from reldsl.learning.models.outputs import OutputKriging
from reldsl.problem.query import Target
from reldsl.responses.new_runs import make_runs
from reldsl.sampling.sample import Sample


def fitted_to(text, u, rng):
    box = black_box(reldsl.compile(text))
    belief = Belief(
        target=Target(box.responses.problem.margin),
        frame=PosteriorFrame.standard(u.shape[1]),
        runs=make_runs(box, u),
        chosen_by=np.full(len(u), Chooser.STORED),
        asked=u,
        pending=u[:0],
    )
    kriging = OutputKriging(box, Features(box), "auto", "auto", rng)
    return kriging.fit([belief], review=True)[0], *kriging.describe().values()


@pytest.mark.slow
@pytest.mark.parametrize(("limit", "beta"), [("y >= 0.5", 2.5), ("y >= 1", 3.0)])
def test_a_ramp_between_two_plateaus_is_no_pass_or_fail(limit, beta):
    model = bound(lambda X1, X2: np.clip(0.6 * X1 + 0.8 * X2 - 2, 0, 1), X12, "X1, X2", limit)
    result = model.solve(target_cov=0.04, batch=3)
    assert result.method == "active"
    assert "plateau" in result.surrogate["y"]
    assert_hits(result, ndtr(-beta))


def test_a_fit_to_runs_that_nearly_all_lie_on_plateaus_needs_an_audit(rng):
    """Such runs foretell each other, and once let a pf converge at a third of the truth."""
    text = X12 + "limit g fails when min(max(sinh(3 * X1) + X2 / 5, 0), 1) >= 0.9"
    sides = np.column_stack([np.repeat([-4, 4], 10), np.zeros(20)]) + rng.uniform(-1, 1, (20, 2))
    model, words = fitted_to(text, np.vstack([sides, [[0.1, 0.0], [0.2, 1.0]]]), rng)
    assert "plateau" not in words
    assert model.needs_audit


@pytest.mark.slow
def test_a_capped_output_stays_capped_in_the_formulas_around_it():
    variables = X12 + "R ~ Normal(mean = 2.2, std = 0.6)\n"
    model = bound(lambda X1, X2: np.clip(0.6 * X1 + 0.8 * X2, -1, 1), variables, "X1, X2", "y >= R")
    scores = ndtri((np.arange(10_000) + 0.5) / 10_000)
    assert_hits(
        model.solve(target_cov=0.04, batch=3), ndtr((scores.clip(-1, 1) - 2.2) / 0.6).mean()
    )


def test_like_members_are_learnt_in_their_sorted_order(rng):
    weakest = "min(w)", "sum(w) - min(w) - max(w)", "max(w)"
    strength = "max(3 * {}, 2 * ({}), {})".format(*weakest)
    text = f"w[3] ~ Normal(mean = 1, std = 0.2)\nlimit g fails when {strength} <= 1.5"
    model, words = fitted_to(text, 1.5 * rng.standard_normal((60, 3)), rng)
    new = rng.standard_normal((200, 3))
    assert "sorted" in words
    assert np.median(np.abs(model.margin(new) - bundle(1 + 0.2 * new) + 1.5)) < 0.01


def test_only_variables_of_one_distribution_are_sorted():
    text = """a[3] ~ Normal(mean = [1, 1, 2], std = 1)
        b ~ Gumbel(mean = 1, std = 1)
        c ~ Gumbel(mean = 1, std = 1)
        d ~ Gumbel(mean = 1, std = 1)
        limit g fails when sum(a) + b + c + d >= 20"""
    features = Features(black_box(reldsl.compile(text)))
    inputs = np.array([[3.0, 2, 1, 3, 2, 1]])
    plain = features.of_inputs(inputs, "physical")[0]
    assert features.of_inputs(inputs, "sorted physical")[0] == pytest.approx(
        [*plain[:3], *sorted(plain[3:])]
    )


def test_a_point_at_any_distance_has_features_that_can_be_squared():
    box = black_box(reldsl.compile("a ~ LogNormal(median = 1, cov = 1)\nlimit g fails when a >= 9"))
    (node,) = box.vector.to_physical(u := np.zeros((1, 1)))
    assert np.isfinite(Features(box).of_points(u, {node: np.array([1e200])}, "physical") ** 2).all()


def test_a_chance_under_a_logarithm_is_that_of_the_logarithm():
    scores, std = np.array([0.1, 0.5, 1.0, 2.0, 2.4]), 2.0

    def margin_at(steps):
        return 1 - np.exp(std * (steps - scores))

    start, end = margin_at(0), margin_at(2.5)
    assert start / -_slope_to_zero(margin_at, start, end) == pytest.approx(scores, abs=0.04)


@pytest.mark.slow
def test_hundreds_of_outputs_are_learnt_by_their_leads():
    angles = np.linspace(0, np.pi / 2, 150)

    def outputs(X1, X2):
        # The last ones have a kink, and never govern.
        along = np.cos(angles) * X1 + np.sin(angles) * X2
        return np.concatenate([np.exp(0.2 * along), 0.1 * np.abs(along)])

    text = f"{X12}simulator s {{ inputs = [X1, X2], outputs = [y[300]] }}\n"
    model = reldsl.compile(
        text + "limit g fails when max(y) >= exp(0.6)", simulators={"s": outputs}
    )
    result = model.solve(target_cov=0.05, batch=4, trend="linear")
    # Half of two half-planes, and a quarter of the outside of the circle.
    assert_hits(result, ndtr(-3) + np.exp(-4.5) / 4)
    assert result.calls < 40
    assert 2 <= len(result.surrogate) <= 11
    assert all(name.startswith("y[") for name in result.surrogate)


def test_flanks_go_far_out_in_minor_variables_and_on_to_the_boundary():
    centre = np.array([3.0, 0.5, -0.4, 0.3, 0.2, 0.0])
    belief = SimpleNamespace(
        frame=PosteriorFrame.standard(6),
        population=SimpleNamespace(failures=Sample(centre[None], np.ones(1))),
        model=SimpleNamespace(margin=lambda u: centre @ centre - u @ centre),
    )
    tested = np.array([[2.0, 3.5, 0, 0, 0, 0]])
    points = flank_points(belief, tested, reach=4.0, most=1)
    assert points[0, 2:4] == pytest.approx([-3.6, 3.6])
    assert abs(belief.model.margin(points)[0]) < 0.5
    assert flank_points(belief, tested[:0], reach=4.0, most=1)[0, 1:3] == pytest.approx([3.6, -3.6])


@pytest.mark.parametrize("name", [n for n in cases() if n not in ("calculix", "opensees")])
def test_each_physical_solver_runs_and_fails_rarely(name):
    model = cases()[name].model()
    result = model.solve(method="monte_carlo", samples=300, cache=False)
    assert result.interval[0] <= cases()[name].pf <= result.interval[1]
    assert result.pf < 0.03
