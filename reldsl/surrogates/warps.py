"""Logarithms of a response: a product of many factors is a plane in them."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from reldsl.numerics.arrays import Array
from reldsl.surrogates.trends import Polynomial

# The levels of a lower and an upper plateau, each infinite if there is none.
PlateauLevels = tuple[float, float]
NO_LEVELS = -np.inf, np.inf
# The bound of a shifted logarithm lies between these logarithms of the response's spread beyond its
# last value. It keeps further off a plateau, where values come arbitrarily near the level.
_LOG_GAPS, _LOG_GAPS_AT_PLATEAU = np.arange(-15.0, 4.0), np.arange(-2.0, 4.0)


@dataclass(frozen=True)
class Warp:
    """sign · log(sign · (y - bound)), which rises with y; or y itself if the sign is 0."""

    sign: float = 0.0
    bound: float = 0.0

    def forward(self, y: Array) -> Array:
        return self.sign * np.log(self.sign * (y - self.bound)) if self.sign else y

    def back(self, warped: Array) -> Array:
        if not self.sign:
            return warped
        return self.bound + self.sign * np.exp(np.minimum(self.sign * warped, 600))

    def log_slopes(self, y: Array) -> Array:
        return -np.log(self.sign * (y - self.bound)) if self.sign else np.zeros(len(y))


def plain_log(y: Array, levels: PlateauLevels = NO_LEVELS) -> Warp | None:
    y = np.append(y, np.extract(np.isfinite(levels), levels))
    return Warp(float(np.sign(y[0]))) if (y > 0).all() or (y < 0).all() else None


def shifted_log(x: Array, y: Array, levels: PlateauLevels = NO_LEVELS) -> Warp | None:
    """The bound that makes the response most nearly a plane: a margin hides its capacity."""
    basis = Polynomial("linear").basis(x)
    # Ties at an end would pull the bound onto them, where the likelihood is infinite.
    if len(y) < basis.shape[1] + 3 or max((y == y.min()).sum(), (y == y.max()).sum()) > 1:
        return None
    plane = np.linalg.qr(basis)[0]
    free, level_at = len(y) - basis.shape[1], {1.0: levels[0], -1.0: levels[1]}

    def warp(sign: float, log_gap: float) -> Warp:
        edge = level_at[sign] if np.isfinite(level_at[sign]) else y.min() if sign > 0 else y.max()
        return Warp(sign, float(edge - sign * np.exp(log_gap) * (y.std() + 1e-6 * abs(edge))))

    def misfit(candidate: Warp) -> float:
        warped = candidate.forward(y)
        rest = warped - plane @ (warped @ plane)
        return free * (np.log(rest @ rest + 1e-300) - 2 * candidate.log_slopes(y).mean())

    grid = [
        (sign, gap)
        for sign, level in level_at.items()
        for gap in (_LOG_GAPS_AT_PLATEAU if np.isfinite(level) else _LOG_GAPS)
    ]
    sign, gap = min(grid, key=lambda pair: misfit(warp(*pair)))
    found = minimize_scalar(
        lambda gap: misfit(warp(sign, gap)), bounds=(gap - 1, gap + 1), options={"xatol": 1e-7}
    )
    return warp(sign, found.x) if found.fun < misfit(Warp()) - 6 else None
