"""A Monte Carlo pool, as in AK-MCS.

It is never stored: it is made again from its seed, and only a shortlist of the best is kept.
"""

from dataclasses import dataclass, replace

import numpy as np

from reldsl.learning.acquisition import SURE_U, Candidates, CandidateSource, Pointwise
from reldsl.learning.belief import Belief
from reldsl.learning.checks.precision import is_precise
from reldsl.learning.estimators import ErrorBudget, monte_carlo_cov
from reldsl.sampling.sample import kept_count
from reldsl.sampling.streams import NormalStream
from reldsl.support.arrays import Array

# Enough that the best of the pool stays in the shortlist for several fits.
_SHORTLIST = 4000
# The paper's pool starts at this size and grows by as much (CFAK-MCS, section 4.1.2).
INCREMENT = 50_000
# The most points, and values: predicting them takes seconds. The paper's pool is predicted at every
# run, and ours only a few times.
_LARGEST_GROWING, _LARGEST_LAZY, _MOST_VALUES = 10_000_000, 30_000_000, 1_000_000_000
# Our pool's part of target_cov; the surrogate gets the rest.
_POOL_PART = 0.7
# While learning, our pool holds this many failures and more for each run, within this part of the
# largest. It is scanned again when the runs have grown by the last number.
_FIRST_FAILURES, _FAILURES_A_RUN, _LEARNING_PART, _RESCAN_GROWTH = 100, 10, 1 / 30, 1.3
# A pool that would have to be this many times the largest is hopeless, and this part is scanned.
_HOPELESS, _HOPELESS_PART = 2, 0.1
# The variance costs far more than the mean. Our pool computes it for at most this part of the
# points, within twice the sure distance of this quantile of the deviations, and for so many at least.
_NEAR_PART, _LARGE_DEVIATION, _FEWEST_NEAR = 0.25, 0.95, 20


@dataclass(frozen=True, kw_only=True)
class Pool(Candidates):
    size: int = 0
    failure_count: int = 0
    failed: Array
    # The number of runs when the pool was last predicted, and whether that was at its final size.
    scanned_at: int
    is_full: bool = False

    @staticmethod
    def empty(belief: Belief) -> "Pool":
        points, none = np.empty((0, belief.dimension)), np.empty(0)
        return Pool(
            belief=belief,
            points=points,
            mean=none,
            std=none,
            failed=points,
            scanned_at=len(belief.runs),
        )

    def extended(self, u: Array, mean: Array, new: Candidates, function: Pointwise) -> "Pool":
        """This pool, extended by the points `u`, of which `new` may join the shortlist."""
        both = replace(
            self,
            points=np.concatenate([self.points, new.points]),
            mean=np.append(self.mean, new.mean),
            std=np.append(self.std, new.std),
        )
        best = np.argsort(-function.score(both))[:_SHORTLIST]
        size, failures = self.size + len(u), self.failure_count + int((mean <= 0).sum())
        has_room = self.failure_count < kept_count(u.shape[1])
        return replace(
            self,
            points=both.points[best],
            mean=both.mean[best],
            std=both.std[best],
            size=size,
            failure_count=failures,
            pf=failures / size,
            failed=np.concatenate([self.failed, u[mean <= 0]]) if has_room else self.failed,
        )


@dataclass(frozen=True)
class GrowingPool(CandidateSource):
    """The paper's: all of it is predicted at every run, and it grows while its c.o.v. is too large."""

    stream: NormalStream
    function: Pointwise
    first_size: int
    target_cov: float

    def draw(self, belief: Belief, last: Pool | None) -> Pool:
        return self._grown(Pool.empty(belief), last.size if last else self.first_size)

    def refine(self, pool: Pool) -> Pool | None:
        is_enough = monte_carlo_cov(pool.failure_count, pool.size) <= self.target_cov
        if is_enough or pool.size >= min(_LARGEST_GROWING, _MOST_VALUES // self.stream.dimension):
            return None
        return self._grown(pool, pool.size + INCREMENT)

    def _grown(self, pool: Pool, size: int) -> Pool:
        for index, rows in self.stream.pieces(pool.size, size):
            new = Candidates.at(pool.belief, self.stream.block(index)[rows])
            pool = pool.extended(new.points, new.mean, new, self.function)
        return pool


@dataclass(frozen=True)
class LazyPool(CandidateSource):
    """Ours: small and seldom scanned while learning, and at its full size once pf is precise."""

    stream: NormalStream
    function: Pointwise
    budget: ErrorBudget

    @property
    def _largest(self) -> int:
        return min(_LARGEST_LAZY, _MOST_VALUES // self.stream.dimension)

    def draw(self, belief: Belief, last: Pool | None) -> Pool:
        if last is None or len(belief.runs) >= _RESCAN_GROWTH * last.scanned_at:
            wanted = _FIRST_FAILURES + _FAILURES_A_RUN * len(belief.runs)
            return self._scan(belief, wanted, _LEARNING_PART * self._largest)
        mean, std = belief.model.predict(last.points)
        return replace(last, belief=belief, mean=mean, std=std, is_full=False)

    def refine(self, pool: Pool) -> Pool | None:
        if pool.is_full or not is_precise(pool.belief, self.budget):
            return None
        pf = pool.belief.population.pf
        wanted = max((1 - pf) / (_POOL_PART * self.budget.target) ** 2, 1.0)
        is_hopeless = wanted / pf > _HOPELESS * self._largest
        most = self._largest * (_HOPELESS_PART if is_hopeless else 1)
        return replace(self._scan(pool.belief, wanted, most), is_full=True)

    def _scan(self, belief: Belief, failures: float, most: float) -> Pool:
        pool = Pool.empty(belief)
        reach = 2 * SURE_U * np.quantile(belief.population.uncertain.std, _LARGE_DEVIATION)
        while pool.failure_count < failures and pool.size < most:
            u = self.stream.block(pool.size // self.stream.block_size)
            mean = belief.model.margin(u)
            nearest = np.argsort(np.abs(mean))[: int(_NEAR_PART * len(u))]
            is_near = (np.abs(mean[nearest]) < reach) | (np.arange(len(nearest)) < _FEWEST_NEAR)
            pool = pool.extended(u, mean, Candidates.at(belief, u[nearest[is_near]]), self.function)
        return pool
