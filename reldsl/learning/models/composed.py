"""A margin as a random function: Kriging for each output, under the model's own formulas."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cache, partial, reduce
from typing import Any

import numpy as np

from reldsl.learning.models.features import BorrowedFeatures, Features
from reldsl.learning.models.output_fit import OutputFit
from reldsl.problem.graph import Node, Program, from_rows
from reldsl.problem.problem import NEVER
from reldsl.responses.black_box import BlackBox
from reldsl.responses.responses import Evaluated
from reldsl.responses.runs import Runs
from reldsl.support.arrays import Array, PointFunction, squared_norms
from reldsl.support.memory import Room
from reldsl.support.threads import map_on_cores
from reldsl.surrogates.gaussian import deviations, gaussian_draws

# Outputs are moved this many standard deviations to see how the margin answers.
_REACH = 2.5
# If that changes its sign, the place is found to a third of a deviation, and then interpolated.
_HALVINGS = 3
# Margins stay below this and deviations above its inverse, so that squares and ratios are finite.
_LARGE = 1e150
# A margin is never surer than its own rounding.
_ROUNDING = 1e-12
# However many outputs there are, a block has so many points, or the calls for each fit would count.
_FEWEST_AT_ONCE = 500
# How far beyond the range of the runs an output is believed, in that range; and its logarithm.
_FARTHEST_VALUE, _FARTHEST_LOG = 10.0, 0.5
# A mode of a correlation matrix that is weaker than this is mostly rounding.
_WEAKEST = 1e-2
# The part of a guide's error that all points are taken to share.
_COMMON_TO_A_GUIDE = 0.3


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
        self.is_of_values = margin is NEVER
        self.fits, self.factors = fits, [inflation * fit.caution for fit in fits]
        self._inflation = inflation
        self._width = sum(len(fit.members) for fit in fits)
        self.has_plateaus = any(fit.levels is not None for fit in fits)
        self._block = Room.PASS.rows(self._width, _FEWEST_AT_ONCE)
        self.needs_audit = self.has_plateaus or any(
            fit.is_mostly_flat or fit.fitted.choice.needs_audit for fit in fits
        )

    def of_margin(self, margin: Node, box: BlackBox | None = None) -> "ComposedMargin | None":
        """The same fits under another margin, which may be of the `box` of another design. None if
        it does not follow from the variables and outputs here."""
        features = self._features
        if box is not None:
            features = BorrowedFeatures(self._own_features, box)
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

    def within_reach_of(self, runs: Runs) -> "ComposedMargin":
        """This model with each output kept near the range of its runs, unless its fit is exact. Far out a
        fit may swing to any size, which moves no probability but would rule a mean."""
        model, fits = copy(self), []
        for fit in self.fits:
            values, warp = runs.outputs[fit.rows][:, fit.members].T, fit.fitted.warp
            ends = np.array([values.min(axis=1), values.max(axis=1)])
            bounds = ends + _FARTHEST_VALUE * np.outer([-1, 1], ends[1] - ends[0])
            if warp.sign:
                logs = warp.forward(ends[:, 0])
                bounds[:, 0] = warp.back(logs + _FARTHEST_LOG * np.array([-1, 1]) * np.ptp(logs))
            low, high = bounds.clip(*(fit.levels or (None, None)))[..., None]
            fits.append(fit if fit.fitted.is_exact else replace(fit, levels=(low, high)))
        model.fits, model.has_plateaus = fits, True
        return model

    def margin(self, u: Array) -> Array:
        if len(u) > self._block:
            return np.concatenate(self._in_blocks(self.margin, u))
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
            mean, std = np.hstack(
                self._in_blocks(partial(self.predict, of_twin_alone=of_twin_alone), u)
            )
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
        terms = (s * c * s[:, None] for s, c in zip(slopes, covariances, strict=True))
        covariance = reduce(np.add, terms)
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

    def _in_blocks(self, function: Callable[[Array], Any], u: Array) -> list[Any]:
        blocks = np.array_split(u, -(-len(u) // self._block))
        # A twin remembers what it was asked.
        is_guided = any(fit.guide for fit in self.fits)
        return [*map(function, blocks)] if is_guided else map_on_cores(function, blocks)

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
        values = self.box.vector.to_physical(u)
        return values, *self._fit_inputs(
            cache(partial(self._features.of_points, u, values)), with_errors
        )

    def _fit_inputs(
        self, spaces: Callable[[str], Array], with_errors: bool
    ) -> tuple[list[Array], list[Array]]:
        """Each fit's features, and the deviation that it has from its guide."""
        inputs, errors = [], []
        for fit in self.fits:
            x = spaces(space := fit.fitted.choice.space)
            error = np.zeros(len(x))
            x = x if fit.columns.all() else x[:, fit.columns]
            if fit.guide:
                twin, place = fit.guide
                guides = twin.guide(place, space, spaces, self._known, with_errors)
                x, *sides = (np.column_stack([x, guide]) for guide in guides)
                if sides and (guides[1] != guides[2]).any():
                    error = np.abs(np.subtract(*map(fit.fitted.kriging.mean, sides))) / 2
            inputs.append(x)
            errors.append(error)
        return inputs, errors

    @property
    def _own_features(self) -> Features:
        features = self._features
        return features.lender if isinstance(features, BorrowedFeatures) else features

    @property
    def fixed_inputs(self) -> Array:
        """For each of the box's inputs: its value if the fits know no other, and else NaN."""
        return self._own_features.fixed

    def predict_outputs(self, inputs: Array, with_std: bool = True) -> tuple[Array, Array]:
        """Rows of the outputs at rows of the box's inputs, and rows of their standard deviations."""
        spaces = cache(partial(self._own_features.of_inputs, inputs))
        features, of_twins = self._fit_inputs(spaces, with_std)
        means = self._means(features)
        outputs = self.levelled(self._outputs(means))
        if not with_std:
            return outputs, 0 * outputs
        spreads = []
        for fit, x, mean, factor, of_twin in zip(
            self.fits, features, means, self.factors, of_twins, strict=True
        ):
            std = np.hypot(factor * np.sqrt(fit.fitted.kriging.predict(x)[1]), of_twin)
            spreads.append(np.abs(fit.outputs(mean, std) - fit.outputs(mean, -std)) / 2)
        return outputs, self.in_order(spreads)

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

    def error_draws(self, anchors: int, draws: int, rng: np.random.Generator) -> list[Array]:
        """Joint errors at any number of points, by Nyström's method: they are drawn at so many anchors
        among the points, and what those leave open elsewhere is independent noise."""
        rows, found = rng.permutation(len(self.u))[:anchors], []
        for fit, x, factor, of_twin in self._fits():
            kriging = fit.fitted.kriging
            among, stds = kriging.covariance(x[rows]), np.sqrt(kriging.predict(x)[1]).clip(1e-150)
            units = deviations(among)
            strengths, axes = np.linalg.eigh((among / np.outer(units, units)).clip(-1, 1))
            axes = axes[:, strengths > _WEAKEST] / np.sqrt(strengths[strengths > _WEAKEST])
            blocks = Room.BLOCK.blocks(len(x), anchors)
            between = np.vstack([kriging.covariance(x[own], x[rows]) for own in blocks])
            loadings = (between / np.outer(stds, units)).clip(-1, 1) @ axes
            explained = squared_norms(loadings)
            shared = rng.standard_normal((draws, axes.shape[1])) @ loadings.T
            noise = rng.standard_normal((draws, len(x))) * np.sqrt((1 - explained).clip(0))
            errors = factor * stds * (shared / np.sqrt(explained.clip(1)) + noise)
            if of_twin.any():
                errors += of_twin * (
                    _COMMON_TO_A_GUIDE * rng.standard_normal((draws, 1))
                    + rng.standard_normal(errors.shape)
                )
            found.append(errors)
        return found

    def covariances(self) -> list[Array]:
        """A guide's error counts as noise."""
        return [
            factor**2 * fit.fitted.kriging.covariance(x) + np.diag(of_twin**2)
            for fit, x, factor, of_twin in self._fits()
        ]
