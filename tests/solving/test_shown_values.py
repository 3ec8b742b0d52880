"""`show` on formulas, against exact values."""

import numpy as np
import pytest
from helpers import RS, X12, X, assert_hits, assert_holds, assert_indices, solve
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import ndtr, ndtri

import reldsl

X123 = f"{X12}X3 ~ Normal(mean = 0, std = 1)\n"
KINK = 1 + 2500 * (10 * ndtr(-3) - 3 * stats.norm.pdf(3) - (stats.norm.pdf(3) - 3 * ndtr(-3)) ** 2)


def shown(text, **solver):
    result = solve(text, **solver)
    assert result.converged, result.warnings
    return result.shown


def assert_follows(entry, law):
    truths = [law.mean(), law.std(), *law.ppf([0.05, 0.5, 0.95])]
    assert [*entry] == ["mean", "std", "q05", "q50", "q95"]
    for own, truth in zip(entry.values(), truths, strict=True):
        assert_holds(own, truth)


def test_a_random_value_needs_no_limit_state():
    result = solve(f"{X}let y = exp(X)\nshow y")
    assert_follows(result.shown["y"], stats.lognorm(1))
    assert result.converged and result.to_dict()["pf"] is None and not result.limits


def test_constants_and_declared_distributions_are_exact_and_take_no_sample():
    result = solve(f"{RS}const span = 3 [m]\nshow span\nshow R\nshow p = cdf(S, 2.6)")
    assert result.shown["span"] == {"value": 3, "interval": [3, 3]}
    assert result.shown["R"]["q95"]["interval"] == pytest.approx([5 + 0.8 * ndtri(0.95)] * 2)
    assert result.shown["p"]["value"] == pytest.approx(ndtr(1))
    assert (result.calls, result.converged, result.units["span"]) == (0, True, "m")


def test_far_quantiles_on_both_sides():
    shares = np.array([1e-9, 0.5, 1 - 1e-6])
    found = shown(f"{X12}show q = quantile(X1 + X2, {shares.tolist()})")["q"]
    assert_holds(found, 2**0.5 * ndtri(shares))
    assert np.ptp(found["interval"], axis=1).max() < 4 * 0.01 * 2**0.5


def test_a_formula_of_statistics_counts_the_errors_that_they_share():
    text = "show m = expectation(exp(X))\nshow c = std(exp(X)) / m\nshow none = expectation(exp(X)) - m"
    found = shown(X + text)
    assert_holds(found["c"], np.sqrt(np.e - 1))
    assert found["none"] == {"value": 0, "interval": [0, 0]}


def test_probabilities_and_indices_of_reliability():
    text = (
        f"{X12}limit a fails when X1 > 3\nlimit b fails when X2 > 4\nshow pf\nshow of_b = beta(b)\n"
    )
    result = solve(f"{text}show both = probability(X1 > 3 and X2 > 2)\nshow c = cdf(X1 + X2, -5)")
    assert_hits(result, 1 - ndtr(3) * ndtr(4))
    assert result.shown["pf"] == {"value": result.pf, "interval": [*result.interval]}
    for name, truth in {"of_b": 4, "both": ndtr(-3) * ndtr(-2), "c": ndtr(-5 / 2**0.5)}.items():
        assert_holds(result.shown[name], truth)


def test_a_shown_pf_is_precise_though_a_rough_one_would_decide():
    text = f"{X}limit g fails when X > 3\nrequire pf <= 0.5\n"
    assert solve(text + "show pf").cov <= 0.01


def test_showing_values_leaves_pf_as_it_was():
    text = f"{RS}limit g fails when S >= R\n"
    assert solve(f"{text}show y = R / (1 + S^2)").pf == solve(text).pf


@pytest.mark.parametrize("target", [0.02, pytest.param(0.002, marks=pytest.mark.slow)])
def test_each_error_is_within_the_target_times_its_scale(target):
    entry = shown(f"{X12}show y = 1000 + abs(X1) * X2", target_cov=target)["y"]
    assert max(np.ptp(own["interval"]) for own in entry.values()) <= 2 * 2.14 * target


def test_a_rare_large_loss_rules_the_mean():
    text = "show m = expectation(X3 + (if X1 + X2 > 7 then 1e9 else 100))"
    assert_holds(shown(X123 + text)["m"], 100 + (1e9 - 100) * ndtr(-7 / 2**0.5))
    text = "K ~ Bernoulli(p = 1e-7)\nM ~ Poisson(mean = 2)\nshow y = K * 1e10 + 2 * M"
    entry = shown(text)["y"]
    assert_holds(entry["mean"], 1004)
    assert [entry[key]["value"] for key in ("q05", "q50", "q95")] == [0, 4, 10]


def test_a_heavy_tail_with_moments():
    assert_holds(shown(f"{X}show s = std(exp(3 * X))")["s"], stats.lognorm(3).std())


@pytest.mark.parametrize(
    "text",
    [
        f"{X}show m = expectation(1 / (3 + X))",
        f"{X123}show m = std(X3 + 1 / (4.5 + X1))",
        "T ~ StudentT(df = 1.5, loc = 0, scale = 1)\nshow m = std(2 * T)",
        "T ~ StudentT(df = 1.5, loc = 0, scale = 1)\nshow m = std(T)",
    ],
    ids=["pole", "far pole", "tail", "declared"],
)
def test_a_moment_that_does_not_exist_is_not_given(text):
    result = solve(text)
    assert (result.converged, result.stop_reason) == (False, "no_moment")
    assert result.shown["m"] == {"value": None, "interval": None}
    assert "has no finite" in result.warnings[0]


def test_a_value_without_moments_keeps_its_quantiles():
    assert_holds(
        solve(f"{X}show y = 1 / (3 + X)").shown["y"]["q95"], 1 / (3 + ndtri(0.05 + ndtr(-3)))
    )


def test_a_value_that_is_sometimes_undefined_says_how_often_and_where():
    result = solve(f"{X}show y = sqrt(X + 2.5)")
    assert (result.stop_reason, result.shown["y"]["mean"]["interval"]) == ("undefined", None)
    assert "probability of about 0.0062, where sqrt(X + 2.5) has no" in result.warnings[0]


def test_a_formula_of_statistics_that_has_no_value():
    result = solve(f"{X}show y = sqrt(expectation(X^2) - 2)")
    assert (result.stop_reason, result.shown["y"]["value"]) == ("undefined", None)


def test_a_table_that_ends_within_a_statistic_warns():
    text = f"{X}show m = expectation(interp(X, [-1, 1], [0, 2]{{}}))"
    assert "beyond the ends of its table" in solve(text.format("")).warnings[0]
    assert not solve(text.format(", beyond = level")).warnings


@pytest.mark.parametrize("formula", ["1e9 + X1 + 2 * X2", "1e-12 * (X1 + 2 * X2)"])
@pytest.mark.slow_after_first
def test_indices_do_not_depend_on_offset_or_scale(formula):
    assert_indices(shown(f"{X12}show s = sobol({formula})")["s"], {"X1": 0.2, "X2": 0.8})


def test_rounding_has_no_indices():
    result = solve(f"{X}show s = sobol((X + 0.1) - X)")
    assert result.shown["s"]["first"] == result.shown["s"]["total"] == {"X": None}
    assert "does not vary" in result.warnings[0]


@pytest.mark.slow
def test_indices_of_an_interaction_and_of_a_far_kink():
    found = shown(f"{X123}show s = sobol(X1 + X2 * X3)")["s"]
    assert_indices(found, {"X1": 0.5, "X2": 0, "X3": 0}, dict.fromkeys(["X1", "X2", "X3"], 0.5))
    found = shown(f"{X12}show s = sobol(X1 + 50 * max(X2 - 3, 0))")["s"]
    assert_indices(found, {"X1": 1 / KINK, "X2": 1 - 1 / KINK})


@pytest.mark.parametrize(
    ("text", "share"),
    [
        (f"{X123}correlation(X1, X2) = 0.5\n", 0.75),
        (f"{X123}observe 1 ~ Normal(mean = X1 + X2, std = 1)\n", 0.4),
        (X123.replace("X2 ~ Normal(mean = 0", "X2 ~ Normal(mean = X1"), 5 / 6),
    ],
    ids=["correlation", "observation", "condition"],
)
@pytest.mark.slow_after_first
def test_variables_that_depend_on_each_other_are_one_group(text, share):
    assert_indices(
        shown(f"{text}show s = sobol(X1 + X2 + X3)")["s"], {"X1, X2": share, "X3": 1 - share}
    )


def test_statistics_are_given_the_observations_in_show_alone():
    text = f"{X12}observe 2 ~ Normal(mean = X1, std = 1)\nconst before = expectation(X1)\n"
    model = reldsl.compile(f"{text}show X1\nshow p = probability(X1 + X2 > 5)\nshow before")
    assert "rests on the prior distribution of X1" in model.warnings[0].message
    found = model.solve().shown
    assert_follows(found["X1"], stats.norm(1, 0.5**0.5))
    assert_holds(found["p"], ndtr(-4 / 1.5**0.5))
    assert found["before"]["value"] == 0


def test_a_survival_is_an_observation_too():
    found = shown(f"{X}observe X > 4\nshow X")
    assert_follows(found["X"], stats.truncnorm(4, np.inf))


def test_values_along_an_axis():
    text = f"{X12}const t = range(1, 4)\nlimit g fails when X1 + X2 * t / 4 > 4 over t\n"
    found = shown(f"{text}show y = t + t * X2\nshow p = probability(t * X1 > 6)")
    t = np.arange(1, 5)
    assert_holds(found["y"]["q95"], t * (1 + ndtri(0.95)))
    assert_holds(found["p"], ndtr(-6 / t))


def test_values_keep_their_units():
    text = "T ~ Normal(mean = 20, std = 5) [degC]\nL ~ Normal(mean = 2, std = 0.1) [m]\n"
    result = solve(
        f"{text}show s = std(2 * L)\nshow c = cdf(2 * L, 4200 [mm])\nshow T\nrequire s <= 210 [mm]"
    )
    assert (result.units["s"], result.units["T"]) == ("m", "degC")
    assert_holds(result.shown["c"], ndtr(1))
    assert result.requirements[0]["verdict"] == "met"


def test_a_mixture_of_units_gives_way_to_a_declared_one():
    text = "F ~ Normal(mean = 800, std = 80) [kN]\nconst E = 20 [MPa]\nconst b = 2 [m]\nlet s = F / (E * b)\n"
    result = solve(f"{text}show s\nshow m = expectation(F) / (E * b)\nshow q = quantile(s, 0.5)")
    assert [result.units[name] for name in "smq"] == ["m"] * 3
    for entry in (result.shown["s"]["mean"], result.shown["m"], result.shown["q"]):
        assert_holds(entry, 0.02)
    assert result.sample(400)["s"].mean() == pytest.approx(0.02, rel=0.02)


@pytest.mark.parametrize(
    ("required", "verdict"),
    [
        ("q <= 2.4", "met"),
        ("q <= 2.3", "not_met"),
        ("2.3 < q", "met"),
        ("q <= 2.326174", "undecided"),
    ],
)
def test_a_requirement_goes_by_the_interval(required, verdict):
    result = solve(f"{X12}show q = quantile(X1 + X2, 0.95)\nrequire {required}", seed=1)
    assert [own["verdict"] for own in result.requirements] == [verdict]


def test_requirements_keep_their_order():
    text = f"{X}limit g fails when X > 3\nshow s = std(X^2)\nrequire s <= 1\nrequire beta >= 2\nrequire s >= 1"
    assert [own["verdict"] for own in solve(text).requirements] == ["not_met", "met", "met"]


def test_a_sweep_has_them_in_each_row():
    rows = reldsl.compile(f"{X}const a = 1\nshow m = expectation(a * X^2)").sweep("a", [1, 3])
    for row, truth in zip(rows, [1, 3], strict=True):
        assert_holds(row.shown["m"], truth)


SIZED = "const a = 1\nS ~ LogNormal(mu_log = 2, sigma_log = 0.3)\ndesign a between 0.5 and 10\n"


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("show q = quantile(S / a, 0.95)\nrequire q <= 5", np.exp(2 + 0.3 * ndtri(0.95)) / 5),
        ("show p = probability(S > 5 * a)\nrequire p <= 0.05", np.exp(2 + 0.3 * ndtri(0.95)) / 5),
        ("show m = expectation(S / a)\nrequire m <= 8\nminimize a + m", np.exp(2.045 / 2)),
        ("show area = a^2\nrequire area >= 4", 2),
    ],
    ids=["quantile", "probability", "cost", "constant"],
)
@pytest.mark.slow_after_first
def test_a_design_meets_a_requirement_on_a_value(text, truth):
    result = reldsl.compile(SIZED + text).design()
    assert result.converged and result.requirements[0]["verdict"] == "met"
    assert result.values["a"] == pytest.approx(truth, rel=0.02)


def test_values_of_formulas_are_sampled_beside_form():
    result = solve(
        f"{X12}limit g fails when X1 > 3\nshow beta\nshow s = std(X1 * X2)", method="form"
    )
    assert result.shown["beta"] == {"value": pytest.approx(3), "interval": None}
    assert_holds(result.shown["s"], 1)


@pytest.mark.slow
def test_ten_thousand_variables_and_a_long_vector():
    text = "P[10000] ~ Normal(mean = 0, std = 1)\nshow s = std(sum(P))\nshow shares = sobol(sum(P))"
    found = shown(text, target_cov=0.05)
    assert_holds(found["s"], 100)
    assert found["shares"]["total"] == {"P": pytest.approx(1, abs=0.1)}
    found = shown(f"{X}show m = expectation(range(1, 2000) * X^2)")
    assert_holds(found["m"], np.arange(1, 2001))


@pytest.mark.slow
@settings(max_examples=10)
@given(st.floats(-1e6, 1e6), st.floats(-6, 6), st.integers(0, 1000))
def test_statistics_follow_a_shift_and_a_scale(shift, power, seed):
    scale = 10**power
    found = shown(f"{X12}show y = {scale!r} * ({shift!r} + 0.6 * X1 + 0.8 * X2)", seed=seed)
    assert_follows(found["y"], stats.norm(scale * shift, scale))
