import re

import numpy as np
import pytest
from helpers import cli, write
from scipy import optimize, special, stats

import reldsl
from reldsl.files.table import Measurements
from reldsl.language.fitting.densities import LOG_DENSITIES
from reldsl.language.fitting.fit import fit_family
from reldsl.language.fitting.likelihood import minimise

CORES = [41.27, 33.98, 27.18, 41.64, 44.89, 37.23, 41.83, 43.07, 48.03, 37.53]
LAWS = {
    "Normal": stats.norm(5, 1),
    "LogNormal": stats.lognorm(0.3, scale=5),
    "Gumbel": stats.gumbel_r(5, 1),
    "GumbelMin": stats.gumbel_l(5, 1),
    "Weibull": stats.weibull_min(4, 0, 5),
    "Frechet": stats.invweibull(6, 0, 5),
    "Gamma": stats.gamma(6, 0, 2),
    "Exponential": stats.expon(0, 3),
    "Uniform": stats.uniform(1, 3),
    "Beta": stats.beta(2, 3, 1, 4),
    "Triangular": stats.triang(0.3, 1, 4),
    "GEV": stats.genextreme(-0.1, 5, 1),
    "Rayleigh": stats.rayleigh(0, 2),
    "StudentT": stats.t(6, 5, 1),
}


def fitted_model(folder, family, values, extra="", event="V <= 0"):
    rows = "\n".join(v if isinstance(v, str) else repr(float(v)) for v in values)
    text = f'V ~ {family}(data = "d.csv", column = "v"{extra})\nlimit g fails when {event}'
    return write(folder, m_rel=text, d_csv=f"v\n{rows}\n")


@pytest.mark.slow_after_first
@pytest.mark.parametrize("family", LAWS)
def test_a_fit_recovers_the_distribution(tmp_path, family, rng):
    """In pascals, where a search that takes its parameters to be about 1 goes astray."""
    unit = 1e9
    model = reldsl.compile(
        fitted_model(tmp_path, family, unit * LAWS[family].rvs(1000, random_state=rng))
    )
    z = np.linspace(-2, 2, 9)
    x = model._compiled.problem.vector.variables[0].marginal.from_score(z) / unit
    # A probability estimated from 1,000 values has a standard error of at most 0.016.
    assert LAWS[family].cdf(x) == pytest.approx(special.ndtr(z), abs=3 * 0.016)


def test_check_shows_the_fit_and_warns_of_a_bad_one(tmp_path, rng):
    values = rng.lognormal(0, 1, 200)
    good = cli("check", fitted_model(tmp_path, "LogNormal", values))
    assert f"mu_log = {np.log(values).mean():.4g}" in good.stdout
    assert "200 values in d.csv: Kolmogorov-Smirnov" in good.stdout
    assert good.stderr == ""
    assert "fits these data badly" in cli("check", fitted_model(tmp_path, "Normal", values)).stderr


def test_other_data_give_another_model_hash(tmp_path):
    results = [
        reldsl.compile(fitted_model(tmp_path, "Normal", [4, 5, top])).solve(method="form")
        for top in (6, 7)
    ]
    assert results[0].beta == pytest.approx(5)
    assert results[0].model_hash != results[1].model_hash


@pytest.mark.parametrize(
    ("family", "values", "extra", "cause"),
    [
        ("LogNormal", [1, 2, -1], "", "above 0"),
        ("Normal", [2, 2, 2], "", "too few"),
        ("Weibull", [">5", ">6", 1, 2], "", "without '<' or '>'"),
        ("Normal", [1, 2, 3, ">4"], ", upper = 4", "outside"),
        ("Beta", [1, 2, 3], ", upper = 2", "outside"),
    ],
)
def test_data_that_cannot_be_fitted(tmp_path, family, values, extra, cause):
    with pytest.raises(reldsl.ModelError, match=cause):
        reldsl.compile(fitted_model(tmp_path, family, values, extra))


def fit(family, values, sides=None, **known):
    sides = np.zeros(len(values), int) if sides is None else sides
    return fit_family(family, "d.csv", Measurements(list(values), list(sides)), known)[:2]


@pytest.mark.slow_after_first
@pytest.mark.parametrize("is_censored", [False, True])
@pytest.mark.parametrize("family", LAWS)
def test_no_parameters_are_more_likely_than_the_fitted_ones(family, is_censored, rng):
    """SciPy's own fit is the twin, and its density checks ours."""
    law = LAWS[family]
    x, sides = law.rvs(40, random_state=rng), np.zeros(40, int)
    if is_censored:
        low, high = law.ppf([0.1, 0.8])
        x, sides = x.clip(low, high), (x > high) * 1 - (x < low)
    fitted = [*fit(family, x, sides)[0].values()]
    if family in ("Normal", "LogNormal") and not is_censored:
        fitted[1] *= (39 / 40) ** 0.5
    ours = AS_SCIPY[family](*fitted)
    assert LOG_DENSITIES[family](x, *np.array(fitted)) == pytest.approx(ours.logpdf(x))
    data = stats.CensoredData(x[sides == 0], left=x[sides < 0], right=x[sides > 0])
    starts_at_zero = law.support()[0] == 0
    with np.errstate(all="ignore"):
        theirs = law.dist(*law.dist.fit(data, **{"floc": 0} if starts_at_zero else {}))

    def likelihood(law):
        terms = np.select([sides > 0, sides < 0], [law.logsf(x), law.logcdf(x)], law.logpdf(x))
        return terms.sum()

    # Where SciPy runs off to an infinite density or to a normal variable, we stop just short.
    is_degenerate = family == "Beta" and min(theirs.args[:2]) < 1
    rival = law if is_degenerate else theirs
    assert likelihood(ours) >= likelihood(rival) - (0.01 if family == "StudentT" else 1e-6)


AS_SCIPY = {
    "Normal": stats.norm,
    "LogNormal": lambda mu, sigma: stats.lognorm(sigma, 0, np.exp(mu)),
    "Gumbel": stats.gumbel_r,
    "GumbelMin": stats.gumbel_l,
    "Weibull": lambda shape, scale, loc: stats.weibull_min(shape, loc, scale),
    "Frechet": lambda shape, scale, loc: stats.invweibull(shape, loc, scale),
    "Gamma": lambda shape, scale: stats.gamma(shape, 0, scale),
    "Exponential": lambda rate: stats.expon(0, 1 / rate),
    "Uniform": lambda lower, upper: stats.uniform(lower, (upper - lower) * (1 + 1e-15)),
    "Beta": lambda a, b, lower, upper: stats.beta(a, b, lower, upper - lower),
    "Triangular": lambda a, m, b: stats.triang((m - a) / (b - a), a, b - a),
    "GEV": lambda loc, scale, shape: stats.genextreme(-shape, loc, scale),
    "Rayleigh": lambda scale: stats.rayleigh(0, scale),
    "StudentT": stats.t,
}


def test_the_simplex_finds_many_minima_at_once(rng):
    centres = rng.standard_normal((30, 3))

    def valley(points, rows):
        return optimize.rosen((points - centres[rows] + 1).T)

    found, _ = minimise(valley, centres + 0.3 * rng.standard_normal((30, 3)), 0.3, 1e-14)
    assert found == pytest.approx(centres, abs=1e-4)


def test_run_outs_are_censored_values(tmp_path):
    rows = "cycles\n" + ">2000000\n" * 3 + "1900000\n1500000\n1200000\n900000\n600000\n"
    text = 'X ~ Weibull(data = "d.csv")\nlimit g fails when X <= 50000'
    model = write(tmp_path, m_rel=text, d_csv=rows)
    assert reldsl.compile(model).solve(method="form").pf == pytest.approx(2.92e-4, rel=0.003)
    assert "8 values in d.csv (3 of them censored)" in cli("check", model).stdout


def test_a_cut_enters_the_likelihood(tmp_path, rng):
    x = stats.truncnorm(-0.5, np.inf, 18, 2).rvs(300, random_state=rng)

    def cut(mean, std):
        return stats.truncnorm((17 - mean) / std, np.inf, mean, std)

    best = optimize.minimize(lambda p: -cut(*p).logpdf(x).sum(), [18, 2], method="Nelder-Mead")
    model = reldsl.compile(fitted_model(tmp_path, "Normal", x, ", lower = 17", "V >= 25"))
    assert model.solve(method="form").pf == pytest.approx(cut(*best.x).sf(25), rel=0.005)
    assert not model.warnings


def test_given_bounds_are_fitted_and_tested(tmp_path, rng):
    x = rng.triangular(23, 28, 35, 60)
    fitted, test = fit("Triangular", x, lower=20, upper=80)
    mode = max(x, key=lambda mode: stats.triang((mode - 20) / 60, 20, 60).logpdf(x).sum())
    assert fitted == pytest.approx({"lower": 20, "mode": mode, "upper": 80}, rel=1e-5)
    plain = stats.kstest(x, stats.triang((mode - 20) / 60, 20, 60).cdf)
    assert test.distance == pytest.approx(plain.statistic, rel=1e-4) and test.p_value < 1e-15
    model = reldsl.compile(fitted_model(tmp_path, "Triangular", x, ", lower = 20, upper = 80"))
    assert "fits these data badly" in model.warnings[0].message


@pytest.mark.parametrize("family", ["Beta", "Triangular"])
def test_values_on_a_given_bound(family):
    fitted, _ = fit(family, [0, 0.2, 0.3, 0.4, 0.4, 0.5, 0.7, 1], lower=0, upper=1)
    assert 0.3 < AS_SCIPY[family](*fitted.values()).mean() < 0.6


@pytest.mark.slow
def test_the_test_of_fit_has_its_level_and_its_power(rng):
    def rejected(samples):
        return np.mean([fit("Normal", x)[1].p_value < 0.05 for x in samples])

    # Each share of 150 has a standard error of 0.018 and 0.04.
    assert 0 < rejected(rng.normal(size=(150, 50))) < 0.05 + 3 * 0.018
    assert rejected(rng.gumbel(size=(150, 50))) == pytest.approx(0.45, abs=3 * 0.04)


@pytest.mark.slow
def test_the_test_of_a_censored_fit_is_uniform_and_can_reject(rng):
    def p_value(x, limit):
        return fit("Weibull", x.clip(max=limit), (x > limit) * 1)[1].p_value

    assert (
        stats.kstest([p_value(x, 1.1) for x in rng.weibull(3, (25, 20))], "uniform").pvalue > 0.01
    )
    assert p_value(np.append(rng.normal(1, 0.05, 30), rng.normal(2, 0.3, 30)), 2.1) < 0.01


def with_error(result):
    (warning,) = [warning for warning in result.warnings if "statistical error" in warning]
    return float(re.search(r"would be about (\S+),", warning)[1])


@pytest.mark.parametrize("method", ["auto", "form", "active"])
def test_ten_cores_say_what_their_statistical_error_would_do(tmp_path, method):
    model = reldsl.compile(fitted_model(tmp_path, "LogNormal", CORES, event="V < 20"))
    assert any("only 10 values" in w.message and "statistical" in w.message for w in model.warnings)
    result = model.solve(method=method)
    assert result.pf == pytest.approx(1.7e-5, rel=0.08)
    assert with_error(result) == pytest.approx(1.68e-3, rel=0.05)


def test_the_elements_of_a_vector_share_their_statistical_error(tmp_path, rng):
    x = rng.normal(10, 1, 12)
    path = fitted_model(tmp_path, "Normal", x, event=f"mean(V) <= {x.mean() - 1.5 * x.std(ddof=1)}")
    path.write_text(path.read_text().replace("V ~", "V[6] ~"))
    exact = stats.t.sf(1.5 / np.sqrt(1 / 6 + 1 / 12), 11)
    assert with_error(reldsl.compile(path).solve(method="form")) == pytest.approx(exact, rel=0.03)


def test_many_values_get_no_such_warning(tmp_path, rng):
    model = reldsl.compile(fitted_model(tmp_path, "Gumbel", rng.gumbel(5, 1, 400), event="V > 11"))
    assert not model.solve().warnings
