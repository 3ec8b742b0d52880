"""Importance densities of many planes, and in the coordinates of a posterior."""

import numpy as np
import pytest
from scipy.special import ndtr

from reldsl.distributions.whitening import Whitening
from reldsl.sampling.half_spaces import HalfSpaces
from reldsl.sampling.mixture import GaussianMixture
from reldsl.sampling.proposal import Proposal, Region
from reldsl.sampling.tempering import linearised
from reldsl.support.arrays import squared_norms

PLANES = HalfSpaces(np.eye(10), np.linspace(2.5, 3, 10), np.full(10, 0.1))


def test_the_table_of_planes_agrees_with_single_points_to_the_last_bit():
    points = np.random.default_rng(0).standard_normal((50, 10))
    points[0] = PLANES.betas - 0.25
    singly = [PLANES.log_density(own[None], np.zeros(1))[0] for own in points]
    assert PLANES.log_density(points, np.zeros(50)).tolist() == singly


def test_regions_in_other_coordinates_weigh_a_sample_rightly():
    rng = np.random.default_rng(0)
    narrow = Whitening(np.full(10, 0.1), np.eye(10)[:, :2], np.array([0.5, 1.5]))
    regions = [Region(PLANES, 0.7), Region(GaussianMixture.isotropic(10, 1), 0.3, whitening=narrow)]
    mixture = Proposal(10, regions).mixture()
    points = mixture.sample(20_000, rng)
    terms = mixture.weights(points) * (points.max(axis=1) >= 3)
    assert abs(terms.mean() - (1 - ndtr(3) ** 10)) < 4 * terms.std() / len(terms) ** 0.5


def test_linear_measurements_give_the_exact_covariance():
    rng = np.random.default_rng(0)
    jacobian, points = 30 * rng.standard_normal((3, 6)), rng.standard_normal((100, 6))
    fit = linearised(points, jacobian @ points.T + 1, jacobian, power=0.5)
    exact = np.linalg.inv(np.eye(6) + 0.5 * jacobian.T @ jacobian)
    assert fit.stretched(np.eye(6), 2) == pytest.approx(exact, abs=1e-9)
    assert squared_norms(fit.coloured(fit.whitened(points)) - points).max() < 1e-18
