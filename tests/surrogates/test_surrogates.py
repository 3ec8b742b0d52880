import numpy as np
import openturns as ot
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from reldsl.surrogates import pieces, selection
from reldsl.surrogates.choices import FittedKriging, Stage
from reldsl.surrogates.classifier import LaplaceFitter, PropagationFitter
from reldsl.surrogates.followers import Followers
from reldsl.surrogates.kernels import (
    KERNELS,
    MANY_RUNS,
    compiled_correlation,
    correlation,
    correlation_and_decay,
)
from reldsl.surrogates.kriging import Hyperparameters, Kriging
from reldsl.surrogates.likelihood import factorise, gradient
from reldsl.surrogates.plateaus import plateau_levels, with_bounds
from reldsl.surrogates.propagation import NOISE, propagate
from reldsl.surrogates.selection import Selector
from reldsl.surrogates.trends import NO_LEVELS, Polynomial, Warp, plain_log, shifted_log
from reldsl.surrogates.trials import TrialFits

SCALES = np.array([1.5, 0.8, 3.0])
FIXED = Hyperparameters(SCALES, 1e-8, 0.7)
TRENDS = ["constant", "linear", "quadratic"]


@pytest.fixture
def data(rng):
    x = rng.standard_normal((30, 3))
    y = np.sin(x[:, 0]) + x[:, 1] * x[:, 2]
    return x, (y - y.mean()) / y.std(), rng.standard_normal((20, 3))


@pytest.mark.slow_after_first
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
    basis, values = Polynomial("linear").basis(x), np.append(x / SCALES, np.log(1e-3))

    def factors(values):
        return factorise(kernel, values[:-1].reshape(x.shape), basis, y, np.exp(values[-1]))

    numeric = optimize.approx_fprime(values, lambda at: factors(at).log_likelihood, 1e-6)
    analytic = np.append(*gradient(factors(values), x / SCALES))
    assert analytic == pytest.approx(numeric, rel=1e-2, abs=1e-2)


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


def error_of(fitted, function, new):
    return np.std(fitted.warp.back(fitted.kriging.mean(new)) - function(new))


def test_learnt_axes_follow_a_ridge_that_no_input_lies_along(rng):
    function = rotated(lambda z: np.exp(-(z[:, 0] ** 2)) * np.sin(z[:, 1]) + 0.3 * z[:, 2])
    x, new = rng.standard_normal((90, 6)), rng.standard_normal((300, 6))
    plain, turned = (
        Selector("auto", "linear", rng).fit({"normal": x}, function(x), True, stage)
        for stage in (Stage.USUAL, Stage.STRUGGLING)
    )
    assert turned.choice.has_axes
    assert error_of(turned, function, new) < error_of(plain, function, new) / 3


def test_noise_is_told_from_a_curve_and_gets_no_axes(rng):
    x = rng.standard_normal((80, 4))
    y = x[:, 0] + 0.2 * x[:, 1] ** 2 + 0.1 * rng.standard_normal(80)
    fitted = Selector("auto", "linear", rng).fit({"normal": x}, y, True, Stage.STRUGGLING)
    assert not fitted.choice.has_axes
    assert np.sqrt(fitted.kriging.predict(x[:10] + 1e-4)[1]) == pytest.approx(0.11, rel=0.35)


@pytest.mark.parametrize("trend", TRENDS)
def test_followers_match_a_kriging_each(data, trend):
    x, y, new = data
    lead = Kriging(x, y, "matern52", Polynomial(trend), FIXED)
    values = np.array([5 - 3 * y, np.cos(x[:, 1]), -np.exp(0.3 * y)])
    followers = Followers.fit(lead, values)
    assert followers.signs[1:].tolist() == [0, -1]
    assert followers.loadings[2] / followers.loadings[0] == pytest.approx(0.1, rel=0.5)
    assert followers.loadings[2] < 0
    for row, warp in ((1, Warp()), (2, Warp(-1.0))):
        twin = Kriging(x, warp.forward(values[row]), "matern52", Polynomial(trend), FIXED)
        assert followers.back(followers.means(new)[1:])[row] == pytest.approx(
            warp.back(twin.mean(new))
        )
        assert followers.residuals[row] == pytest.approx(twin.leave_one_out()[0])


def test_runs_on_a_plateau_bound_the_fit_and_do_not_bend_it(rng):
    x, new = 1.5 * rng.standard_normal((60, 2)), rng.standard_normal((300, 2))

    def smooth(x):
        return x[:, 0] + 0.3 * np.sin(x[:, 1])

    y = smooth(x).clip(0, 1)
    levels = plateau_levels(y, 2)
    assert levels == (0, 1)
    assert plateau_levels(smooth(x), 2) is plateau_levels(np.sign(y - 0.5), 2) is None
    between = (y > 0) & (y < 1)
    inner = Selector("auto", "auto", rng, levels).fit({"normal": x[between]}, y[between], True)
    fitted = with_bounds(inner, x, y, levels)
    assert np.abs(fitted.warp.back(fitted.kriging.mean(x)).clip(0, 1) - y).max() < 1e-3
    assert error_of(fitted, smooth, new) < 0.02


def test_a_bound_that_the_fit_breaks_pulls_it_beyond_the_level():
    x, y = np.array([[0.0], [0.3], [0.6], [0.9], [3.0]]), np.array([0.5, 0.6, 0.5, 0.6, 2.0])
    kriging = Kriging(x[:4], y[:4], "matern52", Polynomial("constant"), Hyperparameters(np.ones(1)))
    fitted = with_bounds(FittedKriging(None, Warp(), kriging, 0.0), x, y, (-np.inf, 2.0))
    mean, variance = kriging.predict(x[4:])
    cut = stats.truncnorm((2 - mean) / np.sqrt(variance), np.inf, mean, np.sqrt(variance))
    assert fitted.kriging.mean(x[4:]) == pytest.approx(cut.mean(), rel=1e-4)


def test_a_logarithm_must_reach_a_plateau(rng):
    x = rng.standard_normal((30, 2))
    assert plain_log(np.exp(x[:, 0]), (0.0, np.inf)) is None
    assert shifted_log(x, np.exp(x[:, 0]), (0.0, np.inf)).bound < -0.01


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


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_factors_of_many_runs_match_plain_linear_algebra(kernel, rng):
    x = rng.standard_normal((MANY_RUNS + 37, 4))
    y, basis = np.sin(x).sum(axis=1), Polynomial("quadratic").basis(x)
    factors, (matrix, decay) = (
        factorise(kernel, x, basis, y, 1e-3, 0.5),
        correlation_and_decay(kernel, x, x),
    )
    covariance = 0.5 * (matrix + 1e-3 * np.eye(len(x))) + basis @ basis.T
    assert factors.precision == pytest.approx(0.5 * np.linalg.inv(covariance), rel=1e-6, abs=1e-6)
    assert factors.weights == pytest.approx(0.5 * np.linalg.solve(covariance, y), abs=1e-6)
    assert np.tril(factors.decay, -1) == pytest.approx(np.tril(decay, -1), rel=1e-10)


def test_pieces_that_are_refined_together_are_those_of_each_start_alone(rng, monkeypatch):
    x = rng.standard_normal((120, 3))
    y = (x @ rng.standard_normal((3, 3))).min(axis=1) + 0.1 * np.sin(3 * x[:, 0])
    fitter = pieces._Fitter(x, Polynomial("linear").basis(x), y, rng)
    starts = [fitter.random_owners(count) for count in (2, 3, 3, 4)]
    together = fitter.refine(starts)
    monkeypatch.setattr(pieces, "_MOST_TERMS_TOGETHER", 0)
    for found, start in zip(together, starts, strict=True):
        assert found == pytest.approx(fitter.refine([start])[0], abs=1e-8)


def test_a_rival_that_is_far_behind_rests_until_the_runs_grow_or_one_surprises(rng, monkeypatch):
    x, looked = rng.standard_normal((130, 3)), []
    y, fit = np.sin(x[:, 0]) * np.exp(x[:, 1] / 3) + x[:, 2], TrialFits.fit
    monkeypatch.setattr(TrialFits, "fit", lambda *own: looked.append(own[1].trend) or fit(*own))
    monkeypatch.setattr(selection, "_FAR_BEHIND", 0.0)
    selector = Selector("auto", "auto", rng)

    def is_tried(count, is_surprised=False):
        looked.clear()
        selector.fit({"normal": x[:count]}, y[:count], is_surprised)
        return "least linear" in looked

    assert [is_tried(50), is_tried(58), is_tried(60, True), is_tried(70), is_tried(95)] == [
        1,
        0,
        1,
        0,
        1,
    ]


def test_no_rival_rests_while_the_runs_are_too_few_to_show_its_pieces(rng):
    trials = TrialFits(False, NO_LEVELS, rng)
    rests = selection.Rests(trials)
    for count in (150, 320):
        trials.take({"normal": np.zeros((count, 30))}, np.zeros(count))
        rests.begin("least linear")
        assert rests.holds("least linear") == (count > 5 * 31 * 2)
