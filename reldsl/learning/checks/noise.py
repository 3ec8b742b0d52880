"""Tells noise from shape, by one run right beside another.

A few runs of a noisy solver look like short waves, which Kriging passes through and is then too sure
of. A smooth response changes over a tiny step as its slope foretells, and a noisy one does not.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from reldsl.estimates.estimate import Chooser
from reldsl.learning.answers import Pass, Request
from reldsl.learning.belief import Belief
from reldsl.learning.models.crashes import of_values
from reldsl.sampling.polyhedra import hazard
from reldsl.support.arrays import Array, central_differences, squared_norms

# In standard deviations: far below the length of any shape that a few hundred runs could learn.
_STEP = 0.001
# A slope is foretold to within the first part of itself if the response is smooth, and to within the
# second at a kink. Noise may do as well as that by luck, so a step between the two is made again.
_SLOPE_ERRORS, _MOST_STEPS = (0.3, 1.5), 2
# Noise is sought if the runs' leave-one-out errors could move pf by this part of target_cov. It is
# found if the step's error could by the second part, which is less since one error may be small by luck.
_SUSPECT, _FOUND = 0.5, 0.2
# In standard deviations: a fit with a shorter length scale has taken noise for shape, and foretells no
# slope to test.
_SHORTEST_SHAPE = 0.2
# The errors are those of so many runs, the nearest to the likely part of the boundary.
_NEAREST = 6


class _Step(NamedTuple):
    point: Array
    # Its margin if the response is smooth; the error that bears that out, and the one that shows noise.
    foretold: float
    smooth: float
    noisy: float

    def error(self, belief: Belief) -> float:
        """By how much its run missed the foretold margin; NaN while it is pending, or if it gave no value."""
        margin = belief.margin_at(self.point)
        return np.nan if margin is None else abs(margin - self.foretold)


class NoiseTest:
    def __init__(self, target_cov: float) -> None:
        self._target_cov = target_cov
        self._steps: list[_Step] = []
        self._has_short_waves = False

    def note(self, belief: Belief) -> Pass:
        """Marks the belief, if a step has shown noise."""
        is_shown = any(step.error(belief) > step.noisy for step in self._steps)
        return Pass(replace(belief, is_rough=belief.is_rough or is_shown or self._has_short_waves))

    def check(self, belief: Belief) -> Pass | Request:
        """When the surrogate's own interval is about to be the result: once, and again if that is unclear."""
        model, margins, frame = of_values(belief.model), belief.runs.margins, belief.frame
        failures, pf = belief.population.failures, belief.population.pf
        rows = np.flatnonzero(np.isfinite(margins))
        made = len(self._steps)
        is_open = made < _MOST_STEPS and all(
            step.error(belief) > step.smooth for step in self._steps
        )
        if not is_open or belief.needs_audit or model is None or not (len(rows) and len(failures)):
            return Pass(belief)
        likeliest = failures.points[squared_norms(frame.whitened(failures.points)).argmin()][None]
        slopes = frame.whitening.stretched(central_differences(model.margin, likeliest))
        if not (slope := float(np.linalg.norm(slopes))):
            return Pass(belief)
        u, beta = frame.whitened(belief.runs.u[rows]), -float(ndtri(min(pf, 0.5)))
        # In standard deviations, from the boundary and from as far out as the failures lie.
        beyond = np.sqrt(squared_norms(u)) - np.sqrt(beta**2 + belief.dimension - 1)
        rows = rows[np.argsort(np.abs(margins[rows]) / slope + np.maximum(beyond, 0))[:_NEAREST]]
        # The error of the margin that would move pf by target_cov.
        unit = self._target_cov * slope / hazard(beta)
        errors = margins[rows] - model.held_out_margins(belief.runs.u[rows], rows)
        if not np.sqrt(np.mean(errors**2)) > _SUSPECT * unit:
            return Pass(belief)
        shortest = min(fit.fitted.kriging.hyper.scales.min() for fit in model.fits)
        self._has_short_waves = shortest < _SHORTEST_SHAPE
        # Not the nearest twice, nor the first step's own run beside it.
        row = rows[-1 if made else 0]
        start = belief.runs.u[[row]]
        # Variables that only formulas take would add a slope that no noise can spoil.
        gradient = central_differences(model.margin, start)
        gradient = gradient * np.isin(np.arange(belief.dimension), frame.columns)
        if not (own_slope := float(np.linalg.norm(gradient))):
            return Pass(belief)
        point = start + _STEP * gradient / own_slope
        foretold = margins[row] + model.margin(point)[0] - model.margin(start)[0]
        smooth, at_a_kink = (error * _STEP * own_slope for error in _SLOPE_ERRORS)
        self._steps.append(_Step(point[0], float(foretold), smooth, max(_FOUND * unit, at_a_kink)))
        return Request.by(Chooser.GUARD, point)
