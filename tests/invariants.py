"""What must hold of every result. `conftest.py` checks it on each solve that a test makes in its process."""

import json
import math
from itertools import pairwise

import pytest
from scipy.special import ndtri

# As docs/results.md and docs/methods.md give them, and not as the code has them.
CONVERGED = {"target_cov", "decided", "stopping_rule", "design_point", "samples"}
DEFAULT_TARGETS = {
    "monte_carlo": (0.01, 0.05),
    "importance": (0.01, 0.05),
    "subset": (0.05, 0.1),
    "pdem": (0.03, 0.03),
    "agpc_is": (0.04, 0.04),
}
ROUNDING = 1 + 1e-9


def check_result(result, problem, plan):
    _check_probability(result.pf, result.beta, result.interval)
    for limit in [*result.limits.values(), *filter(None, [result.prior])]:
        _check_probability(limit["pf"], limit["beta"], limit["interval"])
    _check_status(result, problem, plan)
    _check_verdicts(result, problem)
    _check_counts(result, problem, plan)
    _check_shown(result)
    if result.over:
        known = [pf for pf in result.over["cumulative"] if pf is not None]
        assert all(a <= b * ROUNDING for a, b in pairwise(known[:-1])), "cumulative pf falls"


def check_findings(result):
    fields = result.to_dict()
    json.dumps(fields, allow_nan=False)
    if fields["importance"]:
        assert sum(fields["importance"].values()) == pytest.approx(1)
        assert fields["design_point"] == fields["regions"][0]["design_point"]
        assert 0 < sum(region["share"] for region in fields["regions"]) <= ROUNDING


def _check_probability(pf, beta, interval):
    low, high = interval or (0, 1)
    assert 0 <= low <= high * ROUNDING and high <= 1, interval
    if pf is not None:
        assert low / ROUNDING <= pf <= high * ROUNDING, (pf, interval)
        if 1e-300 < pf < 0.999:
            assert beta == pytest.approx(-ndtri(pf), abs=1e-6)


def _check_status(result, problem, plan):
    if not result.converged:
        assert result.stop_reason not in ("", "scouted", *CONVERGED - {"samples"})
        # `reldsl run --at design_point` may make no run, and says itself why it waits.
        assert result.warnings or result.stop_reason == "waiting", (
            "it does not say why it has not converged"
        )
        return
    assert result.stop_reason in CONVERGED
    if not problem.limits:
        assert (result.pf, result.beta, result.cov, result.interval) == (None,) * 4
        return
    assert result.pf is not None
    assert (result.interval is None) == (result.stop_reason == "design_point")
    if result.stop_reason == "target_cov" and (plan.asked_cov or not result.requirements):
        usual = DEFAULT_TARGETS.get(plan.method, (0.02, 0.02))[bool(problem.simulators)]
        # A classifier that takes over brings its own default.
        is_classified = "classifier" in result.plan or result.method == "agpc_is"
        assert result.cov <= (plan.asked_cov or (0.04 if is_classified else usual)) * ROUNDING


def _check_verdicts(result, problem):
    of_values = {own.place for own in problem.questions.on_values}
    on_pf = [own for place, own in enumerate(result.requirements) if place not in of_values]
    for required, given in zip(problem.questions.requirements, on_pf, strict=True):
        interval = result.limits[required.limit]["interval"] if required.limit else result.interval
        if required.is_stepwise:
            if result.over and not required.limit:
                highest = max(high for _, high in result.over_intervals["conditional"])
                assert (given["verdict"] == "met") == (highest <= required.pf)
            continue
        if interval is None:
            continue
        low, high = interval
        expected = "met" if high <= required.pf else "not_met" if low > required.pf else "undecided"
        assert given["verdict"] == expected
        assert expected != "undecided" or result.stop_reason != "decided"


def _check_shown(result):
    for entry in result.shown.values():
        if "intervals" in entry:
            pairs = [
                (entry[kind][name], ends)
                for kind, own in entry["intervals"].items()
                for name, ends in own.items()
            ]
            assert all(value is None or 0 <= value <= 1 for value, _ in pairs)
        else:
            pairs = []
            for own in [entry] if "value" in entry else entry.values():
                pair = own["value"], own["interval"]
                pairs += zip(*pair, strict=True) if isinstance(pair[0], list) else [pair]
        for value, ends in (pair for pair in pairs if None not in pair):
            low, high = (end if end is not None else value for end in ends)
            assert low - 1e-9 * abs(low) <= value <= high + 1e-9 * abs(high), entry


def _check_counts(result, problem, plan):
    stored = (result.runs_by or {}).get("stored", 0)
    if result.runs_by is not None:
        assert sum(result.runs_by.values()) == result.calls
    if problem.simulators or not (result.design or result.requirements or result.shown):
        assert result.calls - stored <= (plan.settings.max_calls or math.inf)
    steps = [step["calls"] for step in result.history]
    assert all(a < b for a, b in pairwise(steps)) and max(steps, default=0) <= result.calls
