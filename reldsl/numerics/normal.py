"""The standard normal density."""

import numpy as np

from reldsl.numerics.arrays import Array

# Further out than this, the density and the tail are below the smallest normal double.
FARTHEST = 38.0
MEAN_ABSOLUTE_NORMAL = float(np.sqrt(2 / np.pi))


def normal_density(z: Array) -> Array:
    return np.exp(-(np.minimum(np.abs(z), FARTHEST) ** 2) / 2) / np.sqrt(2 * np.pi)
