"""`require`: verdicts, and solves that end when those are settled."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import SAMPLING_METHODS, X12, X, bound, cli, solve, strict_json, write
from scipy.special import ndtr

from benchmarks.physical.cases import cases
from reldsl.estimates.estimate import Chooser, Estimate
from reldsl.estimates.verdicts import for_repeated_looks, settles
from reldsl.learning.checks.verdict import _has_tried_its_boundary
from reldsl.sampling.sample import binomial_interval

X6 = "X[6] ~ Normal(mean = 0, std = 1)\n"


def verdicts(result):
    return [own["verdict"] for own in result.requirements]


def curved(X):
    """β = 3, behind a wave that no trend holds."""
    along = np.sum(X, axis=-1) / np.sqrt(6)
    return (3 - along) * (2 + np.sin(X[..., 0] - X[..., 1]) / 2)


def required(beta, function=curved, options=""):
    return bound(function, X6, "X", f"y <= 0\nrequire beta >= {beta}", options)


@pytest.mark.parametrize("method", ["form", "sorm", *SAMPLING_METHODS, "active"])
def test_every_engine_gives_verdicts_on_a_formula(method):
    text = f"{X}limit g fails when X >= 2.5\nrequire beta >= 2.3\nrequire pf <= 4e-3\nrequire 0.01 > pf(g)"
    result = solve(text, method=method)
    assert result.converged and result.stop_reason != "decided"
    assert result.requirements == [
        {"text": "beta >= 2.3", "verdict": "met"},
        {"text": "pf <= 4e-3", "verdict": "not_met"},
        {"text": "0.01 > pf(g)", "verdict": "met"},
    ]


def test_a_close_call_on_a_formula_gets_a_sharper_interval_and_may_stay_undecided():
    text = f"{X}limit g fails when X >= 3\nrequire beta >= "
    clear, close, fixed = solve(f"{text}2"), solve(f"{text}3"), solve(f"{text}3", target_cov=0.01)
    assert verdicts(close) == verdicts(fixed) == ["undecided"]
    assert close.cov <= 0.005 < clear.cov == fixed.cov


def test_form_without_a_design_point_decides_nothing():
    result = solve(f"{X}limit g fails when tanh(X) >= 2\nrequire beta >= 3", method="form")
    assert verdicts(result) == ["undecided"]


@pytest.mark.parametrize(
    ("target", "status", "first_line"),
    [
        (2.9, 0, "verdict        met: beta >= 2.9"),
        (3.1, 4, "verdict        NOT MET: beta >= 3.1"),
        (3, 4, "verdict        UNDECIDED: beta >= 3"),
    ],
)
def test_the_verdict_comes_first_and_sets_the_exit_status(tmp_path, target, status, first_line):
    model = write(tmp_path, m_rel=f"{X}limit g fails when X >= 3\nrequire beta >= {target}")
    result = cli("solve", model)
    assert (result.exit_code, result.stdout.splitlines()[0]) == (status, first_line)


def test_not_converged_outranks_a_verdict(tmp_path):
    model = write(tmp_path, m_rel=f"{X}limit g fails when X >= 3\nrequire beta >= 1")
    flags = ["--method", "monte_carlo", "--solver", "max_calls=20000"]
    result = cli("solve", model, *flags)
    assert result.exit_code == 3
    assert result.stdout.splitlines()[0].endswith("met: beta >= 1, but NOT CONVERGED")
    assert strict_json(cli("solve", model, "--json", *flags).stdout)["requirements"]


@pytest.mark.slow
@pytest.mark.parametrize(("target", "verdict"), [(2.4, "met"), (3.6, "not_met")])
def test_a_simulator_is_run_only_until_the_verdict_is_settled(target, verdict):
    model = required(target)
    result = model.solve()
    assert (result.stop_reason, result.converged, verdicts(result)) == ("decided", True, [verdict])
    assert result.interval[0] <= ndtr(-3) <= result.interval[1]
    assert result.calls == sum(result.runs_by.values()) <= 50
    assert result.runs_by["verdict"] >= 3
    assert verdict == "not_met" or result.runs_by["guard"] >= 5
    again = model.solve()
    assert (again.new_calls, again.pf) == (0, result.pf)


def test_target_cov_asks_for_pf_after_all():
    result = bound(lambda X: 3 - X, limit="y <= 0\nrequire beta >= 2").solve(target_cov=0.02)
    assert result.stop_reason == "target_cov" and result.cov <= 0.02


@pytest.mark.slow
def test_two_targets_on_either_side_are_both_settled():
    result = required("2.2\nrequire beta >= 3.8").solve()
    assert (result.stop_reason, verdicts(result)) == ("decided", ["met", "not_met"])


@pytest.mark.slow
@pytest.mark.parametrize("seed", [4, 5])
def test_a_second_mode_is_found_before_it_says_met(seed):
    """The modes have β = 4.2 and 3."""

    def two_modes(X):
        return min(curved(X - 0.5), 300 * (3 + (X[1] + X[2] - X[3] - X[4]) / 2))

    assert verdicts(required(3.4, two_modes).solve(seed=seed)) == ["not_met"]


@pytest.mark.slow
def test_a_surrogate_that_has_missed_a_resonance_decides_nothing():
    """Early fits may put β at 5 or more, and it is 2.9."""
    case = cases()["footbridge"]
    model = replace(case, text=f"{case.text}require beta >= 3").model()
    assert verdicts(model.solve(seed=12, max_calls=40)) == ["undecided"]


@pytest.mark.parametrize(("cov", "may_say_met"), [(0.5, True), (3.0, False)])
def test_a_surrogate_must_know_its_own_pf_before_it_says_met(cov, may_say_met):
    population = SimpleNamespace(beta=5.0, surrogate_cov=cov)
    belief = SimpleNamespace(
        population=population, model=None, chosen_by=[Chooser.LEARNING] * 20, failed=np.ones((4, 6))
    )
    assert _has_tried_its_boundary(belief, ndtr(-3)) == may_say_met


@pytest.mark.parametrize("is_flat", [False, True])
def test_a_close_fit_says_nothing_of_a_boundary_if_it_is_mostly_flat(monkeypatch, is_flat):
    model = SimpleNamespace(fits=[SimpleNamespace(is_mostly_flat=is_flat, misfit=0.01)])
    monkeypatch.setattr("reldsl.learning.checks.verdict.of_values", lambda _: model)
    belief = SimpleNamespace(population=SimpleNamespace(beta=7.0), model=None, chosen_by=[])
    assert _has_tried_its_boundary(belief, ndtr(-3)) != is_flat


@pytest.mark.slow
def test_a_fit_to_plateaus_alone_does_not_say_met():
    """Early fits may put β above 5 and foretell each run closely, and it is 2.54."""
    case = cases()["rebar"]
    model = replace(case, text=f"{case.text}require beta >= 2.65").model()
    assert verdicts(model.solve(seed=34, max_calls=40)) != ["met"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "verdict"),
    [(lambda X1, X2: 2 + np.tanh(X1), "met"), (lambda X1, X2: np.tanh(X1) - 2, "not_met")],
)
def test_one_outcome_everywhere_is_decided_too(function, verdict):
    result = bound(function, X12, "X1, X2", "y <= 0\nrequire beta >= 3.8").solve()
    assert (result.stop_reason, verdicts(result), result.warnings) == ("decided", [verdict], [])


def test_pass_and_fail_alone_can_decide():
    model = bound(
        lambda X1, X2: float(X1 + X2 < 3),
        X12,
        "X1, X2",
        "y <= 0\nrequire beta >= 3",
        "discontinuous = true",
    )
    result = model.solve()
    assert (result.stop_reason, verdicts(result)) == ("decided", ["not_met"])
    assert result.calls < 60


def test_a_batch_of_workers_and_lost_runs_decide_too():
    def flaky(X):
        return np.nan if int(abs(X[0]) * 1e6) % 10 == 1 else curved(X)

    result = required(2.3, flaky, "on_error = unknown").solve(batch=4)
    assert (result.stop_reason, verdicts(result)) == ("decided", ["met"])
    assert result.failed_runs


@pytest.mark.slow
@pytest.mark.parametrize("method", SAMPLING_METHODS)
def test_samplers_on_a_simulator_stop_early(method):
    options, keys = "vectorized = true, cache = false", {"method": method}
    whole = bound(curved, X6, "X", options=options).solve(**keys)
    for target, verdict in ((2.3, "met"), (3.7, "not_met")):
        result = required(target, options=options).solve(**keys)
        assert (result.converged, verdicts(result)) == (True, [verdict])
        assert result.calls <= whole.calls
        assert result.stop_reason == "decided" or result.calls == whole.calls
    assert method != "monte_carlo" or result.calls < whole.calls / 5


def test_looking_again_and_again_seldom_errs_even_at_the_target():
    """With the plain interval one sequence in five would."""
    rng, sizes, wrong = (
        np.random.default_rng(0),
        np.unique(np.geomspace(100, 1e5, 20).astype(int)),
        0,
    )
    for _ in range(300):
        failures = np.cumsum(rng.binomial(np.diff(sizes, prepend=0), 0.02))
        looks = (
            Estimate(k / n, None, binomial_interval(k, n))
            for k, n in zip(failures, sizes, strict=True)
        )
        wrong += any(settles(for_repeated_looks(look), [0.02]) for look in looks)
    assert wrong <= 0.025 * 300


def test_a_clear_verdict_is_decided_even_if_pf_came_out_precise():
    model = bound(lambda X1, X2: 3 - X1 - X2, X12, "X1, X2", "y <= 0\nrequire beta >= 1")
    result = model.solve()
    assert (result.stop_reason, result.converged) == ("decided", True) and result.cov < 0.02
