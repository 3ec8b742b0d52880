"""A classifier for each event, which learns from pass and fail alone."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from reldsl.learning.belief import Belief, Event, Forecast
from reldsl.learning.recipe import Surrogate
from reldsl.surrogates.classifier import Classifier, ClassifierFitter
from reldsl.surrogates.gaussian import MarginModel


class LabelClassifier(Surrogate):
    def __init__(self, fitter: Callable[[], ClassifierFitter]) -> None:
        self._fitters: dict[Event, ClassifierFitter] = defaultdict(fitter)
        self._description: dict[str, str] = {}

    def fit(self, beliefs: Sequence[Belief], review: bool) -> list[MarginModel | None]:
        return [self._fit(b, review) if b.has_both_outcomes else None for b in beliefs]

    def _fit(self, belief: Belief, review: bool) -> Classifier:
        known, fitter = belief.runs.labelled, self._fitters[belief.event]
        self._description = {
            "margin": f"Gaussian process classifier of its sign: {fitter.in_words}"
        }
        return fitter.fit(known.u, np.where(known.margins > 0, 1.0, -1.0), review)

    def describe(self) -> dict[str, str]:
        return self._description

    def is_surprised_by(self, forecast: Forecast) -> bool:
        is_wrong = (forecast.runs.margins <= 0) != (forecast.mean <= 0)
        return bool((is_wrong & (np.abs(forecast.mean) > forecast.std)).any())
