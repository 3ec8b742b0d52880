"""The distribution of the margin."""

from dataclasses import dataclass

import numpy as np

from reldsl.numerics.arrays import Array

# A probability that rests on fewer points is mostly noise, and is not drawn.
_FEWEST_BELOW = 20
# Enough for a smooth line in a figure.
_CURVE_POINTS = 120


@dataclass(frozen=True)
class Curve:
    """The distribution of the margin: P(margin ≤ m) and, where known, its density."""

    margins: Array
    probabilities: Array
    densities: Array | None = None


def empirical_curve(margins: Array, weights: Array) -> Curve | None:
    """From a weighted sample of the whole space, at points evenly spaced in log probability."""
    order = np.argsort(margins)
    margins, below = margins[order], np.cumsum(weights[order])
    usable = np.flatnonzero(np.isfinite(margins) & (below > 0) & (below <= 1))[_FEWEST_BELOW:]
    if len(usable) < _FEWEST_BELOW:
        return None
    wanted = np.geomspace(below[usable[0]], below[usable[-1]], _CURVE_POINTS)
    rows = np.unique(usable[np.searchsorted(below[usable], wanted).clip(0, len(usable) - 1)])
    return Curve(margins[rows], below[rows])
