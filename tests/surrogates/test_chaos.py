from itertools import product

import numpy as np
import pytest

from reldsl.surrogates.chaos import fit_chaos


def test_it_finds_the_few_terms_of_a_polynomial(rng):
    x = rng.standard_normal((60, 4))
    chaos = fit_chaos(x, x[:, 0] ** 3 - 3 * x[:, 0] + x[:, 1] * x[:, 2])
    assert sorted(chaos.degrees.tolist()) == [[0, 1, 1, 0], [3, 0, 0, 0]]


def test_its_terms_are_orthonormal_within_bounds(rng):
    x = rng.uniform(-1.5, 1.5, (100, 2))
    chaos = fit_chaos(x, np.sin(3 * x[:, 0]) + x[:, 0] * x[:, 1] ** 2)
    nodes, weights = np.polynomial.legendre.leggauss(16)
    points = chaos.middles + chaos.widths * np.array([*product(nodes, repeat=2)])
    terms = chaos.basis(points)[:, 1:] / chaos.sizes
    products = terms.T * np.outer(weights, weights).ravel() / 4 @ terms
    assert products == pytest.approx(np.eye(len(chaos.degrees)), abs=1e-9)


def test_a_plane_and_noise_have_none(rng):
    x = rng.standard_normal((60, 3))
    assert fit_chaos(x, x @ [1, 2, 3]) is None
    assert fit_chaos(x, x[:, 0] + 0.1 * rng.standard_normal(60)) is None


def test_on_a_grid_it_leaves_a_level_free():
    x = np.array([*product(np.linspace(-1, 1, 5), repeat=2)])
    assert fit_chaos(x, np.exp(2 * x[:, 0]) + x[:, 1]).degrees.max() == 3
