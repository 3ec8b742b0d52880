"""Coordinates in which a normal distribution that is narrow in some directions is standard."""

from dataclasses import dataclass

import numpy as np

from reldsl.support.arrays import Array


@dataclass(frozen=True, eq=False)
class Whitening:
    """u = mean + A v, where A stretches each column of `basis` by its scale and leaves the rest."""

    mean: Array
    basis: Array
    scales: Array

    @staticmethod
    def none(dimension: int) -> "Whitening":
        return Whitening(np.zeros(dimension), np.empty((dimension, 0)), np.empty(0))

    @property
    def log_volume(self) -> float:
        return float(np.log(self.scales).sum())

    def stretched(self, rows: Array, power: int = 1) -> Array:
        """Each row times that power of A, which is symmetric."""
        if not len(self.scales):
            return rows
        return rows + (rows @ self.basis * (self.scales**power - 1)) @ self.basis.T

    def coloured(self, v: Array) -> Array:
        return self.mean + self.stretched(v)

    def whitened(self, u: Array) -> Array:
        return self.stretched(u - self.mean, -1)
