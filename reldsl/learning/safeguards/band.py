"""Runs that bear out a surrogate which puts pf below a target.

The band is the surrogate's worst points, as many as the target allows to fail. Were pf that large,
many of them would fail, or the surrogate would miss their margins by much.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from reldsl.learning.belief import Belief
from reldsl.numerics.arrays import Array
from reldsl.sampling.levels import Level, descend
from reldsl.surrogates.gaussian import MarginModel

# Safe runs that are needed, and how many of them a failed one undoes. If the band fails half the
# time, five in a row have a chance of 3 %.
_SAFE_RUNS, _SETBACK = 5, 3
# The β that they give is taken this many standard errors lower: the 90 % point of Student's t.
_ERRORS = 1.53
# By their number, a factor on their spread. Five show less than 0.8 of the true one once in three times.
# Fewer will do only if the surrogate foretells them all closely.
_SPREAD_CAUTION = {3: 4.0, 4: 2.5, 5: 1.25}
# Points a level on the way to the band. A tenth or more of the last level lie in it.
_LEVEL_SIZE = 500
# The margin's slope is taken from the band to one this many times as likely, or to the second number.
_WIDER, _WIDEST = 10.0, 0.9
# Stands for the β of a run on a plateau, or without a value.
_FAR = 40.0


class Band(NamedTuple):
    # Those that are foretold safe, in random order.
    points: Array
    # The margin at its edge, and the change of that for a unit of β.
    edge: float
    slope: float


def band_of(
    model: MarginModel, dimension: int, probability: float, rng: np.random.Generator
) -> Band:
    def raised(u: Array) -> Array:
        # Above 0, so that the walk goes on past the boundary.
        return np.exp(np.arcsinh(model.margin(u)) / 2)

    first = rng.standard_normal((_LEVEL_SIZE, dimension))
    levels = list(descend(raised, first, raised(first), rng, floor=probability))
    wider = max(min(_WIDER * probability, _WIDEST), (1 + probability) / 2 * (probability > 0.5))
    worst, outer = (_worst(levels, own) for own in (probability, wider))
    margins = model.margin(worst)
    rise = float(model.margin(outer[-1:])[0] - margins[-1])
    points = rng.permutation(np.unique(worst[margins > 0], axis=0))
    return Band(points, float(margins[-1]), rise / float(ndtri(wider) - ndtri(probability)))


def _worst(levels: list[Level], probability: float) -> Array:
    """The worst first."""
    level = [own for own in levels if own.probability >= probability][-1]
    size = int(np.ceil(len(level.values) * probability / level.probability))
    return level.points[np.argsort(level.values, kind="stable")[:size]]


class _Run(NamedTuple):
    point: Array
    # The margin that would put the boundary at the band's edge.
    critical: float
    slope: float


@dataclass
class BandRuns:
    rng: np.random.Generator
    _runs: list[_Run] = field(default_factory=list)

    def next_points(self, belief: Belief, target: float, count: int) -> Array:
        band = band_of(belief.model, belief.dimension, target, belief.fresh(self.rng))
        points = band.points[:count]
        margins = belief.model.margin(points) if len(points) else np.empty(0)
        pairs = zip(points, margins, strict=True)
        self._runs += [_Run(point, mean - band.edge, band.slope) for point, mean in pairs]
        return points

    def missing(self, belief: Belief, target: float) -> int:
        """The runs that are still wanted, if the pending ones turn out as foretold."""
        margins = [belief.margin_at(run.point) for run in self._runs]
        score = 0
        for margin in margins:
            change = 1 if margin is None or margin > 0 else -_SETBACK if margin <= 0 else 0
            score = min(max(score + change, 0), _SAFE_RUNS)
        if None in margins or score < min(_SPREAD_CAUTION):
            return _SAFE_RUNS - score
        made = np.array([(m, *run[1:]) for m, run in zip(margins, self._runs, strict=True)])
        made = made[~np.isnan(made[:, 0])]
        if score < min(len(made), _SAFE_RUNS):
            return _SAFE_RUNS - score
        return (
            0
            if _is_beyond(made[-_SAFE_RUNS:], -float(ndtri(target)))
            else max(_SAFE_RUNS - score, 1)
        )


def _is_beyond(runs: Array, target: float) -> bool:
    """Each run says by how much β exceeds its target. What they scatter by is a variable that the
    surrogate has not learnt, and with a spread of s that divides β by √(1 + s²)."""
    margins, critical, slopes = runs.T
    gaps = margins - critical
    # Where the surrogate is flat each run alone seems infinitely safe, and only their scatter tells.
    slopes = np.maximum(slopes, np.abs(gaps[np.isfinite(gaps)]).max(initial=0) / _FAR)
    with np.errstate(all="ignore"):
        excess = np.nan_to_num(gaps / slopes, nan=_FAR).clip(-_FAR, _FAR)
    # Far on the safe side a margin may grow in any way, and that scatter does no harm.
    excess = np.minimum(excess, np.median(excess) + 2 * (np.median(excess) - excess.min()))
    spread = _SPREAD_CAUTION[len(excess)] * excess.std(ddof=1)
    least = target + excess.mean() - _ERRORS * spread / np.sqrt(len(excess))
    return bool(min(least, least / np.hypot(1, spread)) >= target)
