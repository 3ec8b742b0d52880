"""Representative points with assigned probabilities, for the probability density evolution method."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reldsl.numerics.arrays import Array
from reldsl.sampling.designs import sobol_normal
from reldsl.sampling.mixture import GaussianMixture, Mixture
from reldsl.sampling.weighted import Sample

# Enough points in the body to give the whole curve, and to bound every probability.
_PRIOR_SHARE = 0.25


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

    @cached_property
    def assigned(self) -> Sample:
        return Sample(self.points, self.density.weights(self.points) / len(self.points))


def _blend(first: Mixture, second: Mixture, share: float) -> Mixture:
    shares = np.concatenate([(1 - share) * first.shares, share * second.shares])
    return Mixture(first.densities + second.densities, shares)
