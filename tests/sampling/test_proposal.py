"""Importance densities of many planes, and in the coordinates of a posterior."""

import numpy as np
import pytest
from helpers import assert_hits
from scipy.sparse import csr_array
from scipy.special import loggamma, ndtr

import reldsl
from reldsl.distributions.whitening import Whitening
from reldsl.first_order.stations import station_region
from reldsl.integration.guides import pilot_sample
from reldsl.responses.responses import Formula
from reldsl.sampling.half_spaces import HalfSpaces
from reldsl.sampling.mixture import GaussianMixture
from reldsl.sampling.polyhedra import stacked_normals
from reldsl.sampling.proposal import Proposal, Region
from reldsl.sampling.tempering import linearised
from reldsl.support.arrays import squared_norms

PLANES = HalfSpaces(np.eye(10), np.linspace(2.5, 3, 10), np.full(10, 0.1))


def test_the_table_of_planes_agrees_with_single_points_to_the_last_bit():
    points = np.random.default_rng(0).standard_normal((50, 10))
    points[0] = PLANES.betas - 0.25
    singly = [PLANES.log_density(own[None], np.zeros(1))[0] for own in points]
    assert PLANES.log_density(points, np.zeros(50)).tolist() == singly


def test_sparse_normals_give_the_same_density_as_whole_ones(rng):
    sparse = HalfSpaces(
        stacked_normals([np.eye(10)[:4], csr_array(np.eye(10)[4:])]), PLANES.betas, np.full(10, 0.1)
    )
    noise, components = rng.standard_normal((70, 10)), np.arange(70)
    points = PLANES.transform(noise, components)
    assert (sparse.transform(noise, components) == points).all()
    norms = squared_norms(points)
    assert (sparse.log_density(points, norms) == PLANES.log_density(points, norms)).all()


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


def test_the_boundary_between_two_ways_to_fail_gets_a_plane(rng):
    problem = reldsl.compile("""const t = [19, 20]
        load[2] ~ Gumbel(mean = 0.2, cov = 0.25)
        rust ~ LogNormal(median = 0.002, cov = 0.5)
        limit g fails when load >= 0.9 - 1.3 * rust * t over t""")._compiled.problem
    responses = Formula(problem)
    splitter = responses.splitter(pilot_sample(responses, rng))
    _, own, rust = np.abs(station_region(responses, splitter, True).density.directions).T
    assert (own > 0.9).any() and (rust > 0.9).any() and ((own > 0.5) & (rust > 0.5)).any()


@pytest.mark.slow
def test_a_long_sum_of_skewed_terms_gets_one_direction():
    count, threshold = 800, 4 * 800**0.5
    model = reldsl.compile(
        f"x[{count}] ~ Gumbel(mean = 0, std = 1)\nlimit g fails when sum(x) >= {threshold}"
    )
    # Gil-Pelaez' inversion of the characteristic function.
    t, scale = (np.arange(4000) + 0.5) * 1e-4, 6**0.5 / np.pi
    logs = count * (loggamma(1 - 1j * scale * t) - 1j * np.euler_gamma * scale * t)
    exact = 0.5 + 1e-4 * (np.exp(logs - 1j * t * threshold).imag / t).sum() / np.pi
    assert_hits(result := model.solve(target_cov=0.03), exact)
    assert result.calls < 80_000
