"""No pool: a particle swarm looks for the best point, as in CFAK-MCS."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from reldsl.estimates.estimate import Chooser
from reldsl.learning.acquisition import Batch, Candidates, CandidateSource, Pointwise
from reldsl.learning.belief import Belief
from reldsl.support.arrays import Array, PointFunction, squared_norms

# N_swarm, N_ite_max and u_lim (sections 4 and 3.2.1).
_PARTICLES, _STEPS, _LIMIT = 100, 50, 6.0
# Our swarm starts near the boundary, and needs fewer steps; it may go this far beyond β.
_INFORMED_STEPS, _BEYOND_BETA = 30, 2.0
# Failure outside our default r_c is at most this part of pf.
_OUTSIDE = 0.05


@dataclass(frozen=True, kw_only=True)
class SwarmPositions(Candidates):
    """Every position that the swarm took. The penalty begins at r = `inner`, and doubles at
    r_c = `outer`; without penalty control the first is infinite."""

    inner: float
    outer: float


@dataclass(frozen=True)
class Swarm(CandidateSource):
    """The paper's: it starts anywhere in the cube, and r follows the runs (eqs. 21 and 22)."""

    function: Pointwise
    r_c: float
    penalty_control: bool
    rng: np.random.Generator

    def draw(self, belief: Belief, last: SwarmPositions | None) -> SwarmPositions:
        first, added = _radii(belief)
        inner = min(added.max() if len(added) else first.mean(), self.r_c)
        start = self.rng.uniform(-_LIMIT, _LIMIT, (_PARTICLES, belief.dimension))
        radii = inner if self.penalty_control else np.inf, self.r_c
        return _search(self.function, belief, radii, start, _LIMIT, _STEPS, self.rng)


@dataclass(frozen=True)
class InformedSwarm(CandidateSource):
    """Ours: half of it starts near the predicted boundary, which a blind swarm never meets in many
    dimensions. r goes straight to r_c once nothing is left to learn inside it."""

    function: Pointwise
    r_c: float | None
    penalty_control: bool
    rng: np.random.Generator

    def draw(self, belief: Belief, last: SwarmPositions | None) -> SwarmPositions:
        others, added = _radii(belief)
        inner = max(last.inner if last else others.mean(), added.max(initial=0.0))
        return self._search(belief, inner if self.penalty_control else np.inf)

    def refine(self, particles: SwarmPositions) -> SwarmPositions | None:
        is_held_in = particles.inner < particles.outer
        return self._search(particles.belief, particles.outer) if is_held_in else None

    def choose(self, particles: SwarmPositions, batch: Batch) -> Array:
        """A swarm ends at one place, so each point of a batch takes another."""
        chosen = self.function.choose(particles, Batch())
        for _ in range(batch.most - 1):
            pending = np.concatenate([particles.belief.pending, chosen])
            again = self._search(replace(particles.belief, pending=pending), particles.inner)
            chosen = np.concatenate([chosen, again.points[[self.function.scores(again).argmax()]]])
        return chosen

    def _search(self, belief: Belief, inner: float) -> SwarmPositions:
        population, dimension = belief.population, belief.dimension
        outer = self.r_c or float(np.sqrt(chdtri(dimension, _OUTSIDE * population.pf)))
        start = self.rng.standard_normal((_PARTICLES, dimension))
        lengths = outer * self.rng.random(_PARTICLES) ** (1 / dimension)
        start *= (lengths / np.sqrt(squared_norms(start)))[:, None]
        near = population.uncertain.points
        start[::2] = near[self.rng.choice(len(near), _PARTICLES // 2)]
        radii = min(inner, outer) if self.penalty_control else np.inf, outer
        limit = max(_LIMIT, population.beta + _BEYOND_BETA)
        return _search(self.function, belief, radii, start, limit, _INFORMED_STEPS, self.rng)


def _radii(belief: Belief) -> tuple[Array, Array]:
    """The radii of the runs that the learning function did not choose, and of those that it did."""
    radii, is_added = np.sqrt(squared_norms(belief.runs.u)), belief.chosen_by == Chooser.LEARNING
    return radii[~is_added & np.isfinite(radii)], radii[is_added]


def _search(
    function: Pointwise,
    belief: Belief,
    radii: tuple[float, float],
    start: Array,
    limit: float,
    steps: int,
    rng: np.random.Generator,
) -> SwarmPositions:
    def at(u: Array) -> SwarmPositions:
        return SwarmPositions.at(belief, u, inner=radii[0], outer=radii[1])

    return at(swarm_positions(lambda u: -function.score(at(u)), start, limit, steps, rng))


# ω, c₁ = c₂ and v_max, as CFAK-MCS sets them in its section 4.
_INERTIA, _PULL, _TOP_SPEED = 0.729, 2.0, 0.3


def swarm_positions(
    objective: PointFunction, start: Array, limit: float, steps: int, rng: np.random.Generator
) -> Array:
    """Every position that the particles take inside the cube ± limit (CFAK-MCS eqs. 12 to 15).
    The swarm's result is the one with the least value."""
    position = start.clip(-limit, limit)
    velocity = rng.uniform(-_TOP_SPEED, _TOP_SPEED, start.shape)
    best, least, visited = position.copy(), objective(position), [position]
    for _ in range(steps):
        personal, social = _PULL * rng.random((2, *start.shape))
        velocity = (
            _INERTIA * velocity
            + personal * (best - position)
            + social * (best[least.argmin()] - position)
        )
        velocity = velocity.clip(-_TOP_SPEED, _TOP_SPEED)
        position = (position + velocity).clip(-limit, limit)
        values = objective(position)
        improved = values < least
        best[improved], least[improved] = position[improved], values[improved]
        visited.append(position)
    return np.concatenate(visited)
