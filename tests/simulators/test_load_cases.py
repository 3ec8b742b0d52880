"""A simulator's output called with other inputs: load cases of one structure."""

import numpy as np
import pytest
from helpers import assert_hits, cli, python_model, stored, write
from scipy.special import ndtr

import reldsl

FRAME = """const T = 20 [degC]
dead ~ Normal(mean = 10, std = 1) [kN]
wind ~ Normal(mean = 0, std = 2) [kN]
simulator frame { inputs = [dead [N], wind [N], T], outputs = [stress [MPa], slopes[3]] }
"""


def frame(limit, runs=None, more=""):
    runs = [] if runs is None else runs

    def run(dead, wind, T):
        runs.append((dead, wind, T))
        return {"stress": (dead + wind) / 1000 + 0.1 * T, "slopes": [1e-3, 1e-3, 0.1]}

    return reldsl.compile(f"{FRAME}{more}limit g fails when {limit}\n", simulators={"frame": run})


@pytest.mark.parametrize(
    ("limit", "beta", "count"),
    [
        ("stress(wind = 0) >= 15 [MPa]", 3, 1),
        # The same structure: the dead load cancels.
        ("stress - stress(wind = 0 [kN]) >= 5 [MPa]", 2.5, 2),
        (
            "stress(wind = 2 * wind) + stress(wind = 2 * wind) - 2 * stress(T = 293.15 [K]) >= 10 [MPa]",
            2.5,
            2,
        ),
        ("max(stress(T = [-40, 20, 50] [degC], wind = [0, 0, 0] [kN])) >= 18 [MPa]", 3, 3),
    ],
)
def test_each_load_case_is_a_run_of_the_same_structure(limit, beta, count):
    runs = []
    model = frame(limit, runs)
    result = model.solve(method="form", cache=False)
    assert result.beta == pytest.approx(beta, abs=2e-3)
    assert model._compiled.problem.runs_a_point == count
    assert result.new_calls == len(runs) == len({*runs}) <= result.calls


def test_one_surrogate_learns_them_within_a_budget_of_runs_and_predicts_between_them():
    runs = []
    model = frame("max(stress(T = [0, 40] [degC])) >= 20 [MPa]", runs)
    result = model.solve(target_cov=0.05)
    assert_hits(result, ndtr(-6 / np.sqrt(5)))
    assert result.calls == result.new_calls == len(runs) == len(result.runs["T"])
    predicted = result.predict({"dead": [1e4], "wind": [1e3], "T": [20]})
    assert predicted["stress"]["mean"] == pytest.approx([13], rel=0.01)
    assert model.solve(target_cov=0.05).new_calls == 0
    runs.clear()
    short = model.solve(max_calls=15, cache=False)
    assert (short.stop_reason, short.calls) == ("max_calls", len(runs)) and len(runs) <= 15


def test_a_gradient_serves_every_load_case():
    limit = "stress + stress(T = 40 [degC]) >= 38 [MPa]"
    plain, aided = (
        frame(limit, more=more).solve(method="form", cache=False)
        for more in ("", "gradient(stress) = slopes\n")
    )
    assert (
        aided.beta == pytest.approx(plain.beta, abs=2e-3) == pytest.approx(6 / np.sqrt(5), abs=4e-3)
    )
    assert aided.calls < plain.calls


def test_they_share_the_blocks_store_and_run_shows_each(tmp_path):
    variables = "X ~ Normal(mean = 0, std = 1)\nconst w = 0\n"
    body = "def f(X, w): return X + w"
    model = python_model(tmp_path, body, limit="y >= 1", variables=variables, inputs="X, w")
    keys = {"method": "monte_carlo", "samples": 30}
    reldsl.compile(model).solve(**keys)
    model.write_text(model.read_text().replace("y >= 1", "max(y(w = [0, 1])) >= 1"))
    result = reldsl.compile(model).solve(**keys)
    assert (result.calls, result.new_calls, stored(model)["runs"]) == (60, 30, 60)
    assert cli("run", model).stdout.count("simulator sim, in") == 2
    assert "2 load cases, each a run" in cli("check", model).stdout


def test_a_manual_simulator_is_asked_for_all_of_them_in_one_round(tmp_path):
    text = """X ~ Normal(mean = 0, std = 1)\nconst w = 0
        simulator rig { manual = true, inputs = [X, w], outputs = [y] }
        limit g fails when max(y(w = [0, 1])) >= 3"""
    assert reldsl.compile(write(tmp_path, m_rel=text)).solve().stop_reason == "waiting"
    sheet = np.genfromtxt(
        tmp_path / "rig_runs.csv", delimiter=",", names=True, encoding="utf-8-sig"
    )
    assert sorted(sheet["X"][sheet["w"] == 0]) == sorted(sheet["X"][sheet["w"] == 1]) != []


def test_an_output_with_a_functions_name_hides_it_only_from_a_load_case():
    text = "X ~ Normal(mean = 0, std = 1)\nsimulator s { inputs = [X], outputs = [gamma] }\n"
    text += "limit g fails when gamma + gamma(X = 1) >= gamma(4) / 2"
    result = reldsl.compile(text, simulators={"s": lambda X: X}).solve(method="form")
    assert result.beta == pytest.approx(2, abs=1e-3)
