"""Particle swarm minimisation, with all particles evaluated at once."""

import numpy as np

from reldsl.numerics.arrays import Array, PointFunction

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
        own, social = _PULL * rng.random((2, *start.shape))
        velocity = (
            _INERTIA * velocity
            + own * (best - position)
            + social * (best[least.argmin()] - position)
        )
        velocity = velocity.clip(-_TOP_SPEED, _TOP_SPEED)
        position = (position + velocity).clip(-limit, limit)
        values = objective(position)
        improved = values < least
        best[improved], least[improved] = position[improved], values[improved]
        visited.append(position)
    return np.concatenate(visited)
