"""Tells a response that jumps at the failure boundary from one that is merely steep or rough."""

import numpy as np

from reldsl.evaluation.black_box.runs import Runs
from reldsl.numerics.arrays import Array
from reldsl.numerics.distances import squared_distances, squared_norms

_FEWEST_AIMED = 8
# The gap between safe and failed margins, in their spread, times the runs aimed at the boundary.
# For a continuous response this product stays near 5.
_SUSPICIOUS = 15.0
_NARROW = 0.05
# Two halvings of a bracket quarter a continuous change across it, and leave a jump as it is.
_PERSISTS = 0.7


class JumpTest:
    """A gap in the margins raises the suspicion; bisection across the boundary settles it."""

    def __init__(self) -> None:
        self.has_jump = False
        self._bracket: Runs | None = None
        self._changes: list[float] = []
        self._aimed_when_cleared = 0

    def next_point(self, valued: Runs, aimed: int) -> Array:
        """`aimed` counts the runs that were meant to land on the boundary."""
        if self._bracket is not None:
            self._narrow(self._bracket, valued, aimed)
        elif not self.has_jump and self._is_suspicious(valued, aimed):
            safe, failed = valued[valued.margins > 0], valued[valued.margins <= 0]
            i, j = divmod(int(squared_distances(safe.u, failed.u).argmin()), len(failed))
            self._bracket, self._changes = safe[i : i + 1] + failed[j : j + 1], []
        return valued.u[:0] if self._bracket is None else self._bracket.u.mean(axis=0)[None]

    def _is_suspicious(self, valued: Runs, aimed: int) -> bool:
        sides = (
            np.sort(valued.margins[valued.margins > 0]),
            np.sort(-valued.margins[valued.margins <= 0]),
        )
        if min(map(len, sides)) < 2 or aimed < max(_FEWEST_AIMED, 3 * self._aimed_when_cleared):
            return False
        spread = np.mean([np.median(side[: aimed + 4]) - side[0] for side in sides])
        has_steps = len(np.unique(valued.outputs, axis=0)) <= len(valued) / 2
        return bool(has_steps or (sides[0][0] + sides[1][0]) * aimed > _SUSPICIOUS * spread)

    def _narrow(self, bracket: Runs, valued: Runs, aimed: int) -> None:
        middle = valued[squared_norms(valued.u - bracket.u.mean(axis=0)) == 0][:1]
        self._bracket = None
        if len(middle):
            bracket = middle + bracket[1:] if middle.margins[0] > 0 else bracket[:1] + middle
            self._changes.append(float(bracket.margins[0] - bracket.margins[1]))
            if len(self._changes) < 3 or self._changes[-1] > _PERSISTS * self._changes[-3]:
                is_narrow = np.linalg.norm(bracket.u[0] - bracket.u[1]) < _NARROW
                self.has_jump = bool(is_narrow and len(self._changes) >= 4)
                self._bracket = None if self.has_jump else bracket
                return
        self._aimed_when_cleared = aimed
