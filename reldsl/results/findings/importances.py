"""Each variable's importance, and the failure regions that a result lists."""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from reldsl.estimates.estimate import Estimate, FailureRegion
from reldsl.problem.random_vector import RandomVector
from reldsl.responses.responses import Responses
from reldsl.results.findings.limit_shares import free_margin_of
from reldsl.results.findings.regions import (
    LEAST_SHARE,
    MAX_REGIONS,
    are_too_few,
    failure_regions,
    same_points,
)
from reldsl.results.findings.scores import (
    element_importances,
    importances_along,
    is_exchangeable,
    steady_score_slopes,
)
from reldsl.sampling.sample import Sample
from reldsl.support.arrays import Array, PointFunction, squared_norms
from reldsl.support.memory import Room

_TRIED_FAILURES = 2000


@dataclass(frozen=True)
class Findings:
    # All of them, the largest first.
    regions: list[FailureRegion]
    # By element; they sum to 1.
    importances: Array
    # The dimensions of variables that can trade places.
    like_groups: list[Array]
    # By element, where they do not follow from the first region's direction.
    alphas: Array | None = None

    @property
    def listed(self) -> list[FailureRegion]:
        least = LEAST_SHARE * self.regions[0].share
        return [region for region in self.regions[:MAX_REGIONS] if region.share >= least]


def findings_of(responses: Responses, estimate: Estimate) -> Findings | None:
    regions, are_all = failure_regions(responses, estimate)
    if not regions:
        return None
    vector, failures = responses.problem.vector, estimate.failures
    shares = np.array([region.share for region in regions])
    directions = np.array([region.direction for region in regions])
    points = np.array([region.design_point for region in regions])
    importances = shares @ importances_along(vector, directions, points)
    if not are_all and failures is not None and are_too_few(directions[:MAX_REGIONS], failures):
        importances = _excess_squares(vector, failures)
    groups = like_variables(
        vector, free_margin_of(responses, estimate), trial_points(regions, failures)
    )
    for group in groups:
        importances[group] = importances[group].mean()
    importances = element_importances(vector, np.maximum(importances, 0.0), directions, shares)
    regions = evened(vector, regions, groups)
    return Findings(regions, importances / importances.sum(), groups)


def _largest_first(region: FailureRegion) -> tuple[float, int]:
    """Equal ones in the order of the variables that stand out in them."""
    return -round(region.share, 12), int(np.abs(region.design_point).round(3).argmax())


def _excess_squares(vector: RandomVector, failures: Sample) -> Array:
    """Beyond a plane E[u_i²] - 1 is proportional to α_i², and over a union of planes to their
    average by share. This needs no regions, but is noisier."""
    weights = failures.weights / failures.weights.sum()
    usual = np.ones(vector.dimension)
    if len(linked := vector.copula[0]):
        units = (linked[:, None] == np.arange(vector.dimension)).astype(float)
        usual[linked] = (steady_score_slopes(vector, units) ** 2).sum(axis=0)[linked]
    return weights @ steady_score_slopes(vector, failures.points) ** 2 - usual


def trial_points(regions: list[FailureRegion], failures: Sample | None) -> list[Array]:
    """Samples of the failure regions in which no two variables are equal by chance."""
    nearest = np.array([region.design_point for region in regions])
    scattered = nearest + 0.2 * np.random.default_rng(0).standard_normal(nearest.shape)
    return [scattered] if failures is None else [scattered, failures.points[:_TRIED_FAILURES]]


def evened(
    vector: RandomVector, regions: list[FailureRegion], groups: list[Array]
) -> list[FailureRegion]:
    """Regions that differ only in which of some like variables is far out have equal shares.
    The largest comes first."""
    if not groups or len(regions) < 2:
        return sorted(regions, key=_largest_first)
    scores = vector.to_scores(np.array([region.design_point for region in regions]))
    for group in groups:
        scores[:, group] = np.sort(scores[:, group], axis=1)
    kinds = same_points(scores, within=0.02)
    shares = np.bincount(kinds, [region.share for region in regions]) / np.bincount(kinds).clip(1)
    regions = [replace(r, share=float(shares[k])) for r, k in zip(regions, kinds, strict=True)]
    return sorted(regions, key=_largest_first)


_ROUNDING = 1e-7
# Of each sample. The first is that of the largest region.
_OTHER_POINTS = 4


def like_variables(
    vector: RandomVector, margin: PointFunction, samples: list[Array]
) -> list[Array]:
    """Groups of dimensions that can trade places in turn without changing the margin.

    A group shows only where it governs, so it is tried at the point of each of the `samples` at
    which it is furthest out. Another mode may tell its members apart, so a few more points are too.
    """
    found: list[Array] = []
    for groups in _candidates(vector):
        if any(groups[0, 0] in group for group in found):
            continue
        points = np.array([s[squared_norms(s[:, groups.ravel()]).argmax()] for s in samples])
        points = np.concatenate([points, *(s[:: -(-len(s) // _OTHER_POINTS)] for s in samples)])
        size = groups.shape[1]
        # A long vector is tried in as many of its positions as there is room for.
        count = min(size - 1, Room.BLOCK.rows(points.size))
        turns = np.unique(np.linspace(1, size - 1, count).astype(int))
        # The first turn rules most groups out cheaply.
        if all(
            _is_unchanged(vector, margin, points, groups, tried) for tried in (turns[:1], turns)
        ):
            found += list(groups)
    return found


def _candidates(vector: RandomVector) -> Iterator[Array]:
    """Rows of dimensions to be turned together: vectors of one length, as in max(S - R), then each
    by itself, then the scalars of one distribution."""
    vectors: dict[int, list[Array]] = defaultdict(list)
    scalars: dict[Hashable, list[int]] = defaultdict(list)
    for variable in vector.variables:
        dimensions = vector.dimensions_of[variable.node]
        if len(dimensions := dimensions[dimensions >= 0]) > 1:
            vectors[len(dimensions)].append(dimensions)
        elif len(dimensions):
            values = (a.detail.tobytes() if a.is_constant else a for a in variable.node.arguments)
            kind = variable.family, variable.form, variable.parameter_names
            scalars[*kind, *values].append(dimensions[0])
    for rows in vectors.values():
        yield from [np.array(rows)] if len(rows) > 1 else []
        yield from (row[None] for row in rows)
    yield from (np.array([row]) for row in scalars.values() if len(row) > 1)


def _is_unchanged(
    vector: RandomVector, margin: PointFunction, points: Array, groups: Array, turns: Array
) -> bool:
    size = groups.shape[1]
    orders = np.tile(np.arange(vector.dimension), (len(turns), 1))
    for group in groups:
        orders[:, group] = group[(np.arange(size) + turns[:, None]) % size]
    *before, at_origin = margin(np.vstack([points, np.zeros(vector.dimension)]))
    is_known = np.isfinite(before)
    if not is_known.any() or not is_exchangeable(vector, orders[0]):
        return False
    known = np.array(before)[is_known]
    turned = vector.to_scores(points[is_known])[:, orders].reshape(-1, vector.dimension)
    changes = margin(vector.from_scores(turned)) - np.repeat(known, len(turns))
    scale = max(np.abs(known).max(), abs(at_origin) if np.isfinite(at_origin) else 0.0)
    return bool((np.abs(changes) <= _ROUNDING * scale).all())
