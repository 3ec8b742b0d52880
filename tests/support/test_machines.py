"""Machines unlike this one: read-only installs, and Windows' commands and paths."""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import PureWindowsPath

import pytest
from helpers import (
    ROOT,
    X,
    command_model,
    is_running,
    lines_of,
    on_posix,
    posix_only,
    python_model,
    run_command,
    solve,
    start_command,
    wait_until,
    write,
)
from hypothesis import given
from hypothesis import strategies as st

import reldsl
from reldsl.language.syntax import tokens
from reldsl.support import portable
from reldsl.support.command_lines import program_path, split_command, whole_paths
from reldsl.support.threads import _blas


@posix_only
@pytest.mark.slow
def test_an_install_and_a_home_that_cannot_be_written(tmp_path):
    ignore = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(ROOT / "reldsl", tmp_path / "reldsl", ignore=ignore)
    shutil.copy(ROOT / "grammar" / "rel.lark", package / "language" / "syntax")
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
        on_posix(r".\run.bat my\ file", [r".\run.bat", "my file"]),
        (r"C:\O'Brien\a.exe C:\James'\b 'c d'", [r"C:\O'Brien\a.exe", r"C:\James'\b", "c d"]),
    ],
)
def test_a_windows_path_keeps_its_backslashes_everywhere(command, words):
    assert split_command(command) == words


@posix_only
@given(st.text("ab \"'\\#=\t", max_size=12))
def test_other_commands_are_split_as_a_shell_does(command):
    def words(split):
        try:
            return split(command)
        except ValueError:
            return None

    assert words(split_command) == words(shlex.split) or "\\\\" in command


def test_on_windows_a_relative_program_is_found_in_the_runs_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(portable, "IS_WINDOWS", True)
    program, argument = split_command(r"bin\run.bat decks\a.inp")
    assert argument == r"decks\a.inp"
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin" / "run.bat").touch(0o755)
    for name in (program, r"bin\run"):
        assert program_path(name, tmp_path) == str(tmp_path / "bin" / "run.bat")
    assert split_command("x O'Brien.inp -e'a b'") == ["x", "O'Brien.inp", "-ea b"]


def test_whole_paths_in_running_text(tmp_path):
    (folder := tmp_path / "My old Projects").mkdir()
    (folder / "a b.txt").touch()
    for text, paths in {
        r"cannot open D:/x/y.dat, nor 'E:\a b\c d': gone": ["D:/x/y.dat", r"E:\a b\c d"],
        r"in=\\server\O'Brien\k.txt (ok) and 1 / 2": [r"\\server\O'Brien\k.txt"],
        f"cp {folder / 'a b.txt'} c/d": [str(folder / "a b.txt")],
        f"no {folder / 'job.dat'} was found at /x/y.": [str(folder / "job.dat"), "/x/y"],
    }.items():
        assert [*whole_paths(text)] == paths


def test_a_program_whose_path_has_spaces_is_told_to_be_quoted(tmp_path):
    (program := tmp_path / "My Programs" / "solver.exe").parent.mkdir()
    program.touch()
    with pytest.raises(reldsl.SimulatorError, match="needs quotation marks"):
        solve(command_model(tmp_path, f'command = "{program} deck"'), method="form")


@pytest.mark.slow
def test_a_reader_that_has_left_costs_neither_the_report_nor_the_status(tmp_path):
    model = write(tmp_path, m_rel=f"{X}limit g fails when X >= 2\nrequire beta >= 3")
    assert "β" in run_command("solve", model).stdout
    for words, status in (
        (["sweep", model, "--help"], 0),
        (["solve", model, "--report", tmp_path / "r.html"], 4),
    ):
        process = start_command(*words)
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == ("", status)
    assert (tmp_path / "r.html").exists()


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
    body = """
        import subprocess, sys
        START = "import subprocess, sys; print(subprocess.Popen(sys.argv[1:]).pid, file=open('pids', 'a'))"
        def f(X):
            python = [sys.executable, "-S", "-c"]
            subprocess.run([*python, START, *python, "import time; time.sleep(100)"])
            return 3 - X
    """
    solve(python_model(tmp_path, body), method="monte_carlo", samples=2)
    pids = lines_of(tmp_path / "pids")
    assert len(pids) == 2
    wait_until(lambda: not any(map(is_running, pids)), 10)


def test_the_installed_threadpoolctl_finds_numpys_blas():
    """3.2 does not, and a solve would then round by the number of cores."""
    assert _blas().info()


@pytest.mark.parametrize("damage", [b"", b"\x00" * 500, slice(3000)], ids=["empty", "zeros", "cut"])
def test_damaged_tables_of_the_parser_are_made_again(damage, tmp_path, monkeypatch, capsys):
    path = tmp_path / "tables"
    monkeypatch.setattr(tokens, "_tables_file", lambda: str(path))
    tokens.grammar.__wrapped__()
    whole = path.read_bytes()
    path.write_bytes(whole[damage] if isinstance(damage, slice) else damage)
    for _ in ("made again", "read"):
        assert next(tokens.grammar.__wrapped__().lex("a~")).type == "NAME"
    assert len(path.read_bytes()) > len(whole) / 2 and not capsys.readouterr().err
