"""Moves the rare values of a `Discrete` variable from between likely ones into the tail.

In its own order such a value is a sliver of standard space, which no chain or density finds. The
pieces keep their probabilities, so the distribution stays the same.
"""

from dataclasses import dataclass

import numpy as np

from reldsl.distributions.families import LAST_SCORE, score_of
from reldsl.distributions.marginal import Marginal, probability_between
from reldsl.support.arrays import Array

# A value is a sliver if it has less than this part of the likeliest on either side of it.
_RARE = 0.1
# In scores, and far more than their rounding.
_CLEARANCE = 1e-10


@dataclass(frozen=True)
class _Pieces:
    """For each value in its own order: the probability before it, its own, and that after it."""

    before: Array
    shares: Array
    after: Array
    order: Array

    @staticmethod
    def laid(shares: Array, order: Array) -> "_Pieces":
        before, after = np.empty((2, len(shares)))
        before[order] = np.append(0.0, np.cumsum(shares[order][:-1]))
        after[order[::-1]] = np.append(0.0, np.cumsum(shares[order][:0:-1]))
        return _Pieces(before, shares, after, order)

    def ends(self) -> tuple[Array, Array]:
        low = score_of(self.before, self.shares + self.after)
        return low, score_of(self.before + self.shares, self.after)

    def moved(self, z: Array, to: "_Pieces") -> Array:
        (low, high), (new_low, new_high) = self.ends(), to.ends()
        piece = self.order[np.searchsorted(high[self.order][:-1], z)]
        below = to.before[piece] + probability_between(low[piece], z)
        above = to.after[piece] + probability_between(z, high[piece])
        # Rounding must not reach the next value, however thin this one is.
        clearance = np.minimum((new_high - new_low) / 4, _CLEARANCE)
        inside = (new_low + clearance)[piece], (new_high - clearance)[piece]
        return score_of(below, above).clip(*inside).clip(-LAST_SCORE, LAST_SCORE)


@dataclass(frozen=True)
class Reordering:
    own: _Pieces
    standard: _Pieces

    @staticmethod
    def of(marginal: Marginal) -> "Reordering | None":
        """The reordering of a marginal's values; None if no value is a sliver."""
        shares = marginal.quadrature()[1]
        around = np.minimum(
            np.maximum.accumulate(shares), np.maximum.accumulate(shares[::-1])[::-1]
        )
        if not (is_sliver := shares < _RARE * around).any():
            return None
        # Those that are as rare and lie in the tail already are sorted in with them.
        is_moved = is_sliver | (
            np.maximum.accumulate(shares[::-1])[::-1] <= shares[is_sliver].max()
        )
        moved = np.flatnonzero(is_moved)
        order = np.append(
            np.flatnonzero(~is_moved), moved[np.argsort(-shares[moved], kind="stable")]
        )
        return Reordering(_Pieces.laid(shares, np.arange(len(shares))), _Pieces.laid(shares, order))

    @property
    def edges(self) -> Array:
        """The edges between the values, in standard space."""
        return self.standard.ends()[1][self.standard.order][:-1]

    def scores(self, u: Array) -> Array:
        return self.standard.moved(u, self.own)

    def independent(self, z: Array) -> Array:
        return self.own.moved(z, self.standard)
