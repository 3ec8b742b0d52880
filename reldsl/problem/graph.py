"""Expressions as a graph of array operations.

A scalar has shape (points,) and a vector (length, points); a constant has one point.
NaN means undefined. A condition is 1, 0 or NaN.
"""

from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import count
from operator import itemgetter
from typing import Any

import numpy as np

from reldsl.errors import Span
from reldsl.problem.operations import (
    CHOICES,
    ELEMENTWISE_OPERATIONS,
    MAPS,
    OPERATIONS,
    REDUCTIONS,
    STAIRS,
    TABLES,
    picked,
    ranked,
)
from reldsl.support.arrays import Array, without_rounding
from reldsl.support.memory import FEWEST_IN_A_PASS, Room

# The detail of an "interp" whose model does not say that it is meant to stay level.
UNSAID_ENDS = "unsaid ends"
# A place this near to the end of a table, in its span, is at that end.
_ROUNDING = 1e-9
_KEEP_WHOLE = (
    *("+", "-", "*", "negate", "square", "abs", "min", "max", "least", "greatest", "ranked"),
    *("sum", "prod", "cumsum", "sort", "vector", "index", "if"),
)

_serials = count()


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    operation: str
    arguments: tuple["Node", ...] = ()
    length: int | None = None
    # A constant's value, a leaf's owner, an index, a rank or a function.
    detail: Any = None
    span: Span | None = None
    # The name of a threshold on which this value depends, if any.
    threshold: str = ""
    # It takes some values with a probability above 0, as a count or a value that is cut off does.
    # In a sum or difference of two such values, what cancels but for rounding is exactly 0.
    is_stepped: bool = False
    # Arguments exist before their users, so this sorts any set of nodes for evaluation.
    serial: int = field(default_factory=lambda: next(_serials), init=False)

    @property
    def is_constant(self) -> bool:
        return self.operation == "constant"

    @property
    def size(self) -> int:
        return self.length or 1


def is_elementwise(node: Node) -> bool:
    return node.operation in ELEMENTWISE_OPERATIONS


def function_of(node: Node) -> Callable[..., Array]:
    """What gives a node's value from those of its arguments."""
    if node.operation == "constant":
        return lambda: node.detail
    if node.operation == "index":
        return itemgetter(node.detail)
    if node.operation in MAPS:
        return node.detail
    if node.operation == "ranked":
        return partial(ranked, node.detail)
    operation = picked if node.operation == "pick" else OPERATIONS[node.operation]
    if node.is_stepped and node.operation in ("+", "-"):
        return lambda a, b: without_rounding(operation(a, b), a, b)
    return operation


def compute(node: Node, arguments: list[Array]) -> Array:
    return function_of(node)(*arguments)


def constant(value: Any, span: Span | None = None, threshold: str = "") -> Node:
    array = np.asarray(value, dtype=float)
    length = len(array) if array.ndim else None
    return Node("constant", (), length, array[..., None], span, threshold)


def apply(operation: str, *arguments: Node, detail: Any = None, span: Span | None = None) -> Node:
    """A new node, folded to a constant where it can be. Lengths must already agree."""
    length = next((node.length for node in arguments if node.length), None)
    if operation == "vector":
        length = len(arguments)
    elif operation == "index":
        length = detail.stop - detail.start if isinstance(detail, slice) else None
    elif operation in TABLES:
        length = arguments[0].length
    elif operation in REDUCTIONS or operation == "pick":
        length = None
    threshold = next((node.threshold for node in arguments if node.threshold), "")
    node = Node(operation, arguments, length, detail, span, threshold, _steps(operation, arguments))
    if any(argument.operation == "matrix" for argument in arguments):
        return _of_large_matrices(node)
    if all(argument.is_constant for argument in arguments):
        with np.errstate(all="ignore"):
            value = compute(node, [argument.detail for argument in arguments])
        return constant(value[..., 0], span, threshold)
    if operation == "^" and arguments[1].is_constant and arguments[1].length is None:
        return _small_power(node, float(arguments[1].detail[0]))
    return node


def _steps(operation: str, arguments: tuple[Node, ...]) -> bool:
    """Whether the result is stepped. Constants alone are not, or 1 - 1e-13 would tie with 1."""
    if all(argument.is_constant for argument in arguments):
        return False
    values = arguments[1:] if operation == "if" else arguments
    are_stepped = (value.is_stepped or value.is_constant for value in values)
    is_level = operation in (*STAIRS, *TABLES, "sign")
    return is_level or (any if operation in CHOICES else all)(are_stepped)


def _of_large_matrices(node: Node) -> Node:
    """A "matrix" is too large to hold. Its detail gives the entries at some rows and columns."""
    if node.operation == "index":
        matrix = node.arguments[0]
        return constant(matrix.detail(np.array(node.detail), np.arange(matrix.size)), node.span)

    def entries(rows: Array, columns: Array) -> Array:
        values = [a.detail if a.is_constant else a.detail(rows, columns) for a in node.arguments]
        with np.errstate(all="ignore"):
            return compute(node, values)

    return Node("matrix", (), node.length, entries, node.span, node.threshold)


def _small_power(node: Node, exponent: float) -> Node:
    """Multiplying is many times faster than the general power."""
    if exponent not in (2, 3, 4):
        return node
    base = node.arguments[0]
    square = replace(node, operation="square", arguments=(base,))
    if exponent == 2:
        return square
    return apply("*", square, base if exponent == 3 else square, span=node.span)


def ancestry(roots: Iterable[Node], stop: Callable[[Node], bool] = lambda _: False) -> list[Node]:
    """The roots and all they depend on, in evaluation order; nothing behind a `stop` node."""
    found: set[Node] = set()
    waiting = list(roots)
    while waiting:
        node = waiting.pop()
        if node not in found:
            found.add(node)
            if not stop(node):
                waiting.extend(node.arguments)
    return sorted(found, key=lambda node: node.serial)


def substitute(root: Node, old: Node, new: Node) -> Node:
    """Puts one node for another in the formulas. A simulator or a distribution keeps the old one."""
    rebuilt = {old: new}
    for node in ancestry([root], lambda node: node.serial <= old.serial or is_source(node)):
        if not (node is old or is_source(node)) and any(a in rebuilt for a in node.arguments):
            arguments = tuple(rebuilt.get(argument, argument) for argument in node.arguments)
            rebuilt[node] = replace(node, arguments=arguments)
    return rebuilt.get(root, root)


def unconverted(node: Node) -> Node:
    """The value before any change of unit."""
    return node.arguments[0] if node.operation == "convert" else node


def converted_back(node: Node, values: Array) -> Array:
    """From a node's values, those of the `unconverted` one."""
    if node.operation != "convert":
        return values
    _, factor, offset = node.arguments
    return (values - offset.detail) / factor.detail


def with_unconverted(values: Mapping[Node, Array]) -> dict[Node, Array]:
    """These values, and those of their nodes before any change of unit."""
    return {unconverted(node): converted_back(node, x) for node, x in values.items()} | {**values}


def is_source(node: Node) -> bool:
    """Values that come from outside the formulas: random variables and their scores, simulator
    outputs, shown statistics, and the positions at which a "pick" reads a vector."""
    return node.operation in ("variable", "score", "output", "statistic", "position")


def is_beyond_table(x: Array, places: Node, heights: Node, inset: float = 0.0) -> Array:
    """Past an end at which a table still rises or falls. `inset` moves the ends in by a part of its span."""
    first, last = places.detail[[0, -1], 0]
    slopes = np.diff(heights.detail[:, 0])[[0, -1]] if heights.is_constant else (1, 1)
    slack = (inset - _ROUNDING) * (last - first)
    return (x < first + slack) & bool(slopes[0]) | (x > last - slack) & bool(slopes[1])


def is_whole_number(value: Node, counts: Container[Node], may_be_fixed: bool = False) -> bool:
    """Whether it is always a whole number, because of `round` or of the variables that are `counts`.

    Other whole numbers, such as a constant, are not unless it `may_be_fixed`: a program may rely on
    their decimal point.
    """
    whole: set[Node] = set()
    counted: set[Node] = set()
    for node in ancestry([value], lambda node: node.operation not in _KEEP_WHOLE):
        parts = node.arguments[1:] if node.operation == "if" else node.arguments
        if node.operation == "round" or node in counts:
            whole.add(node)
            counted.add(node)
        elif node.operation in _KEEP_WHOLE and whole.issuperset(parts):
            whole.add(node)
            counted.update([node] if counted.intersection(parts) else [])
        elif node.is_constant and (node.detail == node.detail.round()).all():
            whole.add(node)
    return value in (whole if may_be_fixed else counted)


def needs_simulator(node: Node) -> bool:
    return any(source.operation == "output" for source in ancestry([node]))


class Program:
    """Computes some nodes from given ones, in a flat loop that frees each value after use."""

    def __init__(self, results: Iterable[Node], given: Callable[[Node], bool] = is_source) -> None:
        self.results = tuple(results)
        nodes = ancestry(self.results, given)
        self.inputs = [node for node in nodes if given(node)]
        self.steps = [node for node in nodes if not given(node)]
        self._constants = {node: node.detail for node in self.steps if node.is_constant}

    @cached_property
    def _plan(self) -> list[tuple[Node, Callable[..., Array], list[Node]]]:
        """Each node that is computed, its function, and the values that are spent after it."""
        last_user = {argument: node for node in self.steps for argument in node.arguments}
        spent: dict[Node, list[Node]] = {node: [] for node in self.steps if not node.is_constant}
        for argument in last_user.keys() - {*self.results, *self._constants}:
            spent[last_user[argument]].append(argument)
        return [(node, function_of(node), own) for node, own in spent.items()]

    @cached_property
    def widest(self) -> int:
        """The length of its longest vector."""
        return max((node.size for node in (*self.inputs, *self.steps)), default=1)

    def __call__(self, known: Mapping[Node, Array], points: int) -> list[Array]:
        if points * self.widest > Room.BLOCK.values and points > FEWEST_IN_A_PASS:
            blocks = Room.PASS.blocks(points, self.widest, FEWEST_IN_A_PASS)
            parts = (
                self(at_points(known, self.inputs, own), own.stop - own.start) for own in blocks
            )
            return [np.concatenate(own, axis=-1) for own in zip(*parts, strict=True)]
        values = self.trace(known, keep=False)
        shapes = [(node.length, points) if node.length else (points,) for node in self.results]
        return [
            values[node] if values[node].shape == shape else np.broadcast_to(values[node], shape)
            for node, shape in zip(self.results, shapes, strict=True)
        ]

    def trace(self, known: Mapping[Node, Array], keep: bool = True) -> dict[Node, Array]:
        values = {node: known[node] for node in self.inputs} | self._constants
        value_of = values.__getitem__
        with np.errstate(all="ignore"):
            for node, function, spent in self._plan:
                values[node] = function(*map(value_of, node.arguments))
                for argument in () if keep else spent:
                    del values[argument]
        return values


def at_points(
    values: Mapping[Node, Array], nodes: Iterable[Node], rows: slice
) -> dict[Node, Array]:
    """These nodes' values at some of their points. One that is the same at all stays as it is."""
    return {n: values[n] if values[n].shape[-1] == 1 else values[n][..., rows] for n in nodes}


def undefined_origin(root: Node, values: Mapping[Node, Array]) -> Node:
    """The node at which the NaN of one traced point first arises."""
    node = root
    while not is_source(node):
        arguments = node.arguments
        if node.operation == "if" and node.arguments[0].length is None:
            condition = values[arguments[0]][0]
            arguments = (arguments[0], arguments[1 if condition == 1 else 2])
        causes = [argument for argument in arguments if np.isnan(values[argument]).any()]
        if not causes:
            break
        node = causes[0]
    return node


def to_rows(values: Iterable[Array], points: int) -> Array:
    """Scalars and vectors side by side, as a matrix with one row a point."""
    columns = [np.atleast_2d(value) for value in values]
    return np.ascontiguousarray(np.concatenate(columns).T) if columns else np.empty((points, 0))


def from_rows(nodes: Iterable[Node], rows: Array) -> dict[Node, Array]:
    values, start = {}, 0
    for node in nodes:
        block = rows[:, start : start + node.size].T
        values[node] = np.ascontiguousarray(block if node.length else block[0])
        start += node.size
    return values
