"""One status for a solve, and findings that wait until they are read."""

import copy
import dataclasses
import pickle
import re

import numpy as np
import pytest
from helpers import ROOT, X12, X, bound, solve
from scipy.special import ndtr

from reldsl.estimates.estimate import Estimate, Progress, answer_of
from reldsl.estimates.status import Status
from reldsl.estimates.verdicts import Verdict, verdict
from reldsl.methods import importance, monte_carlo
from reldsl.problem.problem import Requirement
from reldsl.solving import fields

PLANE = f"{X12}limit g fails when X1 >= X2 + 1"


def test_the_manual_says_of_each_status_whether_it_has_converged():
    rows = re.findall(
        r"^\| (`.*?`) \| (yes|no|if .*?) \|", (ROOT / "docs/results.md").read_text("utf-8"), re.M
    )
    said = {word: answer for words, answer in rows for word in re.findall(r"`(\w+)`", words)}
    for status in set(Status) - {Status.RUNNING, Status.SCOUTED}:
        shown = status.as_fields
        assert said[shown["stop_reason"]] in (
            "yes" if shown["converged"] else "no",
            "if there were enough",
        )
        assert Status.of(shown) is status


@pytest.mark.parametrize(
    ("interval", "expected"),
    [
        ((1e-4, 1e-3), Verdict.MET),
        ((1e-4, 1.1e-3), Verdict.UNDECIDED),
        ((1e-3, 2e-3), Verdict.UNDECIDED),
        ((1.1e-3, 2e-3), Verdict.NOT_MET),
    ],
)
def test_a_verdict_goes_by_the_whole_interval(interval, expected):
    for pf in interval:
        assert verdict(Estimate(pf, None, interval), Requirement("", None, 1e-3, 3.09)) is expected


@pytest.mark.parametrize(
    ("lines", "claimed"),
    [
        ("", {"cov": 0.3}),
        ("", {"status": Status.RUNNING}),
        ("require pf <= 0.24", {"status": Status.DECIDED, "interval": (0.2, 0.3)}),
    ],
)
def test_no_engine_is_taken_at_its_word(monkeypatch, lines, claimed):
    def boastful(*arguments, honest=monte_carlo.run):
        return dataclasses.replace((yield from honest(*arguments)), **claimed)

    monkeypatch.setattr(monte_carlo, "run", boastful)
    result = solve(f"{PLANE}\n{lines}", method="monte_carlo")
    assert (result.converged, result.stop_reason) == (False, "sampling")


def test_a_report_on_the_way_is_no_answer(monkeypatch):
    def cut_short(query, responses, *rest, honest=monte_carlo.run):
        yield Progress(answer_of(honest(query, responses, *rest)))
        responses.charge(10**9)

    monkeypatch.setattr(monte_carlo, "run", cut_short)
    result = solve(PLANE, method="monte_carlo", max_calls=10**6)
    assert (result.converged, result.stop_reason) == (False, "max_calls") and result.cov <= 0.01


def test_the_whole_has_converged_only_if_each_verdict_rests_on_a_solve_that_has(monkeypatch):
    def unsure_of_h(query, *rest, honest=importance.run):
        estimate = yield from honest(query, *rest)
        is_h = [*query.problem.limits] == ["h"]
        return estimate.ended(Status.COARSE_SAMPLING, "Too coarse.") if is_h else estimate

    monkeypatch.setattr(importance, "run", unsure_of_h)
    result = solve(f"{PLANE}\nlimit h fails when X1 >= 3\nrequire beta(h) >= 2")
    assert (result.stop_reason, result.warnings) == ("sampling", ["Limit state 'h': Too coarse."])


def test_a_sampler_that_stops_on_a_verdict_allows_for_its_repeated_looks():
    model = bound(lambda X: 2 - X, X, "X", "y <= 0\nrequire beta >= 1.7", "vectorized = true")
    result = model.solve(method="monte_carlo", cache=False)
    assert result.stop_reason == "decided" and result.interval[0] < ndtr(-2) < result.interval[1]
    assert np.log(result.interval[1] / result.interval[0]) > 2 * 3 * result.cov


def test_findings_wait_until_they_are_read_and_are_computed_once(monkeypatch):
    # The first solve of each test has its findings checked.
    first, calls = solve(PLANE), []
    monkeypatch.setattr(
        fields, "findings_of", lambda *a, real=fields.findings_of: calls.append(1) or real(*a)
    )
    result = solve(PLANE)
    assert result.converged and result.pf == first.pf and repr(result) and not calls
    assert (result.importance, result.regions) == (first.importance, first.regions) and len(
        calls
    ) == 1


@pytest.mark.parametrize(
    "read",
    [
        vars,
        dataclasses.asdict,
        lambda result: vars(copy.copy(result)),
        lambda result: pickle.loads(pickle.dumps(result)).to_dict(),
        lambda result: dataclasses.replace(result, seed=1).to_dict(),
    ],
)
def test_a_result_with_waiting_findings_is_an_ordinary_dataclass(read):
    read_before, waiting = (solve(PLANE, target_cov=0.1) for _ in range(2))
    assert read(waiting)["importance"] == read_before.importance
