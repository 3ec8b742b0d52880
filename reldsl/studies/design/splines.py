"""A cost that rests on estimates, between the designs at which those were solved."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple, Self

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.special import ndtr, ndtri

from reldsl.estimates.readings import reading_of
from reldsl.problem.graph import Node, Program
from reldsl.problem.shown import Kind, Measure, measures_in
from reldsl.sampling.sample import Z_95
from reldsl.studies.design.case_trials import CaseTrial
from reldsl.studies.design.local_models import Stepper
from reldsl.studies.design.space import JointSpace
from reldsl.studies.design.state import SAME
from reldsl.support.arrays import Array

# A β beyond this grows only as its logarithm, so that a far design does not bend a spline nearby.
_FAR_BETA = 8.0
# What stands for the β of a sample that always failed, and of one that never did.
_SURE_BETA, SAFE_BETA = -4.0, 30.0
# Beyond its scouts' noise, a spline's slope is off by about this part of itself.
_SLOPE_ERROR = 0.025
# As a part of the range: a step over which a cost of failure is about straight.
_COST_SCALE = 1e-3
# The formulas of the cost are kept for so many designs, which covers a scan of the range.
_KEPT_COSTS = 512


class Scout(NamedTuple):
    """What is kept of a trial: a row for each statistic of each case's cost, and then for each requirement.
    Probabilities are given as β."""

    x: Array
    values: Array
    errors: Array
    is_met: bool
    is_not_met: bool


def eased(betas: Array) -> Array:
    """β as the splines have it."""
    beyond = np.maximum(np.abs(betas) - _FAR_BETA, 0)
    return betas.clip(-_FAR_BETA, _FAR_BETA) + np.sign(betas) * np.log1p(beyond)


def _uneased(values: Array) -> Array:
    beyond = (np.abs(values) - _FAR_BETA).clip(0, np.log1p(SAFE_BETA - _FAR_BETA))
    return values.clip(-_FAR_BETA, _FAR_BETA) + np.sign(values) * np.expm1(beyond)


def _as_beta(pf: Array) -> Array:
    return eased(np.nan_to_num(-ndtri(pf), nan=np.nan, neginf=_SURE_BETA).clip(max=SAFE_BETA))


class CostStatistics:
    """The rows of the estimates in each case's cost, and that cost for any values of them."""

    def __init__(self, space: JointSpace) -> None:
        self._formulas = lru_cache(_KEPT_COSTS)(lambda x: space.cost_formulas(np.array(x)))
        self._program = lru_cache(_KEPT_COSTS)(_program_of)
        # For each case, the rows of each statistic; None for one that a declared distribution gives.
        self._rows: list[list[slice | None]] = []
        is_probability: list[bool] = []
        for own in space.spaces:
            questions, rows = own.declared.problem.questions, list[slice | None]()
            for measure in questions.of_the_cost:
                first, size = (
                    len(is_probability),
                    (measure.length or 1) * (measure in questions.measures),
                )
                rows.append(slice(first, first + size) if size else None)
                is_probability += [measure.kind in (Kind.EVENT, Kind.EVENTS)] * size
            self._rows.append(rows)
        # The last row is always 0, so that there is one even if declared distributions give the whole cost.
        self.is_probability = np.array([*is_probability, False])

    def read(self, parts: Sequence[CaseTrial]) -> tuple[Array, Array]:
        """The values and their standard errors."""
        readings = [
            part.values.readings[measure]
            for part in parts
            for measure in part.solve.problem.questions.of_the_cost
            if measure in part.values.readings
        ]
        found = np.hstack(
            [*([own.values, own.lows, own.highs] for own in readings), np.zeros((3, 1))]
        )
        values, lows, highs = np.where(self.is_probability, _as_beta(found.clip(0, 1)), found)
        return values, np.nan_to_num(np.abs(highs - lows)) / (2 * Z_95)

    def costs(self, x: Array, values: Array) -> Array:
        """A row for each case, and a column for each column of `values`. Infinite where it is undefined."""
        values = values[: len(self.is_probability)]
        values = np.where(self.is_probability[:, None], ndtr(-_uneased(values)), values)
        found = []
        for formula, rows in zip(self._formulas(tuple(x)), self._rows, strict=True):
            program, measures = self._program(formula)
            given = {}
            for measure, own in zip(measures, rows, strict=True):
                column = values[own] if own else reading_of(measure, {}).values[:, None]
                given[measure.leaf] = column if measure.length else column[0]
            found.append(program(given, values.shape[1])[0])
        return np.where(np.isnan(found), np.inf, found)

    def cost(self, x: Array, values: Array) -> float:
        return float(self.costs(x, values[:, None]).sum())


def _program_of(formula: Node) -> tuple[Program, list[Measure]]:
    return Program([formula]), measures_in(formula)


@dataclass(frozen=True)
class Splines:
    """Each row of the scouts as a function of the design, and the cost that follows."""

    statistics: CostStatistics
    scouts: Sequence[Scout]
    # The place of the last checked solve, and what that adds to each row.
    centre: Array
    offsets: Array | float = 0.0

    @cached_property
    def _fit(self) -> RBFInterpolator:
        places, values = zip(*(own[:2] for own in self.scouts), strict=True)
        # In several constants the scouts seldom lie evenly round a place, and only a spline that follows any
        # quadratic then has the right slopes. That takes twice as many scouts as a quadratic has terms.
        count = len(places[0])
        kernel = "quintic" if count > 1 and len(places) >= (count + 1) * (count + 2) else "cubic"
        return RBFInterpolator(np.array(places), np.array(values), kernel=kernel)

    @cached_property
    def _seen(self) -> dict[bytes, Array]:
        return {}

    def rows(self, x: Array) -> Array:
        if (key := x.tobytes()) not in self._seen:
            self._seen[key] = self._fit(x[None])[0] + self.offsets
        return self._seen[key]

    def __call__(self, x: Array) -> float:
        return min(self.statistics.cost(x, self.rows(x)), 1e300)

    @cached_property
    def _parts(self) -> dict[int, "Splines"]:
        return {}

    def part(self, index: int, count: int) -> "Splines":
        if index not in self._parts:
            places, values, errors = (
                np.array(own) for own in [*zip(*self.scouts, strict=True)][:3]
            )
            rng, slopes = np.random.default_rng(index), self.slopes(self.centre)
            # A rough scout far off would swamp those beside the optimum.
            noise = np.minimum(errors, 2 * np.median(errors, axis=0)) * rng.standard_normal(
                errors.shape
            )
            tilts = (places - self.centre) @ (
                _SLOPE_ERROR * slopes * rng.standard_normal(slopes.shape)
            )
            pairs = zip(self.scouts, values + np.sqrt(count) * (noise + tilts), strict=True)
            scouts = [own._replace(values=moved) for own, moved in pairs]
            self._parts[index] = replace(self, scouts=scouts)
        return self._parts[index]

    def slopes(self, x: Array) -> Array:
        """A row for each constant."""
        steps = SAME * np.eye(len(x))
        return np.array([self.rows(x + step) - self.rows(x - step) for step in steps]) / (2 * SAME)

    @cached_property
    def stepper(self) -> Stepper:
        rows = range(len(self.statistics.is_probability), len(self.scouts[0].values))
        return Stepper([_SplineOfBeta(self, row) for row in rows], False, _COST_SCALE)


class _SplineOfBeta(NamedTuple):
    """The local model of one requirement."""

    splines: Splines
    row: int

    def slack(self, x: Array, beta: float) -> float:
        return float(self.splines.rows(x)[self.row] - eased(np.array(beta)))

    def part(self, index: int, count: int) -> Self:
        return self._replace(splines=self.splines.part(index, count))
