"""Searches for the design points of a system's branches, and keeps count of what they found."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from reldsl.first_order.margins import BranchMargins, Components
from reldsl.first_order.search import Ending, Searches
from reldsl.problem.branches import Branch, Branches, distinct_branches, split_branches
from reldsl.problem.graph import Node
from reldsl.problem.kinks import Splitter
from reldsl.responses.responses import Responses
from reldsl.sampling.levels import descend, last_level, spread_of
from reldsl.sampling.polyhedra import Polyhedron, nearest_multipliers, nearest_within
from reldsl.sampling.sample import Sample, systematic
from reldsl.support.arrays import Array, squared_norms
from reldsl.support.memory import Room

# Two searches on a simulator end up to half this far apart at one and the same point.
SAME_POINT = 0.3
# A region this much further out than the nearest holds under a thousandth of its probability.
_IRRELEVANT = 4.0
# For a component that is no branch of a union: its probability is below 1e-32.
_FURTHEST = 12.0
# Branches of several components. Each is a search of its own, which costs a simulator runs.
_MOST_JOINT_ON_FORMULA, _MOST_JOINT_ON_SIMULATOR = 2000, 256
# Leaving out a term this much like another lowers a smooth field's pf by about 1 %.
_SAME_TERM = 0.998
# Up to so many, all are searched.
_MANY_TERMS = 64


def most_branches(responses: Responses) -> int:
    """As many as there is room for, with a third to spare for their further planes."""
    return Room.LARGEST.rows(1.5 * responses.dimension)


def branches_of(
    responses: Responses, splitter: Splitter, margin: Node, alike: float = _SAME_TERM, most: int = 0
) -> Branches:
    """Terms of a field whose correlation exceeds `alike` count as one. Unless `most` is given, there
    is room for all their design points at once."""
    most_joint = _MOST_JOINT_ON_FORMULA if responses.is_formula else _MOST_JOINT_ON_SIMULATOR
    branches = split_branches(splitter, margin, most or most_branches(responses), most_joint)
    if alike >= 1 or not responses.problem.vector.fields or len(branches.found) <= _MANY_TERMS:
        return branches
    return replace(branches, found=distinct_branches(branches.found, splitter, alike))


@dataclass(frozen=True, eq=False)
class DesignPoint:
    """The design point of one branch, whose components are replaced by `planes` there."""

    branch: int
    point: Array
    direction: Array
    planes: Polyhedron
    # Positive for the planes that the point lies on: point = multipliers @ planes.alphas.
    multipliers: Array
    # The length of each margin's gradient, and the point nearby at which it was taken.
    slopes: Array
    linearised_at: Array

    @cached_property
    def distance(self) -> float:
        return float(np.linalg.norm(self.point))


@dataclass(frozen=True)
class SearchEnd:
    """The end of one search."""

    ending: Ending
    # How far out it ended, if the branch does not fail there; else 0.
    safe_distance: float
    sloped_at_start: Array
    found: DesignPoint | None = None


class DesignPoints:
    def __init__(
        self,
        components: Components,
        branches: Sequence[Branch],
        must_fail: float = 0.0,
        each_matters: bool = False,
    ) -> None:
        """With `must_fail` = ±1, a point counts only if that times the system's margin fails there
        too: how the branches combine was seen on a pilot sample, and may change further out.
        With `each_matters`, the branches are no union, and a far one counts as much as a near one.
        """
        self.each_matters = each_matters
        self.components, self.branches, self._must_fail = components, branches, must_fail
        self.dimension = components.responses.dimension
        self.of_branch: list[list[DesignPoint]] = [[] for _ in branches]
        # How each branch's search from the origin went.
        self.first: list[SearchEnd] = []
        # Branches with a failure region whose design point is missing.
        self.incomplete: set[int] = set()
        self._values = 0

    @property
    def found(self) -> list[DesignPoint]:
        return [point for points in self.of_branch for point in points]

    @property
    def nearest(self) -> float:
        return min((point.distance for point in self.found), default=np.inf)

    @property
    def reach(self) -> float:
        """Beyond this distance a region does not matter."""
        return _FURTHEST if self.each_matters else self.nearest + _IRRELEVANT

    def off_the_edge(self, point: Array, planes: Polyhedron) -> Array:
        """The nearest point of these planes, to be reported. On the very edge of a discrete
        value's step, rounding would decide which value it shows."""
        if not self.components.vector.has_steps:
            return point
        inside = nearest_within(planes, self.components.precision.across)
        return point if inside is None else inside

    def margins(self, indices: Sequence[int] | Array, counted: bool = True) -> BranchMargins:
        return BranchMargins(self.components, [self.branches[i] for i in indices], counted)

    def blocks(self, indices: Array) -> Iterator[Array]:
        """Places in `indices`, in blocks of branches that have the same number of components."""
        by_width = defaultdict(list)
        for place, index in enumerate(indices):
            by_width[len(self.branches[index])].append(place)
        for width, places in sorted(by_width.items()):
            # Each component has a point and a normal.
            size = Room.BLOCK.rows(2 * width * self.components.vector.width)
            yield from (np.array(places[at : at + size]) for at in range(0, len(places), size))

    def values(self, indices: Array, points: Array) -> Array:
        """The greatest margin of each branch at its point, as a probe."""
        values = np.empty(len(indices))
        for block in self.blocks(indices):
            distinct, rows = np.unique(indices[block], return_inverse=True)
            values[block] = self.margins(distinct, False).values(points[block], rows).max(axis=1)
        return values

    def from_origin(self) -> Iterator[Searches]:
        """One search for each branch. Pauses at each step."""
        indices = np.arange(len(self.branches))
        outcomes: dict[int, SearchEnd] = {}
        for block in self.blocks(indices):
            starts = np.zeros((len(block), self.dimension))
            searches = Searches(self.margins(block), starts, self.components.precision, self.reach)
            for _ in searches.steps():
                ended = np.linalg.norm(searches.targets[searches.endings == Ending.FOUND], axis=1)
                if len(ended) and not self.each_matters:
                    searches.reach = min(searches.reach, ended.min() + _IRRELEVANT)
                yield searches
            outcomes.update(zip(block.tolist(), self._record(block, searches), strict=True))
        self.first = [outcomes[index] for index in range(len(indices))]

    def from_starts(self, indices: Array, starts: Array) -> list[SearchEnd]:
        """One more search for each of these branches, as a probe."""
        outcomes: dict[int, SearchEnd] = {}
        for block in self.blocks(indices):
            margins = self.margins(indices[block], counted=False)
            searches = Searches(margins, starts[block], self.components.precision, self.reach)
            recorded = self._record(indices[block], searches.finish())
            outcomes.update(zip(block.tolist(), recorded, strict=True))
        return [outcomes[place] for place in range(len(indices))]

    def discard(self, point: DesignPoint) -> None:
        self.of_branch[point.branch].remove(point)

    def _record(self, indices: Array, searches: Searches) -> list[SearchEnd]:
        endings, directions = searches.endings.copy(), searches.directions
        found: dict[int, DesignPoint] = {}
        new: dict[int, list[DesignPoint]] = defaultdict(list)
        for row in np.flatnonzero(endings == Ending.FOUND).tolist():
            index, target = int(indices[row]), searches.targets[row]
            known = (*self.of_branch[index], *new[index])
            same = [p for p in known if np.linalg.norm(p.point - target) < SAME_POINT]
            found[row] = same[0] if same else _design_point(index, searches, row, directions[row])
            new[index] += [] if same else [found[row]]
        fresh = [point for points in new.values() for point in points]
        for point, is_real in zip(fresh, self._system_fails(fresh), strict=True):
            self._values += point.planes.alphas.size
            if is_real and self._values <= Room.LARGEST.values:
                self.of_branch[point.branch].append(point)
            elif is_real:
                self.incomplete.add(point.branch)
        outcomes = []
        for row, index in enumerate(indices):
            kept = found[row] if row in found and found[row] in self.of_branch[index] else None
            ending = Ending.STALLED if row in found and kept is None else Ending(endings[row])
            is_safe = (searches.values[row] > 0).any()
            distance = float(np.linalg.norm(searches.points[row])) if is_safe else 0.0
            outcomes.append(SearchEnd(ending, distance, searches.sloped_at_start[row], kept))
        return outcomes

    def _system_fails(self, points: list[DesignPoint]) -> Array:
        responses, fails = self.components.responses, np.ones(len(points), bool)
        if not self._must_fail or not points:
            return fails
        inside = [self._just_inside(point) for point in points]
        rows = [row for row, point in enumerate(inside) if point is not None]
        if rows:
            margin = responses.free_margin if responses.is_formula else responses.margin
            fails[rows] = ~(self._must_fail * margin(np.array([inside[row] for row in rows])) > 0)
        return fails

    def _just_inside(self, point: DesignPoint) -> Array | None:
        """A point just inside the failure region; None if that is too thin to tell."""
        depth = 2 * self.components.precision.loose.across * max(1.0, point.distance)
        alphas, betas = point.planes.alphas, point.planes.betas + depth
        multipliers = (
            np.maximum(betas, 0) if len(betas) == 1 else nearest_multipliers(alphas, betas)
        )
        return None if multipliers is None else multipliers @ alphas


def _design_point(branch: int, searches: Searches, row: int, direction: Array) -> DesignPoint:
    return DesignPoint(
        branch,
        searches.targets[row].copy(),
        direction.copy(),
        Polyhedron(searches.alphas[row].copy(), searches.betas[row].copy()),
        searches.multipliers[row].copy(),
        searches.slopes[row].copy(),
        searches.points[row].copy(),
    )


# --- Settles each branch that has no design point: it is searched again, cannot matter, or is missing.

_SAMPLED_STARTS = 64
# Failure this little short of a plane is the plane's own curvature, not another region.
_SHORT_OF_PLANE = 0.3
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
    starts = starts[: Room.LARGEST.rows(count * points.dimension)]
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
