"""Runs each value of a discrete input that is likely enough to matter.

A value may stand for anything, such as a load case or a missing bolt, so its neighbours do not
vouch for it. A count is taken to act smoothly, and only its extremes are run.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr, ndtri

from reldsl.distributions.marginal import Marginal, probability_between
from reldsl.estimates.estimate import Chooser
from reldsl.learning.answers import Pass, Request
from reldsl.learning.belief import Belief
from reldsl.learning.checks.planes import reach_for
from reldsl.learning.estimators import ROUGH_COV
from reldsl.problem.graph import ancestry
from reldsl.problem.kinks import MOST_VALUES
from reldsl.responses.black_box import BlackBox
from reldsl.support.arrays import Array

# The other variables go towards failure as far as the value's probability leaves room for, in
# these shares of that distance, and stop where the surrogate foretells failure.
_DEPTHS = np.linspace(0, 1, 11)
# A value tells of itself well short of failure; and with the others scattered by this much, of
# those that act only together with it, as Q does in B * Q.
_DEPTH_WITH_VALUES, _SCATTER = 0.6, 0.7
# Of the probability that just matters: rarer values do not, even some dozens together.
_RAREST = 0.03


class UntriedValues:
    def __init__(
        self, box: BlackBox, target_cov: float, sees_values: bool, rng: np.random.Generator
    ) -> None:
        self._vector, self._target_cov = box.vector, target_cov
        self._sees_values, self._rng = sees_values, rng
        reached = set(ancestry(box.inputs))
        self._variables = [v for v in box.vector.variables if v.is_discrete and v.node in reached]
        self._asked: set[tuple[int, float]] = set()

    def check_early(self, belief: Belief) -> Pass | Request:
        return self.check(belief) if belief.population.surrogate_cov < ROUGH_COV else Pass(belief)

    def check(self, belief: Belief) -> Pass | Request:
        return self.check_within(belief, reach_for(belief.population.pf, self._target_cov))

    def check_within(self, belief: Belief, reach: float) -> Pass | Request:
        if not self._variables:
            return Pass(belief)
        points = [self._point(belief, reach, *untried) for untried in self._untried(belief, reach)]
        return (
            Request.by(Chooser.GUARD, np.array(points), not self._sees_values)
            if points
            else Pass(belief)
        )

    def _untried(self, belief: Belief, reach: float) -> Iterator[tuple[int, float, float]]:
        """The dimension, a score and the probability of each such value."""
        runs = belief.runs
        made = self._vector.to_scores(runs[np.isfinite(runs.margins)].located)
        for variable in self._variables:
            for place, dimension in enumerate(self._vector.dimensions_of[variable.node].tolist()):
                marginal = None if variable.is_conditional else variable.marginal.element(place)
                for low, score, high, share in _steps(marginal, reach) if dimension >= 0 else ():
                    # A label says only that one point is safe, so it is always asked for.
                    is_seen = ((low < made[:, dimension]) & (made[:, dimension] <= high)).any()
                    key = dimension, low if marginal else np.sign(score)
                    if key not in self._asked and not (is_seen and self._sees_values):
                        self._asked.add(key)
                        yield dimension, score, share

    def _point(
        self, belief: Belief, reach: float, dimension: int, score: float, share: float
    ) -> Array:
        failures, vector = belief.population.failures, self._vector
        way = failures.weights @ vector.to_scores(failures.points)
        way[dimension] = 0.0
        room = max(float(-ndtri(min(ndtr(-reach) / share, 0.5))), 0.0)
        scores = np.outer(_DEPTHS * room, way / (np.linalg.norm(way) or 1.0))
        if self._sees_values:
            scores = _DEPTH_WITH_VALUES * scores + _SCATTER * self._rng.standard_normal(len(way))
        scores[:, dimension] = score
        points = np.nan_to_num(vector.from_scores(scores), posinf=0.0, neginf=0.0)
        is_safe = np.logical_and.accumulate(belief.model.margin(points) > 0)
        return points[max(int(is_safe.sum()) - 1, 0)]


def _steps(marginal: Marginal | None, reach: float) -> list[tuple[float, float, float, float]]:
    """For each value: the scores at which it starts, lies and ends, and its probability.

    A conditional variable has no fixed steps, and is run far out on either side.
    """
    if marginal is None:
        share = float(ndtr(-reach))
        return [(-np.inf, -reach, -reach, share), (reach, reach, np.inf, share)]
    values = marginal.steps(reach)[0]
    if marginal.family.parameters or len(values) > MOST_VALUES:
        values = np.unique(values[[0, -1]])
    low, high = marginal.step_at(values)
    shares = probability_between(low, high)
    rows = zip(low, marginal.score_at(values), high, shares, strict=True)
    return [row for row in rows if row[-1] > _RAREST * ndtr(-reach)]
