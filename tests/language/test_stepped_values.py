"""Counts and other stepped values compare as they are written, whatever the rounding."""

from decimal import Decimal

import numpy as np
import pytest
from helpers import X, assert_hits, bound, constant_of, solve
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

K = "K ~ Binomial(n = 20, p = 0.01)\n"
AT_LEAST_THREE = stats.binom.sf(2, 20, 0.01)


@pytest.mark.parametrize(
    "event",
    [
        "0.3 * K >= 0.9",
        "0.3 * K - 0.9 >= 0",
        "12 - 0.1 * K - 11.7 <= 0",
        "0.1 * (K + 1) > 0.3",
        "not 0.3 * K < 0.9",
        "0.3 * min(K, 3) == 0.9",
        "0.3 * K * exp(X) >= 0.9 * exp(X)",
        "(if 0.3 * K >= 0.9 then 1 else 0) >= 1",
        "floor(0.3 * K / 0.9) >= 1",
        "ceil(0.1 * (K + 1) / 0.3) >= 2",
        "round(0.3 * K / 1.8) >= 1",
        "K * 0.3 [m] >= 900 [mm]",
        "cdf(K, 0.3 * K / 0.9 * 3) >= cdf(K, 3)",
    ],
)
def test_rounding_moves_no_count(event):
    assert_hits(solve(f"{K}{X}limit g fails when {event}", target_cov=0.03), AT_LEAST_THREE)


@pytest.mark.parametrize("method", ["monte_carlo", "subset", "pdem", "active"])
@pytest.mark.parametrize("event", ["0.3 * K >= 0.9", "0.1 * (K + 1) > 0.3"])
def test_every_engine_counts_a_tie_as_written(method, event):
    result = solve(
        f"{K}limit g fails when {event}\nrequire beta >= 3.5", method=method, target_cov=0.05
    )
    assert_hits(result, AT_LEAST_THREE)
    assert result.requirements[0]["verdict"] == "not_met"


def test_form_counts_a_tie_as_written():
    result = solve(f"{K}limit g fails when 0.3 * K >= 0.9", method="form")
    assert result.pf == pytest.approx(AT_LEAST_THREE, rel=1e-3)


def test_an_observation_keeps_the_count_that_ties():
    result = solve(f"{K}observe 0.1 * K <= 0.3\nlimit g fails when K >= 3")
    assert_hits(result, stats.binom.pmf(3, 20, 0.01) / stats.binom.cdf(3, 20, 0.01))


@pytest.mark.parametrize("unit", ["100 [mm]", "0.1 [m]"])
@pytest.mark.parametrize("count", [3, 7])
def test_a_listed_length_is_a_whole_number_of_other_units(count, unit):
    listed = f"D ~ Discrete(values = [0.2, 0.{count}], weights = [0.99, 0.01]) [m]\n"
    assert_hits(solve(f"{listed}limit g fails when floor(D / {unit}) >= {count}"), 0.01)


def test_a_listed_value_is_found_through_arithmetic():
    listed = "D ~ Discrete(values = [0.3, 0.6, 0.9], weights = [1, 1, 2], lower = 0.1 * 3)\n"
    assert_hits(solve(f"{listed}limit g fails when D <= 0.3"), 0.25)


def test_a_cut_off_value_ties_at_its_level():
    assert_hits(solve(f"{X}limit g fails when 0.3 * min(X, 3) >= 0.9"), stats.norm.sf(3))


@pytest.mark.parametrize("limit", ["y >= 0.9", "y > 0.6"])
def test_a_surrogate_is_sure_of_a_step_that_it_has_run(limit):
    model = bound(lambda K: 0.3 * K, K, "K", limit)
    result = model.solve(cache=False)
    assert_hits(result, AT_LEAST_THREE)
    assert "audit" not in result.runs_by


@pytest.mark.slow
def test_a_condition_on_a_simulated_count_converges():
    count = "K ~ Binomial(n = 10, p = 0.3)\n"
    model = bound(lambda K: 0.1 * K, count + X, "K", "10 * y + X >= 7\nobserve y <= 0.3")
    chances = stats.binom.pmf(np.arange(4), 10, 0.3)
    assert_hits(model.solve(cache=False), chances @ stats.norm.sf(7 - np.arange(4)) / chances.sum())


@pytest.mark.slow
def test_a_simulated_count_may_tie_with_both_the_evidence_and_the_limit():
    model = bound(lambda K: 0.1 * K, K, "K", "y >= 0.3\nobserve y <= 0.3")
    exact = stats.binom.pmf(3, 20, 0.01) / stats.binom.cdf(3, 20, 0.01)
    assert_hits(model.solve(cache=False), exact)


@given(st.integers(1, 999), st.integers(1, 9999), st.integers(0, 4))
def test_a_decimal_times_a_count_is_the_decimal_product(digits, count, places):
    step = Decimal(digits).scaleb(-places)
    product = f"{step * count:f}"
    tests = f"[floor({product} / {step:f}), ceil({product} / {step:f})]"
    assert constant_of(tests)[0] == [count, count]
    assert constant_of(f"if {step:f} * {count} == {product} then 1 else 0")[0] == 1


def test_small_differences_that_are_meant_are_kept():
    assert constant_of("1 - (1 - 1e-13)")[0] == pytest.approx(1e-13, rel=1e-2, abs=0)
    assert constant_of("floor(3 - 1e-9)")[0] == 2
    assert_hits(solve(f"{X}limit g fails when 1e13 + X >= 1e13 + 3"), stats.norm.sf(3))
