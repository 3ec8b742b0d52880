"""A fit of one output and its followers, with what the runs that are left out say of it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from reldsl.responses.runs import Runs
from reldsl.support.arrays import Array
from reldsl.surrogates.choices import FittedKriging
from reldsl.surrogates.followers import Followers
from reldsl.surrogates.pieces import Pieces
from reldsl.surrogates.trends import PlateauLevels

if TYPE_CHECKING:
    from reldsl.learning.models.twin import Twin

# A leave-one-out residual counts for at most this many deviations, lest one kink set the variance.
_LARGEST_RESIDUAL = 5.0
# The process variance is an estimate: as with Student's t, it is raised by this over the runs that
# the trend leaves free, of which at least the second number are assumed.
_STUDENT_EXCESS, _FEWEST_FREE = 4, 0.5
# Axes are learnt only from more runs than they have entries, so this part of the runs is always left.
_LEAST_UNSPENT = 0.3
# As a part of the runs' spread: above the error that the least nugget leaves at a run, and too
# little to move a continuous response's pf by more than a few parts in a thousand.
_SAME_STEP = 2e-4


@dataclass(frozen=True)
class OutputFit:
    """The fit of one output, and of any that follow it. Their arrays have a row for each, the lead first."""

    fitted: FittedKriging
    # The box's outputs that it gives, and the features that they depend on.
    members: Array
    columns: Array
    # A factor on its standard deviation.
    caution: float
    # The runs that it was fitted to, and each run as all the others predict it.
    rows: Array
    held_out: Array
    # The root mean square error of that, over the spread of the runs.
    misfit: float
    # A run around which more runs would settle a piece of the trend, and how many.
    untested_piece: tuple[int, int] | None
    followers: Followers | None = None
    # Of its plateaus. The fit itself runs on beyond them.
    levels: PlateauLevels | None = None
    # It has a plateau, and too few runs off it to be fitted alone. Runs on a plateau foretell each
    # other, so this fit looks far better than it is.
    is_mostly_flat: bool = False
    # With a stepped input, the values of its runs in rising order. The output may be one of them with
    # a probability above 0, and a prediction that all but meets it must not miss a threshold there.
    steps: Array | None = None
    # The output's approximation at its runs, whether or not that guides it.
    approximated: Array | None = None
    # If its last input is an approximation: what gives that, and its place there.
    guide: "tuple[Twin, int] | None" = None

    def means(self, x: Array, lead: Array | None = None) -> Array:
        """The outputs' means as they are modelled, that is perhaps of their logarithms."""
        if self.followers is not None:
            return self.followers.means(x)
        return (self.fitted.kriging.mean(x) if lead is None else lead)[None]

    def outputs(self, means: Array, error: Array | float = 0.0) -> Array:
        """If the lead has this error."""
        lead = self.fitted.warp.back(modelled := means[0] + error)
        if self.steps is not None:
            levels = self.fitted.warp.forward(self.steps)
            nearest = np.interp(modelled, np.sort(levels), np.argsort(levels)).round()
            nearest = np.nan_to_num(nearest).astype(int)
            is_on_step = (
                np.abs(modelled - levels[nearest]) <= _SAME_STEP * self.fitted.kriging.spread
            )
            lead = np.where(is_on_step, self.steps[nearest], lead)
        if self.followers is None:
            return lead[None]
        # In place, since there may be thousands of them.
        values = np.empty(means.shape)
        np.multiply(self.followers.loadings[:, None], error, out=values[1:])
        values[1:] += means[1:]
        values[0] = lead
        self.followers.back(values[1:])
        return values


def output_fit(
    fitted: FittedKriging, members: Array, columns: Array, runs: Runs, rows: Array, x: Array
) -> OutputFit:
    """`rows` are the runs that it was fitted to, and `x` their features."""
    (residuals, variances), held_out = fitted.kriging.leave_one_out(), runs.outputs.T[members]
    modelled = fitted.warp.forward(held_out[0, rows])
    held_out[0, rows] = fitted.warp.back(modelled - residuals)
    misfit = float(np.sqrt(np.mean(residuals**2)) / modelled.std()) if np.ptp(modelled) else 0.0
    followers = None
    if len(members) > 1:
        followers = Followers.fit(fitted.kriging, held_out[1:, rows])
        held_out[1:, rows] = followers.held_out(held_out[1:, rows])
    caution, piece = _caution(fitted, residuals**2 / variances), _untested_piece(fitted, x, rows)
    return OutputFit(fitted, members, columns, caution, rows, held_out, misfit, piece, followers)


def _caution(fitted: FittedKriging, squared_residuals: Array) -> float:
    """A factor on the std for large residuals, and for the process variance being an estimate."""
    held_out = np.sqrt(np.mean(np.minimum(squared_residuals, _LARGEST_RESIDUAL**2)))
    free = max(fitted.kriging.factors.free, _FEWEST_FREE)
    # Learnt axes have seen the run that is left out, so its residual is too small by about this.
    runs, axes = len(squared_residuals), fitted.kriging.hyper.axes
    unspent = 1 if axes is None else max(1 - axes.size / runs, _LEAST_UNSPENT)
    return float(max(1.0, held_out) * np.sqrt(1 + _STUDENT_EXCESS / free) / unspent)


def _untested_piece(fitted: FittedKriging, x: Array, rows: Array) -> tuple[int, int] | None:
    trend = fitted.kriging.trend
    if fitted.is_exact and isinstance(trend, Pieces) and (piece := trend.untested_piece(x)):
        return int(rows[piece[0]]), piece[1]
    return None
