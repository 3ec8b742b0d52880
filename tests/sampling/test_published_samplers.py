"""The designs, partitions and samplers that the papers name."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from scipy.spatial import distance

import reldsl
from reldsl.learning.first_designs import four_sigma_design
from reldsl.methods.papers.candidates.representative import Oscillation
from reldsl.sampling import designs as hypercubes
from reldsl.sampling.chains import conditional_sample
from reldsl.sampling.designs import sobol_blocks, sobol_normal
from reldsl.sampling.mixture import AdaptiveKernels
from reldsl.sampling.partitions import VoronoiPartition

DESIGNS = [
    hypercubes.latin_hypercube,
    hypercubes.centroidal_hypercube,
    hypercubes.improved_hypercube,
]


@given(st.sampled_from(DESIGNS), st.integers(2, 12), st.integers(1, 5), st.integers(0, 99))
def test_a_hypercube_has_one_point_in_each_stratum(design, count, dimension, seed):
    strata = np.floor(count * design(count, dimension, np.random.default_rng(seed)))
    assert (np.arange(count) == np.sort(strata, axis=0).T).all()


@pytest.mark.parametrize("design", DESIGNS[1:])
def test_the_better_hypercubes_keep_their_points_apart(design, rng):
    def gap(make):
        return np.mean([distance.pdist(make(12, 2, rng)).min() for _ in range(20)])

    assert gap(design) > 1.2 * gap(hypercubes.latin_hypercube)


def test_the_four_sigma_design_is_uniform_in_physical_space(rng):
    text = "K ~ Normal(mean = 1, std = 0)\nY[2] ~ LogNormal(mu_log = 0, sigma_log = 0.5)\nlimit g fails when K * sum(Y) > 9"
    vector = reldsl.compile(text)._compiled.problem.vector
    values = np.exp(0.5 * four_sigma_design(10, vector, rng))
    middles = np.exp(-2) + (np.exp(2) - np.exp(-2)) * (np.arange(10) + 0.5) / 10
    assert pytest.approx(np.array([middles] * 2)) == np.sort(values, axis=0).T


def test_a_sobol_sequence_goes_on_where_it_stopped():
    whole = sobol_normal(300, 3, np.random.default_rng(4))
    assert (next(sobol_blocks(100, 3, np.random.default_rng(4), start=200)) == whole[200:]).all()


def test_voronoi_probabilities_on_a_line_even_far_out(rng):
    partition = VoronoiPartition.of(sobol_normal(50, 1, rng), rng).enriched(
        np.array([[3.5], [4.0]])
    )
    order = np.argsort(partition.points[:, 0])
    points = partition.points[order, 0]
    edges = np.concatenate([[-np.inf], (points[1:] + points[:-1]) / 2, [np.inf]])
    assert partition.probabilities[order] == pytest.approx(np.diff(special.ndtr(edges)), rel=0.01)


def test_voronoi_probabilities_in_many_dimensions_match_plain_counting(rng):
    first = VoronoiPartition.of(sobol_normal(20, 7, rng), rng)
    partition = first.enriched(rng.standard_normal((5, 7)))
    assert (partition.points[:20] == first.points).all()
    cells = distance.cdist(rng.standard_normal((100_000, 7)), partition.points).argmin(axis=1)
    counted = np.bincount(cells) / len(cells)
    assert (np.abs(partition.probabilities - counted) < 5 * np.sqrt(counted / len(cells))).all()


def test_the_oscillating_equation_converges_to_the_distribution():
    z = np.linspace(-6, 6, 20_001)
    margins, probabilities = z + 2.5, stats.norm.pdf(z) * (z[1] - z[0])
    errors = []
    for cells in (20, 50, 200):
        equation = Oscillation.for_points(margins, probabilities, cells)
        pf = probabilities @ equation.failing_parts(margins)
        edges, masses = equation.masses(margins, probabilities)
        assert masses.sum() == pytest.approx(1)
        assert masses[edges[1:] < 1e-9].sum() == pytest.approx(pf)
        errors.append(abs(pf / special.ndtr(-2.5) - 1))
    assert errors[2] < errors[1] < errors[0]
    assert errors[2] < 0.015


def test_a_point_near_the_threshold_fails_in_part_and_bounds_the_region_of_interest():
    equation, margins = Oscillation(threshold=5.0, cells=50), np.array([-2, 0, 0.15, 2])
    parts = equation.failing_parts(margins)
    assert parts[[0, 1, 3]] == pytest.approx([1, 0.5, 0], abs=0.05)
    assert 0.01 < parts[2] < 0.4
    # In steps of 5 / 50, until the third point is inside; unless it has next to no probability.
    assert equation.interest_boundary(margins, np.full(4, 0.25), 50) == pytest.approx(0.2)
    assert equation.interest_boundary(margins, np.array([0.25, 0.25, 1e-6, 0.5]), 50) == 0


def test_a_conditional_sample_weighs_separate_regions(rng):
    points = conditional_sample(
        lambda u: np.minimum(3 - u[:, 0], 3.3 + u[:, 0]), 3000, np.empty((0, 2)), rng
    )
    right, left = special.ndtr([-3, -3.3])
    beyond = points[points[:, 0] > 0, 0]
    assert len(beyond) / 3000 == pytest.approx(right / (right + left), abs=0.06)
    assert abs(beyond.mean() - stats.norm.pdf(3) / right) < 4 * beyond.std() / len(beyond) ** 0.5
    assert not len(conditional_sample(lambda u: np.ones(len(u)), 10, np.zeros((1, 2)), rng))


def test_adaptive_kernels_match_a_plain_twin(rng):
    points, new = (
        2 + rng.standard_normal((40, 2)) @ [[1, 0.5], [0, 0.3]],
        2 + rng.standard_normal((9, 2)),
    )
    kernels, prior = AdaptiveKernels.fit(points), stats.multivariate_normal(np.zeros(2)).pdf
    factors = (stats.gmean(prior(points)) / prior(points)) ** 0.5
    assert kernels.widths / kernels.widths[0] == pytest.approx(factors / factors[0])
    terms = [
        stats.multivariate_normal(point, width**2 * np.cov(points.T)).pdf(new)
        for point, width in zip(points, kernels.widths, strict=True)
    ]
    assert kernels.weights(new) == pytest.approx(prior(new) / np.mean(terms, axis=0), rel=1e-4)
