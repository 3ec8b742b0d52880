"""The first-order system as a union of branches, each replaced by its planes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri_exp

from reldsl.engines.first_order.design_points import DesignPoint, DesignPoints
from reldsl.engines.first_order.margins import BranchMargins
from reldsl.estimates.estimate import FailureRegion
from reldsl.numerics.arrays import Array
from reldsl.sampling.design_point import Ending, Searches
from reldsl.sampling.polyhedra import Polyhedron, mean_within, union_probability

# A plane this far behind a design point cuts off none of its probability.
_NO_EFFECT = 6.0
# On a simulator, only a plane that looks this near is worth the runs of a search.
_WORTH_RUNS = 3.0
_BLOCK_VALUES = 1_000_000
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
    size = max(1, _BLOCK_VALUES // points.dimension)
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
