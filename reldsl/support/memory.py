"""The one budget of memory, and the shares of it that size every large array.

The budget is fixed, and not read from the machine, because the size of a sample changes a result.
"""

from enum import Enum

import numpy as np

from reldsl.support.arrays import Array

# In values of eight bytes: about 1 GB.
BUDGET = 128_000_000
# However wide the points are, a pass takes so many, or Python's own overhead would count.
FEWEST_IN_A_PASS = 16


class Room(Enum):
    """The room for one array, as one in so many parts of the budget. Computing on it takes several more."""

    # A tile that one loop passes over again and again. It stays in the nearest cache that is large.
    TILE = 4000
    # The arrays of one pass over formulas, which stay in the processor's cache.
    PASS = 500
    # A block of points that are computed together, and then let go.
    BLOCK = 64
    # A sample that is kept, beside others.
    SAMPLE = 32
    # The one largest array of a method.
    LARGEST = 4

    @property
    def values(self) -> int:
        return BUDGET // self.value

    def rows(self, width: float, least: int = 1, most: float = np.inf) -> int:
        """How many rows of this width fit, within these bounds."""
        return int(max(least, min(self.values // max(width, 1), most)))

    def blocks(self, count: int, width: float, least: int = 1, most: float = np.inf) -> list[slice]:
        """So many rows as blocks of about one size that each fit. No rows are one empty block."""
        parts = max(-(-count // self.rows(width, least, most)), 1)
        return [slice(count * part // parts, count * (part + 1) // parts) for part in range(parts)]

    def split(self, rows: Array, width: float, least: int = 1) -> list[Array]:
        """The rows of an array in such blocks."""
        return [rows[block] for block in self.blocks(len(rows), width, least)]
