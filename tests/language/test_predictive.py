import numpy as np
import pytest
from helpers import marginal_of, model_of, write
from scipy import integrate, special, stats

import reldsl
from reldsl.files.table import Measurements
from reldsl.language.fitting import predictive
from reldsl.language.fitting.densities import LOG_DENSITIES
from reldsl.language.fitting.fit import fit_family
from reldsl.language.fitting.likelihood import Law, Samples

CORES = np.array([41.27, 33.98, 27.18, 41.64, 44.89, 37.23, 41.83, 43.07, 48.03, 37.53])
TAILS = np.array([0.05, 1e-4, 1e-9, 1e-15])
SCORES = np.concatenate([special.ndtri(TAILS), -special.ndtri(TAILS)])


def predicted(family, more=""):
    return marginal_of(f"{family}(data = {CORES.tolist()}, predictive = true{more})")


def student(values):
    return stats.t(9, values.mean(), values.std(ddof=1) * np.sqrt(1.1))


def test_normal_and_lognormal_are_students():
    for marginal, exact, back in (
        (predicted("Normal"), student(CORES), lambda x: x),
        (predicted("LogNormal"), student(np.log(CORES)), np.log),
        (predicted("LogNormal", ", loc = 0"), student(np.log(CORES)), np.log),
    ):
        expected = [*exact.ppf(TAILS), *exact.isf(TAILS)]
        assert back(marginal.from_score(SCORES)) == pytest.approx(expected, rel=1e-9)
    shifted = predicted("LogNormal", ", loc = 10").from_score(SCORES[:1])
    assert np.log(shifted - 10) == pytest.approx(student(np.log(CORES - 10)).ppf(0.05))


def test_the_general_average_is_students_where_that_is_known():
    fitted = np.array([CORES.mean(), CORES.std(ddof=1)])
    data = Samples(CORES[None], np.zeros((1, 10), int))
    x = predictive._averaged(Law("Normal", {}), fitted, data)[0](SCORES)
    assert [*student(CORES).cdf(x[:4]), *student(CORES).sf(x[4:])] == pytest.approx(
        [*TAILS, *TAILS], rel=1e-3, abs=0
    )


def test_exponential_rayleigh_and_uniform_against_closed_forms():
    for family, power in (("Exponential", 1), ("Rayleigh", 2)):
        logs = -10 * np.log1p(predicted(family).from_score(SCORES) ** power / (CORES**power).sum())
        assert logs == pytest.approx(special.log_ndtr(-SCORES), rel=1e-4, abs=0)
    beyond = (predicted("Uniform").from_score(SCORES[4:]) - CORES.min()) / np.ptp(CORES)
    assert beyond**-9 / 11 == pytest.approx(TAILS, rel=1e-9, abs=0)
    data = Samples(CORES[None], np.zeros((1, 10), int))
    averaged = predictive._averaged(Law("Uniform", {}), np.array([CORES.min(), CORES.max()]), data)[
        0
    ]
    assert averaged(SCORES[[0, 1, 5]]) == pytest.approx(
        predicted("Uniform").from_score(SCORES[[0, 1, 5]]), abs=0.3
    )


@pytest.mark.slow
def test_gumbel_and_weibull_against_one_integral():
    """Over the location the average has a closed form, which leaves the scale."""

    def below(x, values):
        def density(rate, extra):
            logs = -rate * values
            total = special.logsumexp([*logs, *(-rate * own for own in extra)])
            return rate**8 * np.exp(logs.sum() - 10 * total)

        size = 1 / values.std()
        parts = [
            integrate.quad(density, 0, 20 * size, (own,), points=[size], epsabs=0)[0]
            for own in ([x], [])
        ]
        return parts[0] / parts[1]

    z = np.array([-5.0, -2.0, 1.0])
    assert [below(x, CORES) for x in predicted("Gumbel").from_score(z)] == pytest.approx(
        special.ndtr(z), rel=1e-4
    )
    weakest = predicted("Weibull").from_score(-z)
    assert [below(-np.log(x), -np.log(CORES)) for x in weakest] == pytest.approx(
        special.ndtr(z), rel=1e-4
    )


@pytest.mark.slow_after_first
@pytest.mark.parametrize("family", LOG_DENSITIES)
def test_every_family_has_a_predictive_fit_that_is_wider(family):
    known = {"loc": 20.0} if family == "GeneralizedPareto" else {}
    fitted, _, own = fit_family(family, "d", Measurements(CORES.tolist(), [0] * 10), known, True)
    plain, z = Law(family, known).marginal(np.array([[*fitted.values()]])), np.linspace(-4, 4, 81)
    with np.errstate(all="ignore"):
        x = own.from_score(z)
        assert own.to_score(x) == pytest.approx(z, abs=1e-7)
    assert (np.diff(x) > 0).all()
    assert x[-1] > plain.from_score(z)[0, -1]
    assert x[40] == pytest.approx(plain.from_score(z)[0, 40], rel=0.15)


def test_a_first_estimate_beyond_the_limits_of_the_shape_is_not_taken():
    values = stats.genextreme(-0.1, 30, 4).rvs(10, random_state=63).tolist()
    fitted, _, own = fit_family("GEV", "d", Measurements(values, [0] * 10), {}, True)
    assert fitted["shape"] >= -1
    assert min(values) < own.from_score(np.zeros(1)) < max(values)


def test_bounds_and_run_outs_carry_over(tmp_path):
    assert predicted("Normal", ", lower = 20").from_score(np.array([-30.0])) >= 20
    medians = []
    for last in ("60", ">60"):
        text = 'V ~ Weibull(data = "d.csv", predictive = true)\nlimit g fails when V < 5'
        model = reldsl.compile(
            write(tmp_path, m_rel=text, d_csv="V\n" + "\n".join([*map(str, CORES), last]))
        )
        medians.append(model.distribution.getMarginal(0).computeQuantile(0.95)[0])
    assert medians[1] > medians[0] + 0.5


def test_the_few_values_warning_points_to_it_and_foretells_its_factor():
    text = f"V ~ LogNormal(data = {CORES.tolist()}{{}})\nlimit g fails when V < 20"
    plain, honest = (reldsl.compile(text.format(own)) for own in ("", ", predictive = true"))
    assert "predictive = true" in plain.warnings[0].help and not honest.warnings
    result, with_error = plain.solve(method="form"), honest.solve(method="form")
    (warning,) = [own for own in result.warnings if "predictive = true" in own]
    factor = float(warning.partition("which is ")[2].split()[0])
    assert factor == pytest.approx(with_error.pf / result.pf, rel=0.1)
    assert not any("statistical" in own for own in with_error.warnings)


def test_the_hash_covers_the_data_of_a_predictive_fit(tmp_path):
    text = 'V ~ Normal(data = "d.csv", predictive = true)\nlimit g fails when V < 0'
    hashes = {
        reldsl.compile(write(tmp_path, m_rel=text, d_csv=f"V\n4\n5\n{last}"))._compiled.model_hash
        for last in (7, 8)
    }
    assert len(hashes) == 2


def test_a_fit_above_a_lower_end_or_a_threshold(rng):
    x = 5 + stats.genpareto(0.2, scale=2).rvs(60, random_state=rng)
    shape, _, scale = stats.genpareto.fit(x, floc=5)
    fitted = marginal_of(f"GeneralizedPareto(data = {x.tolist()}, loc = 5)").parameters
    assert np.ravel(fitted) == pytest.approx([5, scale, shape], abs=1e-3)
    shifted = model_of(f"Exponential(data = {x.tolist()}, loc = 5, max_of = 2)").distribution
    assert shifted.computeCDF([x.mean()]) == pytest.approx((1 - np.exp(-1)) ** 2, rel=1e-4)
