"""batch = rolling, with real worker processes."""

import pytest
from helpers import X12, assert_hits, bound, lines_of, python_model, stored, write
from scipy.special import ndtr

import reldsl

# The run at the origin ends only once twelve others have, which is more than any one round holds.
SLOW_ORIGIN = """
    import pathlib, time

    def f(X1, X2):
        done = pathlib.Path({log!r})
        deadline = time.monotonic() + 30
        while X1 == X2 == 0 and (not done.exists() or len(done.read_text().split()) < 12):
            assert time.monotonic() < deadline, "the other workers waited for this run"
            time.sleep(0.01)
        with done.open("a") as file:
            file.write("run\\n")
        {ending}
        return 3 - 0.6 * X1 - 0.8 * X2
"""


def model_in(folder, ending="", options=""):
    log = folder.with_suffix(".log")
    body = SLOW_ORIGIN.format(log=str(log), ending=ending)
    return python_model(folder, body, options, variables=X12, inputs="X1, X2"), log


@pytest.mark.slow
def test_free_workers_go_on_while_one_run_is_slow_and_no_run_is_lost(tmp_path):
    path, log = model_in(tmp_path)
    first = reldsl.compile(path).solve(batch="rolling", workers=3)
    assert_hits(first, ndtr(-3))
    assert first.calls == sum(first.runs_by.values()) == len(lines_of(log)) == stored(path)["runs"]
    assert "order in which the runs ended" in " ".join(first.warnings)
    again = reldsl.compile(path).solve(batch="rolling", workers=3)
    assert (again.pf, again.new_calls) == (first.pf, 0)


@pytest.mark.slow
def test_the_budget_holds(tmp_path):
    # A plane could converge within the budget, if the runs ended in a lucky order.
    path, log = model_in(tmp_path, ending="return 3 - X1 + abs(X1 * X2 - 1) ** 0.7")
    result = reldsl.compile(path).solve(batch="rolling", workers=3, max_calls=14)
    assert (result.stop_reason, result.calls, len(lines_of(log))) == ("max_calls", 14, 14)


def test_a_run_in_flight_is_stored_when_another_ends_the_solve(tmp_path):
    body = """
        import pathlib, time

        def f(X1, X2):
            flag = pathlib.Path({flag!r})
            if X1 or X2:
                while not flag.with_suffix(".begun").exists():
                    time.sleep(0.01)
                flag.touch()
                raise ValueError("diverged")
            flag.with_suffix(".begun").touch()
            while not flag.exists():
                time.sleep(0.01)
            time.sleep(0.3)
            return 3.0
    """.format(flag=str(tmp_path.with_suffix(".flag")))
    path = python_model(tmp_path, body, variables=X12, inputs="X1, X2")
    with pytest.raises(reldsl.SimulatorError, match="diverged"):
        reldsl.compile(path).solve(batch="rolling", workers=2)
    assert stored(path)["runs"] == 1


@pytest.mark.slow
def test_a_solve_that_was_cut_short_goes_on_from_all_its_runs(tmp_path):
    ending = "assert len(done.read_text().split()) < 14 or done.with_suffix('.go').exists()"
    path, log = model_in(tmp_path, f"{ending}; return 3 - X1 + abs(X1 * X2 - 1) ** 0.7")
    keys = {"batch": "rolling", "workers": 3, "max_calls": 20, "reuse": False}
    with pytest.raises(reldsl.SimulatorError):
        reldsl.compile(path).solve(**keys)
    log.with_suffix(".go").touch()
    made = stored(path)["runs"]
    result = reldsl.compile(path).solve(**keys)
    assert (result.calls, result.new_calls, stored(path)["runs"]) == (20, 20 - made, 20)


@pytest.mark.slow
def test_a_twin_that_is_first_needed_while_runs_roll_takes_its_turn_at_the_store(tmp_path):
    # The gradient is aid enough for the first design.
    text = f"""{X12}
        simulator fine {{ python = "s.py:fine", inputs = [X1, X2], outputs = [y, dy[2]] }}
        simulator coarse {{ python = "s.py:coarse", inputs = [X1, X2], outputs = [rough] }}
        gradient(y) = dy
        approximation(y) = rough
        limit g fails when y >= 3
    """
    solvers = """
        def fine(X1, X2):
            return {"y": 0.6 * X1 + 0.8 * X2, "dy": [0.6, 0.8]}

        def coarse(X1, X2):
            return 0.7 * (X1 + X2)
    """
    model = reldsl.compile(write(tmp_path, model_rel=text, s_py=solvers))
    result = model.solve(batch="rolling", workers=2)
    assert_hits(result, ndtr(-3))
    assert result.calls_by["coarse"]


def test_with_one_worker_it_is_one_run_at_a_time():
    model = bound(lambda X1, X2: 3 - X1 + 0.1 * X2**2, X12, "X1, X2")
    rolling, plain = (model.solve(batch=batch, cache=False) for batch in ("rolling", 1))
    assert (rolling.pf, rolling.calls, rolling.warnings) == (plain.pf, plain.calls, [])


def test_it_is_refused_for_a_person(tmp_path):
    text = f"{X12}simulator s {{ manual = true, inputs = [X1, X2], outputs = [y] }}\n"
    with pytest.raises(reldsl.ModelError, match="needs workers"):
        reldsl.compile(text + "limit g fails when y <= 0").solve(batch="rolling")
