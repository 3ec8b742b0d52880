"""From the scores of a learning function to the next points, with pending points allowed for.

A run lowers the variance around it whatever its value. So each pick, and each pending point,
conditions the candidates' covariance by a rank-one downdate, which needs no run.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from reldsl.learning.belief import is_among
from reldsl.learning.candidates.base import Candidates
from reldsl.numerics.arrays import Array
from reldsl.surrogates.gaussian import deviations

# From the candidates' covariance, given the points picked so far, to their scores.
Score = Callable[[Array], Array]

# A pointwise batch comes from this many of the best, since a covariance grows with their square.
_SHORTLIST = 300
# Rounding must not take a variance below this part of what it was.
_LEAST_VARIANCE_LEFT = 1e-9


@dataclass(frozen=True)
class Batch:
    most: int = 1
    # It ends early at a score of this part of the first, or at this score.
    least_gain: float = 0.0
    least_score: float = -np.inf
    # Whether the point that ends it early is still run.
    keeps_last: bool = False


class LearningFunction(Protocol):
    def choose(self, candidates: Any, batch: Batch) -> Array:
        """Points that have not been asked for; none only if no candidate is left."""


@dataclass(frozen=True)
class Pointwise:
    """Scores each candidate by its own prediction. Larger is better."""

    score: Callable[[Any], Array]

    def scores(self, candidates: Candidates) -> Array:
        is_spent = is_among(candidates.points, candidates.belief.asked)
        scores = self.score(candidates)
        return np.where(is_spent | np.isnan(scores), -np.inf, scores)

    def best_score(self, candidates: Candidates) -> float:
        return float(self.scores(candidates).max(initial=-np.inf))

    def choose(self, candidates: Candidates, batch: Batch) -> Array:
        scores = self.scores(candidates)
        rows = np.argsort(-scores, kind="stable")[:_SHORTLIST]
        rows = rows[scores[rows] > -np.inf]
        if not len(rows) or (batch.most == 1 and not len(candidates.belief.promised)):
            return candidates.points[rows[:1]]

        def score(covariance: Array) -> Array:
            std = candidates.std.copy()
            std[rows] = deviations(covariance)
            return self.score(replace(candidates, std=std))[rows]

        points = candidates.points[rows]
        return points[greedy_batch(_given_pending(candidates, points), score, batch)]


@dataclass(frozen=True)
class LookAhead:
    """Scores each candidate by what a run there would tell of all the others."""

    scorer: Callable[[Any, Array], Score]

    def choose(self, candidates: Candidates, batch: Batch) -> Array:
        covariance = candidates.covariance
        if covariance is None or len(candidates.belief.promised):
            covariance = _given_pending(candidates, candidates.points)
        score = self.scorer(candidates, covariance)
        is_spent = is_among(candidates.points, candidates.belief.asked)
        rows = greedy_batch(
            covariance, lambda left: np.where(is_spent, -np.inf, score(left)), batch
        )
        return candidates.points[rows]


def greedy_batch(covariance: Array, score: Score, batch: Batch) -> list[int]:
    covariance, first = covariance.copy(), 0.0
    floor = _LEAST_VARIANCE_LEFT * covariance.diagonal()
    chosen: list[int] = []
    while len(chosen) < batch.most:
        scores = score(covariance)
        scores = np.where(np.isnan(scores), -np.inf, scores)
        scores[chosen] = -np.inf
        best = int(scores.argmax())
        if scores[best] == -np.inf:
            break
        first = first or float(scores[best])
        is_meagre = scores[best] <= batch.least_score or bool(
            chosen and batch.least_gain and scores[best] <= batch.least_gain * first
        )
        if not is_meagre or batch.keeps_last or not chosen:
            chosen.append(best)
        if is_meagre or len(chosen) == batch.most:
            break
        downdate(covariance, best, floor)
    return chosen


def _given_pending(candidates: Candidates, points: Array) -> Array:
    belief, count = candidates.belief, len(points)
    everything = np.concatenate([points, belief.promised])
    covariance = belief.model.joint(everything, 0, np.random.default_rng(0))[0]
    floor = _LEAST_VARIANCE_LEFT * covariance.diagonal()
    for row in range(count, len(everything)):
        downdate(covariance, row, floor)
    return covariance[:count, :count]


def downdate(covariance: Array, row: int, floor: Array) -> None:
    column = covariance[row] / deviations(covariance)[row]
    covariance -= np.outer(column, column)
    np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), floor))
