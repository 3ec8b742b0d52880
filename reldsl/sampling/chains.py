"""Markov chains for the standard normal density, restricted to a level set of a function.

Adaptive conditional sampling: each proposal ρ·u + √(1 - ρ²)·ξ leaves the normal density
invariant, so a move is accepted exactly when it stays in the set, in any dimension.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from reldsl.sampling.mixture import wide_scale
from reldsl.sampling.sample import effective_size, systematic
from reldsl.support.arrays import Array, PointFunction, squared_norms

_WANTED_ACCEPTANCE = 0.44
# Steps are shaped by the seeds' covariance only when it is well known; a noisy shape biases.
_SEEDS_PER_DIMENSION = 15
# The shape of fewer families says little about another's, and slows its chains down.
_FAMILIES_PER_DIMENSION = 2


@dataclass(frozen=True)
class Chains:
    """Shapes (length, chains, dimension) and (length, chains); the seeds are step 0."""

    points: Array
    values: Array
    scale: float


def run_chains(
    function: PointFunction,
    threshold: float,
    seeds: Array,
    values: Array,
    length: int,
    rng: np.random.Generator,
    scale: float = 0.6,
    families: Array | None = None,
) -> Chains:
    """With the `families` that the seeds descend from, each half of those shapes the other's steps.

    Steps that are shaped by a chain's own relatives do not leave the density invariant. With many
    failure regions that made subset simulation a quarter too low.
    """
    shapes = (
        [(slice(None), *_shape(seeds))] if families is None else _crossed_shapes(seeds, families)
    )
    points, margins = np.empty((length, *seeds.shape)), np.empty((length, len(seeds)))
    points[0], margins[0] = seeds, values
    rng.standard_normal(out=points[1:])
    for step in range(1, length):
        # In place, since in thousands of dimensions each temporary array is a pass over memory.
        last, proposal = points[step - 1], points[step]
        for rows, axes, spread in shapes:
            if axes is None:
                proposal *= (size := min(scale, 1.0))
                proposal += math.sqrt(1 - size**2) * last
            else:
                sigma = np.minimum(scale * spread, 1.0)
                kept = (axes * np.sqrt(1 - sigma**2)) @ axes.T
                proposal[rows] = last[rows] @ kept + proposal[rows] @ (axes * sigma).T
        margins[step] = function(proposal)
        refused = (~(margins[step] <= threshold)).nonzero()[0]
        margins[step, refused], proposal[refused] = margins[step - 1, refused], last[refused]
        accepted = (len(seeds) - len(refused)) / len(seeds)
        scale = min(
            scale * math.exp(2 * (accepted - _WANTED_ACCEPTANCE) / min(step, 9) ** 0.5), 10.0
        )
    return Chains(points, margins, scale)


def _crossed_shapes(seeds: Array, families: Array) -> list[tuple[Any, Array | None, Array]]:
    halves = families % 2 == 1, families % 2 == 0
    shapes = [(rows, *_shape(seeds[~rows])) for rows in halves]
    fewest = min(
        effective_size(np.unique(families[rows], return_counts=True)[1]) for rows in halves
    )
    # The halves share one scale, so both have a shape or neither.
    if fewest < _FAMILIES_PER_DIMENSION * seeds.shape[1] or any(s[1] is None for s in shapes):
        return [(slice(None), None, np.ones(1))]
    return shapes


def _shape(seeds: Array) -> tuple[Array | None, Array]:
    count, dimension = seeds.shape
    if count < _SEEDS_PER_DIMENSION * dimension:
        return None, np.ones(1)
    centred = seeds - np.ones(count) @ seeds / count
    variances, axes = np.linalg.eigh(centred.T @ centred / (count - 1))
    if variances[0] < 1e-24:
        return None, np.ones(1)
    return axes, np.sqrt(np.minimum(variances, 1.0))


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
