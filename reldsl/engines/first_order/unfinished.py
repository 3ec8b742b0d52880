"""Settles each branch that has no design point: it is searched again, cannot matter, or is missing."""

import numpy as np
from scipy.special import ndtr

from reldsl.engines.first_order.design_points import DesignPoints
from reldsl.numerics.arrays import Array
from reldsl.numerics.distances import squared_norms
from reldsl.sampling.design_point import Ending
from reldsl.sampling.levels import descend, last_level, spread_of
from reldsl.sampling.weighted import Sample, systematic

_SAMPLED_STARTS = 64
# Failure this little short of a plane is the plane's own curvature, not another region.
_SHORT_OF_PLANE = 0.3
_MOST_VALUES = 30_000_000
# Branches that chains walk down, the points a level, and the searches started where they end.
_MOST_WALKS, _LEVEL_SIZE, _STARTS_A_WALK = 64, 400, 8
# A branch with less than this part of the nearest one's probability changes no digit shown.
_NEGLIGIBLE = 1e-4
_LEAST_PROBABILITY = 1e-30


def search_from_sample(points: DesignPoints, failures: Sample) -> None:
    """Starts a search from sampled failures that no plane accounts for."""
    rows = np.unique(systematic(failures.weights, _SAMPLED_STARTS, np.random.default_rng(0)))
    starts, count = failures.points[rows], len(points.branches)
    for point in points.found:
        depths = starts @ point.planes.alphas.T - point.planes.betas
        starts = starts[(depths < -_SHORT_OF_PLANE).any(axis=1)]
    starts = starts[: max(1, _MOST_VALUES // (count * points.dimension))]
    if len(starts):
        indices, tiled = np.tile(np.arange(count), len(starts)), np.repeat(starts, count, axis=0)
        fails = points.values(indices, tiled) <= 0
        points.from_starts(indices[fails], tiled[fails])
        points.incomplete.update(i for i in indices[fails].tolist() if not points.of_branch[i])


def settle(points: DesignPoints) -> None:
    """Adds to `incomplete` each branch without a point that is not shown to be out of reach."""
    is_formula, reach, walks = points.components.responses.is_formula, points.reach, 0
    for index, first in enumerate(points.first):
        if points.of_branch[index] or first.safe_distance > reach:
            continue
        # The conditions of an `if` often exclude each other. Two limit states seldom do.
        is_one_limit = len({component.limit for component in points.branches[index]}) == 1
        if first.ending == Ending.CONTRADICTORY and (is_formula or is_one_limit):
            continue
        walks += 1
        if not is_formula or walks > _MOST_WALKS or not _walk_down(points, index):
            points.incomplete.add(index)


def _walk_down(points: DesignPoints, index: int) -> bool:
    """Subset simulation on one branch. Says whether it gave a point, or shows that none matters."""
    rng, margins = np.random.default_rng(0), points.margins([index], counted=False)

    def components(u: Array) -> Array:
        return margins.values(u, np.zeros(len(u), int))

    first = rng.standard_normal((_LEVEL_SIZE, points.dimension))
    scales = [spread_of(values) for values in components(first).T]

    def guide(u: Array) -> Array:
        return (components(u) / scales).max(axis=1)

    nearest = np.inf if points.each_matters else points.nearest
    floor = max(_LEAST_PROBABILITY, _NEGLIGIBLE * float(ndtr(-nearest)))
    level = last_level(descend(guide, first, guide(first), rng, floor=floor))
    wide = first * min(max(3.0, nearest / 2), 6.0)
    failures = np.concatenate([level.points[level.failed], wide[guide(wide) <= 0]])
    if not len(failures):
        # The chains got far enough down, or stood on a plateau that even the wide points share.
        return level.probability < floor or not (guide(wide) < level.values.min()).any()
    starts = failures[np.argsort(squared_norms(failures))[:_STARTS_A_WALK]]
    points.from_starts(np.full(len(starts), index), starts)
    return bool(points.of_branch[index]) or 0 < level.pf < floor
