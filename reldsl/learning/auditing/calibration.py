"""The factor on a surrogate's deviation that fits the errors of its latest forecasts.

Learning may well overstate its doubt, and a new fit may understate it. An audit is sharpest when the
chances that it starts from are right on average.
"""

import numpy as np
from scipy.special import ndtr

from reldsl.learning.belief import Belief
from reldsl.learning.models.outputs import aimed_errors
from reldsl.numerics.normal import MEAN_ABSOLUTE_NORMAL
from reldsl.surrogates.classifier import Classifier

# Older forecasts tested older fits. A label tells about half as much as a value.
_RECENT_VALUES, _RECENT_LABELS = 30, 80
# An error counts for at most this many deviations, and a scale of 1 for so many errors.
_LARGEST_ERROR, _PRIOR_ERRORS = 4.0, 4
# A fit that claims to be surer than those that were tested is believed to this power.
_GAIN_BELIEVED = 0.5
# The scales that are tried on labels, and how far from 1 one is expected to be, in logarithms.
_LOG_SCALES, _LOG_SCALE_SPREAD = np.linspace(-1.2, 1.5, 28), 0.4
# The chance that a label is wrong however sure its forecast was, lest one set the scale alone.
_BLUNDER = 0.005


class Calibration:
    def __init__(self) -> None:
        # Each aimed run's error in its deviations, and how open pf was to the fit that foretold it.
        self._errors: list[tuple[float, float]] = []
        self._forecasts_seen, self._openness = 0, 0.0

    def note(self, belief: Belief) -> None:
        new = aimed_errors(belief.forecasts[self._forecasts_seen :])
        self._errors += [(abs(error), self._openness) for error in new if self._openness]
        self._forecasts_seen = len(belief.forecasts)
        self._openness = belief.population.relative_openness if belief.shows_boundary else 0.0

    def scale(self, belief: Belief) -> float:
        if isinstance(belief.model, Classifier):
            return _by_labels(belief)
        errors, then = np.reshape(self._errors[-_RECENT_VALUES:], (-1, 2)).T
        # An error that shocked a surer fit may be just what this one expects.
        ratios = then / (self._openness or 1.0)
        errors = errors * np.where(ratios < 1, ratios, ratios ** (1 - _GAIN_BELIEVED))
        total = np.minimum(errors, _LARGEST_ERROR).sum() / MEAN_ABSOLUTE_NORMAL
        return float((total + _PRIOR_ERRORS) / (len(errors) + _PRIOR_ERRORS))


def _by_labels(belief: Belief) -> float:
    scores = [np.empty(0)]
    for forecast in belief.forecasts:
        margins = forecast.runs.margins
        signs = np.where(margins <= 0, -1.0, 1.0)
        scores.append((signs * forecast.mean / forecast.std)[~np.isnan(margins)])
    right = ndtr(np.concatenate(scores)[-_RECENT_LABELS:] / np.exp(_LOG_SCALES)[:, None])
    posterior = np.log(_BLUNDER + right).sum(axis=1) - (_LOG_SCALES / _LOG_SCALE_SPREAD) ** 2 / 2
    return float(np.exp(_LOG_SCALES[posterior.argmax()]))
