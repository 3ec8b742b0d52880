"""Finds where a model fails, and where its posterior lies, for an importance density to start from.

With measurements the failures are approached from both sides. One search starts at a normal fit of the
posterior. The other starts at the prior's failures and brings the measurements in, and so reaches a far
mode of the posterior that is too light for the fit to show, and yet holds most of pf.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from reldsl.distributions.whitening import Whitening
from reldsl.first_order.stations import station_region
from reldsl.integration.exploring import explore, explorer_of
from reldsl.integration.guides import pilot_sample
from reldsl.problem.graph import Node, apply, constant
from reldsl.responses.budget import RunBudget
from reldsl.responses.responses import Evaluated, Formula, Responses
from reldsl.responses.states import StateReader
from reldsl.sampling.exploration import Explorer
from reldsl.sampling.mixture import GaussianMixture, Mixture, fit_gaussians, wide_scale
from reldsl.sampling.proposal import Proposal, Region
from reldsl.sampling.sample import Sample, binomial_interval, effective_size, systematic
from reldsl.sampling.tempering import THINNING, Fitness, Particles, tempered
from reldsl.support.arrays import Array, squared_norms

# An event that a pilot hits this often needs no search: the prior is as good a density as any.
COMMON = 0.1
# The first shares: of the posterior's body and of its failures.
_BODY_SHARE, _FAILURE_SHARE = 0.3, 0.7
# Of a density wider than the posterior, and of the prior, which bounds every weight.
_WIDE_SHARE, _PRIOR_SHARE = 0.06, 0.02
# With no region in sight: the prior, and a density wide enough to reach β = 5 in a few variables.
_BLIND_SCALES = (1.0, 2.0)
# A sample for tempering starts from so many times its size; less this part of it in worth, a normal
# fit does not describe the failures.
_DRAWN, _WELL_FITTED = 2, 0.5
# Far modes are sought under a prior this many times as wide, where one with a millionth of the
# posterior has a fortieth. They lie so many of that posterior's deviations from the main one.
_WIDER, _APART = 2.0, 6.0
# In more dimensions every point of the wider prior is far out.
_MOST_FOR_FAR_MODES = 30


@dataclass
class Survey:
    # It has no region if there is nothing to sample.
    proposal: Proposal
    # A normal fit of the posterior.
    whitening: Whitening
    # Of a sample for a walk or for tempering.
    size: int
    # Gives a region to points that weigh too much, which fail or do not. Says whether it did.
    cover: Callable[[Array, bool], bool] = lambda *_: False
    # Whether the density covers the body of the distribution too.
    has_body: bool = False
    # Rough values: the prior probability of the conditions, or a bound if they were never met.
    conditions: float = 1.0
    # None if failures were found.
    pf_bound: float | None = None
    # A bound on the probability of the points whose runs are lost.
    most_lost: float = 1.0
    # For each place along the axis, whether the density covers its own ways to fail.
    explored: Array | bool = False

    def mixture(self) -> Mixture:
        if self.proposal.regions:
            return self.proposal.mixture()
        return Mixture.isotropic(self.proposal.dimension, *_BLIND_SCALES)


class Surveyor:
    def __init__(self, reader: StateReader, rng: np.random.Generator) -> None:
        self._responses, self._reader, self._rng = reader.responses, reader, rng
        self._evidence, dimension = reader.problem.evidence, reader.responses.dimension
        self._condition = self._evidence.margin if self._evidence else None
        self._is_measured = bool(self._evidence and self._evidence.measurements)
        self._prior = Whitening.none(dimension)
        self._standard = GaussianMixture.isotropic(dimension, 1.0)

    @cached_property
    def pilot(self) -> Evaluated:
        """A sample of the prior."""
        return pilot_sample(self._view(self._reader.problem.margin), self._rng)

    def survey(self, body: Survey | None = None) -> Survey:
        """`body` is what `posterior` gave, if that still holds."""
        if self._evidence:
            return self._with_failures(body or self.posterior())
        explorer = self._failures(None)
        return Survey(
            explorer.proposal,
            self._prior,
            explorer.size,
            lambda points, must_fail: must_fail and explorer.cover(points),
            has_body=any(region.density is self._standard for region in explorer.proposal.regions),
            pf_bound=None if explorer.proposal.regions else explorer.bound,
            most_lost=self._most_lost(),
            explored=_explored(explorer),
        )

    def posterior(self) -> Survey:
        """Of its body alone. Evidence that needs no run gets none."""
        problem, dimension = self._reader.problem, self._responses.dimension
        if not (self._responses.is_formula or self._reader.observes_runs):
            alone = replace(problem.view(constant(1.0)), evidence=self._evidence, axis=None)
            budget = RunBudget(interrupt=self._responses.budget.interrupt)
            return Surveyor(StateReader(Formula(alone, budget)), self._rng).posterior()
        found = self._search(self._condition)
        regions, whitening, bounds = _shared(found, None, _BODY_SHARE), self._prior, []
        if regions and self._is_measured:
            particles = self._tempered(found, None, must_fail=False)
            regions = [self._region_of(particles, _BODY_SHARE)] if particles else []
            whitening = particles.whitening if particles else whitening
        if regions and len(whitening.scales):
            bounds = [Region(self._standard, _PRIOR_SHARE), *self._far_modes(whitening, found.size)]
        proposal, conditions = Proposal(dimension, regions, bounds), found.proposal.probability
        return Survey(
            proposal, whitening, found.size, has_body=True, conditions=conditions or found.bound
        )

    def _with_failures(self, body: Survey) -> Survey:
        if not body.proposal.regions:
            return body
        fit = body.whitening if len(body.whitening.scales) else None
        failing = self._failures(fit)
        failures = _shared(failing, fit, _FAILURE_SHARE)
        if self._is_measured:
            starts = [(failing, body.whitening), *([(self._failures(None), None)] if fit else [])]
            carried = (self._tempered(own, start, must_fail=True) for own, start in starts)
            failures += [self._region_of(own, _FAILURE_SHARE / 2) for own in carried if own]
        dimension = self._responses.dimension
        scale = wide_scale(failing.proposal.probability or 1e-9, dimension)
        wide = Region(GaussianMixture.isotropic(dimension, scale), _WIDE_SHARE, whitening=fit)
        regions = [*map(replace, body.proposal.regions), *failures]
        proposal = Proposal(dimension, regions, [wide, *body.proposal.bounds])

        def cover(points: Array, must_fail: bool) -> bool:
            region = self._region_around(points, must_fail, failing.size // 2)
            proposal.regions += [region] if region else []
            return region is not None

        bound = None if failures else min(failing.bound / body.conditions, 1.0)
        found = proposal, body.whitening, failing.size, cover, True, body.conditions, bound
        return Survey(*found, explored=_explored(failing))

    def _most_lost(self) -> float:
        if not self._responses.runners:
            return 1.0
        return binomial_interval(int(np.isnan(self.pilot.verdict).sum()), len(self.pilot.verdict))[
            1
        ]

    def _failures(self, whitening: Whitening | None) -> Explorer:
        """Those that suit the conditions, in these coordinates."""
        margin = self._reader.problem.margin
        margin = apply("max", margin, self._condition) if self._condition else margin
        return self._search(margin, whitening, bool(self._reader.places))

    def _view(self, margin: Node, whitening: Whitening | None = None) -> Responses:
        return self._responses.view(margin, whitening) if self._evidence else self._responses

    def _search(
        self, margin: Node | None, whitening: Whitening | None = None, wants_curves: bool = False
    ) -> Explorer:
        """The whole space, if there is no margin."""
        view = self._view(margin or self._reader.problem.margin, whitening)
        pilot = pilot_sample(view, self._rng) if whitening else self.pilot
        share = float((pilot.margins(view.margin_program)[0] <= 0).mean()) if margin else 1.0
        if share < COMMON:
            return explore(view, pilot, wants_curves, self._rng)
        explorer = explorer_of(view, len(pilot.verdict), self._rng)
        regions = explorer.proposal.regions
        regions.append(Region(self._standard, share, effective=0.0 if margin else np.inf))
        if wants_curves and (planes := station_region(view, view.splitter(pilot), True)):
            regions.append(planes)
        return explorer

    def _far_modes(self, posterior: Whitening, size: int) -> list[Region]:
        """A mode far out in the prior may be too light for tempering to keep, and yet set the
        posterior's spread. Under a wider prior it is not."""
        fitness, dimension = self._fitness(must_fail=False), self._responses.dimension
        if dimension > _MOST_FOR_FAR_MODES or self._responses.runners:
            return []
        starts = self._rng.standard_normal((size, dimension))
        particles = tempered(lambda v: fitness(_WIDER * v), starts, self._rng)
        if particles is None:
            return []
        points = _WIDER * particles.points
        is_far = squared_norms(posterior.whitened(points)) > _WIDER**2 * (dimension + _APART**2)
        region = self._region_around(points[is_far], False, size // 2) if is_far.any() else None
        return [replace(region, probability=_PRIOR_SHARE)] if region else []

    def _region_around(self, points: Array, must_fail: bool, size: int) -> Region | None:
        seeds = points[systematic(np.ones(len(points)), size, self._rng)]
        # Points that coincide show no shape, so the first moves only spread them.
        for _ in range(3):
            particles = tempered(self._fitness(must_fail), seeds, self._rng, done=1.0)
            if particles is None:
                return None
            seeds = particles.points
        return self._region_of(particles, _FAILURE_SHARE / 2) if particles else None

    def _fitness(self, must_fail: bool) -> Callable[[Array], Fitness]:
        def fitness(u: Array) -> Fitness:
            states = self._reader.at(u, with_scores=True)
            is_inside = (states.slacks <= 0) & (states.fails | (not must_fail))
            is_inside &= np.isfinite(states.log_likelihoods) & np.isfinite(states.misfits)
            return Fitness(np.where(is_inside, states.log_likelihoods, -np.inf), states.scores)

        return fitness

    def _tempered(
        self, found: Explorer, start: Whitening | None, must_fail: bool
    ) -> Particles | None:
        """None if there is nothing to carry, or no need."""
        if not found.proposal.regions:
            return None
        fitness, mixture = self._fitness(must_fail), found.proposal.mixture()
        v = mixture.sample(_DRAWN * found.size, self._rng)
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
        # From the prior itself, the chains' normal fit sharpens with the tempering.
        start = start if start and len(start.scales) else None
        particles = tempered(
            fitness, u[systematic(weights, found.size, self._rng)], self._rng, start
        )
        if particles is None or self._reader.at(particles.points).is_excluded.all():
            return None
        return particles

    def _region_of(self, particles: Particles, share: float) -> Region:
        whitening, effective = particles.whitening, len(particles.points) / THINNING
        sample = Sample.evenly(whitening.whitened(particles.points))
        density = fit_gaussians(sample, effective, self._rng)
        return Region(density, share, effective=effective, whitening=whitening)


def _shared(found: Explorer, whitening: Whitening | None, share: float) -> list[Region]:
    """Evidence may turn the order of the regions round, so a small one starts with more."""
    regions = found.proposal.regions
    roots = np.sqrt([region.probability for region in regions])
    return [
        replace(region, probability=share * root / roots.sum(), whitening=whitening)
        for region, root in zip(regions, roots, strict=True)
    ]


def _explored(found: Explorer) -> Array | bool:
    return next((own.explored for own in found.proposal.regions if own.explored is not None), False)
