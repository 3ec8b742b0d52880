"""An importance density for a union of many regions, each taken as a half-space.

Component (k, l) is the standard normal density beyond a plane that lies a depth l short of region
k's own. With the depth 0 alone this is Owen, Maximov and Chertkov's ALOE, which needs the regions to
be exactly half-spaces. The other depths cover a boundary that bends towards the origin.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr

from reldsl.sampling.polyhedra import for_products, truncated_normal
from reldsl.support.arrays import Array

# In standard deviations. The shares trade speed on flat boundaries against even weights on bent ones.
_DEPTHS = np.array([0.0, 0.25, 0.5, 1.0, 1.5, 2.0, 3.0])
_DEPTH_SHARES = np.array([0.4, 0.2, 0.15, 0.1, 0.07, 0.05, 0.03])
# Every depth is a multiple of this. From the second share of near pairs on, a table of them is faster.
_GRID, _DENSE = 0.25, 0.1
# One point in so many shows that share.
_SHOWN_ONE_IN = 16


class HalfSpaces:
    def __init__(self, directions: Any, betas: Array, shares: Array) -> None:
        """Region k is where directions[k] · u ≥ betas[k], and gets shares[k] of the sample. The directions
        may be a sparse matrix."""
        self.directions, self.betas = for_products(directions), betas
        self.dimension = directions.shape[1]
        self.shares = np.outer(shares, _DEPTH_SHARES).ravel()
        ratios = self.shares.reshape(len(betas), -1) / ndtr(_DEPTHS - betas[:, None])
        # A point beyond one plane is beyond all the deeper ones too.
        self._ratios = np.cumsum(ratios[:, ::-1], axis=1)[:, ::-1]

    def transform(self, noise: Array, components: Array) -> Array:
        regions, depths = np.divmod(components, len(_DEPTHS))
        directions = self.directions[regions]
        directions = directions if isinstance(directions, np.ndarray) else directions.toarray()
        along = np.einsum("ij,ij->i", noise, directions)
        drawn, _ = truncated_normal(self.betas[regions] - _DEPTHS[depths], np.inf, ndtr(along))
        return noise + (drawn - along)[:, None] * directions

    def log_density(self, points: Array, norms: Array) -> Array:
        heights = self.directions @ points.T
        shown = heights[:, ::_SHOWN_ONE_IN] >= self.betas[:, None] - _DEPTHS[-1]
        if np.count_nonzero(shown) > _DENSE * shown.size and len(points) > 1:
            ratios = self._by_table(heights)
        else:
            regions, rows = np.nonzero(heights >= self.betas[:, None] - _DEPTHS[-1])
            depths = np.searchsorted(_DEPTHS[:-1], self.betas[regions] - heights[regions, rows])
            ratios = np.bincount(rows, self._ratios[regions, depths], len(points))
        with np.errstate(divide="ignore"):
            return np.log(ratios) - norms / 2

    @cached_property
    def _table(self) -> Array:
        """Each plane's ratio for each step of the grid by which a point falls short of it."""
        steps = np.arange(_DEPTHS[-1] / _GRID + 2)
        ratios = np.pad(self._ratios, ((0, 0), (0, 1)))
        return np.ascontiguousarray(ratios[:, np.searchsorted(_DEPTHS, _GRID * steps)])

    def _by_table(self, heights: Array) -> Array:
        """The same sums, which is faster where most points are near most planes. It overwrites the heights."""
        (planes, width), steps = self._table.shape, heights
        steps *= -1 / _GRID
        # Cutting off the fraction then rounds up, and a point on a plane is beyond it.
        steps += self.betas[:, None] / _GRID + (1 - 1e-12)
        places = steps.clip(0, width - 1, out=steps).astype(np.intp)
        places += width * np.arange(planes)[:, None]
        return self._table.take(places, mode="clip", out=steps).sum(axis=0)
