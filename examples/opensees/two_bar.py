"""Geometrically nonlinear analysis of a shallow two-bar truss in OpenSees (N, mm)."""

import openseespy.opensees as ops

STEPS = 300


def apex_deflection(l: float, h: float, F: float, E: float, A: float) -> float:
    """Pushes the apex down until the truss carries F. Past the limit load, that is only once it
    has snapped through and hangs below its supports, so the deflection jumps."""
    ops.wipe()
    ops.model("basic", "-ndm", 2, "-ndf", 2)
    for node, x, y, is_held in ((1, -l, 0.0, 1), (2, l, 0.0, 1), (3, 0.0, h, 0)):
        ops.node(node, x, y)
        ops.fix(node, is_held, is_held)
    ops.uniaxialMaterial("Elastic", 1, E)
    for support in (1, 2):
        ops.element("corotTruss", support, support, 3, A, 1)
    ops.timeSeries("Linear", 1)
    ops.pattern("Plain", 1, 1)
    ops.load(3, 0.0, -F)
    ops.system("FullGeneral")
    ops.numberer("Plain")
    ops.constraints("Plain")
    ops.test("NormDispIncr", 1e-9, 30)
    ops.algorithm("Newton")
    ops.integrator("DisplacementControl", 3, 2, -h / STEPS)
    ops.analysis("Static")
    for _ in range(4 * STEPS):
        if ops.analyze(1):
            raise RuntimeError("the equilibrium iteration did not converge")
        if ops.getLoadFactor(1) >= 1:
            break
    return -ops.nodeDisp(3, 2)
