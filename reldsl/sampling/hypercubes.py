"""Latin hypercubes in the unit cube, as the papers use them. Each has the shape (count, dimension)."""

import numpy as np

from reldsl.numerics.arrays import Array
from reldsl.numerics.distances import squared_distances

# Uniform points a cell, and steps of Lloyd's method; the Latin step is coarser than either.
_CELL_SAMPLES, _LLOYD_STEPS = 200, 30
# Tries at each point of an improved hypercube, for each point that is still to be placed.
_DUPLICATION = 5


def latin_hypercube(count: int, dimension: int, rng: np.random.Generator) -> Array:
    from scipy.stats import qmc

    return qmc.LatinHypercube(dimension, rng=rng).random(count)


def centroidal_hypercube(count: int, dimension: int, rng: np.random.Generator) -> Array:
    """A centroidal Voronoi tessellation, each coordinate then moved to the middle of its stratum."""
    sample = rng.random((_CELL_SAMPLES * count, dimension))
    centres = sample[:count].copy()
    for _ in range(_LLOYD_STEPS):
        cells = squared_distances(sample, centres).argmin(axis=1)
        for cell in np.unique(cells):
            centres[cell] = sample[cells == cell].mean(axis=0)
    return (centres.argsort(axis=0).argsort(axis=0) + 0.5) / count


def improved_hypercube(count: int, dimension: int, rng: np.random.Generator) -> Array:
    """Each point is the try whose distance to the earlier ones is nearest that of an even grid."""
    spacing = count / count ** (1 / dimension)
    strata = rng.permuted(np.tile(np.arange(count, dtype=float), (dimension, 1)), axis=1).T
    columns = np.arange(dimension)
    for placed in range(1, count - 1):
        rows = rng.integers(placed, count, (_DUPLICATION * (count - placed), dimension))
        nearest = np.sqrt(squared_distances(strata[rows, columns], strata[:placed]).min(axis=1))
        best = rows[np.abs(nearest - spacing).argmin()]
        strata[placed], strata[best, columns] = strata[best, columns], strata[placed].copy()
    return (strata + 0.5) / count
