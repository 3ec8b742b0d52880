"""`reldsl design`, against exact answers."""

from types import SimpleNamespace

import numpy as np
import pytest
from helpers import X12, X, bound, cli, strict_json, write
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr, ndtri

import reldsl
from reldsl.estimates.estimate import answer_of
from reldsl.methods import importance
from reldsl.problem.query import Query
from reldsl.responses.responses import Formula
from reldsl.studies.design.case_trials import carried

ASKED = "require beta >= 3\ndesign t between {} and {}\n"
PLANE = (
    f"{X12}const a = 5\nconst b = 5\nlimit g fails when X1 / a + X2 / b >= 1\nrequire beta >= 3\n"
)
COST = "design a between {0} and {1}\ndesign b between {0} and {1}\nminimize a + 4 * b\n"
CHEAPEST_B = 3 * np.sqrt(1 + 4 ** (-2 / 3))
CHEAPEST = {"a": 4 ** (1 / 3) * CHEAPEST_B, "b": CHEAPEST_B}


def design(text, **keys):
    return reldsl.compile(text).design(**keys)


def assert_found(result, exact, rel):
    assert result.converged, result.warnings
    assert {own["verdict"] for own in result.requirements} == {"met"}
    for name, value in exact.items():
        own = result.design[name]
        assert own["value"] == result.values[name] == pytest.approx(value, rel=rel)
        if result.interval is None:
            assert own["interval"] is None
        else:
            low, high = own["interval"]
            assert low <= own["value"] <= high
            # It is a 95 % interval; twice as wide, it must hold.
            assert low - (high - low) / 2 <= value <= high + (high - low) / 2
            assert high - low <= 3 * rel * abs(value)


ONE_CONSTANT = {
    "quantile": ("threshold t = 0\nlimit g fails when exp(X1 / 4) >= t", (0, 1000), np.exp(0.75)),
    "from_no_failure": ("const t = 90\nlimit g fails when X1 >= t", (-100, 100), 3),
    "from_all_failure": ("const t = -90\nlimit g fails when X1 >= t", (-100, 100), 3),
    "a_load": (
        "const t = 1\nlimit g fails when t * exp(X1 / 5) >= 10",
        (0.1, 50),
        10 / np.exp(0.6),
    ),
    "a_spread": (
        "const t = 2\nV ~ Normal(mean = 0, std = t)\nlimit g fails when V >= 2",
        (0, 5),
        2 / 3,
    ),
    "pass_or_fail": ("const t = 1\nlimit g fails when (if X1 > t then 1 else 0) >= 0.5", (0, 9), 3),
    "unlike_scales": (
        "const t = 1\nlimit a fails when 1e9 * X1 >= 1e9 * t\nlimit b fails when X2 >= 3.3",
        (0, 6),
        -ndtri(ndtr(-3) - ndtr(-3.3)),
    ),
    "parallel": (
        "const t = 1\nlimit a fails when X1 >= t\nlimit b fails when X2 >= 1\nsystem fails when a and b",
        (0, 6),
        -ndtri(ndtr(-3) / ndtr(-1)),
    ),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("method", "rel"), [("form", 5e-4), ("auto", 6e-3)])
@pytest.mark.parametrize("name", ONE_CONSTANT)
def test_one_constant(name, method, rel):
    text, ends, exact = ONE_CONSTANT[name]
    assert_found(design(f"{X12}{text}\n{ASKED.format(*ends)}", method=method), {"t": exact}, rel)


def test_the_interval_of_a_design_spans_that_of_its_beta():
    """Here β is t itself."""
    result = design(f"{X}const t = 2\nlimit g fails when X >= t\n{ASKED.format(1, 6)}")
    found, highest_beta = result.design["t"], -ndtri(result.interval[0])
    assert found["value"] - found["interval"][0] == pytest.approx(highest_beta - 3, rel=0.2)
    # Were β at the top of its interval, the design would lie so much lower than by β itself.
    below = found["value"] - (result.beta - 3) - found["interval"][0]
    assert 1 < below / (highest_beta - result.beta) < 1.5


@pytest.mark.parametrize("method", ["form", "auto"])
def test_solving_at_the_printed_value_gives_the_same_result(tmp_path, method):
    model = write(
        tmp_path, m_rel=f"{X}const t = 1\nlimit g fails when X >= t\n{ASKED.format(0, 9)}"
    )
    assert cli("solve", model, "--method", method).exit_code == 4
    found = cli("design", model, "--method", method)
    assert found.exit_code == 0
    assert ("FORM's β" if method == "form" else "exact pf") in " ".join(found.stdout.split())
    value = found.stdout.splitlines()[1].split()[3]
    fields = strict_json(cli("design", model, "--method", method, "--json").stdout)
    again = cli("solve", model, "--method", method, "--set", f"t={value}", "--json")
    assert (again.exit_code, strict_json(again.stdout)["pf"]) == (0, fields["pf"])


def test_a_discrete_response_has_its_answer_at_a_step():
    text = "n ~ Poisson(mean = 3)\nthreshold t = 2\nlimit g fails when n >= t\n"
    result = design(
        f"{text}require pf <= 2e-3\ndesign t between 0 and 30",
        method="monte_carlo",
        samples=200_000,
    )
    low, high = result.design["t"]["interval"]
    assert result.converged and 8.9 < low <= 9 < high == result.values["t"] < 9.2


@pytest.mark.slow_after_first
@pytest.mark.parametrize("method", ["form", "auto"])
@pytest.mark.parametrize(
    ("more", "ends", "status", "value", "words"),
    [
        (
            "",
            (1, 2),
            4,
            2,
            "No design in the range meets the requirements. Nearest comes t = 2 (its upper end)",
        ),
        ("", (4, 6), 0, 4, "more than meets the requirements. Nearest comes t = 4 (its lower end)"),
        ("limit h fails when X2 >= 2.9", (0, 6), 4, 6, "t = 6 (its upper end)"),
    ],
)
def test_a_range_without_an_answer_names_its_nearest_end(
    tmp_path, method, more, ends, status, value, words
):
    text = f"{X12}const t = 1.5\nlimit g fails when X1 >= t\n{more}\n{ASKED.format(*ends)}"
    done = cli("design", write(tmp_path, m_rel=text), "--json", "--method", method)
    fields = strict_json(done.stdout)
    assert (done.exit_code, fields["design"]) == (status, {"t": {"value": value, "interval": None}})
    assert words in fields["warnings"][0]


def test_a_cost_chooses_between_two_answers():
    text = f"{X12}const t = 0\nlimit a fails when X1 >= t\nlimit b fails when X2 >= 8 - t\n"
    text += "require beta(a) >= 3\nrequire beta(b) >= 3\ndesign t between 0 and 9\n"
    assert_found(design(f"{text}minimize t", method="form"), {"t": 3}, 2e-4)
    assert_found(design(f"{text}minimize -t", method="form"), {"t": 5}, 2e-4)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("method", "rel"), [("form", 4e-3), ("auto", 0.015)])
def test_the_cheapest_of_two_constants(method, rel):
    assert_found(design(PLANE + COST.format(1, 20), method=method), CHEAPEST, rel)


@pytest.mark.slow
def test_two_constants_whose_ranges_hold_no_answer_or_need_none():
    short = design(PLANE + COST.format(1, 3), method="form")
    assert "a = 3 (its upper end), b = 3 (its upper end)" in short.warnings[0]
    assert short.requirements[0]["verdict"] == "not_met"
    assert_found(design(PLANE + COST.format(9, 20), method="form"), {"a": 9, "b": 9}, 1e-9)


def test_units_and_derived_constants_follow_the_design():
    text = """
    const d = 10 [mm]
    const area = pi * d^2 / 4
    F ~ Normal(mean = 50, std = 10) [kN]
    limit g fails when F / area >= 200 [MPa]
    require beta >= 3
    design d between 0.5 [cm] and 0.1 [m]
    """
    result = design(text, method="form")
    assert_found(result, {"d": np.sqrt(1600 / np.pi)}, 1e-4)
    assert " mm\n" in str(result)


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ("require beta >= 3", "no design constant"),
        ("design t between 1 and 5", "needs a requirement"),
        (
            "const s = 1\nrequire beta >= 3\ndesign t between 1 and 5\ndesign s between 1 and 2",
            "'minimize'",
        ),
        ("require beta >= 3\ndesign t between t / 2 and 2 * t", "depends on a design constant"),
        (
            "V ~ LogNormal(mean = t, std = 1)\nrequire beta >= 3\ndesign t between -1 and 5",
            "with t = -0.994",
        ),
    ],
)
def test_a_model_that_cannot_be_designed_says_why(tmp_path, lines, cause):
    result = cli(
        "design", write(tmp_path, m_rel=f"{X}const t = 2\nlimit g fails when X >= t\n{lines}")
    )
    assert (result.exit_code, result.stdout) == (2, "")
    assert cause in result.stderr


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.floats(1, 5), st.floats(0.05, 0.5), st.floats(0.02, 200))
def test_any_lognormal_margin_is_sized_from_any_start(beta, sigma, start):
    text = f"const t = {start}\nR ~ LogNormal(median = t, sigma_log = {sigma})\nlimit g fails when R <= 1\n"
    result = design(f"{text}require beta >= {beta}\ndesign t between 0.01 and 500", method="form")
    assert_found(result, {"t": np.exp(beta * sigma)}, 5e-4)


LOADS = "Q[3] ~ LogNormal(median = 1, sigma_log = 0.2)\n"
SIZED = "y >= 1\nrequire beta >= 3.5\ndesign t between 0.5 and 8"


def stress(Q, A):
    return np.prod(Q, axis=-1) / A**2 * (1 + 0.05 * np.tanh(np.log(np.prod(Q, axis=-1) / A**2)))


def counted(runs):
    def function(Q, A):
        runs.append(A)
        return stress(Q, A)

    return function


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "spread"),
    [("const A = t", 0), ("A ~ LogNormal(median = t, sigma_log = 0.1)", 0.2)],
    ids=["constant", "distribution"],
)
def test_one_surrogate_serves_the_search_and_a_second_search_makes_no_run(size, spread):
    model = bound(stress, f"const t = 1.2\n{size}\n{LOADS}", "Q, A", SIZED)
    result = model.design()
    assert_found(result, {"t": np.exp(1.75 * np.hypot(0.2 * np.sqrt(3), spread))}, 0.01)
    assert result.calls == result.new_calls == sum(result.runs_by.values()) <= 60
    assert result.runs_by["guard"]
    again = model.design()
    assert (again.design, again.calls, again.new_calls) == (result.design, result.calls, 0)
    assert (
        model.with_values(**result.values).solve(target_cov=0.02).runs_by["stored"] == result.calls
    )


EXACT_SIZE = {"t": np.exp(0.35 * np.sqrt(3))}


@pytest.mark.slow
def test_runs_that_are_not_stored_still_serve_the_whole_search():
    runs = []
    result = bound(
        counted(runs), f"const t = 4\nconst A = t\n{LOADS}", "Q, A", SIZED, "cache = false"
    ).design()
    assert_found(result, EXACT_SIZE, 0.01)
    assert len(runs) == result.calls <= 60


@pytest.mark.parametrize(("method", "rel"), [("form", 2e-3), ("importance", 0.015)])
def test_other_methods_design_on_a_simulator(method, rel):
    runs = []
    model = bound(
        counted(runs), f"const t = 1.2\nconst A = t\n{LOADS}", "Q, A", SIZED, "vectorized = true"
    )
    result = model.design(method=method, cache=False)
    assert_found(result, EXACT_SIZE, rel)
    assert sum(map(len, runs)) == result.calls


@pytest.mark.slow
@pytest.mark.parametrize(("method", "budget"), [("active", 12), ("form", 60), ("importance", 3000)])
def test_one_budget_holds_for_the_whole_search(method, budget):
    runs = []
    model = bound(
        counted(runs), f"const t = 1.2\nconst A = t\n{LOADS}", "Q, A", SIZED, "cache = false"
    )
    result = model.design(method=method, max_calls=budget)
    assert (result.converged, result.stop_reason) == (False, "max_calls")
    assert len(runs) == result.calls <= budget


def test_ctrl_c_gives_the_latest_trial():
    def impatient(Q, A):
        if A != 1.2:
            raise KeyboardInterrupt
        return stress(Q, A)

    for method in ("active", "form"):
        model = bound(impatient, f"const t = 1.2\nconst A = t\n{LOADS}", "Q, A", SIZED)
        result = model.design(method=method)
        assert (result.stop_reason, result.converged) == ("interrupted", False)
        assert "a trial on the way" in result.warnings[0]


@pytest.mark.slow
def test_two_constants_and_two_modes_on_a_simulator():
    text = f"""{X12}const a = 4
    const b = 4
    simulator sim {{ inputs = [X1, X2, a, b], outputs = [y, z] }}
    limit first fails when y >= 1
    limit second fails when z >= 1
    require beta(first) >= 3
    require beta(second) >= 3.5
    design a between 1 and 8
    design b between 1 and 8
    minimize a + b
    """

    def outputs(X1, X2, a, b):
        return {"y": np.exp(X1 / 4) / a, "z": np.exp(X2 / 4) / (a * b) * 3}

    result = reldsl.compile(text, simulators={"sim": outputs}).design()
    best = np.sqrt(3 * np.exp(0.875))
    assert_found(result, {"a": best, "b": best}, 0.04)
    assert result.values["a"] + result.values["b"] == pytest.approx(2 * best, rel=0.01)
    assert result.calls <= 90


@pytest.mark.slow
def test_a_sweep_of_a_simulator_input_shares_one_surrogate():
    model, sizes = (
        bound(stress, f"const A = 1.5\n{LOADS}", "Q, A", "y >= 1"),
        np.linspace(1.5, 2, 6),
    )
    results = model.sweep("A", sizes)
    assert [result.values["A"] for result in results] == sizes.tolist()
    assert [r.beta for r in results] == pytest.approx(np.log(sizes) / (0.1 * np.sqrt(3)), abs=0.03)
    assert all(result.converged for result in results)
    # Each point pays for its guard, and only the first for a first design.
    assert [set(result.runs_by) >= {"stored", "guard"} for result in results[1:]] == [True] * 5
    assert not any("first_design" in result.runs_by for result in results[1:])


@pytest.mark.slow
def test_a_scout_is_never_the_design_and_the_last_solve_is_guarded_where_it_stands():
    runs = []

    def solver(X1, X2, t):
        runs.append((X1, X2, t))
        return t - X1 - 0.2 * X2

    lines = f"y <= 0\n{ASKED.format(1, 6)}"
    result = bound(solver, f"const t = 2\n{X12}", "X1, X2, t", lines).design(cache=False)
    assert_found(result, {"t": 3 * np.hypot(1, 0.2)}, 0.015)
    there = np.array([run[:2] for run in runs if run[2] == result.values["t"]])
    assert (there.min(axis=0) < -3.5).all() and there[:, 1].max() > 3.5


def test_an_estimate_that_is_carried_to_another_design_moves_and_widens(rng):
    problem = reldsl.compile(f"{X12}limit g fails when X1 + 0 * X2 >= 3")._compiled.problem
    there = answer_of(importance.run(Query(problem), Formula(problem), importance.Settings(), rng))
    planes = [SimpleNamespace(margin=lambda u, beta=beta: beta - u[:, 0]) for beta in (3, 3.1)]
    here = carried(there, planes, (problem.vector, problem.vector))
    assert here.pf / there.pf == pytest.approx(ndtr(-3.1) / ndtr(-3), rel=0.02)
    assert here.interval[1] / here.pf > 1.02 * there.interval[1] / there.pf


def test_a_search_that_does_not_settle_has_not_converged_though_its_last_solve_has(monkeypatch):
    monkeypatch.setattr("reldsl.studies.design.search._MOST_TRIALS", 1)
    result = design(
        f"{X}const t = 5\nlimit g fails when X >= t\n{ASKED.format(1, 6)}", method="form"
    )
    assert (result.converged, result.stop_reason) == (False, "no_design")
