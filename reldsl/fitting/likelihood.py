"""The likelihood of measurements under a family with given bounds, and its maximum.

A measured value x counts f(x), one known only to be above c counts P(X > c), and one below c counts
P(X < c). Under truncation each is that of the cut distribution.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr

from reldsl.fitting.coordinates import BOUNDED, Coordinates, Samples
from reldsl.fitting.densities import LOG_DENSITIES
from reldsl.fitting.simplex import minimise
from reldsl.numerics.arrays import Array
from reldsl.problem.families import FAMILIES
from reldsl.problem.marginal import Marginal

# Values that crowd against a cut send the parent's mean off without end. It stops at about 8 σ.
_LEAST_KEPT = 1e-15
_FIRST_SIZE = 0.3


@dataclass(frozen=True)
class Law:
    """A family with the parameters and bounds that the model gives."""

    family: str
    known: Mapping[str, float]

    @property
    def cut(self) -> tuple[Array, Array] | None:
        if self.family in BOUNDED or not self.known.keys() & {"lower", "upper"}:
            return None
        return np.array([self.known.get("lower", -np.inf)]), np.array(
            [self.known.get("upper", np.inf)]
        )

    def marginal(self, parameters: Array) -> Marginal:
        """`parameters` has one row a sample, and the result broadcasts against the samples."""
        return Marginal(FAMILIES[self.family], tuple(parameters.T[:, :, None]), self.cut)

    def log_likelihood(self, parameters: Array, samples: Samples) -> Array:
        marginal, is_measured = self.marginal(parameters), samples.sides == 0
        with np.errstate(all="ignore"):
            terms = LOG_DENSITIES[self.family](samples.values, *marginal.parameters)
            if self.cut is not None:
                kept = marginal.cut[1]
                terms = np.where(kept > _LEAST_KEPT, terms - np.log(kept), -np.inf)
            total = terms.sum(axis=1, where=is_measured)
            rows, columns = np.nonzero(~is_measured)
            if len(rows):
                scores = self.marginal(parameters[rows]).to_score(
                    samples.values[rows, columns, None]
                )
                beyond = log_ndtr(-samples.sides[rows, columns] * scores[:, 0])
                total += np.bincount(rows, beyond, len(total))
        return np.where(np.isnan(total), -np.inf, total)

    def maximise(
        self, start: Array, samples: Samples, tolerance: float, offsets: Array | None = None
    ) -> tuple[Array, Array]:
        """For each sample, the parameters and their log likelihood. `offsets` scatter the starts."""
        coordinates = Coordinates(self.family, self.known, start, samples)

        def objective(free: Array, rows: Array) -> Array:
            return -self.log_likelihood(coordinates.parameters(free, rows), samples[rows])

        rows = np.arange(len(samples.values))
        starts = np.zeros((len(rows), coordinates.count))
        if not coordinates.count:
            return coordinates.parameters(starts, rows), -objective(starts, rows)
        starts += 0.0 if offsets is None else offsets[:, : coordinates.count]
        best, values = minimise(objective, starts, _FIRST_SIZE, tolerance)
        return coordinates.parameters(best, rows), -values
