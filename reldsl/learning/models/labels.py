"""A classifier for each target, which learns from pass and fail alone."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from reldsl.learning.belief import Belief, Forecast
from reldsl.learning.recipe import SurrogateFitter
from reldsl.problem.graph import to_rows
from reldsl.problem.query import Target
from reldsl.problem.random_vector import RandomVector
from reldsl.support.arrays import Array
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


# Listed values lie at least this far apart, so that a rare one between two likely ones is no sliver;
# but all of them together no further than the second number.
_LEAST_GAP, _WIDEST_RANGE = 1.0, 10.0
_FURTHEST = 12.0


class DiscreteLevels:
    def __init__(self, vector: RandomVector) -> None:
        self._vector = vector
        self._discrete = [variable for variable in vector.variables if variable.is_discrete]

    def values(self, u: Array) -> Array:
        """The values of the discrete variables, one row a point."""
        known = self._vector.to_physical(u) if self._discrete else {}
        return to_rows([known[variable.node] for variable in self._discrete], len(u))

    def __call__(self, u: Array) -> Array:
        """Normal scores, with one for all the points that give a discrete variable the same value."""
        fixed_steps = [
            v for v in self._discrete if not (v.is_conditional or v in self._vector.fields)
        ]
        if not fixed_steps:
            return u
        z, known = self._vector.to_scores(u), self._vector.to_physical(u)
        for variable in fixed_steps:
            x, marginal = np.atleast_2d(known[variable.node]), variable.marginal
            if marginal.family.parameters or not marginal.is_alike or marginal.fixed is not None:
                levels = marginal.score_at(x)
            else:
                values = marginal.steps()[0]
                scores, gap = (
                    marginal.score_at(values),
                    min(_LEAST_GAP, _WIDEST_RANGE / len(values)),
                )
                spread = np.cumsum(np.append(0, np.maximum(np.diff(scores), gap)))
                levels = (spread - np.interp(0, scores, spread))[np.searchsorted(values, x)]
            columns = self._vector.dimensions_of[variable.node][variable.is_random]
            z[:, columns] = np.nan_to_num(levels[variable.is_random].T).clip(-_FURTHEST, _FURTHEST)
        return z
