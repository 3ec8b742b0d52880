"""The points that a learner begins with, in standard normal space."""

import numpy as np
from scipy.special import ndtri

from reldsl.learning.models.features import Features
from reldsl.problem.random_vector import RandomVector
from reldsl.responses.runs import Runs
from reldsl.sampling.designs import (
    centroidal_hypercube,
    farthest_first,
    latin_hypercube,
    spherical_design,
)
from reldsl.support.arrays import Array

# A plane takes one run more than it has inputs, and three more test it; in one or two variables
# it takes seven to go round the origin.
_SPARE_RUNS, _FEWEST_RUNS = 4, 7
# Stored runs nearer to each other than this say little more than one of them.
_DISTINCT = 0.7
# They were chosen for another question, so it takes this many to replace one of a first design.
_STORED_FOR_ONE = 2
# Stored runs to start from, and more for each input: a fit to these takes under a second.
_MOST_REUSED, _REUSED_AN_INPUT = 250, 4
# Stored runs nearer than this are the same point, which would only make the fit singular.
_SAME = 1e-6
# The 'four-sigma rule' (k-TIMSER eq. 36).
_BOX_SCORE = 4.0


def spread_design(features: Features, stored: Runs | None, rng: np.random.Generator) -> Array:
    """Ours: the origin and well-separated directions, less what stored runs stand in for."""
    count = max(min(features.widest, features.dimension) + _SPARE_RUNS, _FEWEST_RUNS)
    design = spherical_design(count, features.dimension, rng)
    if stored is None:
        return design
    if features.is_of_design and len(stored) >= count:
        return design[:0]
    x = features.of_inputs(stored.inputs, "normal")
    distances = np.array(farthest_first(x, x[:0], _STORED_FOR_ONE * count)[1])
    replaced = int((distances > _DISTINCT).sum()) // _STORED_FOR_ONE
    return design[farthest_first(design, stored.located, count - replaced)[0]]


def worth_reusing(features: Features, runs: Runs) -> Array:
    """The rows of all that fit; else half of them near the boundary, and half spread out."""
    most = _MOST_REUSED + _REUSED_AN_INPUT * features.widest
    rows = np.flatnonzero(features.are_usable(runs.inputs))
    x = features.of_inputs(runs.inputs[rows], "normal")
    near = np.argsort(np.abs(runs.margins[rows]), kind="stable")[: most if len(rows) > most else 0]
    near = near[farthest_first(x[near], x[:0], most // 2)[0]]
    spread, distances = farthest_first(x, x[near], most - len(near))
    return rows[np.union1d(near, np.array(spread, int)[np.array(distances) > _SAME])]


def normal_hypercube(count: int, dimension: int, rng: np.random.Generator) -> Array:
    """A Latin hypercube sample of the variables' own distributions."""
    return ndtri(latin_hypercube(count, dimension, rng))


def four_sigma_design(count: int, vector: RandomVector, rng: np.random.Generator) -> Array:
    """A Latin centroidal Voronoi tessellation, uniform in the physical box (k-TIMSER eq. 37)."""
    return in_four_sigma_box(centroidal_hypercube(count, vector.dimension, rng), vector)


def in_four_sigma_box(cube: Array, vector: RandomVector) -> Array:
    """A conditional variable or a mode has no fixed range, and a discrete one gaps in it; they are
    uniform in their normal scores."""
    u = _BOX_SCORE * (2 * cube - 1)
    for variable in vector.variables:
        if not (variable.is_conditional or variable.is_discrete or variable in vector.fields):
            columns, marginal = vector.dimensions_of[variable.node], variable.marginal
            ends = np.full((len(columns), 1), _BOX_SCORE)
            low, high = marginal.from_score(-ends), marginal.from_score(ends)
            scores = marginal.to_score(low + cube[:, columns].T * (high - low))
            u[:, columns[variable.is_random]] = scores[variable.is_random].T
    return u
