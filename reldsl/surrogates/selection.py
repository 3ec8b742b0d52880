"""Chooses kernel, input space, trend and warp for one output, and keeps them up to date."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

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
from reldsl.surrogates.kernels import MANY_RUNS
from reldsl.surrogates.kriging import Hyperparameters, Kriging, usual_scales
from reldsl.surrogates.pieces import MAX_PIECES
from reldsl.surrogates.trends import NO_LEVELS, PlateauLevels, Polynomial, ridge_solve
from reldsl.surrogates.trials import TrialFits

# A review is due when the runs have grown by the first factor. Among many runs the choice has mostly
# settled, and a review costs most, so it then takes the second.
_GROWTH_BETWEEN_REVIEWS, _GROWTH_OF_MANY = 1.12, 1.18
_FINALISTS = 3
# Noise cannot be told from a curve with fewer runs than this beyond those of a plane.
_FEWEST_SPARE = 20
# A start from which the fit finds noise of 1 % to 100 % of what the trend leaves.
_NOISY_NUGGET = 0.02
# In log density. A rival that was this far behind is next to never near the lead a review later, and
# tuning next to never makes up the second number.
_FAR_BEHIND, _BEYOND_TUNING = 50.0, 30.0
# Such a rival rests until the runs have grown by this factor, or one surprises. So does a fresh start
# that gained less than the second number.
_GROWTH_AFTER_REST, _WORTH_A_START = 1.5, 1.0
# One run more among many hardly moves the length scales, so they are tuned when the runs have grown so much.
_GROWTH_BETWEEN_TUNINGS = 1.03


def _runs_to_settle(dimension: int) -> int:
    """Until then one run more may make a trend exact, however far behind it was. One of pieces takes
    about twice as many runs as it has coefficients, and each review is one more search for it."""
    return 2 * max(dimension + _FEWEST_SPARE, MAX_PIECES * (dimension + 1))


def _due_after(runs: int, dimension: int) -> float:
    are_many = runs >= max(MANY_RUNS, _runs_to_settle(dimension))
    return runs * (_GROWTH_OF_MANY if are_many else _GROWTH_BETWEEN_REVIEWS)


class Rests:
    """The rivals and starts that have gained nothing of late, and are left out of the next reviews."""

    def __init__(self, trials: TrialFits) -> None:
        self._trials, self._until = trials, dict[Hashable, float]()

    def holds(self, key: Hashable) -> bool:
        return len(self._trials.y) < self._until.get(key, 0)

    def begin(self, key: Hashable) -> None:
        count, dimension = self._trials.spaces["normal"].shape
        if count >= _runs_to_settle(dimension):
            self._until[key] = _GROWTH_AFTER_REST * count

    def challenged(
        self, name: str, best: FittedKriging, rival: Callable[[], FittedKriging | None]
    ) -> FittedKriging:
        """The better of a fit and one from another start, unless that start rests."""
        if self.holds(name):
            return best
        found = better(best, rival())
        if found.score < best.score + _WORTH_A_START:
            self.begin(name)
        return found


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
        self._reviewed_at = self._grown_at = self._tuned_at = 0
        # The best that needs no audit and the best with learnt axes, whichever is in use.
        self._plain_choice = self._choice
        self._with_axes: FittedKriging | None = None
        self._trials = TrialFits(trend != "auto", levels, rng)
        self._rests = Rests(self._trials)

    def fit(
        self, spaces: Mapping[str, Array], y: Array, review: bool, stage: Stage = Stage.USUAL
    ) -> FittedKriging:
        """Refits the last choice, and reviews the choice when asked or when the runs have grown."""
        self._trials.take(spaces, y, stage)
        self._rests = Rests(self._trials) if review else self._rests
        is_due = review or len(y) >= _due_after(self._reviewed_at, spaces["normal"].shape[1])
        is_tuned = is_due or not 1 <= len(y) / max(self._tuned_at, 1) < _GROWTH_BETWEEN_TUNINGS
        best, self._tuned_at = (
            self._refit(self._choice, is_tuned),
            len(y) if is_tuned else self._tuned_at,
        )
        if not best.is_exact and (is_due or (self._best is not None and self._best.is_exact)):
            self._reviewed_at = len(y)
            self._with_axes = best if best.choice.has_axes else self._with_axes
            plain = self._review(
                self._refit(self._plain_choice) if best.choice.needs_audit else best
            )
            if self._has_grown() and not plain.is_exact:
                # Short length scales can mimic noise, and no slope leads from that peak to the true one.
                noisy = partial(self._trials.fit, plain.choice, 25, self._noisy_start)
                plain = self._rests.challenged("noisy", plain, noisy)
                self._trials.remember(plain)
                if stage >= Stage.STRUGGLING or self._with_axes is not None:
                    self._review_axes(plain)
                    best = better(best, self._with_axes)
                if stage == Stage.AUDITED and self._trends == TRENDS:
                    best = better(best, self._with_modes(plain, better(plain, best)))
            self._plain_choice, best = plain.choice, better(plain, best)
        self._best, self._choice = best, best.choice
        self._with_axes = best if best.choice.has_axes else self._with_axes
        return best

    def _refit(self, choice: Choice, is_tuned: bool = True) -> FittedKriging:
        fallback, steps = choice._replace(trend=self._trends[0], warp="none"), 12 * is_tuned
        start = self._with_axes.kriging.hyper if self._with_axes and choice.has_axes else None
        start = start if is_tuned or not self._best else self._best.kriging.hyper
        fitted = self._trials.fit(choice, steps, start) or self._trials.fit(fallback, 12, start)
        assert fitted is not None
        return fitted

    def _has_grown(self) -> bool:
        """Whether the costly rivals are due; a surprise alone does not call for them."""
        count, dimension = self._trials.spaces["normal"].shape
        if count < max(_due_after(self._grown_at, dimension), dimension + _FEWEST_SPARE):
            return False
        self._grown_at = count
        return True

    def _looks(self, rivals: Iterable[Choice], best: FittedKriging) -> Iterator[FittedKriging]:
        """Quick fits at known length scales, of the rivals that do not rest."""
        for rival in dict.fromkeys(rivals):
            key = rival.space, rival.trend, rival.warp
            if self._rests.holds(key):
                continue
            look = self._trials.fit(rival, 0, self._start_for(rival))
            # Pieces have no fit where a single one is best.
            if look.score < best.score - _FAR_BEHIND if look else rival.trend in PIECES:
                self._rests.begin(key)
            if look:
                yield look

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
            self._trials, self._rests, plain, self._with_axes, rivals, self._kernels, self._rng
        )

    def _with_modes(self, plain: FittedKriging, best: FittedKriging) -> FittedKriging | None:
        """Sorting takes the place of modes that are alike, so the inputs are left unsorted."""
        base = Choice(
            self._kernels[0], plain.choice.space.split()[-1], MODES, "none", aid=plain.choice.aid
        )
        rivals = [base._replace(warp=warp) for warp in WARPS]
        rivals += [base._replace(space="normal", warp=warp) for warp in WARPS[1:]]
        look = max(self._looks(rivals, best), key=lambda look: look.score, default=None)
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
        for look in self._looks((rival for rival in rivals if rival != choice), best):
            looks.append(look)
            if look.is_exact and look.score > best.score:
                break
        for look in sorted(looks, key=lambda look: -look.score)[:_FINALISTS]:
            if look.score > best.score - _BEYOND_TUNING or look.choice.trend == CHAOS:
                best = better(best, self._trials.fit(look.choice, 15, self._start_for(look.choice)))
        if not best.is_exact:
            for kernel in self._kernels:
                if kernel == best.choice.kernel:
                    # A cold start now and then, in case the warm ones have stayed on a poor peak.
                    cold = partial(self._trials.fit, best.choice, 20, self._cold_start(best))
                    best = self._rests.challenged("cold", best, cold)
                else:
                    best = better(best, self._trials.fit(best.choice._replace(kernel=kernel), 20))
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
    rests: Rests,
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

    def fresh() -> FittedKriging | None:
        start = with_more_axes(plain.kriging, x, int(rng.integers(most)) + 1)
        return trials.fit(
            plain.choice._replace(trend=rivals[0].trend, has_axes=True), _STEPS, start
        )

    def with_one_more(fit: FittedKriging) -> FittedKriging | None:
        start = with_more_axes(fit.kriging, trials.spaces[fit.choice.space], fit.axis_count + 1)
        return trials.fit(fit.choice, _STEPS, start)

    warm = last and trials.fit(last.choice, _STEPS, last.kriging.hyper)
    best = rests.challenged("fresh axes", warm, fresh) if warm else fresh()
    assert best is not None
    hyper, choice = best.kriging.hyper, best.choice
    others = [rival._replace(kernel=choice.kernel) for rival in rivals]
    others += [choice._replace(kernel=kernel) for kernel in kernels]
    looks = filter(None, (trials.fit(other, 0, hyper) for other in others if other != choice))
    look = max(looks, key=lambda look: look.score, default=None)
    if look and look.score > best.score - _BEYOND_TUNING:
        best = better(best, trials.fit(look.choice, _STEPS // 2, hyper))
    if best.axis_count < most:
        best = rests.challenged("one more axis", best, partial(with_one_more, best))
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
