"""Standard normal points inside a region, by Markov chains."""

import numpy as np

from reldsl.numerics.arrays import Array, PointFunction
from reldsl.numerics.distances import squared_norms
from reldsl.sampling.chains import run_chains
from reldsl.sampling.mixture import wide_scale
from reldsl.sampling.weighted import systematic

# Chains do not cross from one part of a region to another, so their seeds come from this many
# points, spread to suit this probability and weighted back.
_WIDE_POINTS, _WIDE_FOR = 20_000, 1e-5
# Enough steps to part the copies of a seed, and to bring a far one in.
_STEPS = 30


def conditional_sample(
    function: PointFunction, count: int, known: Array, rng: np.random.Generator
) -> Array:
    """Given `function` ≤ 0. The `known` points are seeds too; without any seed there is no sample."""
    scale = wide_scale(_WIDE_FOR, known.shape[1])
    points = np.concatenate([scale * rng.standard_normal((_WIDE_POINTS, known.shape[1])), known])
    values = function(points)
    points, values = points[values <= 0], values[values <= 0]
    if not len(points):
        return points
    logs = squared_norms(points) * (scale**-2 - 1) / 2
    seeds = systematic(np.exp(logs - logs.max()), count, rng)
    return run_chains(function, 0.0, points[seeds], values[seeds], _STEPS + 1, rng).points[-1]
