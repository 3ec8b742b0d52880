"""A fault of the machine is tried again or stops the solve. It is never a failure of the structure."""

import errno
import os
import sqlite3
from collections import namedtuple
from contextlib import closing

import numpy as np
import pytest
from helpers import (
    X,
    bound,
    cli,
    command_model,
    lines_of,
    on_posix,
    posix_only,
    python_model,
    solve,
    stored,
    write,
)

import reldsl
from reldsl.simulators.fingerprinting.bundle import bundle
from reldsl.simulators.job import Blame, pack_values
from reldsl.simulators.running import faults
from reldsl.simulators.running.commands import run_command
from reldsl.simulators.storing.store import Store

SAMPLE = {"method": "monte_carlo", "samples": 12}
COUNTED = "on_error = failure"


def faulty_model(folder, fault):
    """Meets the fault from its sixth run on, while the file `broken` is there."""
    (folder / "broken").touch()
    body = f"""
        import errno, os, subprocess
        def f(X):
            open("log", "a").write("run\\n")
            if len(open("log").read()) > 20 and os.path.exists("broken"):
                {fault}
            return 9 - X
    """
    return python_model(folder, body, COUNTED)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("raise OSError(errno.ENOSPC, 'Kein Speicherplatz')", "Errno 28"),
        ("print('forrtl: No space left on device'); return None", "No space left"),
        ("raise RuntimeError('solver') from MemoryError()", "RuntimeError"),
        ("open('soil.txt')", "soil.txt"),
        ("import not_installed_here", "not_installed_here"),
        ("os.kill(os.getpid(), 9)", "(signal|status) 9"),
        ("subprocess.run(['no_such_solver'])", "FileNotFoundError"),
        on_posix("subprocess.run('kill -9 $$', shell=True, check=True)", "9"),
    ],
)
def test_a_lasting_fault_stops_the_solve_and_is_not_stored(tmp_path, fault, cause):
    model = faulty_model(tmp_path, fault)
    with pytest.raises(reldsl.SimulatorError, match=cause):
        solve(model, **SAMPLE)
    assert (stored(model)["runs"], stored(model)["failed"]) == (5, 0)
    (tmp_path / "broken").unlink()
    result = solve(model, **SAMPLE)
    assert (result.pf, result.new_calls) == (0, 7)


def test_a_single_kill_is_tried_again(tmp_path):
    model = faulty_model(tmp_path, "os.remove('broken'); os.kill(os.getpid(), 15)")
    result = solve(model, **SAMPLE)
    assert (result.pf, result.failed_runs, len(lines_of(tmp_path / "log"))) == (0, 0, 13)


@posix_only
@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("echo 'write: Disk quota exceeded'; exit 1", "quota"),
        ("kill -9 $$", "signal 9"),
        ("sh -c 'kill -9 $$'; exit $?", "status 137"),
        ("kill -9 $PPID", "its process was killed"),
        ("cat /no/such/share/mesh.inp", "there is no /no/such/share/mesh.inp"),
        ("cat loads.txt", 'add "loads.txt"'),
    ],
)
def test_faults_around_a_command(tmp_path, script, cause):
    options = f'command = "sh go.sh", files = ["go.sh"], {COUNTED}'
    model = command_model(tmp_path, options, go_sh=script, loads_txt="1")
    with pytest.raises(reldsl.SimulatorError, match=cause):
        solve(model, **SAMPLE)
    assert stored(model)["runs"] == 0


@posix_only
def test_a_result_missing_from_the_solvers_own_scratch_folder_is_a_failed_run(tmp_path):
    script = 'scratch=$(mktemp -d); rmdir "$scratch"; cat "$scratch/job.dat"'
    model = command_model(
        tmp_path, f'command = "sh go.sh", files = ["go.sh"], {COUNTED}', go_sh=script
    )
    assert solve(model, **SAMPLE).failed_runs == 12


@pytest.mark.parametrize("script", ["exit 1", "echo 1 > outputs.json"])
def test_a_full_disk_that_the_solver_says_nothing_of(tmp_path, monkeypatch, script):
    def no_space(**_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    problem = reldsl.compile(
        command_model(tmp_path, f'command = "{script}", shell = true')
    )._compiled.problem
    job = bundle(problem.simulators[0])
    assert run_command(job, pack_values([0.0]), tmp_path).blame is Blame.RUN
    monkeypatch.setattr(faults.shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(0))
    monkeypatch.setattr(faults.tempfile, "TemporaryFile", no_space)
    outcome = run_command(job, pack_values([0.0]), tmp_path)
    assert (outcome.outputs, outcome.blame) == (None, Blame.MACHINE)


def test_a_result_that_a_functions_program_did_not_write_is_a_failed_run(tmp_path):
    body = """
        import os
        def f(X):
            os.system(f"echo 1 > out_{X}" if X > 0 else "exit 0")
            return float(open(f"out_{X}").read())
    """
    model = python_model(tmp_path, body, COUNTED)
    result = solve(model, **SAMPLE)
    assert result.pf == solve(f"{X}limit g fails when X <= 0", **SAMPLE).pf
    assert solve(model, **SAMPLE).new_calls == 0


def test_a_run_that_the_store_has_no_room_for_is_printed(tmp_path, monkeypatch):
    def full(*_, **__):
        raise sqlite3.OperationalError("database or disk is full")

    model = python_model(tmp_path, "def f(X): return 9 - X")
    with monkeypatch.context() as patch:
        patch.setattr(Store, "put", full)
        said = cli("solve", model).stderr
    assert "cannot grow" in said
    cli("cache", "import", model, write(tmp_path, run_csv="\n".join(said.splitlines()[-2:])))
    assert stored(model)["runs"] == 1


def test_a_vectorised_call_that_lacks_memory_is_made_smaller():
    def hungry(X):
        if len(X) > 20:
            raise MemoryError
        return 1 - X

    keys = {"method": "monte_carlo", "samples": 500}
    result = bound(hungry, options=f"vectorized = true, {COUNTED}").solve(**keys)
    assert (result.pf, result.failed_runs) == (solve(f"{X}limit g fails when X >= 1", **keys).pf, 0)
    with pytest.raises(reldsl.SimulatorError, match="not found"):
        bound(lambda X: np.loadtxt("none.txt"), options=f"vectorized = true, {COUNTED}").solve(
            **keys
        )


def test_a_fault_that_an_older_release_stored_is_run_again(tmp_path):
    model = python_model(tmp_path, "def f(X): return 9 - X", COUNTED)
    solve(model, **SAMPLE)
    errors = [
        "OSError: [Errno 28] No space",
        "its process was killed by signal 9 (Killed)",
        "diverged",
    ]
    with closing(sqlite3.connect(tmp_path / ".reldsl" / "runs.sqlite")) as store, store:
        store.executemany(
            "UPDATE runs SET outputs = NULL, allowance = 'timeout=None retries=0', error = ? WHERE id = ?",
            [(error, id) for id, error in enumerate(errors, 1)],
        )
    result = solve(model, **SAMPLE)
    assert (result.new_calls, result.failed_runs) == (2, 1)


def test_only_the_failed_runs_can_be_forgotten(tmp_path):
    model = faulty_model(tmp_path, "raise RuntimeError('no licence')")
    assert solve(model, **SAMPLE).failed_runs == 7
    (tmp_path / "broken").unlink()
    assert solve(model, **SAMPLE).failed_runs == 7
    assert cli("cache", "clear", model, "--failed").stdout == "deleted 7 failed runs\n"
    result = solve(model, **SAMPLE)
    assert (result.failed_runs, result.new_calls) == (0, 7)
