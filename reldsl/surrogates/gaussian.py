"""What every surrogate of a margin offers: a Gaussian belief about its values."""

from typing import Protocol

import numpy as np

from reldsl.support.arrays import Array

# Rounding leaves a posterior covariance slightly indefinite; the least that mends it is used.
_JITTERS = (1e-6, 1e-4, 1e-2)
_LEAST_VARIANCE = 1e-300


class MarginModel(Protocol):
    """A Gaussian belief about the values of a function that is ≤ 0 where the system fails. Points have the
    shape (points, dimension)."""

    @property
    def resolution(self) -> float:
        """The size of the failure regions that only a run inside them would reveal, if known."""

    @property
    def needs_audit(self) -> bool:
        """Whether its own variance is too small to give an interval: it rests on labels or bounds,
        or is so flexible that it can explain a second branch away."""

    def margin(self, u: Array) -> Array:
        """The mean."""

    def predict(self, u: Array) -> tuple[Array, Array]:
        """Mean and standard deviation."""

    def joint(self, u: Array, draws: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """The covariance matrix, and joint draws of shape (draws, points)."""


def deviations(covariance: Array) -> Array:
    """Of one matrix, or of a stack of them."""
    return np.sqrt(np.maximum(covariance.diagonal(0, -2, -1), _LEAST_VARIANCE))


def gaussian_draws(covariance: Array, count: int, rng: np.random.Generator) -> Array:
    """Draws with zero mean, in antithetic pairs."""
    # A formula's solve imports this module, and has no use for it.
    from scipy.linalg import blas, lapack

    if not count:
        return np.empty((0, len(covariance)))
    std = deviations(covariance)
    matrix = covariance * (1 / std)
    matrix *= 1 / std[:, None]
    noise = rng.standard_normal((count // 2, len(std))).T
    for jitter in _JITTERS:
        matrix.flat[:: len(std) + 1] = 1 + jitter
        # It is symmetric, and its transpose is in LAPACK's order.
        root, failed = lapack.dpotrf(matrix.T, lower=True, clean=False)
        if not failed:
            noise = blas.dtrmm(1.0, root, noise, lower=True, overwrite_b=True)
            break
    else:
        variances, axes = np.linalg.eigh(matrix.clip(-1, 1))
        noise = axes * np.sqrt(variances.clip(0)) @ noise
    return np.concatenate([draws := noise.T * std, -draws])
