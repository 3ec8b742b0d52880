"""Our form of RASA's subsets: one surrogate for all, and Markov chains from each to the next."""

from dataclasses import dataclass, replace

import numpy as np

from reldsl.estimates.estimate import Estimate
from reldsl.learning.acquisition import Candidates, CandidateSource
from reldsl.learning.belief import Belief
from reldsl.learning.population import Population
from reldsl.methods.papers.candidates.subsets import planned_shares, subset_cov, threshold_for
from reldsl.sampling.chains import run_chains
from reldsl.sampling.levels import Families, descend, last_level
from reldsl.sampling.sample import systematic
from reldsl.support.arrays import Array, PointFunction
from reldsl.support.memory import Room

# While learning, a level only has to offer candidates, and is small.
_SIZE, _P0 = 3000, 0.1
# A chain keeps every second point, so that few candidates are the same.
_THINNING = 2
# Down to 1e-14, as far as a population is tracked.
_MAX_LEVELS = 14
# For the estimate: the values of p₀ to try, and the least size at which its c.o.v. can be trusted.
_P0_CHOICES, _LEAST_SIZE = (0.1, 0.2, 1 / 3, 0.5), 1000
# Predictions that rejection sampling may spend on a pass, and their values.
_AFFORDABLE, _AFFORDABLE_VALUES = 1_000_000, 100_000_000
# Chains are correlated, so several passes are pooled; more than this would take minutes.
_MAX_PASSES = 20


@dataclass(frozen=True, kw_only=True)
class LevelPoints(Candidates):
    threshold: float
    depth: int

    @property
    def is_last(self) -> bool:
        return self.threshold <= 0 or self.depth >= _MAX_LEVELS


@dataclass(frozen=True)
class Levels(CandidateSource):
    rng: np.random.Generator

    def draw(self, belief: Belief, last: LevelPoints | None) -> LevelPoints:
        if last is None:
            return _level(belief, self.rng.standard_normal((_SIZE, belief.dimension)), 1)
        return _level(belief, last.points, last.depth)

    def refine(self, level: LevelPoints) -> LevelPoints | None:
        if level.is_last:
            return None
        bound = max(level.threshold, float(level.mean.min()))
        seeds = systematic(level.mean <= bound, int(_SIZE * _P0), self.rng)
        margin, length = level.belief.model.margin, round(_THINNING / _P0) + 1
        chains = run_chains(margin, bound, level.points[seeds], level.mean[seeds], length, self.rng)
        points = np.concatenate(chains.points[_THINNING::_THINNING])
        return _level(level.belief, points, level.depth + 1)


def _level(belief: Belief, points: Array, depth: int) -> LevelPoints:
    mean, std = belief.model.predict(points)
    threshold = max(threshold_for(mean, std, _P0), 0.0)
    return LevelPoints(
        belief=belief, points=points, mean=mean, std=std, threshold=threshold, depth=depth
    )


def level_plan(pf: float, cov: float, capacity: int) -> tuple[int, float]:
    """The level size and p₀: first more points, and past the capacity more and shorter levels."""
    for p0 in _P0_CHOICES:
        size = (subset_cov(planned_shares(pf, p0), 1) / cov) ** 2
        if size <= capacity:
            break
    return int(np.clip(size, _LEAST_SIZE, capacity)), p0


def by_subsets(
    population: Population, cov: float, capacity: int, rng: np.random.Generator
) -> Estimate:
    """Subset simulation of the mean surrogate, with the population's surrogate error."""
    size, p0 = level_plan(population.pf, cov, capacity)
    margin, dimension = population.model.margin, population.points.shape[1]
    affordable = min(_AFFORDABLE, _AFFORDABLE_VALUES // dimension)
    depth = np.floor(np.log(max(size / affordable, population.pf)) / np.log(p0))
    trials, families = int(size / p0 ** max(depth, 0)), Families(dimension)
    for _ in range(_MAX_PASSES):
        points, values = _lowest_of(margin, trials, size, dimension, rng)
        families.add(last_level(descend(margin, points, values, rng, p0)), trials)
        if families.cov <= cov:
            break
    return replace(
        population.estimate(Estimate(families.pf, families.cov)), failures=families.failures
    )


def _lowest_of(
    margin: PointFunction, trials: int, size: int, dimension: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Independent points of the deepest level that is affordable, with their margins."""
    points, values = np.empty((0, dimension)), np.empty(0)
    for start in range(0, trials, block := Room.BLOCK.rows(dimension, size)):
        new = rng.standard_normal((min(block, trials - start), dimension))
        margins = margin(new)
        rows = margins < (values.max() if len(values) == size else np.inf)
        points, values = np.concatenate([points, new[rows]]), np.append(values, margins[rows])
        if len(values) > size:
            lowest = np.argpartition(values, size)[:size]
            points, values = points[lowest], values[lowest]
    return points, values
