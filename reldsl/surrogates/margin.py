"""The margin as a random function: Kriging for each output, under the model's own formulas."""

from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from reldsl.evaluation.black_box.box import BlackBox
from reldsl.evaluation.black_box.runs import Runs
from reldsl.numerics.arrays import Array
from reldsl.problem.graph import Node, Program, from_rows
from reldsl.surrogates.features import Features
from reldsl.surrogates.pieces import Pieces
from reldsl.surrogates.selection import Fitted, Selector

# Outputs are moved this many standard deviations to see how the margin answers.
_REACH = 2.5
_LARGE = 1e150


class MarginModel(Protocol):
    """A Gaussian belief about a function that is ≤ 0 where the system fails."""

    @property
    def resolution(self) -> float:
        """The size of the failure regions that only a run inside them would reveal, if known."""

    def margin(self, u: Array) -> Array: ...

    def predict(self, u: Array) -> tuple[Array, Array]:
        """Mean and standard deviation."""

    def joint(self, u: Array, draws: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """The covariance matrix, and joint draws of shape (draws, points)."""

    def predict_nodes(self, u: Array, nodes: list[Node]) -> list[Array] | None: ...


def gaussian_draws(covariance: Array, count: int, rng: np.random.Generator) -> Array:
    """With zero mean. Rounding leaves a posterior covariance slightly indefinite."""
    if not count:
        return np.empty((0, len(covariance)))
    std = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    matrix = covariance / np.outer(std, std)
    for jitter in (1e-6, 1e-4, 1e-2):
        matrix.flat[:: len(std) + 1] = 1 + jitter
        try:
            root = np.linalg.cholesky(matrix)
            break
        except np.linalg.LinAlgError:
            continue
    else:
        variances, axes = np.linalg.eigh(matrix.clip(-1, 1))
        root = axes * np.sqrt(variances.clip(0))
    noise = rng.standard_normal((count // 2, len(std))) @ root.T * std
    return np.concatenate([noise, -noise])


class KrigingMargin:
    resolution = np.inf

    def __init__(
        self,
        box: BlackBox,
        features: Features,
        fits: Sequence[tuple[Fitted, Array]],
        inflations: Sequence[float],
    ) -> None:
        """Each output comes with the feature columns it depends on, and a factor on its std."""
        self._box, self._features, self.fits, self._inflations = box, features, fits, inflations

    def _at(self, u: Array) -> tuple[dict[Node, Array], list[Array]]:
        values = self._box.vector.to_physical(u)
        spaces = {fitted.recipe.space for fitted, _ in self.fits}
        features = {space: self._features.of_points(u, values, space) for space in spaces}
        return values, [
            features[fitted.recipe.space]
            if columns.all()
            else features[fitted.recipe.space][:, columns]
            for fitted, columns in self.fits
        ]

    def _compute(
        self, program: Program, values: Mapping[Node, Array], warped: Sequence[Array]
    ) -> list[Array]:
        outputs = np.array(
            [f.warp.back(row) for (f, _), row in zip(self.fits, warped, strict=True)]
        )
        return program({**values, **from_rows(self._box.outputs, outputs.T)}, outputs.shape[1])

    def _margin(self, values: Mapping[Node, Array], warped: Sequence[Array]) -> Array:
        margin = self._compute(self._box.margin_program, values, warped)[0]
        return np.fmax(np.fmin(margin, _LARGE), -_LARGE)

    def _means(self, inputs: list[Array]) -> list[Array]:
        return [fitted.kriging.mean(x) for (fitted, _), x in zip(self.fits, inputs, strict=True)]

    def margin(self, u: Array) -> Array:
        values, inputs = self._at(u)
        return self._margin(values, self._means(inputs))

    def predict_nodes(self, u: Array, nodes: list[Node]) -> list[Array] | None:
        values, inputs = self._at(u)
        program = self._box.program(nodes)
        if not set(program.inputs) <= {*values, *self._box.outputs}:
            return None
        return self._compute(program, values, self._means(inputs))

    def _slopes(
        self, values: Mapping[Node, Array], means: list[Array], stds: list[Array]
    ) -> tuple[Array, Array]:
        """The margin, and its change per standard deviation of each output.

        Each is a secant towards zero, so an output counts wherever it could take over a min or max.
        """
        margin, slopes = self._margin(values, means), []
        for index, (mean, std) in enumerate(zip(means, stds, strict=True)):
            down, up = (
                self._margin(values, [*means[:index], mean + step * std, *means[index + 1 :]])
                - margin
                for step in (-_REACH, _REACH)
            )
            slopes.append(np.where((up < down) == (margin > 0), up, -down) / _REACH)
        return margin, np.array(slopes)

    def predict(self, u: Array) -> tuple[Array, Array]:
        values, inputs = self._at(u)
        means, stds = [], []
        for (fitted, _), x, inflation in zip(self.fits, inputs, self._inflations, strict=True):
            mean, variance = fitted.kriging.predict(x)
            means.append(mean)
            stds.append(inflation * np.sqrt(variance))
        margin, slopes = self._slopes(values, means, stds)
        return margin, np.maximum(np.sqrt((slopes**2).sum(axis=0)), 1e-12 * np.abs(margin) + 1e-150)

    def joint(self, u: Array, draws: int, rng: np.random.Generator) -> tuple[Array, Array]:
        values, inputs = self._at(u)
        means = self._means(inputs)
        covariances = [
            inflation**2 * fitted.kriging.covariance(x)
            for (fitted, _), x, inflation in zip(self.fits, inputs, self._inflations, strict=True)
        ]
        stds = [np.sqrt(np.maximum(matrix.diagonal(), 1e-300)) for matrix in covariances]
        slopes = self._slopes(values, means, stds)[1] / stds
        covariance = np.sum(
            [np.outer(s, s) * c for s, c in zip(slopes, covariances, strict=True)], axis=0
        )
        warped = [
            (m + gaussian_draws(c, draws, rng)).ravel()
            for m, c in zip(means, covariances, strict=True)
        ]
        repeated = {
            node: np.tile(values[node], draws)
            for node in self._box.margin_program.inputs
            if node in values
        }
        return covariance, self._margin(repeated, warped).reshape(draws, len(u))


class KrigingFitter:
    """Fits each output to the runs so far, from where its last fit ended."""

    def __init__(
        self, box: BlackBox, features: Features, kernel: str, trend: str, rng: np.random.Generator
    ) -> None:
        self._box, self._features = box, features
        self._columns = [
            box.columns_of(node) & features.varies for node in box.outputs for _ in range(node.size)
        ]
        # An output of constants alone is fitted as a constant function of any input.
        self._columns = [
            columns if columns.any() else np.arange(len(columns)) == 0 for columns in self._columns
        ]
        self._held_out = np.empty((0, 0))
        # Of the last fit: a run around which more runs would settle a piece, and how many.
        self.untested_piece: tuple[int, int] | None = None
        self._selectors = [Selector(kernel, trend, rng) for _ in self._columns]

    def fit(self, runs: Runs, inflation: float, review: bool) -> KrigingMargin | None:
        """None while some output has fewer than two values."""
        spaces = {
            space: self._features.of_inputs(runs.inputs, space) for space in self._features.spaces
        }
        fits, self._held_out, self.untested_piece = [], runs.outputs.copy(), None
        for index, (selector, columns) in enumerate(
            zip(self._selectors, self._columns, strict=True)
        ):
            y = runs.outputs[:, index]
            rows = np.flatnonzero(np.isfinite(y) & np.isfinite(runs.inputs).all(axis=1))
            rows = rows[
                np.sort(
                    np.unique(
                        spaces["normal"][rows][:, columns].round(9), axis=0, return_index=True
                    )[1]
                )
            ]
            if not len(rows) or (len(rows) == 1 and self._features.varies[columns].any()):
                return None
            # An output of constants alone has one run, however many points were asked for.
            rows = np.repeat(rows, 8) if len(rows) == 1 else rows
            own = {space: features[rows][:, columns] for space, features in spaces.items()}
            fitted = selector.fit(own, y[rows], review)
            fits.append((fitted, columns))
            trend = fitted.kriging.trend
            if (
                fitted.is_exact
                and isinstance(trend, Pieces)
                and (end := trend.untested_piece(own[fitted.recipe.space]))
            ):
                self.untested_piece = int(rows[end[0]]), end[1]
            others = fitted.warp.forward(y[rows]) - fitted.kriging.leave_one_out()[0]
            self._held_out[rows, index] = fitted.warp.back(others)
        return KrigingMargin(
            self._box, self._features, fits, [inflation * _doubt(fitted) for fitted, _ in fits]
        )

    def held_out_margin(self, u: Array, row: int) -> float:
        """The margin at one run of the last fit, as all the other runs predict it."""
        outputs = from_rows(self._box.outputs, self._held_out[row, None])
        return float(
            self._box.margin_program({**self._box.vector.to_physical(u[None]), **outputs}, 1)[0][0]
        )


def _doubt(fitted: Fitted) -> float:
    """A factor on the std for the process variance being an estimate, and for large residuals."""
    residuals, variances = fitted.kriging.leave_one_out()
    held_out = np.sqrt(np.mean(np.minimum(residuals**2 / variances, 25)))
    return float(max(1.0, held_out) * np.sqrt(1 + 4 / max(fitted.kriging.factors.free, 0.5)))
