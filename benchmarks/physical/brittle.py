"""Members that break one after another."""

import numpy as np

from benchmarks.physical.numerics import Array


def bundle(wires: Array) -> Array:
    """The strength of brittle wires that share their load equally (Daniels' system)."""
    return (np.sort(wires, axis=1) * np.arange(wires.shape[1], 0, -1)).max(axis=1)


def stay(strands: Array, friction: Array, shock: Array) -> Array:
    """The strength of a stay. A broken strand keeps some load by friction, and jolts the others."""
    ordered, count = np.sort(strands, axis=1), strands.shape[1]
    broken = np.arange(count)
    kept = friction[:, None] * (np.cumsum(ordered, axis=1) - ordered)
    jolt = 1 + shock[:, None] * (broken > 0) / (count - broken)
    return (ordered * (count - broken) / jolt + kept).max(axis=1)


def anchors(strength: Array, eccentricity: Array) -> Array:
    """The greatest pull on a rigid plate, whose row of brittle anchors is loaded off centre."""
    places = np.linspace(-1, 1, strength.shape[1])
    holds, greatest = np.ones(strength.shape), np.zeros(len(strength))
    for _ in range(strength.shape[1] - 2):
        count = holds.sum(axis=1, keepdims=True)
        centre = (holds * places).sum(axis=1, keepdims=True) / count
        inertia = (holds * (places - centre) ** 2).sum(axis=1, keepdims=True)
        shares = 1 / count + (eccentricity[:, None] - centre) * (places - centre) / inertia
        usage = holds * shares / strength
        greatest = np.maximum(greatest, 1 / usage.max(axis=1))
        holds[np.arange(len(holds)), usage.argmax(axis=1)] = 0
    return greatest
