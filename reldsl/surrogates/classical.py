"""Kriging as the papers have it: a fixed trend and kernel, and plain maximum likelihood.

The equations are those of k-TIMSER's appendix B. With R = L Lᵀ the correlations of the runs, F the
trend's terms there, and r and f the same at a new point:
β = (FᵀR⁻¹F)⁻¹ FᵀR⁻¹y, σ² = (y - Fβ)ᵀ R⁻¹ (y - Fβ) / n, mean = fᵀβ + rᵀR⁻¹(y - Fβ), and
variance = σ² (1 - rᵀR⁻¹r + vᵀ(FᵀR⁻¹F)⁻¹v) with v = FᵀR⁻¹r - f.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from reldsl.support.arrays import Array, squared_norms
from reldsl.surrogates.kernels import (
    KERNEL_NAMES,
    compiled_correlation,
    correlation,
    correlation_and_decay,
    in_blocks,
)
from reldsl.surrogates.likelihood import LEAST_NUGGET, cholesky_with_nugget

# In standard deviations of the runs. Only RASA states a bound, θ < 10 in exp(-θ Δ²), and without
# one a small design is often fitted as white noise. At the upper one an input hardly counts.
_SCALE_BOUNDS = ((2 * 10) ** -0.5, 100.0)
# Of the standardised response: a trend with a term for each run would leave no variance at all.
_LEAST_VARIANCE = 1e-20
# Equal length scales are tried at this many sizes, and the best is a start.
_GRID_STARTS = 6
# A fit starts from the last one, and from the grid too lest it stay on a poor peak. Above this
# many runs that takes long and seldom gains, and is done only every so many runs.
_ALWAYS_COLD_BELOW, _COLD_EVERY = 100, 10
# Enough for the likelihood to settle to three digits.
_MOST_STEPS = 60


@dataclass(frozen=True)
class KrigingForm:
    kernel: str
    # `constant` is ordinary Kriging; `linear` has a term for each input as well.
    trend: str = "constant"
    # The product of the kernel along each axis, in place of the kernel of the distance.
    is_separable: bool = False

    @property
    def in_words(self) -> str:
        kernel = "separable " * self.is_separable + KERNEL_NAMES[self.kernel]
        return f"{kernel} kernel, {self.trend} trend, maximum likelihood"


class ClassicalKriging:
    def __init__(self, x: Array, y: Array, form: KrigingForm, scales: Array) -> None:
        self.form, self.scales, self.count, self.values = form, scales, len(y), y
        self._centre, self._width = x.mean(axis=0), np.where(x.std(axis=0) > 0, x.std(axis=0), 1.0)
        self._level, self._spread = float(y.mean()), float(y.std()) or abs(float(y[0])) or 1.0
        self._scaled, standard = self._scale(x), (y - self._level) / self._spread
        self._matrix = self._correlation(self._scaled, self._scaled)
        lower, self._nugget = cholesky_with_nugget(self._matrix, LEAST_NUGGET)
        self._inverse = lapack.dtrtri(lower, lower=True)[0]
        self._terms = self._inverse @ self._basis(x)
        solver = np.linalg.pinv(self._terms)
        self._beta, self._trend_root = (
            solver @ (self._inverse @ standard),
            np.linalg.qr(solver.T)[1].T,
        )
        rest = self._inverse @ standard - self._terms @ self._beta
        self._weights = rest @ self._inverse
        self._variance = max(float(rest @ rest) / len(y), _LEAST_VARIANCE)
        # ln(σ² |R|^(1/n)), which maximum likelihood minimises (eq. B.5).
        self.loss = float(np.log(self._variance) + 2 * np.log(lower.diagonal()).mean())

    @staticmethod
    def fit(
        x: Array, y: Array, form: KrigingForm, last: "ClassicalKriging | None" = None
    ) -> "ClassicalKriging":
        def at(logs: Array) -> ClassicalKriging:
            return ClassicalKriging(x, y, form, np.exp(logs))

        def loss(logs: Array) -> tuple[float, Array]:
            kriging = at(logs)
            return kriging.loss, kriging.loss_gradient()

        bounds, dimension = np.log(_SCALE_BOUNDS), x.shape[1]
        starts = [np.log(last.scales)] if last else []
        if not last or len(y) < _ALWAYS_COLD_BELOW or len(y) % _COLD_EVERY == 0:
            sizes = np.linspace(bounds[0], bounds[1], _GRID_STARTS + 2)[1:-1]
            starts.append(min(np.outer(sizes, np.ones(dimension)), key=lambda logs: at(logs).loss))
        options = {"maxfun": _MOST_STEPS, "ftol": 1e-5, "maxls": 8}
        found = [
            minimize(
                loss, s, jac=True, method="L-BFGS-B", bounds=[bounds] * dimension, options=options
            )
            for s in starts
        ]
        return at(min(found, key=lambda result: result.fun).x)

    def loss_gradient(self) -> Array:
        """The loss's gradient by each log length scale: tr((R⁻¹ - w wᵀ / σ²) ∂R) / n, with w = R⁻¹(y - Fβ)."""
        pull = self._inverse.T @ self._inverse
        if self._variance > _LEAST_VARIANCE:
            pull -= np.outer(self._weights, self._weights / self._variance)
        if not self.form.is_separable:
            pull *= correlation_and_decay(self.form.kernel, self._scaled, self._scaled)[1]
        slopes = []
        for axis in self._scaled.T[:, :, None]:
            change = pull * (axis - axis.T) ** 2
            if self.form.is_separable:
                factor, decay = correlation_and_decay(self.form.kernel, axis, axis)
                change *= self._matrix * decay / np.maximum(factor, 1e-300)
            slopes.append(change.sum())
        return np.array(slopes) / self.count

    def mean(self, x: Array) -> Array:
        def block(rows: Array, is_large: bool) -> list[Array]:
            return [self._mean(rows, self._correlation(self._scaled, self._scale(rows), is_large))]

        return in_blocks(block, x, self.count, 1)[0]

    def predict(self, x: Array) -> tuple[Array, Array]:
        """Mean and variance."""

        def block(rows: Array, is_large: bool) -> list[Array]:
            near = self._correlation(self._scaled, self._scale(rows), is_large)
            explained, left_open = self._errors(rows, near)
            return [self._mean(rows, near), squared_norms(left_open) - squared_norms(explained)]

        mean, change = in_blocks(block, x, self.count, 2)
        return mean, self._spread**2 * self._variance * (np.maximum(1 + change, 0) + self._nugget)

    def leave_one_out(self) -> Array:
        """Each run less its prediction from the others, at these length scales: w over the diagonal
        of R⁻¹ - R⁻¹F (FᵀR⁻¹F)⁻¹ FᵀR⁻¹."""
        across = self._inverse - self._terms @ (np.linalg.pinv(self._terms) @ self._inverse)
        return self._spread * self._weights / squared_norms(across.T)

    def covariance(self, x: Array) -> Array:
        scaled = self._scale(x)
        explained, left_open = self._errors(x, self._correlation(self._scaled, scaled))
        share = self._correlation(scaled, scaled)
        share.flat[:: len(x) + 1] = 1 + self._nugget
        share += left_open @ left_open.T - explained @ explained.T
        return self._spread**2 * self._variance * share

    def _mean(self, x: Array, near: Array) -> Array:
        return self._level + self._spread * (self._basis(x) @ self._beta + self._weights @ near)

    def _errors(self, x: Array, near: Array) -> tuple[Array, Array]:
        """A row for each point: L⁻¹r, and a vector whose square is vᵀ(FᵀR⁻¹F)⁻¹v."""
        explained = (self._inverse @ near).T
        return explained, (explained @ self._terms - self._basis(x)) @ self._trend_root

    def _scale(self, x: Array) -> Array:
        return (x - self._centre) / (self._width * self.scales)

    def _basis(self, x: Array) -> Array:
        ones = np.ones((len(x), 1))
        return (
            ones
            if self.form.trend == "constant"
            else np.hstack([ones, (x - self._centre) / self._width])
        )

    def _correlation(self, first: Array, second: Array, is_large: bool = False) -> Array:
        correlate = compiled_correlation if is_large else correlation
        if not self.form.is_separable:
            return correlate(self.form.kernel, first, second)
        product = np.ones((len(first), len(second)))
        for axis in range(first.shape[1]):
            product *= correlate(self.form.kernel, first[:, [axis]], second[:, [axis]])
        return product
