"""How the failure boundary bends at a design point.

The boundary is that of G = Σ (λ_j / β) g_j / |∇g_j| over the margins g_j that the point lies on,
and a curvature is an eigenvalue of G's Hessian along all of them. It is positive where the boundary
bends away from the origin. The point is the nearest one around only if 1 + β κ ≥ 0 for every κ.
"""

import numpy as np

from reldsl.first_order.design_points import DesignPoint, DesignPoints
from reldsl.support.arrays import Array
from reldsl.support.memory import Room

# Steps for second differences. They must stand out from a simulator's rounding.
_EXACT_STEP, _ROUNDED_STEP = 1e-2, 0.5
# That for differences of a simulator's own gradients, which are taken to one side only.
_GRADIENT_STEP = 0.1
# Lanczos steps. A saddle's curvature lies apart from the others, so a few steps reach it.
_EXACT_PRODUCTS, _ROUNDED_PRODUCTS = 12, 3
# Below this 1 + β κ is taken as negative; between it and 0 lies the error of the differences.
_EXACT_SADDLE, _ROUNDED_SADDLE = -0.005, -0.05


class Boundary:
    def __init__(self, points: DesignPoints, point: DesignPoint, counted: bool) -> None:
        self._point, self._is_exact = point, points.components.is_exact
        self._has_gradients = points.components.has_gradients
        self._margins = points.margins([point.branch], counted)
        self._step = _EXACT_STEP if self._is_exact else _ROUNDED_STEP
        self._step = _GRADIENT_STEP if self._has_gradients else self._step
        self._precision, self._vector = points.components.precision, points.components.vector
        self._dimensions = points.components.dimensions(points.branches[point.branch])
        self._active = point.multipliers > 0
        if not self._active.any():
            self._active = point.planes.betas == point.planes.betas.max()
        shares = point.multipliers / point.distance if point.distance else self._active
        self._weights = (shares / point.slopes)[self._active]

    def curvatures(self) -> Array:
        """All of them; NaN where the margin is undefined nearby."""
        return self._principal()[0]

    def way_down(self, rng: np.random.Generator) -> Array | None:
        """At a saddle, a unit vector along which the boundary comes nearer to the origin."""
        products = _EXACT_PRODUCTS if self._is_exact else _ROUNDED_PRODUCTS
        # Each product costs two runs a variable, and the whole Hessian one a pair of variables.
        is_small = len(self._dimensions) <= 2 * products + 1
        curvatures, axes = self._principal() if is_small else self._least(products, rng)
        least = _EXACT_SADDLE if self._is_exact else _ROUNDED_SADDLE
        if not len(curvatures) or not 1 + self._point.distance * curvatures[0] < least:
            return None
        return axes[0]

    def _principal(self) -> tuple[Array, Array]:
        """Curvatures in rising order, and their directions."""
        spanned = np.linalg.qr(self._vector.axes(self._dimensions).T)[0].T
        _, strengths, rotation = np.linalg.svd(self._point.planes.alphas[self._active] @ spanned.T)
        tangents = rotation[(strengths > 1e-6).sum() :] @ spanned
        count = len(tangents)
        if not count:
            return np.empty(0), tangents
        hessian = self._by_gradients(tangents) if self._has_gradients else self._by_values(tangents)
        if not np.isfinite(hessian).all():
            return np.array([np.nan]), tangents[:1]
        curvatures, axes = np.linalg.eigh(hessian)
        return curvatures, axes.T @ tangents

    def _by_gradients(self, tangents: Array) -> Array:
        gradients = self._gradients_towards(np.vstack([0 * tangents[:1], tangents]))
        hessian = (gradients[1:] - gradients[0]) @ tangents.T / self._step
        return (hessian + hessian.T) / 2

    def _by_values(self, tangents: Array) -> Array:
        """The lower triangle of the Hessian along these."""
        first, second = np.tril_indices(count := len(tangents))
        size = Room.BLOCK.rows(tangents.shape[1])
        hessian = np.zeros((count, count))
        for start in range(0, len(first), size):
            i, j = first[start : start + size], second[start : start + size]
            shifts = tangents[i] + tangents[j] * (i != j)[:, None]
            hessian[i, j] = self._second_differences(shifts)
        diagonal = hessian.diagonal()
        with np.errstate(invalid="ignore"):
            return np.tril(hessian - diagonal - diagonal[:, None], -1) / 2 + np.diag(diagonal)

    def _second_differences(self, shifts: Array) -> Array:
        offsets = self._step * np.concatenate([np.zeros_like(shifts[:1]), shifts, -shifts])
        rows = np.zeros(len(offsets), int)
        values = self._margins.values(self._point.linearised_at + offsets, rows)[:, self._active]
        with np.errstate(invalid="ignore"):
            combined = values @ self._weights
            return (combined[1:].reshape(2, -1).sum(axis=0) - 2 * combined[0]) / self._step**2

    def _least(self, products: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """The least curvature and its direction within a Krylov space, from changes of the gradient."""
        normals = self._point.planes.alphas[self._active]
        gradient = -(self._weights * self._point.slopes[self._active]) @ normals
        known, rank = np.linalg.qr(normals.T)[0].T, len(normals)
        vector, images = np.zeros(normals.shape[1]), []
        vector[self._dimensions] = rng.standard_normal(len(self._dimensions))
        for _ in range(products):
            vector = vector - (known @ vector) @ known
            if not np.linalg.norm(vector) > 1e-6:
                break
            known = np.vstack([known, vector / np.linalg.norm(vector)])
            vector = (self._gradients_towards(known[-1:])[0] - gradient) / self._step
            images.append(vector)
        if not images or not np.isfinite(images).all():
            return np.empty(0), known[:0]
        projected = known[rank:] @ np.transpose(images)
        curvatures, axes = np.linalg.eigh((projected + projected.T) / 2)
        return curvatures, axes.T @ known[rank:]

    def _gradients_towards(self, tangents: Array) -> Array:
        points, rows = (
            self._point.linearised_at + self._step * tangents,
            np.zeros(len(tangents), int),
        )
        values, steps = self._margins.values(points, rows), np.full(len(rows), self._precision.step)
        return self._weights @ self._margins.jacobians(points, rows, values, steps)[:, self._active]
