"""Gradients of a formula in standard space, by one backward pass over its graph.

Differences would take two evaluations for each variable, and so time in the square of their number.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.special import digamma

from reldsl.problem.graph import Node, Program, ancestry, at_points
from reldsl.problem.operations import TABLES, table_piece
from reldsl.problem.random_vector import RandomVector
from reldsl.problem.variable import Variable
from reldsl.support.arrays import Array
from reldsl.support.memory import Room

# For the slope of a distribution's own map: near the cube root of the rounding error.
_STEP = 1e-5
_LOCATIONS = ("mean", "loc", "lower", "mode", "upper", "median", "quantile")

# From an operation's value y and its arguments, its slope in each argument.
_SLOPES: dict[str, Callable[..., tuple[Any, ...]]] = {
    "+": lambda y, a, b: (1.0, 1.0),
    "-": lambda y, a, b: (1.0, -1.0),
    "*": lambda y, a, b: (b, a),
    "/": lambda y, a, b: (1 / b, -y / b),
    "^": lambda y, a, b: (b * a ** (b - 1), np.where(y == 0, 0.0, y * np.log(a))),
    "negate": lambda y, a: (-1.0,),
    "square": lambda y, a: (2 * a,),
    "abs": lambda y, a: (np.sign(a),),
    "sqrt": lambda y, a: (0.5 / y,),
    "exp": lambda y, a: (y,),
    "log": lambda y, a: (1 / a,),
    "log10": lambda y, a: (1 / (a * np.log(10)),),
    "sin": lambda y, a: (np.cos(a),),
    "cos": lambda y, a: (-np.sin(a),),
    "tan": lambda y, a: (1 + y**2,),
    "asin": lambda y, a: (1 / np.sqrt(1 - a**2),),
    "acos": lambda y, a: (-1 / np.sqrt(1 - a**2),),
    "atan": lambda y, a: (1 / (1 + a**2),),
    "atan2": lambda y, a, b: (b / (a**2 + b**2), -a / (a**2 + b**2)),
    "sinh": lambda y, a: (np.cosh(a),),
    "cosh": lambda y, a: (np.sinh(a),),
    "tanh": lambda y, a: (1 / np.cosh(a) ** 2,),
    "erf": lambda y, a: (2 / np.sqrt(np.pi) * np.exp(-(a**2)),),
    "erfc": lambda y, a: (-2 / np.sqrt(np.pi) * np.exp(-(a**2)),),
    "gamma": lambda y, a: (y * digamma(a),),
    "normal_cdf": lambda y, a: (np.exp(-(a**2) / 2) / np.sqrt(2 * np.pi),),
    "normal_quantile": lambda y, a: (np.exp(y**2 / 2) * np.sqrt(2 * np.pi),),
    "convert": lambda y, a, factor, offset: (factor, 0.0, 0.0),
    "if": lambda y, condition, then, otherwise: (0.0, condition == 1, condition == 0),
    "sum": lambda y, a: (np.ones((len(a), 1)),),
    "prod": lambda y, a: (_other_factors(a),),
    **dict.fromkeys(("least", "greatest"), lambda y, a: (_first_match(y, a),)),
    **dict.fromkeys(
        ("min", "max", "ranked"),
        lambda y, *a: tuple(_first_match(y, np.stack(np.broadcast_arrays(*a)))),
    ),
    **dict.fromkeys(
        ("floor", "ceil", "round", "steps", "sign", "<", "<=", "==", "!=", "and", "or"),
        lambda y, *a: (0.0,) * len(a),
    ),
}


def _first_match(value: Array, options: Array) -> Array:
    """Of several options that tie, only the first counts."""
    places = np.arange(len(options)).reshape(-1, *[1] * (options.ndim - 1))
    return places == (options == value).argmax(axis=0)


def _other_factors(vector: Array) -> Array:
    ones = np.ones((1, vector.shape[1]))
    before = np.cumprod(np.concatenate([ones, vector[:-1]]), axis=0)
    return before * np.cumprod(np.concatenate([ones, vector[:0:-1]]), axis=0)[::-1]


class Gradient:
    """The gradient of one scalar node that depends on no simulator. Steps have a slope of 0."""

    def __init__(self, vector: RandomVector, root: Node) -> None:
        self._vector, self._root = vector, root
        self._nodes = ancestry([root])
        self._variables = {variable.node: variable for variable in vector.among(self._nodes)}
        parameters = [a for node in self._nodes if node in self._variables for a in node.arguments]
        self._program = Program([root, *parameters])
        # The value of every node is kept for the way back.
        self._width = sum(node.size for node in self._nodes if not node.is_constant)

    def __call__(self, u: Array, positions: Mapping[Node, Array] | None = None) -> Array:
        """Shape (points, dimension). `positions` are the values of the root's position nodes."""
        blocks, positions = Room.SAMPLE.blocks(len(u), self._width), positions or {}
        parts = [self._at(u[rows], at_points(positions, positions, rows)) for rows in blocks]
        return np.concatenate(parts) if parts[1:] else parts[0]

    def _at(self, u: Array, positions: Mapping[Node, Array]) -> Array:
        own = [*self._variables.values()]
        known = {**self._vector.to_physical(u, only=own), **positions}
        values, scores = {**known, **self._program.trace(known)}, self._vector.scores(u, only=own)
        adjoints = {self._root: np.ones(len(u))}
        by_score: dict[Node, Array] = {}
        with np.errstate(all="ignore"):
            for node in reversed(self._nodes):
                if (adjoint := adjoints.pop(node, None)) is None or node.operation == "position":
                    continue
                if node.operation == "score":
                    by_score[node.arguments[0]] = adjoint
                    continue
                if node.is_constant or (
                    node in self._variables and self._variables[node].is_discrete
                ):
                    continue
                arguments = [values[argument] for argument in node.arguments]
                if node.operation == "variable":
                    in_score, *slopes = _variable_slopes(
                        self._variables[node], scores[node], arguments
                    )
                    by_score[node] = _chained(adjoint, in_score)
                    parts = [_chained(adjoint, slope) for slope in slopes]
                else:
                    parts = _pulled_back(node, adjoint, values[node], arguments)
                for argument, part in zip(node.arguments, parts, strict=True):
                    if part is not None and not argument.is_constant:
                        part = part.sum(axis=0) if part.ndim == 2 and not argument.length else part
                        adjoints[argument] = adjoints.get(argument, 0.0) + part
        return self._vector.gradient_from_scores(by_score, u)


def _chained(adjoint: Array, slope: Array | float) -> Any:
    """A branch that is not chosen may have no slope at all; it still counts for nothing."""
    if isinstance(slope, float):
        return adjoint * slope if slope else None
    return np.where((adjoint == 0) | (slope == 0), 0.0, adjoint * slope)


def _pulled_back(node: Node, adjoint: Array, value: Array, arguments: list[Array]) -> list[Any]:
    if node.operation == "vector":
        return list(adjoint)
    if node.operation in ("index", "pick"):
        points = adjoint.shape[-1]
        spread = np.zeros((node.arguments[0].size, points))
        is_index = node.operation == "index"
        spread[node.detail if is_index else (arguments[1], np.arange(points))] = adjoint
        return [spread] if is_index else [spread, None]
    if node.operation == "cumsum":
        return [np.cumsum(adjoint[::-1], axis=0)[::-1]]
    if node.operation == "sort":
        ranks = arguments[0].argsort(axis=0, kind="stable").argsort(axis=0)
        return [np.take_along_axis(adjoint, ranks, axis=0)]
    if node.operation in TABLES:
        return _through_table(adjoint, node.operation == "extrapolate", *arguments)
    if node.operation == "map":
        step = _STEP * node.detail.scale(arguments[0])
        ahead, behind = (node.detail(arguments[0] + side * step) for side in (1, -1))
        return [_chained(adjoint, np.nan_to_num((ahead - behind) / (2 * step)))]
    return [_chained(adjoint, slope) for slope in _SLOPES[node.operation](value, *arguments)]


def _through_table(adjoint: Array, goes_on: bool, x: Array, xs: Array, ys: Array) -> list[Any]:
    x, points = np.broadcast_to(x, adjoint.shape), np.arange(adjoint.shape[-1])
    piece, share = table_piece(x, xs, goes_on)
    rises = np.broadcast_to(np.diff(ys, axis=0) / np.diff(xs, axis=0), (len(ys) - 1, len(points)))
    by_height = np.zeros((len(ys), len(points)))
    np.add.at(by_height, (piece, points), adjoint * (1 - share))
    np.add.at(by_height, (piece + 1, points), adjoint * share)
    is_within = goes_on | ((xs[0] <= x) & (x <= xs[-1]))
    return [_chained(adjoint, rises[piece, points] * is_within), None, by_height]


def _variable_slopes(variable: Variable, z: Array, parameters: list[Array]) -> list[Any]:
    """The slopes of the variable in its own score z, then in each of its parameters."""
    marginal = variable.marginal_for(parameters) if variable.is_conditional else variable.marginal
    by_score = (marginal.from_score(z + _STEP) - marginal.from_score(z - _STEP)) / (2 * _STEP)
    slopes: list[Any] = [by_score]
    for place, (name, value) in enumerate(zip(variable.parameter_names, parameters, strict=True)):
        if variable.node.arguments[place].is_constant:
            slopes.append(0.0)
            continue
        # A parameter that may be 0 needs a scale from elsewhere.
        scale = by_score if name in _LOCATIONS else float(name in ("mu_log", "shape"))
        step = _STEP * np.maximum(np.abs(value), scale)
        ahead, behind = (
            variable.marginal_for([*parameters[:place], moved, *parameters[place + 1 :]])
            for moved in (value + step, value - step)
        )
        slopes.append((ahead.from_score(z) - behind.from_score(z)) / (2 * step))
    return slopes
