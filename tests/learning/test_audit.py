"""The audit: its estimator against exact values, and when it takes over."""

from types import SimpleNamespace

import numpy as np
import pytest
from fakes import Plane, population_of
from helpers import X12, bound
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr

from benchmarks.physical.cases import cases
from benchmarks.physical.numerics import scramble
from reldsl.learning.belief import Forecast
from reldsl.learning.checks.audit_rounds import Audited, _interval, draw_round, pooled
from reldsl.learning.checks.audit_timing import Gains
from reldsl.learning.estimators import ErrorBudget, by_importance
from reldsl.learning.models.outputs import _stage
from reldsl.responses.runs import Runs
from reldsl.sampling.mixture import GaussianMixture, Mixture
from reldsl.surrogates.choices import Stage

PF = ndtr(-3)
AROUND_FAILURE = GaussianMixture(
    np.eye(1), np.ones(1), np.array([[3.0]]), np.ones((1, 1, 1)), np.array([[0.6]]), np.ones(1)
)
MIXTURE = Mixture((AROUND_FAILURE, GaussianMixture.isotropic(1, 2.0)), np.array([0.9, 0.1]))


def rounds_of(models, rng, count=40):
    return [draw_round(population_of(m, MIXTURE, 1500, rng), count, rng) for m in models]


def audited(rounds, is_lost=lambda u: np.zeros(len(u), bool)):
    u = np.concatenate([own.points for own in rounds])
    margins = np.where(is_lost(u), np.nan, 3 - u[:, 0])
    return pooled(rounds, Runs(u, u, margins[:, None], margins), 0.0, PF)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("model", [Plane(3.15, 0.1), Plane(2.9, 0.05), Plane(3.0, 0.2)])
def test_a_wrong_surrogate_is_corrected_without_bias_and_the_interval_holds(model, rng):
    results = [audited(rounds_of([model] * 2, rng, 60)) for _ in range(120)]
    estimates = np.array([result.pf for result in results])
    error = estimates.std() / np.sqrt(len(results))
    assert abs(estimates.mean() - PF) < 4 * error < abs(rounds_of([model], rng)[0].expected - PF)
    assert np.mean([r.interval[0] <= PF <= r.interval[1] for r in results]) >= 0.9


def test_a_region_of_lost_runs_widens_an_audits_interval_and_random_losses_hardly(rng):
    rounds = rounds_of([Plane(3.1, 0.1)], rng, 400)
    whole, partly = audited(rounds), audited(rounds, lambda u: np.abs(u[:, 0] - 3.05) < 0.05)
    assert partly.count < whole.count == 400
    assert audited(rounds, lambda u: scramble(u) < 0.05).cov < 1.1 * whole.cov
    # The band holds 28 % of pf.
    assert partly.interval[0] < 0.72 * PF and partly.interval[1] > PF
    assert whole.interval[0] > 0.8 * PF and whole.lost_cov == 0 < partly.lost_cov


@given(st.floats(1e-12, 1 - 1e-9), st.floats(1e-3, 50))
def test_an_interval_holds_its_estimate_and_reaches_0_when_a_symmetric_one_would(pf, part):
    low, high = _interval(pf, part * min(pf, 1 - pf))
    assert low <= pf <= high
    assert pf > 0.5 or (low == 0) == (part >= 1)


@given(st.floats(1e-9, 0.4), st.floats(1e-3, 0.5), st.floats(0, 1))
def test_a_guess_moves_pf_towards_itself_by_less_than_a_standard_error(pf, cov, guess):
    result = Audited(pf, cov, _interval(pf, 2 * cov * pf), 40, 0.0)
    moved = result.nearer_to(guess)
    assert abs(moved - pf) < cov * pf
    assert abs(moved - guess) <= abs(pf - guess) * (1 + 1e-12) + 1e-15


def test_a_good_guess_lowers_an_audits_error_and_a_wild_one_does_not_bias_it(rng):
    results = [audited(rounds_of([Plane(3.0, 0.2)] * 2, rng, 60)) for _ in range(100)]
    plain, good, wild = (
        np.array([result.nearer_to(guess) if guess else result.pf for result in results]) / PF - 1
        for guess in (None, 1.02 * PF, 2 * PF)
    )
    assert np.mean(good**2) < np.mean(plain**2) / 2
    assert abs(wild.mean()) < 3 * wild.std() / np.sqrt(len(results))


def test_pf_allows_for_the_surrogates_residual(rng):
    population = population_of(Plane(3.0, 0.2), MIXTURE, 20_000, rng)
    estimate = by_importance(population, MIXTURE, ErrorBudget(0.02), rng)
    # A quarter more than the mean surrogate's.
    assert estimate.pf == pytest.approx(ndtr(-3 / np.hypot(1, 0.2)), rel=0.04)


def first_audit_at(cov_at, budget, needs_audit=False, batch=1):
    """For a surrogate whose c.o.v. follows this curve; None if it meets its target first."""
    gains = Gains(ErrorBudget(0.02))
    for count in range(10, budget, batch):
        cov = cov_at(count)
        if cov <= gains.budget.surrogate and not needs_audit:
            return None
        belief = SimpleNamespace(
            runs=range(count),
            frame=SimpleNamespace(rank=4),
            room=budget - count,
            is_short=budget < 150,
            model=SimpleNamespace(needs_audit=needs_audit),
            population=SimpleNamespace(covs=[cov], relative_openness=5 * cov),
        )
        gains.note(belief)
        if gains.prefer_audit(belief, 0):
            return count
    return budget


def test_the_audit_begins_when_learning_stops_paying_or_the_budget_nears_its_end():
    def falling(power, reaches_target_at):
        return lambda count: 0.0166 * (reaches_target_at / count) ** power

    assert first_audit_at(falling(1.5, 150), 300) is None
    assert 50 < first_audit_at(lambda count: 0.15, 300) < 100
    slow = [first_audit_at(falling(1.0, 3000), budget) for budget in (300, 1000)]
    assert slow == pytest.approx([133, 444], rel=0.1)
    assert first_audit_at(falling(2.0, 100), 1000, needs_audit=True) < 150
    # Too few runs are left for an interval.
    assert first_audit_at(lambda count: 0.15, 25) == 25
    assert first_audit_at(lambda count: 0.15, 55) == 55


def test_an_audit_that_must_come_waits_no_longer_than_learning_can_shorten_it():
    # Its 40 runs meet the target from 25 runs on.
    for batch in (1, 10):
        assert first_audit_at(lambda n: 0.0175 * (25 / n) ** 3, 1000, True, batch) <= 40


def test_a_forecast_from_before_a_batch_does_not_bring_in_axes():
    def stage(batches, needed, audited=False):
        forecasts = [
            Forecast(SimpleNamespace(margins=np.ones(size)), np.zeros(size), np.ones(size))
            for size in batches
        ]
        parts = np.array(["audit" if audited else "learning"], object)
        return _stage(SimpleNamespace(forecasts=forecasts, runs_needed=needed, chosen_by=parts))

    assert stage([10, 20], needed=600) == stage([1] * 30, needed=50) == Stage.USUAL
    assert stage([1] * 30, needed=600) == stage([1] * 90, 60, audited=True) == Stage.STRUGGLING
    assert stage([1] * 30, needed=600, audited=True) == Stage.AUDITED


@pytest.mark.slow
def test_noise_gets_a_narrow_interval_that_is_not_low():
    def noisy(X1, X2):
        return 3 - X1 + 0.4 * (scramble([X1], [X2])[0] - 0.5)

    model, widths = bound(noisy, X12, "X1, X2"), []
    truth = ndtr(np.linspace(-0.2, 0.2, 1001) - 3).mean()
    for seed in (0, 1):
        result = model.solve(seed=seed, max_calls=140, batch=10, trend="linear", cache=False)
        assert (result.converged, result.stop_reason) == (False, "max_calls")
        assert result.runs_by["audit"] >= 50
        assert abs(result.pf / truth - 1) < 3 * result.cov
        widths.append(result.interval[1] / result.interval[0])
    # One large term may widen an audit's interval; an interval widened by rule is 2.2 at the least.
    assert min(widths) < 1.8


@pytest.mark.slow
def test_the_tuned_oscillator_converges_on_learnt_axes_and_an_audit():
    case = cases()["secondary"]
    result = case.model().solve(max_calls=300, cache=False, batch=5)
    assert result.converged
    assert result.pf == pytest.approx(4.78e-3, rel=0.05)
    assert "learnt axes" in result.surrogate["force"]
    assert result.runs_by["audit"] >= 35
