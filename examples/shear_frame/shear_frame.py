"""Ten-storey shear frame with Bouc-Wen storeys under the El Centro record (kg, m, s).

Masses, mean stiffnesses, damping, excitation and the basic Bouc-Wen parameters follow Zhou,
Marelli, Sudret and Peng, "AK-PDEMi", section 4.3. Their degradation and pinching are left out,
since the paper does not give those equations.
"""

from pathlib import Path

import numba
import numpy as np

MASSES = 1e5 * np.array([3.487, 3.225, 2.887, 2.667, *[2.558] * 6])
MASS_DAMPING, STIFFNESS_DAMPING = 0.2904, 0.0066
HARDENING, BETA, GAMMA = 0.04, 32.0, 15.0
RECORD = np.loadtxt(Path(__file__).with_name("el_centro.txt"))
STEP, SUBSTEPS = 0.02, 8
GROUND = np.interp(np.arange(SUBSTEPS * 1000) / SUBSTEPS, np.arange(1001), RECORD)
GROUND *= 3.45 / np.abs(RECORD).max()


@numba.njit
def _peaks(k: np.ndarray, ground: np.ndarray) -> np.ndarray:
    """Leapfrog in time. Index 0 is the ground, which the other displacements are measured from."""
    dt, storeys = STEP / SUBSTEPS, len(k)
    velocity, shear = np.zeros(storeys + 1), np.zeros(storeys + 1)
    drift, hysteretic, peak = np.zeros(storeys), np.zeros(storeys), np.zeros(storeys)
    for acceleration in ground:
        for i in range(storeys):
            rate, z = velocity[i + 1] - velocity[i], hysteretic[i]
            hysteretic[i] += dt * (rate - BETA * abs(rate) * z - GAMMA * rate * abs(z))
            drift[i] += dt * rate
            restoring = HARDENING * drift[i] + (1 - HARDENING) * hysteretic[i]
            shear[i] = k[i] * (restoring + STIFFNESS_DAMPING * rate)
            peak[i] = max(peak[i], abs(drift[i]))
        for i in range(storeys):
            force = (shear[i + 1] - shear[i]) / MASSES[i] - MASS_DAMPING * velocity[i + 1]
            velocity[i + 1] += dt * (force - acceleration)
    return peak


def peak_drift(k: np.ndarray) -> np.ndarray:
    """Each storey's largest drift at any time, for each row of stiffnesses."""
    return np.array([_peaks(row, GROUND) for row in k])
