"""Fractiles, lower ends, extremes, tables and discrete variables."""

import math

import numpy as np
import openturns as ot
import pytest
from helpers import marginal_of, model_of
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import reldsl
from reldsl.distributions.nataf import copula_from_series, hermite_coefficients

TAILS = np.array([1e-3, 1e-9, 1e-15])
CONTINUOUS = {
    "LogNormal(median = 0.5, sigma_log = 0.4)": stats.lognorm(0.4, scale=0.5),
    "LogNormal(median = 0.5, cov = 0.3)": stats.lognorm(math.log(1.09) ** 0.5, scale=0.5),
    "LogNormal(median = 3, sigma_log = 0.4, loc = 1)": stats.lognorm(0.4, 1, 2),
    "LogNormal(mu_log = 0, sigma_log = 0.4, loc = -1)": stats.lognorm(0.4, -1),
    "Gamma(mean = 8, std = 3, loc = 2)": stats.gamma(4, 2, 1.5),
    "Exponential(mean = 5, loc = 2)": stats.expon(2, 3),
    "Exponential(quantile = 3, p = 0.5, loc = 1)": stats.expon(1, 2 / math.log(2)),
    "Rayleigh(scale = 2, loc = 1)": stats.rayleigh(1, 2),
    "GeneralizedPareto(loc = 1, scale = 2, shape = 0.2)": stats.genpareto(0.2, 1, 2),
    "GeneralizedPareto(loc = 0, scale = 2, shape = -0.3)": stats.genpareto(-0.3, 0, 2),
    "GeneralizedPareto(loc = 0, scale = 2, shape = 0)": stats.expon(0, 2),
    # These families keep their shape under the extreme, so any n has an exact twin.
    **{
        f"Gumbel(loc = 10, scale = 2, max_of = {n})": stats.gumbel_r(10 + 2 * math.log(n), 2)
        for n in (50, 1e9, 1 / 12, 1 / 8760)
    },
    **{
        f"Weibull(shape = 3, scale = 5, min_of = {n})": stats.weibull_min(3, 0, 5 / n ** (1 / 3))
        for n in (10, 1 / 365)
    },
    "Uniform(lower = 0, upper = 1, max_of = 2.5)": stats.beta(2.5, 1),
    "Exponential(mean = 1, lower = 2, min_of = 4)": stats.expon(2, 0.25),
    "Tabulated(values = [7, 10, 16], cdf = normal_cdf([-1, 0, 2]))": stats.norm(10, 3),
    "Tabulated(values = [16, 7], exceedance = normal_cdf([-2, 1]))": stats.norm(10, 3),
}
DISCRETE = {
    "Bernoulli(p = 1e-13)": stats.bernoulli(1e-13),
    "Bernoulli(p = 0.3)": stats.bernoulli(0.3),
    "Poisson(mean = 0.02)": stats.poisson(0.02),
    "Poisson(mean = 70)": stats.poisson(70),
    "Poisson(mean = 1e5)": stats.poisson(1e5),
    "Binomial(n = 90, p = 0.4)": stats.binom(90, 0.4),
    "Discrete(values = [5, -1, 2, 5, 9], weights = [3, 2, 4, 1, 0])": stats.rv_discrete(
        values=([-1, 2, 5], [0.2, 0.4, 0.4])
    ),
}


@pytest.mark.parametrize("declaration", CONTINUOUS)
def test_body_matches_openturns_and_both_tails_are_exact(declaration):
    marginal, exact = marginal_of(declaration), CONTINUOUS[declaration]
    theirs, body = model_of(declaration).distribution.getMarginal(0), np.linspace(-3, 3, 7)
    x = marginal.from_score(body)
    assert [theirs.computeCDF(own) for own in x] == pytest.approx(special.ndtr(body), rel=1e-6)
    assert [theirs.computePDF(own) for own in x] == pytest.approx(exact.pdf(x), rel=1e-5)
    z = special.ndtri(TAILS)
    assert marginal.from_score(z) == pytest.approx(exact.ppf(TAILS), rel=1e-9, abs=1e-300)
    assert marginal.from_score(-z) == pytest.approx(exact.isf(TAILS), rel=1e-9, abs=0)
    assert marginal.to_score(marginal.from_score(body)) == pytest.approx(body, abs=1e-9)
    assert marginal.moments() == pytest.approx((exact.mean(), exact.std()), rel=1e-7)


@pytest.mark.parametrize(
    "family",
    [
        "Normal(mean = 1, std = 2",
        "Gamma(shape = 3, scale = 2",
        "StudentT(df = 4, loc = 0, scale = 1",
    ],
)
@pytest.mark.parametrize("n", [0.3, 20])
def test_an_extreme_is_a_power_of_the_distribution(family, n):
    one = {"N": stats.norm(1, 2), "G": stats.gamma(3, scale=2), "S": stats.t(4)}[family[0]]
    z = np.concatenate([special.ndtri(TAILS), -special.ndtri(TAILS)])
    greatest, least = (marginal_of(f"{family}, {key} = {n})") for key in ("max_of", "min_of"))
    for x, below, above, sign in (
        (greatest.from_score(z), one.cdf, one.sf, 1),
        (least.from_score(z), one.sf, one.cdf, -1),
    ):
        logs = np.where(below(x) < 0.5, np.log(below(x)), np.log1p(-np.minimum(above(x), 0.6)))
        assert n * logs == pytest.approx(special.log_ndtr(sign * z), rel=1e-8, abs=0)


@given(
    st.sampled_from(
        [
            "Normal",
            "LogNormal",
            "Gumbel",
            "GumbelMin",
            "Weibull",
            "Frechet",
            "Gamma",
            "Uniform",
            "Beta",
        ]
    ),
    st.sampled_from([0.001, 0.05, 0.5, 0.98]),
    st.floats(0.01, 0.17),
    st.sampled_from(["cov", "std"]),
    st.booleans(),
)
def test_a_fractile_and_its_spread_come_back(family, p, spread, key, has_loc):
    assume(not has_loc or family in ("LogNormal", "Weibull", "Frechet", "Gamma"))
    extra = ", lower = 0, upper = 900" if family == "Beta" else ", loc = 50" * has_loc
    value = spread * (355 if key == "std" else 1)
    marginal = marginal_of(f"{family}(quantile = 355, p = {p}, {key} = {value}{extra})")
    mean, std = marginal.moments()
    assert marginal.from_score(special.ndtri([p])) == pytest.approx(355, rel=1e-10)
    assert std / (mean if key == "cov" else 1) == pytest.approx(value, rel=1e-6)


def test_a_fractile_may_be_negative_or_depend_on_another_variable(rng):
    assert marginal_of(
        "Normal(quantile = -12, p = normal_cdf(-2), cov = 0.1)"
    ).moments() == pytest.approx((-10, 1))
    text = "A ~ Uniform(lower = 5, upper = 9)\nV ~ Gamma(quantile = A, p = 0.05, std = 1)\n"
    vector = reldsl.compile(f"{text}limit g fails when V < 0")._compiled.problem.vector
    u = np.column_stack([rng.standard_normal(5), np.full(5, special.ndtri(0.05))])
    assert np.diff(vector.physical_rows(u)) == pytest.approx(0, abs=1e-9)


def test_a_table_is_straight_in_scores_and_goes_on_beyond_its_ends():
    marginal = marginal_of("Tabulated(values = [0, 1, 5], cdf = normal_cdf([-1, 0, 1]))")
    assert marginal.from_score(np.array([-8, -0.5, 0.25, 8])) == pytest.approx([-7, 0.5, 2, 33])
    assert marginal.moments()[0] == pytest.approx(1 + 3 / np.sqrt(2 * np.pi), rel=1e-12)


@pytest.mark.parametrize("declaration", DISCRETE)
def test_a_discrete_variable_steps_at_exact_scores(declaration):
    marginal, exact = marginal_of(declaration), DISCRETE[declaration]
    z = np.concatenate([special.ndtri(TAILS), [-0.1, 0.7], -special.ndtri(TAILS)])
    x, low = marginal.from_score(z), z < 0
    assert (exact.cdf(x[low] - 1) < special.ndtr(z[low])).all()
    assert (exact.cdf(x[low]) >= special.ndtr(z[low])).all()
    assert (exact.sf(x[~low] - 1) > special.ndtr(-z[~low])).all()
    assert (exact.sf(x[~low]) <= special.ndtr(-z[~low])).all()
    assert (marginal.from_score(marginal.score_at(x)) == x).all()
    assert np.isnan(marginal.score_at(x + 0.5)).all()
    assert marginal.moments() == pytest.approx((exact.mean(), exact.std()), rel=1e-8)
    theirs = model_of(declaration).distribution.getMarginal(0)
    assert theirs.isDiscrete()
    assert [theirs.computeCDF(own) for own in x] == pytest.approx(
        special.ndtr(marginal.to_score(x))
    )


def test_counts_by_search_are_those_by_table(rng):
    z = 3 * rng.standard_normal((2, 500))
    for family in ("Poisson(mean = {})", "Binomial(n = 30, p = {} / 10)"):
        pair = reldsl.compile(f"V[2] ~ {family.format('[2, 7]')}\nlimit g fails when sum(V) < 0")
        searched = pair._compiled.problem.vector.variables[0].marginal.from_score(z)
        looked_up = [
            marginal_of(family.format(n)).from_score(own) for n, own in zip((2, 7), z, strict=True)
        ]
        assert (searched == looked_up).all()


def test_bounds_on_a_count_are_included_and_a_certain_count_is_constant():
    declaration = "Poisson(mean = 3, lower = 1, upper = 4)"
    shares = stats.poisson(3).pmf([1, 2, 3, 4]) / stats.poisson(3).pmf([1, 2, 3, 4]).sum()
    marginal = marginal_of(declaration)
    assert marginal.from_score(np.array([-30, 30])).tolist() == [1, 4]
    assert marginal.quadrature()[1] == pytest.approx(shares)
    assert model_of(declaration).distribution.computePDF([1]) == pytest.approx(shares[0])
    text = "B[3] ~ Bernoulli(p = [0, 0.5, 1])\nlimit g fails when sum(B) >= 2"
    assert reldsl.compile(text)._compiled.problem.vector.names == ["B[2]"]


def test_the_density_of_a_variable_given_a_count():
    text = "n ~ Poisson(mean = 2)\nV ~ Normal(mean = n, std = 1)\nlimit g fails when V > 9"
    density = reldsl.compile(text).distribution.computePDF
    assert density([3, 2.5]) == pytest.approx(stats.poisson(2).pmf(3) * stats.norm.pdf(0.5))
    assert density([2.5, 2.5]) == 0


PARTNERS = [
    "Gumbel(mean = 1, std = 1, max_of = 0.5)",
    "Tabulated(values = [0, 1, 5], cdf = [0.2, 0.5, 0.9])",
    "Bernoulli(p = 0.3)",
    "Poisson(mean = 1.5)",
]


@pytest.mark.parametrize("second", PARTNERS)
@pytest.mark.parametrize("first", ["Binomial(n = 3, p = 0.4)", PARTNERS[1]])
@pytest.mark.parametrize(("kind", "rho"), [("pearson", 0.6), ("spearman", -0.5)])
def test_a_correlation_is_that_of_the_values(first, second, kind, rho, rng):
    text = f"A ~ {first}\nB ~ {second}\ncorrelation(A, B, kind = {kind}) = {rho}\nlimit g fails when A < B"
    x = reldsl.compile(text)._compiled.problem.vector.physical_rows(
        rng.standard_normal((100_000, 2))
    )
    measure = stats.pearsonr if kind == "pearson" else stats.spearmanr
    assert measure(*x.T)[0] == pytest.approx(rho, abs=4 / np.sqrt(len(x)))


def test_the_correlation_of_two_switches_is_exact():
    text = "B[2] ~ Bernoulli(p = [0.1, 0.2])\ncorrelation(B) = 0.6\nlimit g fails when sum(B) > 1"
    (r,) = reldsl.compile(text)._compiled.problem.vector.correlations.values
    a, b = special.ndtri([0.1, 0.2])
    both = integrate.quad(
        lambda t: stats.norm.pdf(t) * special.ndtr((b - r * t) / np.sqrt(1 - r**2)), -9, a
    )[0]
    assert (both - 0.02) / (0.3 * 0.4) == pytest.approx(0.6, abs=1e-7)


def test_a_maximum_is_that_of_openturns_and_keeps_its_tail_there():
    ours = model_of("Gumbel(loc = 10, scale = 2, max_of = 50)").distribution.getMarginal(0)
    theirs, exact = (
        ot.MaximumDistribution(ot.Gumbel(2, 10), 50),
        stats.gumbel_r(10 + 2 * np.log(50), 2),
    )
    assert ours.computeCDF(20) == pytest.approx(theirs.computeCDF(20))
    assert ours.computeQuantile(1e-15, True)[0] == pytest.approx(exact.isf(1e-15))
    assert ours.computeComplementaryCDF(exact.isf(1e-15)) == pytest.approx(1e-15, abs=1e-24)


def test_openturns_samples_what_it_lacks():
    ot.RandomGenerator.SetSeed(1)
    joint = model_of("Gumbel(loc = 10, scale = 2, max_of = 0.5)").distribution
    exact = stats.gumbel_r(10 + 2 * math.log(0.5), 2)
    assert stats.kstest(np.ravel(joint.getSample(2000)), exact.cdf).pvalue > 0.01
    assert joint.getMean()[0] == pytest.approx(exact.mean())


@pytest.mark.parametrize("count", [1, 300])
def test_many_pairs_are_converted_at_once_as_a_root_finder_converts_each(count, rng):
    families = ["Weibull(shape = 0.8, scale = 1)", "Normal(mean = 0, std = 1)", "Poisson(mean = 2)"]
    families += [
        "LogNormal(mean = 1, cov = 2)",
        "Uniform(lower = 0, upper = 1)",
        "Bernoulli(p = 0.2)",
    ]
    series = [hermite_coefficients(marginal_of(family)) for family in families]
    ends, exact = rng.integers(len(series), size=(count, 2)), rng.uniform(-0.6, 0.99, count)
    products = [[a * b for a, b in zip(series[i], series[j], strict=False)] for i, j in ends]
    wanted = np.array(
        [r * np.polyval(own[::-1], r) for r, own in zip(exact, products, strict=True)]
    )
    assert copula_from_series(wanted, series, ends) == pytest.approx(exact, abs=1e-11)


def test_the_first_pair_of_a_vector_that_cannot_be_so_correlated_is_named():
    text = "x[4] ~ LogNormal(mean = 1, cov = [0.1, 0.1, 3, 3])\ncorrelation(x) = -0.2\n"
    with pytest.raises(reldsl.ModelError, match=r"x\[3\] and x\[4\]: .* cannot have .* -0.2"):
        reldsl.compile(f"{text}limit g fails when sum(x) > 9")
