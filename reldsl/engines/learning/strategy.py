"""What an engine decides for itself in the learning loop."""

from dataclasses import dataclass, replace

import numpy as np

from reldsl.engines.learning.survey import Survey, sample_surrogate
from reldsl.engines.settings import FLAG, FRACTION, CommonSettings, either, key, one_of, whole
from reldsl.estimates.estimate import Estimate
from reldsl.evaluation.black_box.runs import Runs
from reldsl.numerics.arrays import Array
from reldsl.sampling.mixture import Mixture
from reldsl.surrogates.criteria import Score, greedy_batch, pf_variance_reduction

BATCH = either(whole(1, 200), one_of("adaptive"))
_ADAPTIVE_MOST = 12
_ADAPTIVE_LEAST_GAIN = 0.2
# Sampling a surrogate costs no run, so it gets the smaller part of the target.
SAMPLING_PART = 0.25
# Kept for what no posterior knows of: regions too small for the guard to rule out.
ALLOWANCE_PART = 0.5


@dataclass(frozen=True)
class LearningSettings(CommonSettings):
    max_calls: int | None = key(1000, whole(1))
    target_cov: float = key(0.02, FRACTION)
    batch: int | str = key(1, BATCH)
    reuse: bool = key(True, FLAG)


class Strategy:
    """Where to run next and when to stop. As it stands, by expected variance reduction."""

    def __init__(self, settings: LearningSettings, rng: np.random.Generator) -> None:
        self.settings, self.rng = settings, rng

    def is_content(self, survey: Survey, runs: Runs) -> bool:
        """The engine's own stopping rule; `target_cov` must be met as well."""
        return True

    def choose(self, survey: Survey, runs: Runs) -> Array:
        return self.reduce_variance(survey)

    def finish(self, survey: Survey) -> Estimate | None:
        """The final estimate on the surrogate; None if that shows more to be learnt."""
        return self.sample(survey, survey.mixture)

    def sample(self, survey: Survey, density: Mixture) -> Estimate:
        cov = SAMPLING_PART * self.settings.target_cov
        tally, failures = sample_surrogate(survey.model, density, cov, self.rng)
        return replace(survey.estimate(min(tally.mean, 1.0), tally.cov), failures=failures)

    def reduce_variance(self, survey: Survey) -> Array:
        doubt = survey.doubt
        score = pf_variance_reduction(doubt.covariance, doubt.mean, doubt.std, doubt.weights)
        return doubt.points[self.batch(doubt.covariance, score)]

    def batch(self, covariance: Array, score: Score) -> list[int]:
        if isinstance(self.settings.batch, int):
            return greedy_batch(covariance, score, self.settings.batch)
        return greedy_batch(covariance, score, _ADAPTIVE_MOST, _ADAPTIVE_LEAST_GAIN)
