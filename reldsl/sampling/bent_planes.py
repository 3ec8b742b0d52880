"""An importance density for a union of many regions whose boundaries bend in the same way.

A year fails by a high load, by much rust, or by anything between, and no plane covers all of that.
So unit normal kernels are put at failure points, of which only the part that is no noise is kept: that
along their own plane's normal, and along the few directions that all the normals share.
"""

from dataclasses import dataclass

import numpy as np

from reldsl.numerics.arrays import Array
from reldsl.numerics.distances import squared_norms
from reldsl.sampling.half_spaces import HalfSpaces
from reldsl.sampling.mixture import log_sum
from reldsl.sampling.weighted import Sample, systematic

# Kernels for each plane, and in all: each costs an exponential at every point.
_KERNELS_A_PLANE, _MOST_KERNELS = 5, 400
_SHARED_DIRECTIONS = 2
# Weights are taken to this power, so that a few heavy points do not take all the kernels.
_EVENING = 0.8


@dataclass(frozen=True)
class BentPlanes:
    planes: HalfSpaces
    centres: Array
    shares: Array

    @property
    def dimension(self) -> int:
        return self.planes.dimension

    @staticmethod
    def fit(planes: HalfSpaces, failures: Sample, rng: np.random.Generator) -> "BentPlanes":
        normals = planes.directions
        count = min(_KERNELS_A_PLANE * len(normals), _MOST_KERNELS)
        own = (failures.points @ normals.T - planes.betas).argmax(axis=1)
        # In the order of their planes, so that each gets its exact share.
        order = np.argsort(own, kind="stable")
        drawn = order[systematic(failures.weights[order] ** _EVENING, count, rng)]
        rows, counts = np.unique(drawn, return_counts=True)
        points, shared = (
            failures.points[rows],
            np.linalg.svd(normals, False)[2][:_SHARED_DIRECTIONS],
        )
        apart = normals[own[rows]] - normals[own[rows]] @ shared.T @ shared
        apart /= np.maximum(np.linalg.norm(apart, axis=1, keepdims=True), 1e-9)
        centres = points @ shared.T @ shared + apart * (apart * points).sum(axis=1, keepdims=True)
        return BentPlanes(planes, centres, counts / count)

    def transform(self, noise: Array, components: Array) -> Array:
        return noise + self.centres[components]

    def log_density(self, points: Array, norms: Array) -> Array:
        # Single precision halves the time, and errs by a part in 100,000.
        terms = self.centres.astype(np.float32) @ points.astype(np.float32).T
        terms += (np.log(self.shares) - squared_norms(self.centres) / 2).astype(np.float32)[:, None]
        return log_sum(terms).astype(float) - norms / 2
