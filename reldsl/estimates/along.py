"""Probabilities along an axis, as ratios of the sums of one weighted sample."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from reldsl.support.arrays import Array
from reldsl.support.memory import FEWEST_IN_A_PASS, Room

KINDS = ("cumulative", "conditional", "instantaneous")
# A point is good relative to itself down to this part of its curve's highest, and relative to that
# below. Early in a life pf may be 1e-100, which nobody needs to three digits.
FLOOR = 5e-4
# The conditional curve is as good as the others up to so many places, and never so many times worse.
_FINE_AXIS, _LOOSEST = 50, 5
# With fewer effective hits than this, a sample's variance says little, and only a bound is given.
_FEWEST_HITS = 5
# An outcome that a sample missed has less than the weight of so many of its points, 19 times in 20.
_MISSED = 3.0
# For each factor of e that a point is rarer than those that a surrogate was learnt for, its pf may
# be off by this much in logarithms, whatever the variance says.
_RARITY_ERROR = 0.25


class Ratios(NamedTuple):
    values: Array
    errors: Array
    # The effective number of the points that hit.
    hits: Array


def ratios(hit: Array, missed: Array) -> Ratios:
    """P = Σ w over the hits / Σ w over hits and misses, and its error by the delta method. Both have
    the sums of the weights and of their squares along their first axis."""
    with np.errstate(all="ignore"):
        total = hit[0] + missed[0]
        p, q = hit[0] / total, missed[0] / total
        errors = np.sqrt(hit[1] * q**2 + missed[1] * p**2) / total
        return Ratios(p, errors, np.nan_to_num(hit[0] ** 2 / hit[1], posinf=0.0))


def log_intervals(found: Ratios) -> Array:
    """Two rows. They are symmetric in the logarithm of the odds, and so stay within 0 and 1."""
    p = found.values
    with np.errstate(all="ignore"):
        reach = stdtrit(np.clip(found.hits - 1, 2, 1e6), 0.975)
        reach = reach * np.sqrt(np.log1p((found.errors / (p * (1 - p))) ** 2))
        odds = np.exp(np.outer([-1, 1], np.nan_to_num(reach))) * p
        return odds / (odds + 1 - p)


@dataclass(frozen=True)
class Curves:
    """Each array has a row for each of the `KINDS`; NaN where nothing is known."""

    values: Array
    errors: Array
    lows: Array
    highs: Array

    @property
    def scales(self) -> Array:
        """What each point's error is measured against."""
        values = np.nan_to_num(self.values)
        return np.maximum(values, np.maximum(FLOOR * values.max(axis=1, keepdims=True), 1e-150))

    @property
    def covs(self) -> Array:
        return np.nan_to_num(self.errors) / self.scales

    @property
    def tolerances(self) -> Array:
        """A column of each curve's c.o.v., in that of the cumulative one. The finer the axis, the
        fewer of the failures begin at any one place."""
        fine = np.clip(self.values.shape[1] / _FINE_AXIS, 1, _LOOSEST)
        return np.array([[1.0], [fine], [1.0]])

    @property
    def worst(self) -> float:
        """The largest c.o.v. from about the floor up, as that of a cumulative point."""
        return float((self.covs / self.tolerances * (self.values > self.scales / 2)).max())

    def extrapolation_errors(self, learnt_from: float) -> Array:
        """Each point's, in logarithms, for a surrogate whose runs were aimed from this pf upwards."""
        with np.errstate(all="ignore"):
            rarity = np.nan_to_num(np.log(learnt_from / self.values[0]), posinf=0.0)
        return _RARITY_ERROR * rarity.clip(0)

    def widened(self, below: Array | float, above: Array | float) -> "Curves":
        """The curves, widened by further errors in logarithms, as half-widths of the intervals."""
        with np.errstate(all="ignore"):
            down = np.hypot(np.log(self.values / self.lows), below)
            up = np.hypot(np.log(self.highs / self.values), above)
            lows = np.where(self.lows > 0, self.values * np.exp(-down), 0.0)
            highs = np.where(self.values > 0, self.values * np.exp(up), self.highs * np.exp(above))
            errors = np.hypot(self.errors, self.values * np.add(below, above) / 4)
        return replace(self, errors=errors, lows=lows, highs=np.minimum(highs, 1.0))

    def stretched(self, part: float, lower_by: float, higher_by: float) -> "Curves":
        """Each interval by this part of its logarithmic width, and then by these factors."""
        with np.errstate(all="ignore"):
            down, up = (
                np.where(self.values > 0, ends / self.values, 1.0) ** part
                for ends in (self.lows, self.highs)
            )
        highs = np.minimum(self.highs * up * higher_by, 1.0)
        return replace(self, lows=self.lows * np.nan_to_num(down) / lower_by, highs=highs)

    def up_to(self, top: float) -> "Curves":
        """Where it is not known when the failures begin: any point may hold all of them, and any
        but the first may see none begin."""
        lows = self.lows.copy()
        lows[1, 1:] = 0.0
        return replace(self, lows=lows, highs=np.maximum(self.highs, top))

    def times(self, factor: float) -> "Curves":
        arrays = self.values, self.errors, self.lows, self.highs
        return Curves(*(np.minimum(factor * array, 1.0) for array in arrays))

    def ending_in(self, pf: float, interval: tuple[float, float]) -> "Curves":
        """The curves with the system's own estimate as the last cumulative point."""
        values, lows, highs = self.values.copy(), self.lows.copy(), self.highs.copy()
        values[0, -1], (lows[0, -1], highs[0, -1]) = pf, interval
        # A point that is only a bound lies within every later failure, however it was widened.
        later = np.minimum.accumulate(highs[0, ::-1])[::-1]
        standing = np.maximum(1 - np.append(0.0, later[:-1]), 1e-300)
        tops = np.fmax(np.array([later, later / standing, later]), values)
        return replace(
            self, values=values, lows=lows, highs=np.where(lows > 0, highs, np.minimum(highs, tops))
        )

    def tied_to(self, pf: float, interval: tuple[float, float] | None) -> "Curves":
        """Scaled to end in another estimate of the system's pf, and widened by as much."""
        if not (pf > 0 and self.values[0, -1] > 0 and interval):
            return self
        ratio = pf / self.values[0, -1]
        return self.times(ratio).widened(*[abs(np.log(ratio))] * 2).ending_in(pf, interval)

    @property
    def step_lows(self) -> Array:
        """The lows of the conditional curve, for all steps at once. Of many that are about as high, one
        would else often seem too high by chance (Bonferroni's bound)."""
        values, lows = np.nan_to_num(self.values[1]), np.nan_to_num(self.lows[1])
        rivals = max(int((self.highs[1] >= lows.max()).sum()), 1)
        power = ndtri(0.025 / rivals) / ndtri(0.025)
        return values * np.divide(lows, values, out=0 * lows, where=values > 0) ** power

    def met_until(self, pf: float, is_stepwise: bool = False) -> tuple[int, int]:
        """How many points from the first on are sure to be at most this pf, and how many may be."""
        if is_stepwise:
            tops, bottoms = (
                np.append(ends <= pf, False) for ends in (self.highs[1], self.step_lows)
            )
            return int(tops.argmin()), int(bottoms.argmin())
        # The curve never falls, so a point that is sure vouches for all before it.
        sure = int(np.flatnonzero(self.highs[0] <= pf).max(initial=-1)) + 1
        return sure, max(sure, int(np.append(self.lows[0] <= pf, False).argmin()))


class CurveTally:
    """Sums of the weights and of their squares."""

    def __init__(self, places: int, explored: Array | bool = False) -> None:
        """A place is `explored` if the sample was drawn for its own ways to fail too."""
        self._is_unexplored = ~np.broadcast_to(explored, places)
        # By the place of the first failure, with the survivors last; and by each place of failure.
        self._first, self._failing = np.zeros((2, places + 1)), np.zeros((2, places))

    def add(self, weights: Array, failing: Array, first: Array) -> None:
        powers = np.array([weights, weights**2])
        self._first += [np.bincount(first, power, self._first.shape[1]) for power in powers]
        rows = np.flatnonzero((first < len(failing)) & (weights > 0))
        for block in Room.PASS.split(rows, len(failing), FEWEST_IN_A_PASS):
            self._failing += powers[:, block] @ failing[:, block].T

    def add_survivors(self, total: float) -> None:
        """A weight that is known without error."""
        self._first[0, -1] += total

    def curves(self, inflation: float = 1.0) -> Curves:
        """The curves of the sums so far, with every variance this many times that of independent points."""
        by_first, failing = (sums * [[1.0], [inflation]] for sums in (self._first, self._failing))
        first, failed = by_first[:, :-1], np.cumsum(by_first[:, :-1], axis=1)
        survivors = np.cumsum(by_first[:, :0:-1], axis=1)[:, ::-1]
        others = survivors + (failed - failing).clip(0)
        found = ratios(failed, survivors), ratios(first, survivors), ratios(failing, others)
        values, errors, hits = (np.array(rows) for rows in zip(*found, strict=True))
        lows, highs = np.stack([log_intervals(kind) for kind in found], axis=1)
        lows = np.where(hits < _FEWEST_HITS, 0.0, lows)
        return Curves(values, errors, lows, self._with_unseen(self._bounded(highs, found), found))

    def _with_unseen(self, highs: Array, found: Sequence[Ratios]) -> Array:
        """Strays from other places may hit an unexplored one often, and all in one way. Another way
        may hold as much as a sample of the whole system can miss."""
        pf, hits = found[0].values[-1], found[0].hits[-1]
        unseen = _MISSED * pf / hits if hits else 0.0
        standing = np.maximum(1 - np.append(0.0, found[0].values[:-1]), 1e-300)
        so_far = np.logical_or.accumulate(self._is_unexplored)
        with_unseen = highs + unseen * np.array(
            [so_far, self._is_unexplored / standing, self._is_unexplored]
        )
        # The last cumulative point is the system itself.
        with_unseen[0] = np.minimum(with_unseen[0], np.maximum(highs[0], highs[0, -1]))
        return np.fmin(with_unseen, 1.0)

    def _bounded(self, highs: Array, found: Sequence[Ratios]) -> Array:
        """A point with few hits lies within an event that has more, and is bounded by that."""
        cumulative, conditional, instantaneous = (kind.hits < _FEWEST_HITS for kind in found)
        sure = np.where(cumulative, 1.0, highs[0])
        highs[0] = np.where(cumulative, np.minimum.accumulate(sure[::-1])[::-1], highs[0])
        with np.errstate(all="ignore"):
            grains = np.nan_to_num(_MISSED / found[0].hits, nan=1.0, posinf=1.0)
            highs[2] = np.where(
                instantaneous, np.fmin(highs[2] + grains * highs[0], highs[0]), highs[2]
            )
            standing = 1 - np.append(0.0, highs[0, :-1])
            grains = np.fmin(_MISSED / found[2].hits, 1.0)
            bound = np.fmin(
                np.nan_to_num(highs[1]) + grains * highs[2] / standing, highs[2] / standing
            )
        highs[1] = np.where(conditional, np.fmin(bound, 1.0), highs[1])
        return np.nan_to_num(highs, nan=1.0)
