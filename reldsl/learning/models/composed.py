"""A margin as a random function: Kriging for each output, under the model's own formulas."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from reldsl.evaluation.black_box.box import BlackBox
from reldsl.learning.models.features import Features
from reldsl.numerics.arrays import Array
from reldsl.problem.graph import Node, Program, from_rows
from reldsl.surrogates.gaussian import deviations, gaussian_draws
from reldsl.surrogates.selection import Fitted

# Outputs are moved this many standard deviations to see how the margin answers.
_REACH = 2.5
# Margins stay below this and deviations above its inverse, so that squares and ratios are finite.
_LARGE = 1e150
# A margin is never surer than its own rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class OutputFit:
    fitted: Fitted
    # The features that the output depends on.
    columns: Array
    # A factor on its standard deviation.
    caution: float
    # Each run as all the others predict it.
    held_out: Array
    # A run around which more runs would settle a piece of the trend, and how many.
    untested_piece: tuple[int, int] | None


class ComposedMargin:
    resolution = np.inf

    def __init__(
        self,
        box: BlackBox,
        features: Features,
        margin: Node,
        fits: Sequence[OutputFit],
        inflation: float,
    ) -> None:
        """`inflation` is a further factor on every standard deviation."""
        self._box, self._features, self._program = box, features, box.program([margin])
        self.fits, self._factors = fits, [inflation * fit.caution for fit in fits]

    def margin(self, u: Array) -> Array:
        values, inputs = self._at(u)
        return self._margin(values, self._means(inputs))

    def predict(self, u: Array) -> tuple[Array, Array]:
        values, inputs = self._at(u)
        means, stds = [], []
        for fit, x, factor in zip(self.fits, inputs, self._factors, strict=True):
            mean, variance = fit.fitted.kriging.predict(x)
            means.append(mean)
            stds.append(factor * np.sqrt(variance))
        margin, slopes = self._slopes(values, means, stds)
        least = _ROUNDING * np.abs(margin) + 1 / _LARGE
        return margin, np.maximum(np.sqrt((slopes**2).sum(axis=0)), least)

    def joint(self, u: Array, draws: int, rng: np.random.Generator) -> tuple[Array, Array]:
        values, inputs = self._at(u)
        means = self._means(inputs)
        covariances = [
            factor**2 * fit.fitted.kriging.covariance(x)
            for fit, x, factor in zip(self.fits, inputs, self._factors, strict=True)
        ]
        stds = [deviations(matrix) for matrix in covariances]
        slopes = self._slopes(values, means, stds)[1] / stds
        covariance = np.sum(
            [np.outer(s, s) * c for s, c in zip(slopes, covariances, strict=True)], axis=0
        )
        warped = [
            (m + gaussian_draws(c, draws, rng)).ravel()
            for m, c in zip(means, covariances, strict=True)
        ]
        repeated = {
            node: np.tile(values[node], draws) for node in self._program.inputs if node in values
        }
        return covariance, self._margin(repeated, warped).reshape(draws, len(u))

    def predict_nodes(self, u: Array, nodes: list[Node]) -> list[Array] | None:
        values, inputs = self._at(u)
        program = self._box.program(nodes)
        if not set(program.inputs) <= {*values, *self._box.outputs}:
            return None
        return self._compute(program, values, self._means(inputs))

    def held_out_margin(self, u: Array, row: int) -> float:
        """The margin at one run, as all the other runs predict it."""
        outputs = from_rows(self._box.outputs, np.array([[fit.held_out[row] for fit in self.fits]]))
        return float(self._program({**self._box.vector.to_physical(u[None]), **outputs}, 1)[0][0])

    def _at(self, u: Array) -> tuple[dict[Node, Array], list[Array]]:
        """The variables' values, and each output's features."""
        values = self._box.vector.to_physical(u)
        spaces = [fit.fitted.choice.space for fit in self.fits]
        features = {space: self._features.of_points(u, values, space) for space in set(spaces)}
        return values, [
            features[space] if fit.columns.all() else features[space][:, fit.columns]
            for fit, space in zip(self.fits, spaces, strict=True)
        ]

    def _means(self, inputs: list[Array]) -> list[Array]:
        return [fit.fitted.kriging.mean(x) for fit, x in zip(self.fits, inputs, strict=True)]

    def _compute(
        self, program: Program, values: Mapping[Node, Array], warped: Sequence[Array]
    ) -> list[Array]:
        outputs = np.array(
            [fit.fitted.warp.back(row) for fit, row in zip(self.fits, warped, strict=True)]
        )
        return program({**values, **from_rows(self._box.outputs, outputs.T)}, outputs.shape[1])

    def _margin(self, values: Mapping[Node, Array], warped: Sequence[Array]) -> Array:
        return np.fmax(np.fmin(self._compute(self._program, values, warped)[0], _LARGE), -_LARGE)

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
