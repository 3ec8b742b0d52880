"""The solvers of the CalculiX and OpenSees examples, with more variables."""

import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.physical.numerics import Array

_DECK = Path(__file__).parents[2] / "examples" / "calculix" / "cantilever.inp"


def calculix(h: Array, E: Array, F: Array) -> Array:
    """The example's cantilever with a depth for each of its ten elements, and a second load."""
    return np.array([_tip_deflection(*point) for point in zip(h, E, F, strict=True)])


def _tip_deflection(depths: Array, modulus: float, forces: Array) -> float:
    lines = [_DECK.read_text("utf-8").partition("{{E")[0] + f"{modulus:.10e}, 0.0"]
    for element, depth in enumerate(depths, 1):
        lines += [f"*ELSET, ELSET=E{element}", f"{element}"]
        lines += [f"*BEAM SECTION, ELSET=E{element}, MATERIAL=STEEL, SECTION=RECT"]
        lines += [f"50.0, {depth:.10e}", "0.0, 0.0, 1.0"]
    lines += ["*STEP", "*STATIC", "*CLOAD", f"21, 2, {forces[0]:.10e}", f"11, 2, {forces[1]:.10e}"]
    lines += ["*NODE PRINT, NSET=TIP", "U", "*END STEP", ""]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "beam.inp").write_text("\n".join(lines), "utf-8")
        subprocess.run(["ccx", "-i", "beam"], cwd=folder, capture_output=True, check=True)
        printed = Path(folder, "beam.dat").read_text("utf-8")
    return float(re.findall(r"^\s+21\s+\S+\s+(\S+)", printed, re.M)[-1])


def opensees(spans: Array, h: Array, E: Array, A: Array, tie: Array, F: Array, H: Array) -> Array:
    """The example's two-bar truss with unequal bars, a tie and a side load. Its deflection jumps."""
    return np.array([_apex(*point) for point in zip(spans, h, E, A, tie, F, H, strict=True)])


def _apex(spans: Array, h: float, E: Array, A: Array, tie: float, F: float, H: float) -> float:
    import openseespy.opensees as ops

    ops.wipe()
    ops.model("basic", "-ndm", 2, "-ndf", 2)
    for node, x, y, held in ((1, -spans[0], 0, (1, 1)), (2, spans[1], 0, (0, 1)), (3, 0, h, ())):
        ops.node(node, float(x), float(y))
        if held:
            ops.fix(node, *held)
    bars = ((1, 3, E[0], A[0]), (2, 3, E[1], A[1]), (1, 2, 210e3, tie))
    for bar, (start, end, modulus, area) in enumerate(bars, 1):
        ops.uniaxialMaterial("Elastic", bar, float(modulus))
        ops.element("corotTruss", bar, start, end, float(area), bar)
    ops.timeSeries("Linear", 1)
    ops.pattern("Plain", 1, 1)
    ops.load(3, float(H), -float(F))
    ops.system("FullGeneral")
    ops.numberer("Plain")
    ops.constraints("Plain")
    ops.test("NormDispIncr", 1e-9, 30)
    ops.algorithm("Newton")
    ops.integrator("DisplacementControl", 3, 2, -h / 100)
    ops.analysis("Static")
    factor = 0.0
    for step in range(400):
        if ops.analyze(1):
            return np.nan
        before, factor = factor, ops.getLoadFactor(1)
        if factor >= 1:
            return float(h / 100 * (step + (1 - before) / (factor - before)))
    return np.nan
