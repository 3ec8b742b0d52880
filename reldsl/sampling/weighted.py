"""Weighted samples."""

from dataclasses import dataclass

import numpy as np

from reldsl.numerics.arrays import Array


@dataclass(frozen=True)
class Weighted:
    points: Array
    weights: Array

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, rows: Array | slice) -> "Weighted":
        return Weighted(self.points[rows], self.weights[rows])

    @staticmethod
    def evenly(points: Array) -> "Weighted":
        return Weighted(points, np.ones(len(points)))

    @staticmethod
    def joined(parts: "list[Weighted]") -> "Weighted":
        points = np.concatenate([part.points for part in parts])
        return Weighted(points, np.concatenate([part.weights for part in parts]))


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
