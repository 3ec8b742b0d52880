"""A store is taken to a machine that rounds otherwise. `benchmarks/machines.py` uses a real one."""

import shutil
import sqlite3
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import (
    ROOT,
    X12,
    X,
    assert_hits,
    bound,
    cli,
    command_model,
    lines_of,
    python_model,
    same_fields,
    solve,
    stored,
    write,
)
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from scipy.special import ndtr

import reldsl
from reldsl.problem.random_vector import RandomVector
from reldsl.simulators.storing.journal import Asked, Journal
from reldsl.simulators.storing.nearby import Rounding, have_twins
from reldsl.simulators.storing.packing import pack, unpack
from reldsl.simulators.storing.store import Store
from reldsl.solving import driver, recalling

CURVED = "def f(X1, X2): return 3 - X1 + 0.3 * abs(X2) ** 1.5"
CURVED_PF = 7.4313e-4


@pytest.fixture
def round_otherwise(monkeypatch):
    """From its call on, every variable's value is off in its last bits."""

    def to_physical(self, u, usual=RandomVector.to_physical, **options):
        values = usual(self, u * (1 + 1e-14), **options)
        return {
            node: own * (1 + 4e-16) if own.dtype == float else own for node, own in values.items()
        }

    return lambda: monkeypatch.setattr(RandomVector, "to_physical", to_physical)


@pytest.fixture
def move(monkeypatch, round_otherwise):
    """From its call on, engines also draw other random numbers, and so ask for other points."""

    def moved():
        round_otherwise()
        random = SimpleNamespace(default_rng=lambda seed: np.random.default_rng(seed + 1000))
        monkeypatch.setattr(driver, "np", SimpleNamespace(random=random))

    return moved


@pytest.fixture
def cut_short(monkeypatch):
    """Calls a solve, and ends it once it has stored so many runs."""

    def call(solving, count):
        def add(store, simulator, runs, *rest, usual=Store.add):
            made.extend(runs)
            added = usual(store, simulator, runs, *rest)
            if len(made) >= count:
                raise SystemExit
            return added

        made = []
        with monkeypatch.context() as patch, pytest.raises(SystemExit):
            patch.setattr(Store, "add", add)
            solving()
        return len(made)

    return call


def curved(X1, X2):
    return 3 - X1 + 0.3 * abs(X2) ** 1.5


def rough(X1, X2):
    return 4 - X1 - X2 - 0.3 * np.sin(1e4 * X1 + 3e4 * X2)


def model_of(function, more=""):
    return bound(function, X12, "X1, X2", f"y <= 0\n{more}")


@pytest.mark.slow
def test_a_finished_solve_and_its_report_are_the_same_anywhere(tmp_path, move):
    model = python_model(tmp_path, CURVED, variables=X12, inputs="X1, X2")
    first, pages = solve(model), []
    for name in ("here.html", "there.html"):
        assert cli("solve", model, "--report", tmp_path / name).stderr == ""
        pages.append((tmp_path / name).read_text("utf-8"))
        move()
    again = solve(model)
    assert (again.new_calls, stored(model)["runs"]) == (0, first.calls)
    assert same_fields(first, again) and first.warnings == again.warnings
    assert pages[0].count("<svg") == pages[1].count("<svg") > 1
    assert pack(again._scene) == pack(first._scene)
    assert again._grounds.simulators == first._grounds.simulators
    assert again._grounds.outcomes == first._grounds.outcomes


@pytest.mark.same_everywhere
@pytest.mark.slow
def test_so_are_a_design_and_a_sweep(move):
    text = f"{X12}const k = 3\nrequire beta >= 3.5\ndesign k between 2 and 5\n"
    model = bound(lambda X1, X2, k: curved(X1, X2) + k - 3, text, "X1, X2, k")
    first = [model.design(), *model.sweep("k", [2.5, 3])]
    move()
    again = [model.design(), *model.sweep("k", [2.5, 3])]
    assert all(map(same_fields, first, again)) and not any(own.new_calls for own in again)


def test_a_model_is_known_by_its_data_and_not_by_the_last_bits_of_their_fit(tmp_path, monkeypatch):
    def hashes(last=4):
        write(tmp_path, d_csv=f"x\n1\n2\n{last}\n")
        compiled = reldsl.compile(path)._compiled
        return compiled.model_hash, compiled.written_hash

    def fit_family(*arguments, usual=reldsl.language.compiler.measured.fit_family):
        fitted, *rest = usual(*arguments)
        return {key: np.nextafter(own, 9) for key, own in fitted.items()}, *rest

    path = write(
        tmp_path, m_rel='X ~ Normal(data = "d.csv")\nconst k = 9\nlimit g fails when X > k'
    )
    first = hashes()
    assert reldsl.compile(path).with_values(k=9)._compiled.written_hash == first[1]
    assert reldsl.compile(path).with_values(k=9 + 1e-14)._compiled.written_hash != first[1]
    assert hashes(5)[1] != first[1]
    monkeypatch.setattr("reldsl.language.compiler.measured.fit_family", fit_family)
    assert hashes()[0] != first[0] and hashes()[1] == first[1]


def test_another_unit_in_a_heading_is_another_model(tmp_path):
    variables = f'{X}const gaps = column("d.csv", "gap") [m]\n'
    model = python_model(tmp_path, "def f(X): return X", "", "y * 1 [m] >= mean(gaps)", variables)
    for unit, beta in (("m", 3), ("dm", 0.3)):
        write(tmp_path, d_csv=f"gap [{unit}]\n2\n3\n4\n")
        assert solve(model, method="form").beta == pytest.approx(beta)


@pytest.mark.same_everywhere
@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"reuse": False, "batch": 4},
        {"method": "agpc_is", "target_cov": 0.2},
        {"method": "ktimser"},
        {"method": "ak_mcs", "variant": "published", "target_cov": 0.15},
    ],
)
def test_a_learner_goes_on_from_all_its_runs(move, cut_short, capsys, keys):
    model = model_of(curved)
    made = cut_short(lambda: model.solve(**keys), 13)
    move()
    result = model.solve(**keys)
    assert_hits(result, CURVED_PF)
    assert result.new_calls == result.calls - made and "stored" not in result.runs_by
    assert sum(result.runs_by.values()) == result.calls and capsys.readouterr().err == ""


@pytest.mark.same_everywhere
@pytest.mark.slow
def test_there_it_replays_as_exactly_as_at_home(tmp_path, monkeypatch, move, cut_short):
    model, paths = model_of(curved), [tmp_path / "a.sqlite", tmp_path / "b.sqlite"]
    cut_short(lambda: model.solve(cache=paths[0]), 9)
    shutil.copy(*paths)
    move()
    cut_short(lambda: model.solve(cache=paths[0]), 4)
    at_one_go = model.solve(cache=paths[1])
    monkeypatch.delattr(Journal, "leave_course")
    assert same_fields(model.solve(cache=paths[0]), at_one_go)


@pytest.mark.same_everywhere
@pytest.mark.slow
@pytest.mark.parametrize(
    ("evidence", "mean", "variance", "seed"),
    # With these seeds the audit is well under way when the solve is cut short.
    [("", 0, 2, 0), ("observe 1 ~ Normal(mean = X1, std = 1)", 0.5, 1.5, 1)],
)
def test_an_audit_keeps_its_draws_and_the_budget_its_runs(
    move, cut_short, evidence, mean, variance, seed
):
    model, keys = model_of(rough, evidence), {"max_calls": 85, "target_cov": 0.07, "seed": seed}
    cut_short(lambda: model.solve(**keys), 80)
    move()
    result = model.solve(**keys)
    assert (result.calls, result.new_calls) == (85, 5)
    assert result._grounds.audits[None].draws >= result.runs_by["audit"] >= 20
    assert result.interval[0] < ndtr((mean - 4) / np.sqrt(variance + 0.045)) < result.interval[1]


@pytest.mark.same_everywhere
@pytest.mark.slow
def test_the_guard_does_not_fill_its_gaps_twice(move, cut_short):
    def fresh():
        return bound(lambda P: 9 - P.sum(), "P[4] ~ Normal(mean = 1, std = 0.8)\n", "P")

    whole, model = fresh().solve(), fresh()
    cut_short(model.solve, whole.calls - 1)
    move()
    assert model.solve().calls <= whole.calls + 5


@pytest.mark.same_everywhere
@pytest.mark.slow
def test_two_simulators_in_a_row(move, cut_short):
    text = f"""{X12}simulator a {{ inputs = [X2], outputs = [z] }}
        simulator b {{ inputs = [X1, z], outputs = [y] }}\nlimit g fails when y <= 0"""
    log = []

    def second(X1, z):
        log.append(X1)
        return 3 - X1 + z

    model = reldsl.compile(text, simulators={"a": lambda X2: 0.3 * abs(X2) ** 1.5, "b": second})
    cut_short(model.solve, 45)
    move()
    result = model.solve()
    assert_hits(result, CURVED_PF)
    assert len(log) == result.calls > result.new_calls and "stored" not in result.runs_by


def test_a_person_is_not_asked_again(tmp_path, move):
    model = command_model(tmp_path, "manual = true", X12, "X1, X2")
    sheet = tmp_path / "s_runs.csv"
    solve(model)
    asked = lines_of(sheet)
    move()
    assert solve(model).stop_reason == "waiting" and lines_of(sheet) == asked


@pytest.mark.same_everywhere
@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "keys",
    [
        {"method": "sorm"},
        {"method": "monte_carlo", "samples": 300},
        {"method": "subset", "samples": 100},
        {"method": "importance", "target_cov": 0.2},
        {"method": "pdem", "samples": 300},
    ],
)
def test_other_methods_find_their_runs_through_the_rounding(
    round_otherwise, cut_short, capsys, keys
):
    whole, model = model_of(curved).solve(**keys), model_of(curved)
    made = cut_short(lambda: model.solve(**keys), whole.calls // 2)
    round_otherwise()
    result = model.solve(**keys)
    assert (result.new_calls, result.pf) == (whole.calls - made, pytest.approx(whole.pf, rel=1e-6))
    assert capsys.readouterr().err == ""


def test_a_method_that_cannot_use_its_runs_says_so_before_it_pays(move, cut_short, capsys):
    model, keys = model_of(curved), {"method": "subset", "samples": 50}
    cut_short(lambda: model.solve(**keys), 70)
    move()
    cut_short(lambda: model.solve(**keys), 1)
    assert "had 70 runs of simulator 'sim', and has come back to only 0" in capsys.readouterr().err
    model.solve(**keys)
    assert capsys.readouterr().err == ""


def test_runs_that_were_cleared_are_not_missed(tmp_path, capsys):
    model = python_model(tmp_path, "def f(X): return 1 if X < 0 else None", "on_error = safe")
    keys = {"method": "subset", "samples": 20, "max_calls": 30}
    first = solve(model, **keys)
    cli("cache", "clear", model, "--failed")
    assert solve(model, **keys).new_calls == first.failed_runs > 0
    assert capsys.readouterr().err == ""


def test_other_code_solves_anew_unless_that_would_cost_runs(monkeypatch, move):
    model, keys = model_of(curved), {"method": "subset", "samples": 50}
    first = model.solve(**keys)
    monkeypatch.setattr(recalling, "_code", lambda: "corrected")
    monkeypatch.setattr("reldsl.solving.solve.__version__", "9.0")
    assert (model.solve(**keys).version, model.solve(**keys).warnings) == ("9.0", first.warnings)
    monkeypatch.setattr(recalling, "_code", lambda: "corrected again")
    move()
    kept = model.solve(**keys)
    assert (kept.pf, kept.new_calls) == (first.pf, 0) and "another release" in kept.warnings[-1]


def test_what_is_said_of_one_occasion_is_not_said_again(tmp_path):
    keys = {"max_calls": 3, "batch": 1}
    solve(python_model(tmp_path, "def f(X): return 3 - X"), **keys)
    model = python_model(tmp_path, "def f(X): return 2 - X")
    first, again = (" ".join(solve(model, workers=n, **keys).warnings) for n in (2, 1))
    assert "set aside" in first and "idle" in first and "budget" in first
    assert "set aside" not in again and "idle" not in again and "budget" in again


def learner_of_format_2(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "data" / "format_2_learner", tmp_path / "copy")
    return lambda **keys: solve(folder / "m.rel", cache=folder / "runs.sqlite", **keys)


def test_a_learner_of_format_2_goes_on_from_its_runs_within_its_budget(tmp_path, move, capsys):
    solving = learner_of_format_2(tmp_path)
    move()
    result = solving(max_calls=12)
    assert (result.calls, result.new_calls, result.stop_reason) == (12, 0, "max_calls")
    assert capsys.readouterr().err == ""


def test_a_learner_of_format_2_says_why_before_it_adds_runs(tmp_path, move, capsys):
    solving = learner_of_format_2(tmp_path)
    with closing(sqlite3.connect(tmp_path / "copy" / "runs.sqlite")) as store, store:
        store.execute("DELETE FROM runs WHERE id > 9")
    move()
    assert solving(max_calls=12).new_calls == 3
    assert "goes on from 9 stored runs" in capsys.readouterr().err


def test_any_other_method_of_format_2_says_what_it_may_lose(tmp_path, capsys):
    learner_of_format_2(tmp_path)(method="form")
    assert "Of 12 runs of simulator 'sim' from an earlier release" in capsys.readouterr().err


def test_damaged_rounds_and_results_are_passed_over(tmp_path):
    model, path = model_of(curved), tmp_path / "runs.sqlite"
    first = model.solve(cache=path, max_calls=10)
    with closing(sqlite3.connect(path)) as store, store:
        store.execute("UPDATE results SET finished = substr(finished, 1, 500)")
        store.execute("UPDATE rounds SET asked = 'text' WHERE number = 1")
    again = model.solve(cache=path, max_calls=10)
    assert again.calls - again.new_calls == first.calls and again.new_calls <= 1


@given(st.floats(-250, 250), st.floats(-6, 0), st.integers(0, 99))
def test_twins_differ_by_rounding_and_by_nothing_more(log_size, log_cov, seed):
    rng, size = np.random.default_rng(seed), 10**log_size
    spreads = np.array([size * 10**log_cov, 1, 0])
    rows = np.array([size, 0, 7]) + spreads * rng.standard_normal((40, 3))
    rounding = Rounding.of(rows)
    assert have_twins(np.nextafter(rows, np.inf) + 1e-12 * spreads, rows[::-1], rounding).all()
    for step in np.diag(1e-6 * spreads + [0, 0, 1e-11]):
        assert not have_twins(rows + step, rows, rounding).any()


def test_the_lower_tail_of_an_input_that_spans_decades_has_no_twins():
    rounding = Rounding.of(np.exp(8 * np.random.default_rng(0).standard_normal((32, 1))))
    assert not have_twins(np.array([[1e-15]]), np.array([[2e-15]]), rounding).any()


PLAIN = st.none() | st.booleans() | st.integers() | st.floats() | st.text()
ARRAYS = arrays.arrays(st.sampled_from(["<f8", "<f4", "?", "<i8"]), arrays.array_shapes(min_side=0))


@given(
    st.recursive(
        PLAIN | ARRAYS,
        lambda inner: (
            st.lists(inner) | st.tuples(inner) | st.dictionaries(st.none() | st.text(), inner)
        ),
        max_leaves=5,
    )
)
def test_what_is_packed_comes_back(value):
    np.testing.assert_equal(again := unpack(pack(value)), value)
    assert type(again) is type(value)


def test_only_the_named_records_are_unpacked():
    packed = pack(Asked(np.zeros((1, 2)), ["guard"], np.ones(1, bool), 0, {}))
    assert unpack(packed) is None and unpack(packed, [Asked]).parts == ["guard"]
