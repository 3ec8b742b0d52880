"""The distribution of measurements themselves, with no family assumed."""

import numpy as np

from reldsl.numerics.arrays import Array

# The masses then change by far less than a plot can show.
_SWEEPS = 200


def plotting_positions(values: Array, sides: Array) -> Array:
    """For each value that is not censored, the probability below it and half its own: (k - ½) / n
    if none is. `values` are sorted; `sides` is 1 for 'more than', -1 for 'less than' and else 0.

    A censored value is shared among the places on its side by their mass, until that is
    self-consistent. With one side only, this is Kaplan and Meier's estimate.
    """
    measured = values[sides == 0]
    # One more place at each end, for what lies beyond every measured value.
    own = np.pad(np.ones(len(measured)), 1)
    firsts = np.searchsorted(measured, values[sides > 0], "right") + 1
    lasts = np.searchsorted(measured, values[sides < 0], "left")
    above, below = (np.bincount(places, minlength=len(own)) for places in (firsts, lasts))
    mass = own.copy()
    mass[0], mass[-1] = below[0], above[-1]
    for _ in range(_SWEEPS if sides.any() else 0):
        from_here, to_here = np.cumsum(mass[::-1])[::-1], np.cumsum(mass)
        gains = np.cumsum(above / np.where(above, from_here, 1))
        gains += np.cumsum((below / np.where(below, to_here, 1))[::-1])[::-1]
        mass = own + mass * gains
    return ((np.cumsum(mass) - mass / 2) / len(values))[1:-1]
