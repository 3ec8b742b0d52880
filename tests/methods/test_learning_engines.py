import re

import numpy as np
import pytest
from helpers import (
    KRIGING_METHODS,
    ONE_OF_EACH_LEARNER,
    RS,
    X12,
    X,
    assert_hits,
    black_box,
    bound,
    same_fields,
    solve,
)
from scipy.special import ndtr

import reldsl
from benchmarks import problems
from benchmarks.black_box import hidden
from benchmarks.generator import generate
from reldsl.learning.checks.discontinuities import JumpTest, Successors
from reldsl.learning.models.labels import DiscreteLevels
from reldsl.methods import active, engine
from reldsl.responses.new_runs import make_runs

CASES = problems.published()


@pytest.mark.slow
def test_four_regions_in_a_black_box():
    result = hidden(CASES["four_branch"]).solve()
    assert_hits(result, 4.457e-3)
    assert result.calls <= 100
    assert len(result.regions) == 4
    assert result.runs_by["learning"] > result.runs_by.get("precision", 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "keys"),
    [
        ("ak_mcs", {"learning": "eff", "batch": 3}),
        ("ak_mcs", {"stop": "paper", "kernel": "gaussian", "trend": "constant"}),
        ("ak_pdem", {"learning": "peif"}),
        ("ak_pdemi", {"batch": "adaptive"}),
        ("ktimser", {"batch": 4, "band": 0.01, "stop": "paper", "kernel": "matern32"}),
        ("cfak_mcs", {"penalty_control": False, "density_control": False, "r_c": 4.3}),
        ("cfak_mcs", {"density_control": False, "batch": 2}),
        ("rasa", {"capacity": 2000, "batch": 2}),
        ("active", {"batch": 5, "trend": "quadratic"}),
        ("agpc_is", {"batch": 4}),
    ],
)
def test_the_keys_of_each_engine(method, keys):
    case = CASES["parabola" if method == "agpc_is" else "four_branch"]
    result = hidden(case).solve(method=method, target_cov=0.05, **keys)
    assert_hits(result, case.pf)
    # Else most keys would never act.
    assert result.runs_by["learning"] > result.runs_by.get("precision", 0)


@pytest.mark.slow
def test_laplace_classifier():
    """Cut short, about one seed in eight shows no boundary yet, and says so by its interval."""
    keys = {"method": "agpc_is", "classifier": "laplace", "max_calls": 60}
    results = [solve(f"{RS}limit g fails when R <= S", seed=seed, **keys) for seed in range(3)]
    assert all(result.interval[0] < 1.3499e-3 < result.interval[1] for result in results)
    assert np.median([result.pf for result in results]) == pytest.approx(1.3499e-3, rel=0.3)


@pytest.mark.parametrize("method", KRIGING_METHODS[:-1])
def test_an_enhanced_recipe_has_the_first_design_the_surrogate_and_the_checks_of_active(method):
    """So the pitfalls of those parts are tested once, on `active`."""
    box = black_box(reldsl.compile(f"{RS}limit g fails when R <= S"))

    def parts(recipe):
        checks = recipe.checks()
        every = [*checks.before_learning, *checks.before_stopping, checks.judge]
        names = [getattr(check, "func", check).__qualname__ for check in every]
        return recipe.first_design(None).tolist(), type(recipe.surrogate), names

    paper = engine(method).enhanced(box, engine(method).Settings(), np.random.default_rng(0))
    assert parts(paper) == parts(active.recipe(box, active.Settings(), np.random.default_rng(0)))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["piecewise", "four_branch"])
def test_the_classifier_needs_only_the_sign(name):
    assert_hits(hidden(CASES[name], sign_only=True).solve(method="agpc_is"), CASES[name].pf)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [3, 12])
def test_generated_problems(seed):
    problem = generate(seed)
    assert_hits(problem.model().solve(max_calls=300), problem.pf)


@pytest.mark.slow
@pytest.mark.parametrize("number", [26, 82])
def test_the_guard_finds_hidden_branches(number):
    """It leaves one plane in twenty untested, and which one turns on how the processor rounds."""
    problem = generate(number)
    results = [problem.model().solve(max_calls=300, seed=seed) for seed in range(4)]
    assert all(result.converged for result in results)
    errors = sorted(abs(result.pf / problem.pf - 1) / result.cov for result in results)
    assert errors[-2] <= 4


@pytest.mark.slow_after_first
@pytest.mark.parametrize("seed", [8, 25, 10, 11, 20, 13, 47])
def test_the_generator_knows_its_answers(seed, rng):
    problem = generate(seed)
    model = problem.model()
    assert_hits(model.solve(method="importance", target_cov=0.02, cache=False), problem.pf)


@pytest.mark.slow
def test_a_steep_branch_that_the_first_design_cannot_see():
    def margin(x):
        return min(3.5 - x[0], 30 * (3.6 + x[1:].sum() / 3))

    result = bound(margin, "x[10] ~ Normal(mean = 0, std = 1)\n", "x").solve()
    assert_hits(result, ndtr(-3.5) + ndtr(-3.6))
    assert len(result.regions) == 2


@pytest.mark.slow
def test_separate_outputs_take_fewer_runs():
    result = hidden(CASES["four_branch"], each_limit=True).solve()
    assert_hits(result, 4.457e-3)
    assert result.calls <= 25
    assert sorted(result.limit_shares.values()) == pytest.approx(
        [0.197, 0.197, 0.303, 0.303], abs=0.02
    )


def test_a_very_rare_failure():
    assert_hits(bound(lambda R, S: R - S + 3, RS, "R, S").solve(), ndtr(-6))


@pytest.mark.slow
def test_a_pool_too_small_is_not_converged():
    result = bound(lambda R, S: R - S + 3, RS, "R, S").solve(method="ak_mcs")
    assert (result.converged, result.stop_reason) == (False, "pool")
    assert result.interval[0] <= ndtr(-6) <= result.interval[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("margin", "cause"),
    [
        (lambda X1, X2: float(X1 + X2 < 4), "two values"),
        (lambda X1, X2: 9 - X1 if X1 + X2 < 4 else -3 - X2**2, "jumps"),
        (lambda X1, X2: 3.5 - np.floor(X1 + X2), "jumps"),
    ],
)
def test_active_hands_over_to_the_classifier(margin, cause):
    result = bound(margin, X12, "X1, X2").solve()
    assert result.method == "agpc_is"
    assert cause in result.plan
    assert "classifier" in result.surrogate["margin"]
    assert sum(result.runs_by.values()) == result.calls
    assert_hits(result, ndtr(-4 / np.sqrt(2)))


def test_noise_at_the_boundary_is_no_jump():
    def narrowed(margin):
        box = black_box(reldsl.compile(f"{X}limit g fails when {margin} <= 0"))
        jumps = JumpTest(Successors(str, None), DiscreteLevels(box.vector))
        runs = make_runs(box, np.array([[2.2], [3.7]]))
        jumps._bracket = runs
        while jumps._bracket is not None and not jumps._has_jump:
            runs += make_runs(box, jumps._bracket.u.mean(axis=0)[None])
            jumps._narrow(jumps._bracket, runs, 0)
        return jumps._has_jump

    assert narrowed("(if X < 3.1 then 4 - X else 2 - X)")
    assert sum(narrowed(f"3 - X + 0.3 * sin({rate}e4 * X)") for rate in range(1, 21)) <= 1


@pytest.mark.slow
def test_outputs_rounded_to_four_digits():
    result = bound(
        lambda R, S: float(f"{11 + R - S + 0.1 * (R - S) ** 2:.4g}"), RS, "R, S", "y <= 11"
    ).solve()
    assert result.method == "active"
    assert result.converged
    assert result.pf == pytest.approx(1.3499e-3, rel=0.06)


@pytest.mark.slow
def test_noise_is_not_converged_and_has_a_wide_interval():
    result = bound(lambda X1, X2: 3 - X1 + 2 * np.sin(1e6 * (X1 + X2)), X12, "X1, X2").solve(
        max_calls=80
    )
    truth = ndtr(2 * np.sin(np.linspace(0, 2 * np.pi, 1000)) - 3).mean()
    assert not result.converged
    assert result.interval[0] < truth < result.interval[1]
    assert result.interval[1] > 2 * result.interval[0]
    assert "importance" in " ".join(result.warnings)


def test_probes_keep_a_positive_variable_positive():
    variables = "t[6] ~ Normal(mean = 1, cov = 0.2)\n"
    result = bound(lambda t: 7.5 - t.sum() if t.min() > 0 else 1 / 0, variables, "t").solve()
    assert_hits(result, ndtr(-1.5 / (0.2 * np.sqrt(6))))


def test_one_label_at_the_end_of_the_budget_gives_a_bound():
    result = bound(lambda X: 9 - X, options="discontinuous = true").solve(max_calls=12)
    assert (result.method, result.pf, result.converged) == ("agpc_is", 0, False)
    assert 0 < result.interval[1] < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("method", ONE_OF_EACH_LEARNER)
def test_duplicate_points_in_the_store(method):
    model = bound(lambda R, S: 1e8 * (R - S), RS, "R, S")
    model.solve(method="form")
    model.solve(method="monte_carlo", samples=300)
    first = model.solve(method=method, target_cov=0.05)
    assert_hits(first, 1.3499e-3)
    assert first.calls > first.new_calls + 200
    assert first.runs_by["stored"] == first.calls - first.new_calls
    model.solve(method="monte_carlo", samples=400)
    again = model.solve(method=method, target_cov=0.05)
    assert again.new_calls == 0
    assert same_fields(first, again)


def test_reuse_can_be_switched_off():
    model = bound(lambda R, S: R - S, RS, "R, S")
    fresh = model.solve(cache=False, reuse=False)
    model.solve(method="monte_carlo", samples=100)
    assert same_fields(model.solve(reuse=False), fresh)


def test_stored_runs_of_another_constant_are_not_learnt_from():
    model = bound(lambda X, c: c - X, f"{X}const c = 3\n", "X, c")
    low, high = (model.with_values(c=c).solve() for c in (2, 3))
    assert_hits(low, ndtr(-2))
    assert_hits(high, ndtr(-3))
    assert high.calls == high.new_calls


@pytest.mark.slow
def test_a_sweep_shares_its_runs():
    def sag(E, A1, A2, P):
        chords = np.dot([36, 100, 140, 140, 100, 36], P) / (E[0] * A1)
        return chords + np.sqrt(2) * np.dot([2, 6, 10, 10, 6, 2], P) / (E[1] * A2)

    head = CASES["truss"].text.partition("let chords")[0]
    model, values = bound(sag, head, "E, A1, A2, P", "y * 1 [m] >= v_max"), [0.11, 0.12]
    results = model.sweep("v_max", values, cache=False, target_cov=0.04)
    for result, truth in zip(results, [8.81e-3, 1.518e-3], strict=True):
        assert_hits(result, truth)
    apart = sum(
        model.with_values(v_max=value).solve(cache=False, target_cov=0.04).calls for value in values
    )
    assert sum(result.new_calls for result in results) <= 0.8 * apart


def test_chained_simulators_share_runs_across_thresholds():
    text = f"""{RS}threshold t = 0
        simulator first {{ inputs = [R], outputs = [twice] }}
        let half = twice / 2
        simulator second {{ inputs = [half, S], outputs = [gap] }}
        limit g fails when gap <= t"""
    model = reldsl.compile(
        text, simulators={"first": lambda R: 2 * R, "second": lambda half, S: half - S}
    )
    first, second = model.sweep("t", [0, 0.5])
    assert_hits(first, ndtr(-3))
    assert_hits(second, ndtr(-2.5))
    assert second.new_calls < first.new_calls / 2


def test_a_simulator_of_constants_alone_runs_once():
    result = bound(lambda c: 2 * c, f"{X}const c = 1.5\n", "c", "X >= y").solve()
    assert_hits(result, ndtr(-3))
    assert (result.calls, result.runs_by) == (1, {"first_design": 1})


@pytest.mark.slow
def test_ak_pdemi_makes_other_runs_than_ak_pdem():
    model = hidden(CASES["four_branch:a=3.5,b=7.5"])
    plain, enriched = (
        model.solve(method=method, target_cov=0.05, cache=False)
        for method in ("ak_pdem", "ak_pdemi")
    )
    assert_hits(enriched, 4.685e-4)
    shared = np.isin(enriched._scene.points[:, 0], plain._scene.points[:, 0]).sum()
    assert (
        enriched.runs_by["first_design"] <= shared <= enriched.calls - enriched.runs_by["learning"]
    )


@pytest.mark.slow
def test_a_result_says_what_chose_its_runs_and_what_was_fitted():
    result = bound(lambda R, S: np.exp(R - S), RS, "R, S", "y <= 1").solve()
    assert result.runs_by["first_design"] == 7
    assert result.runs_by["guard"] > 0
    assert sum(result.runs_by.values()) == result.calls
    assert re.fullmatch(
        "Kriging of its logarithm on normal scores: .* linear trend", result.surrogate["y"]
    )
    assert result.stopping_rule_met
    assert "first design 7" in str(result)
    sampled = solve(f"{X}limit g fails when X >= 2")
    assert (sampled.runs_by, sampled.surrogate, sampled.stopping_rule_met) == (None, None, None)


@pytest.mark.slow
def test_a_waived_rule_is_reported_as_not_met():
    result = hidden(CASES["wavy"]).solve(method="ktimser", band=1e-9)
    assert (result.converged, result.stopping_rule_met) == (True, False)


@pytest.mark.slow
def test_ktimser_chooses_by_its_own_function_even_if_its_rule_holds_at_once():
    result = hidden(CASES["four_branch"]).solve(method="ktimser", band=1e9, tolerance=1e9)
    assert_hits(result, CASES["four_branch"].pf)
    assert result.runs_by["learning"] > 0
    assert "precision" not in result.runs_by


def test_turning_a_problem_keeps_its_pf():
    model = hidden(CASES["oscillator"], turn=True)
    assert_hits(
        model.solve(method="monte_carlo", samples=40_000, cache=False), CASES["oscillator"].pf
    )
