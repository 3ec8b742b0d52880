"""An adaptive kernel density of failure points, as an importance density."""

import numpy as np

from reldsl.numerics.arrays import Array
from reldsl.numerics.distances import squared_norms
from reldsl.sampling.mixture import GaussianMixture, Mixture, fit_gaussians, log_sum, wide_scale
from reldsl.sampling.weighted import Weighted, effective_size, systematic

_CENTRES = 200
_BANDWIDTHS = np.geomspace(0.15, 1.3, 10)
_DEFENSIVE_SHARE = 0.1


def kernel_density(failures: Weighted, pf: float, rng: np.random.Generator) -> Mixture:
    """Kernels widen where failure points are sparse. The bandwidth is the one that gives the
    smallest weights to points left out, and so the least variance."""
    shape = fit_gaussians(failures, effective_size(failures.weights), rng)
    rank, dimension = shape.basis.shape[1], failures.points.shape[1]
    rows = np.unique(systematic(failures.weights, _CENTRES, rng))
    centres = failures.points[rows] @ shape.basis
    log_prior = -squared_norms(centres) / 2
    widths = np.exp(0.5 * (log_prior.mean() - log_prior) / max(rank, 1)).clip(0.5, 2.0)
    gaps = squared_norms(centres[:, None] - centres) + np.diag(np.full(len(rows), 1e6))

    def cost(bandwidth: float) -> float:
        scales = bandwidth * widths[:, None]
        return float(log_sum(log_prior - log_sum(-gaps / (2 * scales**2) - rank * np.log(scales))))

    scales = np.outer(min(_BANDWIDTHS, key=cost) * widths, np.ones(rank))
    axes: Array = np.broadcast_to(np.eye(rank), (len(rows), rank, rank))
    even = np.full(len(rows), 1 / len(rows))
    kernels = GaussianMixture(
        shape.basis, even, centres, axes, scales, np.full(len(rows), shape.bulk.max())
    )
    wide = GaussianMixture.isotropic(dimension, wide_scale(pf, dimension))
    return Mixture((kernels, wide), np.array([1 - _DEFENSIVE_SHARE, _DEFENSIVE_SHARE]))
