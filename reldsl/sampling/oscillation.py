"""The density evolution equation as the papers set it up (k-TIMSER eqs. 2 and 7 to 13).

The response is Y = h - margin, and moves as V(τ) = Y·sin(5πτ/2). Numerical diffusion spreads each
point's density around its response, so a point near the threshold h fails in part.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from reldsl.numerics.arrays import Array
from reldsl.sampling.evolution import advect, shared_between_cells

# Responses are solved for up to this many times h; those beyond are as sure of their side.
_FARTHEST = 2
# Room for the density of the farthest to spread.
_SPARE_CELLS = 40
# ε_r: the part of pf that may lie outside the region of interest (eq. 15).
_OUTSIDE = 1e-5
# Less of a point's density than this is a remnant of the scheme, and must not pass for a pf.
_TRACE = 1e-9


@cache
def _solutions(farthest: int) -> Array:
    """Row j is the solution for a response of j - `farthest` cells, the same for every problem."""
    spike = np.zeros(2 * (farthest + _SPARE_CELLS) + 1)
    spike[len(spike) // 2] = 1.0
    rows = []
    for distance in np.arange(farthest + 1.0):
        masses = advect(spike, distance)
        # From one crest of the sine to the next, twice; mirrored, so that each swing goes right.
        for _ in range(2):
            masses = advect(masses[::-1].copy(), distance, -np.pi / 2)
        rows.append(masses)
    return np.concatenate([np.array(rows)[:0:-1, ::-1], rows])


@dataclass(frozen=True)
class Oscillation:
    # h, in the margin's units. It lies on the far edge of this many cells beyond that of Y = 0.
    threshold: float
    cells: int

    @staticmethod
    def for_points(margins: Array, probabilities: Array, cells: int) -> "Oscillation":
        """Y is measured from its median, so that it does not matter how the limit is written."""
        order = np.argsort(margins)
        median = margins[order][np.searchsorted(np.cumsum(probabilities[order]), 0.5)]
        return Oscillation(float(abs(median) or np.abs(margins).max() or 1.0), cells)

    def failing_parts(self, margins: Array) -> Array:
        """Γ: the part of each point's density that ends beyond the threshold (eq. 13)."""
        solutions = _solutions(self._farthest)
        parts = solutions[:, solutions.shape[1] // 2 + self.cells + 1 :].sum(axis=1)
        return np.interp(self._rows(margins), np.arange(len(parts)), parts * (parts > _TRACE))

    def masses(self, margins: Array, probabilities: Array) -> tuple[Array, Array]:
        """Cell edges in the margin, rising, and the probability that ends in each cell (eq. 10)."""
        solutions = _solutions(self._farthest)
        masses = (
            shared_between_cells(self._rows(margins), probabilities, len(solutions)) @ solutions
        )
        edges = self.threshold + self._width * (np.arange(len(masses) + 1) - len(masses) / 2)
        return edges, masses[::-1]

    def interest_boundary(self, margins: Array, probabilities: Array, steps: int) -> float:
        """The margin that bounds the region of interest: the least multiple of h / `steps` that
        leaves out next to none of pf (algorithm A.1)."""
        parts, boundary = probabilities * self.failing_parts(margins), 0.0
        while parts[margins > boundary].sum() > _OUTSIDE * parts.sum():
            boundary += self.threshold / steps
        return boundary

    @property
    def _width(self) -> float:
        return self.threshold / (self.cells + 0.5)

    @property
    def _farthest(self) -> int:
        return _FARTHEST * self.cells

    def _rows(self, margins: Array) -> Array:
        responses = (self.threshold - margins) / self._width
        return responses.clip(-self._farthest, self._farthest) + self._farthest
