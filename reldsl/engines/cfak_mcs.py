"""Adaptive Kriging without a candidate pool: a particle swarm finds each next run."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from reldsl.engines.learning.regression import PaperSettings, PaperStrategy, learn_with_kriging
from reldsl.engines.learning.survey import Survey
from reldsl.engines.settings import FLAG, between, key, whole
from reldsl.estimates.estimate import Estimate
from reldsl.evaluation.black_box.runs import Runs
from reldsl.evaluation.evaluator import Evaluator
from reldsl.numerics.arrays import Array
from reldsl.numerics.distances import squared_distances, squared_norms
from reldsl.sampling.mixture import GaussianMixture, Mixture
from reldsl.sampling.swarm import swarm_minimum

_PARTICLES, _SWARM_STEPS = 100, 30
_SURE = 2.0
_OFFSET = 1e-3
_SPACING = 0.5
# Failure outside the default radius r_c is at most this part of pf.
_OUTSIDE = 0.05
# Above this pf, plain Monte Carlo on the surrogate takes under a million points.
_COMMON = 0.03


@dataclass(frozen=True)
class Settings(PaperSettings):
    batch: int = key(1, whole(1, 200))
    r_c: float | None = key(None, between(0))
    penalty_control: bool = key(True, FLAG)
    density_control: bool = key(True, FLAG)


def run(evaluator: Evaluator, settings: Settings, rng: np.random.Generator) -> Iterator[Estimate]:
    return learn_with_kriging(evaluator, settings, _Strategy(settings, rng), rng)


class _Strategy(PaperStrategy):
    settings: Settings
    # The radius inside which there is no penalty at all; it grows with the runs chosen.
    _radius = 0.0
    _next = np.empty(0)

    def _search(self, survey: Survey, taken: Array) -> tuple[Array, float]:
        dimension, spread = taken.shape[1], survey.response_spread
        outer = self.settings.r_c or float(np.sqrt(chdtri(dimension, _OUTSIDE * survey.pf)))
        inner = min(self._radius, outer) if self.settings.penalty_control else np.inf
        shrink = np.sqrt(2 / dimension)

        def objective(u: Array) -> Array:
            mean, std = survey.model.predict(u)
            radius = np.sqrt(squared_norms(u))
            # The paper's intensity is a quarter of the margin's range: about one spread.
            penalty = shrink * (np.maximum(radius - outer, 0) + np.maximum(radius - inner, 0))
            value = np.abs(np.abs(mean) - np.minimum(_OFFSET * spread, std)) / std + penalty
            spacing = np.minimum(_SPACING, _SPACING / (shrink * radius + 1e-9))
            nearest = shrink * np.sqrt(squared_distances(u, taken).min(axis=1))
            # Without density control a batch still must not pile up on one point.
            is_crowded = nearest < (spacing if self.settings.density_control else 0.02)
            return value + _SURE * is_crowded

        start = self.rng.standard_normal((_PARTICLES, dimension))
        start *= (
            outer * self.rng.random(_PARTICLES) ** (1 / dimension) / np.sqrt(squared_norms(start))
        )[:, None]
        # In many dimensions a swarm that starts blind never meets the boundary.
        start[::2] = survey.doubt.points[self.rng.choice(len(survey.doubt.points), _PARTICLES // 2)]
        point, value = swarm_minimum(
            objective, start, max(6.0, survey.beta + 2), _SWARM_STEPS, self.rng
        )
        if value >= _SURE and inner < outer:
            self._radius = outer
            return self._search(survey, taken)
        return point, value

    def meets_rule(self, survey: Survey, runs: Runs) -> bool:
        self._radius = self._radius or float(np.sqrt(squared_norms(runs.located)).mean())
        self._next, value = self._search(survey, runs.located)
        return value >= _SURE

    def choose(self, survey: Survey, runs: Runs) -> Array:
        chosen = self._next[None]
        while len(chosen) < self.settings.batch:
            point = self._search(survey, np.concatenate([runs.located, chosen]))[0]
            chosen = np.concatenate([chosen, point[None]])
        self._radius = max(self._radius, float(np.sqrt(squared_norms(chosen).max())))
        return chosen

    def finish(self, survey: Survey) -> Estimate:
        plain = Mixture((GaussianMixture.isotropic(survey.points.shape[1], 1.0),), np.ones(1))
        return self.sample(survey, plain if survey.pf > _COMMON else survey.mixture)
