"""A half-space for each place along an axis, so that the rare early ones get their share of points."""

from collections import defaultdict, deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from reldsl.estimates.along import FLOOR
from reldsl.first_order.design_points import DesignPoints
from reldsl.first_order.groups import FoundPlanes, all_branches, in_groups
from reldsl.first_order.margins import Components
from reldsl.first_order.search import Ending
from reldsl.problem.branches import Branch, distinct_branches
from reldsl.problem.graph import Node
from reldsl.problem.kinks import Component, Splitter, element_of
from reldsl.problem.problem import Problem
from reldsl.responses.responses import Responses
from reldsl.sampling.half_spaces import HalfSpaces
from reldsl.sampling.proposal import Region
from reldsl.support.arrays import Array
from reldsl.support.memory import Room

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
    """A half-space for each place, or None. Without curves to draw, the likelier ones get more points."""
    branches, left_out = _chosen(components := Components(responses), splitter)

    def search(rows: range) -> FoundPlanes:
        """Each plane with the place of its branch."""
        own = [branches[row] for row in rows]
        points = DesignPoints(components, own, must_fail=1.0, each_matters=True)
        deque(points.from_origin() if own else (), maxlen=0)
        ends = zip(own, points.first, strict=True)
        left_out.extend(branch for branch, end in ends if end.ending == Ending.STALLED)
        found = [p for p in points.found if p.distance > 0 and np.isfinite(p.direction).all()]
        if not (
            planes := [Plane(point.branch, point.distance, point.direction) for point in found]
        ):
            return FoundPlanes(*np.empty((3, 0)))
        planes += other_ways(points, planes, wants_curves)
        owners, betas, normals = map(np.array, zip(*planes, strict=True))
        return FoundPlanes(normals, betas, np.array(rows)[owners])

    if (planes := in_groups(len(branches), responses.dimension, search)) is None:
        return None
    directions, betas, owners = planes
    odds = ndtr(-betas) / ndtr(-betas.min())
    shares = np.sqrt(odds)
    if wants_curves:
        nearest = np.full(len(branches), np.inf)
        np.minimum.at(nearest, owners, betas)
        in_its_place = np.minimum(_SLACK * ndtr(-betas) / ndtr(-nearest[owners]), 1.0)
        shares = np.maximum(np.minimum(_SLACK * odds / FLOOR, 1.0), _RARE_SHARE * in_its_place)
    kept = np.flatnonzero(shares > _LEAST_SHARE)
    density = HalfSpaces(directions[kept], betas[kept], shares[kept] / shares[kept].sum())
    probability = min(float(ndtr(-betas).sum()), 1.0)
    return Region(density, probability, explored=_explored(responses, branches, left_out))


def _explored(responses: Responses, branches: list[Branch], left_out: list[Branch]) -> Array | None:
    """For each place, whether its own ways to fail were searched. None if the margin was not split."""
    axis = responses.problem.axis
    if axis is None or not any(component.positions for branch in branches for component in branch):
        return None
    # The vector of a limit state over the axis is the first to be split.
    places = [
        component.positions[0][1]
        for branch in left_out
        for component in branch
        if component.positions
    ]
    return ~np.isin(np.arange(len(axis.at)), places)


def _chosen(components: Components, splitter: Splitter) -> tuple[list[Branch], list[Branch]]:
    """The branches to search, and those for which not even one that is alike is searched."""
    responses, branches = components.responses, all_branches(components, splitter, alike=1.0)
    most = max(_PLANES_A_DIMENSION * responses.dimension, _FEWEST_PLANES)
    if not responses.is_formula:
        calls = min(_BUDGET_PART * responses.budget.remaining, _MOST_CALLS)
        most = int(min(most, calls / (_CALLS_A_DIMENSION * responses.dimension)))
    if len(branches) <= most:
        return branches, []
    spread = (np.arange(most) * _GOLDEN % 1 * len(branches)).astype(int)
    distinct = distinct_branches(branches, splitter, _ALIKE)
    chosen = dict.fromkeys([*distinct[:most], *(branches[row] for row in np.sort(spread))])
    return [*chosen], [
        branch for branch in branches if len(distinct) > most and branch not in chosen
    ]


# --- The ways in which a place along an axis fails, besides the one that its design point shows.
# A late year may fail by much rust, which all years share, by a high load of its own, or by anything
# between. A pipe's defect may burst by the model's error, or by a skewed rate of corrosion that hardly
# counts at the origin. So rays are followed to the boundary, and each gives the tangent plane there.

# A variable is a place's own if most normals have less of it than this. A normal with more than the
# second number along a ray covers that way to failure already.
_UNSHARED, _MOSTLY = 1e-6, 0.8
# Rays go along the axes of so many of a place's variables, its own ones first.
_AXES_TRIED = 6
# They end this much further out than its design point, and the halvings find the boundary to 0.04.
_FURTHER, _HALVINGS = 3.0, 8
# A ray is turned to its tangent's normal so many times, while that brings the boundary nearer.
_TURNS = 2
# Normals with a cosine above this are the same way.
_SAME_WAY = 0.9
# The boundary between two ways bends towards the origin, and its failures would be the heaviest of a
# sample. It gets a plane too, unless that has a cosine above this with another.
_SAME_BETWEEN = 0.95


class Plane(NamedTuple):
    """The branch fails about where normal · u ≥ beta."""

    branch: int
    beta: float
    normal: Array


def other_ways(points: DesignPoints, planes: list[Plane], wants_curves: bool) -> list[Plane]:
    """Further planes for the branches of these, which are at their design points."""
    responses, normals = points.components.responses, np.array([plane.normal for plane in planes])
    is_own = np.median(np.abs(normals), axis=0) < _UNSHARED
    whole = DesignPoints(points.components, _unsplit(responses.problem, points.branches))
    blocks = Room.SAMPLE.blocks(len(planes), (1 + _AXES_TRIED) * len(is_own))
    return [way for rows in blocks for way in _ways_of(whole, planes[rows], is_own, wants_curves)]


def _ways_of(
    whole: DesignPoints, planes: list[Plane], is_own: Array, wants_curves: bool
) -> list[Plane]:
    most_axes = _AXES_TRIED * wants_curves
    rays = [(plane, ray) for plane in planes for ray in _rays(plane.normal, is_own, most_axes)]
    found = _unlike(_planes_along(whole, rays, _TURNS), [], _SAME_WAY)
    # A sharper curve is worth no runs of a simulator.
    if wants_curves and not whole.components.responses.runners:
        firsts = {plane.branch: plane for plane in planes}
        sums = [(firsts[own.branch], firsts[own.branch].normal + own.normal) for own in found]
        rays = [(plane, ray / size) for plane, ray in sums if (size := np.linalg.norm(ray))]
        found += _unlike(_planes_along(whole, rays, 0), [*planes, *found], _SAME_BETWEEN)
    return found


def _planes_along(points: DesignPoints, rays: list[tuple[Plane, Array]], turns: int) -> list[Plane]:
    """Each ray comes after the plane at the design point of its branch."""
    if not rays:
        return []
    branches, betas, normals = map(np.array, zip(*(plane for plane, _ in rays), strict=True))
    ways, ends = np.array([ray for _, ray in rays]), betas + _FURTHER
    return [
        plane
        for rows in points.blocks(branches)
        for plane in _tangents(points, branches[rows], ways[rows], ends[rows], normals[rows], turns)
    ]


def _unlike(planes: list[Plane], known: list[Plane], cosine: float) -> list[Plane]:
    """Those, nearest first, whose normal is not within this cosine of another of their branch."""
    normals, kept = defaultdict(list), []
    for plane in known:
        normals[plane.branch].append(plane.normal)
    for plane in sorted(planes, key=lambda plane: (plane.branch, plane.beta)):
        if all(plane.normal @ other < cosine for other in normals[plane.branch]):
            normals[plane.branch].append(plane.normal)
            # A view would hold on to the normals of all the planes that are left out.
            kept.append(plane._replace(normal=plane.normal.copy()))
    return kept


def _rays(normal: Array, is_own: Array, most_axes: int) -> list[Array]:
    """Along all of the place's own variables together, and along single variables."""
    sizes = np.abs(normal)
    axes = np.argsort(-(sizes + is_own) * (sizes > _UNSHARED), kind="stable")[:most_axes]
    parts = [normal * is_own, *(normal * (np.arange(len(normal)) == axis) for axis in axes)]
    return [part / size for part in parts if _UNSHARED < (size := np.linalg.norm(part)) < _MOSTLY]


def _unsplit(problem: Problem, branches: Sequence[Branch]) -> list[Branch]:
    """The branches with each limit state at a place in one piece. Its parts were told apart near the
    origin, and far along a ray they may no longer make up its margin."""
    position, terms = Node("position"), problem.axis.terms if problem.axis else {}
    margins = {
        name: element_of(terms[node], position)
        for name, node in problem.limits.items()
        if node in terms
    }

    def whole(part: Component) -> Component:
        if part.limit not in margins or not part.positions:
            return part
        return Component(margins[part.limit], ((position, part.positions[0][1]),), part.limit)

    return [tuple(dict.fromkeys(map(whole, branch))) for branch in branches]


def _tangents(
    points: DesignPoints, branches: Array, rays: Array, ends: Array, known: Array, turns: int
) -> list[Plane]:
    """The tangent plane of each ray that fails at its end, not turned to its branch's `known` normal."""
    planes: dict[int, Plane] = {}
    rows = np.arange(len(rays))
    for _ in range(1 + turns):
        if not (fails := points.values(branches[rows], rays * ends[:, None]) <= 0).any():
            break
        rows, rays, ends, safe = rows[fails], rays[fails], ends[fails], np.zeros(fails.sum())
        for _ in range(_HALVINGS):
            middle = (safe + ends) / 2
            fails = points.values(branches[rows], rays * middle[:, None]) <= 0
            safe, ends = np.where(fails, safe, middle), np.where(fails, middle, ends)
        # On the safe side, since beyond the boundary a margin may be level.
        normals = _normals(points, branches[rows], rays * safe[:, None])
        betas = (normals * rays).sum(axis=1) * (safe + ends) / 2
        is_new = np.array([row not in planes for row in rows.tolist()])
        kept = (betas > 0) & (is_new | ((normals * known[rows]).sum(axis=1) < _SAME_WAY))
        rows, rays, ends = rows[kept], normals[kept], ends[kept]
        for row, beta, normal in zip(rows.tolist(), betas[kept], rays, strict=True):
            planes[row] = Plane(int(branches[row]), float(beta), normal)
    return [*planes.values()]


def _normals(points: DesignPoints, branches: Array, u: Array) -> Array:
    """Towards failure, of the component that is the last to fail; NaN where it has no slope."""
    margins, rows = points.margins(branches, counted=False), np.arange(len(u))
    values, steps = margins.values(u, rows), np.full(len(u), points.components.precision.step)
    slopes = margins.jacobians(u, rows, values, steps)[rows, values.argmax(axis=1)]
    with np.errstate(all="ignore"):
        return -slopes / np.linalg.norm(slopes, axis=1, keepdims=True)
