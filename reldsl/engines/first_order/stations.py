"""A half-space for each place along an axis, so that the rare early ones get their share of points."""

from collections import deque

import numpy as np
from scipy.special import ndtr

from reldsl.engines.first_order.design_points import DesignPoint, DesignPoints, branches_of
from reldsl.engines.first_order.margins import Components
from reldsl.estimates.along import FLOOR
from reldsl.evaluation.evaluator import Evaluator
from reldsl.numerics.arrays import Array
from reldsl.problem.branches import Branch
from reldsl.problem.kinks import Splitter
from reldsl.problem.thinning import distinct_branches
from reldsl.sampling.half_spaces import HalfSpaces
from reldsl.sampling.proposal import Region

# Where places outnumber dimensions, neighbours are much alike. They get so many planes for each
# dimension, and at least the second number; and any whose correlation with all others is below the third.
_PLANES_A_DIMENSION, _FEWEST_PLANES, _ALIKE = 3, 60, 0.9
# A search without exact gradients takes about this many calls for each dimension. All of them may
# take this part of a simulator's budget, and this many calls.
_CALLS_A_DIMENSION, _BUDGET_PART, _MOST_CALLS = 14, 0.3, 100_000
# A plane's first-order probability may be too low by this factor, and one with less than the second
# part of a full share is left out.
_SLACK, _LEAST_SHARE = 10.0, 0.01
# A variable is a place's own if most normals have less of it than this. A normal with more than the
# second number in such variables covers their way to failure already.
_UNSHARED, _MOSTLY_OWN = 1e-6, 0.8
# That way is tried this much further out than the design point.
_FURTHER = np.arange(0.0, 3.1, 0.3)
# Steps of this part of a list never fall into step with the kinds of branch that alternate in it.
_GOLDEN = (5**0.5 - 1) / 2


def station_region(evaluator: Evaluator, splitter: Splitter) -> Region | None:
    """None if no search found a point. Without curves to draw, the likelier planes get more."""
    branches = _chosen(evaluator, splitter)
    points = DesignPoints(Components(evaluator), branches, must_fail=1.0, each_matters=True)
    deque(points.from_origin() if branches else (), maxlen=0)
    found = [own for own in points.found if own.distance > 0 and np.isfinite(own.direction).all()]
    if not found:
        return None
    betas, directions = (
        np.array([p.distance for p in found]),
        np.array([p.direction for p in found]),
    )
    more_betas, more_directions = _own_planes(points, found)
    betas, directions = np.append(betas, more_betas), np.vstack([directions, more_directions])
    odds = ndtr(-betas) / ndtr(-betas.min())
    shares = np.minimum(_SLACK * odds / FLOOR, 1.0) if evaluator.aim.wants_curves else np.sqrt(odds)
    kept = shares > _LEAST_SHARE
    planes = HalfSpaces(directions[kept], betas[kept], shares[kept] / shares[kept].sum())
    return Region(planes, min(float(ndtr(-betas).sum()), 1.0))


def _own_planes(points: DesignPoints, found: list[DesignPoint]) -> tuple[Array, Array]:
    """A late year may fail by much rust, which all years share, by a high load of its own, or by
    anything between. Its design point shows one end only, so it gets the tangent at the other too."""
    directions, branches = (
        np.array([p.direction for p in found]),
        np.array([p.branch for p in found]),
    )
    ways = directions * (np.median(np.abs(directions), axis=0) < _UNSHARED)
    lengths = np.linalg.norm(ways, axis=1)
    rows = np.flatnonzero((lengths > _UNSHARED) & (lengths < _MOSTLY_OWN))
    ways, betas, normals = ways[rows] / lengths[rows, None], [], []
    radii = np.array([found[row].distance for row in rows])[:, None] + _FURTHER
    for branch, way, own in zip(branches[rows], ways, radii, strict=True):
        margins, probes = points.margins([branch], counted=False), np.outer(own, way)
        values = margins.values(probes, np.zeros(len(own), int))
        if not (fails := values[:, 0] <= 0).any():
            continue
        at, value = probes[[fails.argmax()]], values[[fails.argmax()]]
        step = np.array([points.components.precision.step])
        slope = margins.jacobians(at, np.zeros(1, int), value, step)[0, 0]
        if 0 < (length := np.linalg.norm(slope)) < np.inf:
            normals.append(-slope / length)
            betas.append(max(value[0, 0] / length + normals[-1] @ at[0], 0.0))
    return np.array(betas), np.reshape(normals, (-1, points.dimension))


def _chosen(evaluator: Evaluator, splitter: Splitter) -> list[Branch]:
    branches = branches_of(evaluator, splitter, evaluator.problem.margin, alike=1.0).found
    most = max(_PLANES_A_DIMENSION * evaluator.dimension, _FEWEST_PLANES)
    if not evaluator.is_formula:
        calls = min(_BUDGET_PART * evaluator.remaining, _MOST_CALLS)
        most = int(min(most, calls / (_CALLS_A_DIMENSION * evaluator.dimension)))
    if len(branches) <= most:
        return branches
    spread = (np.arange(most) * _GOLDEN % 1 * len(branches)).astype(int)
    distinct = distinct_branches(branches, splitter, _ALIKE)[:most]
    return list(dict.fromkeys([*distinct, *(branches[row] for row in np.sort(spread))]))
