"""The trend for the worst of many modes."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special

from reldsl.surrogates.choices import MODES, Stage
from reldsl.surrogates.pieces import MOST_INPUTS, Modes, loss
from reldsl.surrogates.selection import Selector
from reldsl.surrogates.trends import ridge_solve


def weakest_of_eight(x):
    return np.exp(0.2 * (x[:, :8].min(axis=1) - 0.5 * x[:, 8]))


def plain_twin(planes, softness, sign, x):
    heights = planes[:, 0] + x @ planes[:, 1:].T
    return heights[:, 0] + sign * softness * special.logsumexp(heights[:, 1:] / softness, axis=1)


@given(st.integers(0, 10**6), st.sampled_from([-1.0, 1.0]))
def test_the_gradient_is_that_of_the_loss(seed, sign):
    rng = np.random.default_rng(seed)
    values = 0.5 * rng.standard_normal(4 * 3 + 2)
    rest = np.column_stack([np.ones(9), rng.standard_normal((9, 2))]), rng.standard_normal(9), sign
    by_differences = optimize.approx_fprime(values, lambda at: loss(at, *rest)[0], 1e-7)
    assert loss(values, *rest)[1] == pytest.approx(by_differences, abs=2e-3)


@pytest.mark.parametrize("sign", [-1.0, 1.0])
def test_the_basis_holds_the_rounded_planes_and_any_that_are_near(sign, rng):
    planes, x = rng.standard_normal((4, 3)), rng.standard_normal((100, 2))
    basis = Modes(sign, planes, np.log(0.3), 0.0).basis(x)
    moved = plain_twin(planes + 1e-3 * rng.standard_normal(planes.shape), 0.3, sign, x)
    assert basis @ ridge_solve(basis, moved) == pytest.approx(moved, abs=1e-4)


def gain_by_modes(sign, rng):
    x, new = (1.5 * rng.standard_normal((count, 9)) for count in (150, 300))
    plain, audited = (
        Selector("auto", "auto", rng).fit({"normal": x}, weakest_of_eight(x) ** sign, True, stage)
        for stage in (Stage.USUAL, Stage.AUDITED)
    )
    errors = [
        np.abs(fit.warp.back(fit.kriging.mean(new)) - weakest_of_eight(new) ** sign).mean()
        for fit in (plain, audited)
    ]
    assert (audited.choice.trend, audited.choice.needs_audit) == (MODES, True)
    assert not plain.choice.needs_audit
    return errors[0] / errors[1]


@pytest.mark.slow
@pytest.mark.parametrize("sign", [-1, 1])
def test_an_audit_brings_in_the_worst_of_more_modes_than_pieces_can_hold(sign):
    """The search starts at random, and now and then ends on a poor peak."""
    assert np.median([gain_by_modes(sign, np.random.default_rng(seed)) for seed in range(3)]) > 1.5


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("inputs", "trend"), [(3, "auto"), (9, "linear"), (MOST_INPUTS + 1, "auto")]
)
def test_noise_a_fixed_trend_or_too_many_inputs_get_no_modes(inputs, trend, rng):
    x = rng.standard_normal((70, inputs))
    y = x[:, 0] + 0.2 * rng.standard_normal(70) if inputs == 3 else weakest_of_eight(x)
    fitted = Selector("auto", trend, rng).fit({"normal": x}, y, True, Stage.AUDITED)
    assert fitted.choice.trend != MODES
