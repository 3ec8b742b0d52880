"""An adaptive Gaussian process classifier with importance sampling, for jumps and pass/fail."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from reldsl.engines.learning.loop import Loop
from reldsl.engines.learning.start import first_runs
from reldsl.engines.learning.strategy import LearningSettings, Strategy
from reldsl.engines.learning.survey import Survey
from reldsl.engines.settings import FRACTION, key, one_of, whole
from reldsl.estimates.estimate import Estimate
from reldsl.evaluation.black_box.box import BlackBox
from reldsl.evaluation.black_box.runs import Runs
from reldsl.evaluation.evaluator import Evaluator
from reldsl.numerics.arrays import Array
from reldsl.numerics.distances import squared_distances
from reldsl.sampling.chains import run_chains
from reldsl.sampling.kernel_density import kernel_density
from reldsl.sampling.weighted import systematic
from reldsl.surrogates.classifier import Classifier, LaplaceFitter, PropagationFitter
from reldsl.surrogates.criteria import deviations
from reldsl.surrogates.features import Features

_CANDIDATES = 150
# Candidates have a class probability within about 0.1 of one half.
_BAND = 0.25


@dataclass(frozen=True)
class Settings(LearningSettings):
    target_cov: float = key(0.04, FRACTION)
    classifier: str = key("ep", one_of("ep", "laplace"))
    # pf must have stayed within `stability` of its mean over the last `window` runs.
    stability: float = key(0.05, FRACTION)
    window: int = key(10, whole(2))


def run(evaluator: Evaluator, settings: Settings, rng: np.random.Generator) -> Iterator[Estimate]:
    box = BlackBox(evaluator)
    return learn(Loop(box, first_runs(box, Features(box), settings.reuse, rng), rng), settings, rng)


def learn(loop: Loop, settings: Settings, rng: np.random.Generator) -> Iterator[Estimate]:
    yield from loop.learn(
        _Labels(settings.classifier, loop.runs.u.shape[1]), _Strategy(settings, rng)
    )


class _Labels:
    sees_values = False

    def __init__(self, kind: str, dimension: int) -> None:
        self._fitter = PropagationFitter(dimension) if kind == "ep" else LaplaceFitter(dimension)

    def fit(self, runs: Runs, review: bool) -> Classifier | None:
        known = runs.labelled
        labels = np.where(known.margins > 0, 1.0, -1.0)
        return self._fitter.fit(known.u, labels, review) if len(set(labels)) == 2 else None

    def note(self, new: Runs, mean: Array, std: Array) -> Array:
        return ((new.margins <= 0) != (mean <= 0)) & (np.abs(mean) > std)

    def obstacle(self, runs: Runs) -> str:
        return ""

    def wanted(self, runs: Runs) -> Array:
        return runs.u[:0]

    def is_suspect(self, runs: Runs, point: Array) -> bool:
        """A label has no slope to follow."""
        return False


class _Strategy(Strategy):
    settings: Settings

    def __init__(self, settings: Settings, rng: np.random.Generator) -> None:
        super().__init__(settings, rng)
        self._history: list[tuple[int, float, float]] = []

    def is_content(self, survey: Survey, runs: Runs) -> bool:
        self._history.append((len(runs), survey.pf, survey.tally.cov))
        counts, estimates, noise = np.array(self._history).T
        first = int(np.searchsorted(counts, len(runs) - self.settings.window + 1, side="right")) - 1
        if first < 0:
            return False
        # Each estimate has a sampling error of its own, which is no sign of instability.
        drift = np.abs(estimates[first:] / estimates[first:].mean() - 1) - 2 * noise[first:]
        return bool(drift.max() <= self.settings.stability)

    def choose(self, survey: Survey, runs: Runs) -> Array:
        model, doubt = survey.model, survey.doubt
        assert isinstance(model, Classifier)

        def off_boundary(u: Array) -> Array:
            mean, std = model.predict(u)
            return np.abs(mean) / std

        distance = np.abs(doubt.mean) / doubt.std
        band = max(_BAND, float(np.sort(distance)[:5].max()))
        seeds = systematic(doubt.weights * (distance <= band), _CANDIDATES, self.rng)
        chains = run_chains(
            off_boundary, band, doubt.points[seeds], distance[seeds], 6, self.rng, 0.2
        )
        points, covariance = chains.points[-1], model.joint(chains.points[-1], 0, self.rng)[0]
        steepness = np.linalg.norm(model.probability_gradient(points), axis=1)
        apart = np.sqrt(squared_distances(points, model.points).min(axis=1))
        merit = _normalised(-chains.values[-1]) * _normalised(-steepness) * _normalised(apart)
        # Within a batch, a point loses the part of its variance that the earlier ones remove.
        return points[
            self.batch(
                covariance, lambda left: merit * (deviations(left) / deviations(covariance)) ** 4
            )
        ]

    def finish(self, survey: Survey) -> Estimate:
        return self.sample(survey, kernel_density(survey.failures, survey.pf, self.rng))


def _normalised(values: Array) -> Array:
    return (values - values.min()) / (np.ptp(values) or 1.0) + 1e-3
