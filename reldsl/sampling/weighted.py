"""Weighted samples, and their statistics."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from reldsl.numerics.arrays import Array


@dataclass(frozen=True)
class Sample:
    """Points of standard normal space with their weights, and perhaps a value at each."""

    points: Array
    weights: Array
    values: Array | None = None

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, rows: Array | slice) -> "Sample":
        values = None if self.values is None else self.values[rows]
        return Sample(self.points[rows], self.weights[rows], values)

    @staticmethod
    def evenly(points: Array) -> "Sample":
        return Sample(points, np.ones(len(points)))

    @staticmethod
    def joined(parts: "list[Sample]") -> "Sample":
        """All their points and weights, without values."""
        points = np.concatenate([part.points for part in parts])
        return Sample(points, np.concatenate([part.weights for part in parts]))


class Statistic(NamedTuple):
    """A function of a sample, with the influence values from which its error follows."""

    value: float
    # For each point: the change of the value for a unit more of the total weight there.
    influence: Array
    weights: Array

    @property
    def variance(self) -> float:
        """By the delta method, for independent points."""
        return float((self.weights / self.weights.sum()) ** 2 @ self.influence**2)


def mean_of(sample: Sample) -> Statistic:
    """The weighted mean of the sample's values: a probability, if they are true and false."""
    assert sample.values is not None
    value = float(sample.weights @ sample.values / sample.weights.sum())
    return Statistic(value, sample.values - value, sample.weights)


def effective_size(weights: Array) -> float:
    largest = weights.max(initial=0.0)
    if largest == 0:
        return 0.0
    scaled = weights / largest
    return float(scaled.sum() ** 2 / (scaled @ scaled))


def systematic(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Indices drawn in proportion to the weights, with the least possible variation."""
    edges = np.cumsum(weights / weights.sum())
    return np.searchsorted(edges, (np.arange(count) + rng.random()) / count).clip(0, len(edges) - 1)


def kept_count(dimension: int) -> int:
    """How many failure points an engine keeps to describe the failure regions."""
    return min(20_000, 4_000_000 // dimension)
