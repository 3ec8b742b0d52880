"""pf and its interval from all the rounds of an audit.

Each round is drawn after the surrogate that it tests was fixed, so each run's term has the mean pf,
whatever came before. The surrogate may therefore learn from one round before the next is drawn.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from reldsl.evaluation.black_box.runs import Runs
from reldsl.learning.auditing.rounds import Round
from reldsl.numerics.arrays import Array
from reldsl.sampling.intervals import Z_95, Interval

# For a round that foretells no variance at all.
_TINY = 1e-100
# A guess counts less as it lies further from the audit's mean, on the scale of this many standard
# errors. It then moves pf by at most 0.9 of one.
_GUESS_TRUSTED_WITHIN = 1.5


@dataclass(frozen=True)
class Audited:
    pf: float
    cov: float
    interval: Interval
    # The runs that gave a verdict.
    count: int
    # The part of the c.o.v. that is due to a region where runs are lost.
    lost_cov: float

    def nearer_to(self, guess: float) -> float:
        """The terms see only on which side each run fell, and early surrogates. The last surrogate has
        every run's value, and is mostly the nearer; where it is not, the audit has the last word."""
        distance = (guess - self.pf) / (_GUESS_TRUSTED_WITHIN * self.cov * self.pf)
        moved = self.pf + (guess - self.pf) * np.exp(-(distance**2) / 2)
        return float(np.clip(moved, *self.interval))


def pooled(
    rounds: Sequence[Round], runs: Runs, unseen_cov: float, fallback: float
) -> Audited | None:
    """Large terms can take the mean below 0 or above 1, and then the `fallback` is given as pf."""
    draws, sampling_variance = _made(rounds, runs)
    margins = runs.margins[draws.rows]
    is_known = ~np.isnan(margins)
    if not is_known.any():
        return None
    terms = draws.expected + draws.weights * ((margins <= 0) - draws.chances)
    shares = draws.trusts * is_known / (draws.trusts @ is_known)
    mean = float(shares @ terms)
    squares = (shares * (terms - mean)) ** 2
    # A small sample usually lacks the rare large terms, and so understates its variance.
    seen, foretold = squares.sum(), shares**2 @ draws.variances
    variance = max(seen, (seen + foretold) / 2) + sampling_variance
    pf = mean if 0 < mean < 1 else fallback
    error = float(np.sqrt(variance + (unseen_cov * min(pf, 1 - pf)) ** 2))
    low, high = _interval(pf, _reach(squares, variance) * error + abs(mean - pf))
    below, above = _left_open(draws, runs.is_in_lost_region[draws.rows])
    lost_cov = (below + above) / (2 * Z_95 * pf)
    interval = float(max(low - below, 0)), float(min(high + above, 1))
    return Audited(
        pf, float(np.hypot(error / pf, lost_cov)), interval, int(is_known.sum()), lost_cov
    )


class _Draws(NamedTuple):
    """Those that have been run, each with its row among the runs and the figures of its round."""

    rows: Array
    weights: Array
    chances: Array
    expected: Array
    variances: Array
    trusts: Array


def _made(rounds: Sequence[Round], runs: Runs) -> tuple[_Draws, float]:
    """And the variance of the pooled E[π]."""
    row_of = {point.tobytes(): row for row, point in enumerate(runs.u)}
    parts, totals = [], []
    for own in rounds:
        rows = np.array([row_of.get(point.tobytes(), -1) for point in own.points])
        # Not by the scatter of its own terms, which would favour the rounds that missed something.
        trust = 1 / (own.variance + own.sampling_variance + _TINY)
        figures = np.tile([[own.expected], [own.variance], [trust]], len(rows))
        parts.append(np.vstack([rows, own.weights, own.chances, figures])[:, rows >= 0])
        totals.append(trust * (rows >= 0).sum())
    rows, *others = np.hstack(parts)
    shares = np.array(totals) / (sum(totals) or 1.0)
    sampling_variance = shares**2 @ [own.sampling_variance for own in rounds]
    return _Draws(rows.astype(int), *others), float(sampling_variance)


def _left_open(draws: _Draws, is_in_lost_region: Array) -> tuple[float, float]:
    """How far pf may lie below and above. Runs that are lost at random only thin the sample. Where
    all are lost nothing checks the surrogate, and its errors there may all have one sign."""
    weights = is_in_lost_region * draws.weights * draws.trusts / draws.trusts.sum()
    chances = draws.chances
    doubt = Z_95 * np.sqrt(chances * (1 - chances))
    return float(weights @ np.minimum(doubt, chances)), float(
        weights @ np.minimum(doubt, 1 - chances)
    )


def _reach(squares: Array, variance: float) -> float:
    """Student's quantile, with the degrees of freedom of Welch and Satterthwaite: few, if the
    variance rests on a few terms."""
    freedom = 2 * variance**2 / ((squares**2).sum() or np.inf)
    return float(stdtrit(np.clip(freedom or np.inf, 3, np.count_nonzero(squares) + 3), 0.975))


def _interval(pf: float, half_width: float) -> Interval:
    """Symmetric in logarithms while it is narrow, as a missed failure weighs more than a false one;
    but it reaches 0 when a symmetric one would."""
    if pf > 0.5:
        low, high = _interval(1 - pf, half_width)
        return 1 - high, 1 - low
    part = min(half_width / pf, 1.0)
    return pf * (1 - part) * (1 + part**2 / 2), pf + half_width * (1 + part / 2)
