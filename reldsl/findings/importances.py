"""Each variable's importance, and the failure regions that a result lists."""

from dataclasses import dataclass, replace

import numpy as np

from reldsl.estimates.estimate import Estimate, FailureRegion
from reldsl.evaluation.responses import Responses
from reldsl.findings.elements import element_importances
from reldsl.findings.likeness import like_variables
from reldsl.findings.limit_shares import free_margin_of
from reldsl.findings.regions import (
    LEAST_SHARE,
    MAX_REGIONS,
    are_too_few,
    failure_regions,
    same_points,
)
from reldsl.findings.scores import importances_along, steady_score_slopes
from reldsl.numerics.arrays import Array
from reldsl.problem.random_vector import RandomVector
from reldsl.sampling.weighted import Sample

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
