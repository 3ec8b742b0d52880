"""A quantile is added here, as a statistic: the sampler and the learner know nothing of it."""

import numpy as np
import pytest
from helpers import X12, bound, simulated
from scipy.special import ndtri

import reldsl
from reldsl.estimates.estimate import answer_of
from reldsl.methods import active, importance
from reldsl.problem.query import Query
from reldsl.responses.responses import Formula
from reldsl.sampling.sample import Statistic


def quantile(sample, p=1e-5):
    """Its influence is (p - [below it]) over the density, which a secant gives."""
    shares = p * np.array([0.8, 1, 1.25])
    low, value, high = np.quantile(
        sample.values, shares, weights=sample.weights, method="inverted_cdf"
    )
    influence = (p - (sample.values <= value)) * (high - low) / np.ptp(shares)
    return Statistic(value, influence, sample.weights)


def assert_reads(engine, responses, truth):
    query, rng = Query(responses.problem, statistic=quantile), np.random.default_rng(0)
    estimate = answer_of(engine.run(query, responses, engine.Settings(), rng))
    value, (low, high) = estimate.value
    assert estimate.converged and abs(value - truth) < high - low < 0.012 * abs(truth)


@pytest.mark.parametrize("limit", [0, -30])
def test_on_a_formula(limit):
    model = reldsl.compile(f"{X12}limit g fails when 3 * X1 + 4 * X2 <= {limit}")
    assert_reads(importance, Formula(model._compiled.problem), 5 * ndtri(1e-5) - limit)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("evidence", "mean", "std"),
    [("", 0, 5), ("observe 2 ~ Normal(mean = X1, std = 1)", 3, 20.5**0.5)],
)
def test_on_a_simulator(evidence, mean, std):
    model = bound(lambda X1, X2: np.sinh(0.3 * X1 + 0.4 * X2), X12, "X1, X2", f"y <= 0\n{evidence}")
    with simulated(model) as responses:
        assert_reads(active, responses, np.sinh((mean + std * ndtri(1e-5)) / 10))
        assert responses.budget.calls < 45
