"""`variant = published`, as a user meets it."""

import numpy as np
import pytest
from helpers import (
    PAPER_METHODS,
    X12,
    X,
    assert_hits,
    bound,
    cli,
    same_fields,
    solve,
    strict_json,
    write,
)
from scipy.special import ndtr

import reldsl
from benchmarks import problems
from benchmarks.black_box import hidden

CASES = problems.published()
# Smaller than the papers' own, for speed.
QUICK = {
    "agpc_is": {"samples": 3000, "window": 4, "stability": 0.05},
    "ktimser": {"samples": 500},
    "ak_pdemi": {"stability": 0.03},
    "rasa": {"target_cov": 0.08},
}


def published(model, method, **keys):
    return model.solve(method=method, variant="published", **{**QUICK.get(method, {}), **keys})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "name", "first", "paper"),
    [
        ("ak_mcs", "four_branch", 12, 126),
        ("cfak_mcs", "two_branch", 6, 37),
        ("ktimser", "four_branch", 10, 41),
        ("ak_pdem", "four_branch:a=3.5,b=7.5", 10, 29),
        ("rasa", "wavy", 50, 318),
    ],
)
def test_the_runs_are_the_papers_own_and_the_interval_is_true(method, name, first, paper):
    result = published(hidden(CASES[name]), method)
    assert result.runs_by == {"first_design": first, "learning": result.calls - first}
    assert first < result.calls <= 2 * paper
    assert result.stopping_rule_met
    assert "maximum likelihood" in result.surrogate["margin"]
    assert result.interval[0] <= CASES[name].pf <= result.interval[1]
    assert result.plan.startswith(f"{method} as published")
    if "pdem" not in method and method != "ktimser":
        assert_hits(result, CASES[name].pf)


@pytest.mark.slow
def test_the_classifier_as_published():
    result = published(hidden(CASES["piecewise"], sign_only=True), "agpc_is")
    assert result.runs_by == {"first_design": 12, "learning": result.calls - 12}
    assert result.interval[0] <= CASES["piecewise"].pf <= result.interval[1]
    assert result.pf == pytest.approx(CASES["piecewise"].pf, rel=0.3)
    assert "Laplace" in result.surrogate["margin"]


@pytest.mark.slow
def test_a_partition_that_is_off_is_not_converged_and_says_why():
    model = bound(lambda x: 3 - x.sum() / 2, "x[4] ~ Normal(mean = 0, std = 1)\n", "x")
    result = published(model, "ak_pdem", samples=500)
    assert abs(result.pf / ndtr(-3) - 1) > 0.2
    assert (result.converged, result.stop_reason, result.stopping_rule_met) == (
        False,
        "partition",
        True,
    )
    assert result.interval[0] <= ndtr(-3) <= result.interval[1]
    assert "representative points fail" in result.warnings[0]
    assert "its own runs point to 0.0013" in result.warnings[1]


@pytest.mark.slow
def test_a_branch_that_no_run_meets_is_warned_of_and_enhanced_goes_on_from_the_runs():
    def margin(x):
        return min(2.5 - x[0], 30 * (2.8 + x[1:].sum() / 5**0.5))

    model = bound(margin, "x[6] ~ Normal(mean = 0, std = 1)\n", "x")
    result = published(model, "ak_mcs")
    assert result.pf < 0.85 * (ndtr(-2.5) + ndtr(-2.8))
    assert "does not look for failure regions" in result.warnings[-1]
    checked = model.solve(method="ak_mcs")
    assert_hits(checked, ndtr(-2.5) + ndtr(-2.8))
    assert checked.runs_by["stored"] == result.calls


@pytest.mark.slow
@pytest.mark.parametrize("method", PAPER_METHODS)
def test_a_solve_replays_and_one_cut_short_has_an_honest_interval(method):
    model = bound(lambda X1, X2: 2.2 - X1 + 0.5 * np.sin(7 * X2), X12, "X1, X2")
    model.solve(method="monte_carlo", samples=20)
    budget = 50 if method == "rasa" else 14
    first, again = (published(model, method, max_calls=budget) for _ in range(2))
    assert (first.new_calls, again.new_calls) == (first.calls, 0)
    assert same_fields(first, again)
    assert sum(first.runs_by.values()) == first.calls
    assert not first.converged
    assert (
        first.interval[0]
        < ndtr(0.5 * np.sin(np.linspace(0, 2 * np.pi, 99)) - 2.2).mean()
        < first.interval[1]
    )


@pytest.mark.slow_after_first
@pytest.mark.parametrize("method", ["ak_pdem", "ktimser", "agpc_is"])
def test_impossible_failure(method):
    result = published(
        reldsl.compile("V ~ Uniform(lower = 0, upper = 1)\nlimit g fails when V >= 2"), method
    )
    assert (result.pf, result.converged, result.stop_reason) == (0, False, "no_failure")
    assert result.calls <= 60


def test_a_run_without_a_value_ends_a_kriging_method():
    model = bound(lambda X: 2 - X if X < 0.5 else np.nan, options="on_error = failure")
    result = published(model, "ak_mcs")
    assert (result.pf, result.stop_reason, result.stopping_rule_met) == (None, "no_fit", False)
    assert "without a value" in result.warnings[0]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"method": "active"}, "would ignore 'variant'"),
        ({"method": "rasa", "variant": "paper"}, "enhanced or published"),
        ({"method": "ak_mcs", "trend": "linear"}, "published variant would ignore 'trend'"),
        ({"method": "ak_mcs", "variant": "enhanced", "samples": 9000}, "set variant = published"),
        ({"method": "ak_mcs", "batch": 4}, "one run at a time"),
        ({"method": "rasa", "reuse": True}, "its own first design"),
    ],
)
def test_keys_that_a_variant_has_no_use_for(keys, message):
    with pytest.raises(reldsl.ModelError, match=message):
        solve(f"{X}limit g fails when X >= 2", **{"variant": "published", **keys})


def test_another_variant_drops_the_files_keys_that_are_not_its_own(tmp_path):
    text = f"{X}limit g fails when X >= 2\nsolver {{ method = ak_mcs, stop = paper, batch = 3, seed = 4 }}"
    done = cli("solve", write(tmp_path, m_rel=text), "--solver", "variant=Published", "--json")
    fields = strict_json(done.stdout)
    assert (done.exit_code, fields["seed"], fields["stop_reason"]) == (0, 4, "stopping_rule")
    assert fields["runs_by"]["first_design"] == 12
