"""An importance density that adapts to the failure points it is shown."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtr, ndtri

from reldsl.sampling.half_spaces import HalfSpaces
from reldsl.sampling.mixture import GaussianMixture, Mixture, fit_gaussians, wide_scale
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


@dataclass
class Region:
    density: GaussianMixture | Product | HalfSpaces
    probability: float
    hints: Array | None = None
    # What the sample that it was fitted to was worth, in independent points.
    effective: float = 0.0
    # Of planes along an axis: for each place, whether its own ways to fail are among them.
    explored: Array | None = None


@dataclass
class Proposal:
    dimension: int
    regions: list[Region] = field(default_factory=list)

    @property
    def probability(self) -> float:
        return sum(region.probability for region in self.regions)

    def mixture(self) -> Mixture:
        """The regions' densities, then a wide one that bounds every weight and finds the rest."""
        least = _NEGLIGIBLE * self.probability
        self.regions = [region for region in self.regions if region.probability >= least]
        shares = np.array([region.probability for region in self.regions]) / self.probability
        matters = np.minimum(1e3 * shares, 1.0)
        shares = (1 - _EVEN_SHARE) * shares + _EVEN_SHARE * matters / matters.sum()
        wide = GaussianMixture.isotropic(
            self.dimension, wide_scale(self.probability, self.dimension)
        )
        densities = (*(region.density for region in self.regions), wide)
        return Mixture(densities, np.append((1 - _WIDE_SHARE) * shares, _WIDE_SHARE))

    def add_rivals(self, failures: Sample) -> None:
        """A product density and a shell, on equal terms; adapting shows which explains most."""
        scale = np.sqrt(
            np.average(squared_norms(failures.points), weights=failures.weights) / self.dimension
        )
        rivals = (
            Product.fit(failures, effective_size(failures.weights)),
            GaussianMixture.isotropic(self.dimension, scale),
        )
        self.regions += [Region(rival, self.probability) for rival in rivals]

    def adapt(self, failures: Sample, parts: Array, rng: np.random.Generator) -> None:
        """`failures` has weights that sum to pf; `parts` is as `Mixture.parts` gives it."""
        parts = parts[:-1] / np.maximum(parts[:-1].sum(axis=0), 1e-300)
        for region, part in zip(self.regions, parts, strict=True):
            members = Sample(failures.points, failures.weights * part)[part > 0.01]
            effective = effective_size(members.weights)
            # A region that this sample missed is not yet shown to be empty.
            seen = float(members.weights.sum())
            region.probability = seen if effective >= 5 else max(seen, region.probability / 4)
            is_fixed = isinstance(region.density, HalfSpaces)
            if effective >= max(_FEWEST_FOR_REFIT, region.effective / 2) and not is_fixed:
                is_product = isinstance(region.density, Product)
                region.density = (
                    Product.fit(members, effective)
                    if is_product
                    else fit_gaussians(members, effective, rng, region.hints)
                )
                region.effective = effective
