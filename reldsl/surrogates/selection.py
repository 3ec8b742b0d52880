"""Chooses kernel, input space, trend and warp for one output, and keeps them up to date."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from reldsl.numerics.arrays import Array
from reldsl.surrogates.kernels import KERNEL_NAMES
from reldsl.surrogates.kriging import Hyperparameters, Kriging, level_and_spread, log_prior
from reldsl.surrogates.pieces import Pieces, fit_pieces
from reldsl.surrogates.ridges import fit_index, fit_squares
from reldsl.surrogates.trends import EXACT_MISFIT, Additive, Polynomial, Trend, term_count
from reldsl.surrogates.warps import Warp, plain_log, shifted_log

_POLYNOMIALS = ("constant", "linear", "radial", "quadratic", "full")
# The polynomial of each piece, and whether the response is their least or their greatest.
_PIECES = {
    f"{name} {kind}": (kind, sign)
    for name, sign in (("least", 1.0), ("greatest", -1.0))
    for kind in ("linear", "curved")
}
_SPACINGS = {"additive": 1.5, "fine additive": 0.3}
_TRENDS = (*_POLYNOMIALS[1:], *_SPACINGS, "index", "squares", *_PIECES)
_TREND_NAMES = {
    "radial": "radial quadratic",
    "quadratic": "diagonal quadratic",
    "full": "full quadratic",
    "index": "single-index",
    "squares": "squared-ridge",
    **{name: "piecewise " + ("linear" if "linear" in name else "quadratic") for name in _PIECES},
}
_MAX_TERMS = 300
_GROWTH_BETWEEN_REVIEWS = 1.12
_FINALISTS = 3
# Shapes are searched for, so a good score can be luck; this is their handicap in log density.
_HANDICAP = 3.0


class Choice(NamedTuple):
    kernel: str
    space: str
    trend: str
    warp: str

    @property
    def in_words(self) -> str:
        response = {"none": "", "log": " of its logarithm", "shifted": " of its shifted logarithm"}
        space = {"normal": "normal scores", "physical": "physical values"}[self.space]
        trend = _TREND_NAMES.get(self.trend, self.trend)
        return f"Kriging{response[self.warp]} on {space}: {KERNEL_NAMES[self.kernel]} kernel, {trend} trend"


@dataclass(frozen=True)
class Fitted:
    choice: Choice
    warp: Warp
    kriging: Kriging
    score: float

    @property
    def is_exact(self) -> bool:
        factors = self.kriging.factors
        return factors.variance < EXACT_MISFIT and factors.free > 1.5


class Selector:
    def __init__(self, kernel: str, trend: str, rng: np.random.Generator) -> None:
        """Either may be `auto`."""
        self._kernels = ("matern52", "gaussian") if kernel == "auto" else (kernel,)
        self._trends = _TRENDS if trend == "auto" else (trend,)
        self._rng = rng
        self._choice = Choice(
            self._kernels[0], "normal", "linear" if trend == "auto" else trend, "none"
        )
        self._best: Fitted | None = None
        self._reviewed_at = 0
        self._starts: dict[tuple[str, str], Hyperparameters] = {}
        self._shapes: dict[tuple[str, str, str], Any] = {}
        self._fresh: dict[tuple[str, str, str], tuple[Warp, Trend] | None] = {}

    def fit(self, spaces: Mapping[str, Array], y: Array, review: bool) -> Fitted:
        """Refits the last choice, and reviews the choice when asked or when the runs have grown."""
        self._spaces, self._y, self._fresh = spaces, y, {}
        fallback = self._choice._replace(trend=self._trends[0], warp="none")
        best = self._try(self._choice, steps=12) or self._try(fallback, steps=12)
        assert best is not None
        is_due = review or len(y) >= _GROWTH_BETWEEN_REVIEWS * self._reviewed_at
        if not best.is_exact and (is_due or (self._best is not None and self._best.is_exact)):
            self._reviewed_at = len(y)
            best = self._review(best)
        self._best, self._choice = best, best.choice
        return best

    def _review(self, best: Fitted) -> Fitted:
        """Every rival gets a quick look at known length scales, and the best few a proper fit."""
        choice = best.choice
        plain = choice._replace(trend=choice.trend if choice.trend in _POLYNOMIALS else "linear")
        rivals = [choice._replace(trend=trend, warp="none") for trend in self._trends]
        rivals += [
            plain._replace(space=space, warp=warp, trend=trend)
            for space in self._spaces
            for warp in ("none", "log", "shifted")
            for trend in {plain.trend: 0, "linear": 0, "quadratic": 0}
            if trend in self._trends
        ]
        rivals += [choice._replace(space=space) for space in self._spaces]
        looks = []
        for rival in dict.fromkeys(rivals):
            if rival != choice and (look := self._try(rival, steps=0)):
                looks.append(look)
                if look.is_exact and look.score > best.score:
                    break
        for look in sorted(looks, key=lambda look: -look.score)[:_FINALISTS]:
            best = _better(best, self._try(look.choice, steps=15))
        if not best.is_exact:
            for kernel in self._kernels:
                is_same = kernel == best.choice.kernel
                # A cold start now and then, in case the warm ones have stayed on a poor peak.
                start = self._cold_start(best) if is_same else None
                best = _better(best, self._try(best.choice._replace(kernel=kernel), 20, start))
        self._remember(best)
        return best

    def _cold_start(self, best: Fitted) -> Hyperparameters:
        scales = best.kriging.hyper.scales
        size = np.sqrt(len(scales)) * self._rng.choice([0.4, 1.5, 6.0])
        return Hyperparameters(np.full(len(scales), size), self._rng.choice([1e-9, 1e-4]))

    def _remember(self, fitted: Fitted) -> None:
        self._starts[fitted.choice.kernel, fitted.choice.trend] = fitted.kriging.hyper

    def _try(
        self, choice: Choice, steps: int, start: Hyperparameters | None = None
    ) -> Fitted | None:
        shape = choice.space, choice.trend, choice.warp
        if shape not in self._fresh:
            self._fresh[shape] = self._shape(choice)
        if (found := self._fresh[shape]) is None:
            return None
        (warp, trend), x = found, self._spaces[choice.space]
        start = start or self._starts.get((choice.kernel, choice.trend))
        kriging = Kriging.fit(x, warp.forward(self._y), choice.kernel, trend, start, steps)
        score = _score(kriging, warp.log_slopes(self._y), x.shape[1])
        score -= _HANDICAP * ((choice.trend not in _POLYNOMIALS) + (choice.warp == "shifted"))
        fitted = Fitted(choice, warp, kriging, score)
        if steps:
            self._remember(fitted)
        return fitted

    def _shape(self, choice: Choice) -> tuple[Warp, Trend] | None:
        x, y = self._spaces[choice.space], self._y
        warp = (
            Warp()
            if choice.warp == "none"
            else plain_log(y)
            if choice.warp == "log"
            else shifted_log(x, y)
        )
        if warp is None:
            return None
        level, spread = level_and_spread(warp.forward(y))
        key = choice.space, choice.trend, choice.warp
        trend = self._trend(
            choice.trend, x, (warp.forward(y) - level) / spread, self._shapes.get(key)
        )
        self._shapes[key] = trend
        return None if trend is None else (warp, trend)

    def _trend(self, name: str, x: Array, y: Array, last: Any) -> Trend | None:
        count, dimension = x.shape
        if name in _POLYNOMIALS:
            if name in ("constant", "linear") or len(self._trends) == 1:
                return Polynomial(name)
            if name == "full" and dimension**2 > 2 * _MAX_TERMS:
                return None
            return (
                Polynomial(name) if term_count(Polynomial(name), dimension) <= count - 2 else None
            )
        if name in _SPACINGS:
            additive = Additive(_SPACINGS[name])
            return (
                additive if term_count(additive, dimension) <= min(2 * count, _MAX_TERMS) else None
            )
        if count < dimension + 5 or not y.any():
            return None
        if name == "index":
            return fit_index(x, y, last) if dimension > 1 else None
        if name == "squares":
            return fit_squares(x, y, last) if dimension > 2 else None
        kind, sign = _PIECES[name]
        if kind == "curved":
            kind = "full" if dimension <= 4 else "radial"
        pieces: Pieces | None = fit_pieces(x, y, Polynomial(kind), sign, last, self._rng)
        return pieces


def _better(incumbent: Fitted, rival: Fitted | None) -> Fitted:
    return rival if rival is not None and rival.score > incumbent.score else incumbent


def _score(kriging: Kriging, log_slopes: Array, dimension: int) -> float:
    """Leave-one-out log density, averaged with the marginal likelihood.

    Leave-one-out alone rewards a trend that has almost as many terms as there are runs, because
    its few free residuals are then counted once for each run.
    """
    residuals, variances = kriging.leave_one_out()
    count, factors = len(residuals), kriging.factors
    change_of_units = log_slopes.sum()
    held_out = (
        -(np.log(variances) + np.minimum(residuals**2 / variances, 25)).sum() / 2 + change_of_units
    )
    evidence = factors.log_likelihood - count * np.log(kriging.spread) + change_of_units
    trust = 0.5 * np.clip((factors.free - 2) / count, 0, 1)
    return float(trust * held_out + (1 - trust) * evidence + log_prior(kriging, dimension))
