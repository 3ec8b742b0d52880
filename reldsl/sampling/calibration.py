"""Puts a margin on the scale of a plane's: standard deviations from its own failure boundary.

Dividing by the spread does that near the median only. `U - 1e-7` for a uniform U is then a
millionth of a standard deviation from failure while it is still ten times too large, and the levels
of a system that holds it pass over every other way to fail.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from reldsl.numerics.arrays import Array, PointFunction
from reldsl.sampling.levels import descend, quantiles, spread_of

# A margin that its walk did not bring to 0 is taken to fail this much further out.
_BEYOND_THE_WALK = 3.0


@dataclass(frozen=True)
class MarginScale:
    """A rising, piecewise linear map that keeps 0 at 0. Past its ends it has the slope 1 / spread."""

    margins: Array
    distances: Array
    spread: float

    @staticmethod
    def linear(values: Array) -> "MarginScale":
        return MarginScale(np.zeros(1), np.zeros(1), spread_of(values))

    @staticmethod
    def by_walking(
        margin: PointFunction, first: Array, floor: float, rng: np.random.Generator
    ) -> "MarginScale":
        """From the quantiles of a small subset simulation that starts at the points `first`."""
        values = margin(first)
        levels = descend(margin, first, values, rng, floor=floor)
        margins, chances = np.concatenate([quantiles(level) for level in levels]).T
        usable = np.isfinite(margins) & (chances < 1)
        margins, rows = np.unique(margins[usable], return_index=True)
        if len(margins) < 2:
            return MarginScale.linear(values)
        # Strictly rising, or the map would make a plateau.
        scores = np.maximum.accumulate(ndtri(chances[usable][rows])) + 1e-3 * np.arange(len(rows))
        spread = spread_of(values)
        at_zero = float(MarginScale(margins, scores, spread)(np.zeros(1))[0])
        if margins[0] > 0:
            at_zero = scores[0] - _BEYOND_THE_WALK
        knots, rows = np.unique(np.append(0.0, margins), return_index=True)
        return MarginScale(knots, np.append(at_zero, scores)[rows] - at_zero, spread)

    def __call__(self, values: Array) -> Array:
        with np.errstate(over="ignore"):
            if len(self.margins) == 1:
                return values / self.spread
            inside = np.clip(values, self.margins[0], self.margins[-1])
            return np.interp(inside, self.margins, self.distances) + (values - inside) / self.spread
