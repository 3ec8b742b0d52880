"""Markov chains for the standard normal density, restricted to a level set of a function.

Adaptive conditional sampling: each proposal ρ·u + √(1 - ρ²)·ξ leaves the normal density
invariant, so a move is accepted exactly when it stays in the set, in any dimension.
"""

from dataclasses import dataclass

import numpy as np

from reldsl.arrays import Array, PointFunction

_WANTED_ACCEPTANCE = 0.44
# Steps are shaped by the seeds' covariance only when it is well known; a noisy shape biases.
_SEEDS_PER_DIMENSION = 15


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
) -> Chains:
    axes, spread = _shape(seeds)
    points, margins = [seeds], [values]
    for step in range(1, length):
        sigma = np.minimum(scale * spread, 1.0)
        noise = sigma * rng.standard_normal(seeds.shape)
        if axes is None:
            proposal = np.sqrt(1 - sigma**2) * points[-1] + noise
        else:
            proposal = (np.sqrt(1 - sigma**2) * (points[-1] @ axes) + noise) @ axes.T
        proposed = function(proposal)
        accepted = proposed <= threshold
        points.append(np.where(accepted[:, None], proposal, points[-1]))
        margins.append(np.where(accepted, proposed, margins[-1]))
        change = 2 * (accepted.mean() - _WANTED_ACCEPTANCE) / min(step, 9) ** 0.5
        scale = min(scale * float(np.exp(change)), 10.0)
    return Chains(np.array(points), np.array(margins), scale)


def _shape(seeds: Array) -> tuple[Array | None, Array]:
    count, dimension = seeds.shape
    if count < _SEEDS_PER_DIMENSION * dimension:
        return None, np.ones(1)
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(seeds.T)))
    if variances[0] < 1e-24:
        return None, np.ones(1)
    return axes, np.sqrt(np.minimum(variances, 1.0))
