"""pf given the evidence, on formulas with exact answers."""

import re

import numpy as np
import pytest
from helpers import X12, X, assert_hits, bound, cli, solve, strict_json, write
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.special import ndtr, ndtri

import reldsl
from benchmarks import conjugate
from reldsl.methods import METHODS

# X1 is then normal with the mean 0.5 and the variance 0.5.
READING = "observe 1 ~ Normal(mean = X1, std = 1)\n"
ROUGHLY = {"target_cov": 0.03}


def after_reading(limit):
    return ndtr((0.5 - limit) / np.sqrt(1.5))


def by_grid(likelihood, fails):
    x = np.linspace(-9, 9, 900_001)
    weights = stats.norm.pdf(x) * likelihood(x)
    return weights @ fails(x) / weights.sum()


@pytest.mark.slow_after_first
@pytest.mark.parametrize("kind", sorted({*conjugate.FORMULAS}, key=lambda own: own.__name__))
def test_conjugate_and_linear_problems(kind):
    made = kind(np.random.default_rng(4))
    assert_hits(solve(made.text, **ROUGHLY), made.pf)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.floats(-2, 4.75), st.floats(0.05, 1.5))
def test_a_tail_given_a_wider_one_is_their_ratio(known, further):
    result = solve(f"{X}observe X >= {known}\nlimit g fails when X >= {known + further}", **ROUGHLY)
    assert_hits(result, ndtr(-known - further) / ndtr(-known))


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("statements", "truth"),
    [
        # The mode near -5 has 6e-6 of the posterior, and all of its failures.
        (
            "observe 9 ~ Normal(mean = (X1 + 2)^2, std = 0.05)\nlimit g fails when X1 <= -3",
            by_grid(lambda x: stats.norm.pdf(9, (x + 2) ** 2, 0.05), lambda x: x <= -3),
        ),
        (
            "observe [1.2, 1.25] ~ Uniform(lower = X1 - 0.03, upper = X1 + 0.03)\n"
            "limit g fails when X1 + X2 >= 5",
            ndtr(1.225 - 5),
        ),
        (
            "observe [2, 2.2] ~ StudentT(df = 2, loc = X1, scale = 0.05)\nlimit g fails when X1 <= 1",
            by_grid(lambda x: stats.t.pdf([[2], [2.2]], 2, x, 0.05).prod(axis=0), lambda x: x <= 1),
        ),
        (
            "observe [1, 1.001] ~ Gumbel(mean = X1, std = 0.001)\nlimit g fails when X1 + X2 >= 4",
            ndtr(-3),
        ),
        (
            "observe X1 > 4.5 or 1000 * X2 > 4500\nlimit g fails when X2 > 5",
            ndtr(-5) / (2 * ndtr(-4.5)),
        ),
        ("observe 1 <= X1 <= 1.0001\nlimit g fails when X1 + X2 >= 5", ndtr(-4)),
        ("observe not (X1 < 1 or X1 > 1.0001)\nlimit g fails when X1 + X2 >= 5", ndtr(-4)),
        ("B ~ Bernoulli(p = 1e-6)\nobserve B == 1\nlimit g fails when X1 + B >= 4", ndtr(-3)),
        (
            "limit a fails when X1 >= 2\nlimit b fails when X1 + X2 >= 4\n"
            "observe not a\nsystem fails when b",
            by_grid(lambda x: x < 2, lambda x: ndtr(x - 4)),
        ),
        # The evidence rules out the mode that governs the prior.
        (
            "observe 0 ~ Normal(mean = X1, std = 0.05)\nlimit a fails when X1 >= 1\n"
            "limit b fails when 1e4 * X2 >= 5.5e4\nlimit c fails when X2 <= -5.5",
            2 * ndtr(-5.5),
        ),
        (
            "P[20] ~ Normal(mean = 0, std = 1)\nobserve P <= 1\nlimit g fails when X1 + P[1] >= 4",
            by_grid(lambda x: x <= 1, lambda x: ndtr(x - 4)),
        ),
        # The root is undefined on half of the prior, which the evidence rules out.
        (
            "observe 4 ~ Normal(mean = X1, std = 0.01)\nlimit g fails when sqrt(X1) + X2 >= 5",
            ndtr(-3),
        ),
    ],
    ids=range(12),
)
def test_awkward_evidence(statements, truth):
    assert_hits(solve(X12 + statements, **ROUGHLY), truth)


@pytest.mark.slow
def test_a_measured_product_ties_its_factors_to_a_curve():
    text = """A ~ Normal(mean = 10, std = 2)
        B ~ Normal(mean = 10, std = 2)
        observe 90 ~ Normal(mean = A * B, std = 0.3)
        limit g fails when A <= 5.5"""
    truth = by_grid(
        lambda x: stats.norm.pdf(90, 100 + 20 * x, np.hypot(20 + 4 * x, 0.3)), lambda x: x <= -2.25
    )
    assert_hits(solve(text, **ROUGHLY), truth)


@pytest.mark.slow
def test_the_interval_allows_for_both_integrals():
    model = reldsl.compile(f"{X12}{READING}limit g fails when X1 + X2 >= 1")
    results = [model.solve(method="monte_carlo", samples=500, seed=seed) for seed in range(40)]
    scores = [(own.pf - after_reading(1)) / (own.cov * own.pf) for own in results]
    assert 0.7 < np.std(scores) < 1.35


def test_the_fields_are_those_of_the_updated_model():
    rest = "limit g fails when X1 + X2 >= 4\ncharacteristic(X1) = 2\nY ~ Gumbel(mean = 3, std = 2)"
    updated = solve(f"{X12}{READING}{rest}")
    same = solve(
        f"X1 ~ Normal(mean = 0.5, std = 0.5^0.5)\nX2 ~ Normal(mean = 0, std = 1)\n{rest}",
        method="form",
    )
    for field in ("design_point", "importance", "alpha", "factors"):
        assert getattr(updated, field) == pytest.approx(getattr(same, field), abs=0.01), field
    # Half of a change of the prior mean reaches the posterior.
    slopes = [updated.sensitivity[name]["mean"] for name in ("X1", "X2")]
    assert slopes == pytest.approx(np.array([-0.5, -1]) / np.sqrt(1.5), rel=0.06)
    assert updated.prior["pf"] == pytest.approx(ndtr(-4 / np.sqrt(2)), rel=0.04)
    assert updated.prior.keys() == {"pf", "beta", "interval"}
    assert updated.posterior["X1"] == pytest.approx({"mean": 0.5, "std": 0.5**0.5}, abs=0.03)
    assert updated.posterior["Y"] == pytest.approx({"mean": 3, "std": 2})
    assert same.prior is None and same.posterior is None


def test_a_proof_load_takes_the_importance_of_a_resistance():
    text = (
        "R ~ Normal(mean = 10, std = 2{})\nS ~ Normal(mean = 5, std = 1)\nlimit g fails when R <= S"
    )
    updated = solve(text.format("") + "\nobserve R >= 8")
    cut = solve(text.format(", lower = 8"))
    assert_hits(updated, cut.pf, errors=6)
    assert updated.importance["R"] == pytest.approx(cut.importance["R"], abs=0.06)
    assert updated.design_point == pytest.approx({"R": 8, "S": 8}, abs=0.01)


def test_a_variable_in_no_limit_state_is_updated_through_its_correlation():
    text = f"{X12}Y ~ Normal(mean = 0, std = 1)\ncorrelation(X1, Y) = 0.8\n{READING}"
    result = solve(f"{text}limit g fails when X2 >= 2", **ROUGHLY)
    assert result.posterior["Y"] == pytest.approx({"mean": 0.4, "std": 0.68**0.5}, abs=0.03)


def test_measurements_take_units_and_columns(tmp_path):
    model = """t ~ Normal(mean = 1, std = 0.1) [cm]
        observe column("read.csv", "wall") ~ Normal(mean = t, std = 0.5) [mm]
        observe 0.0094 [m] ~ Normal(mean = t, std = 0.5 [mm])
        limit g fails when t <= 8.5 [mm]"""
    path = write(tmp_path, m_rel=model, read_csv="wall\n9.1\n9.4\n")
    assert_hits(solve(path, **ROUGHLY), ndtr((8.5 - (10 + 4 * 27.9) / 13) * np.sqrt(13)))


def test_each_limit_state_and_requirement_is_updated():
    text = "limit a fails when X1 >= 3\nlimit b fails when X1 + X2 >= 4\nrequire beta(a) >= 3.3"
    result = solve(X12 + READING + text)
    assert result.limits["a"]["beta"] == pytest.approx(2.5 / 0.5**0.5, abs=0.015)
    assert result.limits["b"]["pf"] == pytest.approx(after_reading(4), rel=0.06)
    assert result.requirements[0]["verdict"] == "met"


@pytest.mark.slow
def test_a_design_and_a_sweep_are_updated():
    text = (
        "const c = 4\nlimit g fails when X1 + X2 >= c\nrequire beta >= 3\ndesign c between 2 and 9"
    )
    model = reldsl.compile(X12 + READING + text)
    assert model.design().values["c"] == pytest.approx(0.5 + 3 * np.sqrt(1.5), abs=0.02)
    for result, limit in zip(model.sweep("c", [3, 5], **ROUGHLY), [3, 5], strict=True):
        assert_hits(result, after_reading(limit))


def test_a_design_that_moves_the_evidence_has_the_interval_of_its_true_slope():
    """A higher prior mean gains half as much as it would without the reading."""
    text = "const c = 5\nR ~ Normal(mean = c, std = 1)\nobserve 3 ~ Normal(mean = R, std = 1)\n"
    text += "limit g fails when R <= 0\nrequire beta >= 4\ndesign c between 0 and 9"
    result = reldsl.compile(text).design()
    low, high = result.design["c"]["interval"]
    assert low <= 4 * 2**0.5 - 3 <= high
    width = np.ptp(ndtri(result.interval))
    assert 1.1 * width < high - low < 3.5 * width


def test_the_proof_load_itself_can_be_designed():
    text = "const c = 0\nobserve X1 <= c\nlimit g fails when X1 + X2 >= 4\nrequire beta >= 3.8\n"
    c = reldsl.compile(f"{X12}{text}design c between -1 and 4").design().values["c"]
    pf = integrate.quad(lambda x: stats.norm.pdf(x) * ndtr(x - 4), -9, c)[0] / ndtr(c)
    assert -ndtri(pf) == pytest.approx(3.805, abs=0.01)


@pytest.mark.parametrize(
    "evidence",
    [
        "observe X > 1\nobserve X < 0",
        "observe X^2 < -1",
        "observe -1 ~ LogNormal(mu_log = X, sigma_log = 1)",
    ],
)
def test_impossible_evidence_gives_no_pf(evidence, tmp_path):
    path = write(tmp_path, m_rel=f"{X}{evidence}\nlimit g fails when X >= 3\nrequire beta >= 1")
    done = cli("solve", path, "--json", "--report", tmp_path / "page.html")
    fields = strict_json(done.stdout)
    assert (done.exit_code, fields["pf"], fields["stop_reason"]) == (3, None, "impossible_evidence")
    assert fields["requirements"][0]["verdict"] == "undecided"
    assert "impossible" in fields["warnings"][0]


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "evidence",
    [
        "observe X1 >= 7",
        "observe [-31, -30] ~ Normal(mean = X1, std = 0.2)",
        "observe 1e6 ~ Normal(mean = X1, std = 0.2)",
        "observe [1, 2, -1] ~ Normal(mean = X1, std = 0.01)",
        f"observe {[7.5] * 100} ~ Normal(mean = X1, std = 1)",
    ],
    ids=range(5),
)
def test_absurd_evidence_does_not_converge(evidence):
    result = solve(f"{X12}{evidence}\nlimit g fails when X2 >= 2", target_cov=0.1)
    assert (result.converged, result.stop_reason) == (False, "implausible_evidence")


def test_unlikely_evidence_converges_with_a_warning():
    result = solve(f"{X12}observe X1 >= 4.75\nlimit g fails when X2 >= 2", **ROUGHLY)
    assert_hits(result, ndtr(-2))
    said = re.search(r"a probability of about (\S+)", result.warnings[0])[1]
    assert float(said) == pytest.approx(ndtr(-4.75), rel=0.5)


def test_undefined_points_that_suit_the_evidence_stop_the_solve():
    with pytest.raises(reldsl.SimulatorError, match=r"sqrt\(X1 \+ 1\) is undefined"):
        solve(f"{X12}observe X2 > 0\nlimit g fails when sqrt(X1 + 1) + X2 >= 5")


@pytest.mark.parametrize("method", sorted({*METHODS} - {"importance", "monte_carlo", "active"}))
def test_a_method_that_cannot_condition_refuses_before_any_run(method):
    runs = []
    model = bound(lambda X: runs.append(X) or X, limit="y >= 3\nobserve y >= 1")
    with pytest.raises(reldsl.ModelError, match=r"cannot take observations|not of its outputs"):
        model.solve(method=method)
    assert not runs


def test_active_refuses_a_formula_with_observations():
    with pytest.raises(reldsl.ModelError, match="only on a model with a simulator"):
        solve(f"{X12}{READING}limit g fails when X1 >= 3", method="active")
