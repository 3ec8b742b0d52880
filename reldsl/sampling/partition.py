"""Representative points with assigned probabilities, for the probability density evolution method."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from reldsl.numerics.arrays import Array
from reldsl.sampling.designs import sobol_normal
from reldsl.sampling.mixture import GaussianMixture, Mixture
from reldsl.sampling.weighted import Weighted

_PRIOR_SHARE = 0.25
_VORONOI_SAMPLES = 100
_MAX_VORONOI_SAMPLES = 1_000_000


@dataclass(frozen=True)
class TailPartition:
    """Sobol points from a mixture on the failure region; likelihood ratios are their probabilities."""

    points: Array
    density: Mixture

    @staticmethod
    def around(tail: Mixture, count: int, rng: np.random.Generator) -> "TailPartition":
        prior = Mixture((GaussianMixture.isotropic(tail.dimension, 1.0),), np.ones(1))
        density = _blend(prior, tail, 1 - _PRIOR_SHARE)
        return TailPartition(
            density.sample(count, rng, sobol_normal(count, tail.dimension, rng)), density
        )

    def enriched(self, region: Mixture, count: int, rng: np.random.Generator) -> "TailPartition":
        """With more points in a region. Every point's probability is assigned anew."""
        added = region.sample(count, rng, sobol_normal(count, region.dimension, rng))
        density = _blend(self.density, region, count / (count + len(self.points)))
        return TailPartition(np.concatenate([self.points, added]), density)

    def assigned(self) -> Weighted:
        return Weighted(self.points, self.density.weights(self.points) / len(self.points))


def _blend(first: Mixture, second: Mixture, share: float) -> Mixture:
    shares = np.concatenate([(1 - share) * first.shares, share * second.shares])
    return Mixture(first.densities + second.densities, shares)


def voronoi_probabilities(points: Array, rng: np.random.Generator) -> Array:
    from sklearn.neighbors import NearestNeighbors

    neighbours, counts = NearestNeighbors(n_neighbors=1).fit(points), np.zeros(len(points))
    for _ in range(-(-min(_VORONOI_SAMPLES * len(points), _MAX_VORONOI_SAMPLES) // 50_000)):
        nearest = neighbours.kneighbors(
            rng.standard_normal((50_000, points.shape[1])), return_distance=False
        )
        counts += np.bincount(nearest[:, 0], minlength=len(points))
    return counts / counts.sum()


def gf_partition(count: int, dimension: int, rng: np.random.Generator) -> Weighted:
    """Sobol points, moved so that each weighted marginal matches its own, with Voronoi probabilities."""
    points = sobol_normal(count, dimension, rng)
    probabilities = (voronoi_probabilities(points, rng) + 1e-3 / count) / (1 + 1e-3)
    for column in points.T:
        order = np.argsort(column)
        column[order] = ndtri(np.cumsum(probabilities[order]) - probabilities[order] / 2)
    return Weighted(points, voronoi_probabilities(points, rng))
