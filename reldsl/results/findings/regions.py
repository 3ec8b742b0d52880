"""The failure regions and their design points, from an engine's failure points."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri, ndtri

from reldsl.estimates.estimate import Estimate, FailureRegion
from reldsl.first_order.corners import in_a_corner
from reldsl.first_order.design_points import SAME_POINT
from reldsl.first_order.margins import BranchMargins, Components
from reldsl.first_order.search import Accuracy, Differenced, Ending, Margins, Searches
from reldsl.problem.kinks import MOST_VALUES, Component
from reldsl.problem.random_vector import RandomVector
from reldsl.responses.responses import Responses
from reldsl.results.findings.limit_shares import free_margin_of
from reldsl.sampling.sample import Sample, effective_size, kept_count, systematic
from reldsl.support.arrays import Array, squared_norms

MAX_REGIONS = 8
LEAST_SHARE = 0.005
_POLISH = Accuracy(step=1e-3, across=1e-4, along=3e-3, iterations=25)
# Failure points that are followed to their design points, to see if the clusters missed any.
_TRIAL_POINTS = 32
# If they did, this many more give each share to about 0.02.
_POINTS_A_REGION = 128
# For many regions as many are followed as fit in a second; a surrogate has no cheap gradient.
_MOST_FOLLOWED, _FORMULA_VALUES, _SURROGATE_VALUES = 4000, 1_000_000, 30_000
# Of the points followed, this share must arrive for their design points to speak for all.
_ARRIVED = 0.75
# Regions describe the failure points if they leave out less than this part of what sets those apart.
_UNEXPLAINED = 0.08
# Points of a chain that are worth one independent point, in case they come from chains.
_THINNING = 4
# In a blunt corner a search swings between its sides, and gets no nearer than this.
_NEAR_A_CORNER = Accuracy(step=1e-3, across=0.05, along=0.5, iterations=25)
# With more dimensions, a search moves only in the directions that are known to matter.
MOST_WAYS = 100
# A design point within this cosine of its region's centre gives the region's direction too.
_SAME_WAY = 0.95
# A plane's design point stands unless the nearest failed run differs by so many times the usual gap.
_GAPS = 4


def failure_regions(responses: Responses, estimate: Estimate) -> tuple[list[FailureRegion], bool]:
    """The largest first; and whether they are known to be all."""
    if estimate.regions:
        return merged(list(estimate.regions)), True
    failures = estimate.failures
    if failures is None or not failures.weights.sum() > 0 or not 0 < estimate.pf < 1:
        return [], False
    if len(failures) > 2 * (most := kept_count(responses.dimension)):
        failures = Sample.evenly(failures.resampled(most))
    failures = Sample(failures.points, failures.weights / failures.weights.sum())
    clusters = [c for c in clusters_of(failures, is_single=estimate.pf > 0.3) if c[1].any()]
    regions = []
    for share, centre in clusters:
        # For a plane this is the design point; a margin that costs nothing can do better.
        direction = centre / np.linalg.norm(centre)
        regions.append(FailureRegion(share, -ndtri(estimate.pf * share) * direction, direction))
    if not regions:
        return [], False
    nearest = (failures.points @ np.transpose([r.direction for r in regions])).argmax(axis=1)
    if not (responses.is_formula or estimate.surrogate):
        if estimate.pf < 0.5:
            cov = estimate.cov or 0.0
            regions = [_by_its_runs(r, failures[nearest == i], cov) for i, r in enumerate(regions)]
        return merged(regions), False
    margin = _FreeMargin(responses, estimate)
    centres = np.array([centre for _, centre in clusters])
    # A step can hide a nearer point from the search, but not from the sample.
    for index, polished in enumerate(margin.descend(centres)):
        members = failures.points[nearest == index]
        furthest = squared_norms(members).min(initial=np.inf) ** 0.5
        is_own = polished and polished.direction @ regions[index].direction > 0.3
        if polished and is_own and margin.is_within(polished, furthest):
            regions[index] = replace(polished, share=regions[index].share)
        elif len(members) and margin.sign > 0:
            regions[index] = margin.on_the_boundary(regions[index], centres[index], members)
    return _completed(merged(regions), failures, margin)


def sampling_gap(failures: Sample) -> float:
    """About how much further out, in squared distance, the nearest of these points lies than the
    design point. Beyond a plane that excess is χ² with one more degree than there are dimensions."""
    effective_count = max(effective_size(failures.weights) / _THINNING, 2.0)
    return float(chdtri(failures.points.shape[1] + 1, 1 - 1 / effective_count))


def _by_its_runs(plane: FailureRegion, failures: Sample, cov: float) -> FailureRegion:
    """The nearest failed run, if that shows the plane's design point to be off the boundary."""
    if not len(failures):
        return plane
    run = failures.points[squared_norms(failures.points).argmin()]
    # The plane's squared distance errs by twice as much as ln pf does.
    usual = sampling_gap(failures) + 2 * cov
    if abs(run @ run - plane.design_point @ plane.design_point) <= _GAPS * usual:
        return plane
    return replace(plane, design_point=run, direction=run / (np.linalg.norm(run) or 1.0))


class _FreeMargin:
    """The formula or the surrogate, seen from the origin."""

    def __init__(self, responses: Responses, estimate: Estimate) -> None:
        self._margin = margin = free_margin_of(responses, estimate)
        self.sign = -1.0 if margin(np.zeros((1, responses.dimension)))[0] <= 0 else 1.0
        self._margins: Margins = Differenced(lambda u, _: self.sign * margin(u)[:, None])
        self._components = Components(responses, exact=True) if responses.is_formula else None
        whole = Component(responses.problem.margin)
        self._whole = (
            self._components.opposite(whole) if self._components and self.sign < 0 else whole
        )
        vector = responses.problem.vector
        self._held = HeldSteps(vector) if vector.has_steps else None
        values = _FORMULA_VALUES if responses.is_formula else _SURROGATE_VALUES
        self.most_points = max(
            _TRIAL_POINTS, min(_MOST_FOLLOWED, values // responses.problem.width)
        )

    def descend(self, starts: Array, precision: Accuracy = _POLISH) -> list[FailureRegion | None]:
        """The design point that each start leads to."""
        margins = self._margins
        if self._components:
            margins = BranchMargins(self._components, [(self._whole,)] * len(starts), counted=False)
        if self._held:
            points, is_found = self._held.descend(margins, starts, precision)
            return [
                FailureRegion(0.0, point, self.sign * point / np.linalg.norm(point))
                if is_own_found and point.any()
                else None
                for point, is_own_found in zip(points, is_found, strict=True)
            ]
        searches = Searches(margins, starts, precision).finish()
        ends = zip(searches.endings, searches.targets, self.sign * searches.directions, strict=True)
        return [
            FailureRegion(0.0, *end) if ending == Ending.FOUND else None for ending, *end in ends
        ]

    def on_the_boundary(self, rough: FailureRegion, centre: Array, members: Array) -> FailureRegion:
        """A design point for a region whose search did not end, as at a corner or a jump. Of its failure
        points and their centre, it starts from the nearest that fails."""
        starts = np.array([centre, members[squared_norms(members).argmin()]])
        if not len(starts := starts[self._margin(starts) <= 0]):
            return rough
        start, held = (
            starts[squared_norms(starts).argmin()],
            self._held.dimensions if self._held else [],
        )
        if self._held:
            start[held] = self._held.nearest_scores(start[None])[0]
        is_free = ~np.isin(np.arange(len(start)), held)
        if len(start) > MOST_WAYS:
            ways = (start * is_free)[:, None] / (np.linalg.norm(start[is_free]) or 1.0)
        else:
            ways = np.eye(len(start))[:, is_free]
        point = start
        if ways.size:
            point = in_a_corner(
                lambda u: np.transpose([squared_norms(u) / 2, self._margin(u)]), start, ways
            )
        if not (length := np.linalg.norm(point)):
            return rough
        # In many dimensions one failure point is mostly noise, and the centre shows the way better.
        is_alike = point @ rough.direction > _SAME_WAY * length
        return replace(
            rough, design_point=point, direction=point / length if is_alike else rough.direction
        )

    def is_within(self, region: FailureRegion, distance: float) -> bool:
        length = float(np.linalg.norm(region.design_point))
        return self.sign < 0 or length <= distance + SAME_POINT / 3


def _completed(
    regions: list[FailureRegion], failures: Sample, margin: _FreeMargin
) -> tuple[list[FailureRegion], bool]:
    """Clusters tell a few regions apart. Of many, each failure point must show its own."""
    if margin.sign < 0:
        return regions, False
    if not (trial := _followed(failures, _TRIAL_POINTS, margin)):
        # The centre of many regions lies in none of them, so rough design points are better.
        if are_too_few(np.array([region.direction for region in regions]), failures):
            return _followed(failures, margin.most_points, margin, _NEAR_A_CORNER) or regions, False
        return regions, False
    known = np.array([region.design_point for region in regions])
    is_known = [squared_norms(known - r.design_point).min() < SAME_POINT**2 for r in trial]
    if all(is_known) and len(regions) < MAX_REGIONS:
        return regions, True
    count = _POINTS_A_REGION * len(trial) if len(trial) < MAX_REGIONS else margin.most_points
    many = _followed(failures, min(count, margin.most_points), margin)
    return (many, True) if many else (regions, False)


def are_too_few(directions: Array, failures: Sample) -> bool:
    """Whether the failure points lie further out than these directions account for."""
    dimension, weights = directions.shape[1], failures.weights / failures.weights.sum()
    basis = np.linalg.qr(directions.T)[0]
    excess = weights @ squared_norms(failures.points) - dimension
    unexplained = excess - (weights @ squared_norms(failures.points @ basis) - basis.shape[1])
    noise = np.sqrt(2 * dimension * _THINNING / effective_size(weights))
    least = 0.0 if len(directions) >= MAX_REGIONS else _UNEXPLAINED * excess
    return bool(excess > 0 and unexplained > max(3 * noise, least))


def _followed(
    failures: Sample, count: int, margin: _FreeMargin, precision: Accuracy = _POLISH
) -> list[FailureRegion]:
    """The regions that some of the points lead to; none if too many lead nowhere."""
    drawn = systematic(failures.weights, count, np.random.default_rng(0))
    rows, counts = np.unique(drawn, return_counts=True)
    starts = failures.points[rows]
    arrived = [
        replace(region, share=hits / count)
        for region, start, hits in zip(
            margin.descend(starts, precision), starts, counts, strict=True
        )
        if region and margin.is_within(region, float(np.linalg.norm(start)))
    ]
    return merged(arrived) if sum(region.share for region in arrived) >= _ARRIVED else []


def merged(regions: list[FailureRegion]) -> list[FailureRegion]:
    """One for each design point, the largest first, with shares that sum to 1."""
    if not regions:
        return []
    regions = sorted(regions, key=lambda region: -region.share)
    firsts = same_points(np.array([region.design_point for region in regions]), SAME_POINT)
    shares = np.bincount(firsts, [region.share for region in regions])
    kept = [replace(regions[i], share=float(shares[i] / shares.sum())) for i in np.unique(firsts)]
    return sorted(kept, key=lambda region: -region.share)


def same_points(points: Array, within: float) -> Array:
    """For each point, the first one that lies this near to it."""
    firsts, norms = np.full(len(points), -1), squared_norms(points)
    for row in range(len(points)):
        if firsts[row] < 0:
            # Most coordinates are 0 where there are many points.
            used = np.flatnonzero(points[row])
            part = points if 4 * len(used) > points.shape[1] else points[:, used]
            is_near = norms + norms[row] - 2 * part @ part[row] < within**2
            firsts[is_near & (firsts < 0)] = row
            firsts[row] = row
    return firsts


def clusters_of(failures: Sample, is_single: bool) -> list[tuple[float, Array]]:
    """Shares and centres. A region is the points beyond a plane that faces its own centre."""
    points, weights = failures.points, failures.weights
    if is_single:
        return [(1.0, weights @ points)]
    directions: list[Array] = []
    free = weights.copy()
    while len(directions) < MAX_REGIONS and free.sum() > LEAST_SHARE:
        start = np.flatnonzero(free > 0.1 * free[free > 0].mean())
        centre = points[start[squared_norms(points[start]).argmin()]]
        members = np.zeros(len(points), bool)
        for step in range(12):
            length = np.linalg.norm(centre) or 1.0
            along = points @ centre / length
            # One point is mostly noise in many dimensions, so at first its best tenth is taken.
            cut = np.quantile(along[free > 0], 0.9) if step < 3 else 0.6 * length
            members = (along >= min(cut, along[free > 0].max())) & ((free > 0) | (step >= 3))
            centre = (weights * members) @ points / weights[members].sum()
        direction = centre / (np.linalg.norm(centre) or 1.0)
        if all(direction @ other < 0.85 for other in directions):
            directions.append(direction)
        elif free[members].sum() < LEAST_SHARE:
            break
        free[members] = 0
    nearest = (points @ np.array(directions).T).argmax(axis=1)
    masks = [nearest == index for index in range(len(directions))]
    clusters = [(float(weights[m].sum()), (weights * m) @ points) for m in masks]
    large = [(share, total / share) for share, total in clusters if share >= LEAST_SHARE]
    covered = sum(share for share, _ in large)
    return sorted(((share / covered, centre) for share, centre in large), key=lambda c: -c[0])


# --- Searches for design points with the discrete variables held at their values.
# A step has no slope, so a free search slides off it. Held, its score is the one nearest 0 that gives
# the value, and the search moves the continuous variables alone.

# With more, nearly every failure point is a combination of its own, which describes nothing.
_MOST_HELD = 8
# In scores: enough that rounding does not reach the next value.
_CLEARANCE = 1e-6
# A value that moves the boundary by less than this makes no region of its own.
_SLIGHT = SAME_POINT / 3


@dataclass(frozen=True)
class _Held:
    """Margins whose `dimensions` stay at each search's own `scores`."""

    margins: Margins
    dimensions: list[int]
    scores: Array

    def whole(self, points: Array, rows: Array) -> Array:
        points = points.copy()
        points[:, self.dimensions] = self.scores[rows]
        return points

    def values(self, points: Array, rows: Array) -> Array:
        return self.margins.values(self.whole(points, rows), rows)

    def jacobians(self, points: Array, rows: Array, values: Array, steps: Array) -> Array:
        jacobians = self.margins.jacobians(self.whole(points, rows), rows, values, steps)
        jacobians[:, :, self.dimensions] = 0.0
        return jacobians


class HeldSteps:
    """Only an independent variable can be held: its value is set by one dimension alone."""

    def __init__(self, vector: RandomVector) -> None:
        elements = [
            (variable, place, int(dimension))
            for variable in vector.variables
            if variable.is_discrete and not variable.is_conditional
            for place, dimension in enumerate(vector.dimensions_of[variable.node])
            if dimension >= 0 and dimension not in vector.dependent
        ]
        edges = {
            dimension: vector.steps(variable, place)[1]
            for variable, place, dimension in (elements if len(elements) <= _MOST_HELD else [])
        }
        self._edges = {edge: edges[edge] for edge in edges if len(edges[edge]) < MOST_VALUES}
        self.dimensions = [*self._edges]

    def descend(self, margins: Margins, starts: Array, precision: Accuracy) -> tuple[Array, Array]:
        """The point that each start leads to, and whether it is a design point."""
        rows = np.arange(len(starts))
        held = _Held(margins, self.dimensions, self.nearest_scores(starts))
        points, is_found, slopes = _search(held, starts, precision)
        scores = _without_slight_values(held, points, slopes)
        if (scores != held.scores).any():
            held = _Held(margins, self.dimensions, scores)
            points, is_found, _ = _search(
                held, np.where(is_found[:, None], points, starts), precision
            )
        # Across the edge of a step that is not held, a difference looks like a boundary.
        lengths = np.linalg.norm(points, axis=1, keepdims=True)
        beyond = points * (1 + _SLIGHT / np.maximum(lengths, _SLIGHT))
        return held.whole(points, rows), is_found & (held.values(beyond, rows)[:, 0] <= 0)

    def nearest_scores(self, starts: Array) -> Array:
        scores = np.empty((len(starts), len(self._edges)))
        for column, (dimension, edges) in enumerate(self._edges.items()):
            ends = np.concatenate([[-np.inf], edges, [np.inf]])
            step = np.searchsorted(edges, starts[:, dimension])
            low, high = ends[step], ends[step + 1]
            clearance = np.minimum((high - low) / 4, _CLEARANCE)
            scores[:, column] = np.clip(0.0, low + clearance, high - clearance)
        return scores


def _search(held: _Held, starts: Array, precision: Accuracy) -> tuple[Array, Array, Array]:
    """The points, with 0 in the held dimensions; which were found; and the slopes there."""
    starts = starts.copy()
    starts[:, held.dimensions] = 0.0
    searches = Searches(held, starts, precision).finish()
    # The held values may fail by themselves, with no slope left to follow.
    fails_alone = held.values(np.zeros_like(starts), np.arange(len(starts)))[:, 0] <= 0
    is_found = searches.endings == Ending.FOUND
    points = np.where((is_found & ~fails_alone)[:, None], searches.targets, 0.0)
    slopes = np.nan_to_num(searches.slopes[:, 0], posinf=0.0) * is_found
    return points, is_found | fails_alone, slopes


def _without_slight_values(held: _Held, points: Array, slopes: Array) -> Array:
    """The scores, with those at 0 that the failure hardly needs."""
    scores, rows = held.scores, np.arange(len(points))
    for column in range(len(held.dimensions)):
        trial = scores * (np.arange(len(held.dimensions)) != column)
        margins = _Held(held.margins, held.dimensions, trial).values(points, rows)[:, 0]
        scores = np.where((margins <= _SLIGHT * slopes)[:, None], trial, scores)
    return scores
