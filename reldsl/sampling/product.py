"""An importance density with independent coordinates, each of any shape.

Where any few of many variables can cause failure, there are too many regions for one Gaussian
each; but every variable then simply needs a heavier tail.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from reldsl.numerics.arrays import Array
from reldsl.sampling.weighted import Sample

_WIDTH, _BINS_A_SIDE = 0.25, 40
_EDGES = _WIDTH * np.arange(-_BINS_A_SIDE, _BINS_A_SIDE + 1)
# Each bin's inner and outer tail probability; the last bin on each side is open.
_INNER = ndtr(-np.minimum(np.abs(_EDGES[:-1]), np.abs(_EDGES[1:])))
_OUTER = np.pad(ndtr(-np.maximum(np.abs(_EDGES[1:-2]), np.abs(_EDGES[2:-1]))), 1)
_PRIOR = _INNER - _OUTER
_GAPS = np.abs(np.arange(len(_PRIOR)) - np.arange(len(_PRIOR))[:, None])
_SPILL = np.where(_GAPS, 0.05 * 0.25**_GAPS, 1.0)
_SPILL /= _SPILL.sum(axis=1, keepdims=True)


def _bins(points: Array) -> Array:
    return np.clip(np.floor(points / _WIDTH).astype(int) + _BINS_A_SIDE, 0, len(_PRIOR) - 1)


@dataclass(frozen=True)
class Product:
    """Within a bin a coordinate is standard normal; `masses` has shape (dimension, bins)."""

    masses: Array
    shares = np.ones(1)

    @property
    def dimension(self) -> int:
        return len(self.masses)

    @staticmethod
    def fit(sample: Sample, effective: float) -> "Product":
        """At least half of each histogram is the pooled one: the sample has missed most regions."""
        own = np.array(
            [np.bincount(b, sample.weights, len(_PRIOR)) for b in _bins(sample.points).T]
        )
        own = own / sample.weights.sum()
        trust = min(0.5, effective / (effective + 30 * len(own)))
        masses = trust * own + (1 - trust) * own.mean(axis=0)
        # Bins that the sample happened to miss must not be left to the prior alone.
        masses = masses @ _SPILL
        rest = 0.1 / len(own)
        return Product((1 - rest) * masses + rest * _PRIOR)

    def transform(self, noise: Array, components: Array) -> Array:
        points = np.empty(noise.shape)
        for axis, (masses, uniform) in enumerate(zip(self.masses, ndtr(noise).T, strict=True)):
            below = np.cumsum(masses) - masses
            bins = np.searchsorted(below, uniform, side="right") - 1
            within = ((uniform - below[bins]) / masses[bins]).clip(1e-12, 1)
            points[:, axis] = -np.sign(bins - _BINS_A_SIDE + 0.5) * ndtri(
                _OUTER[bins] + within * _PRIOR[bins]
            )
        return points

    def log_density(self, points: Array, norms: Array) -> Array:
        ratios = np.log(self.masses / _PRIOR)
        return ratios[np.arange(self.dimension), _bins(points)].sum(axis=1) - norms / 2
