"""Reading a solver's output: whole numbers, all matches, inputs in the command, and `reldsl run`."""

import json
import re
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import pytest
from helpers import PYTHON, X, cli, command_model, on_posix, posix_only, python_model, stored, write
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr

import reldsl
from reldsl.problem.simulator import Pattern
from reldsl.simulators.fingerprinting import fingerprint
from reldsl.simulators.job import Misread, RunFailed, pack_values, unpack_values
from reldsl.simulators.running.patterns import search

FORM = {"method": "form"}


def read(regex, text, count=1, **options):
    return search(text, Pattern("u", "out", regex, **options), count)


def script_model(folder, program, reading, options="", limit="y <= -3", **keys):
    """The program has the input as x."""
    block = f'command = "{PYTHON} s.py {{{{X}}}}"\nfiles = ["s.py"]\ny = {reading}\n{options}'
    return command_model(
        folder, block, limit=limit, s_py=f"import sys\nx = float(sys.argv[1])\n{program}", **keys
    )


@pytest.mark.parametrize(
    ("regex", "text", "cause"),
    [
        (r"U =\s*([-\d.]+)", "U = 5.0E-02", "before the exponent"),
        (r"U =\s*([-+\d.eE]+)", "U = 0.5D+01", "before the exponent"),
        (r"U =\s*([\d.]+)", "U = 0.12345-101", "before the exponent"),
        (r"U =\s*([\d.E]+)", "U = 5.0E-02", "before the exponent"),
        (r"U =\s*([\d.]+)", "U = 5.0 E-02", "before the exponent"),
        (r"U =\s*(\d+)", "U = 12.75", "before the last digits"),
        (r"U =\s*(-?\d+(\.\d+)?)", "U = 200.125", "nested"),
        (r"U =\s*(\d*\.?\d+([eE][-+]?\d+)?)", "U = 2.5e+03", "nested"),
        (r"U =\s*([-\d.]+)", "U = 3,25", "decimal comma"),
        (r"U =\s*([-\d.E]+)", "U = 1,234,567.5", "thousands"),
        (r"U.*(\d+\.\d+)", "U = 123.45", "starts inside"),
        (r"U.*(\S+)", "U = 1.5E+03", "starts inside"),
        (r"U\D*([\d.]+)", "U = -4.5", "leaves out the sign"),
        (r"U =\s*([\d.]+)", "U = -4.5", "passes over negative"),
        (r"U =\s*(\S+)", "U = 3,25", "not a number"),
        (r"U =\s*(\S+)", "U = 1.0E+02-2.0E+01", "not a number"),
        (r"U =\s*([\d,]+)", "U = 3,250", "not a number"),
    ],
)
def test_a_part_of_a_number_is_a_fault_of_the_set_up(regex, text, cause):
    with pytest.raises(Misread, match=cause):
        read(regex, f"step 1\n{text}\n")


@pytest.mark.parametrize(
    ("regex", "text", "value"),
    [
        (r"U = ([-\d.]+)", "U = -4.5 mm", -4.5),
        (r"U = ([-\d.]+)", "U = 4.5deg", 4.5),
        (r"is (\d+)", "the count is 12.", 12),
        (r"U\.+([\d.]+)", "U.....4.5", 4.5),
        (r"U = -?([\d.]+)", "U = -4.5", 4.5),
        (r"node-(\d+)", "node-12", 12),
        (r"nodes \d+-(\d+)", "nodes 12-105", 105),
        (r"nodes (\d+)", "nodes 12-105", 12),
        (r"^(\d+),", "12,5", 12),
        (r"^\d+,([^,]+)", "7,5,3", 5),
        (r"([\d.]+)$", "7,0.25", 0.25),
        (r"(U = (\S+))", "U = 2.5", 2.5),
        (r"U = (-?\d+(\.\d+)?)", "U = 25", 25),
        (r"^ -1 +21.{12}(.{12})", " -1 21 1.00000E+02-2.50000E-01-3.00000E+00", -0.25),
        (r"^(.{7})", "123.456789.012", 123.456),
        (r"U = ([-+\d,E]+)", "U = -3,25E-02", -0.0325),
        (r"U = (\S+)", "U = −2.5", -2.5),
    ],
)
def test_a_whole_number_is_read(regex, text, value):
    assert read(regex, f"{text}\n").numbers == [value]


@pytest.mark.parametrize("text", ["NaN", "*******", "-1.#IND00", "Infinity"])
def test_a_run_without_a_value_has_only_failed(text):
    with pytest.raises(RunFailed):
        read(r"U = (\S+)", f"U = 1\nU = {text}", reduction="max")


@given(
    st.floats(-1e12, 1e12).filter(bool),
    st.sampled_from(["%g", "%.3f", "%.5E", "%14.6e", "%d"]),
    st.sampled_from([".E", ",E", ".D"]),
    st.sampled_from([r"=\s*", r"=.*", r"=.*?", r"=\D*", r"=.*\s"]),
    st.sampled_from([r"\S+", r"[-\d.]+", r"[\d.]+", r"[-+\d.eE]+", r"-?\d+(\.\d+)?", r"\d+\.\d+"]),
)
def test_no_pattern_gives_another_number_than_was_printed(value, form, signs, before, group):
    printed = form % value
    text = f"U = {printed.replace('.', signs[0]).replace('E', signs[1])} mm\n"
    try:
        assert read(f"{before}({group})", text).numbers == [float(printed)]
    except (Misread, RunFailed):
        assert (before, group, signs[0]) != (r"=\s*", r"\S+", ".")


STEPS = "".join(f"{n} {a} {b}\n" for n, a, b in [(1, 2, -1), (2, -7, 4), (3, 5, 3), (4, 1, 0)])


@pytest.mark.parametrize(
    ("reduction", "plain", "absolute"),
    [
        ("max", [5, 4], [7, 4]),
        ("min", [-7, -1], [1, 0]),
        ("sum", [1, 6], [15, 8]),
        ("mean", [0.25, 1.5], [3.75, 2]),
        ("first", [2, -1], [2, 1]),
        ("last", [1, 0], [1, 0]),
    ],
)
def test_reductions_of_one_value_and_of_a_vector(reduction, plain, absolute):
    for is_absolute, right in ((False, plain), (True, absolute)):
        options = {"reduction": reduction, "is_absolute": is_absolute}
        assert read(r"^\d (\S+)", STEPS, **options).numbers == right[:1]
        assert read(r"^\d (\S+) (\S+)", STEPS, 2, **options).numbers == right


def test_rows_that_a_pattern_passes_over_or_leaves_incomplete():
    (remark,) = read(r"^\d (\d+)", STEPS, reduction="max").remarks.values()
    assert "passes over negative numbers" in remark
    assert "over NaN" in str(read(r"U = ([-+\d.E]+)", "U = 1\nU = NaN\n").remarks)
    with pytest.raises(RunFailed, match="no multiple of its 3 elements"):
        read(r"^\d (\S+)", STEPS, 3, reduction="max")


NODES = 'print("\\n".join(f"{i} {x - 5 if i == 700 else i / 1e4:.12E}" for i in range(1, 1501)))'


def test_the_greatest_of_many_rows_and_the_warning_for_the_last(tmp_path):
    reading = r'read("output.log", "^\d+ (\S+)")'
    result = reldsl.compile(
        script_model(tmp_path, NODES, f"max(abs({reading}))", limit="y >= 8")
    ).solve(**FORM)
    assert result.beta == pytest.approx(3, abs=1e-3) and not any(
        "matches" in w for w in result.warnings
    )
    for new_runs in (True, False):
        bare = reldsl.compile(script_model(tmp_path, NODES, reading, limit="y + X >= 3")).solve(
            **FORM
        )
        assert sum("matches 1,500 values" in warning for warning in bare.warnings) == 1
        assert bool(bare.new_calls) == new_runs
    last = reldsl.compile(
        script_model(tmp_path, NODES, f"last({reading})", limit="y + X >= 3")
    ).solve(**FORM)
    assert last.new_calls == 0 and not any("matches" in warning for warning in last.warnings)


@pytest.mark.parametrize(
    "reading", ["2 * {}", "abs(max({}))", "max({}, 0)", "max({}, {})", "sqrt({})"]
)
def test_an_entry_that_holds_read_is_an_output(tmp_path, reading):
    model = script_model(
        tmp_path, "print(x)", reading.replace("{}", r'read("output.log", "(\S+)")')
    )
    with pytest.raises(reldsl.ModelError, match="no way to read an output"):
        reldsl.compile(model)


def test_an_output_may_have_the_name_of_a_key(tmp_path):
    block = 'command = "echo 2 7", shell = true\ntimeout = max(read("output.log", "(\\S+)"))'
    model = command_model(tmp_path, block, outputs="timeout", limit="timeout <= X")
    assert re.search(r"timeout +7 ", cli("run", model).stdout)


@pytest.mark.parametrize("policy", ["failure", "safe"])
def test_a_cut_number_stops_the_solve_whatever_on_error_says(tmp_path, policy):
    reading = r'read("output.log", "U = ([-\d.]+)")'
    model = script_model(tmp_path, 'print("U = %E" % x)', reading, f"on_error = {policy}")
    result = cli("solve", model)
    assert result.exit_code == 1 and "before the exponent" in result.stderr
    assert stored(model)["runs"] == 0


def as_unchecked(folder, value=lambda own: own):
    """Makes the store one of a release that did not check how numbers were read."""
    with closing(sqlite3.connect(folder / ".reldsl" / "runs.sqlite")) as db, db:
        for id, outputs in db.execute("SELECT id, outputs FROM runs").fetchall():
            changed = pack_values([value(own) for own in unpack_values(outputs)])
            db.execute("UPDATE runs SET allowance = NULL, outputs = ? WHERE id = ?", (changed, id))


@pytest.mark.parametrize(
    ("group", "offset", "checks"), [(r"\S+", 5, 0), (r"[-\d.]+", 50, 0), (r"[-\d.]+", 5, 1)]
)
def test_stored_runs_that_were_read_whole_cost_one_check_at_most(tmp_path, group, offset, checks):
    reading = f'read("output.log", "U = ({group})")'
    program = f'print("U = %.9f" % (x + {offset}))'
    model = reldsl.compile(script_model(tmp_path, program, reading, limit=f"y <= {offset - 3}"))
    model.solve(**FORM)
    as_unchecked(tmp_path)
    assert [model.solve(**FORM).new_calls for _ in range(2)] == [checks, 0]


def test_stored_runs_that_were_cut_are_not_reused(tmp_path, monkeypatch):
    # The solver's format comes from outside the version, so that the first solve can fill the store.
    monkeypatch.setenv("FORMAT", "%.9f")
    program = 'import os; print("U =", os.environ["for".upper() + "MAT"] % ((x + 5) / 100))'
    reading = r'read("output.log", "U = ([-\d.]+)")'
    model = reldsl.compile(script_model(tmp_path, program, reading, limit="y <= 0.02"))
    model.solve(**FORM)
    as_unchecked(tmp_path, lambda own: 100 * own)
    monkeypatch.setenv("FORMAT", "%.9E")
    for _ in range(2):
        with pytest.raises(reldsl.SimulatorError, match=r"(?s)before the exponent.*not reused"):
            model.solve(**FORM)


ARGUMENTS = "import json, sys; json.dump(sys.argv[1:], open('words', 'w')); print('y', sys.argv[1])"


@pytest.mark.parametrize("shell", ["false", on_posix("true")])
def test_inputs_in_a_command_are_one_word_each(tmp_path, shell):
    command = f"{Path(sys.executable).as_posix()} s.py {{{{ X }}}} --p={{{{P[2]:10.2f}}}} {{{{n}}}} '{{{{print}}}}' ';'"
    block = f'command = "{command}"\nshell = {shell}\nfiles = ["s.py"]\ny = read("output.log", "y (\\S+)")'
    variables = f"{X}P[2] ~ Normal(mean = [1, 2], std = 1)\nn ~ Poisson(mean = 3)\n"
    model = command_model(tmp_path, block, variables, "X, P, n", s_py=ARGUMENTS)
    result = cli("run", model, "X=-1.25e-5")
    assert result.exit_code == 0 and not result.stderr
    words = Path(re.search("folder: (.*)", result.stdout)[1], "words").read_text()
    assert json.loads(words) == ["-1.25e-05", "--p=2.00", "3", "{{print}}", ";"]


@pytest.mark.parametrize(
    ("placeholder", "said"),
    [
        ("{{P}}", "error: 'P' is a vector"),
        ("{{X:wide}}", "error: 'wide' is not"),
        ("{{k}}", "warning: 'k' is not an input"),
    ],
)
def test_a_placeholder_in_a_command_that_would_not_be_filled(tmp_path, placeholder, said):
    variables = f"{X}P[2] ~ Normal(mean = 1, std = 1)\nconst k = 2\n"
    model = command_model(
        tmp_path, f'command = "solver {placeholder}"', variables, "X, P", limit="y <= k"
    )
    assert said in cli("check", model).stderr


def test_runs_that_read_or_got_other_values_are_another_version(tmp_path, monkeypatch):
    def new_calls(reduction):
        reading = f'{reduction}(read("output.log", "^(\\S+)"))'
        return reldsl.compile(script_model(tmp_path, "print(x)", reading)).solve(**FORM).new_calls

    with monkeypatch.context() as patch:
        # As a release did that left a command's placeholders unfilled.
        patch.setattr(fingerprint, "command_inputs", lambda _: [])
        new_calls("max")
    assert [new_calls(own) > 0 for own in ("max", "min", "max")] == [True, True, False]


def test_a_solve_with_inputs_in_its_command(tmp_path):
    model = script_model(tmp_path, 'print("%.12E" % x)', r'read("output.log", "^(\S+)")')
    assert reldsl.compile(model).solve(**FORM).pf == pytest.approx(ndtr(-3), rel=1e-3)


@pytest.mark.parametrize(
    ("command", "script"),
    [
        on_posix("sh s.sh", "no_such_solver deck"),
        on_posix("sh s.sh", "no_such_solver deck\necho done"),
        on_posix("bash s.sh", "no_such_solver deck\nseq 5000\nexit 1"),
        (f"{sys.executable} s.sh", "import subprocess\nsubprocess.run(['no_such_solver'])"),
    ],
)
def test_a_solver_that_is_not_there_is_no_failure_of_the_structure(tmp_path, command, script):
    block = f'command = "{command}"\nfiles = ["s.sh"]\non_error = failure'
    model = command_model(tmp_path, block, s_sh=script)
    with pytest.raises(reldsl.SimulatorError, match=r"(?s)no_such_solver.*install the program"):
        reldsl.compile(model).solve()
    assert stored(model)["runs"] == 0


@posix_only
def test_a_program_that_good_runs_do_without_is_not_blamed(tmp_path):
    script = 'no_such_banner\ncase $1 in -*) exit 1;; esac\necho "y $1"'
    block = 'command = "sh s.sh {{X}}"\nfiles = ["s.sh"]\non_error = failure\ny = read("output.log", "y (\\S+)")'
    variables = "X ~ Normal(mean = 1, std = 1)\n"
    model = reldsl.compile(command_model(tmp_path, block, variables, limit="y > 9", s_sh=script))
    assert model.solve(method="monte_carlo", max_calls=30).failed_runs > 0


@pytest.mark.parametrize("options", ["", "on_error = failure"])
def test_escape_codes_in_a_simulators_output_stay_text(tmp_path, options):
    program = 'print("\\033]0;title\\007U = \\033[2Jbad")'
    model = script_model(tmp_path, program, r'read("output.log", "U = (\S+)")', options)
    said = "".join(
        cli(*command, model).output for command in (["solve"], ["run"], ["cache", "export"])
    )
    assert "\\x1b[2Jbad" in said and not re.search("[\x1b\x07]", said)


BEAM = """
    load ~ Gumbel(mean = 40, cov = 0.2) [kN]
    k ~ Normal(mean = load / 20 [kN], std = 0.1)
    const gap = 3 [cm]
    simulator first { python = "sim.py:f", inputs = [load [N]], outputs = [force [kN]] }
    simulator second {
      command = "PYTHON s.py {{force}}"
      files = ["s.py"]
      inputs = [force]
      outputs = [sag [mm]]
      sag = max(read("output.log", "SAG (\\S+)"))
    }
    limit touches fails when sag >= gap
    limit soft fails when k <= 1
    system fails when touches
    """


@pytest.fixture
def beam(tmp_path):
    program = 'import sys; print("SAG 1\\nSAG %.9E MM\\nSAG 2" % (float(sys.argv[1]) / 4))'
    return write(
        tmp_path,
        m_rel=BEAM.replace("PYTHON", PYTHON),
        sim_py="def f(load):\n print('meshing')\n return load / 500",
        s_py=program,
    )


def test_one_run_shows_all_that_went_in_and_came_out(beam):
    result = cli("run", beam, "load=70", "gap=3.25")
    shown = " ".join(result.stdout.split())
    assert result.exit_code == 0
    for part in (
        "load 70 kN k 3.5",
        "inputs load 70000 N outputs force 140 kN end of its output | meshing",
        "sag 35 mm the max of 3 values, from output.log, line 2 | SAG 3.500000000E+01 MM | ^^^^^^^^^^^^^^^",
        "touches -2.5 mm fails soft 2.5 safe",
    ):
        assert part in shown
    assert (Path(re.search("folder: (.*)", result.stdout)[1]) / "output.log").exists()
    assert stored(beam)["runs"] == 1


def test_a_run_at_the_design_point_makes_no_other(tmp_path):
    model = script_model(tmp_path, 'print("%.12E" % x)', r'read("output.log", "^(\S+)")')
    refused = cli("run", model, "--at", "design_point")
    assert refused.exit_code == 2 and "reldsl solve" in refused.stderr and not stored(model)["runs"]
    assert cli("run", model).exit_code == 0
    solved = reldsl.compile(model).solve(**FORM)
    assert solved.new_calls == solved.calls - 1
    result = cli("run", model, "--at", "design_point", "--method", "form")
    assert float(re.search(r"X +(\S+)", result.stdout)[1]) == pytest.approx(-3, abs=1e-3)
    assert stored(model)["runs"] <= solved.calls + 1


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["lod=1"], "no variable, const or threshold 'lod'"),
        (["load=[1,2]"], "2 values"),
        (["--at", "mean"], "--at takes"),
    ],
)
def test_a_bad_call_of_run(beam, arguments, cause):
    result = cli("run", beam, *arguments)
    assert result.exit_code == 2 and cause in result.stderr


def test_a_run_that_fails_is_shown_whatever_on_error_says(tmp_path):
    result = cli(
        "run", python_model(tmp_path, "def f(X): raise ValueError('no mesh')", "on_error = safe")
    )
    assert result.exit_code == 1 and "no mesh" in result.stderr
    assert cli("run", command_model(tmp_path, "manual = true")).exit_code == 2
