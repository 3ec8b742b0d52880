"""Adaptive kernel densities of failure points, as importance densities."""

from dataclasses import dataclass

import numpy as np

from reldsl.numerics.arrays import Array
from reldsl.numerics.distances import squared_distances, squared_norms
from reldsl.sampling.mixture import log_sum

# α of AGPC-IS eq. 31.
_SENSITIVITY = 0.5
# The paper's bandwidths are in units of the failure points' spread, which may span several regions.
_RELATIVE_BANDWIDTHS = np.geomspace(0.05, 2.0, 12)
# Points at once, so that their distances to all kernels stay in the processor's cache.
_BLOCK = 128
_NEGLIGIBLE_LOG = -60.0


@dataclass(frozen=True)
class AdaptiveKernels:
    """As published (AGPC-IS eqs. 29 to 32): a kernel on each point, shaped by their covariance."""

    # The covariance is root · rootᵀ, and the centres are in the coordinates that make it I.
    root: Array
    centres: Array
    # λ_i ω.
    widths: Array

    @staticmethod
    def fit(points: Array) -> "AdaptiveKernels":
        covariance = np.atleast_2d(np.cov(points.T)) + 1e-12 * np.eye(points.shape[1])
        root, log_prior = np.linalg.cholesky(covariance), -squared_norms(points) / 2
        centres = np.linalg.solve(root, points.T).T
        factors = np.exp(_SENSITIVITY * (log_prior.mean() - log_prior))
        gaps = squared_distances(centres, centres)
        # A chain that stood still has left copies, and a point is left out with them.
        gaps[gaps < 1e-10] = 1e12
        bandwidth = _best_bandwidth(_RELATIVE_BANDWIDTHS, gaps, factors, log_prior, len(root))
        return AdaptiveKernels(root, centres, bandwidth * factors)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        rows = rng.integers(len(self.centres), size=count)
        noise = self.widths[rows, None] * rng.standard_normal((count, len(self.root)))
        return (self.centres[rows] + noise) @ self.root.T

    def weights(self, points: Array) -> Array:
        """Likelihood ratios: the standard normal density over this one."""
        white, scales = np.linalg.solve(self.root, points.T).T, self.widths[:, None]
        logs = [
            _log_kernel_sums(squared_distances(self.centres, block), scales, len(self.root))
            for block in np.array_split(white, len(white) // _BLOCK + 1)
        ]
        constant = np.log(len(self.centres)) + np.log(self.root.diagonal()).sum()
        return np.exp(constant - squared_norms(points) / 2 - np.concatenate(logs))


def _log_kernel_sums(gaps: Array, scales: Array, rank: int) -> Array:
    """From squared distances with a row for each kernel. Single precision is ample for a sum of
    exponentials, and several times faster."""
    terms = (gaps / (-2 * scales**2) - rank * np.log(scales)).astype(np.float32)
    largest = terms.max(axis=0)
    terms -= largest
    # Exponentials that underflow are slow.
    return largest + np.log(
        np.exp(terms.clip(_NEGLIGIBLE_LOG, None, out=terms)).sum(axis=0, dtype=float)
    )


def _best_bandwidth(
    bandwidths: Array, gaps: Array, factors: Array, log_prior: Array, rank: int
) -> float:
    """The one that gives the smallest weights to points left out, and so the least variance."""

    def cost(bandwidth: float) -> float:
        scales = bandwidth * factors[:, None]
        return float(log_sum(log_prior - _log_kernel_sums(gaps, scales, rank)))

    return float(min(bandwidths, key=cost))
