"""What only a Windows Python shows. `make test-windows` runs these under Wine."""

import os
import re
import stat
import subprocess
from pathlib import Path

import pytest
from helpers import (
    IS_WINDOWS,
    PYTHON,
    X,
    command_model,
    lines_of,
    python_model,
    solve,
    stored,
    write,
)

import reldsl
from reldsl.simulators.fingerprinting.bundle import bundle
from reldsl.simulators.fingerprinting.sources import is_users
from reldsl.simulators.job import Blame, pack_values
from reldsl.simulators.running.commands import run_command
from reldsl.simulators.running.worker import Worker
from reldsl.support import portable

pytestmark = pytest.mark.skipif(not IS_WINDOWS, reason="run by `make test-windows`")
SAMPLE = {"method": "monte_carlo", "samples": 6}
READING = 'y = read("output.log", "y (\\S+)")'


@pytest.fixture
def folder(tmp_path):
    (own := tmp_path / "O'Brien" / "Brücke 1").mkdir(parents=True)
    return own


def job_of(model):
    return bundle(reldsl.compile(model)._compiled.problem.simulators[0])


@pytest.mark.parametrize(
    "call",
    [
        "subprocess.check_output([os.path.abspath('lo' + 'ad.bat')])",
        "subprocess.check_output('lo' + 'ad', shell=True)",
        "os.popen('\"' + os.path.abspath('lo' + 'ad.bat') + '\"').read()",
    ],
)
def test_an_edit_to_a_batch_file_that_a_function_starts(folder, call):
    model = python_model(folder, f"import os, subprocess\ndef f(X): return float({call}) - X")
    for load in (3, 2):
        write(folder, load_bat=f"@echo {load}")
        assert solve(model, method="form").beta == pytest.approx(load)


def test_simulators_may_print_greek(folder):
    function = python_model(folder, "def f(X): print('σ'); raise ValueError('no mesh')")
    with pytest.raises(reldsl.SimulatorError, match=r"(?s)no mesh.*\| σ"):
        solve(function, **SAMPLE)
    options = f'command = "{PYTHON} s.py", files = ["s.py"], y = read("output.log", "σ = (\\S+)")'
    assert solve(command_model(folder, options, s_py="print('σ = -1')"), **SAMPLE).pf == 1


@pytest.mark.parametrize("ending", ["ctypes.cdll.ucrtbase.exit(1)", "os._exit(1)", "os._exit(15)"])
def test_a_function_that_stops_with_1_is_a_failed_run(folder, ending):
    body = f"import ctypes, os\ndef f(X):\n  print(X, file=open('log', 'a'), flush=True)\n  return 9 if X < 0.5 else {ending}"
    result = solve(python_model(folder, body, "on_error = failure"), **SAMPLE)
    assert 0 < result.pf == solve(f"{X}limit g fails when X >= 0.5", **SAMPLE).pf
    assert len(lines_of(folder / "log")) == 6


@pytest.mark.parametrize("status", [1, -1])
def test_a_kill_with_the_same_status_is_a_fault_of_the_machine(folder, status):
    body = f"import _winapi\ndef f(X): _winapi.TerminateProcess(_winapi.GetCurrentProcess(), {status % 2**32})"
    model = python_model(folder, body, "on_error = failure")
    with pytest.raises(reldsl.SimulatorError, match="fault of the machine"):
        solve(model, **SAMPLE)
    assert stored(model)["runs"] == 0


@pytest.mark.parametrize(
    "options",
    ['"run.bat"', '"run"', '"run.bat", shell = true', '"RUN.bat", files = ["RUN.bat"]', r'".\run"'],
)
def test_a_batch_file_beside_the_model_runs_from_any_folder(folder, tmp_path, monkeypatch, options):
    write(tmp_path, run_bat="@echo y 99")
    monkeypatch.chdir(tmp_path)
    for y, pf in ((1, 0), (-1, 1)):
        model = command_model(folder, f"command = {options}\n{READING}", run_bat=f"@echo y {y}")
        assert [(r.pf, r.new_calls) for r in (solve(model, **SAMPLE) for _ in "12")] == [
            (pf, 6),
            (pf, 0),
        ]


@pytest.mark.parametrize("spell", [str, Path.as_posix])
def test_a_script_named_by_a_path_with_an_apostrophe_and_a_space(folder, spell):
    for y, pf in ((1, 0), (-1, 1)):
        script = write(folder, s_py=f"print('y {y}')")
        word = re.sub(r"([^\\/]* [^\\/]*)", r"'\1'", spell(script))
        model = command_model(folder, f'command = "{PYTHON} {word}"\n{READING}')
        assert solve(model, **SAMPLE).pf == pf


def test_a_result_that_is_missing_from_the_runs_folder_is_a_failed_run(folder):
    script = "import os, sys; sys.exit(f'cannot open {os.getcwd()}{os.sep}job.dat for reading')"
    options = f'command = "{PYTHON} s.py", files = ["s.py"], on_error = failure'
    model = command_model(folder, options, s_py=script)
    assert solve(model, **SAMPLE).failed_runs == 6


@pytest.mark.parametrize(
    ("command", "blame"),
    [
        ("solver deck", Blame.SET_UP),
        ("cd . && solver>out", Blame.SET_UP),
        ("type solver", Blame.RUN),
        ("call paths.bat && Befehl", Blame.RUN),
    ],
)
def test_cmd_ends_with_1_and_in_any_language_for_a_missing_program(
    folder, monkeypatch, command, blame
):
    def as_on_windows(*_, stdout, **__):
        """Wine's cmd ends with 9009."""
        stdout.write(b'Der Befehl "solver" ist entweder falsch geschrieben oder ...')
        return 1

    monkeypatch.setattr(subprocess, "call", as_on_windows)
    job = job_of(command_model(folder, f'command = "{command}", shell = true'))
    (folder / "run").mkdir()
    assert run_command(job, pack_values([0.0]), folder / "run").blame is blame


def test_no_run_has_a_unc_working_folder(folder, monkeypatch):
    job = job_of(command_model(folder, 'command = "exit 1", shell = true'))
    worker = Worker(job, Path(r"\\server\share\model\.reldsl\runs"), lambda: None)
    try:
        outcome = worker.run(pack_values([0.0]))
    finally:
        worker.close()
    assert outcome.blame is Blame.RUN and outcome.folder.startswith("C:")
    # As for a mapped drive.
    monkeypatch.setattr(os.path, "realpath", lambda _: r"\\server\share\model")
    assert portable.real_path(r"P:\model") == r"P:\model" and portable.is_on_network(
        Path(r"P:\model")
    )


def test_a_store_in_a_folder_that_is_marked_read_only(folder, monkeypatch):
    def marked(path, **options):
        """Wine keeps no such mark on a folder."""
        found = usual(path, **options)
        return os.stat_result((found.st_mode & ~0o222, *found[1:])) if path == folder else found

    model, usual = python_model(folder, "def f(X): return X"), Path.stat
    monkeypatch.setattr(Path, "stat", marked)
    assert not folder.stat().st_mode & stat.S_IWRITE
    assert solve(model, cache=folder / "runs.sqlite", **SAMPLE).new_calls == 6


def test_folders_with_the_names_of_unix_system_folders_are_the_users():
    assert is_users(os.path.abspath(r"\dev\bridge\loads.py")) and not is_users(os.__file__)
