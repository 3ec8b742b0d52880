"""Tests a fit about runs whose outputs lie far from all the others, before a statistic may rest on it.

A far probe that meets a large loss shows neither where that begins nor how it grows. A ramp passes through
the runs as well as a jump does, and the two give means and far quantiles that differ manyfold.
"""

from typing import NamedTuple

import numpy as np

from reldsl.learning.belief import Belief, is_among
from reldsl.learning.frame import PosteriorFrame
from reldsl.learning.models.composed import ComposedMargin
from reldsl.problem.graph import ancestry
from reldsl.responses.black_box import BlackBox
from reldsl.sampling.designs import farthest_first
from reldsl.sampling.sample import Sample, weighted_quantiles
from reldsl.support.arrays import Array, squared_norms

# Scores are distances from the median in robust deviations. A plane's is at most the run's radius, and an
# outlier's is over so many times one more than that. From the second number on, a value is in the tail.
_OUTLYING, _IN_TAIL = 2.0, 3.0
# A normal deviation over the mean distance from the median.
_NORMAL_RATIO = 1.25
# A round has so many tests on the way out to outliers, and as many at random in the tail.
_TESTS = 2
_ALONG = np.linspace(0.05, 0.95, 37)
# A forecast may be off by so many of its deviations, and this part of its distance from the median.
_DEVIATIONS, _SLACK = 3.0, 0.05
# Once a test has failed, so many rounds must pass in a row.
_ROUNDS_AFTER_A_MISS = 3


class _Round(NamedTuple):
    points: Array
    # A row for each point, and a column for each output.
    means: Array
    tolerances: Array


class OutlierTests:
    def __init__(self, box: BlackBox) -> None:
        used = set(ancestry(measure.value for measure in box.responses.problem.measures))
        self._box = box
        self._round: _Round | None = None
        self._is_used = np.repeat([n in used for n in box.outputs], [n.size for n in box.outputs])
        self._rounds_due, self.has_missed = 1, False

    def hear(self, belief: Belief) -> None:
        """Judges the last round once all its runs have ended. One without a value says nothing."""
        if self._round is None or is_among(self._round.points, belief.pending).any():
            return
        (points, means, tolerances), self._round, runs = self._round, None, belief.runs
        made, rows = np.nonzero((points[:, None] == runs.u).all(axis=2))
        if len(made):
            self.has_missed = bool(
                (np.abs(runs.outputs[rows] - means[made]) > tolerances[made]).any()
            )
            self._rounds_due = _ROUNDS_AFTER_A_MISS if self.has_missed else self._rounds_due - 1

    def wanted(
        self,
        belief: Belief,
        model: ComposedMargin,
        sample: Sample,
        frame: PosteriorFrame,
        rng: np.random.Generator,
    ) -> _Round | None:
        """The next round; None if there is no outlier, or the fit has passed. `sample` has the tails."""
        if self._rounds_due <= 0 or not self._is_used.any():
            return None

        def predicted(u: Array) -> Array:
            return model.predict_outputs(self._box.inputs_at(u), with_std=False)[0].T

        outputs, weights = predicted(sample.points), sample.weights / sample.weights.sum()
        medians = weighted_quantiles(outputs.T, weights, np.array([0.5]))[0]
        spreads = _NORMAL_RATIO * weights @ np.nan_to_num(np.abs(outputs - medians))

        def scores(values: Array) -> Array:
            # Rounding makes no outlier of a constant.
            scales = spreads + 1e-12 * np.abs(medians) + 1e-150
            return np.nan_to_num(np.abs(values - medians) / scales) * self._is_used

        runs = belief.runs[np.flatnonzero(np.isfinite(belief.runs.u).all(axis=1))]
        radii = np.sqrt(squared_norms(frame.placed(runs.u)))
        is_outlying = scores(runs.outputs) > _OUTLYING * (1 + radii[:, None])
        if not (columns := is_outlying.any(axis=0)).any():
            self.has_missed = False
            return None
        points, centre = [], weights @ sample.points
        outliers = runs.u[is_outlying.any(axis=1)]
        for outlier in outliers[farthest_first(outliers, centre[None], _TESTS)[0]]:
            # Where the fit's tail adds most to a mean; a fit that has none is tested halfway.
            way = centre + (_ALONG + rng.uniform(0, 0.02))[:, None] * (outlier - centre)
            excess = (scores(predicted(way))[:, columns].max(axis=1) - _IN_TAIL).clip(0)
            parts = excess * np.exp(-squared_norms(frame.placed(way)) / 2)
            points.append(way[parts.argmax() if parts.any() else len(way) // 2])
        if (parts := weights * (scores(outputs)[:, columns].max(axis=1) - _IN_TAIL).clip(0)).any():
            points += [*Sample(sample.points, parts).resampled(_TESTS, rng)]
        chosen = np.unique(points, axis=0)
        means, stds = map(np.transpose, model.predict_outputs(self._box.inputs_at(chosen)))
        tolerances = _DEVIATIONS * stds + _SLACK * (np.abs(means - medians) + spreads)
        return _Round(chosen, means, np.where(columns, tolerances, np.inf))

    def begin(self, round: _Round) -> Array:
        """The points to run; none while an earlier round is in flight."""
        if self._round is not None:
            return round.points[:0]
        self._round = round
        return round.points
