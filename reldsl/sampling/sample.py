"""Weighted samples, their statistics, and 95 % intervals for a probability."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, stdtrit

from reldsl.support.arrays import Array
from reldsl.support.memory import Room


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

    def resampled(self, count: int, rng: np.random.Generator | None = None) -> Array:
        """So many points, drawn in proportion to their weights; without `rng`, the same each time."""
        return self.points[systematic(self.weights, count, rng or np.random.default_rng(0))]

    @staticmethod
    def evenly(points: Array) -> "Sample":
        return Sample(points, np.ones(len(points)))

    @staticmethod
    def joined(parts: "list[Sample]") -> "Sample":
        """All their points and weights, without values."""
        if len(parts) == 1:
            return Sample(parts[0].points, parts[0].weights)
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
        """The variance by the delta method, for independent points."""
        return float((self.weights / self.weights.sum()) ** 2 @ self.influence**2)


def mean_of(sample: Sample) -> Statistic:
    """The weighted mean of the sample's values: a probability, if they are true and false."""
    assert sample.values is not None
    value = float(sample.weights @ sample.values / sample.weights.sum())
    return Statistic(value, sample.values - value, sample.weights)


def weighted_quantiles(values: Array, weights: Array, shares: Array) -> Array:
    """Quantiles along the last axis, with a first axis for the `shares`; NaN where no value has a weight.

    Each value stands at the middle of its weight. A share above a half is counted from the top, where a
    sum from the bottom would have lost its digits.
    """
    values = np.where(weights > 0, values, np.nan)
    order = np.argsort(values, axis=-1)
    weights = np.take_along_axis(np.where(np.isnan(values), 0.0, weights), order, -1)
    values, total = np.take_along_axis(values, order, -1), weights.sum(axis=-1, keepdims=True)
    below = np.cumsum(weights, axis=-1) - weights / 2
    above = np.cumsum(weights[..., ::-1], axis=-1)[..., ::-1] - weights / 2
    last, found = np.maximum((weights > 0).sum(axis=-1, keepdims=True) - 1, 0), []
    for share in np.asarray(shares)[..., None]:
        past = np.where(share > 0.5, (1 - share) * total - above, below - share * total)
        right = (past < 0).sum(axis=-1, keepdims=True)
        ends = np.concatenate([right - 1, right], axis=-1).clip(0, last)
        (before, after), (low, high) = (
            np.moveaxis(np.take_along_axis(own, ends, -1), -1, 0) for own in (past, values)
        )
        with np.errstate(all="ignore"):
            found.append(np.where(low == high, low, low + (high - low) * before / (before - after)))
    return np.array(found)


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
    return Room.SAMPLE.rows(dimension, most=20_000)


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


Interval = tuple[float, float]
# Standard deviations on either side of a normal estimate.
Z_95 = 1.96


def binomial_interval(failures: float, trials: float) -> Interval:
    """Clopper-Pearson; one-sided when no sample or every sample failed."""
    if failures == 0:
        return 0.0, float(-np.expm1(np.log(0.05) / trials))
    if failures >= trials:
        return float(0.05 ** (1 / trials)), 1.0
    low = betaincinv(failures, trials - failures + 1, 0.025)
    return float(low), float(betaincinv(failures + 1, trials - failures, 0.975))


def log_interval(pf: float, cov: float, effective: float = np.inf) -> Interval:
    """A 95 % interval for a positive, skewed estimate whose variance rests on `effective` independent terms."""
    reach = stdtrit(np.clip(effective - 1, 2, 1e6), 0.975) * np.sqrt(np.log1p(cov**2))
    return float(pf * np.exp(-reach)), float(min(1.0, pf * np.exp(reach)))
