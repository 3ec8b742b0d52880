"""Each learning function against values worked from its equation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from reldsl.learning import acquisition as functions
from reldsl.learning.acquisition import Batch, greedy_batch
from reldsl.surrogates.kriging import Hyperparameters, Kriging
from reldsl.surrogates.trends import Polynomial


def arrays(*values):
    return [np.array(value, float, ndmin=1) for value in values]


def test_u():
    assert functions.u_function(*arrays([3, -1, 0], [2, 0.25, 5])) == pytest.approx([1.5, 4, 0])


@pytest.mark.parametrize(("mean", "std"), [(0.0, 1.0), (-1.2, 0.5), (3.0, 2.0), (-0.4, 0.02)])
def test_expectations_match_their_integrals(mean, std):
    law, given = stats.norm(mean, std), arrays(mean, std)

    def expectation(function, high):
        high = min(high, mean + 12 * std)
        return integrate.quad(lambda m: function(m) * law.pdf(m), mean - 12 * std, high, limit=200)[
            0
        ]

    feasibility = expectation(lambda m: max(2 * std - abs(m), 0), 2 * std)
    assert functions.expected_feasibility(*given) == pytest.approx(feasibility, abs=1e-6)
    improvement = expectation(lambda m: 0.3 - m, 0.3)
    assert functions.expected_improvement(*given, 0.3) == pytest.approx(improvement)
    for unit in (1.0, 0.1):
        entropy = expectation(lambda m, unit=unit: -law.logpdf(m) - np.log(unit), std)
        assert functions.information_entropy(*given, unit) == pytest.approx(entropy)


def test_dynamic_learning():
    # Φ(1) Φ(-1) = 0.841345 · 0.158655
    scores = functions.dynamic_learning(*arrays([5, 7, 3], [9, 2, 2]), threshold=5)
    assert scores == pytest.approx([0.25, 0.133484, 0.133484], abs=1e-6)


def test_timse_weights():
    # n p² Φ((boundary - μ) / σ) = 2 · 0.04 · Φ(0), and 2 · 0.64 · Φ(-2)
    weights = functions.timse_weights(*arrays([0.2, 0.8], [0.5, 1.5], [3, 0.5]), boundary=0.5)
    assert weights == pytest.approx([0.04, 1.28 * 0.0227501], rel=1e-5)


def test_variance_reduction_of_two_points():
    # A run at the first takes all of its variance, 4, and 1² / 4 of the second's.
    gains = functions.variance_reduction(*arrays([[4, 1], [1, 2]], [1, 10]))
    assert gains == pytest.approx([4 + 10 / 4, 1 / 2 + 10 * 2])


def test_timser_matches_refitting_with_the_points_added(rng):
    x, new, weights = rng.standard_normal((30, 3)), rng.standard_normal((20, 3)), rng.random(20)

    def kriging(added):
        # The variance does not depend on the values, as long as they keep their spread.
        values = np.resize([1.0, -1.0, 0.5], 30 + len(added))
        fixed = Hyperparameters(np.array([1.5, 0.8, 3.0]), 1e-8, 0.7)
        points = np.concatenate([x, new[added]])
        return Kriging(points, values / values.std(), "matern52", Polynomial("linear"), fixed)

    def timse(added):
        return weights @ kriging(added).predict(new)[1]

    def score(left):
        return functions.variance_reduction(left, weights)

    covariance = kriging([]).covariance(new)
    assert score(covariance) == pytest.approx([timse([]) - timse([i]) for i in range(20)], abs=1e-6)
    chosen = []
    for _ in range(4):
        chosen.append(min(set(range(20)) - set(chosen), key=lambda i: timse([*chosen, i])))
    assert greedy_batch(covariance, score, Batch(4)) == chosen


@pytest.mark.parametrize(
    ("batch", "size"),
    [
        (Batch(2), 2),
        (Batch(9), 5),
        (Batch(9, least_gain=0.2), 3),
        (Batch(9, least_gain=0.2, keeps_last=True), 4),
        (Batch(9, least_score=6, keeps_last=True), 2),
        (Batch(9, least_score=99), 1),
    ],
)
def test_where_a_batch_ends(batch, size):
    """Of independent points, each one's gain is its variance."""
    covariance = np.diag([3, 10, 1, 5, 1.9])
    assert greedy_batch(covariance, np.diag, batch) == [1, 3, 0, 4, 2][:size]


def test_pf_variance_reduction_counts_cancelling_errors_once():
    # The first two points move against each other and the last two together. A run in either pair
    # settles both of its points, but only one in the second changes pf.
    pair = np.ones((2, 2))
    covariance = np.block([[pair * [[1, -1], [-1, 1]], 0 * pair], [0 * pair, pair]])
    score = functions.pf_variance_reduction(covariance, np.ones(4), np.ones((1, 4)))
    assert score(covariance) == pytest.approx([1, 1, 2, 2])


def test_penalised_u():
    u, mean, std = arrays([[0, 1], [0, 3], [3, 4]], [-0.5, 0.1, 0], [0.2, 1, 0.05])
    # |0.5 - 0.1| / 0.2;  0 + 2 · (3 - 2);  0.1 / 0.05 + 2 · (5 - 2) + 2 · (5 - 4.3)
    assert functions.penalised_u(u, mean, std, 0.1, 2.0, (2, 4.3)) == pytest.approx([2, 2, 9.4])


@pytest.mark.parametrize(
    ("dimension", "radius", "least"), [(2, 0.5, 0.5), (2, 4, 0.125), (8, 1, 1.0), (8, 4, 0.5)]
)
def test_density_control(dimension, radius, least):
    """α_s is 1 for two variables and 1/2 for eight. d_c is 0.5, or 0.5 / (α_s |u|) further out."""
    u, across = radius * np.eye(dimension)[:1], np.eye(dimension)[1]
    crowded = [functions.is_crowded(u, u + f * least * across, 0.5)[0] for f in (0.99, 1.01)]
    assert crowded == [True, False]


def test_boundary_merit():
    off_half, gradient, distance = arrays([0, 0.005, 0.01, 0.002], [1, 2, 3, 5], [1, 4, 5, 3])
    # Scaled: [1, 0.5, 0, 0.8], [1, 0.75, 0.5, 0] and [0, 0.75, 1, 0.5].
    assert functions.boundary_merit(off_half, gradient, distance) == pytest.approx(
        [0, 0.28125, 0, 0]
    )


@given(st.floats(-1e9, 1e9), st.floats(1e-9, 1e9))
def test_scores_are_finite_and_those_of_the_boundary_are_symmetric(mean, std):
    one, other = arrays(mean, std), arrays(-mean, std)
    assert np.isfinite(functions.information_entropy(*one))
    assert functions.expected_improvement(*one, 0.0) >= -1e-300 * std
    assert (
        functions.expected_feasibility(*one)
        == functions.expected_feasibility(*other)
        >= -1e-300 * std
    )
    assert functions.dynamic_learning(*one, 0.0) == functions.dynamic_learning(*other, 0.0) <= 0.25
