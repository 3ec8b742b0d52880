"""The peak stress beside an elliptical opening in a square plate, by CalculiX (N, mm).

A quarter of the plate is meshed with n by n quadratic elements, and pulled on both outer edges.
"""

import subprocess
import tempfile
from pathlib import Path

import numpy as np


def fine(**inputs: float) -> float:
    return peak_stress(deck(20, **inputs))


def coarse(**inputs: float) -> float:
    return peak_stress(deck(2, **inputs))


def peak_stress(text: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "plate.inp").write_text(text)
        subprocess.run(["ccx", "-i", "plate"], cwd=folder, check=True, capture_output=True)
        rows = [line.split() for line in Path(folder, "plate.dat").read_text().splitlines()]
    xx, yy, _, xy = np.array([row[2:6] for row in rows if row and row[0].isdigit()], float).T
    return np.sqrt(xx**2 - xx * yy + yy**2 + 3 * xy**2).max()


def deck(n: int, a: float, b: float, width: float, thickness: float, Fx: float, Fy: float) -> str:
    def node(out: int, around: int) -> int:
        return 1 + out + (2 * n + 1) * around

    lines = ["*NODE"]
    for around, part in enumerate(np.linspace(0, 1, 2 * n + 1)):
        inner = np.array([a * np.cos(np.pi / 2 * part), b * np.sin(np.pi / 2 * part)])
        outer = width / 2 * np.minimum([2 - 2 * part, 2 * part], 1)
        # The elements are smallest at the opening.
        corners = np.linspace(0, 1, n + 1) ** 2
        for out, way in enumerate(np.interp(np.arange(2 * n + 1) / 2, np.arange(n + 1), corners)):
            x, y = inner + way * (outer - inner)
            lines.append(f"{node(out, around)}, {x:.6f}, {y:.6f}")
    lines.append("*ELEMENT, TYPE=CPS8, ELSET=PLATE")
    steps = [(0, 0), (2, 0), (2, 2), (0, 2), (1, 0), (2, 1), (1, 2), (0, 1)]
    for number, (around, out) in enumerate(np.ndindex(n, n), start=1):
        nodes = (node(2 * out + i, 2 * around + j) for i, j in steps)
        lines.append(", ".join(map(str, [number, *nodes])))
    lines.append("*BOUNDARY")
    for out in range(2 * n + 1):
        lines += [f"{node(out, 0)}, 2", f"{node(out, 2 * n)}, 1"]
    lines += ["*MATERIAL, NAME=STEEL", "*ELASTIC", "210000, 0.3"]
    lines += ["*SOLID SECTION, ELSET=PLATE, MATERIAL=STEEL", f"{thickness:.6f}"]
    lines += ["*STEP", "*STATIC", "*DLOAD"]
    for around in range(n):
        force = Fx if around < n / 2 else Fy
        lines.append(f"{n * (around + 1)}, P2, {-force / (width * thickness):.6f}")
    return "\n".join([*lines, "*EL PRINT, ELSET=PLATE", "S", "*END STEP", ""])
