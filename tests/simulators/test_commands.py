"""Simulators that are programs."""

from pathlib import Path

import pytest
from helpers import IS_WINDOWS, PYTHON, RS, X, cli, command_model, same_fields, solve
from hypothesis import given
from hypothesis import strategies as st

import reldsl
from reldsl.problem.simulator import fill

COPY = "copy" if IS_WINDOWS else "cp"


@pytest.mark.slow
def test_runs_do_not_share_a_folder(tmp_path):
    program = """
        import json, random, time
        open("scratch", "w").write(open("inputs.json").read())
        time.sleep(random.random() / 20)
        json.dump({"y": [0.5 - json.load(open("scratch"))["X"], 9]}, open("outputs.json", "w"))
    """
    options = f'command = "{PYTHON} run.py", files = ["run.py"]'
    model = command_model(tmp_path, options, outputs="y[2]", limit="min(y) <= 0", run_py=program)
    keys = {"method": "monte_carlo", "samples": 32}
    together = solve(model, workers=8, **keys)
    assert same_fields(together, solve(model, cache=False, **keys))
    assert together.pf == solve(f"{X}limit g fails when X >= 0.5", **keys).pf
    assert not list((tmp_path / ".reldsl" / "runs").iterdir())


def test_a_failed_run_keeps_its_folder(tmp_path):
    model = command_model(
        tmp_path, 'command = "echo mesh is distorted >&2 && exit 3", shell = true'
    )
    with pytest.raises(
        reldsl.SimulatorError, match=r"(?s)status 3.*X = 0.*mesh is distorted"
    ) as caught:
        solve(model, method="form")
    folder = Path(str(caught.value).partition("folder: ")[2].splitlines()[0])
    assert (folder / "inputs.json").read_text() == '{"X": 0.0}'


def test_there_is_no_shell_unless_asked_for(tmp_path):
    model = command_model(
        tmp_path, f'command = "{PYTHON} -c 0 $(mkdir {tmp_path}/ran) &mkdir {tmp_path}/ran"'
    )
    with pytest.raises(reldsl.SimulatorError, match=r"wrote no file outputs\.json"):
        solve(model, method="form")
    assert not (tmp_path / "ran").exists()


def test_a_missing_program_is_not_a_failure_of_the_structure(tmp_path):
    with pytest.raises(reldsl.SimulatorError, match="cannot start 'no-such-solver'"):
        solve(command_model(tmp_path, 'command = "no-such-solver", on_error = failure'))


def read_back(tmp_path, printed):
    """The number that the pattern reads from this text."""
    options = f'command = "{COPY} printed.txt result.txt", shell = true, files = ["printed.txt"]\n'
    options += 'y = read("result.txt", "tip\\s+(\\S+)")'
    model = reldsl.compile(
        command_model(tmp_path, options, printed_txt=f"tip 7\r\n tip  {printed}\r\n")
    )
    model.solve(method="monte_carlo", samples=1)
    return float(cli("cache", "export", tmp_path / "m.rel").stdout.splitlines()[1].split(",")[1])


@pytest.mark.parametrize(
    ("printed", "value"),
    [("1.25D-03", 1.25e-3), ("1.0-100", 1e-100), ("-.5+101", -5e100), ("3", 3)],
)
def test_fortran_numbers(tmp_path, printed, value):
    assert read_back(tmp_path, printed) == value


@pytest.mark.parametrize("printed", ["*****", "NaN", "1,5"])
def test_an_output_that_is_no_number_names_the_file(tmp_path, printed):
    with pytest.raises(reldsl.SimulatorError, match=r"result\.txt has"):
        read_back(tmp_path, printed)


def rounded_model(tmp_path, template):
    program = (
        "line = open('deck.inp').read()\nprint('%.3e' % (10 + float(line[:8]) - float(line[8:16])))"
    )
    options = f'command = "{PYTHON} run.py", files = ["run.py"], templates = ["deck.inp"]\n'
    options += 'y = read("output.log", "(\\S+)")'
    return command_model(
        tmp_path, options, RS, "R, S", limit="y <= 10", run_py=program, deck_inp=template
    )


@pytest.mark.slow_after_first
@pytest.mark.parametrize("template", ["{{R:8.3f}}{{S:8.2e}}", "{{R:8}}{{ S:8 }}"])
def test_form_copes_with_rounded_input_and_output(tmp_path, template):
    result = solve(rounded_model(tmp_path, template), method="form")
    assert result.converged
    assert result.beta == pytest.approx(3, abs=0.015)


def test_a_value_too_wide_for_its_field(tmp_path):
    with pytest.raises(reldsl.SimulatorError, match=r"deck\.inp: R = 5\.0000e\+00 is too wide"):
        solve(rounded_model(tmp_path, "{{R:8.4e}}{{S:8}}"), method="form")


def test_an_unknown_placeholder_is_found_before_solving(tmp_path):
    with pytest.raises(reldsl.ModelError, match=r"deck\.inp, line 2: 'r' is not an input"):
        reldsl.compile(rounded_model(tmp_path, "{{R}}\n{{r}}"))


def test_placeholders_are_whole_names():
    values = {f"x{i}": float(i) for i in range(1, 13)} | {"P[1]": 0.5}
    assert fill("t", "{{x1}} {{x10}} {{x12:3d}} x1 {{P[1]}}", values) == "1.0 10.0  12 x1 0.5"


@given(st.floats(-1e30, 1e30).filter(lambda x: abs(x) > 1e-30))
def test_a_width_alone_gives_the_best_fit(value):
    written = fill("t", "{{x:8}}", {"x": value})
    assert len(written) == 8 and "." in written
    assert float(written) == pytest.approx(value, rel=0.05, abs=0)
    assert float(fill("t", "{{x}}", {"x": value})) == value


@pytest.mark.slow
@pytest.mark.parametrize("edited", ["run_py", "deck_inp"])
def test_an_edited_file_gets_no_old_runs(tmp_path, edited):
    model = rounded_model(tmp_path, "{{R:8}}{{S:8}}")
    solve(model, method="form")
    assert solve(model, method="form").new_calls == 0
    path = tmp_path / edited.replace("_", ".")
    path.write_text(path.read_text() + "\n")
    again = solve(model, method="form")
    assert again.new_calls == again.calls
