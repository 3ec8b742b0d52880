"""Weighted samples, and 95 % intervals for a probability."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv, stdtrit

from reldsl.numerics.arrays import Array

Interval = tuple[float, float]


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


def squared_norms(points: Array) -> Array:
    return np.einsum("...i,...i->...", points, points)


def kept_count(dimension: int) -> int:
    """How many failure points an engine keeps to describe the failure regions."""
    return min(20_000, 4_000_000 // dimension)


def binomial_interval(failures: int, trials: int) -> Interval:
    """Clopper-Pearson; one-sided when no sample or every sample failed."""
    if failures == 0:
        return 0.0, float(-np.expm1(np.log(0.05) / trials))
    if failures == trials:
        return float(0.05 ** (1 / trials)), 1.0
    low = betaincinv(failures, trials - failures + 1, 0.025)
    return float(low), float(betaincinv(failures + 1, trials - failures, 0.975))


def log_interval(pf: float, cov: float, effective: float = np.inf) -> Interval:
    """For a positive, skewed estimate whose variance rests on `effective` independent terms."""
    reach = stdtrit(np.clip(effective - 1, 2, 1e6), 0.975) * np.sqrt(np.log1p(cov**2))
    return float(pf * np.exp(-reach)), float(min(1.0, pf * np.exp(reach)))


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
