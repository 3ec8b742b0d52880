"""Adaptive Kriging for the probability density evolution method, by PIE or PEIF."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from reldsl.engines.learning.density import DensitySettings, DensityStrategy, interest_boundary
from reldsl.engines.learning.regression import learn_with_kriging
from reldsl.engines.learning.survey import Survey
from reldsl.engines.settings import between, key, one_of
from reldsl.estimates.estimate import Estimate
from reldsl.evaluation.black_box.runs import Runs
from reldsl.evaluation.evaluator import Evaluator
from reldsl.numerics.arrays import Array
from reldsl.surrogates.criteria import deviations, expected_improvement, information_entropy

# Entropy is counted in steps of this part of the response's spread.
_RESOLUTION = 0.1
_SETTLED = 2.0


@dataclass(frozen=True)
class Settings(DensitySettings):
    learning: str = key("pie", one_of("pie", "peif"))
    tolerance: float = key(0.01, between(0))


def run(evaluator: Evaluator, settings: Settings, rng: np.random.Generator) -> Iterator[Estimate]:
    return learn_with_kriging(evaluator, settings, PointwiseStrategy(settings, rng), rng)


class PointwiseStrategy(DensityStrategy):
    settings: Settings
    _times_met = 0

    def _scores(self, survey: Survey, std: Array) -> Array:
        """Points whose side is settled are passed over: a run there cannot move pf."""
        mean, spread = survey.doubt.mean, survey.response_spread
        if self.settings.learning == "pie":
            scores = information_entropy(mean, std, _RESOLUTION * spread)
        else:
            boundary = interest_boundary(survey.mean, survey.weights * survey.chance)
            scores = (
                expected_improvement(mean, std, min(boundary, float(np.median(survey.doubt.std))))
                / spread
            )
        # Nor is a point with next to no probability, or the emptiest corner would always win.
        weights = survey.doubt.weights * ndtr(-np.abs(mean) / survey.doubt.std)
        is_open = (np.abs(mean) < _SETTLED * std) & (weights > 0.3 * weights.mean())
        return np.where(is_open, scores, -1e3 - np.abs(mean) / std)

    def meets_rule(self, survey: Survey, runs: Runs) -> bool:
        largest = self._scores(survey, survey.doubt.std).max()
        self._times_met = self._times_met + 1 if largest <= self.settings.tolerance else 0
        return self._times_met >= 2

    def choose(self, survey: Survey, runs: Runs) -> Array:
        doubt = survey.doubt
        return doubt.points[
            self.batch(doubt.covariance, lambda left: self._scores(survey, deviations(left)))
        ]
