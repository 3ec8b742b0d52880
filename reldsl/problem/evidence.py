"""What a model has observed: conditions that hold, and measurements with their likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr

from reldsl.distributions.families import FAMILIES, LAST_SCORE, score_of
from reldsl.distributions.marginal import Marginal, probability_between
from reldsl.errors import Span
from reldsl.problem.graph import Node, ancestry, apply
from reldsl.problem.variable import Variable
from reldsl.support.arrays import Array

# In scores, for the slope of a distribution's map: near the cube root of the rounding error.
_STEP = 1e-4
# The logarithm of the density of a value that cannot occur, and its fall for each spread further
# off. That is 0 in any weight, and yet shows a search the way to where the value can occur.
_EXCLUDED = 1e4
# The score that stands for such a value, at the least.
_EXCLUDED_SCORE = 5.0
# The density at this score stands for that at the end of a range.
_NEAR_THE_END = 4.5


class Likelihood(NamedTuple):
    """The evidence's likelihood at some points. It is NaN where a measurement's distribution is undefined."""

    logs: Array
    # Of each measured value in its distribution, with one row a value. Equal ones share a row,
    # whose square is the sum of theirs.
    scores: Array
    # Whether some value cannot occur there.
    is_excluded: Array


@dataclass(frozen=True, eq=False)
class Measurement:
    """Independent values of a variable that is no part of the model, and depends on it."""

    variable: Variable
    # Columns. A side is 1 if the value is only known to be above its number, -1 if below, and else 0.
    values: Array
    sides: Array

    @cached_property
    def _distinct(self) -> tuple[Array, Array, Array]:
        """Columns of values, their sides and how often each was read. A hundred counts have only a few."""
        if any(node.length for node in self.variable.node.arguments):
            return self.values, self.sides, np.ones(self.values.shape)
        pairs, counts = np.unique(np.hstack([self.values, self.sides]), axis=0, return_counts=True)
        return pairs[:, :1], pairs[:, 1:], counts[:, None]

    def likelihood(self, parameters: list[Array]) -> Likelihood:
        marginal, (x, sides, counts) = self.variable.marginal_for(parameters), self._distinct
        with np.errstate(all="ignore"):
            if marginal.is_normal and not sides.any():
                mean, std = marginal.parameters
                scores = (x - mean) / (std / np.sqrt(counts))
                logs = -np.einsum("ij,ij->j", scores, scores) / 2
                logs -= np.log(std).sum(axis=0) if std.ndim == 2 else counts.sum() * np.log(std)
                return Likelihood(logs, scores, np.zeros(len(logs), bool))
            logs, scores = (_of_steps if marginal.family.is_discrete else _of_density)(marginal, x)
            if sides.any():
                beyond = _of_bounds(marginal, x, sides)
                logs, scores = np.where(sides, beyond[0], logs), np.where(sides, beyond[1], scores)
            if (is_excluded := ~np.isfinite(logs)).any():
                low, median, high = (marginal.from_score(np.array([z])) for z in (-1.0, 0.0, 1.0))
                offs = (x - median) / np.maximum((high - low) / 2, marginal.family.is_discrete)
                logs = np.where(is_excluded, -_EXCLUDED * (1 + np.abs(offs)), logs)
                scores = np.where(is_excluded, offs + np.copysign(_EXCLUDED_SCORE, offs), scores)
        return Likelihood(
            (counts * logs).sum(axis=0),
            np.sqrt(counts) * scores,
            np.asarray(is_excluded.any(axis=0)),
        )


def _of_density(marginal: Marginal, x: Array) -> tuple[Array, Array]:
    """ln f = -z² / 2 - ln(dx / dz), less a constant."""
    if marginal.bounds is not None or marginal.family.name in ("Uniform", "Exponential"):
        # A reading may be the very end of its range, where the density is still positive.
        for side in (-1.0, 1.0):
            end, inner = (
                marginal.from_score(np.array([side * z])) for z in (LAST_SCORE, _NEAR_THE_END)
            )
            x = np.where(np.abs(x - end) <= _STEP * np.abs(inner - end), inner, x)
    z = marginal.to_score(x)
    is_plain = marginal.bounds is None and marginal.draws is None and marginal.shift is None
    if is_plain and marginal.family is FAMILIES["LogNormal"]:
        return -(z**2) / 2 - np.log(x * marginal.parameters[1]), z
    slopes = (marginal.from_score(z + _STEP) - marginal.from_score(z - _STEP)) / (2 * _STEP)
    return np.where(np.abs(z) < LAST_SCORE, -(z**2) / 2 - np.log(slopes), -np.inf), z


def _of_bounds(marginal: Marginal, x: Array, sides: Array) -> tuple[Array, Array]:
    """The probability of lying beyond x, and the mean score of the values that do."""
    z = sides * marginal.to_score(x)
    logs = log_ndtr(-z)
    return logs, sides * np.exp(-(z**2) / 2 - logs) / np.sqrt(2 * np.pi)


def _of_steps(marginal: Marginal, x: Array) -> tuple[Array, Array]:
    low, high = marginal.step_at(x)
    middle = score_of((ndtr(low) + ndtr(high)) / 2, (ndtr(-low) + ndtr(-high)) / 2)
    return np.log(probability_between(low, high)), middle


@dataclass(frozen=True, eq=False)
class Evidence:
    # Each holds where its margin is ≤ 0.
    conditions: tuple[Node, ...]
    measurements: tuple[Measurement, ...]
    # Of the statements, in their order.
    texts: tuple[str, ...]
    span: Span

    @cached_property
    def margin(self) -> Node | None:
        """All the conditions hold where this is ≤ 0."""
        if len(self.conditions) > 1:
            return apply("max", *self.conditions)
        return self.conditions[0] if self.conditions else None

    @cached_property
    def single_conditions(self) -> list[Node]:
        """The margins, or vectors of them, of which `margin` is the greatest."""
        gates = ("max", "greatest")
        nodes = ancestry(self.conditions, lambda node: node.operation not in gates)
        return [node for node in nodes if node.operation not in gates]

    def rules_out(self, margin: Node) -> bool:
        """Whether a condition says in so many words that this margin has not failed."""
        for condition in self.single_conditions:
            negated = condition.arguments[0] if condition.operation == "+" else condition
            in_series = ancestry(negated.arguments, lambda node: node.operation != "min")
            if negated.operation == "negate" and margin in in_series:
                return True
        return False

    @cached_property
    def parameters(self) -> list[Node]:
        """The parameters of the measurements' distributions, as far as they vary."""
        nodes = (
            node
            for measurement in self.measurements
            for node in measurement.variable.node.arguments
        )
        return [node for node in dict.fromkeys(nodes) if not node.is_constant]

    @property
    def nodes(self) -> list[Node]:
        return [*([self.margin] if self.margin else []), *self.parameters]

    @property
    def count(self) -> int:
        """The number of the measured values."""
        return sum(len(measurement.values) for measurement in self.measurements)

    def likelihood(self, values: Mapping[Node, Array], points: int) -> Likelihood:
        """The likelihood of the measurements alone, from the values of the `parameters`."""
        parts = [
            m.likelihood([values.get(node, node.detail) for node in m.variable.node.arguments])
            for m in self.measurements
        ]
        return Likelihood(
            sum((part.logs for part in parts), np.zeros(points)),
            np.concatenate([np.empty((0, points)), *(part.scores for part in parts)]),
            np.any([np.zeros(points, bool), *(part.is_excluded for part in parts)], axis=0),
        )
