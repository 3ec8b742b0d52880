"""The buckling load of a corroded, pin-ended steel tube in OpenSees (N, mm, years)."""

import numpy as np
import openseespy.opensees as ops

LENGTH, DIAMETER, MODULUS = 4000.0, 139.7, 210e3
ELEMENTS, FIBRES = 6, 12
# A wall that has rusted through keeps this much, so that the section stays valid.
THINNEST = 0.3
# The middle is pushed sideways in steps of this part of the bow, and of so many millimetres more.
STEP_OF_BOW, LEAST_STEP, MOST_STEPS = 0.15, 0.3, 300


def capacities(fy: float, bow: float, wall: float, rate: np.ndarray, ages: np.ndarray) -> dict:
    """`rate` is the loss of wall in a year, at evenly spaced points from end to end."""
    middles = (np.arange(ELEMENTS) + 0.5) / ELEMENTS
    rates = np.interp(middles, np.linspace(0, 1, len(rate)), rate)
    walls = np.maximum(wall - np.outer(ages, rates), THINNEST)
    return {"capacity": [buckling_load(fy, bow, own) for own in walls]}


def buckling_load(fy: float, bow: float, walls: np.ndarray, fineness: int = 1) -> float:
    """With large displacements and a spreading plastic zone."""
    _build(fy, bow, walls)
    loads, squash_load = [0.0], fy * np.pi * DIAMETER * walls.min()
    for _ in range(MOST_STEPS * fineness):
        if not _push((STEP_OF_BOW * bow + LEAST_STEP) / fineness):
            # A hinge has formed away from the middle, which then springs back.
            return max(loads[-1], ops.getLoadFactor(1))
        loads.append(ops.getLoadFactor(1))
        if loads[-1] > 2 * squash_load:
            # A nearly straight strut has jumped to another equilibrium, which shorter steps avoid.
            return buckling_load(fy, bow, walls, 4 * fineness)
        if loads[-1] < loads[-2]:
            # The top of a parabola through the last three, or the steps would show as noise.
            before, top, after = loads[-3:]
            return top - (after - before) ** 2 / (8 * (before - 2 * top + after))
    raise RuntimeError("the load has no peak")


def _push(step: float) -> bool:
    """In parts, if the whole step does not converge. Says whether it got there."""
    for parts in (1, 8, 64):
        start = ops.nodeDisp(ELEMENTS // 2, 2)
        ops.integrator("DisplacementControl", ELEMENTS // 2, 2, step / parts)
        if not ops.analyze(parts):
            return True
        step -= ops.nodeDisp(ELEMENTS // 2, 2) - start
    return False


def _build(fy: float, bow: float, walls: np.ndarray) -> None:
    ops.wipe()
    ops.model("basic", "-ndm", 2, "-ndf", 3)
    for node, along in enumerate(np.linspace(0, 1, ELEMENTS + 1)):
        ops.node(node, along * LENGTH, bow * np.sin(np.pi * along))
    ops.fix(0, 1, 1, 0)
    ops.fix(ELEMENTS, 0, 1, 0)
    ops.uniaxialMaterial("Steel02", 1, fy, MODULUS, 0.002, 15, 0.925, 0.15)
    ops.geomTransf("Corotational", 1)
    for element, wall in enumerate(walls.tolist(), 1):
        # It rusts from the inside, where nobody can paint.
        radius = (DIAMETER - wall) / 2
        ops.section("Fiber", element)
        for angle in (np.arange(FIBRES) + 0.5) * np.pi / FIBRES:
            ops.fiber(radius * np.cos(angle), 0.0, 2 * np.pi * radius * wall / FIBRES, 1)
        ops.beamIntegration("Legendre", element, element, 2)
        ops.element("dispBeamColumn", element, element - 1, element, 1, element)
    ops.timeSeries("Linear", 1)
    ops.pattern("Plain", 1, 1)
    ops.load(ELEMENTS, -1.0, 0.0, 0.0)
    ops.system("BandGeneral")
    ops.numberer("Plain")
    ops.constraints("Plain")
    ops.test("NormDispIncr", 1e-8, 30)
    ops.algorithm("Newton")
    ops.integrator("DisplacementControl", ELEMENTS // 2, 2, LEAST_STEP)
    ops.analysis("Static")
