"""No edit to what a simulator reads gives the old simulator's results, and no other edit loses a run.

Throughout, the margin is R - load with R normal (10, 1): β is 3 for a load of 7, and 1 for 9.
"""

import os
import py_compile
import shutil
import sys
import tempfile
from pathlib import Path

import pytest
from helpers import (
    IS_WINDOWS,
    PYTHON,
    cli,
    command_model,
    posix_only,
    python_model,
    same_fields,
    solve,
    stored,
    write,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import reldsl
from reldsl.simulators.job import pack_values
from reldsl.simulators.resources import Resources, open_runners
from reldsl.simulators.runner import Order
from reldsl.support.interrupts import Interrupt

R = "R ~ Normal(mean = 10, std = 1)\n"
PRELUDE = "import glob, importlib, os, subprocess, sys\nfrom pathlib import Path\n"
CAT = "type" if IS_WINDOWS else "cat"
# Reads k.txt by a program, and without a word that names it.
UNSEEN = f"float(subprocess.getoutput({'type k.t^xt' if IS_WINDOWS else 'cat k.t*'!r}))"


def model_with(folder, load, before="", options=""):
    folder.mkdir(exist_ok=True)
    body = f"{PRELUDE}{before}\ndef f(R):\n    return R - {load}\n"
    return python_model(folder, body, options, variables=R, inputs="R")


def put(path, text):
    """With the old time, which is all that Python's bytecode cache and many tools look at."""
    path.parent.mkdir(parents=True, exist_ok=True)
    before = path.stat() if path.exists() else None
    path.write_text(text, newline="")
    if before:
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def form(model, **keys):
    return solve(model, method="form", **keys)


def set_aside(result):
    return " ".join(warning for warning in result.warnings if "set aside" in warning)


# By the way it is read: the file, its text, the load, and what comes before the function.
READERS = {
    "unlisted": ("k.txt", "{}", "float(open('k.' + 'txt').read())", ""),
    "at import": ("k.txt", "{}", "K", "K = float(Path('k').with_suffix('.txt').read_text())"),
    "numpy": ("../data/k.csv", "{}", "float(np.loadtxt('../data/k.csv'))", "import numpy as np"),
    "computed": ("case_b.py", "K = {}", "importlib.import_module('case_' + chr(98)).K", ""),
    "sys.path": ("../lib/h.py", "K = {}", "h.K", "sys.path.insert(0, '../l' + 'ib'); import h"),
    "script": ("my t.py", "print({})", "float(subprocess.check_output([sys.executable, '-S', 'my t' + '.py']))", ""),
    "in a shell": ("my t.py", "print({})", "float(subprocess.check_output(sys.executable + ' -S \"my t' + '.py\"', shell=True))", ""),
    "program": ("k.dat", "{}", f"float(subprocess.check_output('{CAT} ' + NAME, shell=True))", "NAME = 'k.dat'"),
    "rare": ("k.txt", "{}", "(float(open('k.' + 'txt').read()) if R < 9.9 else K)", f"K = {UNSEEN}"),
    # As `shutil.copy2` does on Windows from Python 3.12, and nothing else that can be seen.
    "copied": ("k.txt", "{}", "(sys.audit('_winapi.CopyFile2', 'k.' + 'txt', 'deck', 0) or K)", f"K = {UNSEEN}"),
}  # fmt: skip


@pytest.mark.slow_after_first
@pytest.mark.parametrize("reader", READERS)
def test_an_edit_is_seen_however_the_file_is_read(tmp_path, reader):
    name, text, load, before = READERS[reader]
    model, file = model_with(tmp_path / "m", load, before), tmp_path / "m" / name
    put(file, text.format(7))
    assert form(model).beta == pytest.approx(3)
    assert form(model).new_calls == 0
    put(file, text.format(9))
    result = form(model)
    assert result.beta == pytest.approx(1)
    assert f"because {name} changed" in set_aside(result)
    put(file, text.format(7))
    undone = form(model)
    assert (undone.beta, undone.new_calls, set_aside(undone)) == (pytest.approx(3), 0, "")


def test_bytecode_that_python_takes_for_current_is_not_run(tmp_path):
    name, text, load, _ = READERS["computed"]
    model = model_with(tmp_path, load)
    put(tmp_path / name, text.format(7))
    py_compile.compile(tmp_path / name, invalidation_mode=py_compile.PycInvalidationMode.TIMESTAMP)
    assert form(model).beta == pytest.approx(3)
    put(tmp_path / name, text.format(9))
    assert form(model).beta == pytest.approx(1)


def test_a_file_that_appears_in_a_folder_that_the_run_lists(tmp_path):
    model = model_with(tmp_path, "5 - 2 * len(os.listdir('sto' + 'reys'.lower()))")
    put(tmp_path / "storeys" / "first", "")
    assert form(model).beta == pytest.approx(3)
    assert form(model).new_calls == 0
    put(tmp_path / "storeys" / "second", "")
    assert form(model).beta == pytest.approx(1)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "load",
    [
        "(float(open('extra.txt').read()) if os.path.exists('extra.txt') else 0)",
        "optional('ex' + 'tra.txt')",
        "sum(float(open(name).read()) for name in glob.glob('e*.txt'))",
        "sum(float(path.read_text()) for path in Path().glob('e*.txt'))",
    ],
)
def test_a_file_that_appears(tmp_path, load):
    before = (
        "def optional(name):\n  try: return float(open(name).read())\n  except OSError: return 0"
    )
    model = model_with(tmp_path, f"7 - {load}", before)
    assert form(model).beta == pytest.approx(3)
    write(tmp_path, notes_md="unrelated")
    assert form(model).new_calls == 0
    write(tmp_path, extra_txt="2")
    assert form(model).beta == pytest.approx(1)


def test_an_environment_variable(tmp_path, monkeypatch):
    model = model_with(
        tmp_path, "float(os.environ.get('SNOW', 7)) + 0 * len(os.getenv('HOST', ''))"
    )
    form(model)
    monkeypatch.setenv("HOST", "licence server")
    assert [form(model).new_calls for _ in range(2)] == [1, 0]
    monkeypatch.setenv("SNOW", "9")
    result = form(model)
    assert result.beta == pytest.approx(1) and "SNOW" in set_aside(result)


@posix_only
@pytest.mark.slow_after_first
@pytest.mark.parametrize("kind", ["listed", "read", "resolved"])
def test_links_are_followed(tmp_path, kind):
    for case, load in (("a", "7"), ("b", "9")):
        put(tmp_path / case / "k.txt", load)
    link = tmp_path / "m" / "data" / "case"
    link.parent.mkdir(parents=True)
    link.symlink_to(tmp_path / "a")
    (link.parent / "loop").symlink_to(link.parent)
    if kind == "listed":
        options = 'command = "sh go.sh", files = ["data", "go.sh"], templates = ["r"]'
        script = 'awk "BEGIN { print $(cat r) - $(cat data/case/k.txt) }" > outputs.json'
        put(tmp_path / "m" / "r", "{{R}}")
        model = command_model(tmp_path / "m", options, R, "R", go_sh=script)
    else:
        path = "Path('da' + 'ta', 'case', 'k.txt')" + ".resolve()" * (kind == "resolved")
        model = model_with(tmp_path / "m", f"float({path}.read_text())")
    assert form(model).beta == pytest.approx(3, abs=0.01)
    link.unlink()
    link.symlink_to(tmp_path / "b")
    assert form(model).beta == pytest.approx(1, abs=0.01)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("spell", [str, Path.as_posix])
def test_a_file_that_a_command_names_by_its_whole_path(tmp_path, spell):
    put(load := tmp_path / "O'Brien's old loads" / "snow 1.txt", "7")
    script = "import sys; print(float(sys.argv[1]) - float(open(open('deck').read()[9:-8]).read()))"
    options = f'command = "{PYTHON} go.py {{{{R}}}}", files = ["go.py", "deck"]\n'
    options += 'y = read("output.log", "(.+)")'
    model = command_model(tmp_path, options, R, "R", go_py=script)
    (tmp_path / "deck").write_text(f"*INCLUDE {spell(load)} in full")
    assert form(model).beta == pytest.approx(3, abs=0.01)
    put(load, "9")
    assert form(model).beta == pytest.approx(1, abs=0.01)


def test_line_ends_and_a_move_are_no_edit(tmp_path):
    model = model_with(
        tmp_path / "m", "float(open('k.txt').read()) + h.K", "import h", 'files = ["l.txt"]'
    )
    write(model.parent, k_txt="7\n", h_py="K = 0\n", l_txt="a\nb\n")
    form(model)
    moved = model.parent.rename(tmp_path / "elsewhere")
    for file in filter(Path.is_file, moved.iterdir()):
        file.write_bytes(file.read_bytes().replace(*(b"\n", b"\r\n")[:: -1 if IS_WINDOWS else 1]))
    assert form(moved / model.name).new_calls == 0


def test_a_copy_that_still_reads_the_original(tmp_path):
    model = model_with(tmp_path / "m", f"float(open({str(tmp_path)!r} + '/m/k.' + 'txt').read())")
    write(model.parent, k_txt="7")
    form(model)
    copy = shutil.copytree(model.parent, tmp_path / "copy") / model.name
    write(model.parent, k_txt="9")
    assert form(copy).beta == pytest.approx(1)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "scratch",
    [
        "Path('out.txt').write_text(repr(R)); return float(Path('out.txt').read_text())",
        "os.system(f'echo {R!r} > out.txt'); return float(open('out.txt').read())",
        "os.system(f'echo {R!r} > out_{R}.txt'); return float(open(f'out_{R}.txt').read()) + 0 * len(os.listdir())",
        "os.makedirs(str(R)); os.system(f'echo {R!r} > {R}/out'); return float(open(f'{R}/out').read())",
        "n = int(open('out.txt').read()); Path('out.txt').write_text(str(n + 1)); return R",
    ],
)
@pytest.mark.parametrize("options", ["", 'files = ["out.txt"]'])
def test_a_file_that_the_runs_make_is_no_input(tmp_path, scratch, options):
    write(tmp_path, out_txt="0")
    model = model_with(tmp_path, "R + solver(R) - 7", f"def solver(R):\n    {scratch}", options)
    keys = {"method": "monte_carlo", "samples": 6}
    assert solve(model, **keys).new_calls == 6
    if options:
        write(tmp_path, out_txt="0")
    assert solve(model, **keys).new_calls == 0


def test_an_edit_to_a_deck_that_the_runs_rewrite(tmp_path):
    before = "def load(R):\n    k = open('deck').readline(); open('deck', 'w').write(k + str(R)); return float(k)"
    model, deck = model_with(tmp_path, "load(R)", before), tmp_path / "deck"
    put(deck, "7\n")
    assert [form(model).new_calls > 0 for _ in range(2)] == [True, False]
    put(deck, deck.read_text().replace("7", "9", 1))
    assert form(model).beta == pytest.approx(1)


def test_a_crash_that_a_file_caused_is_forgotten_with_that_file(tmp_path):
    model = model_with(
        tmp_path, "(float(open('k.' + 'txt').read()) or os.abort())", "", "on_error = failure"
    )
    keys = {"method": "monte_carlo", "samples": 2}
    write(tmp_path, k_txt="0")
    assert solve(model, **keys).failed_runs == 2
    write(tmp_path, k_txt="7")
    assert solve(model, **keys).failed_runs == 0


def edit_in_run(number, file):
    """Code for an editor that saves a file while this run is in progress."""
    script = f"import time; time.sleep(0.06); open({str(file)!r}, 'w').write({'K = 9' if file.suffix == '.py' else '9'!r})"
    return f"""
import ctypes, itertools
count = itertools.count(1)
def edit():
    if next(count) == {number} and not os.path.exists('edited'):
        os.mkdir('edited')
        ctypes.CDLL({"msvcrt" if IS_WINDOWS else None!r}).system({f'{sys.executable} -S -c "{script}"'.encode()!r})
    return 0
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "load", "options"),
    [
        ("k.txt", "float(open('k.txt').read())", 'files = ["k.txt"]'),
        ("h.py", "__import__('h').K", ""),
    ],
)
def test_a_listed_file_or_a_module_edited_during_the_solve_is_read_as_it_was(
    tmp_path, name, load, options
):
    write(tmp_path, k_txt="7", h_py="K = 7")
    model = model_with(tmp_path, f"{load} - edit()", edit_in_run(2, tmp_path / name), options)
    assert form(model).beta == pytest.approx(3)
    assert form(model).beta == pytest.approx(1)
    write(tmp_path, k_txt="7", h_py="K = 7")
    assert (form(model).beta, form(model).new_calls) == (pytest.approx(3), 0)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("load", "options"),
    [
        ("float(open('k.' + 'txt').read())", ""),
        (UNSEEN, 'files = ["k.txt"]'),
        (f"0 * len(open('k.txt').read()) - {UNSEEN}", 'files = ["k.txt"]'),
        (f"float(subprocess.getoutput('{CAT} ' + NAME))", ""),
    ],
)
def test_any_other_edit_during_the_solve_stops_it(tmp_path, load, options):
    before = edit_in_run(3, write(tmp_path, k_txt="7")) + "NAME = 'k.txt'" * ("NAME" in load)
    model = model_with(tmp_path, f"edit() - {load}", before, options)
    with pytest.raises(reldsl.SimulatorError, match=r"k\.txt changed during the solve"):
        form(model)
    write(tmp_path, k_txt="7")
    assert stored(model)["runs"] == 2
    assert form(model).beta == pytest.approx(3)


def test_an_edit_that_a_probe_meets_holds_for_the_runs_after_it(tmp_path):
    before = edit_in_run(2, write(tmp_path, k_txt="7"))
    problem = reldsl.compile(
        model_with(tmp_path, "edit() - float(open('k.txt').read())", before)
    )._compiled.problem
    with open_runners(problem, Resources(None, None, None, Interrupt()), 1) as (runner,):
        runner.outputs([pack_values([1.0])], Order())
        for value in (2.0, 3.0):
            with pytest.raises(reldsl.SimulatorError, match="changed during the solve"):
                runner.outputs([pack_values([value])], Order())


def test_imported_runs_are_set_aside_too(tmp_path):
    model = model_with(tmp_path, "float(open('k' + chr(46) + 'txt').read())")
    write(tmp_path, k_txt="7", notes_txt="a")
    cli("cache", "import", model, write(tmp_path, old_csv="R,y\n10,3\n8,1\n"))
    write(tmp_path, notes_txt="b")
    assert stored(model)["runs"] == 2
    write(tmp_path, k_txt="9")
    result = form(model)
    assert result.beta == pytest.approx(1) and "because k.txt changed" in set_aside(result)


FILES = [
    "sim.py",
    "near.py",
    "case_a.py",
    "../lib/far.py",
    "listed.txt",
    "loose.txt",
    "extra/1.txt",
]
SIMULATOR = """
import glob, importlib, sys
sys.path.insert(0, "../l" + "ib")
import far, near
def f(R):
    files = ["listed.txt", "lo" + "ose.txt", *glob.glob("ext" + "ra/*.txt")]
    modules = far.K + near.K + importlib.import_module("case_" + chr(97)).K
    return R - 7 - (K + modules + sum(float(open(name).read()) for name in files)) / 10
"""
EDITS = st.tuples(
    st.sampled_from([*FILES, "extra/2.txt"]), st.integers(0, 2), st.sampled_from(["\n", "\r\n"])
)


@pytest.mark.slow
@pytest.mark.same_everywhere
@settings(max_examples=int(os.environ.get("RELDSL_EXAMPLES", 6)))
@given(st.lists(EDITS, min_size=4, max_size=4))
def test_random_edits_never_give_another_result_than_no_cache(edits):
    def edit(name, value, line_end):
        text = SIMULATOR * (name == "sim.py") + "K = " * name.endswith(".py") + f"{value}\n"
        put(model.parent / name, text.replace("\n", line_end))

    with tempfile.TemporaryDirectory() as root:
        model = model_with(Path(root, "m"), "0", options='files = ["listed.txt"]')
        for name in FILES:
            edit(name, 0, "\n")
        form(model)
        for change in edits:
            edit(*change)
            assert same_fields(form(model), form(model, cache=False))
