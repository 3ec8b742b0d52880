"""Runs that show pf to exceed a target. An early surrogate is often sure of one ten times too high."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, rel_entr

from reldsl.learning.belief import Belief
from reldsl.numerics.arrays import Array

# The winnings that refute a pf. A false one is then refuted within n bets with a chance of at most
# n over this, and only a surrogate that is wrong by a factor of two or more bets against it at all.
_WINNINGS = 40.0
# Points that are safe by more deviations add much to a set's size, and seldom what they promise to
# its failures.
_SAFEST_SCORE = 0.5
# A bet takes the deviation of a foretold failure this much larger.
_DOUBT = 2.0
# Nor is it surer than the bets among so many of the latest runs have been right, counting the second
# number of imagined ones that were right at the third rate. A lost bet costs more the surer it was.
_RECENT_RUNS, _IMAGINED, _USUAL_RATE = 12, 6, 0.85
# Bets are made while they are expected to win within about 15 runs; else learning is cheaper.
_LEAST_GROWTH = 0.25
# A set's probability is taken at this many standard errors below its estimate.
_MASS_ERRORS = 2.0


class _Bet(NamedTuple):
    """That a point fails which was drawn from a set of this probability."""

    point: Array
    mass: float
    chance: float
    # The number of runs before it.
    made_at: int


@dataclass
class Bets:
    """A lower bound on pf that assumes nothing of the surrogate.

    Each point is drawn from φ within a set of probability m. If pf ≤ p, it fails with a chance of
    at most r = p / m. The stake is multiplied by a / r if it does and by (1 - a) / (1 - r) if not,
    where a > r is the surrogate's chance, and so cannot grow on average. One more unit joins it
    before each bet, so that what a poor early surrogate lost need not be won back. That is the
    statistic of Shiryaev and Roberts, and Doob's inequality bounds how high it gets by chance.
    """

    rng: np.random.Generator
    _bets: list[_Bet] = field(default_factory=list)

    def next_points(self, belief: Belief, target: float, count: int) -> Array:
        """From the set that promises the fastest proof that pf exceeds the target; or none."""
        population = belief.population
        scores = population.mean / population.std
        order = np.argsort(scores)[: np.count_nonzero(scores <= _SAFEST_SCORE)]
        if not len(order):
            return population.points[:0]
        weights = population.weights[order]
        sizes = np.cumsum(weights).clip(1e-300)
        chances = ndtr(-np.maximum(scores, scores / _DOUBT))[order]
        chances = np.minimum(np.cumsum(weights * chances) / sizes, self._record(belief))
        masses = np.minimum(sizes - _MASS_ERRORS * np.sqrt(np.cumsum(weights**2)), 1.0)
        rates = np.minimum(target / masses.clip(1e-300), chances)
        growth = rel_entr(chances, rates) + rel_entr(1 - chances, 1 - rates)
        if growth[last := int(growth.argmax())] < _LEAST_GROWTH:
            return population.points[:0]
        odds = weights[: last + 1] / sizes[last]
        rows = belief.fresh(self.rng).choice(order[: last + 1], count, p=odds)
        points = population.points[np.unique(rows)]
        self._bets += [
            _Bet(point, masses[last], chances[last], len(belief.runs)) for point in points
        ]
        return points

    def _record(self, belief: Belief) -> float:
        recent = [bet for bet in self._bets if bet.made_at >= len(belief.runs) - _RECENT_RUNS]
        margins = [own for bet in recent if (own := belief.margin_at(bet.point)) is not None]
        won = sum(margin <= 0 for margin in margins)
        return (won + _IMAGINED * _USUAL_RATE) / (len(margins) + _IMAGINED)

    def lower_bound(self, belief: Belief) -> float:
        made = [(bet, belief.margin_at(bet.point)) for bet in self._bets]
        # A lost run counts as safe, which can only lower the bound.
        rows = [(bet.mass, bet.chance, margin <= 0) for bet, margin in made if margin is not None]
        if not rows:
            return 0.0
        masses, chances, failed = np.array(rows).T
        bounds = masses.max() * np.geomspace(1e-20, 1, 4000)[:, None]
        rates = np.minimum(bounds / masses, chances)
        gains = np.log(np.where(failed, chances / rates, (1 - chances) / (1 - rates)))
        since = np.cumsum(gains[:, ::-1], axis=1)[:, ::-1]
        stakes = np.logaddexp.reduce(since, axis=1)
        is_refuted = np.logical_and.accumulate(stakes >= np.log(_WINNINGS))
        return float(bounds[is_refuted].max(initial=0.0))
