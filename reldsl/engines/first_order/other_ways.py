"""The ways in which a place along an axis fails, besides the one that its design point shows.

A late year may fail by much rust, which all years share, by a high load of its own, or by anything
between. A pipe's defect may burst by the model's error, or by a skewed rate of corrosion that hardly
counts at the origin. So rays are followed to the boundary, and each gives the tangent plane there.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from reldsl.engines.first_order.design_points import DesignPoints
from reldsl.numerics.arrays import Array
from reldsl.problem.branches import Branch
from reldsl.problem.graph import Node
from reldsl.problem.kinks import Component, element_of
from reldsl.problem.problem import Problem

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


class Plane(NamedTuple):
    """The branch fails about where normal · u ≥ beta."""

    branch: int
    beta: float
    normal: Array


def other_ways(points: DesignPoints, planes: list[Plane], wants_curves: bool) -> list[Plane]:
    """Further planes for the branches of these, which are at their design points."""
    responses, normals = points.components.responses, np.array([own.normal for own in planes])
    is_own = np.median(np.abs(normals), axis=0) < _UNSHARED
    pairs = [
        (row, ray)
        for row, normal in enumerate(normals)
        for ray in _rays(normal, is_own, _AXES_TRIED * wants_curves)
    ]
    if not pairs:
        return []
    rows, rays = map(np.array, zip(*pairs, strict=True))
    branches, betas = np.array([own[:2] for own in planes])[rows].T
    whole = DesignPoints(points.components, _unsplit(responses.problem, points.branches))
    found: dict[int, list[Plane]] = {own.branch: [] for own in planes}
    for block in whole.blocks(branches := branches.astype(int)):
        ends = betas[block] + _FURTHER
        for plane in _tangents(whole, branches[block], rays[block], ends, normals[rows[block]]):
            found[plane.branch].append(plane)
    kept: list[Plane] = []
    for tangents in found.values():
        first = len(kept)
        for plane in sorted(tangents, key=lambda own: own.beta):
            if all(plane.normal @ other.normal < _SAME_WAY for other in kept[first:]):
                kept.append(plane)
    return kept


def _rays(normal: Array, is_own: Array, most_axes: int) -> list[Array]:
    """Along all of the place's own variables together, and along single variables."""
    sizes = np.abs(normal)
    axes = np.argsort(-(sizes + is_own) * (sizes > _UNSHARED), kind="stable")[:most_axes]
    parts = [normal * is_own, *(normal * (np.arange(len(normal)) == axis) for axis in axes)]
    return [own / size for own in parts if _UNSHARED < (size := np.linalg.norm(own)) < _MOSTLY]


def _unsplit(problem: Problem, branches: Sequence[Branch]) -> list[Branch]:
    """With each limit state at a place in one piece. Its parts were told apart near the origin, and
    far along a ray they may no longer make up its margin."""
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
    points: DesignPoints, branches: Array, rays: Array, ends: Array, known: Array
) -> list[Plane]:
    """Of each ray that fails at its end. It is not turned to the `known` normal of its branch."""
    planes: dict[int, Plane] = {}
    rows = np.arange(len(rays))
    for _ in range(1 + _TURNS):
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
