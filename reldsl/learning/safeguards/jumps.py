"""Hands over when the response cannot be regressed near the failure boundary."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from reldsl.estimates.trail import GUARD
from reldsl.evaluation.black_box.runs import Runs
from reldsl.learning.answers import Handover, Pass, Request
from reldsl.learning.belief import Belief, is_among
from reldsl.learning.forecasts import aimed_errors
from reldsl.learning.models.discrete_levels import DiscreteLevels
from reldsl.numerics.arrays import Array
from reldsl.numerics.distances import squared_distances, squared_norms

# Crashes that the regression puts on the wrong side may be its own error: up to this many of them,
# each within this many deviations.
_TOLERATED_CRASHES, _TOLERATED_SCORE = 2, 2.0
# Two values in more runs than this are no coincidence.
_FEWEST_FOR_TWO_VALUES = 5
# A gap in the margins means something after this many runs aimed at the boundary. Once cleared,
# it is looked at again when they have grown by the second number.
_FEWEST_AIMED, _AIMED_GROWTH = 8, 3
# The gap between safe and failed margins, in their spread, times the runs aimed at the boundary.
# For a continuous response this product stays near 5.
_SUSPICIOUS = 15.0
# That spread is of the aimed runs and this many more, so that it exists while they are few.
_SPARE_FOR_SPREAD = 4
# A change across a bracket this narrow, after this many halvings, is a jump for all that pf cares.
_NARROW, _FEWEST_HALVINGS = 0.05, 4
# Two halvings of a bracket quarter a continuous change across it, and leave a jump as it is.
_PERSISTS = 0.7
# So does noise. But beside a jump the response is level: it changes by less than this part of the
# jump, for so many halvings in a row.
_LEVEL, _FEWEST_LEVEL = 0.2, 3


class Successors(NamedTuple):
    """The recipes that can take over, each from the cause."""

    labels_only: Callable[[str], Handover]
    # None if this recipe has a classifier of crashes already.
    with_crashes: Callable[[str], Handover] | None


class JumpTest:
    """A gap in the margins raises the suspicion; bisection across the boundary settles it.

    A step of a discrete variable is no jump of the response, so a bracket never spans one.
    """

    def __init__(self, successors: Successors, levels: DiscreteLevels) -> None:
        self._levels = levels
        self._hand_over, self._with_crashes = successors
        self._has_jump = False
        self._bracket: Runs | None = None
        self._changes: list[float] = []
        self._aimed_when_cleared = self._level_halvings = 0

    def check(self, belief: Belief) -> Pass | Handover:
        known = belief.runs.labelled
        valued, crashed = known[np.isfinite(known.margins)], known[np.isinf(known.margins)]
        if belief.fitted is None and len(crashed) and not len(belief.pending):
            return self._hand_over("hardly any run gives a value")
        if self._with_crashes and _crashes_matter(belief, crashed):
            return self._with_crashes("runs without a value decide part of the failure region")
        aimed = len(aimed_errors(belief.forecasts))
        if self._bracket is None and self._is_suspicious(valued, aimed):
            safe, failed = valued[valued.margins > 0], valued[valued.margins <= 0]
            is_across = self._levels.values(safe.u)[:, None] != self._levels.values(failed.u)
            distances = np.where(is_across.any(axis=2), np.inf, squared_distances(safe.u, failed.u))
            i, j = divmod(int(distances.argmin()), len(failed))
            if np.isfinite(distances[i, j]):
                self._bracket, self._changes = safe[i : i + 1] + failed[j : j + 1], []
                self._level_halvings = 0
        elif self._bracket is not None and not self._is_waiting(belief):
            self._narrow(self._bracket, valued, aimed)
        if self._has_jump:
            habit = (
                "takes only two values"
                if _takes_two_values(valued)
                else "jumps at the failure boundary"
            )
            return self._hand_over(f"the response {habit}")
        return Pass(belief)

    def bisect(self, belief: Belief) -> Pass | Request:
        if self._bracket is None or self._is_waiting(belief):
            return Pass(belief)
        return Request.by(GUARD, _middle(self._bracket))

    def _is_waiting(self, belief: Belief) -> bool:
        return self._bracket is not None and bool(
            is_among(_middle(self._bracket), belief.pending)[0]
        )

    def _is_suspicious(self, valued: Runs, aimed: int) -> bool:
        # A plateau on each side looks just like pass and fail, until a run lands between them.
        if _takes_two_values(valued):
            return True
        margins = valued.margins
        sides = np.sort(margins[margins > 0]), np.sort(-margins[margins <= 0])
        needed = max(_FEWEST_AIMED, _AIMED_GROWTH * self._aimed_when_cleared)
        if min(map(len, sides)) < 2 or aimed < needed:
            return False
        spread = np.mean([np.median(side[: aimed + _SPARE_FOR_SPREAD]) - side[0] for side in sides])
        has_steps = len(np.unique(valued.outputs, axis=0)) <= len(valued) / 2
        return bool(has_steps or (sides[0][0] + sides[1][0]) * aimed > _SUSPICIOUS * spread)

    def _narrow(self, bracket: Runs, valued: Runs, aimed: int) -> None:
        middle = valued[squared_norms(valued.u - _middle(bracket)) == 0][:1]
        self._bracket = None
        if len(middle):
            side = int(middle.margins[0] <= 0)
            on_one_side = abs(middle.margins[0] - bracket.margins[side])
            bracket = bracket[:1] + middle if side else middle + bracket[1:]
            self._changes.append(float(bracket.margins[0] - bracket.margins[1]))
            is_level = on_one_side < _LEVEL * self._changes[-1]
            self._level_halvings = (self._level_halvings + 1) * is_level
            width = np.linalg.norm(bracket.u[0] - bracket.u[1])
            persists = len(self._changes) < 3 or self._changes[-1] > _PERSISTS * self._changes[-3]
            persists &= np.array_equal(*self._levels.values(bracket.u))
            if persists and (is_level or width > _NARROW):
                is_settled = len(self._changes) >= _FEWEST_HALVINGS and width < _NARROW
                self._has_jump = bool(is_settled and self._level_halvings >= _FEWEST_LEVEL)
                self._bracket = bracket
                return
        self._aimed_when_cleared = aimed


def _middle(bracket: Runs) -> Array:
    return bracket.u.mean(axis=0)[None]


def _crashes_matter(belief: Belief, crashed: Runs) -> bool:
    """Not while they lie where the regression foretells what they count as."""
    if not len(crashed) or belief.fitted is None:
        return False
    wrongness = -np.sign(crashed.margins) * np.divide(*belief.model.predict(crashed.u))
    return bool((wrongness > 0).sum() > _TOLERATED_CRASHES or wrongness.max() > _TOLERATED_SCORE)


def _takes_two_values(valued: Runs) -> bool:
    return (
        len(valued) > _FEWEST_FOR_TWO_VALUES
        and len(np.unique(valued.outputs, axis=0)) == 2
        and len(set(valued.margins <= 0)) == 2
    )
