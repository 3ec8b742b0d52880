"""What `design` says of a value, and of its whole range, is true. Public interface only."""

import numpy as np
import pytest
from helpers import X12, bound
from scipy.optimize import brentq
from scipy.special import ndtr

import reldsl
from reldsl.integration import deciding
from reldsl.studies.design.state import DesignSearch

RS = "R ~ Normal(mean = 100, std = 8)\nS ~ Normal(mean = 80, std = 12)\n"
REQUIRED = "\nrequire beta >= 3.5\n"
CRASHING = "vectorized = true, on_error = failure"
# The ratio of the factors on R and S at which 0.9 R - S has a β of 3.5.
RATIO = brentq(lambda d: (90 * d - 80) / np.hypot(7.2 * d, 12) - 3.5, 1, 3)
HUMPED = "max(X1 + 1 - 1.5 * w, 8 * w * (1 - w) * (X2 - 1))"
PAST_THE_HUMP = brentq(
    lambda w: ndtr(3 + 1.5 * w) * ndtr(1 + 0.5 / (w * (1 - w))) - ndtr(3.5), 0.6, 0.9
)


def assert_designed(result, name, exact, rel=0.01):
    assert result.converged and result.requirements[0]["verdict"] == "met", result.warnings
    low, high = result.design[name]["interval"]
    assert result.design[name]["value"] == pytest.approx(exact, rel=rel) and low <= exact <= high
    assert high - low <= 8 * rel * exact


def claim(result):
    return next((own for own in result.warnings if "design in the range" in own), "")


@pytest.mark.slow
def test_a_design_stops_short_of_where_the_solver_diverges():
    def solver(R, S, k):
        return np.where(k * S > 0.9 * R, np.nan, R - k * S)

    lines = f"y <= 0{REQUIRED}design k between 0.3 and 1"
    model = bound(solver, f"const k = 0.68\n{RS}", "R, S, k", lines, CRASHING)
    assert_designed(model.design(cache=False), "k", 1 / RATIO)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("failed", "safe", "options"),
    [(np.nan, None, CRASHING), (-1.0, 1.0, "vectorized = true, discontinuous = true")],
)
def test_crashes_or_labels_do_not_hide_the_design(failed, safe, options):
    def solver(R, S, d):
        return np.where(0.9 * d * R < S, failed, safe or d * R - S)

    lines = f"y <= 0{REQUIRED}design d between 1 and 3"
    model = bound(solver, f"const d = 2\n{RS}", "R, S, d", lines, options)
    assert_designed(model.design(cache=False), "d", RATIO)


@pytest.mark.slow
def test_a_design_beyond_a_hump_is_found_and_guarded_at_its_own_value():
    runs = []

    def solver(X1, X2, w):
        runs.extend(zip(X1, X2, w, strict=True))
        return np.maximum(X1 + 1 - 1.5 * w, 8 * w * (1 - w) * (X2 - 1))

    lines = f"y >= 4{REQUIRED}design w between 0 and 1"
    model = bound(solver, f"const w = 0.05\n{X12}", "X1, X2, w", lines, "vectorized = true")
    result = model.design(cache=False)
    assert_designed(result, "w", PAST_THE_HUMP)
    there = np.array([run[:2] for run in runs if run[2] == result.design["w"]["value"]])
    assert (there.min(axis=0) < -3.5).all() and (there.max(axis=0) > 3.5).all()


def formula(margin, start=0.05, more=""):
    lines = f"limit g fails when {margin} >= 4{REQUIRED}design w between 0 and 1\n{more}"
    return reldsl.compile(f"const w = {start}\n{X12}{lines}")


def test_the_formula_beyond_a_hump_too():
    assert_designed(formula(HUMPED).design(), "w", PAST_THE_HUMP)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("more", ["", "minimize w"])
@pytest.mark.parametrize("method", ["form", "auto"])
def test_a_narrow_window_inside_the_range_is_found(method, more):
    """Only from 0.645 to 0.715 is β above 3.5, and the slope at the start leads away from there."""
    result = formula("X1 + 1 + 0.2 * w - 1.5 * exp(-((w - 0.68) / 0.04)^2)", more=more).design(
        method=method
    )
    assert not claim(result) and result.requirements[0]["verdict"] == "met"
    assert 0.63 < result.design["w"]["value"] < 0.73


def test_a_dip_inside_the_range_is_not_passed_over():
    result = formula("X1 + 0.2 * w + 1.5 * exp(-((w - 0.27) / 0.04)^2)", 0.9).design(method="form")
    assert not claim(result) and result.beta == pytest.approx(3.5, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shift", "words", "end"), [(1, "No design in the range meets", 0), (-1, "Every design", 1)]
)
def test_a_claim_of_the_whole_range_rests_on_runs_across_it(shift, words, end):
    tried = set()

    def solver(X1, X2, w):
        tried.update(w)
        return X1 + 0.1 * X2 + shift + 0.3 * w

    lines = f"y >= 4{REQUIRED}design w between 0 and 1"
    model = bound(solver, f"const w = 0.4\n{X12}", "X1, X2, w", lines, "vectorized = true")
    result = model.design(cache=False)
    assert claim(result).startswith(words) and result.design["w"]["value"] == end
    assert {0, 1} <= tried and np.diff(sorted(tried)).max() <= 0.26


def test_a_spent_budget_claims_nothing_of_the_range():
    lines = f"y >= 3{REQUIRED}design w between 0 and 1"
    model = bound(lambda X1, X2, w: X1 + w, f"const w = 0.4\n{X12}", "X1, X2, w", lines)
    result = model.design(max_calls=14, cache=False)
    assert (result.stop_reason, claim(result)) == ("max_calls", "")


def test_a_range_from_zero_keeps_its_lowest_part():
    text = """const s = 1
    A ~ Normal(mean = 10, std = s)
    B ~ Normal(mean = 9.8, std = 0.03)
    limit g fails when A <= B
    require beta >= 3.8
    design s between 0 and 50"""
    assert_designed(reldsl.compile(text).design(), "s", np.sqrt((0.2 / 3.8) ** 2 - 0.03**2))


def test_a_correlation_length_can_be_designed():
    x = np.arange(1, 41)
    text = """const L = 12
    R[40] ~ Normal(mean = 10, std = 1)
    correlation(R) = squared_exponential(range(1, 40), length = L)
    limit g fails when mean(R) <= 8
    require beta >= 3.5
    design L between 3 and 30"""

    def spread(length):
        return np.sqrt(np.exp(-(((x[:, None] - x) / length) ** 2)).mean())

    exact = brentq(lambda length: 2 / spread(length) - 3.5, 3, 30)
    assert_designed(reldsl.compile(text).design(), "L", exact)


def test_a_design_that_cannot_afford_a_sharper_interval_allows_for_the_one_it_gets(monkeypatch):
    monkeypatch.setattr(deciding, "_MOST_VALUES", 0)
    tolerances, enter = [], DesignSearch.enter

    def noting(state, trial):
        tolerances.append(trial.tolerances[0] / trial.errors[0, 0] if trial.is_checked else 1.0)
        enter(state, trial)

    monkeypatch.setattr(DesignSearch, "enter", noting)
    text = f"{X12}const w = 1\nlimit g fails when X1 + 0.3 * X2^2 >= w\nrequire beta >= 3"
    assert reldsl.compile(f"{text}\ndesign w between 0 and 9").design().converged
    assert len(tolerances) > 1 and tolerances == pytest.approx([1.0] * len(tolerances))
