"""pf and the margin's density from representative points, by the density evolution equation."""

from dataclasses import dataclass

import numpy as np

from reldsl.estimates.curve import Curve
from reldsl.numerics.arrays import Array
from reldsl.sampling.evolution import evolve
from reldsl.sampling.tally import Tally
from reldsl.sampling.weighted import Sample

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
    """From the probability in each of some equal cells of the margin."""
    below, heights = np.cumsum(masses), np.append(masses, 0) / (edges[1] - edges[0])
    shown = (below > _LOWEST_SHOWN * pf) & (below < _HIGHEST_SHOWN * below[-1])
    densities = (heights[:-1] + heights[1:]) / 2
    return Curve(edges[1:][shown], np.minimum(below[shown], 1.0), densities[shown])
