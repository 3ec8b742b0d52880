"""`table =`: old runs as a simulator."""

from itertools import product

import numpy as np
import pytest
from helpers import X12, assert_hits, assert_holds, cli, same_fields, solve, write
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

import reldsl

BLOCK = 'simulator s { table = "runs.csv", inputs = [X1, X2], outputs = [y] }\n'
POINTS = ndtri(qmc.LatinHypercube(2, seed=1).random(30)).round(4)
UNIFORM = "X1 ~ Uniform(lower = 0, upper = 1)\nX2 ~ Uniform(lower = 1, upper = 3)\n"


def smooth(X1, X2):
    return np.exp(0.3 * X1 + 0.4 * X2) + 0.1 * X1**3


def rows_of(points, function=smooth):
    return [[f"{x:.8g}" for x in (*point, function(*point))] for point in points]


def tabled(folder, text, rows=None, heads="X1,X2,y", before=X12 + BLOCK):
    lines = [heads, *map(",".join, rows or rows_of(POINTS))]
    return write(folder, m_rel=before + text, runs_csv="\n".join(lines))


def test_it_gives_what_its_runs_show_and_names_those_that_it_lacks(tmp_path):
    text = "limit g fails when y > 4\nshow m = expectation(y)\nrequire pf <= 0.05\nrequire m <= 100"
    result = solve(tabled(tmp_path, text))
    assert (result.converged, result.stop_reason) == (False, "untested")
    assert (result.calls, result.new_calls) == (30, 0)
    u = np.random.default_rng(0).standard_normal((2, 1_000_000))
    assert result.interval[0] < (smooth(*u) > 4).mean() < result.interval[1]
    assert_holds(result.shown["m"], np.exp(0.125))
    assert [own["verdict"] for own in result.requirements] == ["undecided"] * 2
    assert "would help most: (1) X1 = " in result.warnings[-1]
    assert {path.name for path in tmp_path.iterdir()} == {"m.rel", "runs.csv"}


@pytest.mark.slow
def test_runs_that_reach_far_out_satisfy_the_guard(tmp_path):
    points = 14 * qmc.Sobol(2, seed=1).random(256) - 7
    rows = rows_of(points, lambda X1, X2: X1 + 0.1 * X2**2 + np.sin(X2) / 3)
    z, weights = np.polynomial.hermite_e.hermegauss(60)
    pf = np.average(ndtr(0.1 * z**2 + np.sin(z) / 3 - 3), weights=weights)
    # The guard picks its points at random, and these runs lie near enough to them for about one seed in two.
    results = (
        solve(tabled(tmp_path, "limit g fails when y > 3", rows), seed=s) for s in range(2, 8)
    )
    assert_hits(next(result for result in results if result.converged), pf)


@pytest.mark.slow
def test_the_order_of_columns_and_rows_and_a_repeated_row_change_nothing(tmp_path):
    clean = solve(tabled(tmp_path, "show y"))
    rows = [[y, "note", x2, x1] for x1, x2, y in rows_of(POINTS)]
    other = solve(tabled(tmp_path, "show y", [*rows[::-1], rows[3]], "Y,remark,x2,X1"))
    assert same_fields(clean, other)


def test_another_value_in_the_table_is_another_model(tmp_path):
    hashes = [
        reldsl.compile(tabled(tmp_path, "show y", rows_of(points))).solve().model_hash
        for points in (POINTS[:5], POINTS[1:6])
    ]
    assert hashes[0] != hashes[1]


def test_a_conflicting_duplicate_is_named(tmp_path):
    rows = rows_of(POINTS)
    with pytest.raises(reldsl.ModelError, match="lines 4 and 32 have the same inputs, but 'y' is"):
        reldsl.compile(tabled(tmp_path, "show y", [*rows, [*rows[2][:2], "9"]]))


def test_runs_at_the_bounds_of_the_variables_count(tmp_path):
    rows = rows_of(
        product(np.linspace(0, 1, 5), np.linspace(1, 3, 5)), lambda a, b: np.exp(2 * a) + 1 / b
    )
    result = solve(tabled(tmp_path, "show m = expectation(y)", rows, before=UNIFORM + BLOCK))
    assert result.calls == 25
    assert_holds(result.shown["m"], (np.e**2 - 1 + np.log(3)) / 2)


def test_three_levels_test_no_shape_and_give_no_interval(tmp_path):
    rows = rows_of(product([-1, 0, 1], repeat=2), lambda a, b: np.exp(a) + b)
    result = solve(tabled(tmp_path, "limit g fails when y > 5\nshow m = expectation(y)", rows))
    assert (result.stop_reason, result.interval, result.shown["m"]["interval"]) == (
        "untested",
        [0, 1],
        None,
    )
    assert "at most 3 values of 'X1' and 'X2'" in result.warnings[-1]


def test_units_in_the_headings_and_a_derived_input(tmp_path):
    before = "L ~ Normal(mean = 2, std = 0.1) [m]\nlet span = 2 * L\n"
    before += 'simulator s { table = "runs.csv", inputs = [span [m]], outputs = [sag [mm]] }\n'
    rows = rows_of(np.linspace(3300, 4700, 9)[:, None], lambda span: (span / 1000) ** 2 / 10)
    result = solve(
        tabled(tmp_path, "show m = expectation(sag)", rows, "span [mm],sag [cm]", before)
    )
    assert result.units["m"] == "mm"
    assert_holds(result.shown["m"], 16.04)


@pytest.mark.slow
def test_a_constant_that_the_table_varies_can_be_swept_and_designed(tmp_path):
    before = f"{X12}const a = 2\n{BLOCK.replace('X2]', 'X2, a]')}"
    rows = rows_of(
        np.column_stack([POINTS, np.linspace(1, 3, 30)]), lambda X1, X2, a: 0.6 * X1 + 0.8 * X2 - a
    )
    text = "limit g fails when y > 0\nrequire beta >= 2\ndesign a between 1 and 3"
    model = reldsl.compile(tabled(tmp_path, text, rows, "X1,X2,a,y", before))
    for result, a in zip(model.sweep("a", [1.5, 2.5]), [1.5, 2.5], strict=True):
        assert result.calls == 30 and result.pf == pytest.approx(ndtr(-a), rel=0.05)
    designed = model.design()
    assert not designed.converged and designed.requirements[0]["verdict"] == "undecided"


@pytest.mark.slow
def test_an_observed_output(tmp_path):
    text = "observe 1 ~ Normal(mean = y, std = 1)\nshow m = expectation(X1)"
    assert_holds(solve(tabled(tmp_path, text, rows_of(POINTS, np.add))).shown["m"], 1 / 3)


def test_commands_that_would_add_a_run_say_that_it_is_a_table(tmp_path):
    path = tabled(tmp_path, "limit g fails when y > 3")
    for command in (
        ("run", path),
        ("solve", path, "--method", "form"),
        ("cache", "import", path, tmp_path / "runs.csv"),
    ):
        done = cli(*command)
        assert done.exit_code in (2, 3) and "table" in done.stderr, done.stderr


def test_a_table_cannot_be_bound_to_a_function(tmp_path):
    with pytest.raises(reldsl.ModelError, match="is a table and cannot be bound"):
        reldsl.compile(tabled(tmp_path, "show y"), simulators={"s": smooth})
