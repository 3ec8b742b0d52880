import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from reldsl.support.arrays import central_differences
from reldsl.surrogates.gradient_enhanced import GradientKriging
from reldsl.surrogates.kernels import correlation

KERNELS = ["gaussian", "matern52"]


def response(x):
    return np.sin(x @ [0.6, -0.3, 0.2]) + 0.1 * x[:, 0] * x[:, 2]


def fitted(kernel, seed=0, nugget=1e-9):
    x, rows = np.random.default_rng(seed).standard_normal((7, 3)), np.array([5, 0, 3, 2])
    slopes = central_differences(response, x[rows])
    return x, rows, GradientKriging(x, response(x), slopes, rows, kernel, 1.5, nugget)


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.sampled_from(KERNELS), st.integers(0, 1000))
def test_it_passes_through_the_values_and_the_slopes(kernel, seed):
    x, rows, kriging = fitted(kernel, seed)
    assert kriging.mean(x) == pytest.approx(response(x), abs=1e-4)
    slopes = central_differences(kriging.mean, x[rows])
    assert slopes == pytest.approx(central_differences(response, x[rows]), abs=1e-3)


def plain_twin(kriging, x, rows, at, left_out=-1):
    """Conditions the same prior on values and central differences, by the textbook formula."""
    step, runs = 1e-3, [run for run in range(len(x)) if run != left_out]
    rows = [row for row in rows if row != left_out]
    sides = [(x[rows][:, None] + sign * step * np.eye(3)).reshape(-1, 3) for sign in (1, -1)]
    points, count = np.vstack([at, x[runs], *sides]), len(at) + len(runs)
    taken = np.zeros((count + len(sides[0]), len(points)))
    taken[:count, :count] = np.eye(count)
    taken[count:, count:] = np.hstack([np.eye(len(sides[0])), -np.eye(len(sides[0]))]) / (2 * step)
    basis, scaled = kriging.trend.basis(points), kriging._scale(points)
    prior = kriging.factors.variance * correlation(kriging.kernel, scaled, scaled) + basis @ basis.T
    prior, known = taken @ prior @ taken.T, slice(len(at), None)
    gains = np.linalg.solve(prior[known, known], prior[known, : len(at)]).T
    observed = (taken @ (response(points) - kriging.level))[known]
    variances = (prior[: len(at), : len(at)] - gains @ prior[known, : len(at)]).diagonal()
    return kriging.level + gains @ observed, kriging.spread**2 * variances


@pytest.mark.parametrize("kernel", KERNELS)
def test_it_agrees_with_kriging_of_differences(kernel):
    x, rows, kriging = fitted(kernel)
    at = np.random.default_rng(1).standard_normal((5, 3))
    for own, plain in zip(kriging.predict(at), plain_twin(kriging, x, rows, at), strict=True):
        assert own == pytest.approx(plain, rel=0.01, abs=1e-6)
    residuals, variances = kriging.leave_one_out()
    for run in (0, 1):
        mean, variance = plain_twin(kriging, x, rows, x[[run]], run)
        assert residuals[run] == pytest.approx((response(x[[run]]) - mean)[0], rel=0.02, abs=1e-4)
        assert variances[run] == pytest.approx(variance[0], rel=0.02)
