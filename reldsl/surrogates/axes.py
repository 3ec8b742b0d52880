"""Searches for a kernel with learnt axes.

A resonance depends sharply on a ratio of inputs, and a field on a few mixtures of its modes. Length
scales along the inputs must then all be short, which takes runs by the power of the dimension. A
kernel that also sees a few learnt directions needs short scales along those alone.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from reldsl.numerics.arrays import Array
from reldsl.numerics.differences import central_differences
from reldsl.surrogates.choices import Choice, Fitted, better
from reldsl.surrogates.kriging import Hyperparameters, Kriging
from reldsl.surrogates.trials import Trials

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
    trials: Trials,
    plain: Fitted,
    last: Fitted | None,
    rivals: Sequence[Choice],
    kernels: Sequence[str],
    rng: np.random.Generator,
) -> Fitted | None:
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
