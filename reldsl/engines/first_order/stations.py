"""A half-space for each place along an axis, so that the rare early ones get their share of points."""

from collections import deque

import numpy as np
from scipy.special import ndtr

from reldsl.engines.first_order.design_points import DesignPoints, branches_of
from reldsl.engines.first_order.margins import Components
from reldsl.engines.first_order.other_ways import Plane, other_ways
from reldsl.estimates.along import FLOOR
from reldsl.evaluation.responses import Responses
from reldsl.numerics.arrays import Array
from reldsl.problem.branches import Branch
from reldsl.problem.kinks import Splitter
from reldsl.problem.thinning import distinct_branches
from reldsl.sampling.design_point import Ending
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
# The nearest plane of each place gets at least this part of a full share, however rare it is. Else
# its hits would be strays from other places, which show one of its ways to fail at most.
_RARE_SHARE = 0.2
# Steps of this part of a list never fall into step with the kinds of branch that alternate in it.
_GOLDEN = (5**0.5 - 1) / 2


def station_region(responses: Responses, splitter: Splitter, wants_curves: bool) -> Region | None:
    """None if no search found a point. Without curves to draw, the likelier planes get more."""
    branches, left_out = _chosen(responses, splitter)
    points = DesignPoints(Components(responses), branches, must_fail=1.0, each_matters=True)
    deque(points.from_origin() if branches else (), maxlen=0)
    found = [own for own in points.found if own.distance > 0 and np.isfinite(own.direction).all()]
    if not found:
        return None
    planes = [Plane(own.branch, own.distance, own.direction) for own in found]
    planes += other_ways(points, planes, wants_curves)
    owners, betas, directions = map(np.array, zip(*planes, strict=True))
    odds = ndtr(-betas) / ndtr(-betas.min())
    shares = np.sqrt(odds)
    if wants_curves:
        nearest = np.full(len(branches), np.inf)
        np.minimum.at(nearest, owners, betas)
        in_its_place = np.minimum(_SLACK * ndtr(-betas) / ndtr(-nearest[owners]), 1.0)
        shares = np.maximum(np.minimum(_SLACK * odds / FLOOR, 1.0), _RARE_SHARE * in_its_place)
    kept = shares > _LEAST_SHARE
    density = HalfSpaces(directions[kept], betas[kept], shares[kept] / shares[kept].sum())
    ends = zip(branches, points.first, strict=True)
    left_out += [branch for branch, end in ends if end.ending == Ending.STALLED]
    probability = min(float(ndtr(-betas).sum()), 1.0)
    return Region(density, probability, explored=_explored(responses, branches, left_out))


def _explored(responses: Responses, branches: list[Branch], left_out: list[Branch]) -> Array | None:
    """For each place, whether its own ways to fail were searched. None if the margin was not split."""
    axis = responses.problem.axis
    if axis is None or not any(own.positions for branch in branches for own in branch):
        return None
    # The vector of a limit state over the axis is the first to be split.
    places = [own.positions[0][1] for branch in left_out for own in branch if own.positions]
    return ~np.isin(np.arange(len(axis.at)), places)


def _chosen(responses: Responses, splitter: Splitter) -> tuple[list[Branch], list[Branch]]:
    """The branches to search, and those for which not even one that is alike is searched."""
    branches = branches_of(responses, splitter, responses.problem.margin, alike=1.0).found
    most = max(_PLANES_A_DIMENSION * responses.dimension, _FEWEST_PLANES)
    if not responses.is_formula:
        calls = min(_BUDGET_PART * responses.budget.remaining, _MOST_CALLS)
        most = int(min(most, calls / (_CALLS_A_DIMENSION * responses.dimension)))
    if len(branches) <= most:
        return branches, []
    spread = (np.arange(most) * _GOLDEN % 1 * len(branches)).astype(int)
    distinct = distinct_branches(branches, splitter, _ALIKE)
    chosen = dict.fromkeys([*distinct[:most], *(branches[row] for row in np.sort(spread))])
    return [*chosen], [own for own in branches if len(distinct) > most and own not in chosen]
