"""The coordinates in which checks measure distances: those where the posterior looks standard."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from reldsl.distributions.whitening import Whitening
from reldsl.estimates.estimate import Posterior
from reldsl.problem.graph import ancestry
from reldsl.responses.black_box import BlackBox
from reldsl.sampling.sample import effective_size
from reldsl.sampling.tempering import corrected
from reldsl.support.arrays import Array

# The centre moves to a sample's mean if their squared distance is this many times what chance gives.
_BEYOND_CHANCE = 8.0


@dataclass(frozen=True, eq=False)
class PosteriorFrame:
    """Without evidence it is standard normal space itself.

    A point is `whitened` in all dimensions, and `placed` in those that a run depends on. Variables
    that only formulas take hide nothing from a surrogate of values, and so cost no probes.
    """

    whitening: Whitening
    # The dimensions that a run depends on.
    columns: Array

    @staticmethod
    def standard(dimension: int) -> "PosteriorFrame":
        return PosteriorFrame(Whitening.none(dimension), np.arange(dimension))

    @staticmethod
    def of(box: BlackBox, sees_values: bool) -> "PosteriorFrame":
        """That of the prior. A label depends on every variable."""
        vector = box.vector
        is_input = np.full(vector.dimension, not sees_values)
        for variable in vector.related_to(ancestry(box.inputs)):
            is_input[vector.rows_of[variable.node]] = True
        return PosteriorFrame(
            Whitening.none(vector.dimension), np.flatnonzero(is_input | ~is_input.any())
        )

    def around(self, posterior: Posterior) -> "PosteriorFrame":
        """It is narrow only where measurements make it so. A condition cuts one tail off, and leaves
        the other as long as it was."""
        sample, effective = posterior.sample, effective_size(posterior.sample.weights)
        fit = corrected(posterior.whitening, sample, effective, only_wider=True)
        shift = np.average(fit.whitened(sample.points), axis=0, weights=sample.weights)
        if shift @ shift > _BEYOND_CHANCE * len(shift) / effective:
            fit = replace(fit, mean=fit.coloured(shift[None])[0])
        return PosteriorFrame(fit, self.columns)

    @property
    def rank(self) -> int:
        return len(self.columns)

    @cached_property
    def _rows(self) -> Array:
        """How each of the `columns` depends on a whitened point."""
        return self.whitening.stretched(np.eye(len(self.whitening.mean))[self.columns])

    @property
    def spreads(self) -> Array:
        return np.linalg.norm(self._rows, axis=1)

    @cached_property
    def basis(self) -> Array:
        """Orthonormal rows in whitened space, each as near to its own column as they can be."""
        if not len(self.whitening.scales):
            return self._rows
        left, _, right = np.linalg.svd(self._rows, full_matrices=False)
        return left @ right

    def whitened(self, u: Array) -> Array:
        return self.whitening.whitened(u)

    def coloured(self, v: Array) -> Array:
        return self.whitening.coloured(v)

    def placed(self, u: Array) -> Array:
        return self.whitened(u) @ self.basis.T

    def lifted(self, placed: Array) -> Array:
        """The likeliest points at these places."""
        return self.coloured(placed @ self.basis)
