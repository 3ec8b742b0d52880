"""A margin as a random function: Kriging for each output, under the model's own formulas."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from reldsl.learning.models.features import BorrowedFeatures, Features
from reldsl.learning.models.output_fit import OutputFit
from reldsl.problem.graph import Node, Program, from_rows
from reldsl.responses.black_box import BlackBox
from reldsl.responses.responses import Evaluated
from reldsl.support.arrays import Array, PointFunction
from reldsl.surrogates.gaussian import deviations, gaussian_draws

# Outputs are moved this many standard deviations to see how the margin answers.
_REACH = 2.5
# If that changes its sign, the place is found to a third of a deviation, and then interpolated.
_HALVINGS = 3
# Margins stay below this and deviations above its inverse, so that squares and ratios are finite.
_LARGE = 1e150
# A margin is never surer than its own rounding.
_ROUNDING = 1e-12
# Outputs computed at once, for memory.
_BLOCK_VALUES = 1_000_000


class ComposedMargin:
    resolution = np.inf
    # The approximations at the points that it will be asked for, if cheap runs have given them.
    _known: Array | None = None

    def __init__(
        self,
        box: BlackBox,
        features: Features | BorrowedFeatures,
        margin: Node,
        fits: Sequence[OutputFit],
        inflation: float,
    ) -> None:
        """`inflation` is a further factor on every standard deviation."""
        self.box, self._features, self._program = box, features, box.program([margin])
        self.fits, self.factors = fits, [inflation * fit.caution for fit in fits]
        self._inflation = inflation
        self._width = sum(len(fit.members) for fit in fits)
        self.has_plateaus = any(fit.levels is not None for fit in fits)
        self._block = _BLOCK_VALUES // self._width
        self.needs_audit = self.has_plateaus or any(
            fit.is_mostly_flat or fit.fitted.choice.needs_audit for fit in fits
        )

    def of_margin(self, margin: Node, box: BlackBox | None = None) -> "ComposedMargin | None":
        """The same fits under another margin, which may be of the `box` of another design. None if
        it does not follow from the variables and outputs here."""
        features = self._features
        if box is not None:
            lender = features.lender if isinstance(features, BorrowedFeatures) else features
            features = BorrowedFeatures(lender, box)
        box = box or self.box
        known = {*box.outputs, *(variable.node for variable in box.vector.variables)}
        if not known.issuperset(box.program([margin]).inputs):
            return None
        return ComposedMargin(box, features, margin, self.fits, self._inflation)

    @property
    def is_aided(self) -> bool:
        """Whether every fit has an approximation or a gradient. Such fits foretell even far runs."""
        return all(fit.fitted.choice.aid for fit in self.fits)

    def given(self, approximations: Array) -> "ComposedMargin":
        """This model for just the points at which the approximations have these values."""
        model = copy(self)
        model._known, model._block = approximations, max(self._block, len(approximations))
        return model

    def margin(self, u: Array) -> Array:
        if len(u) > self._block:
            return np.concatenate([self.margin(block) for block in self._blocks(u)])
        values, inputs = self.inputs_at(u)
        return self._margin(values, self._outputs(self._means(inputs)))

    def levelled_margin(self, u: Array) -> Array:
        """The margin with each output cut off at its plateaus, as a run would give it."""
        values, inputs = self.inputs_at(u)
        return self._compute(
            self._program, values, self.levelled(self._outputs(self._means(inputs)))
        )[0]

    def predict(self, u: Array, of_twin_alone: bool = False) -> tuple[Array, Array]:
        """The deviation is that of the fits, and of what guides them between its cheap runs."""
        if len(u) > self._block:
            mean, std = np.hstack([self.predict(block, of_twin_alone) for block in self._blocks(u)])
            return mean, std
        values, inputs, of_twins = self._inputs_at(u, with_errors=True)
        means, stds = [], []
        for fit, x, factor, of_twin in zip(self.fits, inputs, self.factors, of_twins, strict=True):
            mean, variance = fit.fitted.kriging.predict(x)
            means.append(fit.means(x, mean))
            stds.append(np.hypot(factor * np.sqrt(variance) * (not of_twin_alone), of_twin))
        margin, slopes = self._slopes(values, means, stds)
        least = _ROUNDING * np.abs(margin) + 1 / _LARGE
        std = np.maximum(np.sqrt((slopes**2).sum(axis=0)), least)
        # On a step the margin may be 0 or all but 0, and yet its side is sure.
        sides = np.where(margin > 0, 1.0, -1.0)
        return sides * np.maximum(np.abs(margin), 1 / _LARGE**0.5), std

    def joint(self, u: Array, draws: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """It has only the error that costly runs can lessen; cheap ones measure that of a guide."""
        values, inputs = self.inputs_at(u)
        means = self._means(inputs)
        covariances = [
            factor**2 * fit.fitted.kriging.covariance(x)
            for fit, x, factor in zip(self.fits, inputs, self.factors, strict=True)
        ]
        stds = [deviations(matrix) for matrix in covariances]
        margin, slopes = self._slopes(values, means, stds)
        slopes = slopes / stds
        covariance = np.sum(
            [np.outer(s, s) * c for s, c in zip(slopes, covariances, strict=True)], axis=0
        )
        errors = [gaussian_draws(matrix, draws, rng) for matrix in covariances]
        if any(fit.followers for fit in self.fits):
            # Every output in every draw would take most of the time of a solve.
            return covariance, margin + sum(s * e for s, e in zip(slopes, errors, strict=True))
        outputs = self._outputs(
            [(mean + error).reshape(1, -1) for mean, error in zip(means, errors, strict=True)]
        )
        repeated = {
            node: np.tile(values[node], draws) for node in self._program.inputs if node in values
        }
        return covariance, self._margin(repeated, outputs).reshape(draws, len(u))

    def predict_nodes(self, u: Array, nodes: list[Node]) -> list[Array] | None:
        values, inputs = self.inputs_at(u)
        program = self.box.program(nodes)
        if not set(program.inputs) <= {*values, *self.box.outputs}:
            return None
        return self._compute(program, values, self.levelled(self._outputs(self._means(inputs))))

    def at(self, u: Array) -> "OutputPrediction":
        variables, features = self.inputs_at(u)
        return OutputPrediction(self, u, variables, features, self._means(features))

    def evaluated(self, u: Array) -> Evaluated:
        return self.at(u).evaluated()

    def held_out_margins(self, u: Array, rows: Array) -> Array:
        """The margin at each of these runs, as all the other runs predict it."""
        outputs = self.in_order([fit.held_out[:, rows] for fit in self.fits])
        return self._compute(self._program, self.box.vector.to_physical(u), outputs)[0]

    def _blocks(self, u: Array) -> list[Array]:
        return np.array_split(u, -(-len(u) // self._block))

    def inputs_at(self, u: Array) -> tuple[dict[Node, Array], list[Array]]:
        """The variables' values, and each output's features."""
        return self._inputs_at(u, with_errors=False)[:2]

    def twin_errors(self, u: Array) -> list[Array]:
        """For each fit, the deviation that it has from its guide."""
        is_guided = any(fit.guide for fit in self.fits)
        return self._inputs_at(u, True)[2] if is_guided else [np.zeros(len(u))] * len(self.fits)

    def _inputs_at(
        self, u: Array, with_errors: bool
    ) -> tuple[dict[Node, Array], list[Array], list[Array]]:
        values, inputs, errors = self.box.vector.to_physical(u), [], []
        spaces = cache(partial(self._features.of_points, u, values))
        for fit in self.fits:
            x, error = spaces(space := fit.fitted.choice.space), np.zeros(len(u))
            x = x if fit.columns.all() else x[:, fit.columns]
            if fit.guide:
                twin, place = fit.guide
                guides = twin.guide(place, space, spaces, self._known, with_errors)
                x, *sides = (np.column_stack([x, guide]) for guide in guides)
                if sides and (guides[1] != guides[2]).any():
                    error = np.abs(np.subtract(*map(fit.fitted.kriging.mean, sides))) / 2
            inputs.append(x)
            errors.append(error)
        return values, inputs, errors

    def fitted_features(self, u: Array) -> Array:
        """The features of all the box's inputs that vary, as normal scores."""
        features = self._features.of_points(u, self.box.vector.to_physical(u), "normal")
        return features[:, self._features.is_fitted]

    def _means(self, inputs: list[Array]) -> list[Array]:
        return [fit.means(x) for fit, x in zip(self.fits, inputs, strict=True)]

    def _outputs(self, means: Sequence[Array]) -> Array:
        return self.in_order(
            [fit.outputs(mean) for fit, mean in zip(self.fits, means, strict=True)]
        )

    def in_order(self, by_fit: Sequence[Array]) -> Array:
        """A row for each of the box's outputs."""
        outputs = np.empty((self._width, by_fit[0].shape[1]))
        for fit, rows in zip(self.fits, by_fit, strict=True):
            outputs[fit.members] = rows
        return outputs

    def _compute(
        self, program: Program, values: Mapping[Node, Array], outputs: Array
    ) -> list[Array]:
        return program({**values, **from_rows(self.box.outputs, outputs.T)}, outputs.shape[1])

    def _margin(self, values: Mapping[Node, Array], outputs: Array) -> Array:
        """Beyond a plateau it keeps the fit's slope, which shows the way to failure and how far that
        is, unless the plateau changes its sign."""
        margin = self._compute(self._program, values, outputs)[0]
        if self.has_plateaus:
            levelled = self._compute(self._program, values, self.levelled(outputs))[0]
            margin = np.where(
                ((margin <= 0) == (levelled <= 0)) & ~np.isnan(margin), margin, levelled
            )
        return np.fmax(np.fmin(margin, _LARGE), -_LARGE)

    def levelled(self, outputs: Array) -> Array:
        outputs = outputs.copy() if self.has_plateaus else outputs
        for fit in self.fits:
            if fit.levels is not None:
                outputs[fit.members] = outputs[fit.members].clip(*fit.levels)
        return outputs

    def _slopes(
        self, values: Mapping[Node, Array], means: list[Array], stds: list[Array]
    ) -> tuple[Array, Array]:
        """The margin, and its change per standard deviation of each fit.

        Each is a secant towards zero, so an output counts wherever it could take over a min or max.
        """
        outputs, slopes = self._outputs(means), []
        margin = self._margin(values, outputs)
        for fit, mean, std in zip(self.fits, means, stds, strict=True):
            usual, changes = outputs[fit.members], []
            for step in (-_REACH, _REACH):
                outputs[fit.members] = fit.outputs(mean, step * std)
                changes.append(self._margin(values, outputs) - margin)
            outputs[fit.members], (down, up) = usual, changes
            is_up = (up < down) == (margin > 0)
            slopes.append(np.where(is_up, up, -down) / _REACH)
            end = margin + np.where(is_up, up, down)
            rows = np.flatnonzero((end <= 0) != (margin <= 0))
            if len(rows) and (fit.fitted.warp.sign or fit.levels or fit.followers):
                at = {node: value[..., rows] for node, value in values.items()}
                signs = np.where(is_up[rows], 1.0, -1.0)
                moved = partial(
                    self._moved, at, outputs[:, rows], fit, mean[:, rows], signs * std[rows]
                )
                slopes[-1][rows] = signs * _slope_to_zero(moved, margin[rows], end[rows])
        return margin, np.array(slopes)

    def _moved(
        self,
        values: Mapping[Node, Array],
        outputs: Array,
        fit: OutputFit,
        mean: Array,
        step: Array,
        count: Array,
    ) -> Array:
        outputs[fit.members] = fit.outputs(mean, count * step)
        return self._margin(values, outputs)


def _slope_to_zero(margin_at: PointFunction, start: Array, end: Array) -> Array:
    """The slope of the line from the start to where the margin changes sign, within the reach. Under a
    logarithm the secant to the end is far steeper, and would make any point a toss-up."""
    steps, margins = np.outer([0, _REACH], np.ones(len(start))), np.array([start, end])
    for _ in range(_HALVINGS):
        middle = steps.mean(axis=0)
        margin = margin_at(middle)
        side = ((margin <= 0) != (start <= 0)).astype(int), np.arange(len(start))
        steps[side], margins[side] = middle, margin
    local = (margins[1] - margins[0]) / (steps[1] - steps[0])
    crossing = steps[0] - margins[0] / local
    return np.divide(-start, crossing, out=local, where=steps[0] > 0)


@dataclass(frozen=True)
class OutputPrediction:
    """The fits' prediction at some points. Each list has an entry for each fit."""

    model: ComposedMargin
    u: Array
    variables: dict[Node, Array]
    features: list[Array]
    means: list[Array]

    def evaluated(self, errors: Sequence[Array] = ()) -> Evaluated:
        """With errors of the shape (draws, points) for each fit, the points come once for each draw."""
        model, draws = self.model, len(errors[0]) if errors else 1
        by_fit = [
            fit.outputs(np.tile(mean, draws), errors[place].ravel() if errors else 0.0)
            for place, (fit, mean) in enumerate(zip(model.fits, self.means, strict=True))
        ]
        outputs = from_rows(model.box.outputs, model.levelled(model.in_order(by_fit)).T)
        variables = {n: np.tile(x, draws) if draws > 1 else x for n, x in self.variables.items()}
        return Evaluated(variables | outputs, np.zeros(by_fit[0].shape[1]))

    def _fits(self) -> "zip[tuple[OutputFit, Array, float, Array]]":
        model = self.model
        return zip(model.fits, self.features, model.factors, model.twin_errors(self.u), strict=True)

    def deviations(self) -> list[Array]:
        return [
            np.hypot(factor * np.sqrt(fit.fitted.kriging.predict(x)[1]), of_twin)
            for fit, x, factor, of_twin in self._fits()
        ]

    def covariances(self) -> list[Array]:
        """A guide's error counts as noise."""
        return [
            factor**2 * fit.fitted.kriging.covariance(x) + np.diag(of_twin**2)
            for fit, x, factor, of_twin in self._fits()
        ]
