"""Where and why the system fails, from an engine's failure points and at no simulator run."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from reldsl.arrays import Array, PointFunction
from reldsl.engines.base import Estimate
from reldsl.evaluation.evaluator import Evaluator
from reldsl.problem.graph import Program
from reldsl.sampling.design_point import Precision, search
from reldsl.sampling.weighted import Weighted, squared_norms

_MAX_REGIONS = 8
_LEAST_SHARE = 0.005
_POLISH = Precision(step=1e-3, across=1e-4, along=3e-3)
_POLISH_ITERATIONS = 25


@dataclass(frozen=True)
class Region:
    share: float
    design_point: Array
    direction: Array


def failure_regions(evaluator: Evaluator, estimate: Estimate) -> list[Region]:
    """The largest first."""
    if estimate.design is not None:
        return [Region(1.0, *estimate.design)]
    failures = estimate.failures
    if failures is None or not failures.weights.sum() > 0 or not 0 < estimate.pf < 1:
        return []
    failures = Weighted(failures.points, failures.weights / failures.weights.sum())
    margin = evaluator.free_margin if evaluator.is_formula else None
    if estimate.surrogate is not None and margin is None:
        margin = estimate.surrogate.margin
    regions: list[Region] = []
    for share, centre in _clusters(failures, is_single=estimate.pf > 0.3):
        direction = centre / (np.linalg.norm(centre) or 1.0)
        # For a plane this is the design point; a margin that costs nothing can do better.
        region = Region(share, -ndtri(estimate.pf * share) * direction, direction)
        region = (margin and _polished(margin, centre, share)) or region
        for index, other in enumerate(regions):
            if np.linalg.norm(other.design_point - region.design_point) < 0.3:
                regions[index] = Region(other.share + share, other.design_point, other.direction)
                break
        else:
            if direction.any():
                regions.append(region)
    return sorted(regions, key=lambda region: -region.share)


def _clusters(failures: Weighted, is_single: bool) -> list[tuple[float, Array]]:
    """Shares and centres. A region is the points beyond a plane that faces its own centre."""
    points, weights = failures.points, failures.weights
    if is_single:
        return [(1.0, weights @ points)]
    directions: list[Array] = []
    free = weights.copy()
    while len(directions) < _MAX_REGIONS and free.sum() > _LEAST_SHARE:
        start = np.flatnonzero(free > 0.1 * free[free > 0].mean())
        centre = points[start[squared_norms(points[start]).argmin()]]
        members = np.zeros(len(points), bool)
        for step in range(12):
            length = np.linalg.norm(centre) or 1.0
            along = points @ centre / length
            # One point is mostly noise in many dimensions, so at first its best tenth is taken.
            cut = np.quantile(along[free > 0], 0.9) if step < 3 else 0.6 * length
            members = (along >= min(cut, along[free > 0].max())) & ((free > 0) | (step >= 3))
            centre = weights[members] @ points[members] / weights[members].sum()
        direction = centre / (np.linalg.norm(centre) or 1.0)
        if all(direction @ other < 0.85 for other in directions):
            directions.append(direction)
        elif free[members].sum() < _LEAST_SHARE:
            break
        free[members] = 0
    nearest = (points @ np.array(directions).T).argmax(axis=1)
    masks = [nearest == index for index in range(len(directions))]
    clusters = [(float(weights[m].sum()), weights[m] @ points[m]) for m in masks]
    large = [(share, total / share) for share, total in clusters if share >= _LEAST_SHARE]
    covered = sum(share for share, _ in large)
    return sorted(((share / covered, centre) for share, centre in large), key=lambda c: -c[0])


def _polished(margin: PointFunction, centre: Array, share: float) -> Region | None:
    sign = -1.0 if margin(np.zeros((1, len(centre))))[0] <= 0 else 1.0
    iterates = search(lambda u: sign * margin(u)[:, None], centre, _POLISH)
    for _, iterate in zip(range(_POLISH_ITERATIONS), iterates, strict=False):
        direction = sign * iterate.direction
        if iterate.converged and direction @ centre > 0.3 * np.linalg.norm(centre):
            return Region(share, iterate.point, direction)
    return None


def limit_shares(evaluator: Evaluator, estimate: Estimate) -> dict[str, float]:
    """The probability that each limit state has failed, given that the system has."""
    limits, failures = evaluator.problem.limits, estimate.failures
    if len(limits) == 1:
        return dict.fromkeys(limits, 1.0) if estimate.pf > 0 else {}
    if failures is None or not len(failures):
        return {}
    program = Program(limits.values())
    if estimate.surrogate is None or evaluator.is_formula:
        margins = evaluator.recall(failures.points).compute(program)
    elif (
        predicted := estimate.surrogate.predict_nodes(failures.points, [*limits.values()])
    ) is not None:
        margins = predicted
    else:
        return {}
    weights = failures.weights * ~np.isnan(margins).any(axis=0)
    if not weights.any():
        return {}
    shares = [float(weights @ (margin <= 0) / weights.sum()) for margin in margins]
    return dict(zip(limits, shares, strict=True))
