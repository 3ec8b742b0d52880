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
from reldsl.support.memory import FEWEST_IN_A_PASS, Room
from reldsl.support.threads import joined_on_cores, map_on_cores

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
# A simulator gets at least so many points at once, however wide they are, and no sampler more than so many.
_FEWEST_RUNS, _MOST_AT_ONCE = 1000, 100_000
# A formula's sample is shared among the cores in pairs of blocks, from so many values on. Threads
# wait for each other after each array operation, which a smaller block does not repay.
_WORTH_SHARING = 300_000


def points_at_once(reader: StateReader) -> int:
    """How many points of a sample make a block. Where each fails along the axis is kept in bytes."""
    least = _FEWEST_RUNS if reader.responses.runners else 1
    return Room.BLOCK.rows(reader.responses.dimension + reader.places // 4, least, _MOST_AT_ONCE)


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
        reader: StateReader, mixture: Mixture, count: int, whole: bool, rng: np.random.Generator
    ) -> "Drawn":
        """Unless it is to be `whole`, safe points are left out."""
        responses = reader.responses

        def part(size: int, rng: np.random.Generator) -> tuple[Array, Array, Array, States]:
            points, strata = mixture.stratified(size, rng)
            states = reader.at(points, is_free=responses.is_formula)
            if not whole:
                rows = np.flatnonzero(~(states.margins > 0))
                points, strata, states = points[rows], strata[rows], states[rows]
            return points, strata, mixture.log_weights(points), states

        if responses.is_formula:
            # A generator for each block gives the same sample on any number of cores.
            responses.charge(count)
            values = count * (responses.dimension + reader.places // 4)
            blocks = 1 if values < _WORTH_SHARING else 2 * -(-values // Room.BLOCK.values)
            sizes = np.diff(count * np.arange(blocks + 1) // blocks).tolist()
            generators = [rng, *map(np.random.default_rng, rng.integers(2**63, size=blocks - 1))]
            parts = map_on_cores(lambda pair: part(*pair), zip(sizes, generators, strict=True))
        else:
            block = points_at_once(reader)
            parts = [part(min(block, count - start), rng) for start in range(0, count, block)]
        *arrays, kept = zip(*parts, strict=True)
        points, strata, log_ratios = map(joined_on_cores, arrays)
        states = States.joined([*kept])
        if responses.is_formula and reader.is_plain:
            responses.note_undefined(points, states.margins)
        return Drawn(count, points, strata, log_ratios, states)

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
            least = _LIGHT * self.total / self.effective / _reaches(drawn.points, weights)
            is_kept = weights > least * np.random.default_rng(self.count).random(count)
            self._posterior.append(Sample(drawn.points, np.maximum(weights, least))[is_kept])

    @property
    def posterior(self) -> Posterior | None:
        if not self._posterior:
            return None
        self._posterior = [Sample.joined(self._posterior)]
        return Posterior(self._posterior[0], self._survey.whitening)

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
        self._failures = [Sample.joined(self._failures)]
        return Estimate(
            pf,
            cov,
            (low, high),
            lost_bound=min(lost_bound(self.lost, self.total), self._survey.most_lost),
            failures=self._failures[0],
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


def _reaches(points: Array, weights: Array) -> Array:
    """For each point, the square of its furthest coordinate in `_FAR` deviations; at least 1."""
    shares = weights / (weights.sum() or 1.0)
    centre = shares @ points
    variances, greatest = np.zeros((2, len(centre)))
    for rows in Room.TILE.blocks(len(points), len(centre), FEWEST_IN_A_PASS):
        squares = np.square(points[rows] - centre)
        variances += shares[rows] @ squares
        greatest = np.maximum(greatest, squares.max(axis=0))
    limits = _FAR**2 * np.maximum(variances, 1e-300)
    far = np.flatnonzero(greatest > limits)
    return (
        ((points[:, far] - centre[far]) ** 2 / limits[far]).max(axis=1, initial=1.0).clip(1, 1e12)
    )
