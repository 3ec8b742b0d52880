"""Representative points with assigned probabilities, for the probability density evolution method."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from reldsl.sampling.designs import sobol_normal
from reldsl.sampling.mixture import GaussianMixture, Mixture, wide_scale
from reldsl.sampling.sample import Sample
from reldsl.support.arrays import Array, squared_norms
from reldsl.support.memory import Room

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
        """This partition with more points in a region. Every point's probability is assigned anew."""
        added = region.sample(count, rng, sobol_normal(count, region.dimension, rng))
        density = _blend(self.density, region, count / (count + len(self.points)))
        return TailPartition(np.concatenate([self.points, added]), density)

    @cached_property
    def assigned(self) -> Sample:
        return Sample(self.points, self.density.weights(self.points) / len(self.points))


def _blend(first: Mixture, second: Mixture, share: float) -> Mixture:
    shares = np.concatenate([(1 - share) * first.shares, share * second.shares])
    return Mixture(first.densities + second.densities, shares)


# --- The papers' partition: Sobol points with the probabilities of their Voronoi cells, rearranged to
# lower their GF discrepancy (AK-PDEMi, appendix A).

# The number of representative points in AK-PDEMi and k-TIMSER.
PAPER_POINTS = 2000
# The cells' probabilities are integrals over this many points a cell, within these bounds and
# as there is room. A cell is then good to several per cent.
_SAMPLES_A_CELL, _FEWEST_SAMPLES, _MOST_SAMPLES = 100, 200_000, 1_000_000
# Half of them are spread to suit this pf, or the small cells of an enrichment would get none.
_TAIL = 1e-4
# A cell that got none counts for this part of an average one, so that its point stays finite.
_EMPTY_CELL = 1e-3
# Up to this many dimensions a tree finds the nearest point sooner than trying all.
_TREE_DIMENSIONS = 5


@dataclass(frozen=True)
class VoronoiPartition:
    points: Array
    # The sample that the cells are integrated with; each of its points' cell, and squared distance.
    _sample: Sample
    _cells: Array
    _distances: Array

    @staticmethod
    def of(points: Array, rng: np.random.Generator) -> "VoronoiPartition":
        count, dimension = points.shape
        size = int(np.clip(_SAMPLES_A_CELL * count, _FEWEST_SAMPLES, _MOST_SAMPLES))
        size = Room.LARGEST.rows(dimension, most=size)
        scales = 1.0, wide_scale(_TAIL, dimension)
        density = Mixture(
            tuple(GaussianMixture.isotropic(dimension, s) for s in scales), np.full(2, 0.5)
        )
        u = density.sample(size, rng, sobol_normal(size, dimension, rng))
        weights = density.weights(u)
        sample = Sample(u, weights / weights.sum())
        empty = VoronoiPartition(u[:0], sample, np.zeros(size, int), np.full(size, np.inf))
        return empty.enriched(points)

    @property
    def probabilities(self) -> Array:
        """Eq. 10."""
        return np.bincount(self._cells, self._sample.weights, len(self.points))

    def assigned(self) -> Sample:
        return Sample(self.points, self.probabilities)

    def enriched(self, points: Array) -> "VoronoiPartition":
        """This partition with these points too, each first moved to where the marginal distributions put it
        among all the points (eq. A5). The others stay where they are."""
        trial, moved = self._with(points), np.empty(points.shape)
        shares = (trial.probabilities + _EMPTY_CELL / len(trial.points)) / (1 + _EMPTY_CELL)
        for axis, column in enumerate(trial.points.T):
            order, below = np.argsort(column), np.empty(len(column))
            below[order] = np.cumsum(shares[order]) - shares[order] / 2
            moved[:, axis] = ndtri(below[len(self.points) :])
        return self._with(moved)

    def _with(self, points: Array) -> "VoronoiPartition":
        rows = _nearest(points, self._sample.points)
        distances = squared_norms(self._sample.points - points[rows])
        cells = np.where(distances < self._distances, len(self.points) + rows, self._cells)
        everything = np.concatenate([self.points, points])
        return VoronoiPartition(
            everything, self._sample, cells, np.minimum(distances, self._distances)
        )


def _nearest(points: Array, sample: Array) -> Array:
    from scipy.spatial import KDTree

    if points.shape[1] <= _TREE_DIMENSIONS:
        return KDTree(points).query(sample)[1]
    # Single precision halves the time, and only moves sample points that lie on a cell's edge.
    terms = np.vstack([-2 * points.T, squared_norms(points)]).astype(np.float32)
    padded = np.column_stack([sample, np.ones(len(sample))]).astype(np.float32)
    blocks = Room.BLOCK.split(padded, len(points))
    return np.concatenate([(block @ terms).argmin(axis=1) for block in blocks])
