"""A trend for the worst of many modes, each of which depends on few inputs.

`Pieces` needs more runs in each piece than there are inputs, and so holds a few pieces only. Here a
dozen planes share one slope, and a prior keeps most of their own slopes near zero. Their greatest
is rounded off, as t · log Σ exp(plane / t), so that a gradient search can move runs between them.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from reldsl.numerics.arrays import Array
from reldsl.surrogates.trends import Polynomial, ridge_solve

# Spare planes do no harm, and twenty fitted no better than twelve.
_PLANES = 12
# A fit's time grows with the square of its terms, and past this the runs are too few anyway.
MOST_INPUTS = 24
# Minus the log prior of a plane's own slope rises at this rate from zero, and more gently beyond the
# second size, so that large slopes are hardly shrunk. Below the third it is rounded off.
_SPARSITY, _LARGE_SLOPE, _SMALL_SLOPE = 8.0, 0.3, 0.02
# The prior spread of a plane's level, in standard deviations of the response.
_LEVEL_SPREAD = 2.0
# Residuals follow Student's t with these degrees of freedom, so that far runs bend no plane.
_FREEDOM = 4
# The logarithm of t is about this, give or take 1. A fresh search starts softer, and from residuals of
# the third size.
_USUAL_LOG_SOFTNESS, _FIRST_LOG_SOFTNESS, _FIRST_LOG_RESIDUAL = -1.5, -1.0, -0.5
# A fresh plane is this steep, and points at one of the runs that a single plane underrates most.
_FIRST_SLOPE, _UNDERRATED_ONE_IN = 0.4, 3
_FRESH_STEPS, _WARM_STEPS = 400, 150


@dataclass(frozen=True)
class Modes:
    # 1 for the greatest of the planes, -1 for the least.
    sign: float
    # A row for the shared plane and one for each mode: the level, and then the slopes.
    planes: Array
    log_softness: float
    log_residual: float
    directions: None = None

    def basis(self, x: Array) -> Array:
        """The derivatives by each coefficient, so that Kriging allows for their having been fitted."""
        terms = _terms(x)
        shares, entropy = _shares(terms @ self.planes[1:].T / np.exp(self.log_softness))
        spreads = _prior(self.planes[1:])[1] ** -0.5
        spreads[:, 0] = _LEVEL_SPREAD
        own = (shares[:, :, None] * terms[:, None, :] * spreads).reshape(len(x), spreads.size)
        return np.column_stack([Polynomial("linear").basis(x), entropy, own])


def fit_modes(x: Array, y: Array, last: Modes | None, rng: np.random.Generator) -> Modes:
    """The better of a fresh search and one from the `last` fit."""
    fits = [_searched(_fresh(x, y, rng), x, y, _FRESH_STEPS)]
    if last is not None:
        fits.append(_searched(last, x, y, _WARM_STEPS))
    return min(fits, key=lambda fit: fit[1])[0]


def _terms(x: Array) -> Array:
    return np.column_stack([np.ones(len(x)), x])


def _shares(heights: Array) -> tuple[Array, Array]:
    """Each plane's share of a point, and their entropy, by which rounding off raises the greatest."""
    heights = heights - heights.max(axis=1, keepdims=True)
    shares = np.exp(heights)
    totals = shares.sum(axis=1)
    shares /= totals[:, None]
    return shares, np.log(totals) - (shares * heights).sum(axis=1)


def _prior(slopes: Array) -> tuple[float, Array]:
    """Minus its logarithm, and the precisions of the normal prior that has the same gradient."""
    sizes = np.hypot(slopes, _SMALL_SLOPE)
    penalty = _SPARSITY * _LARGE_SLOPE * np.log1p(sizes / _LARGE_SLOPE).sum()
    return float(penalty), _SPARSITY / (1 + sizes / _LARGE_SLOPE) / sizes


def _fresh(x: Array, y: Array, rng: np.random.Generator) -> Modes:
    """The greatest of planes is convex, and the least concave."""
    sign = 1.0 if ridge_solve(Polynomial("radial").basis(x), y)[-1] > 0 else -1.0
    shared, centre = ridge_solve(_terms(x), y), x.mean(axis=0)
    underrated = np.argsort(sign * (_terms(x) @ shared - y))[: len(x) // _UNDERRATED_ONE_IN]
    aims = x[underrated] - centre
    aims /= np.linalg.norm(aims, axis=1, keepdims=True)
    chosen = [int(rng.integers(len(aims)))]
    while len(chosen) < _PLANES:
        chosen.append(int((aims @ aims[chosen].T).max(axis=1).argmin()))
    # Cubes leave each with a few large slopes.
    slopes = aims[chosen] ** 3
    slopes *= _FIRST_SLOPE / np.linalg.norm(slopes, axis=1, keepdims=True)
    planes = np.vstack([shared, np.column_stack([-slopes @ centre, slopes])])
    return Modes(sign, planes, _FIRST_LOG_SOFTNESS, _FIRST_LOG_RESIDUAL)


def _searched(start: Modes, x: Array, y: Array, steps: int) -> tuple[Modes, float]:
    """And its loss. Levels are taken at the runs' centre, where they hardly depend on the slopes."""
    centre, planes = x.mean(axis=0), start.planes.copy()
    planes[:, 0] += planes[:, 1:] @ centre
    found = minimize(
        loss,
        np.append(planes, [start.log_softness, start.log_residual]),
        args=(_terms(x - centre), y, start.sign),
        jac=True,
        method="L-BFGS-B",
        bounds=[(None, None)] * planes.size + [(-7.0, 3.0)] * 2,
        options={"maxiter": steps, "maxfun": 2 * steps},
    )
    planes = found.x[:-2].reshape(planes.shape).copy()
    planes[:, 0] -= planes[:, 1:] @ centre
    return Modes(start.sign, planes, *found.x[-2:]), float(found.fun)


def loss(values: Array, terms: Array, y: Array, sign: float) -> tuple[float, Array]:
    """Minus the log posterior and its gradient, by the planes and then the two logarithms."""
    planes, (log_softness, log_residual) = values[:-2].reshape(-1, terms.shape[1]), values[-2:]
    softness, heights = np.exp(log_softness), terms @ planes[1:].T
    shares, entropy = _shares(heights / softness)
    errors = terms @ planes[0] + sign * ((shares * heights).sum(axis=1) + softness * entropy) - y
    scale = _FREEDOM * np.exp(2 * log_residual)
    pulls = (_FREEDOM + 1) * errors / (scale + errors**2)
    (penalty, precisions), offset = _prior(planes[1:, 1:]), log_softness - _USUAL_LOG_SOFTNESS
    by_planes = np.vstack([pulls @ terms, sign * (shares * pulls[:, None]).T @ terms])
    by_planes[1:, 1:] += precisions * planes[1:, 1:]
    by_logs = [sign * softness * pulls @ entropy + offset, len(y) - pulls @ errors]
    misfit = len(y) * log_residual + (_FREEDOM + 1) / 2 * np.log1p(errors**2 / scale).sum()
    return float(misfit + penalty + offset**2 / 2), np.append(by_planes, by_logs)
