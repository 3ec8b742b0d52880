"""Runs on the flanks of the failure region, each with a few minor variables far out.

A second mode of a real structure seldom lies opposite the first. It shares the load, and takes over
when some variable that hardly matters to the first is extreme. Far probes land where the first mode
masks it, and learning stays where the surrogate expects failure.
"""

import numpy as np

from reldsl.learning.belief import Belief
from reldsl.numerics.arrays import Array

# A flank lies at this part of the reach in its variable, and is tested by a run beyond the second
# part with at least the third part of the failure region's distance along the other variables.
_FLANK, _TESTED_BEYOND, _LOADED = 0.9, 0.75, 0.3
# Each run tests this many variables; with more, the load would have to be small.
_VARIABLES_A_RUN = 2
# The way from the flank to the predicted boundary is searched in this many steps.
_STEPS = np.linspace(0.3, 1.3, 11)


def flank_points(belief: Belief, taken: Array, reach: float, most: int) -> Array:
    """For the variables that push hardest towards failure, of those whose flank is untested."""
    failures = belief.population.failures
    centre = np.average(failures.points, axis=0, weights=failures.weights)
    signs, farthest = np.sign(centre), 2 * reach + np.sqrt(len(centre))
    near = taken[np.linalg.norm(taken, axis=1) < farthest]
    others = centre @ centre - centre**2
    is_loaded = (near @ centre)[:, None] - near * centre >= _LOADED * others
    is_tested = ((near * signs >= _TESTED_BEYOND * reach) & is_loaded).any(axis=0)
    is_minor = np.abs(centre) < _TESTED_BEYOND * reach / 2
    order = np.argsort(-np.abs(centre))
    untested = order[(~is_tested & is_minor)[order]][: most * _VARIABLES_A_RUN]
    count = -(-len(untested) // _VARIABLES_A_RUN)
    points = np.empty((count, len(centre)))
    for row in range(count):
        own, way = untested[row::count], _STEPS[:, None] * centre
        way[:, own] = _FLANK * reach * signs[own]
        points[row] = way[np.abs(belief.model.margin(way)).argmin()]
    return points
