"""Curves, design points, moments, slopes and warnings are right or withheld. Public interface only."""

import re

import numpy as np
import pytest
from helpers import X, bound, solve, write
from scipy import stats
from scipy.special import ndtr

import reldsl

DEFECTS = 60
PIPE = """const depth = {depths}
const km = range(1, {count})
model ~ Normal(mean = 1, std = 0.11)
rate[{count}] ~ LogNormal(median = 0.04, sigma_log = 0.55)
let lost = min(depth + rate, 1)
limit bursts fails when model * (1 - lost) / (1 - 0.9 * lost) <= 0.33 over km
"""


def bursting(depths):
    z = np.linspace(-8, 9, 8501)
    lost = np.minimum(depths[:, None] + 0.04 * np.exp(0.55 * z), 1 - 1e-12)
    chances = ndtr((0.33 * (1 - 0.9 * lost) / (1 - lost) - 1) / 0.11)
    return chances @ stats.norm.pdf(z) * (z[1] - z[0])


@pytest.mark.slow
def test_each_defect_of_a_pipe_is_explored_for_its_own_way_to_burst():
    """The slope leads a shallow one to the model's error, but it bursts by its own fast corrosion."""
    depths = np.random.default_rng(0).uniform(0.05, 0.75, DEFECTS).round(2)
    result, exact = solve(PIPE.format(depths=depths.tolist(), count=DEFECTS)), bursting(depths)
    low, high = np.transpose(result.over_intervals["instantaneous"])
    assert exact.min() < 1e-5 * exact.max()
    assert ((low <= exact) & (exact <= high)).mean() >= 0.9
    assert result.over["instantaneous"] == pytest.approx(exact, rel=0.5)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("method", ["auto", "subset", "active"])
def test_a_design_point_lies_in_the_corner_of_its_boundary(method):
    limit = "limit g fails when X >= interp(h, [2, 3, 4, 4.5], [5.6, 5, 3.9, 3])"
    result = solve(f"h ~ Gumbel(loc = 3, scale = 0.35)\n{X}{limit}", method=method)
    assert result.design_point == pytest.approx({"h": 4.5, "X": 3}, abs=0.01)


@pytest.mark.slow
def test_a_design_point_keeps_within_the_evidence():
    """An S-N curve with run-outs; the data are those of the Python package `reliability`."""
    result = solve("""a ~ Uniform(lower = 3, upper = 8)
    m ~ Uniform(lower = 0, upper = 30)
    ln_s ~ Uniform(lower = -4, upper = 1)
    const S = [340, 300, 290, 275, 260, 255, 250, 235, 230, 220, 215, 210]
    const lives = [15, 24, 36, 80, 177, 162, 301, 290, 361, 881, 1300, 2500] * 1000
    observe log10(lives) ~ Normal(mean = a - m * log10(S / 250), std = exp(ln_s))
    out[5] ~ Normal(mean = a - m * log10([210, 210, 205, 205, 205] / 250), std = exp(ln_s))
    observe out > 7
    logN ~ Normal(mean = a - m * log10(230 / 250), std = exp(ln_s))
    limit g fails when logN <= 5""")
    assert result.pf == pytest.approx(1.66e-2, rel=0.04)
    (point,) = (region["design_point"] for region in result.regions)
    assert point["logN"] == pytest.approx(5, abs=1e-3)
    assert all(7 <= point[f"out[{place}]"] < 7.01 for place in range(1, 6))


def test_a_light_far_mode_counts_in_the_posteriors_spread():
    text = "X ~ Normal(mean = 1.5, std = 1)\nobserve 9 ~ Normal(mean = X^2, std = 0.3)\n"
    x = np.linspace(-5, 5, 100_001)
    density = stats.norm.pdf(x, 1.5) * stats.norm.pdf(9, x**2, 0.3)
    exact = np.sqrt(np.cov(x, aweights=density, ddof=0))
    result = solve(f"{text}limit g fails when X >= 3.1")
    assert result.posterior["X"]["std"] == pytest.approx(exact, rel=0.08)


def bounded(dependence):
    variables = "R ~ Uniform(mean = 10, std = 1)\nS ~ Normal(mean = 7.5, std = 1.2)\n"
    return solve(f"{variables}{dependence}\nlimit g fails when R <= S").sensitivity


@pytest.mark.parametrize("correlation", [0.3, -0.5])
def test_the_slope_of_a_correlated_bounded_variable(correlation):
    """Raising the mean of R is lowering that of S, whose slope no end of a range disturbs."""
    slopes = bounded(f"correlation(R, S, kind = copula) = {correlation}")
    assert slopes["R"]["mean"] == pytest.approx(-slopes["S"]["mean"], rel=0.06)


def test_it_is_withheld_under_another_copula():
    slopes = bounded("copula(R, S) = Clayton(tau = 0.3)")
    assert slopes["R"] == {"mean": None, "std": None} and slopes["S"]["mean"] < 0


def censored(folder, survivors):
    lives = "life\n2.1\n3.9\n5.2\n6.8\n8.0\n9.3\n" + ">10\n" * survivors
    model = 'T ~ Weibull(data = "lives.csv")\nlimit g fails when T <= 5'
    return reldsl.compile(write(folder, m_rel=model, lives_csv=lives)).solve().warnings[0]


@pytest.mark.slow
def test_the_statistical_error_under_heavy_censoring(tmp_path):
    """A predictive fit gives 1.31e-3."""
    figure = re.search(r"would be about (\S+),", censored(tmp_path, 1994))[1]
    assert float(figure) == pytest.approx(1.31e-3, rel=0.15)


@pytest.mark.slow
def test_it_has_no_figure_where_repeats_cannot_show_it(tmp_path):
    warning = censored(tmp_path, 4000)
    assert "leave out the statistical error" in warning and "would be" not in warning


@pytest.mark.slow
def test_a_cut_off_response_lets_no_warning_of_numpy_through():
    """pytest makes an error of any."""
    count = f"K ~ Binomial(n = 10, p = 0.3)\n{X}"
    lines = "y + X >= 11\nobserve y >= 7"
    model = bound(lambda K, X: 2 * K + 0 * X + 1, count, "K, X", lines, "vectorized = true")
    chances = stats.binom.pmf(np.arange(3, 11), 10, 0.3)
    exact = chances @ ndtr(2 * np.arange(3, 11) - 10.0) / chances.sum()
    assert model.solve(seed=28, max_calls=100, cache=False).pf == pytest.approx(exact, rel=0.1)


@pytest.mark.parametrize("more", ["", "\nobserve h <= 5"])
def test_a_sampled_simulator_has_its_design_point_at_the_boundary(more):
    def solver(h, X):
        return np.interp(h, [2, 3, 4, 4.5], [5.6, 5, 3.9, 3]) - X

    variables = f"h ~ Gumbel(loc = 3, scale = 0.35)\n{X}"
    model = bound(solver, variables, "h, X", f"y <= 0{more}", "vectorized = true")
    point = model.solve(method="importance", cache=False).design_point
    assert -0.1 < solver(**point) <= 0 and point["h"] == pytest.approx(4.5, abs=0.1)
