"""What is damaged, interrupted or only cached beside a solve costs no run and shows no traceback."""

import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest
from helpers import X, cli, python_model, stored, write

import reldsl


def line(X):
    return X + 3


@pytest.fixture
def solved(tmp_path):
    block = "simulator sim { inputs = [X], outputs = [y] }"
    path = write(tmp_path, m_rel=f"{X}{block}\nlimit g fails when y <= 0")
    model = reldsl.compile(path, simulators={"sim": line})
    return path, model, model.solve(method="form"), tmp_path / ".reldsl" / "runs.sqlite"


def test_the_runs_of_a_bound_function_are_shown_and_exported(solved):
    path, _, result, _ = solved
    assert stored(path)["runs"] == result.calls and stored(path)["other_versions"] == 0
    header, *rows = cli("cache", "export", path).stdout.splitlines()
    assert header == "X,y,run error" and len(rows) == result.calls and "0.0,3.0," in rows


def damage(store, table, column, value):
    with closing(sqlite3.connect(store)) as db, db:
        db.execute(
            f"UPDATE {table} SET {column} = {value} WHERE rowid = (SELECT min(rowid) FROM {table})"
        )


@pytest.mark.parametrize(
    ("column", "value"),
    [
        *(("outputs", own) for own in ("x'0102'", "'text'", "7", "NULL", "x'000000000000f87f'")),
        *(("inputs", own) for own in ("x'01'", "'text'", "x'000000000000f03f'")),
        ("seconds", "'long'"),
        ("allowance", "'{'"),
    ],
)
def test_a_damaged_run_is_made_again_and_the_others_are_kept(solved, column, value):
    path, model, first, store = solved
    damage(store, "runs", column, value)
    assert "1 stored runs are damaged" in cli("cache", "export", path).stderr
    again = model.solve(method="form")
    assert (again.pf, again.new_calls) == (first.pf, 1)
    assert any("damaged" in warning for warning in again.warnings)
    assert model.solve(method="form").new_calls == 0


@pytest.mark.slow
def test_no_damaged_cell_gives_a_traceback(tmp_path):
    """In any column of any table."""
    path = write(
        tmp_path,
        m_rel=f"{X}simulator sim {{ inputs = [X], outputs = [y] }}\nlimit g fails when y <= 0",
        a_txt="3",
    )
    data = str(tmp_path / "a.txt")
    model = reldsl.compile(path, simulators={"sim": lambda X: X + float(Path(data).read_text())})
    keys, store = {"max_calls": 1}, tmp_path / ".reldsl" / "runs.sqlite"
    model.solve(**keys)
    shutil.copy(store, tmp_path / "whole.sqlite")
    with closing(sqlite3.connect(store)) as db:
        query = "SELECT m.name, c.name FROM sqlite_master m, pragma_table_info(m.name) c WHERE m.type = 'table' AND c.name != 'id'"
        cells = [
            own
            for own in db.execute(query)
            if own[0] != "sqlite_sequence" and own != ("versions", "simulator")
        ]
    refused = 0
    for table, column in cells:
        for value in ("x'00ff'", "'[{'", "7"):
            shutil.copy(tmp_path / "whole.sqlite", store)
            damage(store, table, column, value)
            try:
                model.solve(**keys)
            except reldsl.SimulatorError as error:
                assert "damaged" in str(error)
                refused += 1
    assert 0 < refused < 2 * len(cells)


@pytest.mark.parametrize("prefix", ["bytecode", "site-packages/bytecode"])
def test_cached_bytecode_is_no_part_of_a_simulator(tmp_path, monkeypatch, prefix):
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
    monkeypatch.setenv("PYTHONPYCACHEPREFIX", str(tmp_path / prefix))
    body = "import importlib\ndef f(X): return importlib.import_module('help' + 'er').g(X)"
    model = reldsl.compile(python_model(tmp_path, body))
    helper = write(tmp_path, helper_py="def g(x): return x + 3")
    assert [bool(model.solve(method="form").new_calls) for _ in range(2)] == [True, False]
    # Of the same size and time, which Python takes for the same source.
    times = helper.stat()
    write(tmp_path, helper_py="def g(x): return x + 2")
    os.utime(helper, ns=(times.st_atime_ns, times.st_mtime_ns))
    assert model.solve(method="form").beta == pytest.approx(2, abs=1e-3)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_kernel_is_compiled_again(tmp_path, suffix):
    source = write(
        tmp_path, own_py="from reldsl.support.jit import kernel\ndef plain(x): return 2 * x"
    )

    def fresh():
        names = {"__name__": "__main__"}
        exec(compile(source.read_text(), str(source), "exec"), names)
        return names["kernel"]()(names["plain"])

    assert fresh()(2) == 4
    (cached,) = tmp_path.rglob(f"*.{suffix}")
    cached.write_bytes(cached.read_bytes()[:40])
    assert fresh()(3) == 6
    mended = fresh()
    assert mended(4) == 8 and sum(mended.stats.cache_hits.values()) == 1


@pytest.mark.parametrize("module", ["typer", "numpy"])
def test_ctrl_c_during_the_first_import(tmp_path, module):
    script = f"""
        import runpy, signal, sys
        class Interrupting:
            def find_spec(self, name, *_):
                if name == "{module}":
                    try:
                        signal.raise_signal(signal.SIGINT)
                    except KeyboardInterrupt:
                        raise ImportError("as a compiled module does") from None
        sys.meta_path.insert(0, Interrupting())
        sys.argv[1:] = ["solve", "m.rel"]
        runpy.run_module("reldsl", run_name="__main__")
        """
    command = [sys.executable, write(tmp_path, start_py=script)]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (130, "interrupted\n")
