"""Samples the rare values of discrete variables that could not be split into branches.

Nothing slopes towards such a value, but where it lies is known: beyond a plane across its axis.
"""

import numpy as np
from scipy.special import ndtr

from reldsl.numerics.arrays import Array, PointFunction
from reldsl.problem.problem import Problem
from reldsl.problem.step_cases import MOST_VALUES
from reldsl.sampling.exploration import Explorer
from reldsl.sampling.half_spaces import HalfSpaces
from reldsl.sampling.mixture import Mixture
from reldsl.sampling.proposal import Region

# A tail is rare beyond this score, and negligible below this part of the pf found so far.
_RARE, _NEGLIGIBLE = 1.5, 1e-3
# Points for each tail, and at most this many times a level of the exploration in all.
_POINTS_A_TAIL, _MOST_LEVELS = 20, 10
# Half of them have the other variables this much further out, for a failure that needs both.
_WIDER = 2.0
_BLOCK_VALUES = 5_000_000
# The steps of a count that are narrower than this, in scores, are followed like a slope.
_WIDE_STEP = 0.7


def _edges(problem: Problem) -> tuple[Array, Array]:
    """For each step, its dimension and where along that it lies."""
    steps: list[tuple[int, float]] = []
    for variable in problem.unsplit:
        if variable.is_conditional or variable in problem.vector.fields:
            continue
        for place in np.flatnonzero(variable.is_random).tolist():
            edges = problem.vector.steps(variable, place)[1]
            if variable.family != "Discrete" or len(edges) >= MOST_VALUES:
                widths = np.diff(edges, prepend=-np.inf, append=np.inf)
                edges = edges[np.where(edges > 0, widths[:-1], widths[1:]) > _WIDE_STEP]
            steps += [(problem.vector.dimensions_of[variable.node][place], edge) for edge in edges]
    rows, edges = np.reshape(steps, (-1, 2)).T
    return rows.astype(int), edges


def add_rare_values(
    problem: Problem, margin: PointFunction, explorer: Explorer, size: int, rng: np.random.Generator
) -> Array | None:
    """Adds a region for them if they fail often enough. Returns the failure points that it met."""
    vector, pf = problem.vector, explorer.proposal.probability
    dimensions, edges = _edges(problem)
    rows = np.flatnonzero((np.abs(edges) > _RARE) & (ndtr(-np.abs(edges)) > _NEGLIGIBLE * pf))
    rows = rows[np.argsort(np.abs(edges[rows]), kind="stable")[: _BLOCK_VALUES // vector.dimension]]
    if not len(rows):
        return None
    directions, betas = (
        np.sign(edges[rows, None]) * vector.axes(dimensions[rows]),
        np.abs(edges[rows]),
    )
    # Between equal shares, which look everywhere, and shares by probability, which suit an estimate.
    shares = np.sqrt(ndtr(-betas))
    density = HalfSpaces(directions, betas, shares / shares.sum())
    count = min(
        max(size, _POINTS_A_TAIL * len(rows)),
        _MOST_LEVELS * size,
        _BLOCK_VALUES // vector.dimension,
    )
    mixture = Mixture((density,), np.ones(1))
    points = mixture.sample(count, rng)
    failed = points[margin(points) <= 0]
    if len(failed) and (found := mixture.weights(failed).sum() / count) > _NEGLIGIBLE * pf:
        explorer.proposal.regions.append(Region(density, found))
    wide = mixture.sample(count, rng, _WIDER * rng.standard_normal((count, vector.dimension)))
    return np.concatenate([failed, wide[margin(wide) <= 0]])
