"""One round of an audit: a frozen surrogate, and points drawn at random from where it may be wrong.

With π the surrogate's chance that a point fails, I whether it does, and q the density of the draws,

    pf = E_φ[π] + E_q[(I - π) φ / q]

for any π at all. The variance is least for q ∝ φ √(π (1 - π)), if π is right. With evidence φ is the
posterior. If that rests on the surrogate too, a run has a true weight φ' beside the foretold one, and

    pf = (E_φ[π] + E_q[(I φ' - π φ) / q]) / (1 + E_q[(φ' - φ) / q]).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtrit

from reldsl.learning.population import Population
from reldsl.responses.runs import Runs
from reldsl.sampling.sample import Z_95, Interval
from reldsl.support.arrays import Array

# A draw that is wrong where few are made has a large weight. So the draws are shared: between
# the best density if π is right, one with heavy tails, and the whole population.
_BEST_SHARE, _TAILS_SHARE, _ANYWHERE_SHARE = 0.6, 0.3, 0.1
# No margin shows where a fit is wrong of the evidence, so the whole population gets this share once
# the doubt of the weights is the second part of that of the outcomes.
_ANYWHERE_FOR_EVIDENCE, _NOTABLE_EVIDENCE = 0.4, 0.02
# In logarithms, the most that a run may weigh: one that does has left no interval worth the name.
HEAVIEST = 20.0
# The first takes the deviation this much larger, which costs 2 % of precision if it was right.
_WIDER = 1.2
# The second falls with this power of the probability that lies nearer to the boundary.
_TAIL_POWER = 1.6
# Its width is twice the probability that is open, and at least this part of pf: however sure the
# surrogate is, some draws go well away from its boundary, where an unseen branch would show.
_NARROWEST_TAILS = 0.4

# Rounds are pooled as independent, yet about so many of them share the error of the same cheap runs.
_SHARED_BY = 4
# A round's few draws say only roughly how much of its variance a better π leaves.
_LEAST_VARIANCE_LEFT = 0.2


@dataclass(frozen=True)
class Round:
    points: Array
    # φ / q and π at the points.
    weights: Array
    chances: Array
    # E_φ[π], and the variance of that sum over the population.
    expected: float
    sampling_variance: float
    # Of one run's term, if π is right.
    variance: float
    # If the evidence rests on the surrogate: the logarithm of φ' / q at the points, less its likelihood.
    log_units: Array | None = None

    def with_chances(self, chances: Array, shift: float, error: float) -> "Round":
        """With a better π, whose mean is greater by this shift, known to this standard error."""
        ratio = (self.weights**2 @ (chances * (1 - chances))) / (
            self.weights**2 @ (self.chances * (1 - self.chances)) or np.inf
        )
        return replace(
            self,
            chances=chances,
            expected=self.expected + shift,
            sampling_variance=self.sampling_variance + _SHARED_BY * error**2,
            variance=self.variance * float(np.clip(ratio, _LEAST_VARIANCE_LEFT, 1)),
        )

    @property
    def grounds(self) -> dict[str, Array]:
        """This round as arrays, for the solve's record."""
        return {
            "points": self.points,
            "weights": self.weights,
            "chances": self.chances,
            "figures": np.array([self.expected, self.sampling_variance, self.variance]),
            # Releases up to 0.7 need these, and may share a store with this one.
            "witness_points": self.points[:1],
            "witness_figures": np.zeros((2, 1)),
        } | ({} if self.log_units is None else {"log_units": self.log_units})

    @staticmethod
    def of(grounds: Mapping[str, Array]) -> "Round":
        drawn = grounds["points"], grounds["weights"], grounds["chances"]
        expected, of_sample, variance = grounds["figures"]
        return Round(*drawn, expected, of_sample, variance, grounds.get("log_units"))

    @staticmethod
    def of_release_0_6(grounds: Mapping[str, Array]) -> "Round":
        """Up to that release, a solve with evidence stored its rounds in this form."""
        points, odds, weights = grounds["points"], grounds["odds"], grounds["weights"]
        pf, cov, openness, log_total, _ = grounds["figures"]
        drawn = points, weights / odds, (grounds["parts"] > 0).astype(float)
        variance, log_units = (2 * max(openness, 0.1) * pf) ** 2, grounds["log_ratios"] - log_total
        return Round(*drawn, pf, (cov * pf) ** 2, variance, log_units - np.log(odds))


def draw_round(population: Population, count: int, rng: np.random.Generator) -> Round:
    weights, scores = population.weights, -population.mean / population.std
    openness = weights * np.sqrt(ndtr(scores / _WIDER) * ndtr(-scores / _WIDER))
    chances, expected = population.chance, population.expected
    doubts = population.weight_doubts
    is_weighed = doubts.sum() > _NOTABLE_EVIDENCE * openness.sum()
    anywhere = _ANYWHERE_FOR_EVIDENCE if is_weighed else _ANYWHERE_SHARE
    odds = np.full(len(weights), anywhere) / len(weights)
    if (best := np.hypot(openness, doubts)).any():
        tails = _heavy_tails(population, openness) if openness.any() else best
        odds += _BEST_SHARE * best / best.sum() + _TAILS_SHARE * tails / tails.sum()
    odds /= odds.sum()
    # Without replacement the draws would not be independent; a repeat costs no run.
    rows, squares = rng.choice(len(odds), count, p=odds), weights**2 / odds
    foretold = float(squares @ (chances * (1 - chances)) + doubts**2 @ (1 / odds))
    log_units = population.drawn.log_ratios[rows] - population.log_total - np.log(odds[rows])
    return Round(
        population.points[rows],
        weights[rows] / odds[rows],
        chances[rows],
        expected,
        _sampling_variance(population, chances, expected),
        foretold,
        log_units if population.reader.observes_runs else None,
    )


def _sampling_variance(population: Population, chances: Array, expected: float) -> float:
    """Of E[π]. A ratio's denominator would seem noisy unless each stratum is taken by itself."""
    if not population.survey.has_body:
        return float(len(chances) * (population.weights * (chances - (expected > 0.5))).var())
    terms, strata = population.weights * (chances - expected), population.drawn.strata
    return float(
        terms @ terms - (np.bincount(strata, terms) ** 2 / np.bincount(strata).clip(1)).sum()
    )


def _heavy_tails(population: Population, openness: Array) -> Array:
    """Odds for the draws, by rank and not by score: the body of the distribution outweighs a rare failure
    so much that any heavy tail in the score would put all the draws there. No deviation counts as far below
    the usual one, since a fit is most often wrong where it is surest of a small margin."""
    weights, usual = (
        population.weights,
        np.exp(np.average(np.log(population.std), weights=openness)),
    )
    order = np.argsort(np.abs(population.mean) / np.hypot(population.std, usual))
    nearer = np.empty(len(order))
    nearer[order] = np.cumsum(weights[order])
    width = max(2 * openness.sum(), _NARROWEST_TAILS * min(population.pf, 1 - population.pf))
    return weights / (1 + nearer / width) ** _TAIL_POWER


# --- pf and its interval from all the rounds of an audit.
# Each round is drawn after the surrogate that it tests was fixed, so each run's term has the mean pf,
# whatever came before. The surrogate may therefore learn from one round before the next is drawn.

# For a round that foretells no variance at all.
_TINY = 1e-100
_LEAST_TOTAL = 0.01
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
    rounds: Sequence[Round],
    runs: Runs,
    unseen_cov: float,
    fallback: float,
    log_supports: Array | None = None,
) -> Audited | None:
    """Large terms can take the mean below 0 or above 1, and then the `fallback` is given as pf. A run
    keeps its foretold weight unless `log_supports` has the factor by which the evidence weighs it."""
    draws, sampling_variance = _made(rounds, runs)
    margins = runs.margins[draws.rows]
    is_known = ~np.isnan(margins)
    if not is_known.any():
        return None
    logs = draws.log_units + (np.nan if log_supports is None else log_supports[draws.rows])
    weights = np.where(np.isnan(logs), draws.weights, np.exp(np.minimum(logs, HEAVIEST)))
    terms = draws.expected + weights * (margins <= 0) - draws.weights * draws.chances
    totals = 1 + (weights - draws.weights)
    shares = draws.trusts * is_known / (draws.trusts @ is_known)
    # Those of a poor surrogate may sum to nothing.
    total = max(float(shares @ totals), _LEAST_TOTAL)
    mean = float(shares @ terms) / total
    squares = (shares * (terms - mean * totals) / total) ** 2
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
    """The draws that have been run, each with its row among the runs and the figures of its round."""

    rows: Array
    weights: Array
    chances: Array
    log_units: Array
    expected: Array
    variances: Array
    trusts: Array


def _made(rounds: Sequence[Round], runs: Runs) -> tuple[_Draws, float]:
    """The draws that have been run, and the variance of the pooled E[π]."""
    row_of = {point.tobytes(): row for row, point in enumerate(runs.u)}
    parts, totals = [], []
    for drawn in rounds:
        rows = np.array([row_of.get(point.tobytes(), -1) for point in drawn.points])
        # Not by the scatter of its own terms, which would favour the rounds that missed something.
        trust = 1 / (drawn.variance + drawn.sampling_variance + _TINY)
        figures = np.tile([[drawn.expected], [drawn.variance], [trust]], len(rows))
        log_units = rows * np.nan if drawn.log_units is None else drawn.log_units
        parts.append(
            np.vstack([rows, drawn.weights, drawn.chances, log_units, figures])[:, rows >= 0]
        )
        totals.append(trust * (rows >= 0).sum())
    rows, *others = np.hstack(parts)
    shares = np.array(totals) / (sum(totals) or 1.0)
    sampling_variance = shares**2 @ [drawn.sampling_variance for drawn in rounds]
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
