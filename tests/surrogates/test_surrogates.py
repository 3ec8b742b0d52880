import numpy as np
import openturns as ot
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from reldsl.surrogates.classifier import LaplaceFitter, PropagationFitter
from reldsl.surrogates.kernels import KERNELS, compiled_correlation, correlation
from reldsl.surrogates.kriging import Hyperparameters, Kriging
from reldsl.surrogates.likelihood import factorise, gradient
from reldsl.surrogates.propagation import NOISE, propagate
from reldsl.surrogates.selection import Selector
from reldsl.surrogates.trends import Polynomial

SCALES = np.array([1.5, 0.8, 3.0])
FIXED = Hyperparameters(SCALES, 1e-8, 0.7)
TRENDS = ["constant", "linear", "quadratic"]


@pytest.fixture
def data(rng):
    x = rng.standard_normal((30, 3))
    y = np.sin(x[:, 0]) + x[:, 1] * x[:, 2]
    return x, (y - y.mean()) / y.std(), rng.standard_normal((20, 3))


@pytest.mark.parametrize("trend", TRENDS)
@pytest.mark.parametrize("kernel", KERNELS)
def test_kriging_matches_scikit_learn(data, kernel, trend):
    x, y, new = data
    basis = Polynomial(trend).basis
    nu = {"gaussian": np.inf, "matern52": 2.5, "matern32": 1.5}[kernel]

    def covariance(a, b, gamma=None):
        a, b = np.atleast_2d(a, b)
        return (0.7 * kernels.Matern(SCALES, nu=nu)(a, b) + basis(a) @ basis(b).T).item()

    theirs = GaussianProcessRegressor(
        kernels.PairwiseKernel(metric=covariance), alpha=0.7e-8, optimizer=None
    )
    mean, joint = theirs.fit(x, y).predict(new, return_cov=True)
    ours = Kriging(x, y, kernel, Polynomial(trend), FIXED)
    assert ours.predict(new)[0] == pytest.approx(mean, abs=1e-6)
    assert ours.predict(new)[1] == pytest.approx(joint.diagonal(), abs=1e-6)
    assert ours.covariance(new) == pytest.approx(joint, abs=1e-6)


def test_with_a_small_variance_it_is_openturns_universal_kriging(data):
    x, y, new = data
    model = ot.MaternModel(SCALES, [1.0], 2.5)
    algorithm = ot.KrigingAlgorithm(x, y[:, None], model, ot.LinearBasisFactory(3).build())
    algorithm.setOptimizeParameters(False)
    algorithm.run()
    ours = Kriging(x, y, "matern52", Polynomial("linear"), Hyperparameters(SCALES, 1e-10, 1e-9))
    assert ours.mean(new) == pytest.approx(
        np.ravel(algorithm.getResult().getMetaModel()(new)), abs=1e-6
    )


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_likelihoods_gradient_matches_differences(data, kernel):
    x, y, _ = data
    basis, logs = Polynomial("linear").basis(x), np.log([*SCALES, 1e-3])

    def factors(logs):
        return factorise(kernel, x / np.exp(logs[:3]), basis, y, np.exp(logs[3]))

    numeric = optimize.approx_fprime(logs, lambda at: factors(at).log_likelihood, 1e-6)
    assert gradient(factors(logs), x / SCALES) == pytest.approx(numeric, rel=1e-2, abs=1e-2)


def test_leave_one_out_matches_refitting(data):
    x, y, _ = data
    residuals, variances = Kriging(x, y, "matern52", Polynomial("linear"), FIXED).leave_one_out()
    basis = Polynomial("linear").basis(x)
    covariance = (
        0.7 * (correlation("matern52", x / SCALES, x / SCALES) + 1e-8 * np.eye(30))
        + basis @ basis.T
    )
    for i in range(30):
        rest = np.arange(30) != i
        weights = np.linalg.solve(covariance[rest][:, rest], covariance[rest, i])
        assert residuals[i] == pytest.approx(y[i] - weights @ y[rest], abs=1e-7)
        assert variances[i] == pytest.approx(
            covariance[i, i] - weights @ covariance[rest, i], abs=1e-7
        )


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_compiled_correlation_matches_the_plain_one(kernel, rng):
    runs, points = (
        rng.standard_normal((9, 5)),
        rng.standard_normal((601, 5)) * np.geomspace(1e-3, 1e3, 601)[:, None],
    )
    assert compiled_correlation(kernel, runs, points) == pytest.approx(
        correlation(kernel, runs, points), rel=1e-11, abs=1e-200
    )


def test_prediction_in_blocks_matches_prediction_at_once(data, rng):
    kriging, many = (
        Kriging(*data[:2], "gaussian", Polynomial("linear"), FIXED),
        rng.standard_normal((150_000, 3)),
    )
    assert np.array(kriging.predict(many))[:, -7:] == pytest.approx(
        np.array(kriging.predict(many[-7:])), abs=1e-9
    )


@given(st.floats(-12, 12), st.sampled_from(KERNELS))
def test_duplicates_and_any_units(exponent, kernel):
    x = np.random.default_rng(0).standard_normal((15, 2))
    x, unit = np.concatenate([x, x[:5]]), 10**exponent
    y = np.sin(x[:, 0]) + x[:, 1]
    mean, variance = Kriging.fit(x, unit * (y + 100), kernel, Polynomial("linear")).predict(x)
    assert mean / unit - 100 == pytest.approx(y, abs=1e-3)
    assert (variance > 0).all() and (np.sqrt(variance) < 1e-2 * unit).all()


@pytest.mark.parametrize("level", [0.0, 3e9])
def test_a_constant_response(data, level):
    mean, variance = Kriging.fit(
        data[0], np.full(30, level), "matern52", Polynomial("linear")
    ).predict(data[2])
    assert (mean == level).all()
    assert np.sqrt(variance).max() < 1e-4 * max(level, 1)


def rotated(function):
    return lambda x: function(x @ stats.ortho_group.rvs(6, random_state=0))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x @ np.arange(6.0),
        lambda x: (x**2) @ np.arange(6.0),
        lambda x: 7 - np.exp(0.3 * x.sum(axis=1)),
        rotated(lambda z: np.minimum(1 - z[:, 0], 3 * (1 - z[:, 1]))),
        rotated(lambda z: z[:, 0] + np.abs(z[:, 1])),
        rotated(lambda z: z[:, 0] + 0.3 * z[:, 1] ** 2),
        rotated(lambda z: np.tanh(z[:, 0] / 2)),
    ],
)
def test_selection_finds_structure_that_a_kernel_alone_misses(function, rng):
    x, new = 1.5 * rng.standard_normal((50, 6)), rng.standard_normal((300, 6))
    fitted = Selector("auto", "auto", rng).fit({"normal": x}, function(x), review=True)
    error = fitted.warp.back(fitted.kriging.mean(new)) - function(new)
    assert np.sqrt(np.mean(error**2)) < 2e-3 * function(new).std()


def test_propagation_matches_a_plain_twin_and_the_exact_posterior(rng):
    x = np.linspace(-2, 2, 6)[:, None]
    labels, prior = np.array([1.0, 1, 1, 1, -1, -1]), correlation("gaussian", x / 1.5, x / 1.5)
    precision, shift = np.zeros(6), np.zeros(6)
    for i in list(range(6)) * 30:
        covariance = np.linalg.solve(np.eye(6) + prior * precision, prior)
        rest = 1 / covariance[i, i] - precision[i]
        centre = (covariance[i] @ shift / covariance[i, i] - shift[i]) / rest
        f = centre + np.linspace(-8, 8, 40_001) / np.sqrt(rest)
        tilted = stats.norm.pdf(f, centre, rest**-0.5) * special.ndtr(
            labels[i] * f / np.sqrt(NOISE)
        )
        mean = np.average(f, weights=tilted)
        variance = np.average((f - mean) ** 2, weights=tilted)
        precision[i], shift[i] = 1 / variance - rest, mean / variance - centre * rest
    sites = propagate(prior, labels, None)
    assert sites.precision == pytest.approx(precision, rel=0.03, abs=0.02)
    draws = rng.multivariate_normal(np.zeros(6), prior, 400_000)
    exact = draws[(draws * labels > 0).all(axis=1)].mean(axis=0)
    assert np.linalg.solve(
        np.eye(6) + prior * sites.precision, prior @ sites.shift
    ) == pytest.approx(exact, abs=0.05)


@pytest.mark.parametrize("fitter", [PropagationFitter, LaplaceFitter])
def test_classifier_and_its_probability_gradient(fitter, rng):
    u, new = 2 * rng.standard_normal((80, 2)), 1.5 * rng.standard_normal((500, 2))

    def is_safe(points):
        return points[:, 0] + 0.2 * points[:, 1] ** 2 < 1.5

    classifier = fitter(2).fit(u, np.where(is_safe(u), 1.0, -1.0), review=True)
    assert ((classifier.margin(new) > 0) == is_safe(new)).mean() > 0.95
    point = new[np.abs(np.divide(*classifier.latent(new)) - 0.5).argmin()]
    numeric = optimize.approx_fprime(
        point, lambda at: special.ndtr(np.divide(*classifier.latent(at[None])))[0], 1e-6
    )
    assert classifier.probability_gradient(point[None])[0] == pytest.approx(
        numeric, rel=1e-3, abs=1e-3
    )
