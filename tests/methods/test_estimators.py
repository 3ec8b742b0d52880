"""Each sampler on a known plane with many seeds: no bias, and an error that is the real one."""

import numpy as np
import pytest
from helpers import X12, assert_hits, bound, solve
from scipy.special import ndtr

import reldsl
from reldsl.estimates.estimate import answer_of
from reldsl.methods import engine
from reldsl.problem.query import Query
from reldsl.responses.responses import Formula
from reldsl.sampling import exploration
from reldsl.sampling.sample import Sample, mean_of

PLANE = f"{X12}limit g fails when X1 + X2 >= 3"
READING = "\nobserve 1 ~ Normal(mean = X1, std = 1)"
SEEDS = 40


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("method", "more", "pf"),
    [
        *((method, "", ndtr(-3 / 2**0.5)) for method in ("monte_carlo", "importance", "subset")),
        *((method, READING, ndtr(-2.5 / 1.5**0.5)) for method in ("importance", "monte_carlo")),
    ],
)
def test_no_bias_and_an_honest_error(method, more, pf, monkeypatch):
    # Else most of the sample is for the posterior's moments, and pf's own error is never at stake.
    monkeypatch.setattr("reldsl.integration.sampler._FOR_MOMENTS", 0)
    problem, module = reldsl.compile(PLANE + more)._compiled.problem, engine(method)

    def estimate(seed):
        settings, rng = module.Settings(seed, target_cov=0.05), np.random.default_rng(seed)
        return answer_of(module.run(Query(problem), Formula(problem), settings, rng))

    estimates = [*map(estimate, range(SEEDS))]
    scores = np.array([np.log(own.pf / pf) / own.cov for own in estimates])
    # The standard deviation of 40 values has a standard error of 11 %.
    assert abs(scores.mean()) < 3.5 / np.sqrt(SEEDS) and 0.6 < scores.std() < 1.35
    widths = np.array([np.log(own.interval[1] / own.interval[0]) / own.cov for own in estimates])
    assert widths == pytest.approx(2 * 1.96, rel=0.08)


def test_a_region_that_the_exploration_missed_gets_a_density_of_its_own(monkeypatch):
    """Only the wide part of the density reaches it, by which alone it takes up to 180,000 calls."""
    monkeypatch.setattr(exploration.Explorer, "sweep", lambda *_: None)
    model = reldsl.compile(f"{X12}limit g fails when 100 * floor(X2^2 / 3.6^2) + X1 >= 3.5")
    for seed in range(6):
        result = model.solve(target_cov=0.03, seed=seed)
        assert_hits(result, ndtr(-3.5) + 2 * ndtr(-3.6))
        assert result.calls < 85_000


def test_a_loose_target_is_not_met_by_a_variance_from_a_handful_of_failures(monkeypatch, rng):
    rare = solve(f"{X12}limit g fails when X1 >= 3.5", method="monte_carlo", target_cov=0.9)
    assert rare.converged and rare.pf * rare.calls >= 10
    # The pilot sets the size of each sample, and is this small where the budget is.
    small = rng.standard_normal((20, 2))
    monkeypatch.setattr(
        "reldsl.integration.survey.pilot_sample", lambda responses, _: responses.observe(small)
    )
    model = bound(lambda X1, X2: 3 - X1 - X2, X12, "X1, X2", options="vectorized = true")
    result = model.solve(method="importance", target_cov=0.4, cache=False)
    assert result.converged and result.cov <= 100**-0.5


def test_a_statistic_knows_its_variance_from_its_influence_values(rng):
    def tail(size):
        points = 1.5 + rng.standard_normal((size, 1))
        return mean_of(Sample(points, np.exp(-0.5 * points[:, 0]), points[:, 0] > 2))

    found = [tail(2000) for _ in range(300)]
    assert np.mean([own.value for own in found]) == pytest.approx(ndtr(-1), rel=0.01)
    spread = np.var([own.value for own in found])
    assert np.mean([own.variance for own in found]) == pytest.approx(spread, rel=0.25)
