"""What the errors of a surrogate's forecasts say of its variance."""

from collections.abc import Sequence

import numpy as np

from reldsl.learning.belief import Belief, Forecast
from reldsl.numerics.arrays import Array

# A run was aimed at the boundary if that lay within this many deviations of its forecast.
_AIMED_WITHIN = 3.0
# A run this many deviations from its forecast is a surprise, and counts for no more in the variance.
_SURPRISE = 4.0
# The variance is corrected by this many of the latest aimed runs; older ones tested older fits.
_RECENT = 10


def aimed_errors(forecasts: Sequence[Forecast]) -> Array:
    """Of the runs that were aimed at the boundary, each error in the deviations foretold."""
    errors = [np.empty(0)]
    for forecast in forecasts:
        margins, mean, std = forecast.runs.margins, forecast.mean, forecast.std
        is_aimed = np.isfinite(margins) & (np.abs(mean) < _AIMED_WITHIN * std)
        # A run on a plateau is foretold exactly, and tests no deviation.
        is_aimed &= margins != mean
        errors.append((margins - mean)[is_aimed] / std[is_aimed])
    return np.concatenate(errors)


def inflation(belief: Belief) -> float:
    """New runs are the only true test of the variance: the fit had not seen them."""
    recent = np.minimum(np.abs(aimed_errors(belief.forecasts)[-_RECENT:]), _SURPRISE)
    return max(1.0, float(np.sqrt(np.mean(recent**2)))) if len(recent) else 1.0


def is_surprising(forecast: Forecast) -> bool:
    margins = forecast.runs.margins
    is_far_off = np.abs(margins - forecast.mean) > _SURPRISE * forecast.std
    return bool((np.isfinite(margins) & is_far_off).any())
