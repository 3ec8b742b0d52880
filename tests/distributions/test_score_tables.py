"""The tables of the costly maps, against the exact maps."""

import numpy as np
import pytest
from helpers import marginal_of
from hypothesis import given, settings
from hypothesis import strategies as st

import reldsl
from reldsl.distributions.score_tables import MOST_TABLES, TOLERANCE, ScoreTable

COSTLY = [
    "Gumbel(mean = 5, cov = 0.2)",
    "GumbelMin(loc = 0, scale = 2)",
    "Weibull(mean = 5, cov = 0.1)",
    "Weibull(shape = 0.7, scale = 3)",
    "Frechet(mean = 5, cov = 0.3, loc = 1)",
    "Gamma(mean = 5, cov = 0.5, loc = 1)",
    "Beta(a = 2, b = 3, lower = 0, upper = 1)",
    "Uniform(lower = 99, upper = 101)",
    "Triangular(lower = 0, mode = 1, upper = 3)",
    "StudentT(df = 4, loc = 0, scale = 1)",
    "GEV(loc = 1, scale = 2, shape = -0.2)",
    "GeneralizedPareto(loc = 1, scale = 2, shape = 0.2)",
    "Rayleigh(scale = 2)",
    "Exponential(mean = 2, loc = 1)",
    "Normal(mean = 5, std = 2, lower = 0)",
    "Normal(mean = 1000, std = 0.1, lower = 999.9)",
    "LogNormal(mean = 5, std = 2, loc = 1, upper = 9, max_of = 50)",
    "Tabulated(values = [0, 1, 2, 5], cdf = [0.01, 0.3, 0.8, 0.999])",
]


def assert_alike(marginal, z):
    """To the tolerance in the score, but for the last bits of the value and the exact map's own noise."""
    exact, tabled = marginal.from_score(z), marginal.tabled(z)
    slopes = (marginal.from_score(z + 1e-2) - marginal.from_score(z - 1e-2)) / 2e-2
    assert (np.abs(tabled - exact) <= 2 * TOLERANCE * slopes + 8 * np.spacing(np.abs(exact))).all()
    return exact, tabled


@pytest.mark.parametrize("declaration", COSTLY)
def test_a_table_keeps_its_tolerance_in_both_tails_and_holds_nearly_all_points(declaration, rng):
    marginal = marginal_of(declaration)
    # Next to the median, Student's exact map has fewer digits than the table.
    z = rng.uniform(1e-3, 9, 20_000) * rng.choice([-1, 1], 20_000)
    exact, tabled = assert_alike(marginal, z)
    low, high = marginal.from_score(np.array([-np.inf, np.inf]))
    assert low <= tabled.min() and tabled.max() <= high
    if low == 0:
        assert (np.abs(tabled - exact) <= TOLERANCE * exact).all()
    assert marginal.tabled.tables[0].left_out < 0.03


@settings(max_examples=15)
@given(st.sampled_from(["Weibull", "Frechet"]), st.floats(0.5, 200), st.floats(-8, 8))
def test_any_shape_and_size(family, shape, digits):
    marginal = marginal_of(f"{family}(shape = {shape}, scale = {10**digits})")
    assert_alike(marginal, np.linspace(-8.5, 8.5, 3001))


def test_scores_that_are_not_finite_or_not_in_order_in_memory():
    marginal, odd = marginal_of(COSTLY[0]), np.array([np.nan, np.inf, -np.inf, 1e300, -40, 0])
    np.testing.assert_array_equal(marginal.tabled(odd), marginal.from_score(odd))
    z = np.linspace(-4, 4, 600).reshape(20, 30)
    for view in (z, z.T, z[::2, ::3], z[:0]):
        assert_alike(marginal, view)


def test_a_kink_is_left_to_the_exact_map():
    def kinked(z):
        return 2 * z + np.abs(z - 0.123)

    z = np.linspace(0.12, 0.126, 5000)
    assert ScoreTable(kinked)(z) == pytest.approx(kinked(z), abs=1e-14)


def vector_of(text, name):
    return reldsl.compile(f"{text}\nlimit g fails when {name} <= 0")._compiled.problem.declared


def test_vectors_and_conditional_variables_share_tables_and_a_simulator_s_inputs_use_none(rng):
    vector = vector_of(
        """a[3] ~ Gumbel(mean = [1, 2, 3], std = [1, 5, 9])
        b[3] ~ Gamma(shape = [2, 7, 2], scale = [1, 2, 3])
        c ~ Weibull(shape = 3, scale = b[1])
        d ~ Weibull(shape = 1 + b[1], scale = 2)
        e ~ Gumbel(mean = 1, std = a[1])""",
        "e",
    )
    u = rng.standard_normal((300, vector.dimension))
    quick, exact = vector.to_physical(u), vector.to_physical(u, exact=True)
    a, b, *_ = vector.variables
    assert [len(v.marginal.tabled.tables) for v in (a, b)] == [1, 2]
    assert all((quick[v.node] != exact[v.node]).any() for v in (a, b))
    for variable in vector.variables:
        np.testing.assert_allclose(quick[variable.node], exact[variable.node], 1e-11, 1e-11)
        alone = vector.to_physical(u[7:8], exact=True)[variable.node]
        np.testing.assert_array_equal(alone, exact[variable.node][..., 7:8])


def test_a_model_of_many_shapes_makes_no_more_tables_than_there_is_room_for():
    lines = [f"x{i} ~ Gamma(shape = {2 + i}, scale = 1)" for i in range(MOST_TABLES + 5)]
    assert len(vector_of("\n".join(lines), "x0").tabled) == MOST_TABLES
