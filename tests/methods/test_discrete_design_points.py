"""A design point lies on the edge of a discrete value's step, and must show the value that fails."""

import numpy as np
import pytest
from helpers import bound, solve
from scipy.special import ndtri

RG = "R ~ Normal(mean = 10, std = 1)\nG ~ Normal(mean = 3, std = 1)\n"
# The variable, the load that it adds, its value at the design point, and the edge's score there.
LOADS = {
    "rarely on": ("Bernoulli(p = 0.01)", "5 * n", lambda n: 5 * n, 1, -ndtri(0.01)),
    "rarely off": ("Bernoulli(p = 0.99)", "5 - 5 * n", lambda n: 5 - 5 * n, 0, ndtri(0.01)),
    "on half the time": ("Bernoulli(p = 0.5)", "5 * n", lambda n: 5 * n, 1, 0.0),
    "rare between likely ones": (
        "Discrete(values = [1, 2, 3], weights = [50, 1, 49])",
        "(if n == 2 then 5 else 0)",
        lambda n: 5 * (n == 2),
        2,
        -ndtri(0.01),
    ),
}


def assert_exact(result, value, score):
    """R - G = 5 is nearest at R = 9, G = 4, which is √2 out."""
    assert result.design_point == pytest.approx({"R": 9, "G": 4, "n": value}, abs=0.03)
    assert result.importance["n"] == pytest.approx(score**2 / (score**2 + 2), abs=0.02)


@pytest.mark.parametrize("method", ["form", "sorm", "importance", "subset"])
@pytest.mark.parametrize("name", LOADS)
def test_on_a_formula(name, method):
    family, load, _, value, score = LOADS[name]
    keys = {} if method in ("form", "sorm") else {"target_cov": 0.1}
    text = f"{RG}n ~ {family}\nlimit g fails when R <= G + {load}"
    assert_exact(solve(text, method=method, **keys), value, score)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", ["rarely on", "rare between likely ones"])
def test_on_a_surrogate(name):
    family, _, load, value, score = LOADS[name]
    model = bound(lambda R, G, n: R - G - load(n), f"{RG}n ~ {family}\n", "R, G, n")
    assert_exact(model.solve(target_cov=0.2), value, score)


@pytest.mark.parametrize(
    ("lines", "gap"),
    [
        ("n ~ Bernoulli(p = 0.01)\ncorrelation(n, G, kind = copula) = 0.5", 5),
        ("n ~ Bernoulli(p = 0.01)\ncorrelation(n, G, kind = copula) = -0.3", 5),
        ("n ~ Bernoulli(p = normal_cdf(G - 6))", 5),
        # The G that makes n = 1 likeliest, by a search on the copula's formula, already fails.
        ("n ~ Bernoulli(p = 0.01)\ncopula(n, G) = Gumbel(tau = 0.3)", 4.9571),
    ],
)
def test_form_with_a_value_that_depends_on_another_variable(lines, gap):
    point = solve(f"{RG}{lines}\nlimit g fails when R <= G + 5 * n", method="form").design_point
    assert point["n"] == 1
    assert point["R"] - point["G"] == pytest.approx(gap, abs=1e-3)


@pytest.mark.slow
def test_form_with_too_many_cut_sets_to_list():
    limits = "".join(f"limit g{i} fails when X[{i}] >= 1\n" for i in range(1, 31))
    text = f"""X[30] ~ Normal(mean = 0, std = 1)
n ~ Bernoulli(p = 0.01)
{limits}limit hit fails when n >= 1
system fails when hit and at_least(6, {", ".join(f"g{i}" for i in range(1, 31))})"""
    regions = solve(text, method="form").regions
    assert {region["design_point"]["n"] for region in regions} == {1}


@pytest.mark.slow
def test_a_difference_across_a_step_that_is_not_held_is_no_boundary():
    lines = "n ~ Bernoulli(p = 0.01)\ncorrelation(n, R, kind = copula) = 1e-4\n"
    model = bound(lambda R, G, n: R - G - 5 * n, RG + lines, "R, G, n")
    point = model.solve(target_cov=0.2).design_point
    assert point["R"] - point["G"] - 5 * point["n"] < 0.1


@pytest.mark.slow_after_first
@pytest.mark.parametrize("method", ["form", "importance"])
def test_each_count_is_a_region_with_a_point_on_the_boundary(method):
    text = f"{RG}n ~ Poisson(mean = 0.3)\nlimit g fails when R <= G + 2 * n"
    points = [region["design_point"] for region in solve(text, method=method).regions]
    assert [point["n"] for point in points[:2]] == [3, 2]
    margins = np.array([point["R"] - point["G"] - 2 * point["n"] for point in points[:2]])
    assert margins == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("method", ["form", "importance"])
def test_a_count_that_fails_alone(method):
    result = solve("n ~ Poisson(mean = 3)\nlimit g fails when n > 10", method=method)
    assert result.design_point == {"n": 11}


def test_a_value_that_hardly_matters_is_no_region_and_has_no_importance():
    lines = "n ~ Discrete(values = range(1, 5), weights = [1, 1, 1, 1, 1])"
    result = solve(f"{RG}{lines}\nlimit g fails when R <= G + 3 + n / 100")
    assert len(result.regions) == 1 and result.importance["n"] < 1e-3
