import numpy as np
import pytest
from helpers import KRIGING_METHODS, SAMPLING_METHODS, X, assert_hits, marginal_of, model_of, solve
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import reldsl

FAMILIES = {
    "Normal(mean = -3, cov = 0.5)": stats.norm(-3, 1.5),
    "lognormal(mu_log = 1, sigma_log = 0.4)": stats.lognorm(0.4, scale=np.e),
    "Gumbel(loc = 10, scale = 2)": stats.gumbel_r(10, 2),
    "GumbelMin(loc = 10, scale = 2)": stats.gumbel_l(10, 2),
    "Weibull(shape = 5, scale = 10)": stats.weibull_min(5, 0, 10),
    "Frechet(shape = 4, scale = 3, loc = 1)": stats.invweibull(4, 1, 3),
    "Gamma(shape = 2.5, scale = 3)": stats.gamma(2.5, scale=3),
    "Exponential(mean = 4)": stats.expon(scale=4),
    "Exponential(rate = 4)": stats.expon(scale=0.25),
    "Uniform(lower = 0, upper = 3)": stats.uniform(0, 3),
    "Beta(a = 2, b = 5, lower = 0, upper = 4)": stats.beta(2, 5, 0, 4),
    "Triangular(lower = 0, mode = 1, upper = 4)": stats.triang(0.25, 0, 4),
    "GEV(loc = 1, scale = 2, shape = 0.2)": stats.genextreme(-0.2, 1, 2),
    "GEV(loc = 1, scale = 2, shape = -0.2)": stats.genextreme(0.2, 1, 2),
    "GEV(loc = 1, scale = 2, shape = 0)": stats.gumbel_r(1, 2),
    "Rayleigh(scale = 2)": stats.rayleigh(scale=2),
    "StudentT(df = 5, loc = 1, scale = 2)": stats.t(5, 1, 2),
    "Normal(mean = 0, std = 1, lower = -1, upper = 2)": stats.truncnorm(-1, 2),
    "Normal(mean = 0, std = 1, lower = 3)": stats.truncnorm(3, np.inf),
    "Exponential(mean = 1, upper = 2)": stats.truncexpon(2),
}


@pytest.mark.parametrize("declaration", FAMILIES)
def test_body_matches_openturns_and_tails_match_scipy(declaration):
    marginal, exact = marginal_of(declaration), FAMILIES[declaration]
    body = np.linspace(-3, 3, 13)
    theirs = model_of(declaration).distribution.getMarginal(0)
    cdf = [theirs.computeCDF(x) for x in marginal.from_score(body)]
    assert cdf == pytest.approx(special.ndtr(body), rel=1e-6)
    tails = np.array([5.0, 8.0, 10.0])
    assert marginal.from_score(-tails) == pytest.approx(
        exact.ppf(special.ndtr(-tails)), rel=1e-8, abs=0
    )
    if "lower = 3" not in declaration:
        assert marginal.from_score(tails) == pytest.approx(
            exact.isf(special.ndtr(-tails)), rel=1e-7, abs=0
        )
    assert marginal.moments() == pytest.approx((exact.mean(), exact.std()), rel=2e-4)


def test_a_truncation_deep_in_the_tail():
    x = marginal_of("Normal(mean = 0, std = 1, lower = 12)").from_score(np.array([0.0, 9.0]))
    assert special.ndtr(-x) / special.ndtr(-12) == pytest.approx(
        [0.5, special.ndtr(-9)], rel=1e-9, abs=0
    )


@given(st.sampled_from(sorted(FAMILIES)), st.floats(-5, 5))
def test_scores_come_back(declaration, z):
    marginal = marginal_of(declaration)
    assert marginal.to_score(marginal.from_score(np.array([z]))) == pytest.approx(z, abs=1e-6)


@given(
    st.sampled_from(
        ["Normal", "LogNormal", "Gumbel", "GumbelMin", "Weibull", "Frechet", "Gamma", "Uniform"]
    ),
    st.floats(-8, 8),
    st.floats(0.002, 0.6),
)
def test_mean_and_cov_are_those_of_the_variable(family, exponent, cov):
    mean = 10**exponent
    moments = marginal_of(f"{family}(mean = {mean}, cov = {cov})").moments()
    assert moments == pytest.approx((mean, mean * cov), rel=1e-5, abs=0)


@pytest.mark.parametrize(
    "extra", ["Beta(lower = 1, upper = 9,", "Weibull(loc = 2,", "Frechet(loc = -1,"]
)
def test_moments_with_bounds_and_location(extra):
    assert marginal_of(f"{extra} mean = 3, std = 0.7)").moments() == pytest.approx((3, 0.7))


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "second",
    ["Gumbel(mean = 1, std = 1)", "Uniform(lower = 0, upper = 1)", "Exponential(rate = 1)"],
)
@pytest.mark.parametrize("rho", [-0.5, 0.8])
def test_pearson_correlation_is_that_of_the_physical_variables(second, rho, rng):
    text = f"A ~ Weibull(shape = 1.5, scale = 1)\nB ~ {second}\ncorrelation(A, B) = {rho}\n"
    vector = reldsl.compile(text + "limit g fails when A <= B")._compiled.problem.vector
    u = rng.standard_normal((400_000, 2))
    values = vector.to_physical(u)
    assert np.corrcoef(*values.values())[0, 1] == pytest.approx(rho, abs=4 * 0.0015)
    assert vector.to_standard(values)[:100] == pytest.approx(u[:100], abs=1e-8)
    assert np.allclose(list(vector.to_physical(u, exact=True).values()), list(values.values()))


@pytest.mark.parametrize(
    "statement",
    [
        "correlation(P) = 0.3",
        "correlation(P) = [[1, 0.3, 0.3], [0.3, 1, 0.3], [0.3, 0.3, 1]]",
        "correlation(P[1:2]) = 0.3\ncorrelation(P[3], P[1]) = 0.3\ncorrelation(P[2], P[3]) = 0.3",
    ],
)
def test_a_correlated_vector(statement):
    model = reldsl.compile(
        f"P[3] ~ Normal(mean = 0, std = 1)\n{statement}\nlimit g fails when sum(P) >= 6"
    )
    result = model.solve(method="form")
    assert result.beta == pytest.approx(6 / np.sqrt(3 + 6 * 0.3))
    assert list(result.importance.values()) == pytest.approx([1 / 3] * 3)
    assert model.distribution.getCorrelation()[0, 2] == pytest.approx(0.3, abs=1e-6)


def test_some_elements_of_a_vector_may_be_constant():
    text = "P[3] ~ Gumbel(mean = [1, 2, 3], std = [0, 1, 0])\nlimit g fails when sum(P) >= 10"
    result = solve(text, method="form")
    assert result.design_point == pytest.approx({"P[1]": 1, "P[2]": 6, "P[3]": 3})
    assert result.importance == {"P[1]": 0, "P[2]": 1, "P[3]": 0}
    assert list(reldsl.compile(text).distribution.getMean()) == pytest.approx([1, 2, 3])


WAVES = """H ~ Weibull(shape = 2, scale = 3)
T ~ LogNormal(mean = 4 + 1.2 * sqrt(H), cov = 0.1)
limit g fails when T >= 9
"""


def waves_pf():
    def given_height(h):
        sigma = np.sqrt(np.log1p(0.01))
        return special.ndtr((np.log((4 + 1.2 * np.sqrt(h)) / 9) - sigma**2 / 2) / sigma)

    return integrate.quad(lambda h: stats.weibull_min.pdf(h, 2, 0, 3) * given_height(h), 0, 30)[0]


@pytest.mark.slow_after_first
@pytest.mark.parametrize("method", [*SAMPLING_METHODS, *KRIGING_METHODS, "agpc_is"])
def test_conditional_variable(method):
    assert_hits(solve(WAVES, method=method, target_cov=0.05), waves_pf())


def test_conditional_variable_in_sorm_and_openturns():
    assert solve(WAVES, method="sorm").pf == pytest.approx(waves_pf(), rel=0.03)
    joint = reldsl.compile(
        f"{X}Y ~ Normal(mean = X, std = 2)\nlimit g fails when Y > 9"
    ).distribution
    assert joint.computePDF([0.5, 1.0]) == pytest.approx(
        stats.norm.pdf(0.5) * stats.norm.pdf(1, 0.5, 2)
    )
    assert joint.getSample(20_000).computeVariance()[1] == pytest.approx(5, abs=4 * 0.05)


def test_a_conditional_parameter_that_leaves_its_range_stops_the_run():
    with pytest.raises(reldsl.SimulatorError, match="Y is undefined at X = -"):
        solve(f"{X}Y ~ Normal(mean = 0, std = 1 + X)\nlimit g fails when Y > 6")
