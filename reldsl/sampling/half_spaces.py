"""An importance density for a union of many regions, each taken as a half-space.

Component (k, l) is the standard normal density beyond a plane that lies a depth l short of region
k's own. With the depth 0 alone this is Owen, Maximov and Chertkov's ALOE, which needs the regions to
be exactly half-spaces. The other depths cover a boundary that bends towards the origin.
"""

import numpy as np
from scipy.special import ndtr

from reldsl.sampling.polyhedra import for_products, truncated_normal
from reldsl.support.arrays import Array

# In standard deviations. The shares trade speed on flat boundaries against even weights on bent ones.
_DEPTHS = np.array([0.0, 0.25, 0.5, 1.0, 1.5, 2.0, 3.0])
_DEPTH_SHARES = np.array([0.4, 0.2, 0.15, 0.1, 0.07, 0.05, 0.03])
# Every depth is a multiple of this. From the second share of near pairs on, a table of them is faster.
_GRID, _DENSE = 0.25, 0.1


class HalfSpaces:
    def __init__(self, directions: Array, betas: Array, shares: Array) -> None:
        """Region k is where directions[k] · u ≥ betas[k], and gets shares[k] of the sample."""
        self.directions, self.betas = directions, betas
        self.dimension = directions.shape[1]
        self.shares = np.outer(shares, _DEPTH_SHARES).ravel()
        ratios = self.shares.reshape(len(betas), -1) / ndtr(_DEPTHS - betas[:, None])
        # A point beyond one plane is beyond all the deeper ones too.
        self._ratios = np.cumsum(ratios[:, ::-1], axis=1)[:, ::-1]
        self._matrix = for_products(directions)

    def transform(self, noise: Array, components: Array) -> Array:
        regions, depths = np.divmod(components, len(_DEPTHS))
        directions = self.directions[regions]
        along = np.einsum("ij,ij->i", noise, directions)
        drawn, _ = truncated_normal(self.betas[regions] - _DEPTHS[depths], np.inf, ndtr(along))
        return noise + (drawn - along)[:, None] * directions

    def log_density(self, points: Array, norms: Array) -> Array:
        shortfalls = self.betas[:, None] - self._matrix @ points.T
        is_near = shortfalls <= _DEPTHS[-1]
        if np.count_nonzero(is_near) > _DENSE * is_near.size and len(points) > 1:
            ratios = self._by_table(shortfalls)
        else:
            regions, rows = np.nonzero(is_near)
            bends = self._ratios[regions, np.searchsorted(_DEPTHS, shortfalls[regions, rows])]
            ratios = np.bincount(rows, bends, len(points))
        with np.errstate(divide="ignore"):
            return np.log(ratios) - norms / 2

    def _by_table(self, shortfalls: Array) -> Array:
        """The sums by a table: the same to the last bit, and faster where most points are near most planes."""
        steps = np.arange(_DEPTHS[-1] / _GRID + 2)
        table = np.pad(self._ratios, ((0, 0), (0, 1)))[:, np.searchsorted(_DEPTHS, _GRID * steps)]
        total = np.zeros(shortfalls.shape[1])
        for ratios, depths in zip(table, shortfalls, strict=True):
            total += ratios.take(np.ceil(depths / _GRID).astype(int), mode="clip")
        return total
