"""The factor on a surrogate's deviation that fits the errors of its latest forecasts.

Learning may well overstate its doubt, and a new fit may understate it. An audit is sharpest when the
chances that it starts from are right on average.
"""

import numpy as np
from scipy.special import ndtr

from reldsl.learning.belief import Belief
from reldsl.learning.forecasts import aimed_errors
from reldsl.learning.models.crashes import of_values
from reldsl.numerics.normal import MEAN_ABSOLUTE_NORMAL

# Older forecasts tested older fits. A label tells about half as much as a value.
_RECENT_VALUES, _RECENT_LABELS = 30, 80
# An error counts for at most this many deviations, and a scale of 1 for so many errors.
_LARGEST_ERROR, _PRIOR_ERRORS = 4.0, 4
# A fit that claims to be surer than those that were tested is believed to this power.
_GAIN_BELIEVED = 0.5
# The scales that are tried on labels, and how far from 1 one is expected to be, in logarithms.
_LOG_SCALES, _LOG_SCALE_SPREAD = np.linspace(-1.2, 1.5, 28), 0.3
# The chance that a label is wrong however sure its forecast was, lest one set the scale alone.
_BLUNDER = 0.005


class Calibration:
    """Values give a first factor. Labels then correct it, since only the errors that cross the
    boundary matter, and on a rough response the largest ones lie elsewhere."""

    def __init__(self) -> None:
        # Each aimed run's error in its deviations, and how open pf was to the fit that foretold it.
        self._errors: list[tuple[float, float]] = []
        # How many deviations, after the first factor, each run was foretold to lie on its side.
        self._scores: list[float] = []
        self._forecasts_seen, self._openness, self._by_values = 0, 0.0, 1.0

    def note(self, belief: Belief) -> None:
        new, has_values = belief.forecasts[self._forecasts_seen :], bool(of_values(belief.fitted))
        if self._openness:
            self._errors += [(abs(e), self._openness) for e in aimed_errors(new) if has_values]
            for forecast in new:
                margins = forecast.runs.margins
                scores = np.where(margins <= 0, -1, 1) * forecast.mean / forecast.std
                is_foretold = np.isfinite(margins) if has_values else ~np.isnan(margins)
                self._scores += list(scores[is_foretold] / self._by_values)
        self._forecasts_seen = len(belief.forecasts)
        self._openness = belief.population.relative_openness if belief.shows_boundary else 0.0
        self._by_values = self._factor_by_values()

    @property
    def scale(self) -> float:
        right = ndtr(np.array(self._scores[-_RECENT_LABELS:]) / np.exp(_LOG_SCALES)[:, None])
        prior = -((_LOG_SCALES / _LOG_SCALE_SPREAD) ** 2) / 2
        posterior = np.log(_BLUNDER + right).sum(axis=1) + prior
        return float(self._by_values * np.exp(_LOG_SCALES[posterior.argmax()]))

    def _factor_by_values(self) -> float:
        errors, then = np.reshape(self._errors[-_RECENT_VALUES:], (-1, 2)).T
        # An error that shocked a surer fit may be just what this one expects.
        ratios = then / (self._openness or 1.0)
        errors = errors * np.where(ratios < 1, ratios, ratios ** (1 - _GAIN_BELIEVED))
        total = np.minimum(errors, _LARGEST_ERROR).sum() / MEAN_ABSOLUTE_NORMAL
        return float((total + _PRIOR_ERRORS) / (len(errors) + _PRIOR_ERRORS))
