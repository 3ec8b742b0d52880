"""Resonance, eigenvalues that cross, and plasticity in time."""

import numpy as np

from benchmarks.physical.numerics import Array


def secondary(mp: Array, ms: Array, kp: Array, ks: Array, zp: Array, zs: Array, S0: Array) -> Array:
    """The peak force in the secondary spring under white noise. Der Kiureghian and De Stefano,
    "Efficient algorithm for second-order reliability analysis"."""
    wp, ws = np.sqrt(kp / mp), np.sqrt(ks / ms)
    wa, za = (wp + ws) / 2, (zp + zs) / 2
    tuning = za * zs / (zp * zs * (4 * za**2 + ((wp - ws) / wa) ** 2) + ms / mp * za**2)
    mixing = (zp * wp**3 + zs * ws**3) * wp / (4 * za * wa**4)
    return 3 * ks * np.sqrt(np.pi * S0 / (4 * zs * ws**3) * tuning * mixing)


def footbridge(
    m: Array, k: Array, zeta: Array, md: Array, kd: Array, cd: Array, pace: Array, force: Array
) -> Array:
    """The acceleration of a deck with a tuned damper, under two harmonics of a walking load."""
    total = np.zeros(len(m))
    for harmonic, share in ((1, 1.0), (2, 0.25)):
        w = 2 * np.pi * harmonic * pace
        link = kd + 1j * w * cd
        deck = k - m * w**2 + 2j * w * zeta * np.sqrt(k * m)
        total += np.abs(share * force * w**2 / (deck + link - link**2 / (link - md * w**2))) ** 2
    return np.sqrt(total)


def building(walls: Array, mass: Array, offset: Array) -> Array:
    """The lowest frequency of two rigid floors on four walls each. Sway and twist are close."""
    levers = np.array([[1, 0, -5.5], [1, 0, 5.5], [0, 1, -5.0], [0, 1, 5.0]])
    storeys = np.einsum("nsw,wi,wj->nsij", walls.reshape(-1, 2, 4), levers, levers)
    lower, upper = storeys[:, 0], storeys[:, 1]
    stiffness = np.block([[lower + upper, -upper], [-upper, upper]])
    inertia = np.zeros_like(stiffness)
    for floor in range(2):
        own = np.tile(np.diag([1, 1, 52.0]), (len(mass), 1, 1))
        own[:, 0, 2] = own[:, 2, 0] = -offset[:, 1]
        own[:, 1, 2] = own[:, 2, 1] = offset[:, 0]
        own[:, 2, 2] += (offset**2).sum(axis=1)
        inertia[:, 3 * floor : 3 * floor + 3, 3 * floor : 3 * floor + 3] = (
            mass[:, floor, None, None] * own
        )
    root = np.linalg.inv(np.linalg.cholesky(inertia))
    squares = np.linalg.eigvalsh(root @ stiffness @ root.transpose(0, 2, 1))
    return np.sqrt(squares[:, 0]) / (2 * np.pi)


def blast_wall(
    m: Array, k: Array, strength: Array, peak: Array, duration: Array, decay: Array, zeta: Array
) -> Array:
    """The greatest deflection of an elastic-plastic panel under Friedlander's pulse."""
    step, damping = 4e-4, 2 * zeta * np.sqrt(k * m)
    x, v, spring, greatest = np.zeros((4, len(m)))
    for time in step * (np.arange(200) + 0.5):
        age = time / duration
        v += step * (peak * (1 - age) * np.exp(-decay * age) - damping * v - spring) / m
        x += step * v
        spring = np.clip(spring + k * step * v, -strength, strength)
        greatest = np.maximum(greatest, np.abs(x))
    return greatest


def storeys(k: Array, strength: Array, m: Array, pga: Array, period: Array, zeta: Array) -> Array:
    """The worst drift of three storeys with kinematic hardening, under a pulse near a fault."""
    step, hardening = 0.01, 0.05
    k, strength = k.T, strength.T
    x, v, yielding = np.zeros((3, 3, len(m)))
    damping, worst = 0.25 * zeta * k, np.zeros(len(m))
    for time in step * np.arange(300):
        phase = (time - 1.2) / period
        ground = pga * np.exp(-((phase / 0.9) ** 2)) * np.sin(2 * np.pi * phase)
        drift, rate = np.diff(x, axis=0, prepend=0), np.diff(v, axis=0, prepend=0)
        shear = hardening * k * drift + (1 - hardening) * yielding + damping * rate
        v += step * (np.diff(shear, axis=0, append=0) / m - ground)
        x += step * v
        yielding = np.clip(yielding + k * step * np.diff(v, axis=0, prepend=0), -strength, strength)
        worst = np.maximum(worst, np.abs(drift).max(axis=0))
    return worst
