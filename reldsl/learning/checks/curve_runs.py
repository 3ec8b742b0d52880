"""Curves along an axis for a classifier, which knows whether a point fails but not from which place on.

Runs are drawn from its failures, and each tells that. Their shares of pf give the curves.
"""

from dataclasses import replace

import numpy as np

from reldsl.estimates.along import CurveTally
from reldsl.estimates.estimate import Chooser, Estimate
from reldsl.learning.answers import Pass, Request
from reldsl.learning.belief import Belief, is_among
from reldsl.learning.models.crashes import of_values
from reldsl.responses.black_box import BlackBox
from reldsl.responses.states import StateReader
from reldsl.sampling.sample import binomial_interval

# They bound a place at which none of them fails to a tenth of pf, and cost a third of a usual solve.
_RUNS = 30
_GROUNDS = "curve runs"


class CurveRuns:
    def __init__(self, box: BlackBox, rng: np.random.Generator) -> None:
        self._box, self._rng = box, rng
        self._points = np.empty((0, box.vector.dimension))

    def _reader(self, belief: Belief) -> StateReader | None:
        """None unless curves are asked of a classifier."""
        box, is_classified = self._box, belief.tracked and not of_values(belief.fitted)
        if belief.target.is_prior or not (
            is_classified and box.has_simulators and box.query.wants_curves
        ):
            return None
        reader = StateReader(belief.population.reader.responses)
        return reader if reader.places else None

    def check(self, belief: Belief) -> Pass | Request:
        self._points = np.concatenate(belief.inherited(_GROUNDS) or [self._points])
        reader, count = self._reader(belief), int(min(_RUNS, belief.room))
        if len(self._points) or not (
            reader and reader.places > 1 and count and belief.shows_boundary
        ):
            return Pass(belief)
        drawn = belief.population.failures.resampled(count, belief.fresh(self._rng))
        self._points = np.unique(drawn, axis=0)
        return replace(Request.by(Chooser.LEARNING, self._points), grounds={_GROUNDS: self._points})

    def with_curves(self, belief: Belief, estimate: Estimate) -> Estimate:
        reader, runs = self._reader(belief), belief.runs[belief.runs.margins <= 0]
        if reader is None or not (estimate.pf > 0 and estimate.interval):
            return estimate
        # On an axis of one point all failures are alike.
        runs = runs[is_among(runs.u, self._points) | (reader.places == 1)]
        if not len(runs):
            return estimate
        states, tally = (
            reader.of(self._box.evaluated(runs)),
            CurveTally(reader.places, explored=True),
        )
        tally.add(np.full(len(runs), estimate.pf / len(runs)), states.failing, states.first)
        tally.add_survivors(1 - estimate.pf)
        with np.errstate(divide="ignore"):
            widths = np.abs(np.log(np.divide(estimate.interval, estimate.pf)))
        curves = tally.curves().widened(*widths)
        # The draws weigh alike, so an exact bound holds where few have failed.
        counts = (states.first <= np.arange(reader.places)[:, None]).sum(axis=1)
        tops = np.array([binomial_interval(count, len(runs))[1] for count in counts])
        curves.highs[0] = np.minimum(curves.highs[0], tops * estimate.interval[1])
        return replace(estimate, over=curves.ending_in(estimate.pf, estimate.interval))
