"""Gradient-enhanced Kriging: each run gives its slopes as well as its value.

The slope of a Gaussian process is one too, so slopes are further observations of the same fit (Morris,
Mitchell and Ylvisaker, "Bayesian design and analysis of computer experiments: use of derivatives in
surface prediction"). They also show the kernel's axes: it is short where they vary most.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np

from reldsl.support.arrays import Array, squared_distances, squared_norms
from reldsl.surrogates.choices import Aid, Choice, FittedKriging
from reldsl.surrogates.kernels import correlation_and_decay
from reldsl.surrogates.kriging import Hyperparameters, Kriging, level_and_spread
from reldsl.surrogates.likelihood import factorise_matrix
from reldsl.surrogates.trends import Warp, plain_log
from reldsl.surrogates.trials import held_out_score

# Values and slopes in one fit, whose time grows with their cube.
_MOST_OBSERVATIONS = 600
# Before runs lose their slopes to that limit, the slopes are taken along only so many axes.
_FEWEST_AXES = 12
# The trend takes the mean slope, so only this part of it counts towards the axes.
_MEAN_SLOPE_KEPT = 0.3
# The weak axes get at least this part of the mean strength.
_LEAST_STRENGTH = 1e-3
# A length scale in the runs' own spread along the axes, and the slopes' nugget: where the search starts,
# the factors of its steps, and its bounds. A kink makes slopes noisy, and leaves the values exact.
_START, _FACTORS = (2.0, 1e-4), (1.4, 8.0)
_BOUNDS = (0.2, 50.0), (1e-9, 3.0)
# The values' nugget, as a part of the slopes'.
_VALUE_NUGGET = 1e-3
_GROWTH_BETWEEN_REVIEWS = 1.25
_LEVEL = 10.0


@dataclass(frozen=True)
class _Bowl:
    """A trend of planes, whose slopes are the columns of `slopes`, and of |x|². In many variables a
    slight curvature in each adds up, and most of them lie along no axis of the kernel."""

    slopes: Array
    curvature: float
    directions: None = None

    def basis(self, x: Array) -> Array:
        return np.column_stack(
            [np.full(len(x), _LEVEL), x @ self.slopes, self.curvature * squared_norms(x)]
        )

    def basis_slopes(self, x: Array, along: Array) -> Array:
        """Those of the basis along each column, at each point in turn."""
        planes = np.tile(along.T @ self.slopes, (len(x), 1))
        bowl = 2 * self.curvature * (x @ along).ravel()
        return np.column_stack([0 * bowl, planes, bowl])


class GradientKriging(Kriging):
    def __init__(
        self,
        x: Array,
        y: Array,
        slopes: Array,
        rows: Array,
        kernel: str,
        length: float,
        nugget: float,
    ) -> None:
        """`slopes` are those of the runs at these `rows`. The kernel is one of Matérn 5/2 and Gaussian."""
        self.kernel, (self.level, self.spread) = kernel, level_and_spread(y)
        slopes, mean = slopes / self.spread, slopes.mean(axis=0) / self.spread
        axes, strengths = _axes_of(slopes)
        # The axes along which slopes are observed.
        self._count = count = min(x.shape[1], (_MOST_OBSERVATIONS - len(y)) // len(slopes))
        scales = np.sqrt(strengths / ((x @ axes).var(axis=0) @ strengths or 1.0))
        self._axes, self._sloped = axes * scales / length, rows
        planes = np.column_stack([mean, axes * np.sqrt(strengths)])
        self.trend = trend = _Bowl(planes, float(np.sqrt(strengths.mean())))
        self.hyper = Hyperparameters(length / scales, _VALUE_NUGGET * nugget)
        self._scaled = self._scale(x)
        # Each slope is observed in the unit that makes its own variance 1.
        at_zero = correlation_and_decay(kernel, *[self._scaled[:1] * 0] * 2)[1].item()
        self._unit = 1 / np.sqrt(at_zero * (1 + nugget))
        along = self._unit * axes[:, :count] * length / scales[:count]
        self._standard = np.append((y - self.level) / self.spread, slopes @ along)
        basis = np.vstack([trend.basis(x), trend.basis_slopes(x[rows], along)])
        matrix = self._matrix()
        self.factors = factorise_matrix(matrix, matrix, basis, self._standard, self.hyper.nugget)
        # The likelihood of the slopes as they were given.
        change_of_units = len(slopes) * count * np.log(self._unit * length)
        self.log_likelihood = self.factors.log_likelihood + change_of_units

    def _scale(self, x: Array) -> Array:
        return x @ self._axes

    def _gaps(self, scaled: Array) -> Array:
        """Shape (runs with slopes, axes, points)."""
        return self._scaled[self._sloped, : self._count, None] - scaled.T[: self._count]

    def _with(self, scaled: Array) -> Array:
        values, decay = correlation_and_decay(self.kernel, self._scaled, scaled)
        slopes = -self._unit * decay[self._sloped, None] * self._gaps(scaled)
        return np.vstack([values, slopes.reshape(-1, len(scaled))])

    def correlations(self, x: Array, is_large: bool = False) -> Array:
        return self._with(self._scale(x))

    def _matrix(self) -> Array:
        """Two slopes have the covariance D δ_ab - E Δ_a Δ_b, with D = -2 dR/d(r²) and E = -2 dD/d(r²)."""
        sloped, runs = self._scaled[self._sloped], len(self._scaled)
        decay, gaps = correlation_and_decay(self.kernel, sloped, sloped)[1], self._gaps(sloped)
        bend = decay
        if self.kernel != "gaussian":
            bend = 25 / 3 * np.exp(-np.sqrt(squared_distances(sloped, sloped, 5.0)))
        among = decay[:, None, :, None] * np.eye(self._count)[:, None]
        among -= (bend[:, None] * gaps)[..., None] * gaps.transpose(0, 2, 1)[:, None]
        with_values, size = self._with(self._scaled), len(sloped) * self._count
        among = np.vstack([with_values[runs:].T, self._unit**2 * among.reshape(size, size)])
        return np.hstack([with_values, among])

    def leave_one_out(self) -> tuple[Array, Array]:
        """A run is left out with its slopes."""
        f, runs = self.factors, len(self._scaled)
        across = f.inverse - f.left @ (f.left.T @ f.inverse)
        kept = f.left.T @ f.inverse * np.sqrt(f.variance / (f.variance + f.singular**2))[:, None]
        root, residuals, variances = np.vstack([across, kept]), np.empty(runs), np.empty(runs)
        owners = np.append(np.arange(runs), np.repeat(self._sloped, self._count))
        for run in range(runs):
            rows = np.flatnonzero(owners == run)
            covariance = np.linalg.pinv(root[:, rows].T @ root[:, rows], 1e-15, hermitian=True)[0]
            residuals[run], variances[run] = covariance @ f.weights[rows], covariance[0]
        variances = np.maximum(variances, f.nugget)
        return self.spread * residuals, self.spread**2 * f.variance * variances


def _axes_of(slopes: Array) -> tuple[Array, Array]:
    """The directions in which the slopes vary, as columns, and by how much: the strongest first."""
    count, dimension = slopes.shape
    varying = slopes - (1 - _MEAN_SLOPE_KEPT) * slopes.mean(axis=0)
    strengths, axes = np.linalg.eigh(varying.T @ varying / count)
    strengths, axes = strengths[::-1].clip(0), axes[:, ::-1]
    # The next run's slope will leave the span of these about as far as the last half of them did.
    unseen = strengths[count // 2 :].sum() / dimension
    return axes, strengths + unseen + _LEAST_STRENGTH * (strengths.mean() or 1.0)


class GradientSelector:
    """Chooses space, warp and kernel by leaving runs out, and follows the length scale as runs come."""

    def __init__(self, kernel: str) -> None:
        # Matérn 3/2 is too rough to have slopes that foretell anything.
        self._kernels = [k for k in ("matern52", "gaussian") if kernel in ("auto", k)] or [
            "matern52"
        ]
        self._choice = Choice(self._kernels[0], "normal", "linear", "none", aid=Aid.GRADIENT)
        self._tuned: dict[str, tuple[float, ...]] = {}
        self._reviewed_at = 0

    def fit(
        self, spaces: Mapping[str, Array], y: Array, slopes: Mapping[str, Array], rows: Array
    ) -> FittedKriging | None:
        """`slopes` are by the features of some of the spaces. It takes those of the runs at these
        `rows`, or of the first of them if they are too many. None if there is no room for any."""
        dimension = spaces["normal"].shape[1]
        most = (_MOST_OBSERVATIONS - len(y)) // min(dimension, _FEWEST_AXES)
        if min(most, len(rows)) < 2:
            return None
        fit = partial(self._fit, spaces, y, slopes, rows[:most])
        rivals = [self._choice]
        if is_review := len(y) >= _GROWTH_BETWEEN_REVIEWS * self._reviewed_at:
            self._reviewed_at = len(y)
            rivals += [
                self._choice._replace(space=s, warp=w) for s, w in product(slopes, ("none", "log"))
            ]
        if plain_log(y) is None:
            rivals = [rival._replace(warp="none") for rival in rivals]
        rivals = [*dict.fromkeys(rivals)]
        if len(rivals) > 1:
            rivals = [max(rivals, key=lambda rival: fit(rival, 0).score)]
        kernels = self._kernels if is_review else [rivals[0].kernel]
        fits = [fit(rivals[0]._replace(kernel=kernel), 4 if is_review else 1) for kernel in kernels]
        best = max(fits, key=lambda fitted: fitted.score)
        self._choice = best.choice
        return best

    def _fit(
        self,
        spaces: Mapping[str, Array],
        y: Array,
        slopes: Mapping[str, Array],
        rows: Array,
        choice: Choice,
        steps: int,
    ) -> FittedKriging:
        """Takes up to so many steps in each of the length scale and the nugget, while they gain."""
        warp, given = (choice.warp == "log" and plain_log(y)) or Warp(), slopes[choice.space]
        given = given[rows] * np.exp(warp.log_slopes(y))[rows, None]

        def fitted(tuned: tuple[float, ...]) -> GradientKriging:
            return GradientKriging(
                spaces[choice.space], warp.forward(y), given, rows, choice.kernel, *tuned
            )

        best = fitted(tuned := self._tuned.get(choice.kernel, _START))
        for place, sign in product((0, 1), (1, -1)):
            for _ in range(steps):
                value = float(np.clip(tuned[place] * _FACTORS[place] ** sign, *_BOUNDS[place]))
                moved = (*tuned[:place], value, *tuned[place + 1 :])
                if moved == tuned or (trial := fitted(moved)).log_likelihood <= best.log_likelihood:
                    break
                best, tuned = trial, moved
        self._tuned[choice.kernel] = tuned
        return FittedKriging(choice, warp, best, held_out_score(best, warp.log_slopes(y)))
