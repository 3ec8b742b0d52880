"""Subset simulation on adaptive Kriging, within a stated capacity."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from reldsl.engines.learning.regression import PaperSettings, PaperStrategy, learn_with_kriging
from reldsl.engines.learning.survey import Survey
from reldsl.engines.settings import between, key, whole
from reldsl.estimates.estimate import Estimate
from reldsl.evaluation.black_box.runs import Runs
from reldsl.evaluation.evaluator import Evaluator
from reldsl.numerics.arrays import Array
from reldsl.sampling.chains import run_chains
from reldsl.sampling.levels import Families, descend, last_level
from reldsl.sampling.weighted import systematic
from reldsl.surrogates.criteria import closeness, deviations

_LEARNING_SIZE, _LEARNING_P0 = 3000, 0.1
_MAX_LEVELS = 14
# An intermediate threshold only steers the chains, so it may be this much rougher than the last.
_INTERMEDIATE = 4.0
# Surrogate predictions that rejection sampling may spend on one level.
_AFFORDABLE = 1_000_000
_SAMPLING_PART = 0.6
_MAX_PASSES = 20


@dataclass(frozen=True)
class Settings(PaperSettings):
    # The most points that a level may hold.
    capacity: int = key(50_000, whole(1000, 10**7))
    # The c.o.v. allowed in the conditional failure probability curve at the last threshold.
    tolerance: float = key(0.005, between(0))


def run(evaluator: Evaluator, settings: Settings, rng: np.random.Generator) -> Iterator[Estimate]:
    return learn_with_kriging(evaluator, settings, _Strategy(settings, rng), rng)


def threshold_on_curve(mean: Array, std: Array, p0: float) -> tuple[float, float, float]:
    """Where the conditional failure probability curve, the mean of Φ((t - mean) / std), reaches
    p0 but not below 0; then that curve's value there and its standard deviation."""

    def excess(threshold: float) -> float:
        return float(ndtr((threshold - mean) / std).mean() - p0)

    top = float(np.quantile(mean + 3 * std, min(1.0, 2 * p0)))
    threshold = (
        0.0 if excess(0.0) >= 0 or excess(top) <= 0 else brentq(excess, 0.0, top, xtol=1e-6 * top)
    )
    chances = ndtr((threshold - mean) / std)
    return threshold, float(chances.mean()), float(np.sqrt(chances @ (1 - chances)) / len(mean))


def level_plan(pf: float, cov: float, capacity: int) -> tuple[int, float]:
    """The level size and p0: first more points, and past the capacity more and shorter levels."""
    for p0 in (0.1, 0.2, 1 / 3, 0.5):
        size = max(1.0, np.log(pf) / np.log(p0)) * (1 - p0) / (p0 * cov**2)
        if size <= capacity:
            break
    return int(np.clip(size, 1000, capacity)), p0


class _Strategy(PaperStrategy):
    settings: Settings
    _level = np.empty((0, 0))
    _threshold, _depth = np.inf, 0

    def meets_rule(self, survey: Survey, runs: Runs) -> bool:
        """Goes down a level whenever the curve pins the next threshold down well enough."""
        model = survey.model
        if not self._depth:
            self._level = self.rng.standard_normal((_LEARNING_SIZE, survey.points.shape[1]))
            self._depth = 1
        while True:
            mean, std = model.predict(self._level)
            self._threshold, share, spread = threshold_on_curve(mean, std, _LEARNING_P0)
            if not self._threshold or self._depth >= _MAX_LEVELS:
                return spread <= self.settings.tolerance * share
            if spread > _INTERMEDIATE * self.settings.tolerance * share:
                return False
            bound = max(self._threshold, float(mean.min()))
            seeds = systematic(mean <= bound, int(_LEARNING_SIZE * _LEARNING_P0), self.rng)
            chains = run_chains(model.margin, bound, self._level[seeds], mean[seeds], 21, self.rng)
            self._level, self._depth = np.concatenate(chains.points[2::2]), self._depth + 1

    def choose(self, survey: Survey, runs: Runs) -> Array:
        """The dynamic learning function: the points least sure of their side of the threshold."""
        candidates = np.unique(self._level, axis=0)
        mean, std = survey.model.predict(candidates)
        best = np.argsort(-closeness(mean - self._threshold, std))[:300]
        gaps, covariance = (
            mean[best] - self._threshold,
            survey.model.joint(candidates[best], 0, self.rng)[0],
        )

        def score(left: Array) -> Array:
            return ndtr(gaps / deviations(left)) * ndtr(-gaps / deviations(left))

        chosen = candidates[best[self.batch(covariance, score)]]
        self._level = self._level[~(self._level[:, None] == chosen).all(axis=2).any(axis=1)]
        return chosen

    def finish(self, survey: Survey) -> Estimate:
        wanted = _SAMPLING_PART * self.settings.target_cov
        size, p0 = level_plan(survey.pf, wanted, self.settings.capacity)
        families = Families(survey.points.shape[1])
        for _ in range(_MAX_PASSES):
            points, values, trials = self._by_rejection(survey, size, p0)
            families.add(
                last_level(descend(survey.model.margin, points, values, self.rng, p0)), trials
            )
            if families.cov <= wanted:
                break
        return replace(survey.estimate(families.pf, families.cov), failures=families.failures)

    def _by_rejection(self, survey: Survey, size: int, p0: float) -> tuple[Array, Array, int]:
        """Independent points of the deepest level that is affordable, and the trials they took."""
        dimension = survey.points.shape[1]
        affordable = min(_AFFORDABLE, 100 * _AFFORDABLE // dimension)
        depth = np.floor(np.log(max(size / affordable, survey.pf)) / np.log(p0))
        trials = int(size / p0 ** max(depth, 0))
        points, values = np.empty((0, dimension)), np.empty(0)
        for start in range(0, trials, block := max(size, 2_000_000 // dimension)):
            new = self.rng.standard_normal((min(block, trials - start), dimension))
            margins = survey.model.margin(new)
            rows = margins < (values.max() if len(values) == size else np.inf)
            points, values = np.concatenate([points, new[rows]]), np.append(values, margins[rows])
            if len(values) > size:
                lowest = np.argpartition(values, size)[:size]
                points, values = points[lowest], values[lowest]
        return points, values, trials
