"""The level loop of subset simulation, shared by every engine that walks towards failure."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from reldsl.sampling.chains import run_chains
from reldsl.sampling.sample import (
    Interval,
    Sample,
    binomial_interval,
    effective_size,
    kept_count,
    log_interval,
    systematic,
)
from reldsl.support.arrays import Array, PointFunction

# Times that chains go on across a plateau before it is taken to have no lower edge.
_PLATEAU_PATIENCE = 4


@dataclass(frozen=True)
class Level:
    """A sample of the standard normal density given `function ≤ threshold`."""

    points: Array
    values: Array
    # For each point, the one of the first level from which it descends.
    ancestors: Array
    first_size: int
    threshold: float
    probability: float
    # The sum over earlier levels of (1 - p) / (N p): the variance if all points were independent.
    independent_variance: float
    # Enough of its points fail that no further level is needed.
    is_last: bool

    @property
    def failed(self) -> Array:
        return self.values <= 0

    @property
    def pf(self) -> float:
        return self.probability * float(self.failed.mean())


def descend(
    function: PointFunction,
    points: Array,
    values: Array,
    rng: np.random.Generator,
    p0: float = 0.1,
    floor: float = 1e-30,
    unbiased: bool = False,
) -> Iterator[Level]:
    """Levels from a standard normal sample down to failure, the `floor`, or an endless plateau.

    A walk that only looks for failure moves faster without `unbiased`.
    """
    count = max(1, round(len(points) * p0))
    length = max(2, round(len(points) / count))
    ancestors = np.arange(size := len(points))
    threshold, probability, variance, scale, waited = np.inf, 1.0, 0.0, 0.6, 0
    while True:
        values = np.where(np.isnan(values), np.inf, values)
        lower = _next_threshold(values, count)
        is_last = lower <= 0 or bool((values <= 0).sum() >= count / 2)
        yield Level(points, values, ancestors, size, threshold, probability, variance, is_last)
        waited = waited + 1 if np.isnan(lower) else 0
        if is_last or probability < floor or waited > _PLATEAU_PATIENCE:
            return
        threshold = threshold if waited else lower
        inside = values <= threshold
        # With ties this is not p0, and must be counted.
        share = float(inside.mean())
        probability *= share
        variance += (1 - share) / (share * len(values))
        seeds = systematic(inside, count, rng)
        # A seed that is used many times over would make up a tenth of the level by itself.
        skipped = int(inside.sum() < count)
        families = ancestors[seeds] if unbiased else None
        chains = run_chains(
            function,
            threshold,
            points[seeds],
            values[seeds],
            length + skipped,
            rng,
            scale,
            families,
        )
        points = chains.points[skipped:].reshape(-1, points.shape[1])
        values, scale = chains.values[skipped:].ravel(), chains.scale
        ancestors = np.tile(ancestors[seeds], length)


def _next_threshold(values: Array, count: int) -> float:
    """The p0 quantile; the highest value below a plateau that holds it; or NaN if all is flat."""
    quantile = np.partition(values, count - 1)[count - 1]
    if quantile < values.max() or quantile <= 0:
        return float(quantile)
    below = values[values < quantile]
    return float(below.max()) if len(below) else np.nan


def quantiles(level: Level) -> Array:
    """Rows of a value and the probability of being below it, over the range that the level covers."""
    shares = np.geomspace(1, 0.02 if level.is_last else 0.1, 16)[1:]
    ordered = np.sort(level.values)
    values = ordered[(shares * len(ordered)).astype(int)]
    below = np.searchsorted(ordered, values, side="right") / len(ordered)
    return np.column_stack([values, level.probability * below])


def spread_of(values: Array) -> float:
    """The values' spread from the median towards failure; a heavy tail on the safe side does not count."""
    finite = values[np.isfinite(values)]
    if not len(finite):
        return 1.0
    low, median = np.quantile(finite, [0.023, 0.5])
    return float((median - low) / 2 or finite.std() or abs(median) or 1.0)


def last_level(levels: Iterator[Level]) -> Level:
    return deque(levels, maxlen=1)[0]


class Families:
    """Pools independent runs, grouping failure points by the first point they descend from.

    The families are independent, so the spread of their sizes holds the correlation along each
    chain and between levels; the usual formula leaves out the second.
    """

    def __init__(self, dimension: int) -> None:
        self.runs, self._trials, self._room = 0, 0, kept_count(dimension)
        self._sums = np.empty(0)
        self._kept: list[Sample] = []
        self._least_variance = 0.0

    def add(self, level: Level, trials: int) -> None:
        """The run began with the lowest `level.first_size` of this many independent points."""
        self.runs, self._trials = self.runs + 1, self._trials + trials
        size = len(level.values)
        weight = level.probability / size * level.first_size / trials
        counts = np.unique(level.ancestors[level.failed], return_counts=True)[1]
        self._sums = np.append(self._sums, weight * counts)
        share = max(float(level.failed.mean()), 1 / size)
        self._least_variance += level.independent_variance + (1 - share) / (share * size)
        if sum(map(len, self._kept)) < self._room:
            points = level.points[level.failed]
            self._kept.append(Sample(points, np.full(len(points), weight)))

    @property
    def failures(self) -> Sample:
        return Sample.joined(self._kept)

    @property
    def effective(self) -> float:
        return effective_size(self._sums)

    @property
    def pf(self) -> float:
        return min(1.0, float(f"{self._sums.sum() / self.runs:.13g}"))

    @property
    def cov(self) -> float:
        variance = 1 / max(self.effective - 1, 0.1) - 1 / self._trials
        return float(np.sqrt(max(variance, self._least_variance / self.runs**2)))

    @property
    def interval(self) -> Interval:
        if self.pf == 1:
            return binomial_interval(self._trials, self._trials)
        return log_interval(self.pf, self.cov, self.effective)


# --- Puts a margin on the scale of a plane's: standard deviations from its own failure boundary.
# Dividing by the spread does that near the median only. `U - 1e-7` for a uniform U is then a
# millionth of a standard deviation from failure while it is still ten times too large, and the levels
# of a system that holds it pass over every other way to fail.

# A margin that its walk did not bring to 0 is taken to fail this much further out.
_BEYOND_THE_WALK = 3.0


@dataclass(frozen=True)
class MarginScale:
    """A rising, piecewise linear map that keeps 0 at 0. Past its ends it has the slope 1 / spread."""

    margins: Array
    distances: Array
    spread: float

    @staticmethod
    def linear(values: Array) -> "MarginScale":
        return MarginScale(np.zeros(1), np.zeros(1), spread_of(values))

    @staticmethod
    def by_walking(
        margin: PointFunction, first: Array, floor: float, rng: np.random.Generator
    ) -> "MarginScale":
        """A scale from the quantiles of a small subset simulation that starts at the points `first`."""
        values = margin(first)
        levels = descend(margin, first, values, rng, floor=floor)
        margins, chances = np.concatenate([quantiles(level) for level in levels]).T
        usable = np.isfinite(margins) & (chances < 1)
        margins, rows = np.unique(margins[usable], return_index=True)
        if len(margins) < 2:
            return MarginScale.linear(values)
        # Strictly rising, or the map would make a plateau.
        scores = np.maximum.accumulate(ndtri(chances[usable][rows])) + 1e-3 * np.arange(len(rows))
        spread = spread_of(values)
        at_zero = float(MarginScale(margins, scores, spread)(np.zeros(1))[0])
        if margins[0] > 0:
            at_zero = scores[0] - _BEYOND_THE_WALK
        knots, rows = np.unique(np.append(0.0, margins), return_index=True)
        return MarginScale(knots, np.append(at_zero, scores)[rows] - at_zero, spread)

    def __call__(self, values: Array) -> Array:
        with np.errstate(over="ignore"):
            if len(self.margins) == 1:
                return values / self.spread
            inside = np.clip(values, self.margins[0], self.margins[-1])
            return np.interp(inside, self.margins, self.distances) + (values - inside) / self.spread
