"""The first-order probability of a system: by its cut sets, or by its fault tree if those are too many."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, ndtri_exp

from reldsl.estimates.estimate import FailureRegion
from reldsl.first_order.design_points import DesignPoint, DesignPoints
from reldsl.first_order.margins import BranchMargins, Components
from reldsl.first_order.search import Ending, Searches
from reldsl.problem.branches import Branch
from reldsl.problem.graph import Node
from reldsl.problem.kinks import Component, Splitter
from reldsl.sampling.levels import Families, descend, last_level
from reldsl.sampling.polyhedra import (
    Polyhedron,
    mean_within,
    nearest_multipliers,
    union_probability,
)
from reldsl.sampling.sample import Sample
from reldsl.support.arrays import Array
from reldsl.support.memory import Room

# A plane this far behind a design point cuts off none of its probability.
_NO_EFFECT = 6.0
# On a simulator, only a plane that looks this near is worth the runs of a search.
_WORTH_RUNS = 3.0
# A corner with less is not worth a sample of its own, and counts as a plane in the slopes of β.
_NOTABLE_SHARE = 0.01

# How much further out than its planes a design point's region acts. Always 0 in FORM.
Correction = Callable[[DesignPoint], float]


@dataclass(frozen=True)
class Combined:
    """`distance` is -Φ⁻¹ of the probability; `shares` say how much of it rests on each point."""

    distance: float
    regions: list[FailureRegion]
    shares: dict[DesignPoint, float]
    # The relative error, where the combination is sampled roughly enough to mention it.
    error: float = 0.0


def combine_cut_sets(
    points: DesignPoints, correction: Correction, roughly: bool = False
) -> Combined:
    reach = points.reach
    found = sorted((p for p in points.found if p.distance < reach), key=lambda p: p.distance)
    polyhedra = []
    for point, planes in zip(found, _with_slack_planes(points, found), strict=True):
        shifts = correction(point) * (planes.alphas @ point.direction)
        polyhedra.append(Polyhedron(planes.alphas, planes.betas + shifts))
    log_probability, shares = union_probability(polyhedra, roughly)
    is_one_plane = len(polyhedra) == len(polyhedra[0].betas) == 1
    distance = polyhedra[0].betas[0] if is_one_plane else -ndtri_exp(log_probability)
    weighted = dict(zip(found, shares.tolist(), strict=True))
    regions = [
        FailureRegion(
            share,
            points.off_the_edge(p.point, p.planes),
            p.direction,
            mean_within(planes) if len(planes.betas) > 1 and share >= _NOTABLE_SHARE else None,
        )
        for (p, share), planes in zip(weighted.items(), polyhedra, strict=True)
    ]
    return Combined(float(distance), regions, weighted)


def _with_slack_planes(points: DesignPoints, found: list[DesignPoint]) -> list[Polyhedron]:
    """A component that fails at the design point with room to spare was linearised far from its
    boundary. Its plane is taken where that boundary comes nearest to the point."""
    alphas, betas = ([getattr(p.planes, n).copy() for p in found] for n in ("alphas", "betas"))
    nearest_worth = np.inf if points.components.responses.is_formula else _WORTH_RUNS
    slack = [
        (row, column)
        for row, point in enumerate(found)
        for column in np.flatnonzero((point.multipliers == 0) & np.isfinite(point.slopes))
        if len(betas[row]) > 1
        and alphas[row][column] @ point.point - betas[row][column] < nearest_worth
    ]
    size = Room.BLOCK.rows(points.dimension)
    for block in (slack[start : start + size] for start in range(0, len(slack), size)):
        centres = np.array([found[row].point for row, _ in block])
        members = [points.branches[found[row].branch][column] for row, column in block]
        opposites = [(points.components.opposite(member),) for member in members]
        margins = BranchMargins(points.components, opposites, centres=centres)
        searches = Searches(
            margins, np.zeros_like(centres), points.components.precision, _NO_EFFECT
        )
        for place, ending in enumerate(searches.finish().endings):
            (row, column), alpha = block[place], searches.alphas[place, 0]
            if ending == Ending.FOUND:
                alphas[row][column] = -alpha
                betas[row][column] = -searches.betas[place, 0] - alpha @ centres[place]
            elif ending == Ending.FAR:
                betas[row][column] = -np.inf
    return [_binding(*planes) for planes in zip(found, alphas, betas, strict=True)]


def _binding(point: DesignPoint, alphas: Array, betas: Array) -> Polyhedron:
    binds = alphas.any(axis=1) & (alphas @ point.point - betas < _NO_EFFECT)
    return Polyhedron(alphas[binds], betas[binds]) if binds.any() else _widest(point.planes)


def _widest(planes: Polyhedron) -> Polyhedron:
    row = np.where(planes.alphas.any(axis=1), planes.betas, -np.inf).argmax(0, keepdims=True)
    return Polyhedron(planes.alphas[row], planes.betas[row])


# --- The first-order system where its cut sets are too many to list, as for 6 of 30 members.
# Each component is replaced by the planes at its own design points, and the tree of gates over those
# planes is sampled by subset simulation.

# This knows β to about 0.005, and the two bounds on the work keep it to seconds.
_TARGET_COV = 0.02
_LEVEL_SIZE, _LEVEL_VALUES, _MOST_RUNS = 30_000, 1_500_000, 12
_REGIONS = 200
# The margin of a component that has no boundary within reach, in standard deviations.
_OUT_OF_REACH = 50.0


class _Gate(NamedTuple):
    need: int
    # Gates, the numbers of leaves, or whether a constant component fails.
    members: "list[_Gate | int | bool]"


class FaultTree:
    def __init__(self, splitter: Splitter, components: Components, margin: Node, most: int) -> None:
        """It has at most about `most` leaves."""
        self._splitter, self._room = splitter, most
        self._numbers: dict[Component, int] = {}
        self._root = self._grow(splitter.component(margin))
        leaves, origin = list(self._numbers), np.zeros((1, components.responses.dimension))
        at_origin = BranchMargins(components, [tuple(leaves)]).values(origin, np.zeros(1, int))[0]
        # A leaf that fails at the origin is searched from the other side.
        self._signs = np.where(at_origin <= 0, -1.0, 1.0)
        self.branches: list[Branch] = [
            (leaf if sign > 0 else components.opposite(leaf),)
            for leaf, sign in zip(leaves, self._signs, strict=True)
        ]

    def _grow(self, component: Component) -> _Gate | int | bool:
        if (always_fails := self._splitter.always_fails(component)) is not None:
            return always_fails
        gate = self._splitter.gate(component)
        if gate is None or len(gate.members) > self._room:
            return self._numbers.setdefault(component, len(self._numbers))
        self._room -= len(gate.members) - 1
        members = [[self._grow(part) for part in member] for member in gate.members]
        return _Gate(
            gate.need,
            [_Gate(len(member), member) if member[1:] else member[0] for member in members],
        )

    def combine(self, points: DesignPoints, correction: Correction) -> Combined:
        found, rng = points.found, np.random.default_rng(0)
        betas = np.array([point.planes.betas[0] + correction(point) for point in found])
        basis, triangle = np.linalg.qr(np.transpose([point.planes.alphas[0] for point in found]))
        leaves, starts = np.unique([point.branch for point in found], return_index=True)

        def margin(u: Array) -> Array:
            gaps = np.full((len(self._signs), len(u)), _OUT_OF_REACH)
            gaps[leaves] = np.minimum.reduceat(betas[:, None] - triangle.T @ u.T, starts)
            return _margin_of(self._root, gaps * self._signs[:, None])

        size = max(1000, min(_LEVEL_SIZE, _LEVEL_VALUES // len(found)))
        pool = Families(len(triangle))
        while pool.runs < _MOST_RUNS and (not pool.runs or pool.cov > _TARGET_COV):
            first = rng.standard_normal((size, len(triangle)))
            pool.add(last_level(descend(margin, first, margin(first), rng, unbiased=True)), size)
            if not pool.pf:
                return Combined(np.nan, [], {})
        failures = Sample(pool.failures.points @ basis.T, pool.failures.weights)
        regions, shares = self._regions(points, failures, rng)
        return Combined(-float(ndtri(pool.pf)), regions, shares, pool.cov)

    def _regions(
        self, points: DesignPoints, failures: Sample, rng: np.random.Generator
    ) -> tuple[list[FailureRegion], dict[DesignPoint, float]]:
        """For each of some failure points, the corner of the planes that it lies beyond."""
        found = points.found
        alphas = np.array([point.planes.alphas[0] for point in found])
        betas = np.array([point.planes.betas[0] for point in found])
        drawn = failures.resampled(_REGIONS, rng)
        beyond = (drawn @ alphas.T >= betas) & (self._signs[[p.branch for p in found]] > 0)
        regions = []
        for planes, count in zip(*np.unique(beyond, axis=0, return_counts=True), strict=True):
            multipliers = (
                nearest_multipliers(alphas[planes], betas[planes]) if planes.any() else None
            )
            if multipliers is not None and multipliers.any():
                corner = multipliers @ alphas[planes]
                inside = points.off_the_edge(corner, Polyhedron(alphas[planes], betas[planes]))
                regions.append(
                    FailureRegion(count / _REGIONS, inside, corner / np.linalg.norm(corner))
                )
        return regions, dict(zip(found, beyond.mean(axis=0).tolist(), strict=True))


def _margin_of(part: _Gate | int | bool, leaves: Array) -> Array:
    if isinstance(part, bool):
        return np.full(leaves.shape[1], -_OUT_OF_REACH if part else _OUT_OF_REACH)
    if isinstance(part, int):
        return leaves[part]
    margins = np.array([_margin_of(member, leaves) for member in part.members])
    return np.partition(margins, part.need - 1, axis=0)[part.need - 1]
