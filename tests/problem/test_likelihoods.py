"""Likelihoods against SciPy's densities."""

import numpy as np
import pytest
from scipy import stats

import reldsl
from reldsl.responses.responses import Formula
from reldsl.responses.states import StateReader

M = np.array([1.5, 2.0, 2.6])


@pytest.mark.parametrize(
    ("family", "values", "exact"),
    [
        ("Normal(mean = 2, std = m)", [1, 3, 3], stats.norm(2, M).logpdf),
        (
            "Normal(mean = [1, 2] * m, std = [1, 2] / m)",
            [1, 3],
            stats.norm([M, 2 * M], [1 / M, 2 / M]).logpdf,
        ),
        ("Normal(mean = m, std = 1, lower = 1)", [1, 3], stats.truncnorm(1 - M, np.inf, M).logpdf),
        ("LogNormal(median = 2, sigma_log = m)", [1, 3], stats.lognorm(M, scale=2).logpdf),
        ("Gumbel(loc = m, scale = 1 / m)", [1, 4], stats.gumbel_r(M, 1 / M).logpdf),
        ("Weibull(shape = m, scale = 2)", [0.1, 4], stats.weibull_min(M, scale=2).logpdf),
        ("Uniform(lower = 0, upper = m)", [0, 1], stats.uniform(0, M).logpdf),
        ("Exponential(mean = m)", [0, 3], stats.expon(scale=M).logpdf),
        ("Poisson(mean = m)", [0, 7, 7], stats.poisson(M).logpmf),
        ("Bernoulli(p = m / 3)", [0, 1, 1], stats.bernoulli(M / 3).logpmf),
    ],
)
def test_a_likelihood_is_right_but_for_a_constant(family, values, exact):
    text = f"m ~ Normal(mean = 0, std = 1)\nobserve {values} ~ {family}\nlimit g fails when m >= 3"
    problem = reldsl.compile(text)._compiled.problem
    logs = StateReader(Formula(problem)).at(M[:, None]).log_support
    wanted = exact(np.array(values)[:, None]).sum(axis=0)
    assert np.diff(logs) == pytest.approx(np.diff(wanted), abs=1e-4)
