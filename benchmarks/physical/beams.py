"""Beams: many outputs, contact, buckling modes that cross, and solvers that give no value."""

import numpy as np

from benchmarks.physical.numerics import Array, assembled, beam_element, on_springs, solved


def girder(loads: Array, webs: Array, settlement: Array) -> Array:
    """The stress (MPa) at 60 sections of three continuous spans of 20 m, by the force method."""
    x, supports = np.arange(60) + 0.5, np.array([20.0, 40.0])

    def moments(at: Array) -> Array:
        return np.minimum(x, at[:, None]) * (60 - np.maximum(x, at[:, None])) / 60

    depth = np.repeat(webs, 10, axis=1) * (1 + 0.15 * np.exp(-((np.abs(x - 30) - 10) ** 2) / 18))
    flexibility = 1 / (210e6 * 0.012 * depth**2.4)
    free, unit = np.repeat(loads, 10, axis=1) @ moments(x), moments(supports)
    gaps = (free * flexibility) @ unit.T - settlement
    reactions = solved(np.einsum("ix,jx,nx->nij", unit, unit, flexibility), gaps)
    return np.abs(free - reactions @ unit) / (24 * depth**1.4)


def pile(soil: Array, EI: Array, shear: Array, moment: Array, yielding: Array) -> Array:
    """Bending moments at 200 depths of a pile in five layers, on springs that soften."""
    count, length = 20, 0.75
    nodes = length * np.arange(count + 1)
    beam = assembled(beam_element(length), np.tile(EI[:, None], count))
    initial = soil[:, np.minimum(nodes // 1.5, 4).astype(int)] * length * (0.5 + nodes / 3)
    load = np.zeros(beam.shape[:2])
    load[:, 0], load[:, 1] = shear, -moment
    springs = initial
    for _ in range(12):
        deflection = solved(on_springs(beam, springs), load)[:, ::2]
        forces = springs * deflection
        springs = initial / np.sqrt(1 + np.abs(deflection) / yielding[:, None])
    depths = np.linspace(0, 12, 200)
    arms = np.maximum(depths - nodes[:, None], 0)
    return np.abs(moment[:, None] + shear[:, None] * depths - forces @ arms)


def strut(braces: Array, EI: Array) -> Array:
    """The buckling load of a pinned strut on five springs. Modes of 2, 3 and 4 half-waves are close."""
    a, b = 3.0, 1.0
    slopes = np.array([[36, a, -36, a], [a, 4 * b, -a, -b], [-36, -a, 36, -a], [a, -b, -a, 4 * b]])
    free = np.delete(np.arange(14), [0, 12])
    bending = on_springs(assembled(beam_element(1.0), EI), np.pad(braces, ((0, 0), (1, 1))))
    geometric = assembled(slopes / 30, np.ones((1, 6)))[0][free][:, free]
    root = np.linalg.inv(np.linalg.cholesky(geometric))
    return np.linalg.eigvalsh(root @ bending[:, free][:, :, free] @ root.T)[:, 0]


def footing(soil: Array, columns: Array, wind: Array, EI: Array) -> Array:
    """The greatest pressure under a strip footing that may lift off its soil."""
    beam = assembled(beam_element(1.0), np.tile(EI[:, None], 12))
    blend = np.array([np.interp(np.arange(13), [0, 4, 8, 12], row) for row in np.eye(4)])
    widths = np.array([0.5, *[1.0] * 11, 0.5])
    stiffness, load = soil @ blend, np.zeros(beam.shape[:2])
    load[:, [2, 12, 22]] = columns + wind[:, None] * [-1, 0, 1]
    touches = np.ones(stiffness.shape)
    for _ in range(8):
        sinking = solved(on_springs(beam, stiffness * widths * touches), load)[:, ::2]
        touches = np.where(sinking > 0, 1.0, 1e-3)
    return (stiffness * sinking).max(axis=1)


def shaft(gaps: Array, loads: Array, bearing: Array, EI: Array) -> Array:
    """The greatest force on four stops under a beam, each of which bears once its gap has closed."""
    beam = assembled(beam_element(1.0), np.tile(EI[:, None], 10))
    stops, touches = np.array([2, 4, 6, 8]), np.ones(gaps.shape)
    for _ in range(8):
        springs, load = np.zeros((len(EI), 11)), np.zeros(beam.shape[:2])
        springs[:, [0, 10]], springs[:, stops] = 1e9, bearing[:, None] * touches
        load[:, 2:20:4], load[:, 2 * stops] = loads, springs[:, stops] * gaps
        overlap = solved(on_springs(beam, springs), load)[:, 2 * stops] - gaps
        touches = (overlap > 0).astype(float)
    return bearing * np.maximum(overlap, 0).max(axis=1)


def cable(span: Array, slack: Array, EA: Array, ice: Array, wind: Array, cold: Array) -> Array:
    """The tension in an iced conductor, by Newton's method."""
    weight = np.hypot(15 + ice, wind * (1 + ice / 30))
    length = span * (1 + slack) * (1 - 2e-5 * cold)
    pull = weight * span / np.sqrt(24 * slack)
    for _ in range(30):
        half = weight * span / (2 * pull)
        misfit = span * np.sinh(half) / half - length * (1 + pull / EA)
        slope = span * (np.sinh(half) / half - np.cosh(half)) / pull - length / EA
        pull = np.maximum(pull - misfit / slope, pull / 2)
    return pull * np.cosh(weight * span / (2 * pull))


def column(P: Array, H: Array, bow: Array, EI: Array, Mp: Array, base: Array) -> Array:
    """The sway of a cantilever with a softening section. Without equilibrium, it gives no value."""
    x = (np.arange(12) + 0.5) / 12 * 5.0
    step, sway = 5.0 / 12, np.zeros((len(P), 13))
    arms = np.maximum(np.append(x, 5.0)[None] - x[:, None], 0) * step
    lean = bow[:, None] * (1 - np.sin(np.pi * x / 10))
    for _ in range(60):
        before = sway
        moment = H[:, None] * (5 - x) + P[:, None] * (lean + sway[:, -1:] - sway[:, :-1])
        usage = np.minimum(np.abs(moment) / Mp[:, None], 0.999)
        curvature = moment / EI[:, None] / (1 - usage**4) ** 0.25
        sway = np.minimum(curvature @ arms + (moment[:, :1] / base[:, None]) * np.append(x, 5), 9)
    has_settled = (np.abs(sway - before)[:, -1] < 1e-5) & (usage[:, 0] < 0.999)
    return np.where(has_settled, sway[:, -1], np.nan)
