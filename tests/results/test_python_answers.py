"""What comes back to Python: runs, samples, predictions and reports; and what Python gives a model."""

import pickle
from dataclasses import asdict

import numpy as np
import openturns as ot
import pytest
from helpers import RS, X12, X, assert_hits, assert_holds, same_fields, solve
from pages import Page
from scipy import stats
from scipy.special import ndtr

import reldsl

SIMULATED = f"""{X12}simulator sim {{ inputs = [X1, X2], outputs = [y], version = "1" }}
let twice = 2 * y
limit g fails when y > 3
show m = expectation(y)
"""
LOADED = f"{RS}limit g fails when S >= R\n"


def smooth(X1, X2):
    return np.exp(0.3 * X1 + 0.4 * X2)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """As solved, and as recalled from the store."""
    model = reldsl.compile(SIMULATED, simulators={"sim": smooth})
    store = tmp_path_factory.mktemp("answers") / "store"
    return [model.solve(cache=store) for _ in range(2)]


@pytest.fixture(params=[0, 1], ids=["solved", "recalled"])
def result(results, request):
    return results[request.param]


def test_the_runs_are_columns(result):
    runs = result.runs
    assert [*runs] == ["X1", "X2", "y", "chosen_by"]
    assert runs["y"] == pytest.approx(smooth(runs["X1"], runs["X2"]))
    assert (
        dict(zip(*np.unique(runs["chosen_by"], return_counts=True), strict=True)) == result.runs_by
    )


def test_samples_are_equally_weighted(result):
    sample = result.sample(4000)
    assert [*sample] == ["X1", "X2", "y", "twice"]
    assert sample["twice"] == pytest.approx(2 * smooth(sample["X1"], sample["X2"]), rel=0.01)
    assert stats.kstest(sample["y"], stats.lognorm(0.5).cdf).pvalue > 1e-4
    failing = np.log(result.sample(2000, given="failure")["y"]) / 0.5
    assert stats.kstest(failing, stats.truncnorm(np.log(3) / 0.5, np.inf).cdf).pvalue > 1e-4
    assert (result.sample(4000)["y"] == sample["y"]).all()


def test_predictions(result):
    found = result.predict({"X1": [0.5, -1], "X2": 1, "other": "x"})["y"]
    assert found["mean"] == pytest.approx(smooth(np.array([0.5, -1]), 1), rel=1e-3)
    assert ((found["std"] >= 0) & (found["std"] < 0.01)).all()


def test_the_report_and_the_notebook(result, tmp_path):
    result.report(tmp_path / "a.html")
    for text in ((tmp_path / "a.html").read_text("utf-8"), result._repr_html_()):
        assert Page(text).table("shown", "value")[0]["value"].startswith("1.13")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda r: r.sample(0), "cannot have 0 rows"),
        (lambda r: r.sample(10**9), "the limit of"),
        (lambda r: r.sample(5, given="fail"), "cannot be given 'fail'"),
        (lambda r: r.predict([1, 2]), "columns by name"),
        (lambda r: r.predict({"X1": [1], "x2": [1]}), "no column for the input 'X2'"),
        (lambda r: r.predict({"X1": [1, 2], "X2": [1, 2, 3]}), "differ in length"),
        (lambda r: r.predict({"X1": ["a"], "X2": [1]}), "must hold finite numbers"),
        (lambda r: r.report("no/such/folder/a.html"), "a.html"),
        (lambda r: pickle.loads(pickle.dumps(r)).sample(1), "has no model to ask"),
        (lambda _: solve(f"{X}show X").sample(1, given="failure"), "no limit state"),
        (lambda _: solve(f"{X}show X").predict({"X": [1]}), "no simulator"),
    ],
    ids=range(11),
)
def test_a_bad_call_says_what_is_wrong(results, call, words):
    with pytest.raises(reldsl.ModelError, match=words):
        call(results[0])


def test_a_result_can_still_be_pickled_and_taken_apart(result):
    assert same_fields(pickle.loads(pickle.dumps(result)), result)
    assert asdict(result)["shown"] == result.shown


def test_a_sample_of_formulas_is_given_the_observations_and_has_vectors_by_element():
    text = "P[2] ~ Normal(mean = 0, std = 1)\nlet total = sum(P)\nobserve 3 ~ Normal(mean = total, std = 1)\n"
    result = solve(f"{text}limit g fails when total > 6")
    sample = result.sample(3000)
    assert [*sample] == ["P[1]", "P[2]", "total"] and result.runs == {}
    assert stats.kstest(sample["total"], stats.norm(2, (2 / 3) ** 0.5).cdf).pvalue > 1e-4
    assert result.sample(50, given="failure")["total"].min() > 6


def test_runs_about_a_design_point_give_no_sample_of_an_output():
    result = reldsl.compile(SIMULATED.split("show")[0], simulators={"sim": smooth}).solve(
        method="form"
    )
    with pytest.warns(UserWarning, match="No surrogate gives y"):
        assert [*result.sample(5)] == ["X1", "X2"]
    assert len(result.runs["y"]) == result.calls


@pytest.mark.slow
def test_two_simulators_in_a_chain():
    text = f"{X12}simulator a {{ inputs = [X1], outputs = [u] }}\nsimulator b {{ inputs = [u, X2], outputs = [y] }}\n"
    functions = {"a": lambda X1: 2 * X1, "b": lambda u, X2: u + X2}
    result = reldsl.compile(f"{text}show s = std(y)", simulators=functions).solve()
    assert_holds(result.shown["s"], 5**0.5)
    runs = result.runs
    assert {*runs["simulator"]} == {"a", "b"} and np.isnan(
        runs["y"][runs["simulator"] == "a"]
    ).all()
    assert result.predict({"X1": [1], "X2": [1]})["y"]["mean"] == pytest.approx([3], abs=1e-3)


@pytest.mark.parametrize(
    "given", [stats.gumbel_r(2, 0.4), ot.Gumbel(0.4, 2)], ids=["scipy", "openturns"]
)
def test_a_given_distribution_is_the_declared_one(given):
    declared = solve(
        LOADED.replace("Normal(mean = 2, std = 0.6)", "Gumbel(loc = 2, scale = 0.4)"), method="form"
    )
    model = reldsl.compile(LOADED)
    result = model.with_values(S=given).solve(method="form")
    assert result.beta == pytest.approx(declared.beta, rel=1e-5)
    assert (
        result.model_hash
        != model.with_values(S=stats.gumbel_r(2, 0.41)).solve(method="form").model_hash
    )
    assert model.solve(method="form").beta == pytest.approx(3)
    assert result.sensitivity["S"] == pytest.approx(declared.sensitivity["S"], rel=1e-3)
    assert model.with_values(S=given).distribution.getMarginal(1).computeCDF(2) == pytest.approx(
        1 / np.e, rel=1e-4
    )


def test_a_given_distribution_keeps_correlations_and_has_statistics():
    model = reldsl.compile(f"{LOADED}correlation(R, S) = 0.5\nshow S\nshow s = std(R - S)")
    result = model.with_values(S=stats.norm(2, 0.8)).solve()
    assert_hits(result, ndtr(-3 / 0.8))
    assert_holds(result.shown["s"], 0.8)
    assert result.shown["S"]["std"]["value"] == pytest.approx(0.8)


@pytest.mark.parametrize("given", [stats.poisson(1), ot.Poisson(1)], ids=["scipy", "openturns"])
def test_a_given_discrete_distribution(given, tmp_path):
    counts = np.arange(30)
    truth = stats.poisson(1).pmf(counts) @ ndtr((counts - 5) / 0.8)
    assert_hits(result := reldsl.compile(LOADED).with_values(S=given).solve(), truth)
    result.report(tmp_path / "a.html")
    assert "poisson" in Page((tmp_path / "a.html").read_text("utf-8")).text.lower()


@pytest.mark.slow
def test_a_given_distribution_on_a_simulator_starts_from_the_stored_runs(tmp_path):
    model = reldsl.compile(SIMULATED, simulators={"sim": smooth})
    first = model.solve(cache=tmp_path / "store")
    second = model.with_values(X2=stats.norm(0.5, 1)).solve(cache=tmp_path / "store")
    assert_hits(second, ndtr((0.2 - np.log(3)) / 0.5))
    assert second.new_calls < first.calls
    second.report(tmp_path / "a.html")


def test_a_vector_of_another_length():
    model = reldsl.compile(
        "const tests = [1, 2, 3]\nR ~ Normal(data = tests)\nshow m = expectation(R)"
    )
    assert model.with_values(tests=np.arange(11.0)).solve().shown["m"]["value"] == 5


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (2.5, "cannot be set to 2.5"),
        (ot.Normal(2), "of one dimension"),
        (stats.norm(0, -1), "no finite quantiles"),
        (stats.norm([0, 1], 1), "gives no"),
        (stats.gamma, "gives no quantiles"),
        (stats.randint(0, 10**7), "the limit of"),
    ],
    ids=range(6),
)
def test_what_is_no_distribution_is_refused(given, words):
    with pytest.raises(reldsl.ModelError, match=words):
        reldsl.compile(LOADED).with_values(S=given)
