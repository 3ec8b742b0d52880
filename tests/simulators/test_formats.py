"""The stores in tests/data were written by the releases of their formats. Never write them again."""

import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest
from helpers import ROOT, assert_hits, cli, lines_of, solve, stored


def sample(name, tmp_path):
    return shutil.copytree(ROOT / "tests" / "data" / name, tmp_path / "copy")


@pytest.fixture
def format_1(tmp_path):
    return sample("format_1", tmp_path)


@pytest.fixture
def format_2(tmp_path):
    return sample("format_2", tmp_path)


def replay(folder, name="function"):
    return solve(folder / f"{name}.rel", method="form", cache=folder / "runs.sqlite")


def new_calls_of_the_bound_function(folder):
    return int(subprocess.check_output([sys.executable, "-B", "bound.py"], cwd=folder))


def test_a_store_of_format_1_opens_whole(format_1):
    folder = format_1
    flags = ["--cache", folder / "runs.sqlite"]
    for name in ("function", "command"):
        model = folder / f"{name}.rel"
        assert cli("cache", "export", model, *flags).stdout == (folder / f"{name}.csv").read_text()
        assert solve(model, method="form", cache=folder / "runs.sqlite").new_calls == 0
    assert stored(folder / "function.rel", *flags)["failed"] > 0


def test_runs_of_format_1_outlast_new_line_ends_but_not_an_edit(format_1):
    for name in ("sim.py", "deck.inp"):
        (format_1 / name).write_bytes((format_1 / name).read_bytes().replace(b"\n", b"\r\n"))
    assert replay(format_1).new_calls == replay(format_1, "command").new_calls == 0
    (format_1 / "function.csv").write_text("not read by any run")
    assert [replay(format_1).new_calls for _ in range(2)] == [1, 0]
    (format_1 / "sim.py").write_text("def f(P): return 3 - P[0]")
    result = replay(format_1)
    assert result.beta == pytest.approx(3) and "because sim.py changed" in result.warnings[-1]


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("name", "statement"),
    [
        ("format_2", "INTO progress"),
        ("format_2", "PRAGMA user_version ="),
        ("format_2", "INTO results"),
        ("format_1", "CREATE TABLE sources"),
        ("format_1", "PRAGMA user_version ="),
        ("format_1", "INTO sources"),
    ],
)
def test_a_kill_during_the_migration_loses_nothing(tmp_path, name, statement):
    folder = sample(name, tmp_path)
    script = f"""if True:
        import os, sqlite3, reldsl
        def connect(*arguments, connect=sqlite3.connect, **options):
            store = connect(*arguments, **options)
            store.set_trace_callback(lambda sql: {statement!r} in sql and os._exit(9))
            return store
        sqlite3.connect = connect
        reldsl.compile("function.rel").solve(method="form", cache="runs.sqlite")"""
    assert subprocess.run([sys.executable, "-c", script], cwd=folder).returncode == 9
    assert replay(folder).new_calls == 0
    exported = cli("cache", "export", folder / "function.rel", "--cache", folder / "runs.sqlite")
    assert exported.stdout == (folder / "function.csv").read_text()


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="format 1 knows it by its bytecode")
def test_runs_of_a_bound_function_in_format_1(tmp_path):
    folder = sample("format_1_bound", tmp_path)
    assert new_calls_of_the_bound_function(folder) == 0
    script = folder / "bound.py"
    script.write_text(script.read_text().replace('"load": 1.0', '"load": 2.0'))
    assert new_calls_of_the_bound_function(folder) > 0


def test_a_store_of_format_2_opens_whole(format_2):
    with closing(sqlite3.connect(format_2 / "runs.sqlite")) as store:
        assert store.execute("PRAGMA user_version").fetchone() == (2,)
    for name in ("function", "command", "manual"):
        exported = cli(
            "cache", "export", format_2 / f"{name}.rel", "--cache", format_2 / "runs.sqlite"
        )
        assert exported.stdout == (format_2 / f"{name}.csv").read_text()
    assert replay(format_2).new_calls == replay(format_2, "command").new_calls == 0
    assert new_calls_of_the_bound_function(format_2) == 0


def test_format_2_remembers_what_its_runs_read(format_2):
    (format_2 / "level.txt").write_text("3")
    result = replay(format_2)
    assert result.beta == pytest.approx(3) and "because level.txt changed" in result.warnings[-1]


def test_format_2_remembers_what_was_asked_of_a_person(format_2):
    sheet = format_2 / "lab_runs.csv"
    sheet.write_text(sheet.read_text().replace("4,4.12311,", "4,4.12,-2.12311"))
    result = solve(format_2 / "manual.rel", cache=format_2 / "runs.sqlite")
    assert (result.stop_reason, result.new_calls) == ("waiting", 1)
    exported = cli("cache", "export", format_2 / "manual.rel", "--cache", format_2 / "runs.sqlite")
    assert exported.stdout.splitlines()[4:] == ["4.12311,-2.12311,"]


@pytest.mark.slow
def test_a_store_of_format_3_opens_whole(tmp_path):
    """It has a finished solve, and one that was killed in its audit after 50 runs."""
    folder = sample("format_3", tmp_path)
    model, store = folder / "m.rel", folder / "runs.sqlite"
    assert cli("cache", "export", model, "--cache", store).stdout == (folder / "m.csv").read_text()
    finished = solve(model, cache=store, max_calls=12)
    assert finished.new_calls == 0 and finished.interval[0] < 2.8e-3 < finished.interval[1]
    killed = solve(model, cache=store, max_calls=55, target_cov=0.07, reuse=False, seed=1)
    assert (killed.calls, killed.new_calls) == (55, 5) and killed.runs_by["audit"] >= 20
    assert killed._grounds.audits[None].draws >= killed.runs_by["audit"]


@pytest.mark.slow
def test_a_stored_result_with_shown_values_opens_whole(tmp_path):
    folder = sample("format_3_values", tmp_path)
    result = solve(folder / "m.rel", cache=folder / "runs.sqlite")
    assert result.converged and result.new_calls == 0 and len(result.runs["y"]) == result.calls
    assert result.shown["shares"]["total"] == pytest.approx({"X1": 1 / 3, "X2": 2 / 3}, abs=0.01)
    result.report(tmp_path / "report.html")


def test_a_half_finished_manual_solve_of_other_random_streams_loses_no_run(tmp_path):
    """Release 0.5 asked for 26 runs, of which the last two are not filled in yet."""
    folder = sample("format_3_manual", tmp_path)
    sheet, asked = folder / "rig_runs.csv", lines_of(folder / "rig_runs.csv")
    result = solve(folder / "m.rel", cache=folder / "runs.sqlite")
    assert (result.calls, result.new_calls) == (24, 0) and lines_of(sheet) == asked
    while result.stop_reason == "waiting":
        rows = [line.split(",")[:3] for line in lines_of(sheet)[1:]]
        filled = [
            f"{n},{a},{b},{3 - float(a) + 0.3 * abs(float(b)) ** 1.5:.6g}" for n, a, b in rows
        ]
        sheet.write_text("\n".join([asked[0], *filled, ""]))
        result = solve(folder / "m.rel", cache=folder / "runs.sqlite")
    assert_hits(result, 7.4313e-4)
    assert result.calls == len(lines_of(sheet)) - 1 < 40 and "stored" not in result.runs_by


def test_a_bound_function_keeps_its_runs_in_every_python(tmp_path):
    """The sample was made by 3.11. Later ones add to annotated classes and to imports."""
    assert new_calls_of_the_bound_function(sample("format_3", tmp_path)) == 0
