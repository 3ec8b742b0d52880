"""Damage that is flat until it starts, and capped when nothing is left."""

import numpy as np
from scipy.special import erfc

from benchmarks.physical.numerics import Array

_WALL = 25.0


def crack(a0: Array, stress: Array, C: Array, Kth: Array, Y: Array, cycles: Array) -> Array:
    """Growth in depth (mm) by Paris' law with a threshold, until the wall is through."""
    depth, steps = a0.copy(), 60
    for _ in range(steps):
        intensity = Y * (1 + 0.4 * (depth / _WALL) ** 2) * stress * np.sqrt(np.pi * depth)
        rate = C * np.maximum(intensity**3 - Kth**3, 0)
        depth = np.minimum(depth + rate * cycles / steps, _WALL)
    return depth


def rebar(
    cover: Array,
    D: Array,
    ageing: Array,
    surface: Array,
    critical: Array,
    current: Array,
    pitting: Array,
) -> Array:
    """The share of a 12 mm bar that a pit has taken after 50 years of chloride ingress."""
    depth, before = np.zeros(len(cover)), -critical
    for year in range(1, 51):
        excess = surface * erfc(cover / (2 * np.sqrt(D * year ** (1 - ageing)))) - critical
        active = np.where(before > 0, 1, np.maximum(excess, 0) / (np.abs(excess - before) + 1e-12))
        depth += active * 0.0116 * pitting * current * (1 + np.maximum(excess, 0))
        before = excess
    ratio = np.minimum(depth / 12, 1)
    return ratio**2 * (3 - 2 * ratio)
