"""Particle swarm minimisation, with all particles evaluated at once."""

import numpy as np

from reldsl.numerics.arrays import Array, PointFunction

_INERTIA, _PULL, _TOP_SPEED = 0.729, 2.0, 0.3


def swarm_minimum(
    objective: PointFunction, start: Array, limit: float, steps: int, rng: np.random.Generator
) -> tuple[Array, float]:
    """The best point found inside the cube ± limit, and its value."""
    position, velocity = (
        start.clip(-limit, limit),
        rng.uniform(-_TOP_SPEED, _TOP_SPEED, start.shape),
    )
    best, least = position.copy(), objective(position)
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
    return best[least.argmin()], float(least.min())
