"""Searches for design points with the discrete variables held at their values.

A step has no slope, so a free search slides off it. Held, its score is the one nearest 0 that gives
the value, and the search moves the continuous variables alone.
"""

from dataclasses import dataclass

import numpy as np

from reldsl.engines.first_order.design_points import SAME_POINT
from reldsl.numerics.arrays import Array
from reldsl.problem.random_vector import RandomVector
from reldsl.problem.step_cases import MOST_VALUES
from reldsl.sampling.design_point import Ending, Margins, Searches, Tolerances

# With more, nearly every failure point is a combination of its own, which describes nothing.
_MOST_HELD = 8
# In scores: enough that rounding does not reach the next value.
_CLEARANCE = 1e-6
# A value that moves the boundary by less than this makes no region of its own.
_SLIGHT = SAME_POINT / 3


@dataclass(frozen=True)
class _Held:
    """Margins whose `dimensions` stay at each search's own `scores`."""

    margins: Margins
    dimensions: list[int]
    scores: Array

    def whole(self, points: Array, rows: Array) -> Array:
        points = points.copy()
        points[:, self.dimensions] = self.scores[rows]
        return points

    def values(self, points: Array, rows: Array) -> Array:
        return self.margins.values(self.whole(points, rows), rows)

    def jacobians(self, points: Array, rows: Array, values: Array, steps: Array) -> Array:
        jacobians = self.margins.jacobians(self.whole(points, rows), rows, values, steps)
        jacobians[:, :, self.dimensions] = 0.0
        return jacobians


class HeldSteps:
    """Only an independent variable can be held: its value is set by one dimension alone."""

    def __init__(self, vector: RandomVector) -> None:
        elements = [
            (variable, place, int(dimension))
            for variable in vector.variables
            if variable.is_discrete and not variable.is_conditional
            for place, dimension in enumerate(vector.dimensions_of[variable.node])
            if dimension >= 0 and dimension not in vector.dependent
        ]
        edges = {
            dimension: vector.steps(variable, place)[1]
            for variable, place, dimension in (elements if len(elements) <= _MOST_HELD else [])
        }
        self._edges = {own: edges[own] for own in edges if len(edges[own]) < MOST_VALUES}
        self.dimensions = [*self._edges]

    def descend(
        self, margins: Margins, starts: Array, precision: Tolerances
    ) -> tuple[Array, Array]:
        """The point that each start leads to, and whether it is a design point."""
        rows = np.arange(len(starts))
        held = _Held(margins, self.dimensions, self.nearest_scores(starts))
        points, is_found, slopes = _search(held, starts, precision)
        scores = _without_slight_values(held, points, slopes)
        if (scores != held.scores).any():
            held = _Held(margins, self.dimensions, scores)
            points, is_found, _ = _search(
                held, np.where(is_found[:, None], points, starts), precision
            )
        # Across the edge of a step that is not held, a difference looks like a boundary.
        lengths = np.linalg.norm(points, axis=1, keepdims=True)
        beyond = points * (1 + _SLIGHT / np.maximum(lengths, _SLIGHT))
        return held.whole(points, rows), is_found & (held.values(beyond, rows)[:, 0] <= 0)

    def nearest_scores(self, starts: Array) -> Array:
        scores = np.empty((len(starts), len(self._edges)))
        for column, (dimension, edges) in enumerate(self._edges.items()):
            ends = np.concatenate([[-np.inf], edges, [np.inf]])
            step = np.searchsorted(edges, starts[:, dimension])
            low, high = ends[step], ends[step + 1]
            clearance = np.minimum((high - low) / 4, _CLEARANCE)
            scores[:, column] = np.clip(0.0, low + clearance, high - clearance)
        return scores


def _search(held: _Held, starts: Array, precision: Tolerances) -> tuple[Array, Array, Array]:
    """The points, with 0 in the held dimensions; which were found; and the slopes there."""
    starts = starts.copy()
    starts[:, held.dimensions] = 0.0
    searches = Searches(held, starts, precision).finish()
    # The held values may fail by themselves, with no slope left to follow.
    fails_alone = held.values(np.zeros_like(starts), np.arange(len(starts)))[:, 0] <= 0
    is_found = searches.endings == Ending.FOUND
    points = np.where((is_found & ~fails_alone)[:, None], searches.targets, 0.0)
    slopes = np.nan_to_num(searches.slopes[:, 0], posinf=0.0) * is_found
    return points, is_found | fails_alone, slopes


def _without_slight_values(held: _Held, points: Array, slopes: Array) -> Array:
    """The scores, with those at 0 that the failure hardly needs."""
    scores, rows = held.scores, np.arange(len(points))
    for column in range(len(held.dimensions)):
        trial = scores * (np.arange(len(held.dimensions)) != column)
        margins = _Held(held.margins, held.dimensions, trial).values(points, rows)[:, 0]
        scores = np.where((margins <= _SLIGHT * slopes)[:, None], trial, scores)
    return scores
