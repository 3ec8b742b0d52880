"""AK-PDEM with an outer loop that enriches the representative points where failure is."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from reldsl.engines import ak_pdem
from reldsl.engines.learning.density import interest_boundary
from reldsl.engines.learning.regression import learn_with_kriging
from reldsl.engines.learning.strategy import SAMPLING_PART
from reldsl.engines.learning.survey import Survey
from reldsl.engines.pdem import GF_POINTS
from reldsl.engines.settings import FRACTION, key
from reldsl.estimates.estimate import Estimate
from reldsl.estimates.evolved import Evolved
from reldsl.evaluation.evaluator import Evaluator
from reldsl.numerics.arrays import Array
from reldsl.sampling.mixture import Mixture, fit_gaussians
from reldsl.sampling.partition import TailPartition, voronoi_probabilities
from reldsl.sampling.weighted import Weighted, effective_size, systematic

# The region of enrichment reaches this much further from the threshold than that of interest.
_ENRICHMENT_REACH = 1.5
_MAX_VALUES = 2**23
_GF_ENRICHMENT = 100


@dataclass(frozen=True)
class Settings(ak_pdem.Settings):
    # The outer loop ends when pf has changed by less than this, twice in a row.
    stability: float = key(0.005, FRACTION)


def run(evaluator: Evaluator, settings: Settings, rng: np.random.Generator) -> Iterator[Estimate]:
    return learn_with_kriging(evaluator, settings, _Strategy(settings, rng), rng)


class _Strategy(ak_pdem.PointwiseStrategy):
    settings: Settings
    _partition: TailPartition | None = None
    _enriched = Weighted(np.empty((0, 0)), np.empty(0))

    def finish(self, survey: Survey) -> Estimate | None:
        """The outer loop. It goes back to the inner one if the new points show Kriging in doubt."""
        partition = self._partition or TailPartition.around(
            survey.mixture, self.settings.samples or GF_POINTS, self.rng
        )
        previous, times_stable = np.inf, 0
        while True:
            assigned = partition.assigned()
            mean, std = survey.model.predict(assigned.points)
            evolved = Evolved.of(assigned, mean)
            if self._partition is None and self._is_in_doubt(survey, assigned, mean, std):
                self._partition = partition
                return None
            is_stable = abs(evolved.pf - previous) <= self.settings.stability * evolved.pf
            previous, times_stable = evolved.pf, times_stable + 1 if is_stable else 0
            boundary = _ENRICHMENT_REACH * interest_boundary(
                mean, assigned.weights * ndtr(-mean / std)
            )
            self._enriched = assigned[mean <= boundary]
            is_fine = evolved.cov <= SAMPLING_PART * self.settings.target_cov
            if (
                (times_stable >= 2 and is_fine)
                or assigned.points.size > _MAX_VALUES
                or not evolved.pf
            ):
                return self.conclude(survey, evolved)
            density = fit_gaussians(
                self._enriched, effective_size(self._enriched.weights), self.rng
            )
            region = Mixture(
                (density, *survey.mixture.densities), np.append(0.7, 0.3 * survey.mixture.shares)
            )
            partition = partition.enriched(region, len(assigned), self.rng)

    @staticmethod
    def _is_in_doubt(survey: Survey, assigned: Weighted, mean: Array, std: Array) -> bool:
        def misclassified(weights: Array, mean: Array, std: Array) -> float:
            return float(weights @ ndtr(-np.abs(mean) / std))

        known = misclassified(survey.weights, survey.mean, survey.std)
        return misclassified(assigned.weights, mean, std) > 2 * known + 0.01 * survey.pf

    def textbook_points(self, survey: Survey) -> Weighted:
        points = super().textbook_points(survey).points
        if len(self._enriched):
            rows = np.unique(systematic(self._enriched.weights, _GF_ENRICHMENT, self.rng))
            points = np.concatenate([points, self._enriched.points[rows]])
        return Weighted(points, voronoi_probabilities(points, self.rng))
