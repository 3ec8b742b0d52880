"""Random fields: their modes against the matrix held whole, and solves against exact values."""

import numpy as np
import pytest
from helpers import assert_hits, solve
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr

import reldsl
from reldsl.distributions.fields import leading_modes
from reldsl.distributions.nataf import copula_from_series, hermite_coefficients

STANDARD = "Normal(mean = 0, std = 1)"


def field(size, matrix, family=STANDARD, kind="", limit="mean(F) >= 2"):
    return f"""const x = range(1, {size})
        F[{size}] ~ {family}
        correlation(F{kind}) = {matrix}
        limit g fails when {limit}"""


def vector_of(text):
    return reldsl.compile(text)._compiled.problem.vector


def smooth(size, length):
    x = np.arange(size)
    return np.exp(-(((x[:, None] - x) / length) ** 2))


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.floats(0.1, 3), st.floats(0, 0.9))
def test_the_modes_give_the_matrix_back(seed, length, floor):
    x = np.random.default_rng(seed).random(150)
    matrix = floor + (1 - floor) * np.exp(-(((x[:, None] - x) / length) ** 2))
    modes = leading_modes(lambda rows, columns: matrix[rows, columns], None, 150, 100)
    assert np.abs(modes @ modes.T - matrix).max() < 3e-6
    assert (np.diff((modes**2).sum(axis=0)) <= 0).all() and modes.shape[1] < 35


@pytest.mark.parametrize(
    "family", ["Gumbel(mean = 1, cov = 0.2)", "LogNormal(mean = 1 + x / 50, std = 0.2)"]
)
def test_a_converted_matrix_is_that_of_each_pair(family):
    vector = vector_of(field(60, "0.3 + 0.7 * matern52(x, length = 100)", family))
    variable, modes = next(iter(vector.fields.items()))
    for first, second in ((0, 1), (3, 40), (10, 59)):
        r = np.sqrt(5) * (second - first) / 100
        series = [hermite_coefficients(variable.marginal.element(own)) for own in (first, second)]
        written = np.array([0.3 + 0.7 * (1 + r + r**2 / 3) * np.exp(-r)])
        (exact,) = copula_from_series(written, series, np.array([[0, 1]]))
        assert modes[first] @ modes[second] == pytest.approx(exact, abs=1e-4)


@pytest.mark.slow
def test_the_mean_of_a_field_of_the_greatest_length():
    text = field(10_000, "0.2 + 0.8 * squared_exponential(x, length = 2000)")
    lags = np.arange(-9999, 10_000)
    variance = 0.2 + 0.8 * (10_000 - abs(lags)) @ np.exp(-((lags / 2000) ** 2)) / 1e8
    assert vector_of(text).dimension < 20
    assert solve(text, method="form").beta == pytest.approx(2 / np.sqrt(variance), rel=1e-5)


def test_what_is_cut_does_not_move_a_slope():
    text = field(200, "squared_exponential(x, length = 50)", limit="F[101] - F[100] >= 0.1")
    exact = 0.1 / np.sqrt(2 - 2 * np.exp(-1 / 2500))
    assert solve(text, method="form").beta == pytest.approx(exact, rel=1e-4)


def test_the_peak_of_a_long_field_follows_rice():
    """Rice's formula counts up-crossings, and is good to a per cent at this level."""
    result = solve(
        field(1500, "squared_exponential(x, length = 300)", limit="max(F) >= 4"), target_cov=0.03
    )
    assert_hits(result, ndtr(-4) + 1499 * np.sqrt(2) / 300 / (2 * np.pi) * np.exp(-8))
    assert sum(result.importance.values()) == pytest.approx(1)
    assert max(result.design_point.values()) == pytest.approx(4, abs=0.01)
    assert "F[1:1500]" in str(result)


@pytest.mark.parametrize(
    "matrix",
    [
        "squared_exponential(column_, y = row, length = 30)",
        "squared_exponential(column_, length = 30) * squared_exponential(row, length = 30)",
    ],
)
def test_two_dimensions(matrix):
    grid = "const row = floor(range(0, 1199) / 40)\nconst column_ = range(0, 1199) - 40 * row\n"
    beta = solve(grid + field(1200, matrix), method="form").beta
    assert beta == pytest.approx(
        2 / np.sqrt(smooth(40, 30).mean() * smooth(30, 30).mean()), rel=1e-5
    )


def test_a_field_keeps_its_share_of_the_importance():
    text = f"S ~ {STANDARD}\n" + field(
        100, "squared_exponential(x, length = 30)", limit="mean(F) + S >= 4"
    )
    variance, result = smooth(100, 30).mean(), solve(text, method="form")
    assert result.importance["S"] == pytest.approx(1 / (1 + variance), abs=1e-4)
    assert sum(own**2 for own in result.alpha.values()) == pytest.approx(1)


def test_a_field_with_a_further_correlation_is_taken_pair_by_pair():
    text = f"S ~ {STANDARD}\n" + field(30, "matern32(x, length = 300)", limit="F[1] + S >= 4")
    assert vector_of(text).fields
    assert not vector_of(text + "\ncorrelation(F[1], S) = 0").fields


def test_its_distribution_can_be_sampled():
    text = field(40, "squared_exponential(x, length = 20)")
    sample = np.array(reldsl.compile(text).distribution.getSample(3000))
    assert np.corrcoef(sample.T)[0, 20] == pytest.approx(np.exp(-1), abs=0.06)


def test_a_very_skewed_field_is_mended_with_a_warning():
    text = field(100, "squared_exponential(x, length = 20)", "LogNormal(mean = 1, cov = 1)")
    assert "to suit this distribution" in reldsl.compile(text).warnings[0].message


@pytest.mark.slow
def test_a_surrogate_sees_a_field_by_few_points_and_keeps_another_field_apart():
    def solved(model, length):
        limit = np.exp(0.9 * np.sqrt(smooth(300, length).mean()))
        result = model.with_values(length=length, top=limit).solve(target_cov=0.05)
        assert_hits(result, ndtr(-3))
        return result

    text = """const length = 150
        threshold top = 1
        k[300] ~ LogNormal(mu_log = 0, sigma_log = 0.3)
        correlation(k, kind = copula) = squared_exponential(range(1, 300), length = length)
        simulator sim { inputs = [k], outputs = [y] }
        limit g fails when y >= top"""
    model = reldsl.compile(text, simulators={"sim": lambda k: np.exp(np.log(k).mean())})
    rough = solved(model, 100)
    assert rough.calls < 45
    # The rougher field's runs are not among those of a smoother one, but for the median.
    assert solved(model, 600).runs_by.get("stored", 0) < rough.calls / 3
