import numpy as np
import pytest
from helpers import (
    ROOT,
    RS,
    SAMPLING_METHODS,
    SURROGATE_METHODS,
    X12,
    X,
    assert_hits,
    bound,
    same_fields,
    solve,
)
from scipy.special import ndtr

import reldsl
from benchmarks import problems

TRUSS = ROOT / "models" / "truss.rel"
PLANE = f"{RS}limit g fails when R <= S"
SLOW = ("any_of_100", "any_abs_30", "bowl_100", "shell_100")


@pytest.mark.slow_after_first
@pytest.mark.parametrize("case", problems.published().values(), ids=lambda case: case.name)
def test_auto_on_every_published_reference(case):
    result = case.model().solve()
    assert result.converged and result.cov <= 0.01
    assert result.pf == pytest.approx(case.pf, rel=0.04)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", [name for name in problems.hard() if name not in SLOW])
def test_auto_on_hard_formulas(name):
    case = problems.hard()[name]
    assert_hits(case.model().solve(target_cov=0.02), case.pf)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "keys"), [("subset", {"samples": 2000}), ("importance", {"target_cov": 0.05})]
)
def test_the_reported_cov_is_the_real_one(method, keys):
    model = reldsl.compile(ROOT / "models" / "oscillator_rare.rel")
    results = [model.solve(method=method, seed=seed, **keys) for seed in range(50)]
    errors = np.array([np.log(result.pf / 9.14e-6) / result.cov for result in results])
    # The standard deviation of 50 values has a standard error of 10 %.
    assert 0.6 < errors.std() < 1.3
    assert sum(r.interval[0] <= 9.14e-6 <= r.interval[1] for r in results) >= 44


def test_subset_keeps_branches_of_different_scale():
    case = problems.hard()["scaled_branches"]
    assert_hits(case.model().solve(method="subset"), case.pf)


def test_monte_carlo_is_the_same_on_any_number_of_cores():
    first, second = (solve(PLANE, method="monte_carlo", samples=300_000, workers=n) for n in (1, 2))
    assert same_fields(first, second)
    assert_hits(first, 1.3499e-3)


@pytest.mark.slow
def test_monte_carlo_through_the_compiled_generator():
    text = "x[100] ~ Normal(mean = 0, std = 1)\nlimit g fails when sum(x) >= 25"
    assert_hits(solve(text, method="monte_carlo", samples=1_500_000), ndtr(-2.5))


@pytest.mark.slow_after_first
@pytest.mark.parametrize("method", ["form", "sorm", *SAMPLING_METHODS, *SURROGATE_METHODS])
@pytest.mark.parametrize("budget", [3, 18])
def test_the_budget_is_hard_and_a_spent_one_is_not_converged(method, budget):
    result = solve(TRUSS, method=method, max_calls=budget)
    assert result.calls <= budget
    assert not result.converged
    assert result.warnings


@pytest.mark.slow_after_first
@pytest.mark.parametrize("method", ["monte_carlo", "importance", "subset", "pdem", "active"])
def test_the_seed_alone_decides(method):
    first, again, other = (solve(PLANE, method=method, seed=s, target_cov=0.1) for s in (5, 5, 6))
    assert same_fields(first, again)
    assert first.pf != other.pf
    assert first.history[-1]["pf"] == first.pf


def test_ctrl_c_gives_a_partial_result():
    calls = []

    def interrupted(X):
        calls.append(X)
        if len(calls) > 350:
            raise KeyboardInterrupt
        return 1 - X

    result = bound(interrupted).solve(method="monte_carlo", target_cov=0.001)
    assert (result.stop_reason, result.converged) == ("interrupted", False)
    assert result.interval[0] < ndtr(-1) < result.interval[1]


@pytest.mark.slow_after_first
@pytest.mark.parametrize("method", ["importance", "subset", "pdem", "monte_carlo", "active"])
def test_regions_and_limit_states_get_their_shares(method):
    result = solve(
        f"{X12}limit a fails when X1 >= 2.5\nlimit b fails when X2 <= -2.8", method=method
    )
    share = ndtr(-2.5) / (ndtr(-2.5) + ndtr(-2.8))
    assert [region["share"] for region in result.regions] == pytest.approx(
        [share, 1 - share], abs=0.06
    )
    assert result.regions[1]["design_point"] == pytest.approx({"X1": 0, "X2": -2.8}, abs=0.01)
    assert result.limit_shares == pytest.approx({"a": share, "b": 1 - share}, abs=0.06)
    assert result.importance == pytest.approx({"X1": share, "X2": 1 - share}, abs=0.06)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("method", ["importance", "subset", "pdem"])
def test_design_point_of_a_simulator_costs_no_runs(method):
    runs = []

    def margin(R, S):
        runs.extend(R)
        return R - S

    result = bound(margin, RS, "R, S", options="vectorized = true").solve(method=method)
    assert len(runs) == result.calls == result.new_calls
    assert result.importance == pytest.approx({"R": 0.64, "S": 0.36}, abs=0.05)
    assert result.design_point == pytest.approx({"R": 3.08, "S": 3.08}, abs=0.15)


@pytest.mark.parametrize("method", ["pdem", "subset", "monte_carlo", "ktimser"])
def test_exceedance_curve(method):
    curve = solve(f"{X}limit g fails when 10 + 2 * X >= 15", method=method).curve
    assert (curve["name"], curve["threshold"], curve["fails"]) == ("10 + 2 * X", 15, "above")
    z = np.array([0.0, 1.0, 2.0, 2.5])
    assert np.interp(10 + 2 * z, curve["response"], curve["exceedance"]) == pytest.approx(
        ndtr(-z), rel=0.2
    )
    if method in ("pdem", "ktimser"):
        exact = np.exp(-(z**2) / 2) / np.sqrt(8 * np.pi)
        assert np.interp(10 + 2 * z, curve["response"], curve["density"]) == pytest.approx(
            exact, rel=0.15
        )


@pytest.mark.slow_after_first
@pytest.mark.parametrize("method", ["pdem", "ak_pdem", "ak_pdemi"])
def test_the_textbook_partition_tells_the_truth_about_itself(method):
    keys = {} if method == "pdem" else {"target_cov": 0.04}
    result = solve(PLANE, method=method, partition="gf", samples=500, **keys)
    assert not result.converged
    assert "partition = gf" in result.warnings[0]
    assert result.interval[0] <= ndtr(-3) <= result.interval[1]
