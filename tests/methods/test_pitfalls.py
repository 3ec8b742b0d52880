"""Faults that users of other reliability tools have met, each with its right answer.

Those that need a simulator are in tests/simulators.
"""

import re

import pytest
from helpers import (
    ONE_OF_EACH_LEARNER,
    RS,
    SAMPLING_METHODS,
    SURROGATE_METHODS,
    X,
    assert_hits,
    solve,
)

import reldsl

PAIR = "R ~ LogNormal(mean = 10, cov = 1)\nS ~ LogNormal(mean = 1, cov = 1)\n"
PLANES = {
    "lognormal": ("R ~ LogNormal(mean = 300, std = 30)\nlimit g fails when R <= 220", 1.10889e-3),
    "gumbel": ("Q ~ Gumbel(loc = 10, scale = 2)\nlimit g fails when Q >= 24", 9.11466e-4),
    "weibull": ("W ~ Weibull(shape = 5, scale = 10)\nlimit g fails when W <= 2", 3.19949e-4),
    "pearson": (f"{PAIR}correlation(R, S) = 0.7\nlimit g fails when R <= S", 2.68665e-5),
    "spearman": (
        f"{PAIR}correlation(R, S, kind = spearman) = 0.7\nlimit g fails when R <= S",
        1.19182e-4,
    ),
    "copula": (
        f"{PAIR}correlation(R, S, kind = copula) = 0.7\nlimit g fails when R <= S",
        1.7816e-4,
    ),
    "mean fails": (f"{X}limit g fails when X <= 1", 0.841345),
    "undefined far away": (
        "Y ~ Normal(mean = 4, std = 0.4)\nlimit g fails when sqrt(Y) <= 1.6",
        1.59109e-4,
    ),
    "plateau": (f"{X}limit g fails when min(1, 4 - X) <= 0", 3.16712e-5),
    "far tail": ("Q ~ Gumbel(loc = 0, scale = 1)\nlimit g fails when Q >= 45", 2.86252e-20),
}
CURVED = "X[5] ~ Normal(mean = 0, std = 1)\nlimit g fails when X[5] - sum(X[1:4]^2) >= 3.5"
ALL = {
    **PLANES,
    "ties": (f"{X}limit g fails when floor(X) >= 3.5", 3.16712e-5),
    "curved": (CURVED, 2.81017e-6),
}


@pytest.mark.parametrize("method", ["form", "sorm"])
@pytest.mark.parametrize("name", PLANES)
def test_exact_on_a_plane(name, method):
    result = solve(PLANES[name][0], method=method)
    assert result.converged
    assert result.pf == pytest.approx(PLANES[name][1], rel=1e-4, abs=0)
    assert (result.interval, result.cov) == (None, None)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("method", ["auto", "subset", "pdem"])
@pytest.mark.parametrize("name", ALL)
def test_sampling(name, method):
    keys = {"target_cov": 0.15} if method == "subset" else {}
    assert_hits(solve(ALL[name][0], method=method, **keys), ALL[name][1])


@pytest.mark.slow_after_first
@pytest.mark.parametrize("method", ONE_OF_EACH_LEARNER)
@pytest.mark.parametrize("name", ["mean fails", "undefined far away", "plateau", "ties", "pearson"])
def test_surrogates(name, method):
    assert_hits(solve(ALL[name][0], method=method), ALL[name][1])


def test_an_unreachable_correlation_is_refused_with_the_range():
    with pytest.raises(reldsl.ModelError, match=r"reachable range is -0\.5 to 1"):
        reldsl.compile(f"{PAIR}correlation(R, S) = -0.6\nlimit g fails when R <= S")


def test_correlations_that_are_valid_before_conversion_only():
    text = "P[3] ~ Normal(mean = 0, std = 1)\ncorrelation(P, kind = {}) = -0.49\nlimit g fails when P[1] > 3"
    reldsl.compile(text.format("copula"))
    with pytest.raises(reldsl.ModelError, match="not positive definite after its conversion"):
        reldsl.compile(text.format("spearman"))


def test_beta_is_signed():
    assert solve(PLANES["mean fails"][0], method="form").beta == pytest.approx(-1)
    assert solve(PLANES["far tail"][0], method="form").beta == pytest.approx(9.1494, abs=1e-4)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "method", ["auto", "form", "sorm", *SAMPLING_METHODS, *ONE_OF_EACH_LEARNER]
)
def test_certain_failure(method):
    assert solve(f"{X}limit g fails when X <= 5000", method=method).pf == pytest.approx(1, abs=1e-9)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("method", ["auto", *SAMPLING_METHODS, *ONE_OF_EACH_LEARNER])
def test_impossible_failure(method):
    result = solve("V ~ Uniform(lower = 0, upper = 1)\nlimit g fails when V >= 2", method=method)
    assert (result.pf, result.beta, result.converged) == (0, None, False)
    assert result.interval[0] == 0 < result.interval[1] < 1e-3
    assert "No failure" in result.warnings[0]
    assert method not in SURROGATE_METHODS or result.calls < 60


def test_form_does_not_converge_on_impossible_failure():
    assert not solve(
        "V ~ Uniform(lower = 0, upper = 1)\nlimit g fails when V >= 2", method="form"
    ).converged


def test_no_failure_sampled():
    result = solve(f"{X}limit g fails when X >= 6", method="monte_carlo", samples=1000)
    assert (result.pf, result.converged, result.calls) == (0, False, 1000)
    assert result.interval[1] == pytest.approx(3e-3, rel=0.01)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("method", ["form", "sorm", *SAMPLING_METHODS, *SURROGATE_METHODS])
def test_constants_and_unused_variables(method):
    text = f"{RS}K ~ Normal(mean = 1, std = 0)\nZ[6] ~ Gumbel(mean = 1, std = 1)\nlimit g fails when K * R <= S"
    result = solve(text, method=method)
    loose = 0.04 if method == "agpc_is" else 0.02
    assert result.beta == pytest.approx(3, abs=0.06 if result.cov else 1e-6)
    expected = {"R": 0.64, "S": 0.36, "K": 0, **{f"Z[{i}]": 0 for i in range(1, 7)}}
    assert result.importance == pytest.approx(expected, abs=loose)
    assert [result.design_point[name] for name in "RSK"] == pytest.approx(
        [3.08, 3.08, 1], abs=3 * loose
    )


LEAVES_DOMAIN = "Y ~ Normal(mean = 4, std = 1.2)\nlimit g fails when sqrt(Y) <= 0.5"


def test_form_backs_off_from_an_undefined_point():
    assert solve(LEAVES_DOMAIN, method="form").beta == pytest.approx(3.125)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("method", ["auto", *SAMPLING_METHODS, *ONE_OF_EACH_LEARNER])
def test_undefined_points_that_matter_stop_the_run(method):
    with pytest.raises(reldsl.SimulatorError, match=r"sqrt\(Y\) is undefined at Y = -"):
        solve(LEAVES_DOMAIN, method=method)


def test_undefined_points_are_judged_by_probability_in_many_variables():
    text = (
        "x[80] ~ Normal(mean = 0, std = 1)\nlimit g fails when sqrt({} + sum(x) / sqrt(80)) <= {}"
    )
    assert_hits(solve(text.format(12, 3)), 1.3499e-3)
    with pytest.raises(reldsl.SimulatorError, match="undefined"):
        solve(text.format(3.5, 0.5))


def test_form_says_that_it_is_an_approximation():
    result = solve(CURVED, method="form")
    assert result.pf == pytest.approx(2.3263e-4, rel=1e-3)
    far_off, general = result.warnings
    factor = float(re.search(r"FORM's pf is (\S+) times too high", far_off)[1])
    assert factor == pytest.approx(2.3263e-4 / 2.81017e-6, rel=0.07)
    assert "approximation with no error estimate" in general


@pytest.mark.slow_after_first
@pytest.mark.parametrize("method", ["form", "auto", *ONE_OF_EACH_LEARNER])
@pytest.mark.parametrize("unit", [1e8, 1e-8])
def test_units(unit, method):
    text = f"R ~ Normal(mean = {5 * unit}, std = {0.8 * unit})\nS ~ Normal(mean = {2 * unit}, std = {0.6 * unit})\n"
    result = solve(text + "limit g fails when R <= S", method=method)
    assert result.converged
    assert result.pf == pytest.approx(1.3499e-3, rel=4 * (result.cov or 1e-5))
