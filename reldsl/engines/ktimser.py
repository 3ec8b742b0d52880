"""Batches by the k-point targeted integrated mean squared error reduction."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from reldsl.engines.learning.density import DensitySettings, DensityStrategy
from reldsl.engines.learning.regression import learn_with_kriging
from reldsl.engines.learning.strategy import BATCH
from reldsl.engines.learning.survey import Survey
from reldsl.engines.settings import between, key
from reldsl.estimates.estimate import Estimate
from reldsl.evaluation.black_box.runs import Runs
from reldsl.evaluation.evaluator import Evaluator
from reldsl.numerics.arrays import Array
from reldsl.surrogates.criteria import variance_reduction


@dataclass(frozen=True)
class Settings(DensitySettings):
    batch: int | str = key("adaptive", BATCH)
    # The width of pf's band at mean ± 1.96 std, over pf. The paper has 0.01.
    band: float = key(0.3, between(0))
    # TIMSE over pf, with the response in units of its spread.
    tolerance: float = key(0.02, between(0))


def run(evaluator: Evaluator, settings: Settings, rng: np.random.Generator) -> Iterator[Estimate]:
    return learn_with_kriging(evaluator, settings, _Strategy(settings, rng), rng)


class _Strategy(DensityStrategy):
    settings: Settings

    def meets_rule(self, survey: Survey, runs: Runs) -> bool:
        band = survey.weights @ (np.abs(survey.mean) <= 1.96 * survey.std) / survey.pf
        timse = _targeted(survey) @ survey.doubt.std**2 / survey.response_spread**2 / survey.pf
        return bool(band <= self.settings.band and timse <= self.settings.tolerance)

    def choose(self, survey: Survey, runs: Runs) -> Array:
        doubt, weights = survey.doubt, _targeted(survey)
        return doubt.points[
            self.batch(doubt.covariance, lambda left: variance_reduction(left, weights))
        ]


def _targeted(survey: Survey) -> Array:
    """Each point's probability times its chance to lie in the region of interest.

    That region is the band around the threshold: deep inside failure, variance does not move pf.
    """
    doubt = survey.doubt
    return doubt.weights * 2 * ndtr(-np.abs(doubt.mean) / doubt.std)
