"""Fits one output with a given choice, from where like fits ended, and scores it."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np

from reldsl.support.arrays import Array
from reldsl.surrogates.chaos import Chaos, fit_chaos
from reldsl.surrogates.choices import (
    CHAOS,
    MODES,
    PIECES,
    POLYNOMIALS,
    SPACINGS,
    Aid,
    Choice,
    FittedKriging,
    Stage,
)
from reldsl.surrogates.kriging import (
    Hyperparameters,
    Kriging,
    level_and_spread,
    log_prior,
    usual_scales,
)
from reldsl.surrogates.pieces import MOST_INPUTS, Pieces, fit_modes, fit_pieces
from reldsl.surrogates.ridges import fit_index, fit_squares
from reldsl.surrogates.trends import (
    Additive,
    Guided,
    PlateauLevels,
    Polynomial,
    Trend,
    Warp,
    plain_log,
    shifted_log,
    term_count,
)

_MAX_TERMS = 300
# Shapes are searched for, so a good score can be luck; this is their handicap in log density.
_HANDICAP = 3.0
# Each entry of a learnt axis is fitted to the runs, and gains up to about this by luck alone.
_AXIS_HANDICAP = 1.5
# A fit that calls for an audit must gain this much a run: a third less deviation.
_LEAST_GAIN = 0.4
# During an audit it need only foretell new runs better, which axes and modes did from these gains on.
_AXES_LUCK, _MODES_LUCK = 0.2, 0.05
# Enough to keep runs that lie close together from dictating a steep slope.
_ROUGH_NUGGET = 1e-4


class TrialFits:
    spaces: Mapping[str, Array]
    y: Array

    def __init__(
        self, is_trend_fixed: bool, levels: PlateauLevels, rng: np.random.Generator
    ) -> None:
        self._is_trend_fixed, self._levels, self._rng = is_trend_fixed, levels, rng
        self._starts: dict[tuple[str, str], Hyperparameters] = {}
        self._shapes: dict[tuple[str, str, str], Any] = {}
        self._fresh: dict[tuple[str, str, str], tuple[Warp, Trend] | None] = {}

    def take(self, spaces: Mapping[str, Array], y: Array, stage: Stage = Stage.USUAL) -> None:
        """The runs that the next fits are to."""
        self.spaces, self.y, self._stage, self._fresh = spaces, y, stage, {}
        self._shifted_log = cache(lambda space: shifted_log(spaces[space], y, self._levels))

    def remember(self, fitted: FittedKriging) -> None:
        if not fitted.choice.has_axes:
            self._starts[fitted.choice.kernel, fitted.choice.trend] = fitted.kriging.hyper

    def fit(
        self, choice: Choice, steps: int, start: Hyperparameters | None = None
    ) -> FittedKriging | None:
        """A fit with this choice; None if it does not suit these runs. A choice with axes needs a `start`."""
        shape = choice.space, choice.trend, choice.warp
        if shape not in self._fresh:
            self._fresh[shape] = self._shape(choice)
        if (found := self._fresh[shape]) is None:
            return None
        (warp, trend), x = found, self.spaces[choice.space]
        start = start or self._starts.get((choice.kernel, choice.trend))
        kriging = Kriging.fit(x, warp.forward(self.y), choice.kernel, trend, start, steps)
        score = _score(kriging, warp.log_slopes(self.y), x.shape[1])
        score -= _HANDICAP * ((choice.trend not in POLYNOMIALS) + (choice.warp == "shifted"))
        score -= trend.handicap if isinstance(trend, Chaos) else 0.0
        if (axes := kriging.hyper.axes) is not None:
            score -= _AXIS_HANDICAP * axes.size
        if choice.needs_audit:
            luck = _AXES_LUCK if choice.has_axes else _MODES_LUCK
            score -= len(x) * (luck if self._stage == Stage.AUDITED else _LEAST_GAIN)
        fitted = FittedKriging(choice, warp, kriging, score)
        if steps:
            self.remember(fitted)
        return fitted

    def _shape(self, choice: Choice) -> tuple[Warp, Trend] | None:
        x, y = self.spaces[choice.space], self.y
        warp = (
            Warp()
            if choice.warp == "none"
            else plain_log(y, self._levels)
            if choice.warp == "log"
            else self._shifted_log(choice.space)
        )
        if warp is None:
            return None
        level, spread = level_and_spread(warp.forward(y))
        key = choice.space, choice.trend, choice.warp
        standard = (warp.forward(y) - level) / spread
        trend = self._trend(choice.trend, x, standard, self._shapes.get(key))
        if choice.aid is Aid.APPROXIMATION and isinstance(trend, Polynomial):
            trend = Guided.of(trend, x, standard)
        self._shapes[key] = trend
        return None if trend is None else (warp, trend)

    def _trend(self, name: str, x: Array, y: Array, last: Any) -> Trend | None:
        count, dimension = x.shape
        if name in POLYNOMIALS:
            is_free = name in ("constant", "linear") or self._is_trend_fixed
            fits = term_count(Polynomial(name), dimension) <= count - 2
            return Polynomial(name) if is_free or fits else None
        if name in SPACINGS:
            additive = Additive(SPACINGS[name])
            return (
                additive if term_count(additive, dimension) <= min(2 * count, _MAX_TERMS) else None
            )
        if count < dimension + 5 or not y.any():
            return None
        if name == CHAOS:
            return fit_chaos(x, y) if dimension <= MOST_INPUTS else None
        if name == MODES:
            return fit_modes(x, y, last, self._rng) if 1 < dimension <= MOST_INPUTS else None
        if name == "index":
            return fit_index(x, y, last) if dimension > 1 else None
        if name == "squares":
            return fit_squares(x, y, last) if dimension > 2 else None
        kind, sign = PIECES[name]
        if kind == "curved":
            kind = "full" if dimension <= 4 else "radial"
        pieces: Pieces | None = fit_pieces(x, y, Polynomial(kind), sign, last, self._rng)
        return pieces


def rough_fit(x: Array, y: Array, space: str) -> FittedKriging:
    """A fit with nothing chosen or tuned, so that it serves any output and never swings between runs."""
    hyper = Hyperparameters(usual_scales(x.shape[1], x.shape[1]), _ROUGH_NUGGET)
    kriging = Kriging(x, y, "matern32", Polynomial("linear"), hyper)
    return FittedKriging(Choice("matern32", space, "linear", "none"), Warp(), kriging, -np.inf)


def held_out_score(kriging: Kriging, log_slopes: Array) -> float:
    """The log density of each run as the others predict it, in the units before a warp with these slopes."""
    residuals, variances = kriging.leave_one_out()
    misfits = np.log(variances) + np.minimum(residuals**2 / variances, 25)
    return float(-misfits.sum() / 2 + log_slopes.sum())


def _score(kriging: Kriging, log_slopes: Array, dimension: int) -> float:
    """Leave-one-out log density, averaged with the marginal likelihood.

    Leave-one-out alone rewards a trend that has almost as many terms as there are runs, because
    its few free residuals are then counted once for each run.
    """
    count, factors, held_out = len(log_slopes), kriging.factors, held_out_score(kriging, log_slopes)
    evidence = factors.log_likelihood - count * np.log(kriging.spread) + log_slopes.sum()
    trust = 0.5 * np.clip((factors.free - 2) / count, 0, 1)
    return float(trust * held_out + (1 - trust) * evidence + log_prior(kriging, dimension))
