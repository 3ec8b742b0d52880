"""Chooses kernel, input space, trend and warp for one output, and keeps them up to date."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from reldsl.support.arrays import Array, central_differences
from reldsl.surrogates.choices import (
    CHAOS,
    MODES,
    PIECES,
    POLYNOMIALS,
    TRENDS,
    WARPS,
    Aid,
    Choice,
    FittedKriging,
    Stage,
    better,
)
from reldsl.surrogates.kriging import Hyperparameters, Kriging, usual_scales
from reldsl.surrogates.trends import NO_LEVELS, PlateauLevels, Polynomial, ridge_solve
from reldsl.surrogates.trials import TrialFits

_GROWTH_BETWEEN_REVIEWS = 1.12
_FINALISTS = 3
# Noise cannot be told from a curve with fewer runs than this beyond those of a plane.
_FEWEST_SPARE = 20
# A start from which the fit finds noise of 1 % to 100 % of what the trend leaves.
_NOISY_NUGGET = 0.02


class Selector:
    def __init__(
        self,
        kernel: str,
        trend: str,
        rng: np.random.Generator,
        levels: PlateauLevels = NO_LEVELS,
        aid: Aid = Aid.NONE,
        tries_chaos: bool = False,
    ) -> None:
        """Either may be `auto`. A warp must be able to reach the `levels` of any plateaus."""
        self._kernels = ("matern52", "gaussian") if kernel == "auto" else (kernel,)
        self._trends = TRENDS if trend == "auto" else (trend,)
        self._rng, self._tries_chaos = rng, tries_chaos and trend == "auto"
        self._choice = Choice(
            self._kernels[0], "normal", "linear" if trend == "auto" else trend, "none", aid=aid
        )
        self._best: FittedKriging | None = None
        self._reviewed_at = self._grown_at = 0
        # The best that needs no audit and the best with learnt axes, whichever is in use.
        self._plain_choice = self._choice
        self._with_axes: FittedKriging | None = None
        self._trials = TrialFits(trend != "auto", levels, rng)

    def fit(
        self, spaces: Mapping[str, Array], y: Array, review: bool, stage: Stage = Stage.USUAL
    ) -> FittedKriging:
        """Refits the last choice, and reviews the choice when asked or when the runs have grown."""
        self._trials.take(spaces, y, stage)
        best = self._refit(self._choice)
        is_due = review or len(y) >= _GROWTH_BETWEEN_REVIEWS * self._reviewed_at
        if not best.is_exact and (is_due or (self._best is not None and self._best.is_exact)):
            self._reviewed_at = len(y)
            self._with_axes = best if best.choice.has_axes else self._with_axes
            plain = self._review(
                self._refit(self._plain_choice) if best.choice.needs_audit else best
            )
            if self._has_grown() and not plain.is_exact:
                plain = better(plain, self._with_noise(plain))
                self._trials.remember(plain)
                if stage >= Stage.STRUGGLING or self._with_axes is not None:
                    self._review_axes(plain)
                    best = better(best, self._with_axes)
                if stage == Stage.AUDITED and self._trends == TRENDS:
                    best = better(best, self._with_modes(plain))
            self._plain_choice, best = plain.choice, better(plain, best)
        self._best, self._choice = best, best.choice
        self._with_axes = best if best.choice.has_axes else self._with_axes
        return best

    def _refit(self, choice: Choice) -> FittedKriging:
        fallback = choice._replace(trend=self._trends[0], warp="none")
        start = self._with_axes.kriging.hyper if self._with_axes and choice.has_axes else None
        fitted = self._trials.fit(choice, 12, start) or self._trials.fit(fallback, 12, start)
        assert fitted is not None
        return fitted

    def _has_grown(self) -> bool:
        """Whether the costly rivals are due; a surprise alone does not call for them."""
        count, dimension = self._trials.spaces["normal"].shape
        if count < max(_GROWTH_BETWEEN_REVIEWS * self._grown_at, dimension + _FEWEST_SPARE):
            return False
        self._grown_at = count
        return True

    def _with_noise(self, plain: FittedKriging) -> FittedKriging | None:
        """Short length scales can mimic noise, and no slope leads from that peak to the true one."""
        return self._trials.fit(plain.choice, 25, self._noisy_start)

    @property
    def _noisy_start(self) -> Hyperparameters:
        scales = usual_scales(*[self._trials.spaces["normal"].shape[1]] * 2)
        return Hyperparameters(scales, _NOISY_NUGGET)

    def _start_for(self, rival: Choice) -> Hyperparameters | None:
        """What an expansion leaves of the runs looks like noise, and its terms differ at each review."""
        return self._noisy_start if rival.trend == CHAOS else None

    def _review_axes(self, plain: FittedKriging) -> None:
        base = plain.choice._replace(trend=self._trends[0], has_axes=True)
        rivals = [base._replace(space=s, warp=w) for s in self._promising_spaces() for w in WARPS]
        self._with_axes = review_axes(
            self._trials, plain, self._with_axes, rivals, self._kernels, self._rng
        )

    def _with_modes(self, plain: FittedKriging) -> FittedKriging | None:
        """Sorting takes the place of modes that are alike, so the inputs are left unsorted."""
        base = Choice(
            self._kernels[0], plain.choice.space.split()[-1], MODES, "none", aid=plain.choice.aid
        )
        rivals = [base._replace(warp=warp) for warp in WARPS]
        rivals += [base._replace(space="normal", warp=warp) for warp in WARPS[1:]]
        looks = filter(None, (self._trials.fit(rival, 0) for rival in dict.fromkeys(rivals)))
        look = max(looks, key=lambda look: look.score, default=None)
        return look and self._trials.fit(look.choice, 20)

    def _promising_spaces(self) -> list[str]:
        """A sorted space only if a plane fits better there, with too many runs for that to be luck."""

        def misfit(space: str) -> float:
            basis = Polynomial("linear").basis(self._trials.spaces[space])
            return float(np.linalg.norm(basis @ ridge_solve(basis, ranks) - ranks))

        ranks = np.argsort(np.argsort(self._trials.y)) / len(self._trials.y)
        count, dimension = self._trials.spaces["normal"].shape
        return [
            s
            for s in self._trials.spaces
            if not s.startswith("sorted")
            or (count >= 2 * dimension + _FEWEST_SPARE and misfit(s) < misfit(s.split()[-1]))
        ]

    def _review(self, best: FittedKriging) -> FittedKriging:
        """Every rival gets a quick look at known length scales, and the best few a proper fit."""
        choice, spaces = best.choice, self._promising_spaces()
        plain = choice._replace(trend=choice.trend if choice.trend in POLYNOMIALS else "linear")
        rivals = [choice._replace(trend=trend, warp="none") for trend in self._trends]
        rivals += [
            plain._replace(space=space, warp=warp, trend=trend)
            for space in spaces
            for warp in WARPS
            for trend in {plain.trend: 0, "linear": 0, "quadratic": 0}
            if trend in self._trends
        ]
        rivals += [choice._replace(space=space) for space in spaces]
        if choice.warp == "log":
            rivals += [choice._replace(trend=trend) for trend in self._trends if trend in PIECES]
        if self._tries_chaos:
            rivals += [
                choice._replace(space=space, warp=warp, trend=trend)
                for space in spaces
                for warp, trend in (("none", CHAOS), ("log", CHAOS), ("log", "additive"))
            ]
        looks = []
        for rival in dict.fromkeys(rivals):
            if rival != choice and (look := self._trials.fit(rival, 0, self._start_for(rival))):
                looks.append(look)
                if look.is_exact and look.score > best.score:
                    break
        for look in sorted(looks, key=lambda look: -look.score)[:_FINALISTS]:
            best = better(best, self._trials.fit(look.choice, 15, self._start_for(look.choice)))
        if not best.is_exact:
            for kernel in self._kernels:
                is_same = kernel == best.choice.kernel
                # A cold start now and then, in case the warm ones have stayed on a poor peak.
                start = self._cold_start(best) if is_same else None
                best = better(
                    best, self._trials.fit(best.choice._replace(kernel=kernel), 20, start)
                )
        self._trials.remember(best)
        return best

    def _cold_start(self, best: FittedKriging) -> Hyperparameters:
        scales = best.kriging.hyper.scales
        size = np.sqrt(len(scales)) * self._rng.choice([0.4, 1.5, 6.0])
        return Hyperparameters(np.full(len(scales), size), self._rng.choice([1e-9, 1e-4]))


# --- Searches for a kernel with learnt axes.
# A resonance depends sharply on a ratio of inputs, and a field on a few mixtures of its modes. Length
# scales along the inputs must then all be short, which takes runs by the power of the dimension. A
# kernel that also sees a few learnt directions needs short scales along those alone.

# More hardly helped on any model that was tried, and each costs a parameter for each input.
_MOST_AXES = 4
# An axis needs this many runs for each input, beyond those of a plane and so many spare ones.
_RUNS_AN_ENTRY, _SPARE_RUNS = 1.5, 20
# A new axis starts at about a usual inverse length scale, and the inputs' own scales grow by the
# second number to leave it something to explain.
_FIRST_LENGTH, _RELAXED = 0.2, 1.6
# The trend takes most of the mean slope, so only this part of it counts towards the first axes.
_MEAN_SLOPE_KEPT = 0.3
# Slopes at this many runs show the leading directions.
_SLOPE_POINTS = 100
# Axes take many more steps to settle than length scales do.
_STEPS = 50


def review_axes(
    trials: TrialFits,
    plain: FittedKriging,
    last: FittedKriging | None,
    rivals: Sequence[Choice],
    kernels: Sequence[str],
    rng: np.random.Generator,
) -> FittedKriging | None:
    """The best from a fresh start on the plain fit's slopes and from the `last` axes; then with
    another space, warp or kernel; and then with one axis more. None if the runs are too few."""
    x = trials.spaces[plain.choice.space]
    if not (most := most_axes(*x.shape)):
        return None
    fresh = plain.choice._replace(trend=rivals[0].trend, has_axes=True)
    best = trials.fit(fresh, _STEPS, with_more_axes(plain.kriging, x, int(rng.integers(most)) + 1))
    assert best is not None
    if last is not None:
        best = better(best, trials.fit(last.choice, _STEPS, last.kriging.hyper))
    hyper, choice = best.kriging.hyper, best.choice
    others = [rival._replace(kernel=choice.kernel) for rival in rivals]
    others += [choice._replace(kernel=kernel) for kernel in kernels]
    looks = filter(None, (trials.fit(other, 0, hyper) for other in others if other != choice))
    if look := max(looks, key=lambda look: look.score, default=None):
        best = better(best, trials.fit(look.choice, _STEPS // 2, hyper))
    if best.axis_count < most:
        start = with_more_axes(best.kriging, trials.spaces[best.choice.space], best.axis_count + 1)
        best = better(best, trials.fit(best.choice, _STEPS, start))
    return best


def most_axes(runs: int, dimension: int) -> int:
    affordable = (runs - dimension - _SPARE_RUNS) / (_RUNS_AN_ENTRY * dimension)
    return int(np.clip(affordable, 0, min(_MOST_AXES, dimension - 1)))


def with_more_axes(kriging: Kriging, x: Array, count: int) -> Hyperparameters:
    """Up to `count` in all; the new ones where this fit's slope varies most, across those it has."""
    hyper, dimension = kriging.hyper, x.shape[1]
    slopes = central_differences(kriging.mean, x[-_SLOPE_POINTS:])
    slopes -= (1 - _MEAN_SLOPE_KEPT) * slopes.mean(axis=0)
    known = np.empty((dimension, 0)) if hyper.axes is None else hyper.axes
    slopes -= slopes @ known @ np.linalg.pinv(known)
    new = np.linalg.svd(slopes, full_matrices=False)[2][: count - known.shape[1]].T
    scales = hyper.scales[:dimension] * (_RELAXED if hyper.axes is None else 1)
    return replace(hyper, scales=scales, axes=np.column_stack([known, _FIRST_LENGTH * new]))
