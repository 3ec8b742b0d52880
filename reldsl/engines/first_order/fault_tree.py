"""The first-order system where its cut sets are too many to list, as for 6 of 30 members.

Each component is replaced by the planes at its own design points, and the tree of gates over those
planes is sampled by subset simulation.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from reldsl.engines.first_order.cut_sets import Combined, Correction
from reldsl.engines.first_order.design_points import DesignPoint, DesignPoints
from reldsl.engines.first_order.margins import BranchMargins, Components
from reldsl.estimates.estimate import FailureRegion
from reldsl.numerics.arrays import Array
from reldsl.problem.branches import Branch
from reldsl.problem.graph import Node
from reldsl.problem.kinks import Component, Splitter
from reldsl.sampling.levels import Families, descend, last_level
from reldsl.sampling.polyhedra import Polyhedron, nearest_multipliers
from reldsl.sampling.weighted import Sample, systematic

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
        return _Gate(gate.need, [_Gate(len(own), own) if own[1:] else own[0] for own in members])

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
        drawn = failures.points[systematic(failures.weights, _REGIONS, rng)]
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
