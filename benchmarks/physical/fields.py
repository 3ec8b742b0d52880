"""Peaks of field solutions, with a lognormal conductivity."""

import numpy as np
from scipy.linalg import solveh_banded

from benchmarks.physical.numerics import Array, field_modes

_CELLS = (np.arange(100) + 0.5) / 100
_BAR_MODES = field_modes(_CELLS[:, None], 0.25, 40)
_COLUMNS, _ROWS = 24, 8
_GRID = np.array([(1.07 * i, j) for i in range(_COLUMNS) for j in range(_ROWS)], float)
_SOIL_MODES = field_modes(_GRID, 8.0, 30)


def heated_bar(modes: Array, source: Array) -> Array:
    """The greatest temperature in a bar that is heated throughout and cooled at both ends."""
    resistance = np.exp(-0.4 * modes @ _BAR_MODES) / len(_CELLS)
    divide = resistance @ _CELLS / resistance.sum(axis=1)
    return source * np.cumsum((divide[:, None] - _CELLS) * resistance, axis=1).max(axis=1)


def seepage(modes: Array, head: Array) -> Array:
    """The greatest exit gradient behind a weir, by finite volumes on a vertical section."""
    return head * np.array([_exit_gradient(np.exp(0.6 * row @ _SOIL_MODES)) for row in modes])


def _exit_gradient(conductivity: Array) -> float:
    k = conductivity.reshape(_COLUMNS, _ROWS)
    down, across, surface = np.zeros((3, _COLUMNS, _ROWS))
    down[:, :-1] = 2 / (1 / k[:, 1:] + 1 / k[:, :-1])
    across[:-1] = 2 / (1 / k[1:] + 1 / k[:-1])
    # The weir seals the middle third, and has a cut-off wall at its toe.
    across[15, :3] = 0
    surface[:8, 0], surface[16:, 0] = 2 * k[:8, 0], 2 * k[16:, 0]
    bands = np.zeros((_ROWS + 1, k.size))
    bands[0] = (surface + down + across + np.roll(down, 1, 1) + np.roll(across, 1, 0)).ravel()
    bands[1], bands[_ROWS] = -down.ravel(), -across.ravel()
    inflow = surface * (np.arange(_COLUMNS) < 8)[:, None]
    heads = solveh_banded(bands, inflow.ravel(), lower=True).reshape(k.shape)
    return float(2 * heads[16:, 0].max())
