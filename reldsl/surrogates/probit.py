"""The classifier of AGPC-IS: a probit link, Laplace's approximation, and maximum likelihood."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import minimize
from scipy.special import log_ndtr

from reldsl.numerics.arrays import Array
from reldsl.surrogates.classifier import Classifier
from reldsl.surrogates.kernels import correlation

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
