"""Solvers that each have a coarse twin: fewer cells or steps, or less physics.

No default was chosen on these as they stand.
"""

from functools import partial

import numpy as np
from scipy.special import hankel2

from benchmarks.physical.numerics import Array, solved


def fire(
    load: Array,
    opening: Array,
    lining: Array,
    board: Array,
    conductivity: Array,
    moisture: Array,
    section: Array,
    cells: int = 6,
    steps: int = 240,
) -> Array:
    """The peak temperature (°C) of steel behind a damp board, in a compartment fire that burns out.
    The board conducts better when hot. Its cells are stepped implicitly."""
    pace = (opening / lining / (0.04 / 1160)) ** 2
    burning, step = np.maximum(2e-4 * load / opening, 1 / 3), 4 * 3600 / steps

    def heating(hours: Array) -> Array:
        decays = np.exp(-np.multiply.outer([0.2, 1.7, 19], pace * hours))
        return 20 + 1325 * (1 - [0.324, 0.204, 0.472] @ decays)

    heat = np.full((cells + 1, len(load)), 20.0)
    peak, top, width = heat[-1].copy(), heating(burning), board / cells
    cooling = np.clip(250 * (3 - pace * burning), 250, 625) * pace
    for hours in step / 3600 * (np.arange(steps) + 0.5):
        gas = np.where(hours < burning, heating(hours), top - cooling * (hours - burning)).clip(20)
        drying = 2.26e6 * moisture * np.exp(-(((heat[:-1] - 110) / 40) ** 2)) / (40 * np.pi**0.5)
        mass = np.vstack([800 * (1200 + drying) * width, 7850 * (440 + 0.45 * heat[-1]) / section])
        halves = width / 2 / (conductivity * (1 + heat[:-1] / 1500))
        links = step / np.vstack([halves[:1] + 0.01, halves[:-1] + halves[1:], halves[-1:]])
        heat = _chain(mass, links, mass * heat, gas)
        peak = np.maximum(peak, heat[-1])
    return peak


def _chain(own: Array, links: Array, load: Array, first: Array | float) -> Array:
    """Thomas' algorithm for cells in a row. Link i joins cell i to the one before, or to `first`."""
    share, level = np.zeros((2, *own.shape))
    after = np.vstack([links[1:], 0 * links[:1]])
    for i in range(len(own)):
        before = (share[i - 1], level[i - 1]) if i else (0.0, first)
        pivot = own[i] + after[i] + links[i] * (1 - before[0])
        share[i], level[i] = after[i] / pivot, (load[i] + links[i] * before[1]) / pivot
    for i in range(len(own) - 2, -1, -1):
        level[i] += share[i] * level[i + 1]
    return level


def hammer(
    speed: Array,
    celerity: Array,
    friction: Array,
    closing: Array,
    law: Array,
    head: Array,
    relief: Array,
    reaches: int = 12,
) -> Array:
    """The peak head (m) at a closing valve with a relief valve beside it, at the end of 1,200 m of
    pipe, by the method of characteristics."""
    impedance, loss = celerity / 9.81, friction * 1200 / reaches / (2 * 9.81 * 0.5)
    v = np.tile(speed, (reaches + 1, 1))
    h = head - np.arange(reaches + 1)[:, None] * loss * speed**2
    steady, peak = h[-1].copy(), h[-1].copy()
    for step in range(1, 10 * reaches + 1):
        push = impedance * v - loss * v * np.abs(v)
        down, up = (h + push)[:-1], (h - push)[1:]
        h[1:-1], v[1:-1] = (down[:-1] + up[1:]) / 2, (down[:-1] - up[1:]) / (2 * impedance)
        v[0] = (head - up[0]) / impedance
        gate = np.maximum(1 - step * 1200 / reaches / celerity / closing, 0) ** law
        half = (gate * speed) ** 2 / steady * impedance / 2
        passing = np.sqrt(half**2 + 2 * half * down[-1].clip(0) / impedance) - half
        v[-1] = passing + 0.45 * np.maximum(down[-1] - impedance * passing - relief, 0) / impedance
        h[-1] = down[-1] - impedance * v[-1]
        peak = np.maximum(peak, h[-1])
    return peak


def reservoir(
    rain: Array,
    duration: Array,
    retention: Array,
    lag: Array,
    level: Array,
    discharge: Array,
    blocked: Array,
    area: Array,
    steps: int = 240,
) -> Array:
    """The highest level (m over the spillway) of a reservoir through which a storm is routed. An
    auxiliary spillway begins at 2 m."""
    step, stores, before = 60 / steps, np.zeros((2, len(rain))), 0.0
    level, peak, kept = level.copy(), level.copy(), np.exp(-60 / steps / lag)
    for hours in step * np.arange(1, steps + 1):
        part = np.minimum(hours / duration, 1)
        net = np.maximum(rain * part**2 * (3 - 2 * part) - 0.2 * retention, 0)
        runoff = net**2 / (net + retention)
        stores[0] = kept * stores[0] + (1 - kept) * (runoff - before) / step * 120 / 3.6
        stores[1] = kept * stores[1] + (1 - kept) * stores[0]
        over, higher, before = level.clip(0), (level - 2).clip(0), runoff
        main = discharge * 30 * (1 - blocked)
        outflow, slope = main * over**1.5 + 70 * higher**1.5, main * over**0.5 + 70 * higher**0.5
        filling = step * 3600 / (1e6 * area * (1 + 0.08 * level))
        level += filling * (stores[1] - outflow) / (1 + 0.75 * filling * slope)
        peak = np.maximum(peak, level)
    return peak


def embankment(
    compression: Array,
    preload: Array,
    permeability: Array,
    fill: Array,
    cells: int = 6,
    steps: int = 40,
) -> Array:
    """The settlement (m) after five years of four layers of clay, each 2.5 m thick, that drain at
    the top. Each is six times stiffer until its old load is passed."""
    width = 2.5 / cells
    initial = 15 + 7 * width * (np.arange(4 * cells)[:, None] + 0.5)
    index, extra, flow = (
        np.repeat(a.T, cells, axis=0) for a in (compression, preload, permeability)
    )
    pressure, halves = np.tile(fill, (4 * cells, 1)), width / 2 / flow
    links = 1 / np.vstack([halves[:1], halves[:-1] + halves[1:]])
    for step in np.diff(5 * np.linspace(0, 1, steps + 1) ** 2):
        stress = initial + fill - pressure
        virgin = np.clip((stress - initial - extra) / 6 + 0.5, 0, 1)
        storage = width * index * (1 + 5 * virgin) / 6 / (2.3 * stress)
        pressure = _chain(storage, step * links, storage * pressure, 0.0)
    stress = initial + fill - pressure
    strain = np.log10(stress / initial) + 5 * np.log10(stress / (initial + extra)).clip(0)
    return width * (index * strain).sum(axis=0) / 6


def laminate(
    skew: Array,
    E1: Array,
    E2: Array,
    G: Array,
    strength: Array,
    forces: Array,
    cooling: Array,
    is_cured: bool = True,
) -> Array:
    """The highest usage of a ply in a [0, 45, -45, 90]s laminate, by Hashin's criteria for fibres
    and matrix. The twin leaves out the stresses from curing, and the skew of the plies."""
    angles = np.radians(np.array([0, 45, -45, 90]) + is_cured * skew)
    c, s = np.cos(angles), np.sin(angles)
    rows = [[c * c, s * s, c * s], [s * s, c * c, -c * s], [-2 * c * s, 2 * c * s, c * c - s * s]]
    turn, ply = np.moveaxis(np.array(rows), (0, 1), (2, 3)), np.zeros((len(G), 1, 3, 3))
    ply[:, 0, 0, 0], ply[:, 0, 1, 1], ply[:, 0, 2, 2] = E1, E2, G
    ply[:, 0, 0, 1] = ply[:, 0, 1, 0] = 0.3 * E2
    free = -is_cured * cooling[:, None, None, None] * np.array([[0.0], [1.2e-5], [0.0]])
    back = 0.5 * turn.swapaxes(2, 3) @ ply
    strain = solved((back @ turn).sum(axis=1), forces + (back @ free).sum(axis=1)[..., 0])
    along, across, shear = (ply @ (turn @ strain[:, None, :, None] - free))[..., 0].T
    fibre = np.maximum(along, -1.6 * along) / strength[:, 0]
    matrix = np.hypot(np.maximum(across, -across / 4) / strength[:, 1], shear / strength[:, 2])
    return np.maximum(fibre, matrix).max(axis=0)


# Its nodes form a square of three by three, and the first is the source.
_PIPES = [
    *zip((0, 1, 0, 1, 2, 3, 4, 3, 4, 5, 6, 7), (1, 2, 3, 4, 5, 4, 5, 6, 7, 8, 7, 8), strict=True)
]
_BORES = np.array([0.3, 0.2, 0.3, 0.2, 0.15, 0.2, 0.15, 0.2, 0.15, 0.1, 0.15, 0.15])
_GROUND = np.array([2, 12, 3, 5, 10, 13, 8, 6.0])


def network(demand: Array, roughness: Array, source: Array, turns: int = 10) -> Array:
    """The lowest pressure head (m) in a water network of four loops, with Hazen and Williams' losses.
    The twin stops after the second linearisation."""
    ends = (np.eye(9)[[a for a, _ in _PIPES]] - np.eye(9)[[b for _, b in _PIPES]])[:, 1:]
    resistance = 10.67 * 600 / (np.repeat(roughness, 2, axis=1) ** 1.852 * _BORES**4.87)
    flow = np.tile(0.6 * _BORES**2, (len(source), 1))
    for turn in range(turns):
        conductance = 1 / (resistance * (np.abs(flow) + 1e-5) ** 0.852)
        drop = solved(np.einsum("pi,np,pj->nij", ends, conductance, ends), -demand / 1000)
        flow += (conductance * (drop @ ends.T) - flow) * (0.54 if turn else 0.8)
    return (source[:, None] + drop - _GROUND).min(axis=1)


def flutter(
    mass: Array,
    inertia: Array,
    heave: Array,
    twist: Array,
    damping: Array,
    lift: Array,
    moment: Array,
    air: Array,
    points: int = 40,
) -> Array:
    """The wind speed (m/s) at which a deck 30 m wide flutters or diverges, by the V-g method on
    Theodorsen's forces."""
    k = np.geomspace(1.2, 0.08, points)[:, None]
    lag = hankel2(1, k) / (hankel2(1, k) + 1j * hankel2(0, k))
    mu, nu = mass / (np.pi * air * 15**2), inertia / (np.pi * air * 15**4)
    soft = mu * (heave / twist) ** 2
    hh = (mu + 1 - 2j * lift * lag / k) / soft
    ha = -(1j / k + lift * lag * (2 / k**2 + 1j / k)) / soft
    ah = 1j * moment * lag / k / nu
    aa = (nu + 1 / 8 - 0.5j / k + moment * lag * (1 / k**2 + 0.5j / k)) / nu
    root = np.sqrt((hh - aa) ** 2 / 4 + ha * ah)
    roots = (hh + aa) / 2 + np.array([root, -root])
    worst = np.take_along_axis(roots, (roots.imag / np.abs(roots)).argmax(axis=0)[None], 0)[0]
    excess = worst.imag / np.abs(worst) - 2 * damping
    speeds = 2 * np.pi * twist * 15 / (k * np.sqrt(np.abs(worst)))
    after, each = (excess > 0).argmax(axis=0).clip(1), np.arange(len(mass))
    part = excess[after - 1, each] / (excess[after - 1, each] - excess[after, each])
    onset = speeds[after - 1, each] * (1 - part) + speeds[after, each] * part
    divergence = 2 * np.pi * twist * 15 * np.sqrt(nu / moment.clip(1e-6))
    return np.where((excess > 0).any(axis=0), np.minimum(onset, divergence), divergence)


def slab(
    thickness: Array, E: Array, spread: Array, wheel: Array, place: Array, terms: int = 5
) -> Array:
    """The greatest deflection (mm) of a simply supported slab of 6 by 5 m, whose nine panels differ in
    thickness, under a spread load and a wheel. By Ritz's method with terms² sine waves."""
    grid, waves = (np.arange(12) + 0.5) / 12, np.pi * np.arange(1, terms + 1)
    sines, cosines = np.sin(np.outer(grid, waves)), np.cos(np.outer(grid, waves)) * waves
    shapes, twists = np.kron(sines, sines), np.kron(cosines / 6, cosines / 5)
    xx, yy = np.kron(sines * (waves / 6) ** 2, sines), np.kron(sines, sines * (waves / 5) ** 2)
    panels = np.kron(*[np.repeat(np.eye(3), 4, axis=0)] * 2) * 30 / 144
    pairs = ((xx, xx + 0.2 * yy), (yy, yy + 0.2 * xx), (twists, 1.6 * twists))
    parts = sum(np.einsum("gp,gi,gj->pij", panels, a, b) for a, b in pairs)
    stiffness = np.tensordot(E[:, None] * thickness**3 / 11.52, parts, 1)
    under = np.sin(waves * place[:, :1])[:, :, None] * np.sin(waves * place[:, 1:])[:, None]
    load = (spread[:, None] + 25 * thickness) @ panels.T @ shapes
    load += wheel[:, None] * under.reshape(len(E), -1)
    return 1000 * (solved(stiffness, load) @ shapes.T).max(axis=1)


TWINS = {
    "fire": partial(fire, cells=1, steps=24),
    "hammer": partial(hammer, reaches=1),
    "reservoir": partial(reservoir, steps=12),
    "embankment": partial(embankment, cells=1, steps=4),
    "laminate": partial(laminate, is_cured=False),
    "network": partial(network, turns=2),
    "flutter": partial(flutter, points=4),
    "slab": partial(slab, terms=1),
}
