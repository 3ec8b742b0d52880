"""From squared distances to correlations in one compiled pass."""

import numpy as np

from reldsl.support import simd
from reldsl.support.arrays import Array
from reldsl.support.jit import kernel


@kernel(built_on=(simd,), fastmath={"contract"}, error_model="numpy")
def correlate(squares: Array, curvature: float, decays: Array) -> None:
    """Overwrites each s² with (1 + s + curvature · s²)·exp(-s), or with exp(-s²) if curvature < 0.

    Unless `decays` is empty, it gets -2 dR/d(s²) of the first. Both arrays are flat.
    """
    if curvature < 0:
        for i in range(len(squares)):
            squares[i] = simd.exp(-min(abs(squares[i]), simd.LARGEST_EXPONENT))
    elif not len(decays):
        for i in range(len(squares)):
            s = min(np.sqrt(abs(squares[i])), simd.LARGEST_EXPONENT)
            squares[i] = (1 + s * (1 + curvature * s)) * simd.exp(-s)
    else:
        for i in range(len(squares)):
            s = min(np.sqrt(abs(squares[i])), simd.LARGEST_EXPONENT)
            falling = simd.exp(-s)
            squares[i] = (1 + s * (1 + curvature * s)) * falling
            decays[i] = (1 - 2 * curvature + curvature * s) * falling
