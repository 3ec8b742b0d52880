"""The representative points of the density evolution method as published, as candidates."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import islice

import numpy as np

from reldsl.estimates.density_evolution import advect, curve_of, shared_between_cells
from reldsl.estimates.estimate import Estimate
from reldsl.estimates.status import Status
from reldsl.learning.acquisition import Candidates, CandidateSource
from reldsl.learning.belief import Belief
from reldsl.learning.stopping_rules import has_settled
from reldsl.sampling.designs import sobol_blocks
from reldsl.sampling.partitions import VoronoiPartition
from reldsl.sampling.sample import Sample
from reldsl.support.arrays import Array

# --- The density evolution equation as the papers set it up (k-TIMSER eqs. 2 and 7 to 13).
# The response is Y = h - margin, and moves as V(τ) = Y·sin(5πτ/2). Numerical diffusion spreads each
# point's density around its response, so a point near the threshold h fails in part.

# Responses are solved for up to this many times h; those beyond are as sure of their side.
_FARTHEST = 2
# Room for the density of the farthest to spread.
_SPARE_CELLS = 40
# ε_r: the part of pf that may lie outside the region of interest (eq. 15).
_OUTSIDE = 1e-5
# Less of a point's density than this is a remnant of the scheme, and must not pass for a pf.
_TRACE = 1e-9


@cache
def _solutions(farthest: int) -> Array:
    """Row j is the solution for a response of j - `farthest` cells, the same for every problem."""
    spike = np.zeros(2 * (farthest + _SPARE_CELLS) + 1)
    spike[len(spike) // 2] = 1.0
    rows = []
    for distance in np.arange(farthest + 1.0):
        masses = advect(spike, distance)
        # From one crest of the sine to the next, twice; mirrored, so that each swing goes right.
        for _ in range(2):
            masses = advect(masses[::-1].copy(), distance, -np.pi / 2)
        rows.append(masses)
    return np.concatenate([np.array(rows)[:0:-1, ::-1], rows])


@dataclass(frozen=True)
class Oscillation:
    # h, in the margin's units. It lies on the far edge of this many cells beyond that of Y = 0.
    threshold: float
    cells: int

    @staticmethod
    def for_points(margins: Array, probabilities: Array, cells: int) -> "Oscillation":
        """Y is measured from its median, so that it does not matter how the limit is written."""
        order = np.argsort(margins)
        median = margins[order][np.searchsorted(np.cumsum(probabilities[order]), 0.5)]
        return Oscillation(float(abs(median) or np.abs(margins).max() or 1.0), cells)

    def failing_parts(self, margins: Array) -> Array:
        """Γ: the part of each point's density that ends beyond the threshold (eq. 13)."""
        solutions = _solutions(self._farthest)
        parts = solutions[:, solutions.shape[1] // 2 + self.cells + 1 :].sum(axis=1)
        return np.interp(self._rows(margins), np.arange(len(parts)), parts * (parts > _TRACE))

    def masses(self, margins: Array, probabilities: Array) -> tuple[Array, Array]:
        """Cell edges in the margin, rising, and the probability that ends in each cell (eq. 10)."""
        solutions = _solutions(self._farthest)
        masses = (
            shared_between_cells(self._rows(margins), probabilities, len(solutions)) @ solutions
        )
        edges = self.threshold + self._width * (np.arange(len(masses) + 1) - len(masses) / 2)
        return edges, masses[::-1]

    def interest_boundary(self, margins: Array, probabilities: Array, steps: int) -> float:
        """The margin that bounds the region of interest: the least multiple of h / `steps` that
        leaves out next to none of pf (algorithm A.1)."""
        parts, boundary = probabilities * self.failing_parts(margins), 0.0
        while parts[margins > boundary].sum() > _OUTSIDE * parts.sum():
            boundary += self.threshold / steps
        return boundary

    @property
    def _width(self) -> float:
        return self.threshold / (self.cells + 0.5)

    @property
    def _farthest(self) -> int:
        return _FARTHEST * self.cells

    def _rows(self, margins: Array) -> Array:
        responses = (self.threshold - margins) / self._width
        return responses.clip(-self._farthest, self._farthest) + self._farthest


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
        """The probability of failure with every margin this many standard deviations above its mean."""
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
