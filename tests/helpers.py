import json
import subprocess
import sys
import textwrap
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil
import pytest
from typer.testing import CliRunner

import reldsl
from reldsl.cli.app import app
from reldsl.language.compiler.pipeline import _Compiler
from reldsl.responses.black_box import BlackBox
from reldsl.responses.budget import RunBudget
from reldsl.responses.responses import Formula
from reldsl.responses.simulated import Simulated
from reldsl.simulators.resources import Resources, open_runners
from reldsl.support.interrupts import Interrupt

ROOT = Path(__file__).parents[1]
X = "X ~ Normal(mean = 0, std = 1)\n"
X12 = "X1 ~ Normal(mean = 0, std = 1)\nX2 ~ Normal(mean = 0, std = 1)\n"
RS = "R ~ Normal(mean = 5, std = 0.8)\nS ~ Normal(mean = 2, std = 0.6)\n"
# For a model's command.
PYTHON = f"{Path(sys.executable).as_posix()} -S"
IS_WINDOWS = sys.platform == "win32"
posix_only = pytest.mark.skipif(IS_WINDOWS, reason="needs a POSIX shell, signals or links")
COMMAND = [sys.executable, "-m", "reldsl"]
KRIGING_METHODS = ["ak_pdem", "ak_pdemi", "ktimser", "ak_mcs", "cfak_mcs", "rasa", "active"]
SURROGATE_METHODS = [*KRIGING_METHODS, "agpc_is"]
# The papers' enhanced Kriging methods have `active`'s first design, surrogate and checks.
ONE_OF_EACH_LEARNER = ["active", "agpc_is"]
PAPER_METHODS = [method for method in SURROGATE_METHODS if method != "active"]
SAMPLING_METHODS = ["monte_carlo", "importance", "subset", "pdem"]


def on_posix(*values):
    """One case of a test's parameters."""
    return pytest.param(*values, marks=posix_only)


def solve(text, **solver):
    return reldsl.compile(text).solve(**solver)


def model_of(declaration):
    return reldsl.compile(f"V ~ {declaration}\nlimit g fails when V <= 0")


def marginal_of(declaration):
    return model_of(declaration)._compiled.problem.vector.variables[0].marginal


def constant_of(formula, before=""):
    """Its value as the constant `a`, and the model's units."""
    text = f"{before}const a = {formula}\n{X}limit g fails when X > 3"
    whole = reldsl.compile(text)._recipe.whole
    compiler = _Compiler(whole, {}, {})
    for statement, _, _ in whole.statements:
        compiler.add(statement)
    return compiler.constants["a"].detail[..., 0].tolist(), compiler.finish().units


def assert_hits(result, truth, errors=4):
    """Converged, and within this many standard errors of the truth. `invariants.py` holds those to the target."""
    assert result.converged, result.warnings
    assert abs(result.pf - truth) <= errors * result.cov * max(truth, result.pf), (result, truth)


def assert_holds(entry, truth, stretch=2):
    """A shown value lies within so many times its interval, which makes four standard errors."""
    values, ends = np.array(entry["value"], float), np.array(entry["interval"], float)
    reach = np.where(truth < values, values - ends[..., 0], ends[..., 1] - values)
    assert (np.abs(values - truth) <= stretch * reach + 1e-9 * np.abs(truth)).all(), (entry, truth)


def assert_indices(entry, first, total=None):
    for kind, truths in (("first", first), ("total", total or first)):
        assert entry[kind].keys() == truths.keys()
        for name, truth in truths.items():
            assert_holds(
                {"value": entry[kind][name], "interval": entry["intervals"][kind][name]}, truth
            )


def cli(*arguments):
    """In this process, which is quick; `run_command` starts a real one."""
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert "Traceback" not in result.stderr
    return result


def strict_json(text):
    def refuse(word):
        raise AssertionError(f"{word} is not JSON")

    return json.loads(text, parse_constant=refuse)


def run_command(*arguments, **options):
    command = [*COMMAND, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, encoding="utf-8", timeout=200, **options)


def start_command(*arguments):
    command = [*COMMAND, *map(str, arguments)]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, encoding="utf-8"
    )


def write(folder, **files):
    """`model_rel="..."` writes model.rel. Returns the path of the first file."""
    paths = [folder / ".".join(name.rsplit("_", 1)) for name in files]
    for path, text in zip(paths, files.values(), strict=True):
        path.write_text(textwrap.dedent(text), "utf-8")
    return paths[0]


def python_model(folder, body, options="", limit="y <= 0", variables=X, inputs="X"):
    block = f'python = "sim.py:f"\ninputs = [{inputs}]\noutputs = [y]\n{options}'
    text = f"{variables}simulator sim {{\n{block}\n}}\nlimit g fails when {limit}\n"
    return write(folder, model_rel=text, sim_py=body)


def command_model(folder, options, variables=X, inputs="X", outputs="y", limit="y <= 0", **files):
    block = f"simulator s {{\ninputs = [{inputs}]\noutputs = [{outputs}]\n{options}\n}}"
    return write(folder, m_rel=f"{variables}{block}\nlimit g fails when {limit}\n", **files)


def stored(model, *flags):
    return strict_json(cli("cache", "info", model, "--json", *flags).stdout)["simulators"][0]


def bound(function, variables=X, inputs="X", limit="y <= 0", options=""):
    block = f"simulator sim {{ inputs = [{inputs}], outputs = [y], {options} }}"
    text = f"{variables}{block}\nlimit g fails when {limit}\n"
    return reldsl.compile(text, simulators={"sim": function})


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)


def lines_of(path):
    return path.read_text().splitlines() if path.exists() else []


def is_running(pid):
    try:
        return psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def same_fields(first, second):
    """All but what depends on the clock and on what was stored."""
    fields = [r if isinstance(r, dict) else r.to_dict() for r in (first, second)]
    kept = [
        {k: v for k, v in f.items() if k not in ("seconds", "new_calls", "warnings")}
        for f in fields
    ]
    return kept[0] == kept[1]


@contextmanager
def simulated(model):
    """The responses of a model with bound simulators, without a store."""
    problem = model._compiled.problem
    with open_runners(problem, Resources(None, None, None, Interrupt()), None) as runners:
        yield Simulated(problem, runners, RunBudget())


def black_box(model):
    """Of a model of formulas, for a learner that is driven by hand."""
    return BlackBox(Formula(model._compiled.problem))
