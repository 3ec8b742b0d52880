"""An importance density that adapts to the failure points it is shown."""

from dataclasses import dataclass, field

import numpy as np

from reldsl.numerics.arrays import Array
from reldsl.numerics.distances import squared_norms
from reldsl.sampling.half_spaces import HalfSpaces
from reldsl.sampling.mixture import GaussianMixture, Mixture, fit_gaussians, wide_scale
from reldsl.sampling.product import Product
from reldsl.sampling.weighted import Sample, effective_size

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
            own = Sample(failures.points, failures.weights * part)[part > 0.01]
            effective = effective_size(own.weights)
            # A region that this sample missed is not yet shown to be empty.
            seen = float(own.weights.sum())
            region.probability = seen if effective >= 5 else max(seen, region.probability / 4)
            is_fixed = isinstance(region.density, HalfSpaces)
            if effective >= max(_FEWEST_FOR_REFIT, region.effective / 2) and not is_fixed:
                is_product = isinstance(region.density, Product)
                region.density = (
                    Product.fit(own, effective)
                    if is_product
                    else fit_gaussians(own, effective, rng, region.hints)
                )
                region.effective = effective
