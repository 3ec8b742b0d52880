"""The papers' Kriging and classifier, against their equations written out plainly."""

import numpy as np
import pytest
from scipy import optimize, special, stats

from reldsl.methods.papers.candidates.class_boundary import kriged_gradient
from reldsl.surrogates.classical import ClassicalKriging, KrigingForm
from reldsl.surrogates.classifier import ProbitFitter, laplace_posterior

SCALES = np.array([1.5, 0.8, 3.0])
FORMS = [KrigingForm("gaussian"), KrigingForm("matern32"), KrigingForm("matern52", "linear", True)]


@pytest.fixture
def data(rng):
    x = rng.standard_normal((25, 3))
    return 40 + x * [1, 1e-3, 1e6], 7 + np.sin(x[:, 0]) + x[:, 1] * x[:, 2]


def plain_correlation(form, first, second):
    gaps = np.abs(first[:, None] - second) / SCALES
    if form.kernel == "matern52":
        return ((1 + 5**0.5 * gaps + 5 / 3 * gaps**2) * np.exp(-(5**0.5) * gaps)).prod(axis=2)
    r = np.linalg.norm(gaps, axis=2)
    return (
        np.exp(-(r**2) / 2)
        if form.kernel == "gaussian"
        else (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r)
    )


@pytest.mark.parametrize("form", FORMS)
def test_kriging_matches_a_plain_twin(data, form):
    (x, y), new = (part[:18] for part in data), data[0][18:]
    kriging = ClassicalKriging(x, y, form, SCALES)
    x, at = ((points - x.mean(axis=0)) / x.std(axis=0) for points in (x, new))
    terms = 1 if form.trend == "constant" else 4
    F, f = (np.column_stack([np.ones(len(p)), p])[:, :terms] for p in (x, at))
    R, r = plain_correlation(form, x, x), plain_correlation(form, x, at)
    inverse = np.linalg.inv(R)
    beta = np.linalg.solve(F.T @ inverse @ F, F.T @ inverse @ y)
    variance = (y - F @ beta) @ inverse @ (y - F @ beta) / len(y)
    v = F.T @ inverse @ r - f.T
    left = plain_correlation(form, at, at) - r.T @ inverse @ r
    covariance = variance * (left + v.T @ np.linalg.solve(F.T @ inverse @ F, v))
    assert kriging.mean(new) == pytest.approx(f @ beta + r.T @ inverse @ (y - F @ beta), rel=1e-6)
    assert kriging.covariance(new) == pytest.approx(covariance, rel=1e-4, abs=1e-7)
    assert kriging.predict(new)[1] == pytest.approx(covariance.diagonal(), rel=1e-4)
    loss = np.log(variance / y.var() * np.linalg.det(R) ** (1 / len(y)))
    assert kriging.loss == pytest.approx(loss, abs=1e-5)


@pytest.mark.parametrize("form", FORMS)
def test_the_fit_maximises_the_likelihood(data, form, rng):
    def loss(logs):
        return ClassicalKriging(*data, form, np.exp(logs)).loss

    numeric = optimize.approx_fprime(np.log(SCALES), loss, 1e-6)
    assert ClassicalKriging(*data, form, SCALES).loss_gradient() == pytest.approx(numeric, abs=1e-3)
    assert ClassicalKriging.fit(*data, form).loss <= min(map(loss, rng.uniform(-1.4, 4, (100, 3))))


@pytest.mark.parametrize("y", [[2.0, 2, 2], [0.0, 0, 0], [1.0, 2, 4]])
def test_a_trend_that_leaves_nothing_over_still_has_a_variance(y):
    x = np.array([[0.0, 0], [1, 0], [0, 1]])
    mean, variance = ClassicalKriging.fit(x, np.array(y), FORMS[2]).predict(x)
    assert mean == pytest.approx(y)
    assert (variance > 0).all()


def test_the_probit_classifier_matches_a_plain_twin(rng):
    u, new = rng.uniform(-4, 4, (10, 2)), rng.uniform(-4, 4, (5, 2))
    labels = np.where(u.sum(axis=1) < 1, 1.0, -1.0)

    def kernel(a, b):
        return 3.0**2 * np.exp(-((a[:, None] - b) ** 2).sum(axis=2) / (2 * 2.0**2))

    K, k = kernel(u, u), kernel(u, new)

    def log_posterior(f):
        return special.log_ndtr(labels * f).sum() - f @ np.linalg.solve(K, f) / 2

    mode = optimize.minimize(lambda f: -log_posterior(f), np.zeros(10), tol=1e-9).x
    ratio = stats.norm.pdf(mode) / special.ndtr(labels * mode)
    U = ratio**2 + labels * mode * ratio
    variance = 3.0**2 - (k * np.linalg.solve(K + np.diag(1 / U), k)).sum(axis=0)
    safe = special.ndtr(k.T @ np.linalg.solve(K, mode) / np.sqrt(1 + variance))
    classifier, likelihood = laplace_posterior(u, labels, 3.0, 2.0)
    assert special.ndtr(np.divide(*classifier.latent(new))) == pytest.approx(safe, abs=1e-4)
    volume = np.linalg.slogdet(np.eye(10) + np.sqrt(np.outer(U, U)) * K)[1]
    assert likelihood == pytest.approx(log_posterior(mode) - volume / 2, abs=1e-4)

    fitted = ProbitFitter().fit(u, labels, review=True)
    best = laplace_posterior(u, labels, fitted.noise**-0.5, fitted.scale)[1]
    assert best >= max(laplace_posterior(u, labels, *p)[1] for p in rng.uniform(0.5, 20, (30, 2)))


def test_the_kriged_gradient_of_the_class_probability_is_the_exact_one(rng):
    u, new = rng.uniform(-5, 5, (20, 2)), rng.uniform(-3, 3, (30, 2))
    classifier = laplace_posterior(u, np.where(u.sum(axis=1) < 1, 1.0, -1.0), 5.0, 4.0)[0]
    exact = np.linalg.norm(classifier.probability_gradient(new), axis=1)
    assert kriged_gradient(classifier, new, rng) == pytest.approx(exact, abs=1e-3)
