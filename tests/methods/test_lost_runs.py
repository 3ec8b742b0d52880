"""Runs without a value: lost at random, in a region, or far out."""

import numpy as np
import pytest
from helpers import KRIGING_METHODS, SAMPLING_METHODS, X12, assert_hits, bound, same_fields
from scipy.special import ndtr

import reldsl
from benchmarks.physical.numerics import scramble

X6 = "x[6] ~ Normal(mean = 0, std = 1)\n"


def unlucky(share, beta=2.5):
    def margin(X1, X2):
        return np.where(scramble(X1, X2) < share, np.nan, beta - 0.8 * X1 - 0.6 * X2)

    return bound(margin, X12, "X1, X2", options="on_error = unknown, vectorized = true")


@pytest.mark.parametrize("method", SAMPLING_METHODS)
def test_a_sampler_counts_lost_runs_at_both_ends(method):
    result, pf = unlucky(0.2, beta=2).solve(method=method, cache=False), ndtr(-2)
    assert (result.converged, result.stop_reason) == (False, "lost_runs")
    assert result.interval[0] < 0.8 * pf and 0.2 + 0.8 * pf < result.interval[1] < 0.45
    assert result.pf == pytest.approx(pf, rel=0.15)
    assert result.failed_runs > 0.1 * result.calls


@pytest.mark.parametrize("method", SAMPLING_METHODS)
def test_a_lost_region_widens_a_samplers_interval_by_its_probability(method):
    def margin(X1, X2):
        return np.where((X1 > 2) & (X2 > 0), np.nan, 2 - X1)

    model = bound(margin, X12, "X1, X2", options="on_error = unknown, vectorized = true")
    result = model.solve(method=method, cache=False)
    assert not result.converged
    assert result.interval[0] < ndtr(-2) / 2 and ndtr(-2) < result.interval[1] < 3 * ndtr(-2)


def test_a_sampler_converges_if_the_lost_runs_cannot_matter():
    assert_hits(unlucky(0.0005, beta=1).solve(method="monte_carlo", samples=5000), ndtr(-1))


@pytest.mark.slow_after_first
@pytest.mark.parametrize("method", [*KRIGING_METHODS, "agpc_is"])
def test_a_surrogate_goes_on_without_lost_runs(method):
    result = unlucky(0.2).solve(method=method, target_cov=0.06)
    assert_hits(result, ndtr(-2.5))
    assert (result.method, result.failed_runs > 0) == (method, True)
    assert "say nothing of the structure" in " ".join(result.warnings)


def test_form_and_a_published_method_go_on_too():
    assert unlucky(0.05).solve(method="form").beta == pytest.approx(2.5, abs=1e-3)
    assert_hits(unlucky(0.2).solve(method="ak_mcs", variant="published"), ndtr(-2.5))


def test_a_surrogate_with_nothing_but_lost_runs_says_so():
    result = unlucky(1.1).solve()
    assert (result.pf, result.converged, result.stop_reason) == (None, False, "no_fit")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("on_error", "pf"), [("failure", 1 - ndtr(2.5) * ndtr(2.2)), ("safe", ndtr(-2.5) * ndtr(0.5))]
)
def test_values_are_kept_beside_a_region_where_the_solver_diverges(on_error, pf):
    edge = 2.2 if on_error == "failure" else 0.5

    def margin(X1, X2):
        return 2.5 - X1 if edge > X2 else np.nan

    result = bound(margin, X12, "X1, X2", options=f"on_error = {on_error}").solve(batch=3)
    assert_hits(result, pf)
    assert result.method == "active"
    assert "added a classifier" in result.plan
    assert [*result.surrogate] == ["y", "runs without a value"]


def refusing_beyond(radius):
    def margin(x):
        if np.linalg.norm(x) > radius:
            raise ValueError("out of range")
        return 3 - x.sum() / np.sqrt(6)

    return bound(margin, X6, "x")


def test_a_probe_that_crashes_far_out_does_not_end_the_solve_and_is_not_run_again():
    model = refusing_beyond(7.5)
    first, again = model.solve(), model.solve()
    assert_hits(first, ndtr(-3))
    assert first.failed_runs > 0
    assert "probes far out" in " ".join(first.warnings)
    assert (again.new_calls, same_fields(first, again)) == (0, True)


def test_a_probe_that_crashed_is_made_again_nearer_the_origin():
    seen = []

    def margin(x):
        seen.append(x)
        return 3 - x.sum() / np.sqrt(6) if np.linalg.norm(x) < 7.5 else np.nan

    bound(margin, X6, "x").solve(cache=False)
    crashed = [x for x in seen if np.linalg.norm(x) >= 7.5]
    assert crashed
    assert all(np.isclose(seen, 0.6 * x).all(axis=1).any() for x in crashed)


def test_a_crash_that_persists_as_far_in_as_failure_does_end_it():
    def margin(X1, X2):
        return 3 - X1 if X2 > -3.2 else 1 / 0

    with pytest.raises(reldsl.SimulatorError, match="ZeroDivisionError"):
        bound(margin, X12, "X1, X2").solve()
