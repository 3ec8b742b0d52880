"""Gradients of smooth functions of inputs at about unit scale."""

import numpy as np

from reldsl.numerics.arrays import Array, PointFunction

# A surrogate's values carry rounding far above the machine's, which a shorter step would amplify.
_STEP = 1e-3


def central_differences(function: PointFunction, x: Array) -> Array:
    """Shape (points, inputs)."""
    shifts = _STEP * np.eye(x.shape[1])
    return np.column_stack([function(x + s) - function(x - s) for s in shifts]) / (2 * _STEP)
