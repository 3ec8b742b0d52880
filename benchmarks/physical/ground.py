"""The worst of many mechanisms in soil, with 1 % of mesh noise."""

from itertools import product

import numpy as np

from benchmarks.physical.numerics import Array, mesh_noise

_HEIGHT, _RUN, _SLICES = 10.0, 18.0, 24


def _circles() -> Array:
    """For each circle: lengths and normal areas in each layer, and the driving area and width."""
    rows = []
    for cx, cy, bottom in product((3, 6, 9, 12), (14, 18, 23), (3, 0.1, -2, -3.9, -7)):
        radius = cy - bottom
        x = np.linspace(cx - radius, cx + radius, 2001)[1:-1]
        inside = x[cy - np.sqrt(radius**2 - (x - cx) ** 2) < _ground(x)]
        if len(inside) < 200:
            continue
        width = np.ptp(inside) / _SLICES
        x = inside[0] + width * (np.arange(_SLICES) + 0.5)
        sine, base = (x - cx) / radius, cy - np.sqrt(radius**2 - (x - cx) ** 2)
        cosine, area = np.sqrt(1 - sine**2), width * (_ground(x) - base)
        layers = np.array([base > 0, (base <= 0) & (base > -4), base <= -4])
        crest = width * (x > _RUN) @ sine
        rows.append([*layers @ (width / cosine), *layers @ (area * cosine), area @ sine, crest])
    return np.array(rows).T


def _ground(x: Array) -> Array:
    return np.clip(x / _RUN, 0, 1) * _HEIGHT


_CIRCLES = _circles()


def slope(c: Array, phi: Array, weight: Array, surcharge: Array) -> Array:
    """The least safety factor over slip circles in three layers, by Fellenius' method."""
    resisting = c @ _CIRCLES[:3] + weight[:, None] * np.tan(np.radians(phi)) @ _CIRCLES[3:6]
    driving = np.column_stack([weight, surcharge]) @ _CIRCLES[6:]
    return (resisting / driving).min(axis=1) * mesh_noise(0.01, c, phi, weight, surcharge)


def wall(phi: Array, base: Array, weight: Array, line: Array, place: Array, water: Array) -> Array:
    """The least safety factor of a gravity wall, in sliding or overturning, over Coulomb's wedges."""
    height, angles = 6.0, np.radians(np.arange(40, 80, 2.0))
    reach, friction = height / np.tan(angles), np.radians(phi)[:, None]
    carried = line[:, None] * np.clip(reach - place[:, None] + 0.5, 0, 1)
    wedges = (weight[:, None] * height * reach / 2 + carried) * np.sin(angles - friction)
    thrust = (wedges / np.cos(angles - 5 / 3 * friction)).max(axis=1)
    push, drag = thrust * np.cos(2 / 3 * friction[:, 0]), thrust * np.sin(2 / 3 * friction[:, 0])
    pressure, uplift = 5 * water**2, 5 * water * 2.6
    sliding = (330 + drag - uplift) * np.tan(np.radians(base)) / (push + pressure)
    tipping = (330 * 1.1 + drag * 2.6) / (push * 2.2 + pressure * water / 3 + uplift * 1.73)
    return np.minimum(sliding, tipping) * mesh_noise(0.01, phi, base, weight, line, place, water)
