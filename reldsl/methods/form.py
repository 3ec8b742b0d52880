"""The first-order reliability method, for systems."""

from collections.abc import Generator
from copy import copy
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from reldsl.estimates.estimate import Estimate, FailureRegion, MethodCaveat, Progress, Steps
from reldsl.estimates.status import Status
from reldsl.first_order import remarks
from reldsl.first_order.design_points import (
    DesignPoints,
    branches_of,
    most_branches,
    search_from_sample,
    settle,
)
from reldsl.first_order.margins import Components
from reldsl.first_order.probing import Prober, Unseen
from reldsl.first_order.search import ROUNDED, Ending, Searches
from reldsl.first_order.systems import Combined, Correction, FaultTree, combine_cut_sets
from reldsl.methods.parts.quick_sample import QuickSample, quick_sample
from reldsl.methods.parts.settings import CommonSettings
from reldsl.problem.branches import is_whole
from reldsl.problem.graph import apply, needs_simulator
from reldsl.problem.query import Query, Target
from reldsl.responses.gradients import has_all_gradients, linearised
from reldsl.responses.responses import Evaluated, Responses

Settings = CommonSettings


def run(query: Query, responses: Responses, settings: Settings, rng: np.random.Generator) -> Steps:
    analysis = yield from analyse(query, responses)
    estimate = analysis.conclusion("FORM", analysis.combine())
    return replace(estimate, others=analysis.of_limits())


_PILOT_SIZE = 200
# A combination that is sampled less well than this leaves β uncertain in its second decimal.
_LARGEST_ERROR = 0.1


@dataclass(frozen=True)
class FirstOrderAnalysis:
    """If the median point fails, `sign` is -1 and the design points are those of survival."""

    points: DesignPoints
    sign: float
    tree: FaultTree | None
    unseen: Unseen
    sample: QuickSample | None

    def combine(self, correction: Correction = lambda _: 0.0) -> Combined:
        if not self.points.found:
            return Combined(np.nan, [], {})
        return (self.tree.combine if self.tree else combine_cut_sets)(self.points, correction)

    def estimate(self, combined: Combined) -> Estimate:
        return _estimate(self.sign, combined.distance, combined.regions)

    def of_limits(self, correction: Correction = lambda _: 0.0) -> dict[Target, Estimate]:
        """The estimates of the limit states in series whose design points are all among the system's."""
        points, found = self.points, {}
        responses = points.components.responses
        # A formula's limit states are each analysed in full, which costs nothing.
        if responses.is_formula or self.tree or self.sign < 0 or len(responses.problem.limits) < 2:
            return {}
        for name in responses.problem.in_series:
            if not needs_simulator(responses.problem.limits[name]):
                continue
            is_own = [all(c.limit == name for c in branch) for branch in points.branches]
            of_limit = copy(points)
            of_limit.of_branch = [
                p * is_it for p, is_it in zip(points.of_branch, is_own, strict=True)
            ]
            if of_limit.found and not any(is_own[index] for index in points.incomplete):
                estimate = self.estimate(combine_cut_sets(of_limit, correction))
                found[Target(responses.problem.limits[name])] = estimate
        return found

    def conclusion(self, method: str, combined: Combined, *objections: str) -> Estimate:
        """The last estimate. An objection is a reason why the curvature could not be used."""
        gaps = remarks.gaps(method, self.points, self.unseen, combined)
        notes = remarks.notes(method, self.points, self.unseen)
        if self.sample is not None:
            notes = (*self.sample.disagreement(method, self.sign * combined.distance), *notes)
        if gaps or objections:
            status = Status.NO_DESIGN_POINT if gaps else Status.SHARP_CURVATURE
            return self.estimate(combined).ended(status, *gaps, *objections, *notes)
        approximation = remarks.approximation(method, self.points, combined, self.sign)
        status = Status.DESIGN_POINT if combined.error <= _LARGEST_ERROR else Status.COARSE_SAMPLING
        return self.estimate(combined).ended(status, *notes, MethodCaveat(approximation))


def analyse(query: Query, responses: Responses) -> Generator[Progress, None, FirstOrderAnalysis]:
    """Yields the nearest point so far, for a solve that is cut short."""
    components = Components(responses, has_gradients=has_all_gradients(responses))
    is_quick = query.step.is_survey and responses.is_formula
    if is_quick:
        components.precision = components.precision.loose
    problem, pilot = responses.problem, _pilot(responses, components.has_gradients)
    sign = -1.0 if pilot.margins(responses.margin_program)[0][0] <= 0 else 1.0
    margin = problem.margin if sign > 0 else apply("negate", problem.margin)
    splitter = responses.splitter(pilot)
    branches, tree = branches_of(responses, splitter, margin), None
    if branches.has_unsplit_intersection:
        tree = FaultTree(splitter, components, margin, most_branches(responses))
        points = DesignPoints(components, tree.branches, each_matters=True)
    else:
        is_split = not is_whole(branches.found, margin)
        points = DesignPoints(components, branches.found, must_fail=sign * is_split)
    for searches in points.from_origin():
        if not tree and (region := _nearest_so_far(searches)):
            yield Progress(_estimate(sign, float(np.linalg.norm(region.design_point)), [region]))
    prober = Prober(points)
    if is_quick and len(points.found) == len(points.branches):
        return FirstOrderAnalysis(points, sign, tree, prober.unseen, None)
    prober.probe()
    is_sampled = responses.is_formula and query.is_reported
    sample = quick_sample(problem, sign, branches.found) if is_sampled else None
    if sample and sample.sign == sign and sample.estimate.failures and not tree:
        search_from_sample(points, sample.estimate.failures)
    settle(points)
    if responses.is_formula:
        prober.test_new_points()
    return FirstOrderAnalysis(points, sign, tree, prober.unseen, sample)


def _pilot(responses: Responses, has_gradients: bool) -> Evaluated:
    """The origin comes first. A simulator is run at the points of the first gradient only."""
    dimension = responses.dimension
    origin = np.zeros((1, dimension))
    if responses.is_formula:
        scatter = np.random.default_rng(0).standard_normal((_PILOT_SIZE, dimension))
        return responses.recall(np.concatenate([origin, scatter]))
    shifts = ROUNDED.step * np.eye(min(dimension, 500), dimension)
    stencil = np.concatenate([origin, origin + shifts, origin - shifts])
    if not has_gradients:
        return responses.observe(stencil)
    responses.observe(origin)
    return linearised(responses, origin[0], stencil)


def _nearest_so_far(searches: Searches) -> FailureRegion | None:
    distances = np.linalg.norm(searches.targets, axis=1)
    rows = np.flatnonzero((searches.endings <= Ending.FOUND) & (distances > 0))
    if not len(rows):
        return None
    row = rows[distances[rows].argmin()]
    return FailureRegion(1.0, searches.targets[row].copy(), searches.directions[row])


def _estimate(sign: float, distance: float, regions: list[FailureRegion]) -> Estimate:
    facing = tuple(replace(region, direction=sign * region.direction) for region in regions)
    return Estimate(float(ndtr(-sign * distance)), beta=sign * distance + 0.0, regions=facing)
