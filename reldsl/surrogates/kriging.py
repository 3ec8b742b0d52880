"""Our Kriging: any trend, with priors on its coefficients and on the length scales."""

from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from reldsl.support.arrays import Array, squared_norms
from reldsl.surrogates.kernels import MANY_RUNS, compiled_correlation, correlation, in_blocks
from reldsl.surrogates.likelihood import LEAST_NUGGET, Factors, factorise, gradient
from reldsl.surrogates.trends import Trend

_SCALE_BOUNDS = (np.log(0.05), np.log(1000.0))
_NUGGET_BOUNDS = (np.log(LEAST_NUGGET), np.log(3.0))
# Simulators repeat themselves exactly, so noise must earn its place.
_NUGGET_PENALTY = 0.3
# The prior spread of an entry of a learnt axis: about the inverse of a usual length scale.
_AXIS_SPREAD = 0.2
# A search of the length scales ends after a step that gains less in log density, which is a fifth
# of what one scale's own error is worth. Learnt axes settle by many small steps, and go on.
_LEAST_GAIN = 0.1


@dataclass(frozen=True)
class Hyperparameters:
    """Length scales of the inputs and then of the trend's directions."""

    scales: Array
    nugget: float = LEAST_NUGGET
    # Of the standardised response; estimated if None.
    variance: float | None = None
    # Learnt axes, as columns. The kernel sees x @ axes too, so their lengths are inverse scales.
    axes: Array | None = None


def level_and_spread(y: Array) -> tuple[float, float]:
    return float(y.mean()), float(y.std()) or abs(float(y[0])) or 1.0


def _coordinates(x: Array, trend: Trend) -> Array:
    return x if trend.directions is None else np.column_stack([x, x @ trend.directions])


def _with_axes(scaled: Array, x: Array, axes: Array | None) -> Array:
    return scaled if axes is None else np.column_stack([scaled, x @ axes])


class Kriging:
    """Inputs are expected at about unit scale; the response may have any units."""

    def __init__(
        self,
        x: Array,
        y: Array,
        kernel: str,
        trend: Trend,
        hyper: Hyperparameters,
        factors: Factors | None = None,
    ) -> None:
        """The `factors` of just this model may be known already."""
        self.kernel, self.trend, self.hyper = kernel, trend, hyper
        self.level, self.spread = level_and_spread(y)
        self._scaled = self._scale(x)
        self._standard = (y - self.level) / self.spread
        self.factors = factors or factorise(
            kernel, self._scaled, trend.basis(x), self._standard, hyper.nugget, hyper.variance
        )

    @staticmethod
    def fit(
        x: Array,
        y: Array,
        kernel: str,
        trend: Trend,
        start: Hyperparameters | None = None,
        steps: int = 30,
    ) -> "Kriging":
        """Maximum posterior density of the length scales and the nugget, from a warm `start`; and
        of the learnt axes, if that has any."""
        level, spread = level_and_spread(y)
        standard, coordinates = (y - level) / spread, _coordinates(x, trend)
        dimension, count, basis = x.shape[1], coordinates.shape[1], cache(partial(trend.basis, x))
        last: list[Any] = [None, None]

        def unpacked(values: Array) -> tuple[Array, Array | None]:
            logs, entries = values[: count + 1], values[count + 1 :]
            return logs, _AXIS_SPREAD * entries.reshape(dimension, -1) if len(entries) else None

        def loss(values: Array) -> tuple[float, Array]:
            logs, axes = unpacked(values)
            scaled = _with_axes(coordinates * np.exp(-logs[:-1]), x, axes)
            factors = factorise(kernel, scaled, basis(), standard, float(np.exp(logs[-1])))
            last[:] = values.copy(), factors
            (penalty, slope), entries = _penalty(logs, dimension), values[count + 1 :]
            by_point, by_nugget = gradient(factors, scaled)
            slope[:-1] += np.einsum("ij,ij->j", by_point, scaled)[:count]
            slope[-1] -= by_nugget
            if axes is not None:
                by_axes = entries - _AXIS_SPREAD * (x.T @ by_point[:, count:]).ravel()
                slope = np.concatenate([slope, by_axes])
            value = penalty + entries @ entries / 2 - factors.log_likelihood
            return value / len(y) ** 0.5, slope / len(y) ** 0.5

        logs = np.append(np.log(usual_scales(dimension, count)), _NUGGET_BOUNDS[0])
        if start is not None:
            shared = count if len(start.scales) == count else dimension
            logs[:shared], logs[-1] = np.log(start.scales[:shared]), np.log(start.nugget)
        axes = None if start is None else start.axes
        entries = np.empty(0) if axes is None else axes.ravel() / _AXIS_SPREAD
        values = np.append(logs, entries)
        bounds = [_SCALE_BOUNDS] * count + [_NUGGET_BOUNDS] + [(-np.inf, np.inf)] * len(entries)
        options = {"maxfun": steps, "maxiter": steps, "maxls": 6, "ftol": 1e-4, "gtol": 1e-2}
        losses = [np.inf]

        def stop_if_settled(intermediate_result: OptimizeResult) -> None:
            losses.append(intermediate_result.fun * len(y) ** 0.5)
            if axes is None and losses[-2] - losses[-1] < _LEAST_GAIN:
                raise StopIteration

        if steps:
            keys = {"bounds": bounds, "options": options, "callback": stop_if_settled}
            values = minimize(loss, values, jac=True, method="L-BFGS-B", **keys).x
        logs, axes = unpacked(values)
        hyper = Hyperparameters(np.exp(logs[:-1]), float(np.exp(logs[-1])), axes=axes)
        # The search mostly ends where it looked last.
        return Kriging(
            x, y, kernel, trend, hyper, last[1] if np.array_equal(last[0], values) else None
        )

    def _scale(self, x: Array) -> Array:
        return _with_axes(_coordinates(x, self.trend) / self.hyper.scales, x, self.hyper.axes)

    @cached_property
    def _coefficients(self) -> Array:
        return self.coefficients_for(self._standard)

    def coefficients_for(self, values: Array) -> Array:
        """The trend's, if the runs had these values; the last axis is over the runs."""
        f = self.factors
        along = (values @ f.inverse.T) @ f.left
        return (along * f.singular / (f.variance + f.singular**2)) @ f.right[: len(f.singular)]

    @cached_property
    def _trend_error(self) -> tuple[Array, Array]:
        """A and B such that the trend adds the variance σ² |f A - (L⁻¹ r)ᵀ B|²."""
        f = self.factors
        singular = np.pad(f.singular, (0, len(f.right) - len(f.singular)))
        by_basis = f.right.T / np.sqrt(f.variance + singular**2)
        return by_basis, (f.left * f.singular) @ f.right[: len(f.singular)] @ by_basis

    def correlations(self, x: Array, is_large: bool = False) -> Array:
        """Shape (runs, points)."""
        correlate = (
            compiled_correlation if is_large or len(self._scaled) >= MANY_RUNS else correlation
        )
        return correlate(self.kernel, self._scaled, self._scale(x))

    def mean_from(self, correlations: Array, basis: Array) -> Array:
        """The mean at points with these `correlations` and this basis of the trend."""
        return self.level + self.spread * (
            self.factors.weights @ correlations + basis @ self._coefficients
        )

    def _parts(
        self, x: Array, with_variance: bool, is_large: bool = False
    ) -> tuple[Array, Array, Array]:
        """The standardised mean, what the runs explain, and what the trend leaves open."""
        near, basis = self.correlations(x, is_large), self.trend.basis(x)
        mean = self.factors.weights @ near + basis @ self._coefficients
        if not with_variance:
            return mean, mean, mean
        # L⁻¹ is triangular: panel by panel, the product skips most of its zeros.
        explained, inverse = np.empty(near.shape), self.factors.inverse
        for start in range(0, len(near), panel := max(24, len(near) // 8)):
            rows = slice(start, start + panel)
            np.matmul(inverse[rows, : rows.stop], near[: rows.stop], out=explained[rows])
        left_open = self._trend_error[0].T @ basis.T - self._trend_error[1].T @ explained
        return mean, explained.T, left_open.T

    def _in_blocks(self, x: Array, with_variance: bool) -> Array:
        def block(rows: Array, is_large: bool) -> list[Array]:
            mean, explained, left_open = self._parts(rows, with_variance, is_large)
            if not with_variance:
                return [mean]
            return [mean, squared_norms(left_open) - squared_norms(explained)]

        return in_blocks(block, x, len(self._standard), 1 + with_variance)

    def mean(self, x: Array) -> Array:
        return self.level + self.spread * self._in_blocks(x, False)[0]

    def predict(self, x: Array) -> tuple[Array, Array]:
        """Mean and variance."""
        mean, change = self._in_blocks(x, True)
        share = np.maximum(1 + change, 0.0) + self.factors.nugget
        return self.level + self.spread * mean, self.spread**2 * self.factors.variance * share

    def covariance(self, x: Array, others: Array | None = None) -> Array:
        """Among these points, with the nugget; or between them and the others."""
        _, explained, left_open = parts = self._parts(x, True)
        _, by_others, open_at_others = parts if others is None else self._parts(others, True)
        scaled = self._scale(x)
        correlate = compiled_correlation if len(self._scaled) >= MANY_RUNS else correlation
        share = correlate(self.kernel, scaled, scaled if others is None else self._scale(others))
        if others is None:
            share.flat[:: len(x) + 1] = 1 + self.factors.nugget
        share += left_open @ open_at_others.T
        share -= explained @ by_others.T
        share *= self.spread**2 * self.factors.variance
        return share

    def leave_one_out(self) -> tuple[Array, Array]:
        """Each run less its prediction from the others, and that prediction's variance."""
        f = self.factors
        across = f.inverse.T - f.projected @ f.left.T
        kept = f.variance / (f.variance + f.singular**2)
        diagonal = squared_norms(across) + f.projected**2 @ kept
        return self.spread * f.weights / diagonal, self.spread**2 * f.variance / diagonal


def usual_scales(dimension: int, count: int) -> Array:
    """About the distance between two runs; along a single direction that is far less."""
    return np.append(np.full(dimension, 2.5 * np.sqrt(dimension)), np.full(count - dimension, 4.0))


def _penalty(logs: Array, dimension: int) -> tuple[float, Array]:
    """Minus the log prior and its gradient: the inputs' scales are alike, but a few may differ much."""
    offsets = logs[:-1] - _usual_logs(dimension, len(logs) - 1)
    common = float(offsets[:dimension].sum()) / dimension
    offsets[:dimension] -= common
    halves, slope = offsets**2 / 2, np.full(len(logs), _NUGGET_PENALTY)
    slope[:-1] = 1.5 * offsets / (1 + halves)
    slope[:dimension] += (common / 2 - slope[:dimension].sum()) / dimension
    penalty = 1.5 * np.log1p(halves).sum() + common**2 / 4.0
    return float(penalty + _NUGGET_PENALTY * (logs[-1] - _NUGGET_BOUNDS[0])), slope


@cache
def _usual_logs(dimension: int, count: int) -> Array:
    return np.log(usual_scales(dimension, count))


def log_prior(kriging: Kriging, dimension: int) -> float:
    hyper = kriging.hyper
    of_axes = 0.0 if hyper.axes is None else float(((hyper.axes / _AXIS_SPREAD) ** 2).sum()) / 2
    return -_penalty(np.log(np.append(hyper.scales, hyper.nugget)), dimension)[0] - of_axes
