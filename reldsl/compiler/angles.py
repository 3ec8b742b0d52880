"""Warns of an angle in degrees where a function takes radians."""

import numpy as np

from reldsl.compiler.scope import Scope
from reldsl.compiler.vectors import is_matrix
from reldsl.errors import Span
from reldsl.problem.graph import Node, Program, ancestry, is_source
from reldsl.problem.random_vector import RandomVector

# In radians, sin and cos are seldom wanted beyond a full turn, nor tan beyond its first pole.
_LARGEST_IN_RADIANS = {"sin": 2 * np.pi, "cos": 2 * np.pi, "tan": np.pi / 2}
_FULL_TURN = 360
# As in sin(2 * theta). A larger factor makes a phase, as in sin(2 * pi * t).
_LARGEST_FACTOR = 2.0
_PLAIN = ("+", "-", "*", "/", "negate", "index", "vector", "constant", "variable", "min", "max")
_MOST_NODES = 40


def check_angle(scope: Scope, function: str, angle: Node, span: Span) -> None:
    if function not in _LARGEST_IN_RADIANS or is_matrix(angle):
        return
    nodes = ancestry([angle], is_source)
    if len(nodes) > _MOST_NODES or not all(map(_keeps_units, nodes)):
        return
    sources = [node for node in nodes if is_source(node)]
    variables = [scope.variables.get(n.detail) for n in ancestry(sources) if is_source(n)]
    if None in variables:
        return
    vector = RandomVector(tuple(filter(None, variables)))
    medians = vector.to_physical(np.zeros((1, vector.dimension))) if variables else {}
    value = float(np.abs(Program([angle])(medians, 1)[0]).max())
    # A constant that came from pi has endless digits; an angle in degrees is a round number.
    parts = [float(np.abs(medians[node]).max()) for node in sources] or [value]
    least = _LARGEST_IN_RADIANS[function]
    is_round = bool(sources) or round(value, 2) == value
    if is_round and least < value <= _FULL_TURN and least < max(parts) <= _FULL_TURN:
        scope.warn(
            span,
            f"{function} takes radians, and this angle of about {value:.3g} looks like degrees",
            "if it is in degrees, declare it in [deg], or write radians(...)",
        )


def _keeps_units(node: Node) -> bool:
    """Sums of angles and small multiples do. A product of two variables is a phase, as ω t is."""
    if node.operation != "*":
        return node.operation in _PLAIN
    return any(a.is_constant and np.abs(a.detail).max() <= _LARGEST_FACTOR for a in node.arguments)
