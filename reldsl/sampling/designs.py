"""Space-filling designs of experiments."""

import warnings
from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from reldsl.support.arrays import Array, squared_distances, squared_norms


def sobol_blocks(
    count: int, dimension: int, rng: np.random.Generator, start: int = 0
) -> Iterator[Array]:
    """One scrambled Sobol sequence as standard normal points, so many at a time."""
    from scipy.stats import qmc

    sequence = qmc.Sobol(dimension, rng=rng)
    if start:
        sequence.fast_forward(start)
    while True:
        with warnings.catch_warnings():
            # SciPy warns unless the count is a power of two; any count still beats random points.
            warnings.simplefilter("ignore", UserWarning)
            cube = sequence.random(count)
        yield ndtri(cube + 2.0**-31)


def sobol_normal(count: int, dimension: int, rng: np.random.Generator) -> Array:
    return next(sobol_blocks(count, dimension, rng))


def farthest_first(candidates: Array, taken: Array, count: int) -> tuple[list[int], list[float]]:
    """Each pick is the candidate farthest from all points so far; also gives that distance."""
    nearest = np.full(len(candidates), np.inf)
    for point in taken:
        nearest = np.minimum(nearest, squared_norms(candidates - point))
    chosen, distances = [], []
    for _ in range(min(count, len(candidates))):
        chosen.append(int(nearest.argmax()))
        distances.append(float(np.sqrt(nearest[chosen[-1]])))
        nearest = np.minimum(nearest, squared_norms(candidates - candidates[chosen[-1]]))
        nearest[chosen[-1]] = -1
    return chosen, distances


def stencil_around(centre: Array, step: float, rng: np.random.Generator) -> Array:
    """One point along each axis of a random orthonormal frame."""
    return centre + step * np.linalg.qr(rng.standard_normal((len(centre),) * 2))[0]


def spherical_design(count: int, dimension: int, rng: np.random.Generator) -> Array:
    """The origin, then well-separated directions at about the distance where structures fail."""
    directions = rng.standard_normal((max(300, 2 * count), dimension))
    if dimension > 8:
        # Random directions leave a plane's slope poorly determined; orthogonal ones do not.
        blocks = [
            np.linalg.qr(rng.standard_normal((dimension, dimension)))[0]
            for _ in range(count // dimension + 1)
        ]
        directions = np.concatenate(blocks)[: count - 1]
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    directions = directions[farthest_first(directions, np.empty((0, dimension)), count - 1)[0]]
    radii = np.sqrt(dimension + rng.permutation(np.linspace(2.0, 4.0, len(directions))) ** 2)
    return np.concatenate([np.zeros((1, dimension)), radii[:, None] * directions])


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
