"""`over`: the three curves, their intervals, and until when a requirement is met."""

import numpy as np
import pytest
from helpers import X12, X, assert_hits, cli, solve, write
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr, roots_hermitenorm

import reldsl
from reldsl.estimates.along import KINDS, CurveTally

TIMES = np.arange(1, 21)
WEARING = f"""{X}const t = range(1, 20)
    S[20] ~ Normal(mean = 0, std = 1)
    limit g fails when S + 0.5 * X + 0.1 * t >= 5.5 over t
    """


def wearing(mean=0.0, std=1.0):
    """Given X the years are independent."""
    nodes, weights = roots_hermitenorm(80)
    failing = ndtr(0.5 * (mean + std * nodes[:, None]) + 0.1 * TIMES - 5.5)
    cumulative = np.average(-np.expm1(np.log1p(-failing).cumsum(axis=1)), axis=0, weights=weights)
    before = np.append(0, cumulative[:-1])
    conditional = (cumulative - before) / (1 - before)
    return dict(
        zip(
            KINDS,
            (cumulative, conditional, np.average(failing, axis=0, weights=weights)),
            strict=True,
        )
    )


def assert_follows(result, truth, cov=0.05):
    """Each point within four of its own standard errors, and those as small as promised."""
    for kind, exact in truth.items():
        low, high = np.transpose(result.over_intervals[kind])
        errors = np.log(high / low) / 4
        assert (np.abs(np.log(result.over[kind] / exact)) < 4 * errors).all(), kind
        assert errors.max() < 1.1 * cov, kind


@pytest.mark.slow
def test_each_point_is_good_even_a_thousand_times_below_the_last():
    result, truth = solve(WEARING), wearing()
    assert truth["cumulative"][0] < truth["cumulative"][-1] / 1000
    assert result.over.keys() == {"name", "at", *KINDS}
    assert (result.over["name"], result.over["at"]) == ("t", TIMES.tolist())
    assert result.over["cumulative"][-1] == pytest.approx(result.pf)
    assert_hits(result, truth["cumulative"][-1])
    assert_follows(result, truth, cov=0.08)


@pytest.mark.slow
def test_the_curves_are_given_the_evidence():
    result = solve(WEARING + "observe -1 ~ Normal(mean = X, std = 1)")
    truth = wearing(-0.5, 0.5**0.5)
    assert_hits(result, truth["cumulative"][-1])
    assert result.over["cumulative"][5:] == pytest.approx(truth["cumulative"][5:], rel=0.15)
    assert result.prior["pf"] == pytest.approx(wearing()["cumulative"][-1], rel=0.04)


@pytest.mark.slow
def test_the_summary_says_until_when_a_requirement_is_met():
    cumulative = wearing()["cumulative"]
    target = np.sqrt(cumulative[11] * cumulative[12])
    result = solve(f"{WEARING}require pf <= {target}\nrequire beta >= 1\nrequire beta >= 7")
    assert [own["at"] for own in result.met_until] == [12, 20, None]
    assert [own["verdict"] for own in result.requirements] == ["not_met", "met", "not_met"]
    assert "met until      t = 12:" in str(result)


@pytest.mark.slow
def test_a_system_fails_by_a_time_if_its_members_have_at_any_times():
    text = f"""{X12}const t = range(1, 20)
        limit late fails when X1 + t / 10 >= 4 over t
        limit early fails when X2 - t / 10 >= 1 over t
        system fails when late and early
        require beta(late) >= 2.95"""
    result, late = solve(text), ndtr(TIMES / 10 - 4)
    assert_follows(result, {"cumulative": late * ndtr(-1.1)})
    assert result.over["instantaneous"] == pytest.approx(late * ndtr(-1 - TIMES / 10), rel=0.2)
    assert (result.met_until[0]["limit"], result.met_until[0]["at"]) == ("late", 10)


def test_a_limit_state_without_the_axis_counts_from_the_start():
    result = solve(
        f"{X12}limit a fails when X1 + [0, 1] >= 3 over [5, 6]\nlimit b fails when X2 >= 2"
    )
    assert_follows(result, {"cumulative": 1 - ndtr([3, 2]) * ndtr(2)})


def test_the_conditional_pf_is_of_those_that_have_survived():
    result = solve(f"{X}const t = range(1, 4)\nlimit g fails when X + t >= 3 over t")
    exact = 1 - ndtr([2, 1, 0, -1]) / ndtr([np.inf, 2, 1, 0])
    assert_follows(result, {"conditional": exact})


@pytest.mark.slow
def test_terms_that_fail_on_both_sides():
    result = solve(
        "S[30] ~ Normal(mean = 0, std = 1)\nlimit g fails when S^2 >= 16 over range(1, 30)"
    )
    assert_follows(result, {"instantaneous": np.full(30, 2 * ndtr(-4))})


@pytest.mark.slow_after_first
@pytest.mark.parametrize("method", ["form", "subset"])
def test_a_formula_has_its_curves_by_any_method(method):
    result = solve(WEARING, method=method)
    assert result.pf == pytest.approx(wearing()["cumulative"][-1], rel=0.2)
    assert_follows(result, {"cumulative": wearing()["cumulative"]}, cov=0.3)


def test_a_design_is_for_the_whole_axis_and_has_its_curves():
    text = f"{X}const c = 4\nconst t = range(1, 10)\nlimit g fails when X + t / 10 >= c over t\n"
    result = reldsl.compile(f"{text}require beta >= 3\ndesign c between 2 and 9").design()
    assert result.values["c"] == pytest.approx(4, abs=0.02)
    assert_follows(result, {"cumulative": ndtr(TIMES[:10] / 10 - result.values["c"])})


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 6))
def test_the_tally_agrees_with_counting(seed, places):
    rng = np.random.default_rng(seed)
    failing, weights = rng.random((places, 200)) < 0.2, rng.random(200)
    failed = np.logical_or.accumulate(failing)
    tally = CurveTally(places)
    tally.add(weights, failing, (~failed).sum(axis=0))
    stood = np.vstack([np.ones(200, bool), ~failed[:-1]])
    counted = [
        failed @ weights / weights.sum(),
        (failing & stood) @ weights / (stood @ weights),
        failing @ weights / weights.sum(),
    ]
    curves = tally.curves()
    assert curves.values == pytest.approx(np.array(counted))
    assert (curves.lows <= curves.values).all() and (curves.values <= curves.highs).all()


def test_a_bound_is_never_above_a_later_point():
    tally, first = CurveTally(3), np.repeat([1, 2, 3], [50, 200, 9750])
    tally.add(np.ones(len(first)), first <= np.arange(3)[:, None], first)
    curves = tally.curves().widened(np.array([9.0, 0, 0]), np.array([9.0, 0, 0]))
    highs = curves.ending_in(0.025, (0.02, 0.03)).highs
    assert highs[:, 0].max() <= highs[0, 1] < 0.01


def test_a_place_that_was_not_explored_has_room_for_what_the_sample_missed():
    """The first place has a thousand light hits, and the system a hundred heavy ones."""
    first = np.repeat([0, 1, 2], [1000, 100, 1])
    weights = np.repeat([1e-12, 1e-5, 1.0], [1000, 100, 1])
    tops = []
    for explored in (True, False):
        tally = CurveTally(2, np.array([explored, True]))
        tally.add(weights, first <= np.arange(2)[:, None], first)
        tops.append(tally.curves().highs[:, 0])
    assert (tops[0] < 1e-8).all() and tops[1] == pytest.approx(3e-5, rel=0.01)


PLACES = """const x = range(1, 4)
A[length(x)] ~ Normal(mean = 0, std = 1)
B[length(A)] ~ Normal(mean = 0, std = 1)
C ~ Normal(mean = 0, std = 1)
limit a fails when A >= 2 over x
limit b fails when B >= 2 over x
limit c fails when C >= 2
system fails when """
ONE = ndtr(-2)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("system", "pf"),
    [
        ("a and b over x", 1 - (1 - ONE**2) ** 4),
        ("a and b", (1 - (1 - ONE) ** 4) ** 2),
        ("a and b or c over x", 1 - (1 - ONE) * (1 - ONE**2) ** 4),
        ("a and not b and c over x", ONE * (1 - (1 - ONE * (1 - ONE)) ** 4)),
        (
            "at_least(2, a, b, c) over x",
            ONE * (1 - (1 - ONE) ** 8) + (1 - ONE) * (1 - (1 - ONE**2) ** 4),
        ),
    ],
)
def test_a_system_over_the_axis_needs_its_failures_at_one_place(system, pf):
    result = solve(PLACES + system, target_cov=0.03)
    assert_hits(result, pf)
    if system.startswith("a and b over"):
        assert result.over["instantaneous"] == pytest.approx([ONE**2] * 4, rel=0.2)


def test_check_says_whether_a_system_joins_different_places(tmp_path):
    def said(system):
        return " ".join(cli("check", write(tmp_path, m_rel=PLACES + system)).stdout.split())

    assert "may fail at different points of x; add 'over x'" in said("a and (b or c)")
    assert "must fail at the same point of x" in said("a and (b or c) over x")
    assert "system:" not in said("a or b and c")
