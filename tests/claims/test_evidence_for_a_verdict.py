"""No result says "met", or "converged", on runs that do not bear it out."""

import numpy as np
import pytest
from helpers import ONE_OF_EACH_LEARNER, SAMPLING_METHODS, X12, bound
from scipy.special import ndtr

import reldsl

RS = "R ~ Normal(mean = 100, std = 8)\nS ~ Normal(mean = 80, std = 12)\n"
REQUIRED = "\nrequire beta >= 3.5"
FAST = "vectorized = true"
CRASHING = f"{FAST}, on_error = failure"
DIVERGES_AT = ndtr(-(90 - 0.68 * 80) / np.hypot(0.9 * 8, 0.68 * 12))


def verdict(result):
    return result.requirements[0]["verdict"]


def holds(result, pf):
    return result.interval[0] <= pf <= result.interval[1]


def diverging(more=REQUIRED):
    def solver(R, S):
        return np.where(0.68 * S > 0.9 * R, np.nan, R - 0.68 * S)

    return bound(solver, RS, "R, S", f"y <= 0{more}", CRASHING)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 7, 8, 9])
def test_a_solver_that_diverges_before_the_limit_is_not_extrapolated(seed):
    result = diverging().solve(seed=seed, cache=False)
    assert verdict(result) == "not_met" and holds(result, DIVERGES_AT)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["active", "ktimser", "importance"])
def test_its_pf_counts_the_diverged_runs(method):
    result = diverging("").solve(seed=1, method=method, target_cov=0.05, cache=False)
    assert result.converged and result.pf == pytest.approx(DIVERGES_AT, rel=0.2)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("budget", [26, 12, 18, 30])
def test_nor_is_it_extrapolated_when_the_budget_ends(budget):
    result = diverging().solve(seed=1, max_calls=budget, cache=False)
    assert verdict(result) != "met" and holds(result, DIVERGES_AT)


@pytest.mark.slow
def test_runs_that_count_as_safe_are_not_extrapolated_either():
    def solver(X1, X2):
        return np.where(X1 > 3.1, np.nan, X1 + 0 * X2)

    model = bound(solver, X12, "X1, X2", "y >= 3", f"{FAST}, on_error = safe")
    result = model.solve(target_cov=0.1, max_calls=150, cache=False)
    assert holds(result, ndtr(-3) - ndtr(-3.1))


@pytest.mark.slow
def test_crashes_count_in_an_updated_solve_at_any_budget():
    model = diverging(f"{REQUIRED}\nobserve 100 ~ Normal(mean = R, std = 3000)")
    short, whole = (model.solve(seed=1, max_calls=budget, cache=False) for budget in (16, 200))
    assert (verdict(short), verdict(whole)) == ("undecided", "not_met")
    assert whole.converged and holds(short, DIVERGES_AT) and holds(whole, DIVERGES_AT)


def dead(limit="y >= 5", more=REQUIRED):
    return bound(lambda R, S: 0 * R, RS, "R, S", limit + more, FAST)


def assert_proves_nothing(result):
    assert (result.converged, result.stop_reason) == (False, "unmoved_output")
    assert {own["verdict"] for own in result.requirements} <= {"undecided"}
    assert result.interval in ([0, 1], None)
    assert "No input moved the output 'y' of simulator 'sim'" in " ".join(result.warnings)


@pytest.mark.parametrize("method", [*SAMPLING_METHODS, "form", "sorm", *ONE_OF_EACH_LEARNER])
def test_an_output_that_no_input_moves_proves_nothing(method):
    assert_proves_nothing(dead().solve(method=method, cache=False))


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("limit", "more"),
    [
        ("y + S >= 130", REQUIRED),
        ("y + S >= 130", ""),
        ("y <= 5", REQUIRED),
        ("y >= 5", f"{REQUIRED}\nobserve R >= 90"),
        ("y >= [5, 4, 3] over [1, 2, 3]", REQUIRED),
    ],
)
def test_nor_does_it_beside_variables_evidence_or_an_axis(limit, more):
    result = dead(limit, more).solve(cache=False)
    assert_proves_nothing(result)
    assert not result.met_until


def two_outputs(level, limits):
    text = f"{RS}simulator sim {{ inputs = [R, S], outputs = [y, z], {FAST} }}\n{limits}"
    return reldsl.compile(text, simulators={"sim": lambda R, S: {"y": level + 0 * R, "z": S - R}})


@pytest.mark.slow
def test_one_dead_output_of_two_spoils_only_its_own_limit_state():
    limits = "limit a fails when y >= 5\nlimit b fails when z >= 40\n"
    result = two_outputs(1, f"{limits}require beta(a) >= 3\nrequire beta(b) >= 3").solve(
        cache=False
    )
    assert [own["verdict"] for own in result.requirements] == ["undecided", "met"]
    assert (result.converged, result.limits["a"]["interval"]) == (False, [0, 1])


def test_a_constant_output_beside_one_that_moves_is_only_named():
    result = two_outputs(40, "limit g fails when z >= y").solve(cache=False)
    assert result.converged and holds(result, ndtr(-60 / np.hypot(8, 12)))
    assert "takes it as a constant" in result.warnings[0]
    assert_proves_nothing(two_outputs(0, "limit g fails when z + y >= 40").solve(cache=False))


@pytest.mark.slow
def test_a_dead_output_is_no_design():
    model = bound(
        lambda R, S, d: d + 0 * R,
        f"const d = 2\n{RS}",
        "R, S, d",
        f"y >= 5{REQUIRED}\ndesign d between 1 and 3",
        FAST,
    )
    result = model.design(cache=False)
    assert_proves_nothing(result)
    assert "design in the range" not in " ".join(result.warnings)


@pytest.mark.slow
@pytest.mark.parametrize(("crest", "expected"), [(55, "met"), (20, "not_met"), (70, "met")])
def test_a_dike_whose_overflow_is_mostly_zero_still_works(crest, expected):
    model = bound(lambda R, S: np.maximum(S - R - crest, 0), RS, "R, S", f"y >= 1{REQUIRED}", FAST)
    result = model.solve(cache=False)
    assert result.converged and verdict(result) == expected
    assert holds(result, ndtr(-(21 + crest) / np.hypot(8, 12)))


@pytest.mark.slow
def test_a_solver_may_tell_of_collapse_only_by_diverging():
    model = bound(lambda R, S: np.where(S > R + 15, np.nan, 1.0), RS, "R, S", "y <= 0", CRASHING)
    result = model.solve(target_cov=0.1, cache=False)
    assert result.converged and result.pf == pytest.approx(ndtr(-35 / np.hypot(8, 12)), rel=0.3)


@pytest.mark.parametrize("on_error", ["failure", "safe", "unknown"])
@pytest.mark.parametrize("method", ["active", "importance"])
def test_a_simulator_that_never_works_is_blamed_early(on_error, method):
    def misspelt(R, S):
        raise ValueError("unknown material STEL")

    model = bound(misspelt, RS, "R, S", f"y <= 0{REQUIRED}", f"on_error = {on_error}")
    result = model.solve(method=method, cache=False)
    assert (result.pf, result.converged, verdict(result)) == (None, False, "undecided")
    assert result.calls <= 20 and "limit state" not in " ".join(result.warnings)
    assert "No run of simulator 'sim' has given a value" in result.warnings[0]
    assert "STEL" in result.warnings[0]


@pytest.mark.slow_after_first
@pytest.mark.parametrize("cost", ["minimize w", ""])
@pytest.mark.parametrize("method", ["importance", "active", "form"])
def test_nor_is_it_designed(method, cost):
    lines = f"y >= 4{REQUIRED}\ndesign w between 0 and 1\n{cost}"
    model = bound(
        lambda X1, X2, w: X1 * np.nan, f"const w = 0.4\n{X12}", "X1, X2, w", lines, CRASHING
    )
    result = model.design(method=method, cache=False)
    assert (result.pf, result.converged, verdict(result)) == (None, False, "undecided")
    assert "No run of simulator 'sim' has given a value" in " ".join(result.warnings)


def test_a_point_of_a_sweep_that_never_works_does_not_stop_the_next():
    def solver(X1, X2, w):
        return X1 + X2 + np.where(w > 0, 0, np.nan)

    model = bound(solver, f"const w = 1\n{X12}", "X1, X2, w", "y >= 4", CRASHING)
    broken, working = model.sweep("w", [0, 1], max_calls=60, target_cov=0.2)
    assert broken.pf is None and holds(working, ndtr(-4 / np.sqrt(2)))


def humped(inputs="X1, X2, w", more=""):
    def solver(X1, X2, w):
        return np.maximum(X1, 8 * w * (1 - w) * (X2 - 1))

    return bound(solver, f"const w = 0.5\n{X12}", inputs, f"y >= 4{REQUIRED}{more}", FAST)


@pytest.mark.slow
@pytest.mark.parametrize("more", ["", "\nobserve 0 ~ Normal(mean = X1, std = 30)"])
def test_each_point_of_a_sweep_has_a_guard_of_its_own(more):
    results = humped(more=more).sweep("w", [0, 0.5, 1], cache=False)
    assert [*map(verdict, results)] == ["met", "not_met", "met"]
    assert holds(results[1], ndtr(-3) + ndtr(-4))
    assert results[1].runs_by["stored"]


@pytest.mark.slow
def test_a_far_failure_costs_no_run_for_a_variable_that_only_a_formula_takes():
    def solver(x):
        return np.maximum(x[:, 0], np.minimum(4 * (x[:, 1:].sum(axis=1) / 2 - 5), 9))

    text = "x[5] ~ Normal(mean = 0, std = 1)\nloads[40] ~ Normal(mean = 0, std = 0.01)\n"
    lines = f"y + sum(loads) >= 4.5{REQUIRED}\nobserve 0 ~ Normal(mean = x[1], std = 30)"
    result = bound(solver, text, "x", lines, FAST).solve(max_calls=80, cache=False)
    assert verdict(result) == "met" and result.runs_by["guard"] < 40


@pytest.mark.slow
@pytest.mark.parametrize("budget", [12, 9, 15])
def test_a_solve_cut_short_before_its_guard_meets_nothing(budget):
    def solver(x):
        return np.maximum(x[:, 0], 20 * (x[:, 1:].sum(axis=1) / 2 - 2.8))

    model = bound(solver, "x[5] ~ Normal(mean = 0, std = 1)\n", "x", f"y >= 4.5{REQUIRED}", FAST)
    verdicts = [verdict(model.solve(max_calls=budget, seed=seed, cache=False)) for seed in range(4)]
    assert "met" not in verdicts


def noisy(size, more=""):
    def solver(X1, X2):
        return X1 + X2 + size * np.sin(1e4 * X1 + 3e4 * X2)

    return bound(solver, X12, "X1, X2", f"y >= 4{more}", FAST)


def with_noise(size, mean=0.0, variance=2.0):
    noise = size * np.sin(np.linspace(0, 2 * np.pi, 500, endpoint=False))
    return ndtr((mean + noise - 4) / np.sqrt(variance)).mean()


@pytest.mark.slow
def test_a_spent_budget_is_not_convergence():
    model = noisy(0.3, "\nobserve 1 ~ Normal(mean = X1, std = 1)")
    result = model.solve(seed=1, max_calls=100, batch=5, cache=False)
    assert (result.stop_reason, result.converged) == ("max_calls", False)
    assert "budget ran out" in result.warnings[-1] and holds(result, with_noise(0.3, 0.5, 1.5))


@pytest.mark.slow
def test_a_converged_interval_on_a_noisy_simulator_holds():
    results = [noisy(0.05).solve(seed=seed, target_cov=0.04, cache=False) for seed in range(3)]
    assert all(result.converged and "audit" in result.runs_by for result in results)
    assert sum(holds(result, with_noise(0.05)) for result in results) >= 2


@pytest.mark.slow
def test_a_target_that_was_asked_for_outlasts_a_hand_over():
    """It is the default's value, which a classifier would have doubled."""
    model = bound(
        lambda x: np.sign(3 - x.sum(axis=1)),
        "x[4] ~ Normal(mean = 0, std = 1)\n",
        "x",
        options=FAST,
    )
    result = model.solve(target_cov=0.02, cache=False)
    assert (result.method, result.stop_reason) == ("agpc_is", "target_cov") and result.cov <= 0.02


def bump(x):
    hollow = 8 * np.exp(-((x - [-1, 3, 0]) ** 2).sum(axis=1) / 2)
    return 4 - x[:, 0] - 0.1 * x[:, 1] ** 2 - hollow


@pytest.mark.slow
def test_a_dip_on_the_rim_of_an_island_is_followed():
    """Without its island pf is 6.4e-5."""
    model = bound(bump, "x[3] ~ Normal(mean = 0, std = 1)\n", "x", options=FAST)
    assert model.solve(target_cov=0.05, cache=False).pf == pytest.approx(5.6e-3, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("system", ["", "limit later fails when y >= 2\nsystem fails when later"])
def test_a_limit_state_that_is_observed_not_to_have_failed_is_met(system):
    def rough(X1, X2):
        return X1 + np.sin(5 * X2) * np.abs(X2)

    lines = f"y >= 3\n{system}\nobserve not g\nrequire beta(g) >= 3.5"
    result = bound(rough, X12, "X1, X2", lines, FAST).solve(max_calls=25, cache=False)
    assert verdict(result) == "met" and result.limits["g"]["interval"] == [0, 0]
    assert ("rule out failure" in " ".join(result.warnings)) == (not system)
