"""Adaptive Kriging on a Monte Carlo pool, with the U and EFF learning functions."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from reldsl.engines.learning.regression import PaperSettings, PaperStrategy, learn_with_kriging
from reldsl.engines.learning.survey import Survey
from reldsl.engines.settings import key, one_of
from reldsl.estimates.estimate import Estimate
from reldsl.evaluation.black_box.runs import Runs
from reldsl.evaluation.evaluator import Evaluator
from reldsl.numerics.arrays import Array
from reldsl.sampling.normals import NormalStream
from reldsl.sampling.weighted import Weighted, kept_count
from reldsl.surrogates.criteria import closeness, deviations, expected_feasibility

_MAX_POOL = 30_000_000
_MAX_POOL_VALUES = 1_000_000_000
# The pool's part of target_cov; the surrogate gets the rest.
_POOL_PART = 0.7
_FIRST_FAILURES = 100
_SHORTLIST = 4000
_RESCAN_GROWTH = 1.3
_SURE = 2.0
_LEAST_FEASIBILITY = 1e-3


@dataclass(frozen=True)
class Settings(PaperSettings):
    learning: str = key("u", one_of("u", "eff"))


def run(evaluator: Evaluator, settings: Settings, rng: np.random.Generator) -> Iterator[Estimate]:
    return learn_with_kriging(
        evaluator, settings, _Strategy(settings, evaluator.dimension, rng), rng
    )


class _Strategy(PaperStrategy):
    """The pool is never stored: it is made again from its seed, and only a shortlist is kept."""

    settings: Settings

    def __init__(self, settings: Settings, dimension: int, rng: np.random.Generator) -> None:
        super().__init__(settings, rng)
        self._stream = NormalStream(settings.seed, dimension)
        self._largest = min(_MAX_POOL, _MAX_POOL_VALUES // dimension)
        self._shortlist = np.empty((0, dimension))
        self._scanned_at = 0
        self._is_full = False

    def _scores(self, survey: Survey, mean: Array, std: Array) -> Array:
        """Positive where a point is still worth a run."""
        if self.settings.learning == "u":
            return closeness(mean, std) + _SURE
        return expected_feasibility(mean, std) - _LEAST_FEASIBILITY * survey.response_spread

    def _scan(self, survey: Survey, failures_wanted: float, most: int) -> tuple[int, int, Array]:
        """Predicts the pool, growing it until it holds enough failures; refills the shortlist."""
        count = failures = 0
        kept, scores = [], np.empty(0)
        self._shortlist = self._shortlist[:0]
        reach = 2 * _SURE * np.quantile(survey.doubt.std, 0.95)
        while failures < failures_wanted and count < most:
            u = self._stream.block(count // self._stream.block_size)
            mean = survey.model.margin(u)
            if failures < kept_count(u.shape[1]):
                kept.append(u[mean <= 0])
            count, failures = count + len(u), failures + int((mean <= 0).sum())
            # The variance costs far more than the mean, and matters only near the boundary.
            nearest = np.argsort(np.abs(mean))[: len(u) // 4]
            u = u[nearest[(np.abs(mean[nearest]) < reach) | (np.arange(len(nearest)) < 20)]]
            new = self._scores(survey, *survey.model.predict(u))
            rows = np.flatnonzero(new > (scores.min() if len(scores) == _SHORTLIST else -np.inf))
            scores, points = (
                np.append(scores, new[rows]),
                np.concatenate([self._shortlist, u[rows]]),
            )
            best = np.argsort(-scores)[:_SHORTLIST]
            scores, self._shortlist = scores[best], points[best]
        return count, failures, np.concatenate(kept)

    def _is_sure(self, survey: Survey) -> bool:
        return bool(self._scores(survey, *survey.model.predict(self._shortlist)).max() <= 0)

    def meets_rule(self, survey: Survey, runs: Runs) -> bool:
        if not self._is_full and len(runs) >= _RESCAN_GROWTH * self._scanned_at:
            self._scanned_at = len(runs)
            self._scan(survey, _FIRST_FAILURES * (1 + len(runs) / 10), self._largest // 30)
        return self._is_sure(survey)

    def choose(self, survey: Survey, runs: Runs) -> Array:
        mean, std = survey.model.predict(self._shortlist)
        best = np.argsort(-self._scores(survey, mean, std))[:300]
        covariance = survey.model.joint(self._shortlist[best], 0, self.rng)[0]
        rows = best[
            self.batch(covariance, lambda left: self._scores(survey, mean[best], deviations(left)))
        ]
        chosen, self._shortlist = self._shortlist[rows], np.delete(self._shortlist, rows, axis=0)
        return chosen

    def finish(self, survey: Survey) -> Estimate | None:
        wanted = max((1 - survey.pf) / (_POOL_PART * self.settings.target_cov) ** 2, 1.0)
        is_too_rare = wanted / survey.pf > 2 * self._largest
        count, failures, kept = self._scan(
            survey, wanted, self._largest // (10 if is_too_rare else 1)
        )
        self._is_full = True
        if not is_too_rare and not self._is_sure(survey) and not self.may_stop_early(survey):
            return None
        cov = float(np.sqrt((1 - failures / count) / max(failures, 1)))
        estimate = replace(survey.estimate(failures / count, cov), failures=Weighted.evenly(kept))
        if cov < 0.8 * self.settings.target_cov and failures:
            return estimate
        return estimate.ended(
            "pool",
            f"A pool of {count:,} points is too small for so rare a failure. "
            "Use method = active or cfak_mcs, which need no pool; the runs made so far are reused.",
        )
