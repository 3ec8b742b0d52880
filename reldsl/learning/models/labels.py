"""A classifier for each target, which learns from pass and fail alone."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from reldsl.learning.belief import Belief, Forecast
from reldsl.learning.models.discrete_levels import DiscreteLevels
from reldsl.learning.recipe import SurrogateFitter
from reldsl.problem.query import Target
from reldsl.problem.random_vector import RandomVector
from reldsl.surrogates.classifier import Classifier, ClassifierFitter
from reldsl.surrogates.gaussian import MarginModel


class LabelClassifier(SurrogateFitter):
    def __init__(self, fitter: Callable[[], ClassifierFitter], vector: RandomVector) -> None:
        self._levels = DiscreteLevels(vector)
        self._fitters: dict[Target, ClassifierFitter] = defaultdict(fitter)
        self._description: dict[str, str] = {}

    def fit(self, beliefs: Sequence[Belief], review: bool) -> list[MarginModel | None]:
        return [self._fit(b, review) if b.has_both_outcomes else None for b in beliefs]

    def _fit(self, belief: Belief, review: bool) -> Classifier:
        known, fitter = belief.runs.labelled, self._fitters[belief.target]
        self._description = {
            "margin": f"Gaussian process classifier of its sign: {fitter.in_words}"
        }
        labels = np.where(known.margins > 0, 1.0, -1.0)
        return replace(fitter.fit(self._levels(known.u), labels, review), view=self._levels)

    def describe(self) -> dict[str, str]:
        return self._description

    def is_surprised_by(self, forecast: Forecast) -> bool:
        is_wrong = (forecast.runs.margins <= 0) != (forecast.mean <= 0)
        return bool((is_wrong & (np.abs(forecast.mean) > forecast.std)).any())
