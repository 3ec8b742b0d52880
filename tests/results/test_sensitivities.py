"""Signed α, partial factors and the slopes of β, against exact values and finite differences."""

import numpy as np
import pytest
from helpers import RS, SAMPLING_METHODS, X12, bound, solve
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.special import ndtr, ndtri

import reldsl

# Of R - S with standard deviations 0.8 and 0.6, and β = 3.
EXACT = {"R": {"mean": 1.0, "std": -2.4}, "S": {"mean": -1.0, "std": -1.8}}


def assert_slopes(result, exact, rel):
    for name, own in exact.items():
        assert result.sensitivity[name] == pytest.approx(own, rel=rel), name


@pytest.mark.slow_after_first
@pytest.mark.parametrize("method", ["form", "sorm", *SAMPLING_METHODS, "active", "agpc_is"])
def test_every_engine_gives_them(method):
    text = f"{RS}characteristic(R) = quantile(R, 0.05)\nlimit g fails when R <= S"
    result = solve(text, method=method, **({"max_calls": 100} if method == "agpc_is" else {}))
    assert result.alpha == pytest.approx({"R": 0.8, "S": -0.6}, abs=1e-3)
    assert result.factors == pytest.approx({"R": (5 - 2.4 * 0.8) / (5 - 1.64485 * 0.8)}, rel=1e-3)
    assert_slopes(result, EXACT, {"form": 1e-4, "sorm": 1e-4, "agpc_is": 0.2}.get(method, 0.06))


@pytest.mark.parametrize("method", ["form", "importance", "active"])
def test_on_a_simulator_they_cost_no_run(method):
    points = set()

    def margin(R, S):
        points.add((R, S))
        return R - S

    asked = "characteristic(S) = 3\n"
    result = bound(margin, RS + asked, "R, S").solve(method=method, cache=False)
    assert len(points) == result.calls == result.history[-1]["calls"]
    assert result.alpha == pytest.approx({"R": 0.8, "S": -0.6}, abs=0.04)
    assert result.factors["S"] == pytest.approx(3.08 / 3, rel=0.03)
    assert_slopes(result, EXACT, 0.12)


def slopes_by_differences(beta_of, mean, std):
    step = 1e-3 * std
    return {
        "mean": (beta_of(mean + step, std) - beta_of(mean - step, std)) / (2 * step),
        "std": (beta_of(mean, std + step) - beta_of(mean, std - step)) / (2 * step),
    }


DECLARATIONS = [
    "LogNormal(mean = m, std = s)",
    "LogNormal(mean = m, cov = s / m, loc = 4)",
    "Gumbel(mean = m, std = s, max_of = 5)",
    "Weibull(mean = m, std = s)",
    "Gamma(mean = m, std = s)",
    "Uniform(mean = m, std = s)",
    "Uniform(lower = m - sqrt(3) * s, upper = m + sqrt(3) * s)",
    "Normal(mean = m, std = s, upper = 13)",
    "Beta(mean = m, std = s, lower = 5, upper = 16)",
    "Gumbel(loc = m - 0.450053 * s, scale = 0.779697 * s)",
    "Triangular(lower = m - sqrt(6) * s, mode = m, upper = m + sqrt(6) * s)",
    "StudentT(df = 8, loc = m, scale = s * sqrt(0.75))",
]


@pytest.mark.slow_after_first
@pytest.mark.parametrize("declaration", DECLARATIONS)
def test_slopes_are_those_of_solving_again(declaration):
    model = reldsl.compile(
        f"const m = 10\nconst s = 1.5\nV ~ {declaration}\nR ~ Normal(mean = 16, std = 1.5)\n"
        "limit g fails when V >= R"
    )
    z = np.linspace(-9, 9, 3601)

    def exact_beta(m, s):
        marginal = model.with_values(m=m, s=s)._compiled.problem.vector.variables[0].marginal
        return -ndtri(
            np.trapezoid(stats.norm.pdf(z) * ndtr((marginal.from_score(z) - 16) / 1.5), z)
        )

    def form_beta(m, s):
        return model.with_values(m=m, s=s).solve(method="form").beta

    assert_slopes(
        model.solve(),
        {"V": slopes_by_differences(exact_beta, 10, 1.5)},
        0.12 if "Uniform" in declaration else 0.06,
    )
    assert_slopes(
        model.solve(method="form"), {"V": slopes_by_differences(form_beta, 10, 1.5)}, 0.01
    )


@pytest.mark.parametrize(("method", "rel"), [("form", 1e-3), ("importance", 0.07)])
def test_correlated_variables_keep_their_signs(method, rel):
    result = solve(f"{RS}correlation(R, S) = 0.9\nlimit g fails when R <= S + 1.9", method=method)
    spread = np.sqrt(1 - 2 * 0.9 * 0.48)
    beta = 1.1 / spread
    exact = {
        "R": {"mean": 1 / spread, "std": -beta * (0.8 - 0.9 * 0.6) / spread**2},
        "S": {"mean": -1 / spread, "std": -beta * (0.6 - 0.9 * 0.8) / spread**2},
    }
    assert_slopes(result, exact, rel)
    # S lies below its mean at the design point, and is a load all the same.
    assert result.design_point["S"] < 2
    assert result.alpha == pytest.approx({"R": 0.8, "S": -0.6}, abs=1e-3)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("copula", ["Clayton(tau = 0.4)", "Student(tau = 0.3, df = 4)"])
def test_under_a_copula_like_means_have_the_slope_of_the_threshold(copula):
    model = reldsl.compile(
        f"{X12}copula(X1, X2) = {copula}\nthreshold t = 4\nlimit g fails when X1 + 2 * X2 >= t"
    )
    for method in ("form", "importance"):
        betas = [model.with_values(t=t).solve(method=method).beta for t in (3.5, 4.5)]
        slopes = model.solve(method=method).sensitivity
        assert slopes["X1"]["mean"] == pytest.approx(betas[0] - betas[1], rel=0.1)
        assert slopes["X2"]["mean"] == pytest.approx(2 * (betas[0] - betas[1]), rel=0.1)


@pytest.mark.parametrize(("method", "rel"), [("form", 1e-3), ("importance", 0.08)])
def test_a_conditional_variable_and_its_parent(method, rel):
    text = "mu ~ Normal(mean = 5, std = 0.8)\nR ~ Normal(mean = mu, std = 0.6)\nlimit g fails when R <= 2"
    exact = {"mu": EXACT["R"], "R": {"mean": 1.0, "std": -1.8}}
    assert_slopes(solve(text, method=method), exact, rel)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["form", "importance"])
def test_a_count_has_a_mean_only(method):
    def beta_of(mean):
        counts = np.arange(40)
        return -ndtri(stats.poisson(mean).pmf(counts) @ ndtr(counts - 8.0))

    text = "n ~ Poisson(mean = 2)\nR ~ Normal(mean = 8, std = 1)\nlimit g fails when n >= R"
    result = solve(text, method=method)
    assert result.sensitivity["n"]["std"] is None
    assert result.sensitivity["n"]["mean"] == pytest.approx(
        (beta_of(2.01) - beta_of(1.99)) / 0.02, rel=0.05
    )
    assert result.alpha["n"] < -0.7 < 0.3 < result.alpha["R"]


def test_a_rare_inner_value_has_the_sign_of_its_side():
    text = "V ~ Discrete(values = [1, 2, 3], weights = [0.3, 1e-3, 0.7])\nX ~ Normal(mean = 0, std = 1)\n"
    result = solve(f"{text}limit g fails when (if V == 2 then 4 else 0) + X >= 5")
    assert result.design_point["V"] == 2 and result.alpha["V"] > 0.9
    assert result.sensitivity["V"] == {"mean": None, "std": None}


def test_an_exponential_variable_and_one_that_does_not_count():
    text = (
        "V ~ Exponential(mean = 2)\nW ~ Normal(mean = 1, std = 0)\nU ~ Normal(mean = 0, std = 1)\n"
    )
    result = solve(f"{text}limit g fails when V * W >= 14")
    assert result.sensitivity["V"]["mean"] == pytest.approx(
        -3.5 * np.exp(-7) / stats.norm.pdf(ndtri(np.exp(-7))), rel=0.02
    )
    assert result.sensitivity["V"]["std"] is None
    assert result.sensitivity["W"] == {"mean": None, "std": None}
    assert (result.sensitivity["U"], result.alpha["U"]) == ({"mean": 0, "std": 0}, 0)


@pytest.mark.parametrize("joint", ["or", "and"])
def test_form_follows_its_own_system(joint):
    model = reldsl.compile(
        "const m = 0\nA ~ Normal(mean = m, std = 1)\nB ~ Normal(mean = 0, std = 1)\n"
        "limit a fails when A >= 2\nlimit b fails when 0.6 * A + 0.8 * B >= 2.2\n"
        f"system fails when a {joint} b"
    )
    betas = [model.with_values(m=m).solve(method="form").beta for m in (-0.1, 0.1)]
    slope = model.solve(method="form").sensitivity["A"]["mean"]
    assert slope == pytest.approx((betas[1] - betas[0]) / 0.2, rel=0.05)


def test_many_like_loads_share_one_slope():
    def beta_of(mean):
        def density(r):
            return stats.norm.pdf(r, 9, 0.6) * -np.expm1(50 * stats.norm.logcdf(r, mean, 0.8))

        return -ndtri(integrate.quad(density, 4, 14)[0])

    text = "R ~ Normal(mean = 9, std = 0.6)\nQ[50] ~ Normal(mean = 4, std = 0.8)\n"
    slopes = solve(f"{text}limit g fails when max(Q) >= R").sensitivity
    assert slopes["Q[1]"] == slopes["Q[37]"]
    assert 50 * slopes["Q[1]"]["mean"] == pytest.approx(
        (beta_of(4.01) - beta_of(3.99)) / 0.02, rel=0.08
    )


def test_variables_that_are_alike_in_one_mode_only_are_told_apart():
    text = f"{X12}limit a fails when X1 + X2 >= 5\nlimit b fails when X2 >= 2"
    assert solve(text, method="form").importance["X2"] > 0.98


def test_factors_of_elements_formulas_and_outputs_are_in_their_units():
    text = """
    P[2] ~ Normal(mean = [10, 20], std = [3, 4]) [kN]
    let total = sum(P)
    simulator sim { inputs = [P], outputs = [force [N]] }
    characteristic(P) = [10000, 25000] [N]
    characteristic(total) = 0.03 [MN]
    characteristic(force) = 40 [kN]
    limit g fails when force >= 45 [kN]
    """
    result = reldsl.compile(text, simulators={"sim": lambda P: 1000 * P.sum()}).solve()
    expected = {"P[1]": 1.54, "P[2]": 29.6 / 25, "total": 1.5, "force": 1.125}
    assert result.factors == pytest.approx(expected, rel=1e-3)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.lists(st.floats(0.2, 3) | st.floats(-3, -0.2), min_size=2, max_size=5), st.floats(-2, 5))
def test_on_any_plane_alpha_is_its_normal(weights, beta):
    normal, beta = np.array(weights) / np.linalg.norm(weights), beta or 1.0
    text = f"X[{len(normal)}] ~ Normal(mean = 0, std = 1)\nlimit g fails when dot({normal.tolist()}, X) >= {beta}"
    result = solve(text, method="form")
    assert [*result.alpha.values()] == pytest.approx(-normal, abs=1e-5)
    slopes = [[own["mean"], own["std"]] for own in result.sensitivity.values()]
    assert slopes == pytest.approx(np.transpose([-normal, -beta * normal**2]), abs=1e-4)
