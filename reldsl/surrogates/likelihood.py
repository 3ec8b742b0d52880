"""The likelihood of a Kriging model, with the trend's coefficients integrated out.

y = F β + Z, with β ~ N(0, I) and Z of covariance σ² (R + η I). A proper prior on β, unlike plain
restricted likelihood, also works with fewer runs than terms and lets trends be compared.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from reldsl.support.arrays import Array
from reldsl.surrogates.kernels import (
    MANY_RUNS,
    compiled_correlation_and_decay,
    correlation_and_decay,
)

LEAST_NUGGET = 1e-10
_LOG_VARIANCES = np.linspace(np.log(1e-13), np.log(1e5), 100)
# A weak prior on log σ², for when the trend leaves no runs to estimate it from.
_USUAL_LOG_VARIANCE, _LOG_VARIANCE_SPREAD = np.log(0.1), 6.0
_SMALL_TRIANGLE = 64


@dataclass(frozen=True)
class Factors:
    """The factors of a fit, with R + η I = L Lᵀ and L⁻¹ F = U diag(singular) Vᵀ."""

    inverse: Array
    left: Array
    singular: Array
    right: Array
    variance: float
    nugget: float
    # Q y, where Q = σ² (covariance of y)⁻¹.
    weights: Array
    log_likelihood: float
    decay: Array

    @cached_property
    def projected(self) -> Array:
        """L⁻ᵀ U."""
        return self.inverse.T @ self.left

    def lower_precision(self, less: Array | None = None) -> Array:
        """The lower triangle of Q, with 0 above it; `less` the outer product of a vector with itself."""
        roots = self.projected * (self.singular / np.sqrt(self.variance + self.singular**2))
        roots = roots if less is None else np.column_stack([roots, less])
        whole = lapack.dlauum(self.inverse, lower=True)[0]
        return blas.dsyrk(-1.0, roots.T, 1.0, whole, trans=True, lower=True, overwrite_c=True)

    @cached_property
    def precision(self) -> Array:
        """Q."""
        lower = self.lower_precision()
        return lower + np.tril(lower, -1).T

    @property
    def free(self) -> float:
        """The number of runs that the trend has not used up."""
        return float(
            len(self.weights) - (self.singular**2 / (self.variance + self.singular**2)).sum()
        )


def factorise(
    kernel: str, scaled: Array, basis: Array, y: Array, nugget: float, variance: float | None = None
) -> Factors:
    correlate = compiled_correlation_and_decay if len(y) >= MANY_RUNS else correlation_and_decay
    # The decay's diagonal is never used, so it may be the matrix itself.
    return factorise_matrix(*correlate(kernel, scaled, scaled), basis, y, nugget, variance)


def factorise_matrix(
    matrix: Array,
    decay: Array,
    basis: Array,
    y: Array,
    nugget: float,
    variance: float | None = None,
) -> Factors:
    """Of observations with this correlation matrix, whose diagonal it overwrites."""
    count = len(y)
    lower, nugget = cholesky_with_nugget(matrix, nugget)
    log_determinant, inverse = float(np.log(lower.diagonal()).sum()), _inverted(lower)
    left, singular, right = _svd(inverse @ basis)
    whitened = inverse @ y
    along = whitened @ left
    rest = whitened - left @ along
    log_variance, deviance = _best_variance(
        singular**2, along**2, count - len(singular), rest @ rest, variance
    )
    variance = float(np.exp(log_variance))
    weights = inverse.T @ (rest + left @ (along * variance / (variance + singular**2)))
    log_likelihood = -deviance / 2 - log_determinant
    return Factors(inverse, left, singular, right, variance, nugget, weights, log_likelihood, decay)


def _inverted(lower: Array) -> Array:
    """In place, and by halves: matrix products are several times as fast as LAPACK's own steps."""
    if len(lower) <= _SMALL_TRIANGLE:
        lower[:] = lapack.dtrtri(lower, lower=True, overwrite_c=True)[0]
        return lower
    half = len(lower) // 2
    first, second = _inverted(lower[:half, :half]), _inverted(lower[half:, half:])
    np.negative(second @ (lower[half:, :half] @ first), out=lower[half:, :half])
    return lower


def cholesky_with_nugget(matrix: Array, nugget: float) -> tuple[Array, float]:
    """Sets the diagonal to 1 + nugget, raised tenfold until the factor exists."""
    while True:
        matrix.flat[:: len(matrix) + 1] = 1 + nugget
        # It is symmetric, and its transpose is in LAPACK's order.
        lower, failed = lapack.dpotrf(matrix.T, lower=True)
        if not failed:
            return lower, nugget
        if nugget >= 1:
            raise np.linalg.LinAlgError("the correlation matrix is not finite")
        nugget *= 10


def _svd(matrix: Array) -> tuple[Array, Array, Array]:
    is_wide = matrix.shape[1] > len(matrix)
    left, singular, right, failed = lapack.dgesdd(matrix, full_matrices=is_wide)
    if failed:
        left, singular, right, _ = lapack.dgesvd(matrix, full_matrices=is_wide)
    return left, singular, right


def _best_variance(
    strengths: Array, along: Array, others: int, rest: float, fixed: float | None
) -> tuple[float, float]:
    """log σ² and the deviance there: the best of a grid, finished by Newton's method."""

    def deviance(logs: Array) -> Array:
        totals = np.exp(logs)[:, None] + strengths
        prior = ((logs - _USUAL_LOG_VARIANCE) / _LOG_VARIANCE_SPREAD) ** 2
        return (
            (np.log(totals) + along / totals).sum(axis=1)
            + others * logs
            + rest * np.exp(-logs)
            + prior
        )

    if fixed is not None:
        return float(np.log(fixed)), float(deviance(np.log([fixed]))[0])
    best = _LOG_VARIANCES[deviance(_LOG_VARIANCES).argmin()]
    for width in (0.05, 0.002):
        below, at, above = deviance(best + np.array([-width, 0, width]))
        step = width * (below - above) / (2 * max(below + above - 2 * at, 1e-12))
        best = min(max(best + min(max(step, -0.3), 0.3), _LOG_VARIANCES[0]), _LOG_VARIANCES[-1])
    return float(best), float(deviance(np.array([best]))[0])


def gradient(factors: Factors, scaled: Array) -> tuple[Array, float]:
    """The gradient of the log likelihood, by each scaled coordinate of each run, and by the log nugget."""
    # Minus the slope of the log likelihood by each correlation.
    below = factors.lower_precision(less=factors.weights / np.sqrt(factors.variance))
    by_nugget = -factors.nugget * below.trace() / 2
    below *= factors.decay.T
    np.fill_diagonal(below, 0.0)
    with_ones = np.column_stack([scaled, np.ones(len(scaled))])
    sums = below @ with_ones + below.T @ with_ones
    return sums[:, -1:] * scaled - sums[:, :-1], float(by_nugget)
