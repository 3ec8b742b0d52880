"""Vectors and matrices: writing them out, and which of them can be combined.

A matrix is always a constant. It serves as a correlation, and takes element-wise arithmetic. A large
one is never held whole: its entries are computed where they are needed.
"""

from collections.abc import Sequence

import numpy as np

from reldsl.errors import Fault, Span
from reldsl.language.compiler.scope import Scope, Value
from reldsl.language.compiler.unit_rules import alike
from reldsl.language.syntax import tree
from reldsl.language.syntax.parser import decimal_comma
from reldsl.problem.graph import Node, apply, constant

# Working through this many entries of a matrix takes as long as compiling one operation.
_ENTRIES_AN_OPERATION = 1000
# A matrix is held whole up to this size, which takes 8 MB.
LARGEST_WHOLE = 1000


def is_matrix(node: Node) -> bool:
    return node.operation == "matrix" or (node.is_constant and node.detail.ndim == 3)


def note_places(scope: Scope, matrix: Node, operands: Sequence[Value]) -> None:
    """A matrix has the coordinates of the kernels that it is made of."""
    for operand in operands:
        if places := scope.places.get(operand.node):
            scope.places[matrix] = {**scope.places.get(matrix, {}), **places}


def refuse_matrix(value: Value, purpose: str) -> None:
    if is_matrix(value.node):
        help = "a matrix serves as a correlation; C[2] is its second row"
        raise Fault(f"{purpose} cannot be a matrix", help, value.span)


def refuse_threshold(node: Node, span: Span | None, target: str) -> None:
    if node.threshold:
        raise Fault(
            f"threshold '{node.threshold}' reaches {target}",
            f"a threshold may reach limit states only; write 'const {node.threshold} = ...'",
            span,
        )


def check_lengths(scope: Scope, values: Sequence[Value], span: Span) -> None:
    """Checks that the lengths suit one another for an operation element by element."""
    nodes = [value.node for value in values]
    lengths = sorted({node.length for node in nodes if node.length})
    if any(map(is_matrix, nodes)):
        if len(lengths) > 1 or not all(
            is_matrix(n) or (n.is_constant and not n.length) for n in nodes
        ):
            message = "a matrix combines only with constant numbers, and matrices of its size"
            raise Fault(message, "C[2] is its second row", span)
        charge_matrix(scope, lengths[0], span)
    if len(lengths) > 1:
        message = f"vectors of length {lengths[0]} and {lengths[1]} cannot be combined"
        raise Fault(message, "give them one length, or take a slice such as P[1:3]", span)


def charge_matrix(scope: Scope, size: int, span: Span) -> None:
    scope.spend(min(size, LARGEST_WHOLE) ** 2 // _ENTRIES_AN_OPERATION, span)


def listed(scope: Scope, vector: tree.Vector, values: list[Value], span: Span) -> Value:
    if not values:
        raise Fault("a vector cannot be empty", "list its elements, as in [1, 2, 3]")
    nodes, unit = alike(scope, values, "put these in one vector")
    if all(n.is_constant and n.length == len(nodes) and not is_matrix(n) for n in nodes):
        threshold = next((node.threshold for node in nodes if node.threshold), "")
        return Value(constant(np.array([n.detail[:, 0] for n in nodes]), span, threshold), unit)
    for item, node in zip(vector.items, nodes, strict=True):
        if node.length:
            help = "list the elements one by one; a matrix is square and constant"
            raise Fault("an element cannot be a vector", help, item.span)
    text = scope.source.text
    commas = [decimal_comma(text, item.span.start) for item in vector.items[1:]]
    is_spaced = [text[item.span.start - 1].isspace() for item in vector.items[1:]]
    if any(is_spaced) and (comma := next(filter(None, commas), None)) and comma.span:
        message = f"this is read as two of the vector's {len(nodes)} values"
        scope.warn(comma.span, message, f"if it has a decimal comma, {comma.help}")
    return Value(apply("vector", *nodes, span=span), unit)
