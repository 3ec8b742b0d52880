"""Looks for the design points that a search from the origin misses.

That search ends on the first point at which the boundary faces the origin. Symmetry can make it a
saddle, and the same branch may have other points that are as near.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from reldsl.errors import SimulatorError
from reldsl.first_order.curvature import Boundary
from reldsl.first_order.design_points import SAME_POINT, DesignPoint, DesignPoints
from reldsl.first_order.search import Ending
from reldsl.support.arrays import Array
from reldsl.support.memory import Room

# Each round tests the points that the last one found.
_MAX_ROUNDS = 8
# A saddle can lie well behind the points on either side, so tests go this far behind the nearest.
_TESTED_BEHIND = 2.0
# Probes lie this far behind the nearest point. A region beyond holds under 1 % of its probability.
_FORMULA_DEPTHS = (0.5, 1.5)
# A simulator gets one ring, and is kept nearer to the inputs that it was made for.
_SIMULATOR_DEPTHS = (1.0,)
_RADII_IF_NONE_FOUND = (2.0, 4.0, 7.0)
# Random directions for all the branches of a formula together, and the least for each.
_RANDOM_PROBES, _FEWEST_RANDOM = 128, 4
# A search with a simulator's own gradients takes a few runs, and two probes for each of more than so
# many variables would take far more. They are then probed in so many groups.
_MOST_PROBED_SINGLY, _PROBED_GROUPS = 8, 3
# Within 25 degrees of a known point, a failing probe belongs to that point's region.
_SAME_DIRECTION = 0.9
# A design point seldom has more variables that are far from their medians.
_MIRRORED_VARIABLES = 6
_SPARE_POINTS = 16
# In standard deviations: above a simulator's noise, and too little to move β in its first decimal.
_CLEAR_DEPTH = 0.04
# A probe that keeps less than this part of the margin, and has come less than this part of the way
# to any known plane, hints at another region.
_FALLEN, _TOWARDS = 0.5, 0.1


def _either_side(point: DesignPoint, way: Array) -> Array:
    """Two points as far from the origin as this one, about 25 degrees from it."""
    sides = point.point + np.outer([1, -1], way) * max(1.0, point.distance / 2)
    return sides * point.distance / np.linalg.norm(sides, axis=1, keepdims=True)


class Prober:
    def __init__(self, points: DesignPoints) -> None:
        self._points = points
        self._components, self._rng = points.components, np.random.default_rng(0)
        self._is_formula = points.components.responses.is_formula
        self._tested: set[DesignPoint] = set()
        self.unseen = Unseen()

    def probe(self) -> None:
        # Nothing there hints at another point, and solves that are stored go on costing no run.
        if is_one_straight_line(self._points):
            self.unseen.untried.update(flat_variables(self._points, 0).tolist())
            return
        try:
            self.test_new_points()
            self._probe_around()
            self.test_new_points()
        except SimulatorError as error:
            self.unseen.crash = str(error).splitlines()[0]

    def test_new_points(self) -> None:
        """Steps off saddles, and tries each point's mirror images."""
        for _ in range(_MAX_ROUNDS):
            limit = np.inf if self._points.each_matters else self._points.nearest + _TESTED_BEHIND
            new = [p for p in self._points.found if p not in self._tested and p.distance <= limit]
            if not new:
                return
            self._tested.update(new)
            self._step_off_saddles([point for point in new if point.distance > SAME_POINT])
            kept = (p for p in new if p in self._points.of_branch[p.branch])
            open_ = [point for point in kept if self._has_room(point.branch)]
            self._search_from_failing((p.branch, self._mirror_images(p)) for p in open_)

    def _has_room(self, index: int) -> bool:
        """A sphere is all design points. Past two for each variable, more tell nothing new."""
        most = 2 * len(self._components.dimensions(self._points.branches[index])) + _SPARE_POINTS
        return len(self._points.of_branch[index]) < most

    def _step_off_saddles(self, points: list[DesignPoint]) -> None:
        ways = [(p, Boundary(self._points, p, counted=False).way_down(self._rng)) for p in points]
        sides = [(point, _either_side(point, way)) for point, way in ways if way is not None]
        saddles = [(point, side) for point, side in sides if self._fails_deeper(point, side)]
        starts = [start for _, starts in saddles for start in starts]
        indices = np.repeat([point.branch for point, _ in saddles], 2)
        outcomes = self._points.from_starts(indices, np.array(starts))
        for place, (saddle, _) in enumerate(saddles):
            found = [outcome.found for outcome in outcomes[2 * place : 2 * place + 2]]
            if None in found:
                self._points.incomplete.add(saddle.branch)
            if saddle not in found and any(p and p.distance < saddle.distance for p in found):
                self._points.discard(saddle)

    def _fails_deeper(self, point: DesignPoint, sides: Array) -> bool:
        """Noise can feign a saddle in second differences, but not this far from the point."""
        if self._components.is_exact or len(point.slopes) > 1:
            return True
        depths = -self._points.values(np.full(2, point.branch), sides) / point.slopes[0]
        return bool((depths > _CLEAR_DEPTH).any())

    def _mirror_images(self, point: DesignPoint) -> Array:
        """The point with the sign of every variable changed, and of each leading one by itself."""
        leading = np.argsort(-np.abs(point.point))[:_MIRRORED_VARIABLES]
        axes = self._components.vector.axes(leading[np.abs(point.point[leading]) > SAME_POINT])
        images = [-point.point, *(point.point - 2 * (axes @ point.point)[:, None] * axes)]
        return np.array(images) * (1 + _SIMULATOR_DEPTHS[0] / max(point.distance, 1.0))

    def _radii(self, index: int, nearest: float) -> tuple[float, ...]:
        if self._points.each_matters:
            nearest = min((p.distance for p in self._points.of_branch[index]), default=np.inf)
        if not np.isfinite(nearest):
            return _RADII_IF_NONE_FOUND if self._is_formula else _RADII_IF_NONE_FOUND[1:2]
        depths = _FORMULA_DEPTHS if self._is_formula else _SIMULATOR_DEPTHS
        return tuple(max(nearest, 1.0) + depth for depth in depths)

    def _probe_around(self) -> None:
        nearest = self._points.nearest
        radii = [self._radii(index, nearest) for index in range(len(self._points.branches))]
        self._search_from_failing(self._ring_probes(radii))
        reach = self._points.reach
        for index, found in enumerate(self._points.of_branch):
            if found and min(point.distance for point in found) < reach:
                self.unseen.moving |= moving_variables(self._points, index, radii[index][-1])

    def _ring_probes(self, radii: list[tuple[float, ...]]) -> Iterator[tuple[int, Array]]:
        """Along each variable of each branch, and for a formula in random directions too."""
        vector, branches = self._components.vector, self._points.branches
        size = Room.BLOCK.rows(4 * vector.width)
        random = max(_FEWEST_RANDOM, _RANDOM_PROBES // len(branches)) * self._is_formula
        for index, branch in enumerate(branches):
            dimensions = self._components.dimensions(branch)
            for start in range(0, len(dimensions), size):
                units = vector.axes(dimensions[start : start + size])
                if self._components.has_gradients and len(units) > _MOST_PROBED_SINGLY:
                    units = self._in_groups(units)
                if not start and len(units) > 1:
                    mixed = self._rng.standard_normal((random // 2, len(units))) @ units
                    units = np.vstack([units, mixed / np.linalg.norm(mixed, axis=1, keepdims=True)])
                yield index, np.concatenate([s * r * units for r in radii[index] for s in (1, -1)])

    def _in_groups(self, units: Array) -> Array:
        """A few directions, each of which moves some of the variables by as much."""
        units = units * self._rng.choice([-1, 1], (len(units), 1))
        sums = np.array(
            [units[group::_PROBED_GROUPS].sum(axis=0) for group in range(_PROBED_GROUPS)]
        )
        return sums / np.linalg.norm(sums, axis=1, keepdims=True)

    def _search_from_failing(self, probes: Iterator[tuple[int, Array]]) -> None:
        waiting: list[tuple[int, Array]] = []
        values = 0
        for index, points in probes:
            waiting.append((index, points[~self._is_known(index, points)]))
            if (
                values := values + len(points) * self._components.vector.width
            ) >= Room.BLOCK.values:
                self._search_from(*self._failing(waiting))
                waiting, values = [], 0
        if waiting:
            self._search_from(*self._failing(waiting))

    def _is_known(self, index: int, probes: Array) -> Array:
        """Whether each lies towards a design point of this branch, or for a simulator anywhere
        beyond its planes."""
        known, lengths = np.zeros(len(probes), bool), np.linalg.norm(probes, axis=1)
        for point in self._points.of_branch[index]:
            known |= probes @ point.direction >= _SAME_DIRECTION * lengths
            if not self._is_formula:
                known |= (probes @ point.planes.alphas.T >= point.planes.betas).all(axis=1)
        return known

    def _failing(self, probes: list[tuple[int, Array]]) -> tuple[Array, Array]:
        indices = np.repeat([index for index, _ in probes], [len(starts) for _, starts in probes])
        points = np.concatenate([starts for _, starts in probes])
        values = self._points.values(indices, points)
        is_promising = values <= 0
        if not self._is_formula:
            is_promising |= self._falls_against_the_slope(indices, points, values)
        chosen = is_promising & np.isfinite(values)
        return indices[chosen], points[chosen]

    def _falls_against_the_slope(self, indices: Array, points: Array, values: Array) -> Array:
        """Half of the margin is gone, on a side where no known plane lies. A few probes in many
        dimensions seldom hit another region, but they do show its approach."""
        at_origin = self._points.values(indices, np.zeros_like(points))
        towards = [
            max((point @ p.direction / p.distance for p in found if p.distance), default=0.0)
            for point, found in zip(
                points, (self._points.of_branch[i] for i in indices), strict=True
            )
        ]
        return (values < _FALLEN * at_origin) & (np.array(towards) < _TOWARDS)

    def _search_from(self, indices: Array, starts: Array) -> None:
        """Searches from the starts; on a simulator one by one, as each point found may explain the rest."""
        if self._is_formula:
            self._points.from_starts(indices, starts)
            return
        for index, start in zip(indices[:, None], starts[:, None], strict=True):
            if not self._is_known(index[0], start)[0]:
                (outcome,) = self._points.from_starts(index, start)
                if outcome.ending == Ending.STALLED and not outcome.safe_distance:
                    self._points.incomplete.add(int(index[0]))


# --- Finds the variables that move a margin but have no slope at its design points, as behind floor.

# A variable whose probe moves the margin as an α of this size would has over 1 % of importance.
_LEAST_ALPHA = 0.1
# In standard deviations, over the first gradient's step.
_STRAIGHT = 0.01


@dataclass
class Unseen:
    """What the probes could not settle. Variables are given by dimension."""

    moving: set[int] = field(default_factory=set)
    # Flat inputs of a simulator that was not probed.
    untried: set[int] = field(default_factory=set)
    # The first line of the error, if a simulator failed at a probe.
    crash: str = ""


def flat_variables(points: DesignPoints, index: int) -> Array:
    """The variables of a branch that may hide behind a step, and have no slope at any of its points."""
    components, branch = points.components, points.branches[index]
    suspects = np.array([*components.jumps(branch)], int)
    if not components.responses.is_formula:
        suspects = components.dimensions(branch)
    for point in points.of_branch[index]:
        suspects = suspects[~point.planes.alphas[:, suspects].any(axis=0)]
    return suspects


def moving_variables(points: DesignPoints, index: int, radius: float) -> set[int]:
    """The flat variables that change the margin within this radius, and have no slope there either."""
    margins, moving = points.margins([index], counted=False), set()
    least = _LEAST_ALPHA * radius * min(point.slopes.min() for point in points.of_branch[index])
    for dimension in flat_variables(points, index).tolist():
        # Along the axis that was found flat. A variable's own would move those correlated with it.
        axis = np.eye(1, points.dimension, dimension)[0]
        probes = np.outer([0.0, radius, -radius], axis) + 0.0
        values = margins.values(probes, np.zeros(3, int))
        with np.errstate(invalid="ignore"):
            changes = np.nan_to_num(np.abs(values - values[0]), posinf=0.0).max(axis=1)
        # An earlier search in this loop may have found a point at which it has a slope.
        if changes.max() < least or dimension not in flat_variables(points, index):
            continue
        if not points.components.responses.is_formula:
            (outcome,) = points.from_starts(np.array([index]), probes[changes.argmax(), None])
            if outcome.sloped_at_start[dimension]:
                continue
        moving.add(dimension)
    return moving


def is_one_straight_line(points: DesignPoints) -> bool:
    """Whether every run of a simulator so far is linear in one variable and blind to the others."""
    found = points.found
    has_stencil = not (points.components.responses.is_formula or points.components.has_gradients)
    if not has_stencil or len(points.branches) > 1 or len(found) != 1:
        return False
    alphas, slopes = found[0].planes.alphas, found[0].slopes
    if np.count_nonzero(alphas) != 1:
        return False
    # These points were run for the first gradient.
    shifts = points.components.precision.step * np.eye(points.dimension)
    stencil = np.concatenate([shifts[:1] * 0, shifts, -shifts]) + 0.0
    gaps, along = (
        points.values(np.zeros(len(stencil), int), stencil) / slopes[0],
        stencil @ alphas[0],
    )
    is_straight = np.allclose(gaps + along, found[0].distance, rtol=0, atol=_STRAIGHT)
    return bool(is_straight and (gaps[along == 0] == gaps[0]).all())
