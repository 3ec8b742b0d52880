"""Predicts many points in blocks, and on all cores if there are enough."""

from collections.abc import Callable, Sequence

import numpy as np

from reldsl.numerics.arrays import Array
from reldsl.numerics.threads import map_on_cores
from reldsl.runtime.portable import core_count

# Correlations computed at once: few enough to stay in the processor's cache.
_BLOCK_VALUES = 40_000
# From this many, a prediction is worth the compiled kernel and all cores. That kernel makes one
# pass over its block, which may then be larger.
_LARGE, _LARGE_BLOCK_VALUES = 3_000_000, 160_000
# With fewer points a block, Python's own overhead would count.
_FEWEST_POINTS = 64


def in_blocks(
    predict: Callable[[Array, bool], Sequence[Array]], x: Array, runs: int, quantities: int
) -> Array:
    """Shape (quantities, points). `predict` gets a block, and whether the whole job is large."""
    is_large = len(x) * runs > _LARGE
    size = max(_FEWEST_POINTS, (_LARGE_BLOCK_VALUES if is_large else _BLOCK_VALUES) // runs)
    results = np.empty((quantities, len(x)))

    def lane(starts: Array) -> None:
        for start in starts:
            results[:, start : start + size] = predict(x[start : start + size], is_large)

    starts = np.arange(0, len(x), size)
    map_on_cores(lane, np.array_split(starts, core_count()) if is_large else [starts])
    return results
