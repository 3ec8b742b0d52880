"""A Gaussian process classifier, which learns from pass and fail alone."""

import warnings
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import minimize
from scipy.special import log_ndtr

from reldsl.support.arrays import Array, PointFunction, normal_density, squared_norms
from reldsl.support.memory import Room
from reldsl.surrogates.gaussian import gaussian_draws
from reldsl.surrogates.kernels import correlation
from reldsl.surrogates.propagation import NOISE, Sites, propagate, whitener

_SCALE_STEP = 1.35
_SCALE_BOUNDS = (0.3, 12.0)
_SURE = 2.8
# Of a run's precision, what the others give. Below this it is rounding.
_LEAST_KEPT = 1e-9
# An intricate boundary needs a short length scale. With that alone, every gap between the safe runs
# in the body of the distribution is in doubt. So most of the variance goes to a scale of this many
# times the root of the dimension, which lets the body be safe as a whole.
_BROAD_SCALE, _BROAD_SHARE = 3.0, 0.95


def _parts(scale: float, broad_share: float, dimension: int) -> list[tuple[float, float]]:
    """The prior's length scales, each with its share of the variance."""
    broad = _BROAD_SCALE * np.sqrt(dimension)
    if not broad_share or scale >= broad:
        return [(scale, 1.0)]
    return [(scale, 1 - broad_share), (broad, broad_share)]


def _prior(first: Array, second: Array, scale: float, broad_share: float) -> Array:
    parts = _parts(scale, broad_share, first.shape[1])
    terms = [
        share * correlation("gaussian", first / scales, second / scales) for scales, share in parts
    ]
    return terms[0] if len(terms) == 1 else terms[0] + terms[1]


def _tail_cut(mean: Array, std: Array) -> Array:
    """A factor on the std that is near 1 at the boundary and falls beyond `_SURE` deviations.

    The true posterior rules out the other label at a run; its Gaussian approximation leaves about
    1e-3. Over the body of the distribution, that would swamp a rare failure for ever.
    """
    return 1 / (1 + np.minimum(np.abs(mean) / std / _SURE, 2.0) ** 8)


@dataclass(frozen=True)
class Classifier:
    """A latent function of unit prior variance; a point fails where it, plus noise, is ≤ 0."""

    points: Array
    scale: float
    weights: Array
    whitener: Array
    noise: float
    # The share of the prior variance that varies over the whole space, and not at `scale`.
    broad_share: float = 0.0
    needs_audit: bool = True
    # From standard space to that of `points`.
    view: PointFunction = lambda u: u

    @property
    def resolution(self) -> float:
        """A boundary that needs a short length scale may well have more fingers than were seen."""
        return self.scale / 4

    def _near(self, u: Array) -> Array:
        return _prior(self.view(u), self.points, self.scale, self.broad_share)

    def margin(self, u: Array) -> Array:
        blocks = Room.PASS.split(u, len(self.points))
        return np.concatenate([self._near(block) @ self.weights for block in blocks]) + 1e-300

    def predict(self, u: Array) -> tuple[Array, Array]:
        mean, std = self.latent(u)
        return mean, std * _tail_cut(mean, std)

    def latent(self, u: Array) -> tuple[Array, Array]:
        means, explained = [], []
        for near in map(self._near, Room.PASS.split(u, len(self.points))):
            means.append(near @ self.weights + 1e-300)
            explained.append(squared_norms(near @ self.whitener.T))
        return np.concatenate(means), np.sqrt(
            np.maximum(1 - np.concatenate(explained), 0) + self.noise
        )

    def joint(self, u: Array, draws: int, rng: np.random.Generator) -> tuple[Array, Array]:
        near = self._near(u)
        explained = near @ self.whitener.T
        seen = self.view(u)
        covariance = _prior(seen, seen, self.scale, self.broad_share) - explained @ explained.T
        covariance.flat[:: len(u) + 1] += self.noise
        cut = _tail_cut(*self.latent(u))
        covariance *= np.outer(cut, cut)
        return covariance, near @ self.weights + gaussian_draws(covariance, draws, rng)

    def leave_one_out(self) -> Array:
        """For each run, the latent mean over its deviation once that run's own factor is taken out
        of the approximation: the cavity of expectation propagation."""
        prior = _prior(self.points, self.points, self.scale, self.broad_share)
        white = self.whitener[: len(prior)]
        explained = white @ prior
        # With τ the factor's precision and v the posterior variance, the cavity's is v / (1 - τ v).
        kept = np.maximum(1 - (white * explained).sum(axis=0), _LEAST_KEPT)
        variance = np.maximum(1 - squared_norms(explained.T), 0) / kept
        return (prior @ self.weights - variance * self.weights) / np.sqrt(variance + self.noise)

    def probability_gradient(self, u: Array) -> Array:
        """The gradient of the chance Φ(mean / std) that a point is safe; shape (points, dimension)."""
        near, (mean, std) = self._near(u), self.latent(u)
        by_near = self.weights / std[:, None] + (mean / std**3)[:, None] * (
            near @ self.whitener.T @ self.whitener
        )
        parts, u = _parts(self.scale, self.broad_share, u.shape[1]), self.view(u)
        pull = by_near * sum(
            share * correlation("gaussian", u / scale, self.points / scale) / scale**2
            for scale, share in parts
        )
        return normal_density(mean / std)[:, None] * (
            pull @ self.points - pull.sum(axis=1)[:, None] * u
        )


class ClassifierFitter(Protocol):
    in_words: str

    def fit(self, u: Array, labels: Array, review: bool) -> Classifier:
        """`labels` are 1 for safe and -1 for failed; earlier runs keep their places."""


class PropagationFitter:
    """The length scale climbs the product of the cavity likelihoods, a step or two a fit."""

    in_words = "probit link, expectation propagation"

    def __init__(self, dimension: int) -> None:
        self._bounds = _SCALE_BOUNDS[0], _SCALE_BOUNDS[1] * np.sqrt(dimension)
        self._scale = 3.0 * np.sqrt(dimension)
        self._sites: Sites | None = None

    def fit(self, u: Array, labels: Array, review: bool) -> Classifier:
        def attempt(scale: float) -> tuple[float, Array, Sites]:
            prior = _prior(u, u, scale, _BROAD_SHARE)
            return scale, prior, propagate(prior, labels, self._sites)

        best = attempt(self._scale)
        if review:
            # The product has several peaks when the boundary is intricate.
            leaps = [
                attempt(scale) for scale in (best[0] / 3, best[0] / 9) if scale > self._bounds[0]
            ]
            best = max([best, *leaps], key=lambda tried: tried[2].score)
        for factor in (1 / _SCALE_STEP, _SCALE_STEP):
            for _ in range(4):
                if not self._bounds[0] < best[0] * factor < self._bounds[1]:
                    break
                rival = attempt(best[0] * factor)
                if not rival[2].score > best[2].score:
                    break
                best = rival
            if best[0] != self._scale:
                break
        self._scale, prior, self._sites = best
        white, shift = whitener(prior, self._sites.precision), self._sites.shift
        weights = shift - white.T @ (white @ (prior @ shift))
        return Classifier(
            u, self._scale, weights, _at_fixed_size(white, prior, weights), NOISE, _BROAD_SHARE
        )


def _at_fixed_size(white: Array, prior: Array, weights: Array) -> Array:
    """Conditions the posterior on the latent function's component along its own mean.

    Labels say nothing of that size, so a Gaussian approximation gives it a wide spread and with it
    a small chance that every sign flips, which would swamp a rare failure.
    """
    mean = prior @ weights
    explained = white @ mean
    variance = weights @ mean - explained @ explained
    if variance <= 1e-12 * (weights @ mean):
        return white
    return np.vstack([white, (weights - explained @ white) / np.sqrt(variance)])


class LaplaceFitter:
    """scikit-learn's classifier, put in the same form. Its logistic link is read as a probit."""

    in_words = "logistic link, Laplace approximation"

    def __init__(self, dimension: int) -> None:
        from sklearn.gaussian_process.kernels import RBF, ConstantKernel

        bounds = _SCALE_BOUNDS[0], _SCALE_BOUNDS[1] * np.sqrt(dimension)
        self._kernel = ConstantKernel(1e4, (1e2, 1e6)) * RBF(3.0 * np.sqrt(dimension), bounds)

    def fit(self, u: Array, labels: Array, review: bool) -> Classifier:
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.gaussian_process import GaussianProcessClassifier

        with warnings.catch_warnings():
            # Exact labels always drive the variance to its bound.
            warnings.simplefilter("ignore", ConvergenceWarning)
            fitted = GaussianProcessClassifier(self._kernel).fit(u, labels).base_estimator_
        self._kernel = fitted.kernel_
        std, scale = np.sqrt(self._kernel.k1.constant_value), float(self._kernel.k2.length_scale)
        white = std * np.linalg.solve(fitted.L_, np.diag(fitted.W_sr_))
        return Classifier(u, scale, std * (fitted.y_train_ - fitted.pi_), white, 8 / np.pi / std**2)


# --- The classifier of AGPC-IS: a probit link, Laplace's approximation, and maximum likelihood.

# Of σ_f and the length scale. Exact labels can drive both up without end.
_BOUNDS = np.log([(0.1, 1e3), (0.1, 100.0)])
_FIRST_GUESS = np.log([3.0, 3.0])
# Newton's method for the mode ends at this change of the latent values, or after so many steps.
_TOLERANCE, _MOST_STEPS = 1e-8, 100
# For the likelihood's slope by differences: well above the error that Newton's method leaves.
_DIFFERENCE_STEP = 1e-4


class ProbitFitter:
    in_words = "probit link, Laplace approximation"

    def __init__(self) -> None:
        self._logs = _FIRST_GUESS

    def fit(self, u: Array, labels: Array, review: bool) -> Classifier:
        """`labels` are 1 for safe and -1 for failed."""
        found = [
            minimize(
                lambda logs: -laplace_posterior(u, labels, *np.exp(logs))[1],
                start,
                method="L-BFGS-B",
                bounds=_BOUNDS,
                options={"eps": _DIFFERENCE_STEP, "ftol": 1e-6},
            )
            for start in ([self._logs, _FIRST_GUESS] if review else [self._logs])
        ]
        self._logs = min(found, key=lambda result: result.fun).x
        return laplace_posterior(u, labels, *np.exp(self._logs))[0]


def laplace_posterior(
    u: Array, labels: Array, size: float, scale: float
) -> tuple[Classifier, float]:
    """For σ_f = `size`: the posterior (AGPC-IS eqs. 9, 10 and 12) and its log likelihood (eq. 11)."""
    prior, latent = size**2 * correlation("gaussian", u / scale, u / scale), np.zeros(len(u))
    for _ in range(_MOST_STEPS):
        z = labels * latent
        hazard = np.exp(-(z**2) / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi)
        # The square root of U, the likelihood's curvature.
        root = np.sqrt(np.maximum(hazard * (hazard + z), 0))
        lower = np.linalg.cholesky(np.eye(len(u)) + root[:, None] * prior * root)
        whitener = solve_triangular(lower, np.diag(root), lower=True, check_finite=False)
        pull = root**2 * latent + labels * hazard
        weights = pull - whitener.T @ (whitener @ (prior @ pull))
        previous, latent = latent, prior @ weights
        if np.abs(latent - previous).max() < _TOLERANCE * size:
            break
    fit = log_ndtr(labels * latent).sum() - weights @ latent / 2
    classifier = Classifier(u, scale, size * weights, size * whitener, 1 / size**2)
    return classifier, float(fit - np.log(lower.diagonal()).sum())
