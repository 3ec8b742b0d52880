"""Finds where the posterior lies and where it fails, for an importance density to start from.

The failures are approached from both sides. One search starts at a normal fit of the posterior. The
other starts at the prior's failures and brings the measurements in, and so reaches a far mode of the
posterior that is too light for the fit to show, and yet holds most of pf.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from reldsl.distributions.whitening import Whitening
from reldsl.first_order.stations import station_region
from reldsl.methods.parts.exploring import explore
from reldsl.methods.parts.guides import pilot_sample
from reldsl.problem.graph import Node, apply
from reldsl.responses.responses import Responses
from reldsl.responses.states import StateReader
from reldsl.sampling.mixture import GaussianMixture, fit_gaussians, wide_scale
from reldsl.sampling.mixture_proposal import MixtureProposal, Patch
from reldsl.sampling.proposal import Proposal, Region
from reldsl.sampling.sample import Sample, effective_size, systematic
from reldsl.sampling.tempering import THINNING, Fitness, Particles, tempered
from reldsl.support.arrays import Array, squared_norms

# An event that a pilot hits this often needs no search.
_COMMON = 0.1
# The first shares: of the posterior's body and of its failures.
_BODY_SHARE, _FAILURE_SHARE = 0.3, 0.7
# Of a density wider than the posterior, and of the prior, which bounds every weight.
_WIDE_SHARE, _PRIOR_SHARE = 0.06, 0.02
# A sample for tempering starts from so many times its size; less this part of it in worth, a normal
# fit does not describe the failures.
_DRAWN, _WELL_FITTED = 2, 0.5
# Far modes are sought under a prior this many times as wide, where one with a millionth of the
# posterior has a fortieth. They lie so many of that posterior's deviations from the main one.
_WIDER, _APART = 2.0, 6.0
# In more dimensions every point of the wider prior is far out.
_MOST_FOR_FAR_MODES = 30


@dataclass(frozen=True)
class FoundRegions:
    """Of one event, in some coordinates."""

    proposal: Proposal
    # On its probability, if it has no region.
    bound: float
    pilot_size: int


@dataclass
class Survey:
    proposal: MixtureProposal
    whitening: Whitening
    # Of a sample for a walk or for tempering.
    size: int
    # Rough values: the prior probability of the conditions, or a bound if they were never met.
    conditions: float
    # None if failures were found.
    pf_bound: float | None = None
    # For each place along the axis, whether the density covers its own ways to fail.
    explored: Array | bool = False

    @property
    def is_impossible(self) -> bool:
        return not self.proposal.patches


class PosteriorExplorer:
    def __init__(self, responses: Responses, reader: StateReader, rng: np.random.Generator) -> None:
        self._responses, self._reader, self._rng = responses, reader, rng
        evidence, dimension = reader.problem.evidence, responses.dimension
        self._condition = evidence.margin if evidence else None
        self._is_measured = bool(evidence and evidence.measurements)
        self._prior, self._standard = (
            Whitening.none(dimension),
            GaussianMixture.isotropic(dimension, 1.0),
        )

    def survey(self) -> Survey:
        problem, found = self._reader.problem, self._search(self._condition)
        conditions, size = found.proposal.probability or found.bound, found.pilot_size
        whitening, patches = self._prior, self._patches(found, self._prior, _BODY_SHARE)
        if patches and self._is_measured:
            particles = self._tempered(found, None, must_fail=False)
            patches = [self._patch_of(particles, _BODY_SHARE)] if particles else []
            whitening = particles.whitening if particles else whitening
        if not patches:
            return Survey(MixtureProposal(), whitening, size, conditions)
        margin = (
            apply("max", problem.margin, self._condition) if self._condition else problem.margin
        )
        failing = self._search(margin, whitening if self._is_measured else None)
        failures = self._patches(failing, whitening, _FAILURE_SHARE)
        if self._is_measured:
            starts = (failing, whitening), (self._search(margin), None)
            carried = (self._tempered(own, start, must_fail=True) for own, start in starts)
            failures += [self._patch_of(own, _FAILURE_SHARE / 2) for own in carried if own]
        dimension = self._responses.dimension
        wide = GaussianMixture.isotropic(
            dimension, wide_scale(failing.proposal.probability or 1e-9, dimension)
        )
        guards = [Patch(whitening, wide, _WIDE_SHARE)]
        guards += [Patch(self._prior, self._standard, _PRIOR_SHARE)] * self._is_measured
        if self._is_measured and not self._responses.runners:
            guards += self._far_modes(whitening, size)
        bound = None if failures else min(failing.bound / conditions, 1.0)
        masks = (own.explored for own in failing.proposal.regions if own.explored is not None)
        density = MixtureProposal(patches + failures, guards)
        return Survey(density, whitening, size, conditions, bound, next(masks, False))

    def _far_modes(self, posterior: Whitening, size: int) -> list[Patch]:
        """A mode far out in the prior may be too light for tempering to keep, and yet set the
        posterior's spread. Under a wider prior it is not."""
        fitness, dimension = self._fitness(must_fail=False), self._responses.dimension
        if dimension > _MOST_FOR_FAR_MODES:
            return []
        starts = self._rng.standard_normal((size, dimension))
        particles = tempered(lambda v: fitness(_WIDER * v), starts, self._rng)
        if particles is None:
            return []
        points = _WIDER * particles.points
        is_far = squared_norms(posterior.whitened(points)) > _WIDER**2 * (dimension + _APART**2)
        patch = self.patch_around(points[is_far], False, size // 2) if is_far.any() else None
        return [replace(patch, share=_PRIOR_SHARE)] if patch else []

    def patch_around(self, points: Array, must_fail: bool, size: int) -> Patch | None:
        """Of the region that these points lie in."""
        seeds = points[systematic(np.ones(len(points)), size, self._rng)]
        # Points that coincide show no shape, so the first moves only spread them.
        for _ in range(3):
            particles = tempered(self._fitness(must_fail), seeds, self._rng, done=1.0)
            if particles is None:
                return None
            seeds = particles.points
        return self._patch_of(particles, _FAILURE_SHARE / 2) if particles else None

    def _search(self, margin: Node | None, whitening: Whitening | None = None) -> FoundRegions:
        """The whole space, if there is no margin."""
        is_of_failure = margin is not None and margin is not self._condition
        view = self._responses.view(margin or self._reader.problem.margin, whitening)
        wants_curves = is_of_failure and bool(self._reader.places)
        pilot = pilot_sample(view, self._rng)
        size, share = len(pilot.verdict), (pilot.margins(view.margin_program)[0] <= 0).mean()
        if margin is None or share >= _COMMON:
            effective_count = 0.0 if margin else np.inf
            regions = [
                Region(self._standard, float(share) if margin else 1.0, None, effective_count)
            ]
            if wants_curves and (planes := station_region(view, view.splitter(pilot), True)):
                regions.append(planes)
            return FoundRegions(Proposal(view.dimension, regions), 1.0, size)
        explorer = explore(view, pilot, wants_curves, self._rng)
        return FoundRegions(explorer.proposal, explorer.bound, size)

    def _patches(self, found: FoundRegions, whitening: Whitening, share: float) -> list[Patch]:
        """Evidence may turn the order of the regions round, so a small one starts with more."""
        regions = found.proposal.regions
        roots = np.sqrt([region.probability for region in regions])
        return [
            Patch(whitening, own.density, share * root / roots.sum(), own.hints, own.effective)
            for own, root in zip(regions, roots, strict=True)
        ]

    def _fitness(self, must_fail: bool) -> Callable[[Array], Fitness]:
        def fitness(u: Array) -> Fitness:
            states = self._reader.at(self._responses, u, with_scores=True)
            is_inside = (states.slacks <= 0) & (states.fails | (not must_fail))
            is_inside &= np.isfinite(states.log_likelihoods) & np.isfinite(states.misfits)
            return Fitness(np.where(is_inside, states.log_likelihoods, -np.inf), states.scores)

        return fitness

    def _tempered(
        self, found: FoundRegions, start: Whitening | None, must_fail: bool
    ) -> Particles | None:
        """None if there is nothing to carry, or no need."""
        if not found.proposal.regions:
            return None
        fitness, mixture = self._fitness(must_fail), found.proposal.mixture()
        v = mixture.sample(_DRAWN * found.pilot_size, self._rng)
        u = start.coloured(v) if start else v
        logs = fitness(u).logs
        weights = np.where(np.isfinite(logs), mixture.weights(v), 0.0)
        if not weights.any():
            return None
        if start is not None:
            excess = logs + (squared_norms(v) - squared_norms(u)) / 2
            effective_count = effective_size(weights * np.exp(excess - excess.max()))
            if effective_count >= _WELL_FITTED * effective_size(weights):
                return None
        particles = tempered(
            fitness, u[systematic(weights, found.pilot_size, self._rng)], self._rng, start
        )
        if (
            particles is None
            or self._reader.at(self._responses, particles.points).is_excluded.all()
        ):
            return None
        return particles

    def _patch_of(self, particles: Particles, share: float) -> Patch:
        whitening, effective_count = particles.whitening, len(particles.points) / THINNING
        sample = Sample.evenly(whitening.whitened(particles.points))
        return Patch(
            whitening,
            fit_gaussians(sample, effective_count, self._rng),
            share,
            None,
            effective_count,
        )
