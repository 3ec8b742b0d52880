"""The runs that test a verdict, against surrogates that are wrong on purpose."""

import numpy as np
import pytest
from fakes import Plane, belief_of, population_of
from scipy.special import ndtr

from reldsl.learning.checks.verdict import BandRuns, Bets, band_of
from reldsl.sampling.mixture import GaussianMixture, Mixture

WIDE = Mixture((GaussianMixture.isotropic(2, 2.0),), np.ones(1))
NO_POINTS = np.empty((0, 2))


def bets_made(model, truth, target, seed, most):
    """The number of runs after which they show pf to exceed the target, or None."""
    rng, points = np.random.default_rng(seed), NO_POINTS
    bets, population = Bets(rng), population_of(model, WIDE, 4000, rng)
    for _ in range(most):
        more = bets.next_points(belief_of(model, truth, points, tracked=population), target, 1)
        points = np.concatenate([points, more if len(more) else np.zeros((1, 2))])
        if bets.lower_bound(belief_of(model, truth, points)) > target:
            return len(points)
    return None


def test_bets_prove_a_right_surrogate_in_a_few_runs():
    assert bets_made(Plane(2.0), Plane(2.0).margin, ndtr(-2.6), seed=0, most=6)


@pytest.mark.slow
def test_bets_seldom_prove_what_is_false_however_sure_the_surrogate():
    """At the target itself, 5 of the first 200 seeds do."""
    proofs = [bets_made(Plane(2.0), Plane(2.5).margin, ndtr(-2.5), seed, 15) for seed in range(40)]
    assert sum(map(bool, proofs)) <= 3


def tracking(model, truth, points):
    population = population_of(model, WIDE, 100, np.random.default_rng(0))
    return belief_of(model, truth, points, tracked=population)


def test_the_band_lies_at_its_probability():
    band = band_of(
        tracking(Plane(4.0), Plane(4.0).margin, NO_POINTS), ndtr(-3), np.random.default_rng(0)
    )
    assert (band.edge, band.slope) == pytest.approx((1, 1), abs=0.2)
    assert (Plane(4.0).margin(band.points) > 0).all() and band.points[:, 0].min() > 2.8


def is_borne_out(truth, seed, model=None):
    band, points = BandRuns(np.random.default_rng(seed)), NO_POINTS
    model, target = model or Plane(4.5), ndtr(-3)
    for _ in range(5):
        more = band.next_points(tracking(model, truth, points), target, 1)
        points = np.concatenate([points, more])
    return not band.missing(belief_of(model, truth, points), target)


def test_band_runs_bear_out_a_right_surrogate():
    assert is_borne_out(Plane(4.5).margin, seed=0)


def test_band_runs_see_a_variable_that_the_surrogate_lacks():
    """The true β is 2.9, and yet five runs in a row are safe about four times in ten."""
    passed = [is_borne_out(lambda u: 4.5 - u[:, 0] - 1.2 * u[:, 1], seed) for seed in range(40)]
    assert sum(passed) <= 8


def test_band_runs_that_scatter_do_not_bear_out_a_flat_surrogate():
    """The true β is 2.5. By the surrogate's slope, each safe run is hundreds of deviations out."""
    passed = [
        is_borne_out(lambda u: 1 - u[:, 1] / 2.5, seed, model=Plane(1000.0, slope=1e-3))
        for seed in range(40)
    ]
    assert sum(passed) <= 15
