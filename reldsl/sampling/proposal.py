"""An importance density that adapts to the points it is shown.

A posterior may be a thousand times narrower than the prior, and elsewhere where it fails. Each region
may therefore have coordinates of its own, in which its part of the posterior looks standard.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtr, ndtri

from reldsl.distributions.whitening import Whitening
from reldsl.sampling.mixture import (
    Coloured,
    Density,
    GaussianMixture,
    Mixture,
    fit_gaussians,
    wide_scale,
)
from reldsl.sampling.sample import Sample, effective_size
from reldsl.support.arrays import Array, squared_norms

# --- An importance density with independent coordinates, each of any shape.
# Where any few of many variables can cause failure, there are too many regions for one Gaussian
# each; but every variable then simply needs a heavier tail.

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
    """A product of histograms, standard normal within each bin; `masses` has shape (dimension, bins)."""

    masses: Array
    shares = np.ones(1)

    @property
    def dimension(self) -> int:
        return len(self.masses)

    @staticmethod
    def fit(sample: Sample, effective: float) -> "Product":
        """At least half of each histogram is the pooled one: the sample has missed most regions."""
        found = np.array(
            [np.bincount(b, sample.weights, len(_PRIOR)) for b in _bins(sample.points).T]
        )
        found = found / sample.weights.sum()
        trust = min(0.5, effective / (effective + 30 * len(found)))
        masses = trust * found + (1 - trust) * found.mean(axis=0)
        # Bins that the sample happened to miss must not be left to the prior alone.
        masses = masses @ _SPILL
        rest = 0.1 / len(found)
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


_WIDE_SHARE = 0.1
# Share of the sample spread evenly over the regions, in case one is underrated.
_EVEN_SHARE = 0.15
_NEGLIGIBLE = 1e-5
_FEWEST_FOR_REFIT = 40


@dataclass(eq=False)
class Region:
    density: Density
    probability: float
    # Directions that are known to matter, in its own coordinates.
    hints: Array | None = None
    # What the sample that it was fitted to was worth, in independent points; infinite if it is
    # never fitted again.
    effective: float = 0.0
    # Of planes along an axis: for each place, whether its own ways to fail are among them.
    explored: Array | None = None
    whitening: Whitening | None = None

    @property
    def coloured(self) -> Density:
        return Coloured(self.density, self.whitening) if self.whitening else self.density

    def whitened(self, sample: Sample) -> Sample:
        if self.whitening is None:
            return sample
        return Sample(self.whitening.whitened(sample.points), sample.weights)


@dataclass
class Proposal:
    dimension: int
    regions: list[Region] = field(default_factory=list)
    # They keep their shapes, and their `probability` as their share. They bound every weight and
    # find what the regions miss; by default one wide density does.
    bounds: list[Region] = field(default_factory=list)

    @property
    def probability(self) -> float:
        return sum(region.probability for region in self.regions)

    def mixture(self) -> Mixture:
        """The densities of the regions, and then of the bounds."""
        least = _NEGLIGIBLE * self.probability
        self.regions = [region for region in self.regions if region.probability >= least]
        shares = np.array([region.probability for region in self.regions]) / self.probability
        matters = np.minimum(1e3 * shares, 1.0)
        shares = (1 - _EVEN_SHARE) * shares + _EVEN_SHARE * matters / matters.sum()
        scale = wide_scale(self.probability, self.dimension)
        wide = Region(GaussianMixture.isotropic(self.dimension, scale), _WIDE_SHARE)
        bounds = self.bounds or [wide]
        kept = [region.probability for region in bounds]
        densities = tuple(region.coloured for region in (*self.regions, *bounds))
        return Mixture(densities, np.append((1 - sum(kept)) * shares, kept))

    def add_rivals(self, samples: list[Sample], whitening: Whitening | None = None) -> None:
        """For each sample a product density and a shell, on equal terms; adapting shows which explains
        most. Conditions on many single variables leave a box that no Gaussian fills."""
        probability = self.probability
        for sample in samples:
            points = whitening.whitened(sample.points) if whitening else sample.points
            squares = np.average(squared_norms(points), weights=sample.weights)
            rivals = (
                Product.fit(Sample(points, sample.weights), effective_size(sample.weights)),
                GaussianMixture.isotropic(self.dimension, np.sqrt(squares / self.dimension)),
            )
            self.regions += [Region(rival, probability, whitening=whitening) for rival in rivals]

    def adapt(self, wanted: Sample, parts: Array, rng: np.random.Generator) -> None:
        """One step of expectation-maximisation towards the density of which this is a sample. Its
        weights sum to the new `probability`, and `parts` is as `Mixture.parts` gives it."""
        parts = parts[: len(self.regions)]
        parts = parts / np.maximum(parts.sum(axis=0), 1e-300)
        for region, part in zip(self.regions, parts, strict=True):
            members = Sample(wanted.points, wanted.weights * part)[part > 0.01]
            effective = effective_size(members.weights)
            # A region that this sample missed is not yet shown to be empty.
            seen = float(members.weights.sum())
            region.probability = seen if effective >= 5 else max(seen, region.probability / 4)
            if effective < max(_FEWEST_FOR_REFIT, region.effective / 2):
                continue
            members, region.effective = region.whitened(members), effective
            if isinstance(region.density, GaussianMixture):
                region.density = fit_gaussians(members, effective, rng, region.hints)
            elif isinstance(region.density, Product):
                region.density = Product.fit(members, effective)
