"""The subsets of RASA as published: each has its own Kriging and its own threshold."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from reldsl.estimates.estimate import Estimate
from reldsl.learning.acquisition import Candidates, CandidateSource
from reldsl.learning.belief import Belief
from reldsl.learning.models.margins import KrigedMargin
from reldsl.sampling.chains import run_chains
from reldsl.sampling.sample import Sample, log_interval, systematic
from reldsl.support.arrays import Array
from reldsl.support.memory import Room

# N_ss and p₀ of the first pass (section 6.1); a larger N_ss is rounded up to this, as in 6.1.2.
FIRST_SIZE, _FIRST_P0, _SIZE_STEP = 5000, 0.1, 1000
# A subset is drawn by crude Monte Carlo while that takes at most this many trials and values,
# a few seconds; beyond, by Markov chains (algorithm 3, step 4).
_MOST_TRIALS, _MOST_TRIAL_VALUES = 20_000_000, 200_000_000
# Steps of a chain from a seed to a point of the subset, after which it has all but forgotten the seed.
_CHAIN_STEPS = 20
# Subsets end here even if the threshold is still above 0.
_LEAST_PROBABILITY = 1e-14


@dataclass(frozen=True)
class FinishedSubset:
    """A threshold, the Kriging that it was found with, and the rows of that Kriging's runs."""

    model: KrigedMargin
    threshold: float
    rows: Array
    # Of the subset in which it was found.
    probability: float


@dataclass(frozen=True, kw_only=True)
class Subset(Candidates):
    threshold: float
    p0: float
    rows: Array
    # The levels that bound this subset, and those of the pass before.
    above: tuple[FinishedSubset, ...] = ()
    earlier: tuple[FinishedSubset, ...] = ()
    # Its threshold is the true one, 0 (algorithm 5).
    is_last: bool = False

    @property
    def probability(self) -> float:
        return self.p0 ** len(self.above)

    @property
    def level(self) -> FinishedSubset:
        assert isinstance(self.belief.model, KrigedMargin)
        return FinishedSubset(self.belief.model, self.threshold, self.rows, self.probability)

    @property
    def shares(self) -> Array:
        """Each subset's conditional probability, the last by the stochastic indicator (eq. 10)."""
        return np.append(np.full(len(self.above), self.p0), curve_at(self.mean, self.std, 0.0)[0])


@dataclass(frozen=True)
class Subsets(CandidateSource):
    """Algorithm 3. The belief's model must be that of the first design, from which each subset starts."""

    capacity: int
    target_cov: float
    rng: np.random.Generator

    def draw(self, belief: Belief, last: Subset | None) -> Subset:
        if last is None:
            points = self.rng.standard_normal((min(FIRST_SIZE, self.capacity), belief.dimension))
            assert isinstance(belief.model, KrigedMargin)
            first = FinishedSubset(belief.model, np.inf, np.arange(len(belief.runs)), 1.0)
            return _subset(belief, points, first, p0=_FIRST_P0, earlier=(first,))
        rows = np.append(last.rows, np.arange(len(last.belief.runs), len(belief.runs)))
        start = replace(last.level, model=last.level.model.refitted(belief.runs[rows]), rows=rows)
        return _subset(belief, last.points, start, last.p0, last.earlier, last.above, last.is_last)

    def refine(self, subset: Subset) -> Subset | None:
        if subset.is_last:
            return self._next_pass(subset)
        if subset.threshold <= 0 or subset.probability * subset.p0 < _LEAST_PROBABILITY:
            return replace(subset, threshold=0.0, is_last=True)
        above = (*subset.above, subset.level)
        start = _nearest(subset.earlier, subset.probability * subset.p0)
        points = self._inside(subset, above)
        return _subset(subset.belief, points, start, subset.p0, subset.earlier, above)

    def _next_pass(self, subset: Subset) -> Subset | None:
        """Steps 8 and 9: first more points, and at the capacity another p₀."""
        shares, size, p0 = subset.shares, len(subset.points), subset.p0
        if not shares.all() or subset_cov(shares, size) <= self.target_cov or p0 != _FIRST_P0:
            return None
        wanted = -(-needed_size(shares, self.target_cov) // _SIZE_STEP) * _SIZE_STEP
        if wanted > self.capacity:
            p0 = best_p0(float(shares.prod()), self.capacity, self.target_cov)
            if p0 == _FIRST_P0 and size == self.capacity:
                return None
        points = self.rng.standard_normal((min(wanted, self.capacity), subset.belief.dimension))
        earlier = (*subset.above, subset.level)
        return _subset(subset.belief, points, earlier[0], p0, earlier)

    def _inside(self, subset: Subset, levels: tuple[FinishedSubset, ...]) -> Array:
        size, dimension = subset.points.shape
        is_seed = subset.mean <= max(subset.threshold, subset.mean.min())
        trials = size / (subset.probability * is_seed.mean())
        if trials <= min(_MOST_TRIALS, _MOST_TRIAL_VALUES / dimension):
            points = self._by_rejection(levels, size, dimension, 2 * trials)
            if len(points) == size:
                return points

        def excess(u: Array) -> Array:
            return np.max([level.model.margin(u) - level.threshold for level in levels], axis=0)

        points = subset.points[systematic(is_seed, size, self.rng)]
        chains = run_chains(excess, 0.0, points, excess(points), _CHAIN_STEPS + 1, self.rng)
        return chains.points[-1]

    def _by_rejection(
        self, levels: tuple[FinishedSubset, ...], size: int, dimension: int, most: float
    ) -> Array:
        kept, trials, block = np.empty((0, dimension)), 0, Room.BLOCK.rows(dimension)
        while len(kept) < size and trials < most:
            u, trials = self.rng.standard_normal((block, dimension)), trials + block
            for level in levels:
                u = u[level.model.margin(u) <= level.threshold] if len(u) else u
            kept = np.concatenate([kept, u])
        return kept[:size]


def _subset(
    belief: Belief,
    points: Array,
    start: FinishedSubset,
    p0: float,
    earlier: tuple[FinishedSubset, ...],
    above: tuple[FinishedSubset, ...] = (),
    is_last: bool = False,
) -> Subset:
    mean, std = start.model.predict(points)
    return Subset(
        belief=replace(belief, fitted=start.model),
        points=points,
        mean=mean,
        std=std,
        pf=p0 ** len(above) * curve_at(mean, std, 0.0)[0],
        threshold=0.0 if is_last else threshold_for(mean, std, p0),
        p0=p0,
        rows=start.rows,
        above=above,
        earlier=earlier,
        is_last=is_last,
    )


def _nearest(levels: tuple[FinishedSubset, ...], probability: float) -> FinishedSubset:
    return min(levels, key=lambda level: abs(np.log(level.probability / probability)))


def subset_estimate(subset: Subset) -> Estimate:
    """Eqs. 15 and 27."""
    cov = subset_cov(subset.shares, len(subset.points))
    pf = subset.pf if (subset.mean <= 0).any() else 0.0
    return Estimate(
        pf,
        cov,
        log_interval(pf, cov) if pf else None,
        failures=Sample.evenly(subset.points[subset.mean <= 0]),
        surrogate=subset.level.model,
    )


# The curve is 0 and 1 to rounding this many deviations beyond every point.
_BRACKET = 9.0
# The values of p₀ that eq. 25 chooses among, with the fewest subsets first.
_P0_GRID = np.arange(10, 91) / 100


def curve_at(mean: Array, std: Array, threshold: float) -> tuple[float, float]:
    """The share of points below the threshold, and its standard deviation (eqs. 46 and 47)."""
    chances = ndtr((threshold - mean) / std)
    return float(chances.mean()), float(np.sqrt(chances @ (1 - chances)) / len(mean))


def curve_cov(mean: Array, std: Array, threshold: float) -> float:
    """Γ, which ends the learning of a threshold (eq. 63)."""
    share, deviation = curve_at(mean, std, threshold)
    return deviation / share if share else 0.0


def threshold_for(mean: Array, std: Array, p0: float) -> float:
    """Where the curve is p₀ (eq. 51)."""
    low, high = float((mean - _BRACKET * std).min()), float((mean + _BRACKET * std).max())
    if low == high:
        return low
    return brentq(lambda t: curve_at(mean, std, t)[0] - p0, low, high, xtol=1e-13 * (high - low))


def subset_cov(shares: Array, size: int) -> float:
    """The c.o.v. With independent points in each subset (eq. 27)."""
    return float(np.sqrt(((1 - shares) / (size * shares)).sum())) if shares.all() else np.inf


def planned_shares(pf: float, p0: float) -> Array:
    """p₀ for each subset but the last (eqs. 22 and 23)."""
    count = max(1, int(np.ceil(np.log(pf) / np.log(p0))))
    return np.append(np.full(count - 1, p0), pf / p0 ** (count - 1))


def needed_size(shares: Array, cov: float) -> int:
    """Eq. 19."""
    return int(np.ceil((subset_cov(shares, 1) / cov) ** 2))


def best_p0(pf: float, size: int, cov: float) -> float:
    """The one with the fewest subsets that reaches this c.o.v. (eq. 25), or else the one that comes
    nearest (eq. 24)."""
    covs = np.array([subset_cov(planned_shares(pf, p0), size) for p0 in _P0_GRID])
    return float(_P0_GRID[(covs <= cov).argmax() if covs.min() <= cov else covs.argmin()])
