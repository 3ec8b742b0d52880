"""Hands over to a classifier when the response cannot be regressed near the failure boundary."""

from collections.abc import Callable

import numpy as np

from reldsl.evaluation.black_box.runs import Runs
from reldsl.learning.belief import Belief, is_among
from reldsl.learning.models.outputs import aimed_errors
from reldsl.learning.recipe import GUARD, Handover, Request
from reldsl.numerics.arrays import Array
from reldsl.numerics.distances import squared_distances, squared_norms

# Runs without a value teach Kriging nothing. It may have this many, and one for every so many others.
_TOLERATED_CRASHES, _VALUES_A_CRASH = 5, 3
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


class JumpTest:
    """A gap in the margins raises the suspicion; bisection across the boundary settles it."""

    def __init__(self, hand_over: Callable[[str], Handover]) -> None:
        self._hand_over = hand_over
        self._has_jump = False
        self._bracket: Runs | None = None
        self._changes: list[float] = []
        self._aimed_when_cleared = 0

    def check(self, belief: Belief) -> Belief | Handover:
        known = belief.runs.labelled
        valued, crashed = known[np.isfinite(known.margins)], known[np.isinf(known.margins)]
        if _crashes_matter(belief, crashed, len(valued)):
            return self._hand_over("runs without a value decide part of the failure region")
        if _takes_two_values(valued):
            return self._hand_over("the response takes only two values")
        aimed = len(aimed_errors(belief))
        if self._bracket is None and self._is_suspicious(valued, aimed):
            safe, failed = valued[valued.margins > 0], valued[valued.margins <= 0]
            i, j = divmod(int(squared_distances(safe.u, failed.u).argmin()), len(failed))
            self._bracket, self._changes = safe[i : i + 1] + failed[j : j + 1], []
        elif self._bracket is not None and not self._is_waiting(belief):
            self._narrow(self._bracket, valued, aimed)
        if self._has_jump:
            return self._hand_over("the response jumps at the failure boundary")
        return belief

    def bisect(self, belief: Belief) -> Belief | Request:
        if self._bracket is None or self._is_waiting(belief):
            return belief
        return Request.by(GUARD, _middle(self._bracket))

    def _is_waiting(self, belief: Belief) -> bool:
        return self._bracket is not None and bool(
            is_among(_middle(self._bracket), belief.pending)[0]
        )

    def _is_suspicious(self, valued: Runs, aimed: int) -> bool:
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
            bracket = middle + bracket[1:] if middle.margins[0] > 0 else bracket[:1] + middle
            self._changes.append(float(bracket.margins[0] - bracket.margins[1]))
            if len(self._changes) < 3 or self._changes[-1] > _PERSISTS * self._changes[-3]:
                is_narrow = np.linalg.norm(bracket.u[0] - bracket.u[1]) < _NARROW
                self._has_jump = bool(is_narrow and len(self._changes) >= _FEWEST_HALVINGS)
                self._bracket = bracket
                return
        self._aimed_when_cleared = aimed


def _middle(bracket: Runs) -> Array:
    return bracket.u.mean(axis=0)[None]


def _crashes_matter(belief: Belief, crashed: Runs, valued_count: int) -> bool:
    """Not while they are few, and lie where the regression foretells what they count as."""
    if not len(crashed):
        return False
    if belief.fitted is None or len(crashed) > _TOLERATED_CRASHES + valued_count / _VALUES_A_CRASH:
        return True
    return bool(((belief.model.margin(crashed.u) <= 0) != (crashed.margins <= 0)).any())


def _takes_two_values(valued: Runs) -> bool:
    return (
        len(valued) > _FEWEST_FOR_TWO_VALUES
        and len(np.unique(valued.outputs, axis=0)) == 2
        and len(set(valued.margins <= 0)) == 2
    )
