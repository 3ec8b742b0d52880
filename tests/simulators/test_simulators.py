"""Simulators that are Python functions, their failures, and local workers."""

import gc
import os
import signal

import numpy as np
import pytest
from helpers import (
    IS_WINDOWS,
    RS,
    SURROGATE_METHODS,
    X,
    assert_hits,
    bound,
    cli,
    is_running,
    lines_of,
    on_posix,
    python_model,
    run_command,
    same_fields,
    solve,
    start_command,
    strict_json,
    wait_until,
    write,
)

import reldsl

CRASHES = """
    def f(X):
        print("assembling the stiffness matrix")
        if X > 2.5:
            raise RuntimeError("diverged")
        return 2 - X
"""


@pytest.mark.parametrize("vectorized", ["false", "true"])
def test_vector_inputs_and_outputs(tmp_path, vectorized):
    text = f"""{X}P[2] ~ Normal(mean = 0, std = 1)
        const scale = [1, 2]
        simulator s {{
          python = "sim.py:f", vectorized = {vectorized}
          inputs = [P, scale, X], outputs = [a[2], b]
        }}
        limit g fails when sum(a) + b >= 9"""
    body = "def f(X, P, scale):\n    return {'b': 2 * X, 'a': P * scale, 'extra': 'ignored'}"
    result = solve(write(tmp_path, m_rel=text, sim_py=body), method="form")
    assert result.design_point == pytest.approx({"X": 2, "P[1]": 1, "P[2]": 2})


def test_a_function_in_a_package_that_reads_a_file_beside_it(tmp_path):
    (tmp_path / "pack").mkdir()
    write(
        tmp_path / "pack",
        __init___py="",
        core_py="from .level import L\ndef f(X): return L - X",
        level_py="L = float(open('level.txt').read())",
    )
    text = f'{X}simulator s {{ python = "pack.core:f", inputs = [X], outputs = [y] }}\nlimit g fails when y <= 0'
    model = write(tmp_path, m_rel=text, level_txt="3")
    assert solve(model, method="form").beta == pytest.approx(3)
    write(tmp_path / "pack", level_py="L = 2")
    assert solve(model, method="form").beta == pytest.approx(2)


def test_a_crash_stops_the_solve_by_default(tmp_path):
    result = cli("solve", python_model(tmp_path, CRASHES), "--method", "monte_carlo", "--json")
    assert (result.exit_code, result.stdout) == (1, "")
    for part in (
        "RuntimeError: diverged (sim.py, line 5)",
        "inputs: X = ",
        "assembling",
        "on_error",
    ):
        assert part in result.stderr


@pytest.mark.same_everywhere
@pytest.mark.slow
@pytest.mark.parametrize(
    "method", ["monte_carlo", "importance", "subset", "pdem", *SURROGATE_METHODS]
)
def test_crashed_runs_are_never_dropped(method):
    model = bound(lambda X: 2 - X if X <= 2.5 else 1 / 0, options="on_error = failure")
    result = model.solve(method=method)
    assert_hits(result, 2.27501e-2)
    assert result.failed_runs > 0
    assert f"{result.failed_runs:,} runs of simulator 'sim' gave no value" in result.warnings[-1]
    again = model.solve(method=method)
    assert (again.new_calls, again.failed_runs) == (0, result.failed_runs)


@pytest.mark.same_everywhere
@pytest.mark.slow_after_first
@pytest.mark.parametrize("method", ["importance", "active"])
def test_crashed_runs_may_count_as_safe(method):
    model = bound(lambda X: 2 - X if X <= 2.5 else np.inf, options="on_error = safe")
    assert_hits(model.solve(method=method), 2.27501e-2 - 6.20967e-3)


@pytest.mark.parametrize(
    "failure",
    [lambda X: np.where(X > 2.5, np.nan, 2 - X), lambda X: 2 - X if X.max() <= 2.5 else 1 / 0],
)
def test_a_vectorised_failure_marks_only_its_own_points(failure):
    keys = {"method": "monte_carlo", "samples": 3000}
    result = bound(failure, options="vectorized = true, on_error = failure, retries = 1").solve(
        **keys
    )
    assert result.pf == solve(f"{X}limit g fails when X >= 2", **keys).pf
    assert result.failed_runs == round(3000 * solve(f"{X}limit g fails when X > 2.5", **keys).pf)
    with pytest.raises(reldsl.SimulatorError, match=r"inputs: X = (2\.[5-9]|3)"):
        bound(failure, options="vectorized = true").solve(**keys)


def test_retries():
    attempts = {}

    def flaky(X):
        attempts[X] = attempts.get(X, 0) + 1
        return 3 - X if attempts[X] % 3 == 0 else None

    assert bound(flaky, options="retries = 2").solve(method="form").beta == pytest.approx(3)
    with pytest.raises(reldsl.SimulatorError, match="returned no value"):
        bound(flaky, options="retries = 1").solve(method="form")


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("def f(x): return x", "must take the inputs as keywords"),
        ("def f(X): return {'z': X}", "no output 'y'"),
        ("def f(X): return [X, X]", "has 2 values"),
        ("def f(X): return 'high'", "not made of numbers"),
        ("def g(X): return X", "has no attribute 'f'"),
        ("import no_such_module", "No module named"),
        ("def f(X) return", "SyntaxError"),
    ],
)
def test_a_fault_of_the_set_up_never_counts_as_a_failure_of_the_structure(tmp_path, body, cause):
    with pytest.raises(reldsl.SimulatorError, match=cause):
        solve(python_model(tmp_path, body, "on_error = failure"), method="form")


def test_binding_is_checked():
    text = f"{X}simulator s {{ inputs = [X], outputs = [y] }}\nlimit g fails when y <= 0"
    with pytest.raises(reldsl.ModelError, match="names no code"):
        solve(text)
    with pytest.raises(reldsl.ModelError, match="no simulator 'z'"):
        reldsl.compile(text, simulators={"z": abs})


def test_a_process_that_dies_takes_no_other_run_with_it(tmp_path):
    body = "import os\ndef f(X): return 2 - X if X < 1.8 else os.abort()"
    keys = {"method": "monte_carlo", "samples": 150}
    result = solve(python_model(tmp_path, body, "on_error = failure"), workers=3, **keys)
    assert 0 < result.pf == solve(f"{X}limit g fails when X >= 1.8", **keys).pf
    assert ("ended with status" if IS_WINDOWS else "killed by signal 6") in result.warnings[-1]


def spawning(tmp_path):
    """Starts a child in a session of its own, notes both process ids, and hangs."""
    return f"""
        import os, subprocess, sys, time
        def f(X):
            child = subprocess.Popen([sys.executable, "-S", "-c", "import time; time.sleep(100)"], start_new_session=True)
            with open({str(tmp_path / "pids")!r}, "a") as log:
                log.write(f"{{os.getpid()}}\\n{{child.pid}}\\n")
            time.sleep(100)
    """


def assert_all_end(tmp_path):
    pids = lines_of(tmp_path / "pids")
    assert pids
    wait_until(lambda: not any(map(is_running, pids)), 10)


@pytest.mark.slow
def test_a_time_out_ends_the_whole_process_tree(tmp_path):
    with pytest.raises(reldsl.SimulatorError, match=f"timed out after {1 + 2 * IS_WINDOWS} s"):
        solve(
            python_model(tmp_path, spawning(tmp_path), f"timeout = {1 + 2 * IS_WINDOWS}"),
            method="form",
        )
    assert_all_end(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("workers", "stop"), [on_posix(1, signal.SIGINT), on_posix(2, signal.SIGINT), (2, 9)]
)
def test_an_interrupted_solve_leaves_no_child(tmp_path, workers, stop):
    model = python_model(tmp_path, spawning(tmp_path), "on_error = failure")
    process = start_command("solve", model, "--json", "--workers", workers)
    wait_until(lambda: len(lines_of(tmp_path / "pids")) == 2 * workers)
    os.kill(process.pid, stop)
    printed, _ = process.communicate(timeout=30)
    assert_all_end(tmp_path)
    if stop == signal.SIGINT:
        assert process.returncode == 130
        assert strict_json(printed)["stop_reason"] == "interrupted"
    assert strict_json(cli("cache", "info", model, "--json").stdout)["simulators"][0]["runs"] == 0


def test_ctrl_c_that_lands_in_the_garbage_collector_is_not_lost():
    def interrupt_once(*_):
        if signal.getsignal(signal.SIGINT) is not signal.default_int_handler and not sent:
            sent.append(True)
            signal.raise_signal(signal.SIGINT)

    sent, threshold = [], gc.get_threshold()
    model = reldsl.compile(f"{RS}limit g fails when R <= S")
    gc.callbacks.append(interrupt_once)
    gc.set_threshold(20)
    try:
        result = model.solve()
    finally:
        gc.set_threshold(*threshold)
        gc.callbacks.remove(interrupt_once)
    assert (result.stop_reason, result.calls) == ("interrupted", 0)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_ctrl_c_that_the_function_swallows_ends_the_sweep_and_stores_no_value():
    def careless(X):
        try:
            if X > 1:
                signal.raise_signal(signal.SIGINT)
        except BaseException:
            return -1
        return 5 - X

    model = bound(careless, f"{X}threshold t = 0\n", limit="y <= t")
    (result,) = model.sweep("t", [0, 1], method="monte_carlo", samples=50)
    assert result.stop_reason == "interrupted" and 0 < result.calls < 50
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        again = model.solve(method="monte_carlo", samples=50)
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    assert (again.pf, again.new_calls) == (0, 50 - result.calls)


@pytest.mark.slow
def test_what_a_simulator_prints_never_reaches_the_json(tmp_path):
    body = "import os\nprint('loading')\ndef f(X):\n    os.write(1, b'noise'); os.system('echo more'); return 3 - X"
    done = run_command("solve", python_model(tmp_path, body), "--json", "--method", "form")
    assert strict_json(done.stdout)["beta"] == pytest.approx(3)


@pytest.mark.same_everywhere
@pytest.mark.slow
@pytest.mark.parametrize(
    "keys", [{"method": "active", "batch": 3}, {"method": "subset", "samples": 100}]
)
def test_workers_never_change_the_result(keys):
    model = bound(lambda R, S: R - S**2 / 3, f"{RS}correlation(R, S) = 0.2\n", "R, S")
    assert same_fields(*(model.solve(workers=workers, cache=False, **keys) for workers in (1, 3)))
