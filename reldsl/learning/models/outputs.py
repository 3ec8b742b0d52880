"""Our surrogate: Kriging of each output of the black box, which serves every event."""

from collections.abc import Sequence

import numpy as np

from reldsl.evaluation.black_box.box import BlackBox
from reldsl.evaluation.black_box.runs import Runs
from reldsl.learning.belief import Belief, Forecast
from reldsl.learning.models.composed import ComposedMargin, OutputFit
from reldsl.learning.models.features import Features
from reldsl.learning.recipe import Surrogate
from reldsl.numerics.arrays import Array
from reldsl.surrogates.gaussian import MarginModel
from reldsl.surrogates.pieces import Pieces
from reldsl.surrogates.selection import Fitted, Selector

# A run was aimed at the boundary if that lay within this many deviations of its forecast.
_AIMED_WITHIN = 3.0
# A run this many deviations from its forecast is a surprise, and counts for no more in the variance.
_SURPRISE = 4.0
# The variance is corrected by this many of the latest aimed runs; older ones tested older fits.
_RECENT = 10
# A leave-one-out residual counts for at most this many deviations, lest one kink set the variance.
_LARGEST_RESIDUAL = 5.0
# The process variance is an estimate: as with Student's t, it is raised by this over the runs that
# the trend leaves free, of which at least the second number are assumed.
_STUDENT_EXCESS, _FEWEST_FREE = 4, 0.5
# Inputs that agree to this many decimals are one run, and would make the fit singular.
_DECIMALS = 9
# An output of constants alone has one run, which is repeated so that a fit sees no spread in it.
_REPEATS = 8


class OutputKriging(Surrogate):
    def __init__(
        self, box: BlackBox, features: Features, kernel: str, trend: str, rng: np.random.Generator
    ) -> None:
        self._box, self._features = box, features
        self._columns = [
            box.columns_of(node) & features.varies for node in box.outputs for _ in range(node.size)
        ]
        # An output of constants alone is fitted as a constant function of any input.
        self._columns = [
            columns if columns.any() else np.arange(len(columns)) == 0 for columns in self._columns
        ]
        self._selectors = [Selector(kernel, trend, rng) for _ in self._columns]
        self._fits: list[OutputFit] = []

    def fit(self, beliefs: Sequence[Belief], review: bool) -> list[MarginModel | None]:
        self._fits = self._fit_outputs(beliefs[0].runs, review)
        return [
            ComposedMargin(self._box, self._features, b.event.margin, self._fits, _inflation(b))
            if self._fits
            else None
            for b in beliefs
        ]

    def describe(self) -> dict[str, str]:
        names = self._box.output_names
        return {n: fit.fitted.choice.in_words for n, fit in zip(names, self._fits, strict=False)}

    def is_surprised_by(self, forecast: Forecast) -> bool:
        margins = forecast.runs.margins
        is_far_off = np.abs(margins - forecast.mean) > _SURPRISE * forecast.std
        return bool((np.isfinite(margins) & is_far_off).any())

    def _fit_outputs(self, runs: Runs, review: bool) -> list[OutputFit]:
        """None at all while some output has fewer than two values."""
        features = self._features
        spaces = {space: features.of_inputs(runs.inputs, space) for space in features.spaces}
        fits = []
        for y, selector, columns in zip(
            runs.outputs.T, self._selectors, self._columns, strict=True
        ):
            rows = np.flatnonzero(np.isfinite(y) & np.isfinite(runs.inputs).all(axis=1))
            rounded = spaces["normal"][rows][:, columns].round(_DECIMALS)
            rows = rows[np.sort(np.unique(rounded, axis=0, return_index=True)[1])]
            if not len(rows) or (len(rows) == 1 and features.varies[columns].any()):
                return []
            rows = np.repeat(rows, _REPEATS) if len(rows) == 1 else rows
            own = {space: x[rows][:, columns] for space, x in spaces.items()}
            fitted, held_out = selector.fit(own, y[rows], review), y.copy()
            residuals, variances = fitted.kriging.leave_one_out()
            held_out[rows] = fitted.warp.back(fitted.warp.forward(y[rows]) - residuals)
            caution = _caution(fitted, residuals**2 / variances)
            piece = _untested_piece(fitted, own[fitted.choice.space], rows)
            fits.append(OutputFit(fitted, columns, caution, held_out, piece))
        return fits


def aimed_errors(belief: Belief) -> Array:
    """Of the runs that were aimed at the boundary, each error in the deviations foretold."""
    errors = [np.empty(0)]
    for forecast in belief.forecasts:
        margins, mean, std = forecast.runs.margins, forecast.mean, forecast.std
        is_aimed = np.isfinite(margins) & (np.abs(mean) < _AIMED_WITHIN * std)
        errors.append((margins - mean)[is_aimed] / std[is_aimed])
    return np.concatenate(errors)


def _inflation(belief: Belief) -> float:
    """New runs are the only true test of the variance: the fit had not seen them."""
    recent = np.minimum(np.abs(aimed_errors(belief)[-_RECENT:]), _SURPRISE)
    return max(1.0, float(np.sqrt(np.mean(recent**2)))) if len(recent) else 1.0


def _caution(fitted: Fitted, squared_residuals: Array) -> float:
    """A factor on the std for large residuals, and for the process variance being an estimate."""
    held_out = np.sqrt(np.mean(np.minimum(squared_residuals, _LARGEST_RESIDUAL**2)))
    free = max(fitted.kriging.factors.free, _FEWEST_FREE)
    return float(max(1.0, held_out) * np.sqrt(1 + _STUDENT_EXCESS / free))


def _untested_piece(fitted: Fitted, x: Array, rows: Array) -> tuple[int, int] | None:
    trend = fitted.kriging.trend
    if fitted.is_exact and isinstance(trend, Pieces) and (piece := trend.untested_piece(x)):
        return int(rows[piece[0]]), piece[1]
    return None
