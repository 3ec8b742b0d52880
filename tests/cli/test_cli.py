import csv
import re
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest
from helpers import ROOT, X12, X, bound, cli, same_fields, solve, strict_json, write
from scipy.special import ndtr

import reldsl
from reldsl.files.writing import csv_text
from reldsl.results.report.progress import status_line

TRUSS = ROOT / "models" / "truss.rel"
RELEASED_FIELDS = """pf beta interval cov converged stop_reason warnings method plan seed calls new_calls
    iterations design_point importance seconds version model_hash failed_runs regions limit_shares
    values curve history runs_by surrogate stopping_rule_met units requirements limits alpha factors
    sensitivity design
    prior posterior over over_intervals met_until calls_by shown cost cost_interval label rank carried cases"""


@pytest.fixture
def model(tmp_path):
    return write(
        tmp_path,
        m_rel=f"{X}threshold t = 2\nlimit g fails when X >= t\nsolver {{ method = subset, p0 = 0.2 }}",
    )


def test_summary():
    result = cli("solve", TRUSS)
    assert (result.exit_code, result.stderr) == (0, "")
    for part in (
        "pf             1.",
        "95 % interval",
        "β              2.9",
        "calls",
        "E[1]",
        "because",
    ):
        assert part in result.stdout


def test_json_has_the_released_fields_and_matches_python():
    fields = strict_json(cli("solve", TRUSS, "--json", "--seed", 3, "--set", "v_max=0.14").stdout)
    assert set(fields) == set(RELEASED_FIELDS.split())
    assert same_fields(fields, reldsl.compile(str(TRUSS)).with_values(v_max=0.14).solve(seed=3))


@pytest.mark.parametrize(
    "flags", [["--set", "t=50"], ["--solver", "max_calls=5"], ["--set", "t=50", "--method", "auto"]]
)
def test_not_converged_is_status_3_and_still_strict_json(model, flags):
    result = cli("solve", model, "--json", *flags)
    assert result.exit_code == 3
    assert strict_json(result.stdout)["converged"] is False
    assert "NOT CONVERGED" in cli("solve", model, *flags).stdout


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["solve", "--set", "t"], "NAME=VALUE"),
        (["solve", "--set", "t=0,5"], "decimal comma"),
        (["solve", "--set", "t=inf"], "not a number"),
        (["solve", "--set", "X=1"], "'X' is a random variable"),
        (["solve", "--solver", "cache=1"], "unknown solver key"),
        (["solve", "--method", "form", "--solver", "p0=0.1"], "would ignore"),
        (["solve", "--seed", "x"], "--seed"),
        (["solve", "--cache", "a", "--no-cache"], "both"),
        (["solve", "--report", "no/such/folder/r.html"], "cannot write"),
        (["solve", "--report", "other.rel"], "not overwritten"),
        (["sweep", "t=1:2"], "START:STOP:COUNT"),
        (["sweep", "t=0,1,0,2"], "decimal commas"),
        (["sweep", "u=1,2"], "no const or threshold 'u'"),
        (["sweep", "t=1,2", "t=3"], "swept twice"),
        (["sweep", "t=1", "u=1", "v=1"], "two for a grid"),
        (["sweep", "t=0:1:101", "u=0:1:100"], "the limit of 10,000 points"),
    ],
)
def test_a_bad_call_is_status_2(model, words, cause):
    result = cli(words[0], model, *words[1:])
    assert (result.exit_code, result.stdout) == (2, "")
    assert cause in result.stderr


def test_sweep_as_table_json_and_csv(model, tmp_path):
    result = cli(
        "sweep", model, "t=1:2:3", "--method", "form", "--json", "--csv", tmp_path / "s.csv"
    )
    assert [fields["beta"] for fields in strict_json(result.stdout)] == pytest.approx([1, 1.5, 2])
    rows = list(csv.DictReader((tmp_path / "s.csv").read_text().splitlines()))
    assert [float(row["pf"]) for row in rows] == pytest.approx(
        [ndtr(-float(row["t"])) for row in rows]
    )
    table = cli("sweep", model, "t=-1,50")
    assert table.exit_code == 3
    assert "warning: t = 50: No failure" in table.stdout


def test_two_names_give_a_grid_with_its_verdicts(tmp_path):
    text = f"{X}const a = 1\nconst b = 1\nlimit g fails when X >= a * b\nrequire beta >= 2.5"
    model, table = write(tmp_path, m_rel=text), tmp_path / "s.csv"
    result = cli("sweep", model, "a=1,2", "b=1:2:3", "--method", "form", "--json", "--csv", table)
    betas = [fields["beta"] for fields in strict_json(result.stdout)]
    assert (result.exit_code, betas) == (4, pytest.approx([1, 1.5, 2, 2, 3, 4]))
    rows = [(r["a"], r["b"], r["verdict"]) for r in csv.DictReader(table.read_text().splitlines())]
    assert rows[3:5] == [("2.0", "1.0", "not_met"), ("2.0", "1.5", "met")]
    grid = reldsl.compile(model).sweep("a", [1, 2], "b", iter([1, 1.5, 2]), method="form")
    assert [own.beta for own in grid] == betas
    with pytest.raises(reldsl.ModelError, match="two different names"):
        reldsl.compile(model).sweep("a", [1, 2], "a", [3])


def test_text_stays_text_in_a_spreadsheet():
    assert csv_text([["=cmd()", -1.5, "ok"]]) == "'=cmd(),-1.5,ok\n"


def test_check_goes_on_after_a_bad_file(tmp_path):
    result = cli("check", write(tmp_path, bad_rel="let a = b"), TRUSS)
    assert result.exit_code == 2
    assert "unknown name 'b'" in result.stderr
    assert "P[1:6]" in result.stdout and "plan: importance" in result.stdout


def test_version():
    assert cli("--version").stdout == f"reldsl {reldsl.__version__}\n"


@pytest.mark.slow
def test_heavy_packages_are_imported_only_when_needed():
    script = f"""
import sys, reldsl.cli.app
assert "numpy" not in sys.modules
reldsl.compile({str(TRUSS)!r}).solve()
assert not {{"numba", "sklearn", "openturns", "matplotlib", "scipy.stats"}} & set(sys.modules)
assert not {{"scipy.linalg", "scipy.optimize", "scipy.sparse", "asyncio"}} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_progress_goes_to_standard_error(capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    solve(TRUSS, progress=True)
    printed = capsys.readouterr()
    assert printed.out == ""
    assert re.search(r"calls.*pf \S+ \(\S+ to \S+\)", printed.err)


def test_progress_shows_the_runs_in_flight_and_those_still_needed(monkeypatch):
    lines = []

    @contextmanager
    def recording(*_):
        yield lambda *status: lines.append(status_line(*status))

    monkeypatch.setattr("reldsl.studies.study.progress_bar", recording)
    result = bound(lambda X1, X2: 3 - X1 + np.sin(X2), X12, "X1, X2").solve()
    assert lines[0] == "0 calls, 1 running"
    assert any(
        re.fullmatch(r"\d+ calls, 1 running  pf \S+ \(.* to .*\)  ~\d+ more", x) for x in lines
    )
    assert re.fullmatch(rf"{result.calls} calls  pf \S+ \(.* to .*\)", lines[-1])


@pytest.mark.parametrize("command", ["solve", "design", "sweep", "check", "fmt", "cache clear"])
def test_help_and_a_missing_argument(command):
    """Also run with the oldest Typer that we allow, by `make test-elsewhere`."""
    assert "MODEL" in cli(*command.split(), "--help").stdout
    assert "Missing argument" in cli(*command.split()).stderr
