"""Linear elastic plane frame of five 3.5 m storeys and three 6 m bays, fixed at its base (N, m).

Members 1 to 20 are the columns and 21 to 35 the beams, each numbered from the ground up and from
left to right. One horizontal load acts at the left end of each floor.
"""

import numpy as np

STOREYS, LINES, HEIGHT, SPAN = 5, 4, 3.5, 6.0
# Members as pairs of nodes. The nodes of the ground are negative and have no freedom.
COLUMNS = [(node - LINES, node) for node in range(STOREYS * LINES)]
BEAMS = [(node, node + 1) for node in range(STOREYS * LINES) if node % LINES < LINES - 1]
FREEDOMS = 3 * STOREYS * LINES


def _unit_stiffnesses(start: int, end: int) -> tuple[np.ndarray, np.ndarray]:
    """A member's part in the global stiffness matrix for EA = 1, and for EI = 1."""
    length, cos, sin = (HEIGHT, 0, 1) if end - start == LINES else (SPAN, 1, 0)
    # Rows: the elongation, and each end's rotation against the chord.
    strains = np.zeros((3, FREEDOMS))
    for index, (node, sign) in enumerate(((start, -1), (end, 1))):
        if node >= 0:
            strains[0, 3 * node : 3 * node + 2] = sign * cos, sign * sin
            strains[1:, 3 * node : 3 * node + 2] = sign * sin / length, -sign * cos / length
            strains[1 + index, 3 * node + 2] = 1
    bending = strains[1:].T @ np.array([[4, 2], [2, 4]]) @ strains[1:]
    return np.outer(strains[0], strains[0]) / length, bending / length


AXIAL, BENDING = np.stack([_unit_stiffnesses(*member) for member in COLUMNS + BEAMS], axis=1)


def roof_sway(P: np.ndarray, E: np.ndarray, I: np.ndarray, A: np.ndarray) -> np.ndarray:
    """The horizontal displacement of the top right corner, for each row of the inputs."""
    stiffness = np.tensordot(E * A, AXIAL, 1) + np.tensordot(E * I, BENDING, 1)
    loads = np.zeros((len(P), FREEDOMS, 1))
    loads[:, :: 3 * LINES, 0] = P
    return np.linalg.solve(stiffness, loads)[:, -3, 0]
