"""The distribution of the margin."""

from dataclasses import dataclass

import numpy as np

from reldsl.numerics.arrays import Array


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
    usable = np.flatnonzero(np.isfinite(margins) & (below > 0) & (below <= 1))[20:]
    if len(usable) < 20:
        return None
    wanted = np.geomspace(below[usable[0]], below[usable[-1]], 120)
    rows = np.unique(usable[np.searchsorted(below[usable], wanted).clip(0, len(usable) - 1)])
    return Curve(margins[rows], below[rows])
