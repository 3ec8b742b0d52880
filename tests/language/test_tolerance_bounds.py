import numpy as np
import pytest
from helpers import constant_of, solve
from scipy import stats

from reldsl.language.fitting.densities import LOG_DENSITIES

DATA = np.array([41.27, 33.98, 27.18, 41.64, 44.89, 37.23, 41.83, 43.07, 48.03, 37.53, 39.1, 35.2])


def bounds(family, data, p, confidence, more=""):
    declared = f"F ~ {family}(data = {np.asarray(data).tolist()}{more})\n"
    return constant_of(f"quantile(F, {p}, confidence = {confidence})", declared)[0]


def test_normal_and_lognormal_have_the_tabulated_factors():
    # Natrella, Experimental Statistics, table A-7, for twelve values.
    factors = np.array([-2.210, -3.747, 2.210])
    for family, there, back in (("Normal", np.array, np.array), ("LogNormal", np.log, np.exp)):
        x = there(DATA)
        expected = back(x.mean() + factors * x.std(ddof=1))
        assert bounds(family, DATA, [0.1, 0.01, 0.9], 0.95) == pytest.approx(expected, rel=3e-4)


def test_an_exponential_has_the_chi_squared_bound():
    expected = -np.log(0.9) * 2 * DATA.sum() / stats.chi2.ppf(0.95, 2 * len(DATA))
    assert bounds("Exponential", DATA, 0.1, 0.95) == pytest.approx(expected, rel=3e-3)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("family", sorted(LOG_DENSITIES))
def test_every_family_that_can_be_fitted_has_bounds_that_widen_with_the_confidence(family):
    more = {"Beta": ", lower = 0, upper = 60", "GeneralizedPareto": ", loc = 25"}.get(family, "")
    data = 25 + stats.expon.ppf(np.arange(1, 13) / 13) if "loc" in more else DATA
    text = f"F ~ {family}(data = {data.tolist()}{more})\nshow q = quantile(F, 0.1)\n"
    text += (
        "show a = quantile(F, 0.1, confidence = 0.9)\nshow b = quantile(F, 0.1, confidence = 0.975)"
    )
    q, a, b = solve(text).shown.values()
    assert b["value"] < a["value"] < q["value"] < q["fit_interval"][1]
    assert b["value"] == pytest.approx(q["fit_interval"][0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "law"),
    [("Gumbel", stats.gumbel_r(10, 2)), ("Weibull", stats.weibull_min(5, scale=40))],
)
def test_a_bound_holds_as_often_as_its_confidence_says(family, law, rng):
    found = np.array([bounds(family, law.rvs(8, rng), [0.1, 0.99], 0.75) for _ in range(100)])
    held = [(found[:, 0] <= law.ppf(0.1)).mean(), (found[:, 1] >= law.ppf(0.99)).mean()]
    assert held == pytest.approx([0.75, 0.75], abs=3.5 * np.sqrt(0.75 * 0.25 / 100))


def test_a_bound_is_the_same_for_a_predictive_fit_and_serves_as_a_characteristic_value():
    assert bounds("Normal", DATA, 0.1, 0.95, ", predictive = true") == bounds(
        "Normal", DATA, 0.1, 0.95
    )
    text = f"F ~ Normal(data = {DATA.tolist()})\ncharacteristic(F) = quantile(F, 0.1, confidence = 0.95)\n"
    result = solve(f"{text}limit g fails when F < 20", method="form")
    assert result.factors == pytest.approx({"F": 20 / bounds("Normal", DATA, 0.1, 0.95)})
