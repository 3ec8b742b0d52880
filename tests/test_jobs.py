"""The worked tasks in models/, each a short model that gives its stated value."""

import re

import numpy as np
import pytest
from helpers import ROOT, assert_hits, assert_holds, solve

import reldsl

JOBS = ["ten_cores", "fragility", "load_combination", "coupons", "sister_bar"]


def job(name, statements=15):
    model = reldsl.compile(ROOT / "models" / f"{name}.rel")
    assert len(model._recipe.whole.statements) <= statements
    assert not model.warnings
    return model


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", JOBS)
def test_a_job_is_short_and_gives_its_value(name):
    path = ROOT / "models" / f"{name}.rel"
    result = job(name).solve()
    assert not result.warnings
    assert_hits(result, float(re.search(r"# Expected: pf = ([^\s,]+)", path.read_text("utf-8"))[1]))


def test_the_characteristic_strength_of_ten_cores():
    strength = reldsl.compile(ROOT / "models" / "ten_cores.rel").distribution.getMarginal(0)
    assert strength.computeQuantile(0.05)[0] == pytest.approx(28.69, abs=0.005)
    assert strength.computeCDF(20) == pytest.approx(1.68e-3, abs=5e-6)


@pytest.mark.slow
def test_partial_factors():
    model = job("partial_factors")
    assert model.design(method="form").values["z"] == pytest.approx(3.048, abs=6e-4)
    first = model.with_values(target=[4.3, 0])
    result = first.design(method="form")
    assert result.values["z"] == pytest.approx(3.043, abs=6e-4)
    alphas = [result.alpha[name] for name in ("R", "G", "Q1[1]", "Q2[1]")]
    assert alphas == pytest.approx([0.642, -0.086, -0.539, -0.539], abs=6e-4)
    assert result.factors == pytest.approx({"R": 0.847, "G": 1.037, "Q1[1]": 1.069}, abs=6e-4)
    assert first.design().values["z"] == pytest.approx(3.144, rel=2e-3)


def test_the_size_of_a_tie_and_its_reference_period():
    model = job("tie")
    assert model.solve(method="form").beta == pytest.approx(4.049, abs=6e-4)
    assert model.design().values["A"] == pytest.approx(89.75, rel=2e-3)
    assert_hits(model.with_values(years=50).solve(), 1.282e-3)


def test_two_modes_by_themselves_in_series_and_in_parallel():
    model = job("two_modes")
    limits = model.solve(method="form").limits
    assert [limits[name]["beta"] for name in ("first", "second")] == pytest.approx(
        [2.772, 1.948], abs=6e-4
    )
    result = model.solve()
    assert_hits(result, 1.850e-2)
    assert result.limits["both"]["pf"] == pytest.approx(2.396e-4, rel=0.07)


@pytest.mark.slow
def test_the_cheapest_design_under_three_modes():
    result = job("three_modes").design(method="form")
    assert result.values == pytest.approx({"d1": 3.609, "d2": 3.660}, abs=1e-3)
    assert [own["beta"] for own in result.limits.values()] == pytest.approx([2, 2, 4.436], abs=2e-3)


@pytest.mark.slow
def test_a_tie_year_by_year():
    result = job("tie_50_years").solve()
    assert_hits(result, 1.282e-3)
    assert result.over["conditional"] == pytest.approx([2.58e-5] * 50, rel=0.2)
    assert result.met_until[0]["at"] in (37, 38)


@pytest.mark.slow
def test_the_length_of_a_dike():
    result = job("dike").solve()
    assert result.converged and not result.warnings
    assert result.beta == pytest.approx(1.194, abs=0.02)


@pytest.mark.slow
def test_wear_under_a_load_process():
    result = job("wear").solve()
    assert_hits(result, 1.570e-2)
    assert result.over["instantaneous"][-1] == pytest.approx(5.05e-3, rel=0.06)


def test_one_coupon_and_the_prior():
    text = (ROOT / "models" / "coupons.rel").read_text("utf-8")
    result = reldsl.compile(text.replace("[365, 347, 354, 362, 348]", "[350]")).solve()
    assert_hits(result, 9.462e-3)
    assert result.prior["pf"] == pytest.approx(1.146e-2, rel=0.04)


@pytest.mark.slow
def test_an_inspection_that_finds_nothing():
    result = job("inspection").solve()
    by_year = dict(zip(result.over["at"], result.over["cumulative"], strict=True))
    assert [by_year[11], by_year[13], by_year[14]] == pytest.approx(
        [2.84e-7, 2.35e-5, 1.08e-4], rel=0.1
    )
    assert result.met_until[0]["at"] == 13
    text = (ROOT / "models" / "inspection.rel").read_text("utf-8")
    prior = reldsl.compile(
        text.replace("observe", "#").replace("range(1, 14)", "range(1, 7)")
    ).solve()
    assert prior.over["cumulative"][5:] == pytest.approx([2.35e-5, 1.33e-4], rel=0.08)


def test_a_settlement():
    result = job("settlement").solve()
    assert result.converged and result.units["settlement"] == "mm"
    values = [own["value"] for own in result.shown["settlement"].values()]
    assert values == pytest.approx([42.7, 15.0, 22.9, 40.3, 70.5], abs=0.1)


def test_a_return_level_and_its_band():
    level = job("return_level").solve().shown["level"]
    assert level["value"] == pytest.approx(4.668, abs=6e-4)
    # The profile likelihood gives these; docs/data.md says why the upper end is higher.
    low, high = level["fit_interval"]
    assert low == pytest.approx(4.48, abs=0.03) and 5.20 < high < 5.30


def test_a_design_resistance_from_tests():
    shown = solve(ROOT / "models" / "design_resistance.rel").shown
    values = [shown[name]["value"] for name in ("bias", "error_cov", "design_value")]
    assert values == pytest.approx([1.133, 0.070, 0.786], abs=1e-3)


def test_basis_values():
    shown = job("basis_values").solve().shown
    assert [own["value"] for own in shown.values()] == pytest.approx([541.4, 500.0], abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["borehole", "old_runs"])
def test_which_inputs_matter_to_a_borehole(name):
    result = solve(ROOT / "examples" / "borehole" / f"{name}.rel", cache=False)
    shown, (low, high) = result.shown, result.interval
    assert result.stop_reason == ("target_cov" if name == "borehole" else "untested")
    assert 8.76e-4 / 3 < low <= 8.76e-4 <= high < 3 * 8.76e-4 and result.new_calls < 120
    for entry, truth in (
        (shown["Q"]["mean"], 73.7),
        (shown["Q"]["std"], 28.6),
        (shown["q99"], 157.4),
    ):
        assert_holds(entry, truth)
    first = {
        "rw": 0.664,
        "Hu": 0.095,
        "Hl": 0.095,
        "L": 0.091,
        "Kw": 0.022,
        "r": 0,
        "Tu": 0,
        "Tl": 0,
    }
    assert shown["shares"]["first"] == pytest.approx(first, abs=0.01)
    assert shown["shares"]["total"]["rw"] == pytest.approx(0.694, abs=0.01)


@pytest.mark.slow
def test_dike_sections_one_by_one_and_as_a_reach(tmp_path):
    lines = (ROOT / "models" / "dike_sections.csv").read_text().splitlines()
    (table := tmp_path / "some.csv").write_text("\n".join([*lines[:6], lines[81]]))
    assert len(job("dike_sections", 25)._compiled.cases.rows) == 200
    result = reldsl.compile(ROOT / "models" / "dike_sections.rel", cases=table).solve(
        target_cov=0.02
    )
    expected = [7.5e-5, 2.53e-4, 2.7e-7, 4.7e-5, 5.1e-4, 1.09e-2]
    assert (result.label, [own.pf for own in result.cases]) == (
        "81",
        pytest.approx(expected, rel=0.1),
    )
    problem = job("dike_reach", 25)._compiled.problem
    points = np.random.default_rng(1).standard_normal((20_000, problem.vector.dimension))
    # Three standard errors. Modes of different sections would give 4.56e-2.
    assert (problem.formula(points) <= 0).mean() == pytest.approx(3.96e-2, abs=4.2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "values", "cost"),
    [
        ("calibration", {"gamma_P": 1.567, "gamma_Q": 1.016}, 1.230),
        ("cheapest_dike", {"X": 2.129}, 1.056e8),
        ("proof_load", {"p": 1.42}, 0.2144),
        ("test_reading", {"low": 1.55}, 0.1390),
        ("fatigue_factor", {"F": 3.653}, None),
    ],
)
def test_designs_by_cost_and_for_an_annual_target(name, values, cost):
    result = job(name, 25).design()
    assert result.converged
    assert {name: own["value"] for name, own in result.design.items()} == pytest.approx(
        values, rel=0.015
    )
    assert result.cost == (cost and pytest.approx(cost, rel=0.025))


def test_how_long_an_annual_target_holds():
    assert job("fatigue_factor").solve().met_until[0]["at"] == 18
