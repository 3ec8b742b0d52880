"""A trend that bends along a few learnt directions: Σ h_k(w_k · x), by projection pursuit.

Length scales along the axes cannot tell that a response of 30 variables saturates or curves along
one combination of them. The basis includes the derivatives with respect to each direction, so
Kriging's variance and cross-validation allow for the directions having been fitted.
"""

from dataclasses import dataclass, replace

import numpy as np

from reldsl.support.arrays import Array
from reldsl.surrogates.trends import EXACT_MISFIT, Polynomial, ridge_solve

MAX_RIDGES = 4
_STEPS = 15


@dataclass(frozen=True)
class Ridges:
    """With `knots`, one smooth step function of a single index; without, squares and a plane."""

    directions: Array
    knots: Array | None
    coefficients: Array

    def _shapes(self, x: Array) -> tuple[Array, Array]:
        """The terms that are linear in the coefficients, and the slope of each h_k."""
        t = x @ self.directions
        if self.knots is None:
            terms = np.column_stack([Polynomial("radial").basis(x), 0.2 * t**2])
            return terms, 0.4 * t * self.coefficients[-t.shape[1] :]
        offsets = t - self.knots
        bends = np.sqrt(offsets**2 + np.gradient(self.knots) ** 2)
        terms = np.column_stack([Polynomial("linear").basis(t), bends])
        return terms, (2 * self.coefficients[1] + offsets / bends @ self.coefficients[2:])[:, None]

    def basis(self, x: Array) -> Array:
        terms, slopes = self._shapes(x)
        across = x - x @ self.directions @ np.linalg.pinv(self.directions)
        turns = (slopes[:, :, None] * across[:, None, :]).reshape(len(x), -1)
        if self.knots is None:
            first, second = np.triu_indices(slopes.shape[1], 1)
            t = x @ self.directions
            turns = np.column_stack([turns, 0.2 * t[:, first] * t[:, second]])
        return np.column_stack([terms, turns])


def _solved(ridges: Ridges, x: Array, y: Array) -> tuple[Ridges, float]:
    count = x.shape[1] + 2 + ridges.directions.shape[1]
    if ridges.knots is not None:
        t = x @ ridges.directions[:, 0]
        spread = np.quantile(t, np.linspace(0.03, 0.97, len(ridges.knots)))
        ridges = replace(
            ridges, knots=(spread + np.linspace(t.min(), t.max() + 1e-6, len(spread))) / 2
        )
        count = len(spread) + 2
    terms = replace(ridges, coefficients=np.zeros(count))._shapes(x)[0]
    coefficients = ridge_solve(terms, y, 1e-8)
    return replace(ridges, coefficients=coefficients), float(
        np.mean((terms @ coefficients - y) ** 2)
    )


def _turned(start: Array, knots: int, x: Array, y: Array) -> tuple[Ridges, float]:
    """Levenberg-Marquardt on the directions."""
    ridges, misfit = _solved(Ridges(start, np.zeros(knots) if knots else None, np.empty(0)), x, y)
    for _ in range(_STEPS):
        terms, slopes = ridges._shapes(x)
        turns = (slopes[:, :, None] * x[:, None, :]).reshape(len(x), -1)
        residuals, before = y - terms @ ridges.coefficients, misfit
        for damping in (misfit, 100 * misfit):
            step = ridge_solve(
                np.column_stack([1e2 * terms, turns]), residuals, 5 * damping + 1e-12
            )
            moved = ridges.directions + step[terms.shape[1] :].reshape(-1, x.shape[1]).T
            trial = _solved(replace(ridges, directions=moved / np.linalg.norm(moved, axis=0)), x, y)
            if trial[1] < misfit:
                ridges, misfit = trial
                break
        if misfit > 0.98 * before or misfit < EXACT_MISFIT / 1e4:
            break
    return ridges, misfit


def fit_index(x: Array, y: Array, last: Ridges | None) -> Ridges | None:
    knots = int(np.clip((len(x) - x.shape[1]) // 3, 0, 9))
    slope = ridge_solve(Polynomial("linear").basis(x), y, 1e-3)[1:]
    if knots < 2 or not slope.any():
        return None
    starts = [slope[:, None] / np.linalg.norm(slope), *([last.directions] if last else [])]
    return min((_turned(start, knots, x, y) for start in starts), key=lambda fit: fit[1])[0]


def fit_squares(x: Array, y: Array, last: Ridges | None) -> Ridges | None:
    count, dimension = x.shape

    def cost(fit: tuple[Ridges, float]) -> float:
        free = count - (fit[0].directions.shape[1] + 1) * dimension - 2
        return free * np.log(max(fit[1] * count / free, EXACT_MISFIT))

    most = min(MAX_RIDGES, dimension - 1, (count - 5) // dimension - 1)
    fits = [_turned(last.directions, 0, x, y)] if last and last.directions.shape[1] <= most else []
    plane = Polynomial("radial").basis(x)
    # The smallest Hessian that explains what a plane leaves shows where the curvature lies.
    weights = np.linalg.solve(
        (x @ x.T) ** 2 / dimension**2 + 1e3 * plane @ plane.T + 1e-4 * np.eye(count), y
    )
    curvatures, axes = np.linalg.eigh((x.T * weights) @ x)
    axes = axes[:, np.argsort(-np.abs(curvatures))]
    for rank in range(1, most + 1):
        if fits and min(fit[1] for fit in fits) < EXACT_MISFIT:
            break
        fits.append(_turned(axes[:, :rank], 0, x, y))
    return min(fits, key=cost)[0] if fits else None
