import os
import shutil
import sqlite3
from contextlib import closing
from types import SimpleNamespace

import psutil
import pytest
from helpers import (
    IS_WINDOWS,
    RS,
    X,
    assert_hits,
    bound,
    cli,
    lines_of,
    python_model,
    same_fields,
    solve,
    start_command,
    stored,
    strict_json,
    wait_until,
    write,
)

import reldsl
from reldsl.simulators.storing.store import Run, Store

LINEAR = "def f(X): return 3 - X"
SAMPLE = {"method": "monte_carlo", "samples": 200}


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "keys", [{"method": "form"}, {"method": "sorm"}, {"method": "subset", "samples": 100}, {}]
)
def test_a_repeated_solve_makes_no_new_calls(tmp_path, keys):
    model = python_model(tmp_path, "def f(R, S): return R - S", variables=RS, inputs="R, S")
    first, second = solve(model, **keys), solve(model, **keys)
    assert (first.new_calls, second.new_calls) == (first.calls, 0)
    assert same_fields(first, second)
    assert stored(model)["runs"] == first.calls
    assert (tmp_path / ".reldsl" / ".gitignore").read_text() == "*\n"


def test_a_new_threshold_or_a_larger_sample_keeps_every_run(tmp_path):
    model = reldsl.compile(
        python_model(tmp_path, LINEAR, limit="y <= t", variables=f"{X}threshold t = 0\n")
    )
    model.solve(**SAMPLE)
    assert model.with_values(t=2).solve(**SAMPLE).new_calls == 0
    assert model.solve(method="monte_carlo", samples=333).new_calls == 133


def test_a_solve_stored_by_another_release_starts_from_its_runs(tmp_path, monkeypatch):
    model = reldsl.compile(python_model(tmp_path, LINEAR))
    with monkeypatch.context() as earlier:
        earlier.setattr("reldsl.solving.solve.METHODS_VERSION", "0.1.0")
        first = model.solve()
    assert model.solve().runs_by["stored"] == first.calls


@pytest.mark.slow_after_first
@pytest.mark.parametrize("edited", ["sim.py", "helper.py"])
def test_an_edited_simulator_gets_none_of_the_old_runs(tmp_path, edited):
    path = python_model(tmp_path, "from helper import g\ndef f(X): return g(X) + 3")
    write(tmp_path, helper_py="def g(X): return 3 - X - 3")
    model = reldsl.compile(path)
    assert_hits(model.solve(), 1.3499e-3)
    # Same size and same time, which Python's own bytecode cache takes for the same file.
    file, before = tmp_path / edited, (tmp_path / edited).stat()
    file.write_text(file.read_text().replace("3", "2", 1))
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    result = model.solve()
    assert_hits(result, 2.27501e-2)
    assert result.new_calls == result.calls
    assert stored(path)["other_versions"] > 0


@pytest.mark.slow
def test_version_and_cache_keys(tmp_path):
    assert solve(python_model(tmp_path, LINEAR, "cache = false"), **SAMPLE).new_calls == 200
    assert not (tmp_path / ".reldsl").exists()
    counts = [
        solve(python_model(tmp_path, LINEAR, f"version = {v}"), **SAMPLE).new_calls
        for v in (1, 1, 2)
    ]
    assert counts == [200, 0, 200]


def test_a_bound_function_is_known_by_its_code_and_the_values_it_reads(tmp_path):
    settings, log, count = {"level": 3}, [], 0

    def margin(X):
        nonlocal count
        count += 1
        log.append(X)
        return settings["level"] - X

    keys = {"method": "form", "cache": tmp_path / "runs.sqlite"}
    first = bound(margin).solve(**keys)
    assert bound(margin).solve(**keys).new_calls == 0
    assert first.calls == len(log) == count
    settings["level"] = 2
    assert bound(margin).solve(**keys).beta == pytest.approx(2)
    assert [
        bound(f).solve(**keys).beta for f in (lambda X: 4 - X, lambda X: 5 - X)
    ] == pytest.approx([4, 5])


def test_a_bound_object_is_known_by_its_state_but_not_by_its_counters():
    class Beam:
        def __init__(self):
            self.level, self.runs, self.log = 3, 0, []

        def __call__(self, X):
            self.runs += len([X])
            self.log.append(X)
            return self.level - X

    model = bound(beam := Beam())
    assert [model.solve(method="form").new_calls for _ in range(2)] == [beam.runs, 0]
    beam.level = 2
    assert model.solve(method="form").beta == pytest.approx(2)


def logging_model(tmp_path, hang_after=10**9):
    body = f"""
        import os, time
        def f(X1, X2):
            with open("log", "a") as log:
                log.write(f"{{X1}} {{X2}}\\n")
            while len(open("log").readlines()) > {hang_after} and not os.path.exists("go"):
                time.sleep(0.05)
            return 3 - X1 + 0.5 * abs(X2) ** 1.5
    """
    return python_model(
        tmp_path, body, variables=X.replace("X", "X1") + X.replace("X", "X2"), inputs="X1, X2"
    )


@pytest.mark.slow
def test_a_killed_solve_pays_only_for_the_run_in_flight(tmp_path):
    model = logging_model(tmp_path, hang_after=10)
    process = start_command("solve", model)
    wait_until(lambda: len(lines_of(tmp_path / "log")) == 11)
    process.kill()
    process.communicate()
    copy = shutil.copy(tmp_path / ".reldsl" / "runs.sqlite", tmp_path / "copy.sqlite")
    assert stored(model, "--cache", copy)["runs"] == stored(model)["runs"] == 10
    (tmp_path / "go").touch()
    resumed = solve(model)
    assert resumed.new_calls == resumed.calls - 10
    assert len(lines_of(tmp_path / "log")) == resumed.calls + 1
    assert same_fields(resumed, solve(model, cache=False))


@pytest.mark.slow
def test_two_solves_share_a_store(tmp_path):
    model = logging_model(tmp_path)
    flags = ["--json", "--method", "monte_carlo", "--solver", "samples=1500", "--seed"]
    processes = [start_command("solve", model, *flags, seed) for seed in (1, 2)]
    assert [strict_json(process.communicate()[0])["calls"] for process in processes] == [1500, 1500]
    assert stored(model)["runs"] == 3000


def test_no_one_can_write_while_the_log_is_checkpointed(tmp_path):
    """SQLite before 3.51.3 can lose commits otherwise."""
    path, could_write = tmp_path / "runs.sqlite", []

    def try_to_write(statement):
        if "wal_checkpoint" in statement:
            with closing(sqlite3.connect(path, timeout=0)) as other:
                try:
                    could_write.append(bool(other.execute("BEGIN IMMEDIATE")))
                except sqlite3.OperationalError:
                    could_write.append(False)

    with closing(Store(path)) as store:
        store.database._db.set_trace_callback(try_to_write)
        store.database._checkpoint_due = 0.0
        store.add(1, [Run(bytes(8), bytes(8))])
        assert store.database.value("PRAGMA wal_autocheckpoint") == 0
        copy = shutil.copy(path, tmp_path / "copy.sqlite")
    assert could_write == [False]
    with closing(Store(copy)) as store:
        assert store.totals(1).runs == 1


def run_sql(path, statement):
    with closing(sqlite3.connect(path)) as connection:
        connection.execute(statement)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(b"not a database at all" * 99), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:4096] + b"\xff" * 50_000), "damaged"),
        (lambda path: run_sql(path, "PRAGMA application_id = 7"), "not a reldsl store"),
        (lambda path: run_sql(path, "PRAGMA user_version = 99"), "newer"),
        (lambda path: path.chmod(0o444), "read-only"),
    ],
)
def test_a_store_that_cannot_be_used_is_left_alone(tmp_path, spoil, message):
    model, path = python_model(tmp_path, LINEAR), tmp_path / ".reldsl" / "runs.sqlite"
    solve(model, **SAMPLE)
    spoil(path)
    before = path.read_bytes()
    for words in (["solve"], ["cache", "clear"]):
        result = cli(*words, model)
        assert result.exit_code == 1
        assert message in result.stderr and str(path) in result.stderr
    assert path.read_bytes() == before
    assert cli("solve", model, "--no-cache", "--method", "form").exit_code == 0


def test_a_copy_whose_runs_were_left_in_the_log_says_so(tmp_path):
    model, copy = python_model(tmp_path, LINEAR), tmp_path / "copy.sqlite"
    with closing(sqlite3.connect(tmp_path / "killed.sqlite")) as killed:
        killed.executescript("PRAGMA journal_mode = WAL; CREATE TABLE runs (id)")
        shutil.copy(tmp_path / "killed.sqlite", copy)
    for words in (["solve"], ["cache", "info"]):
        assert "copy.sqlite-wal" in cli(*words, model, "--cache", copy).stderr


def on_network(monkeypatch, folder):
    mounts = [SimpleNamespace(mountpoint="/", fstype="ext4")]
    mounts.append(SimpleNamespace(mountpoint=str(folder.resolve()), fstype="nfs4"))
    monkeypatch.setattr(psutil, "disk_partitions", lambda all: mounts)
    if IS_WINDOWS:
        monkeypatch.setattr("reldsl.support.portable.is_unc", lambda _: True)


@pytest.mark.parametrize("was_local", [False, True])
def test_a_store_on_a_network_folder_needs_no_shared_memory(tmp_path, monkeypatch, was_local):
    model = python_model(tmp_path, LINEAR)
    if was_local:
        solve(model, **SAMPLE)
    on_network(monkeypatch, tmp_path)
    assert [solve(model, **SAMPLE).new_calls for _ in range(2)] == [0 if was_local else 200, 0]
    with closing(sqlite3.connect(tmp_path / ".reldsl" / "runs.sqlite")) as store:
        assert store.execute("PRAGMA journal_mode").fetchone() == ("delete",)


@pytest.mark.parametrize(
    ("name", "text"),
    [("SQLITE_PROTOCOL", "locking protocol"), ("SQLITE_IOERR_LOCK", "disk I/O error")],
)
def test_a_folder_without_locks_is_refused_with_the_remedy(tmp_path, monkeypatch, name, text):
    def refuse(*_, **__):
        error = sqlite3.OperationalError(text)
        error.sqlite_errorname = name
        raise error

    monkeypatch.setattr(sqlite3, "connect", refuse)
    said = cli("solve", python_model(tmp_path, LINEAR)).stderr
    assert "network" in said and "local disk" in said and "damaged" not in said


def test_export_clear_and_import_lose_nothing(tmp_path):
    model, table = python_model(tmp_path, LINEAR), tmp_path / "runs.csv"
    other = write(
        tmp_path,
        other_rel=model.read_text().replace("sim.py", "two.py"),
        two_py="def f(X): return 2 - X",
    )
    solve(model, **SAMPLE), solve(other, **SAMPLE)
    cli("cache", "export", model, table)
    size = (store := tmp_path / ".reldsl" / "runs.sqlite").stat().st_size
    assert "deleted 200 runs" in cli("cache", "clear", model).stdout
    assert (stored(model)["runs"], stored(other)["runs"]) == (0, 200)
    assert store.stat().st_size < size - 200 * 50
    assert "imported 200 runs" in cli("cache", "import", model, table).stdout
    assert "imported 0 runs" in cli("cache", "import", model, table).stdout
    assert solve(model, **SAMPLE).new_calls == 0


def test_runs_imported_from_a_spreadsheet_start_the_surrogate(tmp_path):
    model = python_model(tmp_path, "def f(R, S): return R - S", variables=RS, inputs="R, S")
    pairs = [(r / 2, s / 2) for r in range(3, 18, 2) for s in range(-2, 11, 2)]
    rows = "".join(f"{s};{r - s};{r};ok\r\n".replace(".", ",") for r, s in pairs)
    (tmp_path / "old.csv").write_text(
        f"Läufe von 2019\r\n\r\ns;Y (kN);R;note\r\n{rows};;;\r\n", "utf-16"
    )
    assert cli("cache", "import", model, tmp_path / "old.csv").exit_code == 0
    result = solve(model)
    assert_hits(result, 1.3499e-3)
    assert result.calls - result.new_calls == len(pairs)


def test_a_bad_table_imports_nothing(tmp_path):
    model = python_model(tmp_path, LINEAR)
    result = cli("cache", "import", model, write(tmp_path, t_csv="X,y\n1,2\n2,oops\n"))
    assert result.exit_code == 2
    assert "line 3, column 'y'" in result.stderr
    assert stored(model)["runs"] == 0
