"""Machines unlike this one: read-only installs, and Windows' commands and paths."""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import PureWindowsPath

import pytest
from helpers import ROOT, X, is_running, lines_of, python_model, solve, wait_until, write
from hypothesis import given
from hypothesis import strategies as st

import reldsl
from reldsl.runtime import portable


@pytest.mark.slow
def test_an_install_and_a_home_that_cannot_be_written(tmp_path):
    ignore = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(ROOT / "reldsl", tmp_path / "reldsl", ignore=ignore)
    shutil.copy(ROOT / "grammar" / "rel.lark", package / "syntax")
    # Root may write anywhere, but not into a file.
    for folder in {path.parent for path in package.rglob("*.py")}:
        (folder / "__pycache__").touch()
    home = str(package / "__pycache__")
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA", "XDG"))}
    script = f"""if True:
        import reldsl.sampling.ziggurat, reldsl.surrogates.fused, reldsl.surrogates.propagation
        result = reldsl.compile({X + "limit g fails when X >= 2"!r}).solve(method="pdem")
        print(reldsl.__file__, round(result.beta, 1))"""
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env={**environment, "HOME": home, "LOCALAPPDATA": home},
        capture_output=True,
        text=True,
    )
    assert done.stdout.split() == [str(package / "__init__.py"), "2.0"], done.stderr


@pytest.mark.parametrize(
    ("command", "words"),
    [
        (r"C:\SIMULIA\abaqus.bat job=beam", [r"C:\SIMULIA\abaqus.bat", "job=beam"]),
        (r'"C:\Program Files\x.exe" "D:\a b\" -q', [r"C:\Program Files\x.exe", "D:\\a b\\", "-q"]),
        (r"\\server\cae\run.exe input=E:\decks\a", [r"\\server\cae\run.exe", r"input=E:\decks\a"]),
        (r".\run.bat my\ file", [r".\run.bat", "my file"]),
    ],
)
def test_a_windows_path_keeps_its_backslashes_everywhere(command, words):
    assert portable.split_command(command) == words


@given(st.text("ab \"'\\#=\t", max_size=12))
def test_other_commands_are_split_as_a_shell_does(command):
    def words(split):
        try:
            return split(command)
        except ValueError:
            return None

    assert words(portable.split_command) == words(shlex.split) or "\\\\" in command


def test_on_windows_a_relative_program_is_found_in_the_runs_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(portable, "IS_WINDOWS", True)
    program, argument = portable.split_command(r"bin\run.bat decks\a.inp")
    assert argument == r"decks\a.inp"
    assert portable.program_path(program, tmp_path) == str(tmp_path / "bin" / "run.bat")


def test_a_missing_windows_program_is_named_as_it_was_written(tmp_path):
    block = r'command = "C:\SIMULIA\abaqus.bat job=a", inputs = [X], outputs = [y]'
    model = write(tmp_path, m_rel=f"{X}simulator s {{ {block} }}\nlimit g fails when y <= 0")
    with pytest.raises(reldsl.SimulatorError, match=r"cannot start 'C:\\SIMULIA\\abaqus\.bat'"):
        solve(model, method="form")


def test_sqlite_gets_windows_paths_without_a_host():
    paths = (r"\\server\share\a b\runs.sqlite", r"C:\50%\runs.sqlite")
    assert [portable.sqlite_uri(PureWindowsPath(path)) for path in paths] == [
        "file:////server/share/a%20b/runs.sqlite",
        "file:///C:/50%25/runs.sqlite",
    ]


def test_a_process_that_has_lost_its_parent_is_ended_too(tmp_path):
    body = "import os\ndef f(X):\n    os.system('sleep 100 & echo $! >> pids')\n    return 3 - X"
    solve(python_model(tmp_path, body), method="monte_carlo", samples=2)
    pids = lines_of(tmp_path / "pids")
    assert len(pids) == 2
    wait_until(lambda: not any(map(is_running, pids)), 10)
