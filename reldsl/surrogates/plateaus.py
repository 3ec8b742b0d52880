"""Runs on a plateau count as bounds, and not as values.

Damage that has not begun is 0, and a crack ends at the wall's thickness. Such a response is a smooth
one cut off at a level, and a stationary kernel spends its runs on the two edges. So only the runs
between the levels are fitted. A run on a plateau says that the smooth response lies beyond its level.
"""

from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr

from reldsl.support.arrays import Array, normal_density
from reldsl.surrogates.choices import FittedKriging
from reldsl.surrogates.gaussian import deviations
from reldsl.surrogates.kriging import Kriging
from reldsl.surrogates.trends import PlateauLevels

# Two runs may round to the same extreme value; three hardly do.
_FEWEST_ON_PLATEAU = 3
# Between the levels there must be enough runs for a plane, and this many more.
_SPARE_RUNS = 3
# A bound that the fit keeps by this many deviations tells it nothing. With fewer, the little doubt
# that is left over the body of the distribution would outweigh a rare failure.
_KEPT = 6.0
# A bound that is broken by more than this many deviations is met just at its level.
_FARTHEST_BROKEN = 20.0


def plateau_levels(y: Array, dimension: int) -> PlateauLevels | None:
    """The lower and upper level, each infinite if there is none; None if all runs count as values."""
    low, high = _repeated_ends(y)
    between = len(np.unique(y[(y > low) & (y < high)]))
    return (low, high) if has_plateau(y) and between >= dimension + _SPARE_RUNS else None


def has_plateau(y: Array) -> bool:
    return bool(np.isfinite(_repeated_ends(y)).any())


def _repeated_ends(y: Array) -> PlateauLevels:
    low, high = (
        float(level) if (y == level).sum() >= _FEWEST_ON_PLATEAU else none
        for level, none in ((y.min(), -np.inf), (y.max(), np.inf))
    )
    return low, high


def with_bounds(fitted: FittedKriging, x: Array, y: Array, levels: PlateauLevels) -> FittedKriging:
    """`fitted` is to the runs between the levels, and `x` and `y` are all the runs. Each bound that
    it may break becomes a run at the mean of what the bound leaves, the worst first."""
    warp, kriging, is_value = fitted.warp, fitted.kriging, (y > levels[0]) & (y < levels[1])
    bounds = warp.forward(y[~is_value])
    sides, beyond = np.where(y[~is_value] == levels[1], 1.0, -1.0), x[~is_value]
    mean, covariance = kriging.mean(beyond), kriging.covariance(beyond)
    # No variance is below the nugget's, though rounding may take it to 0 or less.
    least = kriging.spread * np.sqrt(kriging.factors.variance * kriging.factors.nugget)
    imputed: dict[int, float] = {}
    while len(imputed) < len(beyond):
        std = np.maximum(deviations(covariance), least)
        scores = sides * (mean - bounds) / std
        scores[list(imputed)] = np.inf
        if scores[row := int(scores.argmin())] > _KEPT:
            break
        score, shift = scores[row], bounds[row] - mean[row]
        if score > -_FARTHEST_BROKEN:
            shift = sides[row] * std[row] * normal_density(score) * np.exp(-log_ndtr(score))
        imputed[row], column = mean[row] + shift, (covariance[row] / std[row]).clip(-std, std)
        mean, covariance = mean + column * shift / std[row], covariance - np.outer(column, column)
    if not imputed:
        return fitted
    points = np.concatenate([x[is_value], beyond[list(imputed)]])
    values = np.append(warp.forward(y[is_value]), list(imputed.values()))
    return replace(
        fitted, kriging=Kriging(points, values, kriging.kernel, kriging.trend, kriging.hyper)
    )
