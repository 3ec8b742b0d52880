"""The sums of one importance sample of the posterior, and what it would best have been drawn from."""

from dataclasses import dataclass, replace

import numpy as np

from reldsl.estimates.along import Curves, CurveTally, Ratios, log_intervals, ratios
from reldsl.estimates.estimate import Estimate, unknown
from reldsl.responses.states import States
from reldsl.sampling.sample import Sample, Tally, binomial_interval, kept_count
from reldsl.support.arrays import Array

# In the sample of the posterior that is kept, lighter points than this part of a typical one are
# thinned out.
_LIGHT = 0.3
# That part is less for a point beyond this many of the posterior's deviations.
_FAR = 10.0
# A patch with fewer points has no mean to speak of. No less of a variance than the second part is
# taken to lie within the patches, as a heavy tail may not have shown yet.
_FEWEST_IN_A_STRATUM, _LEAST_WITHIN = 30, 0.25
# In logarithms: keeps a weight that is far above the first sample's from overflowing when squared.
_HEAVIEST = 300.0


@dataclass(frozen=True)
class Drawn:
    points: Array
    # The patch that each was drawn from.
    strata: Array
    # Of the prior over the density that they were drawn from.
    log_ratios: Array
    states: States

    @property
    def log_weights(self) -> Array:
        return self.log_ratios + self.states.log_support


class Sums:
    """Weights are in a unit that the first sample sets, since a likelihood may be 1e-1000."""

    def __init__(
        self, dimension: int, places: int, explored: Array | bool, rng: np.random.Generator
    ) -> None:
        self._room, self._rng = kept_count(dimension), rng
        self._log_unit = -np.inf
        self.failed, self.safe, self.undefined, self.lost = Tally(), Tally(), Tally(), Tally()
        # Of the prior: where the evidence itself has no value.
        self.unexplained = Tally()
        self._along = CurveTally(places, explored) if places else None
        self._failures: list[Sample] = []
        self._posterior: list[Sample] = []
        self._misfit = 0.0
        # For each patch: its points, and the weights of those that fail and of the others.
        self._strata = np.zeros((3, 0))

    @property
    def count(self) -> int:
        return self.failed.count

    @property
    def total(self) -> float:
        return self.failed.total + self.safe.total

    @property
    def effective(self) -> float:
        return self.total**2 / (self.failed.squares + self.safe.squares) if self.total else 0.0

    @property
    def misfit(self) -> float:
        """The posterior mean of the measured values' squared scores, summed."""
        return self._misfit / self.total

    def weights(self, drawn: Drawn) -> Array:
        logs = drawn.log_weights
        if self._log_unit == -np.inf:
            self._log_unit = float(logs.max())
        if self._log_unit == -np.inf:
            return np.zeros(len(logs))
        return np.exp(np.minimum(logs - self._log_unit, _HEAVIEST))

    def add(self, drawn: Drawn) -> None:
        states, weights, count = drawn.states, self.weights(drawn), len(drawn.points)
        self.failed.add(weights[states.fails], count)
        self.safe.add(weights[~states.fails], count)
        self.undefined.add(weights[np.isnan(states.margins) & ~states.is_lost], count)
        size = max(drawn.strata.max() + 1, self._strata.shape[1])
        self._strata = np.pad(self._strata, ((0, 0), (0, size - self._strata.shape[1])))
        parts = np.ones(count), weights * states.fails, weights * ~states.fails
        self._strata += [np.bincount(drawn.strata, own, size) for own in parts]
        has_no_value = np.isnan(states.slacks + states.log_likelihoods) & ~states.is_lost
        self.unexplained.add(np.exp(drawn.log_ratios[has_no_value]), count)
        if states.is_lost.any() and weights.any():
            # Such a point may suit the evidence as well as any.
            best = states.log_support.max() - self._log_unit
            logs = np.where(
                weights > 0, drawn.log_weights - self._log_unit, drawn.log_ratios + best
            )
            self.lost.add(np.exp(logs[states.is_lost & ~(states.slacks > 0)]), 0)
        self._misfit += float(weights[weights > 0] @ states.misfits[weights > 0])
        if self._along:
            self._along.add(weights, states.failing, states.first)
        sample = Sample(drawn.points, weights)
        if sum(map(len, self._failures)) < self._room:
            self._failures.append(sample[states.fails & (weights > 0)])
        if sum(map(len, self._posterior)) < self._room and self.total:
            # A point counts in a variance by its squared distance, so a far one is kept though light.
            offs = (drawn.points - weights @ drawn.points / (weights.sum() or 1.0)) ** 2
            variances = weights @ offs / (weights.sum() or 1.0)
            reach = (offs / np.maximum(variances, 1e-300)).max(axis=1) / _FAR**2
            least = _LIGHT * self.total / self.effective / reach.clip(1.0, 1e12)
            is_kept = weights > least * self._rng.random(count)
            self._posterior.append(Sample(drawn.points, np.maximum(weights, least))[is_kept])

    @property
    def posterior(self) -> Sample:
        return Sample.joined(self._posterior)

    @property
    def failures(self) -> Sample:
        return Sample.joined(self._failures)

    def curves(self) -> Curves | None:
        return self._along.curves() if self._along and self.total else None

    def _within_strata(self, found: Ratios) -> Ratios:
        """Each patch gets its exact share of the points, so what they differ by is no error."""
        counts, failed, safe = self._strata[:, self._strata[0] >= _FEWEST_IN_A_STRATUM]
        pf = found.values[0]
        between = (((1 - pf) * failed - pf * safe) ** 2 / counts).sum() / self.total**2
        variance = np.maximum(found.errors**2 - between, _LEAST_WITHIN * found.errors**2)
        return found._replace(errors=np.sqrt(variance))

    def estimate(self) -> Estimate:
        if not self.total:
            return unknown()
        sums = (np.array([[own.total], [own.squares]]) for own in (self.failed, self.safe))
        found = self._within_strata(ratios(*sums))
        pf, error = float(found.values[0]), float(found.errors[0])
        if not self.failed.squares:
            return unknown(0.0)
        low, high = log_intervals(found)[:, 0].tolist()
        if not self.safe.total:
            low, high = binomial_interval(self.effective, self.effective)
            error = 1 / self.effective
        estimate = Estimate(pf, error / pf, (low, high), failures=self.failures, over=self.curves())
        return replace(estimate, lost_bound=min(self.lost.total / self.total, 1.0))


def wanted_weights(
    drawn: Drawn, weights: Array, pf: float, curves: Curves | None, looseness: float
) -> Array:
    """Of the density that minimises the sum of all squared relative errors, each over its tolerance:
    the posterior times the root of Σ (hit / p - 1)² / tolerance². That of the curves is
    `looseness` times pf's."""
    states = drawn.states
    squares = (states.fails / max(pf, 1e-150) - 1) ** 2 + pf**2
    if curves is not None:
        cumulative, conditional, instantaneous = (
            looseness * curves.tolerances * curves.scales
        ) ** -2.0
        standing = (1 - np.append(0.0, curves.values[0, :-1])).clip(1e-3)
        by_first = np.cumsum(cumulative[::-1])[::-1] + conditional / standing**2
        # Every point is in the denominators of all the ratios.
        squares += np.append(by_first, 0.0)[states.first] + curves.values.size / looseness**2
        rows = np.flatnonzero(states.fails)
        squares[rows] += instantaneous @ states.failing[:, rows]
    return weights * np.sqrt(squares)
