"""Tables of the costly maps from normal scores: a cubic for each small piece of the scores.

Each piece is checked against the exact map as the table is made. One that misses it, as at a kink or
where the values are too near a bound to be told apart, is left to the exact map, and so are far scores.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from reldsl.support.arrays import Array
from reldsl.support.memory import Room

# The error that a table may make: in the score that its value stands for, and as a part of the value
# if that is never 0. Beyond that it may miss the value's last two or three bits.
TOLERANCE = 1e-12
# With this many pieces to a unit score, the common families keep to that out to a score of 5 or more.
PIECES_A_UNIT = 512
# One point in 1e15 lies further out.
REACH = 8
# Chebyshev's extrema, within a piece. The cubic through them is furthest off at the middle.
_NODES = np.array([0.0, 0.25, 0.75, 1.0])
# The first row of a table is for all scores below its reach, and the last for those above.
ORIGIN = REACH * PIECES_A_UNIT + 1
# A piece is used only if so many on each side of it are good too.
_NEIGHBOURS = 4
# A piece rises by at least so many of its values' last bits, so that no value strays beyond a bound.
_FEWEST_ROUNDINGS = 1000
# For one model, and for all that are kept.
MOST_TABLES = Room.SAMPLE.rows(2 * ORIGIN * 4)
# A table costs as much as 30,000 exact values. Work that asks for so many at once will ask for more.
FEWEST_VALUES = 100
_AT_ONCE = Room.TILE.values


class ScoreTable:
    def __init__(self, exact: Callable[[Array], Array]) -> None:
        self.exact = exact
        starts = np.arange(1 - ORIGIN, ORIGIN)
        ends, *inner = (exact((starts + part) / PIECES_A_UNIT) for part in (0, 0.25, 0.75, 0.5))
        with np.errstate(all="ignore"):
            # Rises from a piece's start keep their digits in the cubic's coefficients.
            *rises, middle, whole = (x - ends[:-1] for x in (*(x[:-1] for x in inner), ends[1:]))
            cubics = np.linalg.inv(np.vander(_NODES[1:], 4)[:, :-1]) @ np.array([*rises, whole])
            sizes = np.abs(whole) * PIECES_A_UNIT
            if (ends > 0).all() or (ends < 0).all():
                sizes = np.minimum(sizes, np.abs(ends[:-1]))
            # Half of the tolerance is left for the errors of the exact map.
            misses, roundings = (
                np.abs([0.125, 0.25, 0.5] @ cubics - middle),
                np.abs(np.spacing(ends[:-1])),
            )
            is_good = misses < TOLERANCE / 2 * sizes + 2 * roundings
            is_good &= np.abs(whole) > _FEWEST_ROUNDINGS * roundings
        # Where the exact map is noisy, a piece may pass by luck; many in a row do not.
        is_good = np.convolve(~is_good, np.ones(2 * _NEIGHBOURS + 1), "same") == 0
        # A row for each piece, with the highest power first; NaN where the exact map is needed.
        self.cubics = np.full((2 * ORIGIN, 4), np.nan)
        self.cubics[1:-1][is_good] = np.vstack([cubics, ends[:-1]]).T[is_good]
        # The probability of those scores.
        self.left_out = float(1 - is_good @ np.diff(ndtr(starts / PIECES_A_UNIT)))

    def __call__(self, z: Array) -> Array:
        is_transposed = z.flags.f_contiguous and not z.flags.c_contiguous
        scores = z.ravel("F" if is_transposed else "C")
        x = np.empty(len(scores))
        with np.errstate(all="ignore"):
            for start in range(0, len(x), _AT_ONCE):
                self._fill(x[start : start + _AT_ONCE], scores[start : start + _AT_ONCE])
        if np.isnan(x.min(initial=0.0)):
            left = np.flatnonzero(np.isnan(x))
            x[left] = self.exact(scores[left])
        return x.reshape(z.shape, order="F" if is_transposed else "C")

    def _fill(self, x: Array, z: Array) -> None:
        within = z * PIECES_A_UNIT
        pieces = np.floor(within)
        within -= pieces
        pieces += ORIGIN
        cubics = self.cubics.take(pieces.astype(np.intp), axis=0, mode="clip")
        np.multiply(cubics[:, 0], within, out=x)
        for power in (1, 2):
            x += cubics[:, power]
            x *= within
        x += cubics[:, 3]


class TabledMap(NamedTuple):
    """x = offset + scale · table(z). Elements that differ only in those two share a table."""

    tables: list[ScoreTable]
    # For each element, its table; or one entry for all.
    places: Array
    offset: Array
    scale: Array

    def __call__(self, z: Array) -> Array:
        if len(self.tables) == 1:
            x = self.tables[0](z)
        else:
            x = np.empty(z.shape)
            for place, table in enumerate(self.tables):
                x[self.places == place] = table(z[self.places == place])
        x *= self.scale
        x += self.offset
        return x
