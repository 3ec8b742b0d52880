"""The representative points of the density evolution method as published, as candidates."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from reldsl.estimates.estimate import Estimate
from reldsl.estimates.evolved import curve_of
from reldsl.estimates.status import Status
from reldsl.learning.belief import Belief
from reldsl.learning.candidates.base import Candidates, CandidateSource
from reldsl.learning.stopping_rules import has_settled
from reldsl.numerics.arrays import Array
from reldsl.sampling.designs import sobol_blocks
from reldsl.sampling.oscillation import Oscillation
from reldsl.sampling.voronoi import VoronoiPartition
from reldsl.sampling.weighted import Sample

# AK-PDEMi: the region of enrichment reaches this much further from the threshold than that of
# interest (eq. 26), which is found in steps of h over the second number (algorithm B1).
ENRICHMENT_REACH, _INTEREST_STEPS = 1.5, 100
# N_target and N_inc of its algorithm 3.
_ENRICHMENT, _INCREMENT = 10, 100
# That search has no end in the paper. Here it goes in such blocks, to 1e7 points and this many values.
_BLOCK, _MOST_BLOCKS, _MOST_VALUES = 200 * _INCREMENT, 500, 200_000_000
# SciPy's sequence ends at twice this.
_LONGEST_SEQUENCE = 2**29
_FEW_FAIL = (
    "Only {count} of the {total:,} representative points fail, so the paper's partition gives pf "
    "roughly at best."
)


@dataclass(frozen=True, kw_only=True)
class Representatives(Candidates):
    partition: VoronoiPartition
    equation: Oscillation
    # How many points of the Sobol sequence have been used or passed over.
    sobol_count: int
    # pf at the end of each earlier outer loop.
    earlier: tuple[float, ...]

    def pf_at(self, deviations: float) -> float:
        """With every margin this many standard deviations above its mean."""
        return _pf(self.equation, self.mean + deviations * self.std, self.weights)

    def interest_boundary(self, steps: int) -> float:
        return self.equation.interest_boundary(self.mean, self.weights, steps)


def _pf(equation: Oscillation, margins: Array, probabilities: Array) -> float:
    """k-TIMSER eq. 17."""
    return min(float(probabilities @ equation.failing_parts(margins)), 1.0)


@dataclass(frozen=True)
class FixedPartition(CandidateSource):
    count: int
    dimension: int
    # Of the grid that the equation is solved on, from the median response to the threshold.
    cells: int
    seed: int

    @cached_property
    def _first(self) -> VoronoiPartition:
        return VoronoiPartition.of(
            next(self._sobol(0, self.count)), np.random.default_rng([self.seed, 1])
        )

    def _sobol(self, start: int, count: int) -> Iterator[Array]:
        return sobol_blocks(count, self.dimension, np.random.default_rng(self.seed), start)

    def draw(self, belief: Belief, last: Representatives | None) -> Representatives:
        if last is None:
            return self._at(belief, self._first, self.count, ())
        return self._at(belief, last.partition, last.sobol_count, last.earlier)

    def _at(
        self,
        belief: Belief,
        partition: VoronoiPartition,
        sobol_count: int,
        earlier: tuple[float, ...],
    ) -> Representatives:
        (mean, std), weights = belief.model.predict(partition.points), partition.probabilities
        equation = Oscillation.for_points(mean, weights, self.cells)
        return Representatives(
            belief=belief,
            points=partition.points,
            mean=mean,
            std=std,
            weights=weights,
            pf=_pf(equation, mean, weights),
            partition=partition,
            equation=equation,
            sobol_count=sobol_count,
            earlier=earlier,
        )


@dataclass(frozen=True)
class EnrichedPartition(FixedPartition):
    """AK-PDEMi's outer loop (algorithm 4, steps 10 to 13). The new points are candidates too."""

    stability: float

    def refine(self, candidates: Representatives) -> Representatives | None:
        estimates = (*candidates.earlier, candidates.pf)
        if has_settled(estimates, self.stability) or candidates.sobol_count > _LONGEST_SEQUENCE:
            return None
        points, used = self._new_points(candidates)
        if not len(points):
            return None
        partition = candidates.partition.enriched(points)
        return self._at(candidates.belief, partition, used, estimates)

    def _new_points(self, candidates: Representatives) -> tuple[Array, int]:
        """Algorithm 3: the sequence goes on, a hundred points at a time, until ten lie in the region
        of enrichment. Also gives the count that it has reached."""
        boundary = ENRICHMENT_REACH * candidates.interest_boundary(_INTEREST_STEPS)
        found, used = np.empty((0, self.dimension)), candidates.sobol_count
        blocks = self._sobol(used, _BLOCK)
        for u in islice(blocks, min(_MOST_BLOCKS, _MOST_VALUES // (_BLOCK * self.dimension))):
            rows = np.flatnonzero(candidates.belief.model.margin(u) <= boundary)
            missing = _ENRICHMENT - len(found)
            end = (
                (rows[missing - 1] // _INCREMENT + 1) * _INCREMENT
                if len(rows) >= missing
                else _BLOCK
            )
            found, used = np.concatenate([found, u[rows[rows < end]]]), used + int(end)
            if len(found) >= _ENRICHMENT:
                break
        return found, used


def evolved_estimate(candidates: Representatives) -> Estimate:
    """The papers give it no error. If it turns out to be off, the partition is the likely cause."""
    failures = Sample(candidates.points, candidates.weights)[candidates.mean <= 0]
    curve = curve_of(
        *candidates.equation.masses(candidates.mean, candidates.weights), candidates.pf
    )
    estimate = Estimate(
        candidates.pf, failures=failures, surrogate=candidates.belief.model, curve=curve
    )
    return estimate.ended(
        Status.COARSE_PARTITION, _FEW_FAIL.format(count=len(failures), total=len(candidates.points))
    )
