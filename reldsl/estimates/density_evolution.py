"""pf and the margin's density from representative points, by the density evolution equation."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from reldsl.estimates.estimate import Curve
from reldsl.sampling.sample import Sample, Tally
from reldsl.support.arrays import Array
from reldsl.support.jit import kernel

GF_WARNING = (
    "With partition = gf only {count} representative points fail, and pf is commonly 10 to 90 % "
    "too low. It is there to reproduce the papers; use the default partition for a decision."
)
# Cells of the solution that make one point of the curve.
_CELLS_A_POINT = 4
# The curve runs from this part of pf to this part of all probability; beyond, it is noise.
_LOWEST_SHOWN, _HIGHEST_SHOWN = 1e-2, 0.998


@dataclass(frozen=True)
class Evolved:
    """What the density evolution equation gives for a partition with known margins."""

    pf: float
    cov: float
    curve: Curve
    failures: Sample

    @staticmethod
    def of(partition: Sample, margins: Array) -> "Evolved":
        edges, masses = evolve(margins, partition.weights)
        failures, tally = partition[margins <= 0], Tally()
        pf, survival = masses.reshape(2, -1).sum(axis=1).tolist()
        # The rarer outcome is the one that is measured well. Its variance is taken as that of
        # independent points, which Sobol points do not exceed in practice.
        if pf <= survival:
            tally.add(failures.weights, len(partition))
            cov = tally.cov
        else:
            tally.add(partition.weights[margins > 0], len(partition))
            pf = max(1 - survival, 0.5)
            cov = max(survival * tally.cov if survival else 0.0, 1 / len(partition)) / pf
        masses, edges = masses.reshape(-1, _CELLS_A_POINT).sum(axis=1), edges[::_CELLS_A_POINT]
        return Evolved(pf, cov, curve_of(edges, masses, pf), failures)


def curve_of(edges: Array, masses: Array, pf: float) -> Curve:
    """The margin's distribution, from the probability in each of some equal cells of the margin."""
    below, heights = np.cumsum(masses), np.append(masses, 0) / (edges[1] - edges[0])
    shown = (below > _LOWEST_SHOWN * pf) & (below < _HIGHEST_SHOWN * below[-1])
    densities = (heights[:-1] + heights[1:]) / 2
    return Curve(edges[1:][shown], np.minimum(below[shown], 1.0), densities[shown])


# --- The generalised density evolution equation, by a TVD finite-difference scheme.
# A point with margin y moves as V(τ) = y·sin(πτ/2), so its density solves ∂f/∂τ + V'(τ)·∂f/∂v = 0
# from a spike at 0, and at τ = 1 is its part of the margin's density. The spike starts beside the
# threshold and only moves away from it, so numerical diffusion carries no probability across.

CELLS = 512
_SPARE_CELLS = 24
_COURANT = 0.95
_TRACE = 1e-18


@kernel()
def advect(masses: Array, distance: float, phase: float = 0.0) -> Array:
    """Moves cell masses to the right as distance · sin(θ) rises from θ = `phase` to π/2:
    Lax-Wendroff with the superbee limiter."""
    masses, count = masses.copy(), len(masses)
    sweep = np.pi / 2 - phase
    steps = int(sweep * distance / _COURANT) + 1
    flux = np.zeros(count)
    first, last = 0, count - 1
    for step in range(steps):
        courant = distance * (
            np.sin(phase + sweep * (step + 1) / steps) - np.sin(phase + sweep * step / steps)
        )
        # Only the cells that hold anything are worked on.
        while first < last and masses[first] < _TRACE:
            first += 1
        while last > first and masses[last] < _TRACE:
            last -= 1
        end = min(last + 1, count - 1)
        for i in range(first, end):
            behind, ahead = masses[i] - (masses[i - 1] if i else 0.0), masses[i + 1] - masses[i]
            slope = 0.0
            if behind * ahead > 0:
                small, large = min(abs(behind), abs(ahead)), max(abs(behind), abs(ahead))
                slope = np.sign(ahead) * min(2 * small, large)
            flux[i] = courant * (masses[i] + (1 - courant) / 2 * slope)
        for i in range(first, end):
            masses[i] -= flux[i]
            masses[i + 1] += flux[i]
        last = end
    return masses


@cache
def _solutions(cells: int) -> Array:
    """Row j is the solution for a point j cells away. It is the same for every problem."""
    spike = np.zeros(cells + _SPARE_CELLS)
    spike[0] = 1.0
    return np.array([advect(spike, float(distance)) for distance in range(cells)])


def shared_between_cells(positions: Array, probabilities: Array, cells: int) -> Array:
    """Each probability goes to the two whole numbers around its position, keeping its mean."""
    lower = np.minimum(positions.astype(int), cells - 2)
    beyond = probabilities * (positions - lower)
    return np.bincount(lower, probabilities - beyond, cells) + np.bincount(lower + 1, beyond, cells)


def evolve(margins: Array, probabilities: Array, cells: int = CELLS) -> tuple[Array, Array]:
    """Cell edges, one of which is 0, and the probability that ends in each cell."""
    finite = np.isfinite(margins)
    order = np.argsort(np.abs(margins[finite]))
    reached = np.cumsum(probabilities[finite][order])
    reach = (
        np.abs(margins[finite])[order][np.searchsorted(reached, 0.999 * reached[-1])]
        if finite.any()
        else 0
    )
    width = (reach or 1.0) / (cells - 1)
    sides = []
    for is_own in (margins <= 0, margins > 0):
        position = np.clip(np.abs(margins[is_own]) / width - 0.5, 0, cells - 1)
        sides.append(
            shared_between_cells(position, probabilities[is_own], cells) @ _solutions(cells)
        )
    edges = width * np.arange(-len(sides[0]), len(sides[0]) + 1)
    return edges, np.concatenate([sides[0][::-1], sides[1]])
