"""The mean of an importance sample, and its error."""

from dataclasses import dataclass

import numpy as np

from reldsl.numerics.arrays import Array


@dataclass
class Tally:
    """Running mean and variance of importance weights, most of which are zero."""

    count: int = 0
    total: float = 0.0
    squares: float = 0.0
    largest: float = 0.0

    def add(self, weights: Array, count: int) -> None:
        self.count += count
        self.total += float(weights.sum())
        self.squares += float(weights @ weights)
        self.largest = max(self.largest, float(weights.max(initial=0.0)))

    @property
    def mean(self) -> float:
        return self.total / self.count

    @property
    def cov(self) -> float:
        if not self.squares:
            return np.inf
        return float(np.sqrt(max(self.squares / self.total**2 - 1 / self.count, 0.0)))

    @property
    def effective(self) -> float:
        return self.total**2 / self.squares if self.squares else 0.0
