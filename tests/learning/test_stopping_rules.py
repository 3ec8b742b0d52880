"""Each stopping rule on either side of its limit, with values worked from its equation."""

import numpy as np
import pytest

from reldsl.learning import stopping_rules as rules
from reldsl.learning.estimators import monte_carlo_cov
from reldsl.methods.papers.candidates import subsets as curve


@pytest.mark.parametrize(
    ("values", "holds"),
    [([0.01], False), ([0.01, 0.01], True), ([0, 0.011], False), ([0, 0.011, 0], False)],
)
def test_twice_in_a_row(values, holds):
    assert rules.at_most(0.01, times=2)(values) == holds


@pytest.mark.parametrize(
    ("first_ratio", "ratio", "band", "holds"),
    [
        (5, 0.9e-3, 0.009, True),
        (5, 1.1e-3, 0.009, False),
        (5, 0.9e-3, 0.011, False),
        # A hundredth of the greatest ratio is now the stricter limit.
        (0.05, 0.9e-3, 0.009, False),
        (0.05, 0.4e-3, 0.009, True),
    ],
)
def test_hybrid_criterion(first_ratio, ratio, band, holds):
    first = rules.TimseMeasure(first_ratio * 1e-3, 1e-3, 0, 1)
    last = rules.TimseMeasure(ratio * 2e-3, 2e-3, 2e-3 * (1 - band / 3), 2e-3 * (1 + 2 * band / 3))
    assert rules.hybrid_criterion([first, last], 1e-3, 0.01) == holds


def test_hybrid_criterion_when_no_point_fails():
    empty, unsure = rules.TimseMeasure(0, 0, 0, 0), rules.TimseMeasure(1e-9, 0, 0, 1e-3)
    histories = [[empty] * 4, [empty] * 5, [empty] * 5 + [unsure]]
    assert [rules.hybrid_criterion(h, 1e-3, 0.01) for h in histories] == [False, True, False]


@pytest.mark.parametrize(
    ("estimates", "holds"),
    [
        ([1, 1], False),
        ([9, 1000, 1004.9, 1000], True),
        ([1000, 1005.1, 1005.1], False),
        ([1000, 1000, 994.9], False),
    ],
)
def test_the_outer_loop_settles(estimates, holds):
    assert rules.has_settled(estimates, 0.005) == holds


@pytest.mark.parametrize(
    ("estimates", "holds"),
    [
        ([1.0] * 9, False),
        # The mean is 1.0033 and 1.0034, from which the last lies 2.96 % and 3.05 %.
        ([7] + [1.0] * 9 + [1.033], True),
        ([7] + [1.0] * 9 + [1.034], False),
        ([0.0] * 10, False),
    ],
)
def test_stability(estimates, holds):
    assert rules.is_stable(estimates, 0.03, 10) == holds


def test_stability_beyond_noise_counts_runs_and_forgives_sampling_error():
    def holds(first_runs, cov):
        history = [rules.NoisyEstimate(first_runs, 0.9, cov), rules.NoisyEstimate(30, 1.1, cov)]
        return rules.is_stable_beyond_noise(history, 0.05, 10)

    assert [holds(21, 0.026), holds(21, 0.024), holds(22, 0.026)] == [True, False, False]


def test_a_run_near_the_boundary():
    slopes = np.array([1.0, 4.0])
    assert rules.has_reached_boundary(np.array([0.2, 0.39]), slopes)
    assert not rules.has_reached_boundary(np.array([0.2, 0.41]), slopes)


def test_the_cov_of_a_pool():
    assert monte_carlo_cov(400, 2000) == pytest.approx(np.sqrt(0.8 / 400))
    assert monte_carlo_cov(0, 2000) == np.inf


def test_the_conditional_failure_probability_curve():
    mean, std = np.array([-9.0, 2, 2, 30]), np.ones(4)
    # The chances at 2 are 1, 1/2, 1/2 and 0: a mean of 2 and a variance of 1/2, out of 4.
    assert curve.curve_at(mean, std, 2) == pytest.approx((0.5, 0.5**0.5 / 4))
    assert curve.curve_cov(mean, std, 2) == pytest.approx(0.5**0.5 / 2)
    assert curve.threshold_for(mean, std, 0.5) == pytest.approx(2)


def test_the_sizes_of_rasas_tube_example():
    """Its section 6.1.2 has 1.27e4 and 1.41e5 points, and a p₀ of 0.43 for at most 6e4."""
    shares = curve.planned_shares(1.744e-4, 0.1)
    assert shares == pytest.approx([0.1, 0.1, 0.1, 0.1744])
    assert curve.needed_size(shares, 0.05) == pytest.approx(1.27e4, rel=0.005)
    assert curve.needed_size(shares, 0.015) == pytest.approx(1.41e5, rel=0.005)
    assert curve.best_p0(1.792e-4, 60_000, 0.015) == pytest.approx(0.43, abs=0.011)
