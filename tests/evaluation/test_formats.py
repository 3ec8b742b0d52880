"""The stores in tests/data were written by the releases of their formats. Never write them again."""

import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest
from helpers import ROOT, cli, solve, stored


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


@pytest.mark.parametrize(
    "statement", ["CREATE TABLE sources", "PRAGMA user_version =", "INTO sources"]
)
def test_a_kill_during_the_migration_loses_nothing(format_1, statement):
    script = f"""if True:
        import os, sqlite3, reldsl
        def connect(*arguments, connect=sqlite3.connect, **options):
            store = connect(*arguments, **options)
            store.set_trace_callback(lambda sql: {statement!r} in sql and os._exit(9))
            return store
        sqlite3.connect = connect
        reldsl.compile("function.rel").solve(method="form", cache="runs.sqlite")"""
    assert subprocess.run([sys.executable, "-c", script], cwd=format_1).returncode == 9
    assert replay(format_1).new_calls == 0
    exported = cli(
        "cache", "export", format_1 / "function.rel", "--cache", format_1 / "runs.sqlite"
    )
    assert exported.stdout == (format_1 / "function.csv").read_text()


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
