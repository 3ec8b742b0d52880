import numpy as np
import openturns as ot
import pytest
from helpers import assert_hits, solve
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import ndtr, ndtri

import reldsl
from reldsl.distributions.copulas import Copula
from reldsl.problem.gradient import Gradient

PAIRS = [
    *(f"{family}(tau = {tau})" for family in ("Clayton", "Frank") for tau in (0.6, -0.4)),
    "Gumbel(tau = 0.5)",
    "Student(tau = 0.4, df = 4)",
    "Student(tau = 0, df = 3)",
]


def model_with(copula, size=2, limit="min(P) >= 2"):
    return reldsl.compile(
        f"P[{size}] ~ Normal(mean = 0, std = 1)\ncopula(P) = {copula}\nlimit g fails when {limit}"
    )


def archimedean_cdf(family, theta, v):
    """The textbook formulas, which are good where nothing is near 1."""
    if family == "Clayton":
        return (np.sum(v**-theta) - len(v) + 1) ** (-1 / theta)
    if family == "Gumbel":
        return np.exp(-(np.sum((-np.log(v)) ** theta) ** (1 / theta)))
    return -np.log1p(np.prod(np.expm1(-theta * v)) / np.expm1(-theta) ** (len(v) - 1)) / theta


@pytest.mark.parametrize("copula", PAIRS)
def test_a_pair_follows_the_copula_of_openturns(copula, rng):
    model, u = model_with(copula), rng.standard_normal((20, 2))
    theirs, vector = model.distribution.getCopula(), model._compiled.problem.vector
    assert copula.partition("(")[0] in theirs.getImplementation().getClassName()
    assert theirs.getKendallTau()[0, 1] == pytest.approx(vector.copulas[0].tau, abs=1e-9)
    conditional = [theirs.computeConditionalCDF(b, [a]) for a, b in ndtr(vector.physical_rows(u))]
    assert conditional == pytest.approx(ndtr(u[:, 1]), abs=1e-9)


@pytest.mark.parametrize("family", ["Clayton", "Gumbel", "Frank"])
def test_several_variables_have_the_right_joint_distribution(family, rng):
    model = model_with(f"{family}(tau = 0.4)", 5)
    vector, corner = model._compiled.problem.vector, np.array([0.3, 0.8, 0.5, 0.6, 0.4])
    exact = archimedean_cdf(family, vector.copulas[0].theta, corner)
    x = vector.physical_rows(rng.standard_normal((20_000, 5)))
    assert (ndtr(x) <= corner).all(axis=1).mean() == pytest.approx(
        exact, abs=4 * np.sqrt(exact / len(x))
    )
    assert stats.kendalltau(x[:, 2], x[:, 4])[0] == pytest.approx(0.4, abs=0.02)
    assert model.distribution.computeCDF(ndtri(corner)) == pytest.approx(exact)


def test_several_student_variables_follow_openturns(rng):
    model, u = model_with("Student(tau = -0.1, df = 5)", 4), rng.standard_normal((5, 4))
    v, theirs = (
        ndtr(model._compiled.problem.vector.physical_rows(u)),
        model.distribution.getCopula(),
    )
    assert [theirs.computeConditionalCDF(own[3], own[:3]) for own in v] == pytest.approx(
        ndtr(u[:, 3])
    )


@given(
    st.sampled_from(["Clayton", "Gumbel", "Frank", "Student"]),
    st.floats(1e-6, 0.99),
    st.lists(st.floats(-8, 8), min_size=2, max_size=6),
)
def test_the_map_comes_back_from_both_tails_and_is_the_same_in_any_batch(family, tau, point):
    rosenblatt = Copula(family, tau, 3.0 if family == "Student" else None, ()).map
    u = np.column_stack([point, np.linspace(-2, 1, len(point))])
    z = rosenblatt.scores(u)
    assert rosenblatt.independent(z) == pytest.approx(u, abs=1e-5)
    assert (rosenblatt.scores(u[:, :1]) == z[:, :1]).all()


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("copula", "limit", "exact"),
    [
        # Both beyond 1e-15. In the limit of small p these are p 2^(-1/θ) and p (2 - 2^(1/θ)).
        ("Clayton(tau = 0.5)", "max(P) <= normal_quantile(1e-15)", 1e-15 / np.sqrt(2)),
        ("Gumbel(tau = 0.5)", "min(P) >= -normal_quantile(1e-15)", 1e-15 * (2 - np.sqrt(2))),
    ],
)
def test_joint_tails_at_1e_15(copula, limit, exact):
    assert_hits(model_with(copula, limit=limit).solve(target_cov=0.03), exact)


MIXED = """A ~ Gumbel(mean = 3, std = 1)
X ~ Normal(mean = 0, std = 1)
B ~ LogNormal(mean = 2, cov = 0.3)
Y ~ Normal(mean = 0, std = 1)
C ~ Normal(mean = 0, std = 1)
copula(C, A, B) = Gumbel(tau = 0.5)
correlation(X, Y) = 0.5
"""


def test_a_copula_beside_a_correlation(rng):
    model = reldsl.compile(f"{MIXED}limit g fails when A * B + X + Y^2 + C >= 30")
    problem, u = model._compiled.problem, rng.standard_normal((4, 5))
    steps = 1e-6 * np.eye(5)
    expected = [(problem.formula(own + steps) - problem.formula(own - steps)) / 2e-6 for own in u]
    assert Gradient(problem.vector, problem.margin)(u) == pytest.approx(
        np.array(expected), rel=1e-5, abs=1e-7
    )
    assert problem.vector.to_standard(problem.vector.to_physical(u)) == pytest.approx(u)
    ot.RandomGenerator.SetSeed(0)
    taus = np.array(model.distribution.getSample(3000).computeKendallTau())
    assert [taus[0, 2], taus[2, 4], taus[1, 3], taus[0, 1]] == pytest.approx(
        [0.5, 0.5, 1 / 3, 0], abs=0.04
    )


def test_a_variable_that_is_not_used_leaves_the_others_their_copula():
    with_three = solve(f"{MIXED}limit g fails when A + B >= 12", method="sorm")
    with_two = solve(
        f"{MIXED.replace('C, A, B', 'A, B')}limit g fails when A + B >= 12", method="sorm"
    )
    assert with_three.pf == pytest.approx(with_two.pf)
    assert with_two.pf == pytest.approx(solve(f"{MIXED}limit g fails when A + B >= 12").pf, rel=0.1)


def test_importance_goes_to_the_variable_that_acts_and_not_to_the_first():
    result = model_with("Clayton(tau = 0.7)", limit="P[2] + 1e-9 * P[1] <= -3").solve(method="form")
    assert result.importance["P[2]"] == pytest.approx(1, abs=1e-4)
