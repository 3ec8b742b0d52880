"""A trend that bends along a few learnt directions: Σ h_k(w_k · x), by projection pursuit.

Length scales along the axes cannot tell that a response of 30 variables saturates or curves along
one combination of them. The basis includes the derivatives with respect to each direction, so
Kriging's variance and cross-validation allow for the directions having been fitted.
"""

from dataclasses import dataclass, replace
from functools import cached_property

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

    @cached_property
    def _spacings(self) -> Array:
        assert self.knots is not None
        return np.gradient(self.knots)

    @cached_property
    def _across(self) -> Array:
        """It takes the part along the directions out of a point."""
        return np.eye(len(self.directions)) - self.directions @ np.linalg.pinv(self.directions)

    def _shapes(self, x: Array) -> tuple[Array, Array]:
        """The terms that are linear in the coefficients, and the slope of each h_k."""
        # With a row for each term, NumPy's loops run over the points and are long.
        t = self.directions.T @ x.T
        if self.knots is None:
            terms = np.concatenate([Polynomial("radial").basis(x).T, 0.2 * t**2])
            return terms.T, (0.4 * self.coefficients[-len(t) :, None] * t).T
        offsets = t - self.knots[:, None]
        bends = np.sqrt(offsets**2 + self._spacings[:, None] ** 2)
        terms = np.concatenate([Polynomial("linear").basis(t.T).T, bends])
        return terms.T, (2 * self.coefficients[1] + self.coefficients[2:] @ (offsets / bends))[
            :, None
        ]

    def basis(self, x: Array) -> Array:
        terms, slopes = self._shapes(x)
        across = self._across @ x.T
        rows = [terms.T, *(slope * across for slope in slopes.T)]
        if self.knots is None:
            first, second = np.triu_indices(slopes.shape[1], 1)
            t = self.directions.T @ x.T
            rows.append(0.2 * t[first] * t[second])
        return np.concatenate(rows).T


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
