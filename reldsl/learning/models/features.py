"""A black box's inputs at unit scale, in the spaces that Kriging may work in.

`physical` is each input standardised. `normal` is a continuous variable's normal score, and the
logarithm of a derived or discrete input that is positive: a step in a score is no jump to learn.
A response is often nearly linear in one of the two.

Either may be `sorted` within each set of like variables. The strength of members that share a load
depends on the weakest, the next weakest and so on, and not on which member that is.

An input that a design or a sweep moves counts as derived, and varies even if it is a constant. One
surrogate then holds the runs of all designs.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from reldsl.problem.graph import Node, converted_back, from_rows, to_rows, unconverted
from reldsl.responses.black_box import FARTHEST_SCORE, SAME_CONSTANT, BlackBox
from reldsl.support.arrays import Array
from reldsl.support.memory import Room

# Points that show each input's centre and scale.
_PILOT = 2000
# They are tried this many times further out too, to see which inputs vary and stay positive there.
_STRETCH = 3
# One standard deviation either side of the median, if the input were normal.
_QUANTILES = (0.16, 0.5, 0.84)
# The kink between two like variables is one that a trend of pieces follows.
_FEWEST_ALIKE = 3
# A design's range is as wide as so many standard deviations. But a range is often generous, and a
# size acts over this part of itself about as a variable does over its own deviation.
_RANGE_SPREADS, _SIZE_SPREAD = 6.0, 0.15
# A line search may try a point at any distance, where a trend's squares must still be finite.
_LARGEST = 1e50
# In an input's deviations: short enough to stay within a bounded range from all but its very ends.
_SLOPE_STEP = 1e-6


class Features:
    def __init__(self, box: BlackBox) -> None:
        self._box, vector = box, box.vector
        direct = {v.node: v for v in vector.variables if v.has_own_score}
        low, high = box.query.step.input_range or np.zeros((2, len(box.varied_constants)))
        is_moved = from_rows(box.inputs, (high > low)[None])
        sources = {node: unconverted(node) for node in box.inputs if not is_moved[node].any()}
        self._variables = {
            node: direct[source] for node, source in sources.items() if source in direct
        }
        is_direct = [node in self._variables for node in box.inputs]
        self._is_score = np.repeat(is_direct, [node.size for node in box.inputs])
        count = Room.SAMPLE.rows(vector.width, most=_PILOT)
        u = np.random.default_rng(0).standard_normal((count, vector.dimension))
        pilot = self._inputs(vector.to_physical(np.concatenate([u, _STRETCH * u])), 2 * count)
        is_defined = np.asarray(np.isfinite(pilot).all(axis=1))
        pilot, far = pilot[:count][is_defined[:count]], pilot[is_defined]
        if not len(pilot):
            pilot = far = np.zeros((1, len(self._is_score)))
        self.varies = (far.max(axis=0) > far.min(axis=0)) | (high > low)
        self.dimension = vector.dimension
        # A step of a design, whose earlier steps have made a first design for the same question.
        self.is_of_design = box.query.step.is_of_design
        self._is_logged = self.varies & ~self._is_score & (far.min(axis=0) > 0)
        self._is_logged &= (low > 0) | (high == low)
        self.fixed = np.where(self.varies, np.nan, far[0])
        least = (high - low) / _RANGE_SPREADS
        size = np.abs(np.median(pilot, axis=0))
        least = np.where((low > 0) | (high < 0), np.minimum(least, _SIZE_SPREAD * size), least)
        self._physical = _centre_and_scale(pilot, far, least)
        least = np.divide(least, size, out=least.copy(), where=self._is_logged)
        self._derived = _centre_and_scale(self._logged(pilot), self._logged(far), least)
        gaps = (self.of_inputs(pilot, "normal") - self.of_inputs(pilot, "physical"))[:, self.varies]
        is_alike = all(v.marginal.is_normal for v in self._variables.values())
        is_alike = (is_alike and not self._is_logged.any()) or not gaps.any()
        self.spaces = ["normal"] if is_alike else ["normal", "physical"]
        self._field = None
        if vector.fields and self.varies.sum() > vector.dimension:
            self._field = FieldPoints(
                self.of_inputs(pilot, "normal") * self.varies, vector.dimension
            )
        # Those that a fit is given: all that vary, but of a field only as many as it has modes.
        self.is_fitted = self.varies & (self._field is None or self._field.is_kept | (high > low))
        # The most of them for any one output.
        self.widest = max(int((box.columns_of(n) & self.is_fitted).sum()) for n in box.outputs)
        self._like_columns = self._like_sets()
        self.spaces += [f"sorted {space}" for space in self.spaces if self._like_columns]

    def _like_sets(self) -> list[list[int]]:
        """Columns of one distribution: within a vector, or among the scalars."""
        sets: dict[object, list[int]] = defaultdict(list)
        first = 0
        for node in self._box.inputs:
            if node in self._variables:
                scores = np.tile([-2.0, 0.0, 2.0], (node.size, 1))
                for row, values in enumerate(self._variables[node].marginal.from_score(scores)):
                    sets[node.size > 1 and node, *values].append(first + row)
            first += node.size
        return [
            columns
            for columns in sets.values()
            if len(columns) >= _FEWEST_ALIKE and self.is_fitted[columns].all()
        ]

    def _sorted(self, features: Array) -> Array:
        features = features.copy()
        for columns in self._like_columns:
            features[:, columns] = np.sort(features[:, columns], axis=1)
        return features

    def _inputs(self, values: Mapping[Node, Array], count: int) -> Array:
        return to_rows(self._box.input_program(values, count), count)

    def _logged(self, inputs: Array) -> Array:
        return np.where(self._is_logged, np.log(np.maximum(inputs, 1e-300)), inputs)

    def _scaled(self, inputs: Array, space: str, scores: Mapping[Node, Array]) -> Array:
        if space == "physical":
            return (inputs - self._physical[0]) / self._physical[1]
        features = (self._logged(inputs) - self._derived[0]) / self._derived[1]
        features[:, self._is_score] = to_rows(
            [scores[n] for n in self._box.inputs if n in self._variables], len(inputs)
        )
        return features

    def of_inputs(self, inputs: Array, space: str) -> Array:
        """The space `inputs` leaves them as they are."""
        if space == "inputs":
            return inputs
        if space.startswith("sorted"):
            return self._sorted(self.of_inputs(inputs, space.split()[1]))
        values = from_rows(self._box.inputs, inputs)
        scores = {
            node: v.marginal.to_score(converted_back(node, values[node])).clip(
                -FARTHEST_SCORE, FARTHEST_SCORE
            )
            for node, v in self._variables.items()
        }
        return self._scaled(inputs, space, scores)

    def of_points(self, u: Array, values: Mapping[Node, Array], space: str) -> Array:
        """The features at points of standard space, whose scores are known already."""
        if space == "inputs":
            return self._inputs(values, len(u))
        if space.startswith("sorted"):
            return self._sorted(self.of_points(u, values, space.split()[1]))
        scores = self._box.vector.scores(u) if space == "normal" else {}
        scores = {node: scores[v.node] for node, v in self._variables.items() if scores}
        if space == "normal" and self._is_score.all():
            return to_rows([scores[node] for node in self._box.inputs], len(u))
        return _finite(self._scaled(self._inputs(values, len(u)), space, scores))

    def slopes_by_features(self, inputs: Array, slopes: Array, space: str) -> Array:
        """From slopes by the inputs, those by the features of a space that is not sorted."""
        steps = _SLOPE_STEP * self._physical[1]
        steps = np.where(self._is_logged, np.minimum(steps, _SLOPE_STEP * np.abs(inputs)), steps)
        rises = self.of_inputs(inputs + steps, space) - self.of_inputs(inputs - steps, space)
        slopes = np.where(self.varies, slopes * 2 * steps / np.where(rises, rises, np.nan), 0.0)
        return slopes if self._field is None else self._field.gathered(slopes)

    def are_usable(self, inputs: Array) -> Array:
        """Stored runs may be of other constants, or lie outside today's distributions."""
        is_same = np.isclose(inputs, self.fixed, rtol=SAME_CONSTANT, atol=0) | self.varies
        features = self.of_inputs(inputs, "normal")
        is_near = np.abs(features) < FARTHEST_SCORE
        is_of_field = self._field is None or self._field.is_explained(
            features, self.varies & ~self.is_fitted
        )
        return (is_same & (is_near | ~self.varies)).all(axis=1) & is_of_field


@dataclass(frozen=True)
class BorrowedFeatures:
    """The features of one box, for the points of another whose model has other constants."""

    lender: Features
    box: BlackBox

    @property
    def is_fitted(self) -> Array:
        return self.lender.is_fitted

    def of_points(self, u: Array, values: Mapping[Node, Array], space: str) -> Array:
        inputs = to_rows(self.box.input_program(values, len(u)), len(u))
        return _finite(self.lender.of_inputs(inputs, space))


def _finite(features: Array) -> Array:
    return np.nan_to_num(features, posinf=0, neginf=0).clip(-_LARGEST, _LARGEST)


def _centre_and_scale(pilot: Array, far: Array, least: Array) -> tuple[Array, Array]:
    low, median, high = np.quantile(pilot, _QUANTILES, axis=0)
    spread = np.maximum(np.where(high > low, (high - low) / 2, far.std(axis=0)), least)
    return median, np.where(spread > 0, spread, 1.0)


# An input is kept while the others leave more than this of its spread open.
_LEFT_OPEN = 2e-3
# A stored run is of another field if it misses the others by this many times what the pilot does,
# which allows for the far runs of a guard; and by the second number, in deviations.
_FAR_OFF, _LEAST_MISS = 30.0, 0.02


class FieldPoints:
    def __init__(self, pilot: Array, most: int) -> None:
        """Chooses by Gram and Schmidt's method with pivoting, from features at unit scale, a row a point."""
        centred = pilot - pilot.mean(axis=0)
        left, basis = (centred**2).sum(axis=0), np.empty((0, len(pilot)))
        self.is_kept = np.zeros(pilot.shape[1], bool)
        while len(basis) < most and left.max() > _LEFT_OPEN**2 * len(pilot):
            column = centred[:, (pivot := int(left.argmax()))]
            column = column - basis @ column @ basis
            basis = np.vstack([basis, column / np.linalg.norm(column)])
            left -= (basis[-1] @ centred) ** 2
            left[pivot], self.is_kept[pivot] = 0.0, True
        self._slopes = np.linalg.lstsq(self._design(pilot), pilot, rcond=None)[0]
        self._misses = np.abs(self._design(pilot) @ self._slopes - pilot).max(axis=0)

    def _design(self, features: Array) -> Array:
        return np.column_stack([features[:, self.is_kept], np.ones(len(features))])

    def gathered(self, slopes: Array) -> Array:
        """Slopes by all the features, as slopes by the kept ones, with which the others move."""
        gathered = slopes.copy()
        gathered[:, self.is_kept] = slopes @ self._slopes[:-1].T
        return gathered

    def is_explained(self, features: Array, columns: Array) -> Array:
        """For each run, whether these columns are what the kept ones make them."""
        misses = np.abs(self._design(features) @ self._slopes - features)
        return (misses <= _FAR_OFF * self._misses + _LEAST_MISS)[:, columns].all(axis=1)
