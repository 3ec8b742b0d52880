"""The sums of one importance sample, and what it would best have been drawn from.

A probability is the ratio Σ w·hit / Σ w. Without evidence the weights have the mean 1, so the sample
need not cover the body of the distribution, and its count stands for the denominator.
"""

from dataclasses import dataclass, replace

import numpy as np

from reldsl.estimates.along import Curves, CurveTally, Ratios, log_intervals, ratios
from reldsl.estimates.estimate import Estimate, Posterior, unknown
from reldsl.estimates.lost_runs import lost_bound
from reldsl.integration.survey import Survey
from reldsl.responses.states import StateReader, States
from reldsl.sampling.mixture import Mixture
from reldsl.sampling.sample import Sample, Tally, binomial_interval, kept_count, log_interval
from reldsl.support.arrays import Array

# The c.o.v. that is promised for each point along an axis, in that of pf.
LOOSENESS = 5.0
# In the sample of the posterior that is kept, lighter points than this part of a typical one are
# thinned out.
_LIGHT = 0.3
# That part is less for a point beyond this many of the posterior's deviations.
_FAR = 10.0
# A region with fewer points has no mean to speak of. No less of a variance than the second part is
# taken to lie within the regions, as a heavy tail may not have shown yet.
_FEWEST_IN_A_STRATUM, _LEAST_WITHIN = 30, 0.25
# In logarithms: keeps a weight that is far above the first sample's from overflowing when squared.
_HEAVIEST = 300.0


@dataclass(frozen=True)
class Drawn:
    """Of so many points, all or only those that count."""

    count: int
    points: Array
    # The density of the mixture that each is of.
    strata: Array
    # Of the prior over that mixture.
    log_ratios: Array
    states: States

    @staticmethod
    def of(
        reader: StateReader,
        mixture: Mixture,
        sizes: list[int],
        whole: bool,
        rng: np.random.Generator,
    ) -> "Drawn":
        """In blocks of these sizes. Unless it is to be `whole`, safe points are left out."""
        parts = []
        for size in sizes:
            points, strata = mixture.stratified(size, rng)
            states = reader.at(points)
            rows = np.flatnonzero(whole | ~(states.margins > 0))
            parts.append(
                (points[rows], strata[rows], mixture.log_weights(points[rows]), states[rows])
            )
        *arrays, kept = zip(*parts, strict=True)
        points, strata, log_ratios = map(np.concatenate, arrays)
        return Drawn(sum(sizes), points, strata, log_ratios, States.joined([*kept]))

    @property
    def log_weights(self) -> Array:
        return self.log_ratios + self.states.log_support


class Sums:
    """With evidence, weights are in a unit that the first sample sets: a likelihood may be 1e-1000."""

    def __init__(self, reader: StateReader, survey: Survey) -> None:
        self._room, self._survey = kept_count(reader.responses.dimension), survey
        self._has_evidence, self._is_ratio = bool(reader.problem.evidence), survey.has_body
        self.log_unit = -np.inf if self._has_evidence else 0.0
        self.failed, self.safe, self.undefined, self.lost = Tally(), Tally(), Tally(), Tally()
        # Of the prior: where the evidence itself has no value.
        self.unexplained = Tally()
        self._along = CurveTally(reader.places, survey.explored) if reader.places else None
        self._failures: list[Sample] = []
        self._posterior: list[Sample] = []
        self._misfit = 0.0
        # For each stratum: its points, and the weights of those that fail and of the others.
        self._strata = np.zeros((3, 0))

    @property
    def count(self) -> int:
        return self.failed.count

    @property
    def total(self) -> float:
        return self.failed.total + self.safe.total if self._is_ratio else self.count

    @property
    def effective(self) -> float:
        """The effective size of the denominator."""
        if not self._is_ratio:
            return np.inf
        return self.total**2 / (self.failed.squares + self.safe.squares) if self.total else 0.0

    @property
    def least_effective(self) -> float:
        return min(self.failed.effective, self.effective)

    @property
    def misfit(self) -> float:
        """The posterior mean of the measured values' squared scores, summed."""
        return self._misfit / self.total

    def weights(self, drawn: Drawn) -> Array:
        logs = drawn.log_weights
        if self.log_unit == -np.inf:
            self.log_unit = float(logs.max())
        if self.log_unit == -np.inf:
            return np.zeros(len(logs))
        return np.exp(np.minimum(logs - self.log_unit, _HEAVIEST))

    def add(self, drawn: Drawn) -> "Sums":
        states, weights, count = drawn.states, self.weights(drawn), drawn.count
        self.failed.add(weights[states.fails], count)
        self.undefined.add(weights[np.isnan(states.margins) & ~states.is_lost], count)
        # A lost point may suit the evidence as well as any.
        best = states.log_support.max(initial=-np.inf) - self.log_unit if weights.any() else -np.inf
        rows = states.is_lost & ~(states.slacks > 0)
        lost = np.where(weights[rows] > 0, weights[rows], np.exp(drawn.log_ratios[rows] + best))
        self.lost.add(lost, count)
        if sum(map(len, self._failures)) < self._room:
            self._failures.append(Sample(drawn.points, weights)[states.fails & (weights > 0)])
        if self._along:
            self._along.add(weights * (self._is_ratio | states.fails), states.failing, states.first)
            if not self._is_ratio:
                self._along.add_survivors(max(count - float(weights @ states.fails), 0.0))
        if self._is_ratio:
            self._add_to_the_body(drawn, weights)
        return self

    def _add_to_the_body(self, drawn: Drawn, weights: Array) -> None:
        states, count = drawn.states, drawn.count
        self.safe.add(weights[~states.fails], count)
        size = max(drawn.strata.max() + 1, self._strata.shape[1])
        self._strata = np.pad(self._strata, ((0, 0), (0, size - self._strata.shape[1])))
        parts = np.ones(count), weights * states.fails, weights * ~states.fails
        self._strata += [np.bincount(drawn.strata, own, size) for own in parts]
        has_no_value = np.isnan(states.slacks + states.log_likelihoods) & ~states.is_lost
        self.unexplained.add(np.exp(drawn.log_ratios[has_no_value]), count)
        self._misfit += float(weights[weights > 0] @ states.misfits[weights > 0])
        if self._has_evidence and self.total and sum(map(len, self._posterior)) < self._room:
            # A point counts in a variance by its squared distance, so a far one is kept though light.
            offs = (drawn.points - weights @ drawn.points / (weights.sum() or 1.0)) ** 2
            variances = weights @ offs / (weights.sum() or 1.0)
            reach = (offs / np.maximum(variances, 1e-300)).max(axis=1) / _FAR**2
            least = _LIGHT * self.total / self.effective / reach.clip(1.0, 1e12)
            is_kept = weights > least * np.random.default_rng(self.count).random(count)
            self._posterior.append(Sample(drawn.points, np.maximum(weights, least))[is_kept])

    @property
    def posterior(self) -> Posterior | None:
        if not self._posterior:
            return None
        return Posterior(Sample.joined(self._posterior), self._survey.whitening)

    def curves(self) -> Curves | None:
        return self._along.curves() if self._along and self.total else None

    def _within_strata(self, found: Ratios) -> Ratios:
        """Each stratum gets its exact share of the points, so what they differ by is no error."""
        counts, failed, safe = self._strata[:, self._strata[0] >= _FEWEST_IN_A_STRATUM]
        pf = found.values[0]
        between = (((1 - pf) * failed - pf * safe) ** 2 / counts).sum() / self.total**2
        variance = np.maximum(found.errors**2 - between, _LEAST_WITHIN * found.errors**2)
        return found._replace(errors=np.sqrt(variance))

    def estimate(self) -> Estimate:
        if not self.total:
            return unknown()
        if not self.failed.squares:
            return replace(unknown(0.0), posterior=self.posterior)
        pf, cov = min(self.failed.total / self.total, 1.0), self.failed.cov
        low, high = log_interval(pf, cov, self.failed.effective)
        if self._is_ratio and self.safe.total:
            sums = (np.array([[own.total], [own.squares]]) for own in (self.failed, self.safe))
            found = self._within_strata(ratios(*sums))
            cov, (low, high) = float(found.errors[0]) / pf, log_intervals(found)[:, 0].tolist()
        elif self._is_ratio:
            cov, (low, high) = 1 / self.effective, binomial_interval(self.effective, self.effective)
        return Estimate(
            pf,
            cov,
            (low, high),
            lost_bound=min(lost_bound(self.lost, self.total), self._survey.most_lost),
            failures=Sample.joined(self._failures),
            over=self.curves(),
            posterior=self.posterior,
        )

    def wanted(self, drawn: Drawn, pf: float) -> Array:
        """Weights of the density that minimises the sum of all squared relative errors, each over its
        tolerance: the posterior times the root of Σ (hit / p - 1)² / tolerance². They are in units
        in which the failures alone sum to about this pf."""
        states, curves, pf = drawn.states, self.curves(), max(pf, 1e-150)
        squares = (states.fails / pf - self._is_ratio) ** 2 + self._is_ratio * pf**2
        if curves is not None:
            tolerances = LOOSENESS * curves.tolerances * curves.scales
            cumulative, conditional, instantaneous = tolerances**-2.0
            standing = (1 - np.append(0.0, curves.values[0, :-1])).clip(1e-3)
            by_first = np.cumsum(cumulative[::-1])[::-1] + conditional / standing**2
            squares += np.append(by_first, 0.0)[states.first]
            # Every point is in the denominators of all the ratios.
            squares += self._is_ratio * curves.values.size / LOOSENESS**2
            rows = np.flatnonzero(states.fails)
            squares[rows] += instantaneous @ states.failing[:, rows]
        return self.weights(drawn) / (self.total or 1.0) * pf * np.sqrt(squares)
