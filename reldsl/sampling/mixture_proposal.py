"""An importance density of several patches, each in coordinates of its own.

A posterior may be a thousand times narrower than the prior, and elsewhere where it fails. Each patch
is therefore an ordinary density in coordinates that make its part of the posterior look standard.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from reldsl.distributions.whitening import Whitening
from reldsl.sampling.half_spaces import BentPlanes, HalfSpaces
from reldsl.sampling.mixture import Density, GaussianMixture, Mixture, fit_gaussians, log_sum
from reldsl.sampling.proposal import Product
from reldsl.sampling.sample import Sample, effective_size, systematic
from reldsl.support.arrays import Array, squared_norms

# Of the adapted share, this part is spread evenly, in case a patch is underrated.
_EVEN_SHARE = 0.08
# A share falls by no more than this at once: a patch that one sample missed is not shown to be empty.
_FASTEST_FALL = 0.2
# A patch whose share has fallen below this is dropped.
_NEGLIGIBLE = 1e-4
_FEWEST_FOR_REFIT = 40
_BLOCK = 2048
# Fewer planes are covered as well by a few Gaussians. Their twin starts with this part of their share.
_FEWEST_TO_BEND, _BENT_SHARE = 8, 0.7


@dataclass(eq=False)
class Patch:
    whitening: Whitening
    density: Density
    share: float
    # Directions that are known to matter, in its coordinates.
    hints: Array | None = None
    # What the sample that it was fitted to was worth; infinite if it is never fitted again.
    effective: float = 0.0


@dataclass
class MixtureProposal:
    patches: list[Patch] = field(default_factory=list)
    # They keep their shares and shapes, bound the weights, and find what the others miss.
    guards: list[Patch] = field(default_factory=list)

    @property
    def _all(self) -> list[Patch]:
        return [*self.patches, *self.guards]

    @property
    def _shares(self) -> Array:
        fitted = np.array([patch.share for patch in self.patches])
        fitted = (1 - _EVEN_SHARE) * fitted / fitted.sum() + _EVEN_SHARE / max(len(fitted), 1)
        kept = np.array([patch.share for patch in self.guards])
        return np.append((1 - kept.sum()) * fitted, kept)

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """The points, and the patch that each is of. Every patch gets its exact share."""
        strata = systematic(self._shares, count, rng)
        counts = np.bincount(strata, minlength=len(self._all))
        points = np.concatenate(
            [
                patch.whitening.coloured(Mixture((patch.density,), np.ones(1)).sample(count, rng))
                for patch, count in zip(self._all, counts, strict=True)
                if count
            ]
        )
        return points, strata

    def _log_terms(self, u: Array) -> Array:
        blocks = []
        for block in np.array_split(u, len(u) // _BLOCK + 1):
            seen = {
                whitening: whitening.whitened(block)
                for whitening in {patch.whitening for patch in self._all}
            }
            norms = {whitening: squared_norms(v) for whitening, v in seen.items()}
            blocks.append(
                [
                    p.density.log_density(seen[p.whitening], norms[p.whitening])
                    - p.whitening.log_volume
                    for p in self._all
                ]
            )
        return np.concatenate(blocks, axis=1) + np.log(self._shares)[:, None]

    def log_weights(self, u: Array) -> Array:
        """The logarithm of the standard normal density over this one."""
        return -squared_norms(u) / 2 - log_sum(self._log_terms(u))

    def adapt(self, wanted: Sample, rng: np.random.Generator) -> None:
        """One step of expectation-maximisation towards the density of which this is a sample."""
        terms = self._log_terms(wanted.points)[: len(self.patches)]
        is_reached = np.flatnonzero(np.isfinite(terms).any(axis=0))
        wanted, terms = wanted[is_reached], terms[:, is_reached]
        parts, weights = np.exp(terms - log_sum(terms)), wanted.weights / wanted.weights.sum()
        total = sum(patch.share for patch in self.patches)
        for patch, part in zip(self.patches, parts, strict=True):
            patch.share = max(float(weights @ part), _FASTEST_FALL * patch.share / total)
            share_of = Sample(wanted.points, weights * part)[part > 0.01]
            effective = effective_size(share_of.weights)
            if effective >= max(_FEWEST_FOR_REFIT, patch.effective / 2):
                seen = Sample(patch.whitening.whitened(share_of.points), share_of.weights)
                if isinstance(patch.density, GaussianMixture):
                    patch.density = fit_gaussians(seen, effective, rng, patch.hints)
                elif isinstance(patch.density, Product):
                    patch.density = Product.fit(seen, effective)
                patch.effective = effective
        self.patches = [patch for patch in self.patches if patch.share >= _NEGLIGIBLE]

    def add_products(self, whitening: Whitening, samples: list[Sample]) -> None:
        """Adds products, once: conditions on many single variables leave a box that no Gaussian fills."""
        if not any(isinstance(patch.density, Product) for patch in self.patches):
            for part in (sample for sample in samples if len(sample) >= _FEWEST_FOR_REFIT):
                seen = Sample(whitening.whitened(part.points), np.sqrt(part.weights))
                density = Product.fit(seen, effective_size(seen.weights))
                self.patches.append(Patch(whitening, density, 1 / len(samples)))

    def bend(self, failures: Sample, rng: np.random.Generator) -> None:
        """Gives the largest union of planes a twin that follows these failures, or fits that anew."""
        unions = [
            (p, density) for p in self.patches if isinstance(density := p.density, HalfSpaces)
        ]
        unions = [
            (patch, planes) for patch, planes in unions if len(planes.betas) >= _FEWEST_TO_BEND
        ]
        if not unions or len(failures) < _FEWEST_FOR_REFIT:
            return
        twin = next((p for p in self.patches if isinstance(p.density, BentPlanes)), None)
        patch, planes = max(unions, key=lambda pair: pair[0].share)
        seen = Sample(patch.whitening.whitened(failures.points), failures.weights)
        if twin is None:
            self.patches.append(twin := replace(patch, share=patch.share * _BENT_SHARE))
            patch.share *= 1 - _BENT_SHARE
        twin.whitening, twin.density = patch.whitening, BentPlanes.fit(planes, seen, rng)
