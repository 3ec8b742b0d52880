"""A formula's margin, with runs of like scalars rolled up into vectors.

`x1 + x2 + ... + x100` is 200 small array operations and `sum(x)` two large ones, which is several
times faster. The two differ in rounding only, so a simulator's inputs are never computed this way.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable
from dataclasses import replace
from functools import reduce

import numpy as np

from reldsl.problem.graph import Node, Program, ancestry, apply, constant, is_elementwise, is_source
from reldsl.problem.random_vector import RandomVector
from reldsl.problem.variable import Variable
from reldsl.support.arrays import Array
from reldsl.support.memory import FEWEST_IN_A_PASS, Room
from reldsl.support.threads import map_on_cores

# With fewer like items, gathering them costs as much as it saves.
_FEWEST = 8
# Terms are rolled by recursion, and like terms are seldom deeper than this.
_DEEPEST = 16
_REDUCTION_OF = {"+": "sum", "-": "sum", "*": "prod", "min": "least", "max": "greatest"}

# An operand of a chain such as a + b - c, and whether it is subtracted.
Operand = tuple[Node, bool]


class RolledMargin:
    """Points of standard space to the margin; safe to call from several threads."""

    def __init__(self, vector: RandomVector, margin: Node) -> None:
        variables, elements, dimensions = _stacked(vector)
        self._vector = replace(vector, variables=variables, whitening=None)
        self._whitening = vector.whitening
        self._order = None if dimensions == sorted(dimensions) else np.array(dimensions)
        self._program = Program([_Roller(elements).rewrite(margin)])
        widest = max(self._program.widest, *(variable.node.size for variable in variables))
        self._pass = Room.PASS.rows(widest, FEWEST_IN_A_PASS)

    def __call__(self, u: Array) -> Array:
        if len(u) <= self._pass:
            return self._margin(u)
        passes = [u[start : start + self._pass] for start in range(0, len(u), self._pass)]
        return np.concatenate(map_on_cores(self._margin, passes))

    def _margin(self, u: Array) -> Array:
        u = u if self._whitening is None else self._whitening.coloured(u)
        ordered = u if self._order is None else u.T[self._order].T
        return self._program(self._vector.to_physical(ordered), len(u))[0]


def _stacked(vector: RandomVector) -> tuple[tuple[Variable, ...], dict[Node, Node], list[int]]:
    """The variables with like scalars made one vector, each scalar's element, and the dimension
    of standard space that each new one was."""
    parents = set(ancestry(a for variable in vector.variables for a in variable.node.arguments))
    tied = vector.correlations.linked
    tied |= {name for copula in vector.copulas for name in copula.names}
    groups: dict[Hashable, list[Variable]] = defaultdict(list)
    for v in vector.variables:
        is_plain = not (v.node.length or v.is_conditional or v.node in parents)
        can_stack = is_plain and v.is_random.all() and v.name not in tied
        groups[(v.family, v.form, v.parameter_names) if can_stack else v].append(v)
    places = range(vector.dimension)
    variables, dimensions, elements = [], [], dict[Node, Node]()
    for group in groups.values():
        dimensions += [place for v in group for place in places[vector.rows_of[v.node]]]
        if len(group) < _FEWEST:
            variables += group
            continue
        columns = zip(*(v.node.arguments for v in group), strict=True)
        node = Node("variable", tuple(map(_constants, columns)), len(group))
        variables.append(replace(group[0], node=node))
        elements |= {v.node: apply("index", node, detail=i) for i, v in enumerate(group)}
    return tuple(variables), elements, dimensions


def _constants(nodes: tuple[Node, ...]) -> Node:
    values = [node.detail[0] for node in nodes]
    return nodes[0] if len(set(values)) == 1 else constant(values)


class _Roller:
    def __init__(self, elements: dict[Node, Node]) -> None:
        self._new = dict(elements)
        # Scalars of one shape differ only in their constants and in the elements that they read.
        self._shapes: dict[Hashable, int] = {}
        self._shape: dict[Node, tuple[int, int]] = {}
        self._rolled: dict[tuple[Node, ...], Node] = {}

    def rewrite(self, margin: Node) -> Node:
        nodes = ancestry([margin], is_source)
        uses = Counter(argument for node in nodes for argument in node.arguments)
        inner = {
            argument
            for node in nodes
            for argument in node.arguments
            if _chain_of(node) and _chain_of(argument) == _chain_of(node) and uses[argument] == 1
        }
        for node in nodes:
            if is_source(node) or node.is_constant:
                self._new.setdefault(node, node)
            else:
                arguments = tuple(self._new[argument] for argument in node.arguments)
                self._new[node] = replace(node, arguments=arguments)
                if _chain_of(node) and node not in inner:
                    self._new[node] = self._chain(node, inner) or self._new[node]
                elif node.operation == "vector":
                    self._new[node] = self._listed(arguments) or self._new[node]
            self._note_shape(self._new[node])
        return self._new[margin]

    def _note_shape(self, node: Node) -> None:
        key: Hashable = node
        depth = 0
        if node.length is None and node.is_constant:
            key = "constant"
        elif node.length is None and node.operation == "index":
            key = "index", node.arguments[0]
        elif node.length is None and is_elementwise(node):
            shapes = [self._shape.get(argument, (id(argument), 0)) for argument in node.arguments]
            if (deepest := max(depth for _, depth in shapes)) < _DEEPEST:
                key, depth = (node.operation, node.is_stepped, *shapes), deepest + 1
        self._shape[node] = self._shapes.setdefault(key, len(self._shapes)), depth

    def _listed(self, items: tuple[Node, ...]) -> Node | None:
        """A list such as [x1, x2, ...] as one vector; None unless its items are alike."""
        is_run = len(items) >= _FEWEST and len({self._shape[item] for item in items}) == 1
        return rolled if is_run and (rolled := self._roll(items)).length else None

    def _chain(self, root: Node, inner: set[Node]) -> Node | None:
        """The chain with each run of like operands as one reduction; None if it has no run."""
        groups: dict[tuple[Hashable, bool], list[Node]] = defaultdict(list)
        for node, is_subtracted in _operands(root, inner):
            groups[self._shape[self._new[node]], is_subtracted].append(self._new[node])
        parts: list[Node] = []
        has_run = False
        for (_, is_subtracted), group in groups.items():
            if len(group) >= _FEWEST and (terms := self._roll(tuple(group))).length:
                group, has_run = [apply(_chain_of(root), terms)], True
            parts += [apply("negate", node) if is_subtracted else node for node in group]
        operation = root.operation.replace("-", "+")
        return reduce(lambda a, b: apply(operation, a, b), parts) if has_run else None

    def _roll(self, nodes: tuple[Node, ...]) -> Node:
        """One vector for scalars of one shape, or the scalar itself if they are all the same."""
        first = nodes[0]
        if len(set(nodes)) == 1:
            return first
        if first.is_constant:
            return _constants(nodes)
        if first.operation == "index":
            rows = np.array([node.detail for node in nodes])
            detail = slice(rows[0], rows[-1] + 1) if (np.diff(rows) == 1).all() else rows
            return Node("index", first.arguments, len(nodes), detail)
        if nodes not in self._rolled:
            columns = zip(*(node.arguments for node in nodes), strict=True)
            rolled = apply(first.operation, *map(self._roll, columns))
            self._rolled[nodes] = replace(rolled, is_stepped=first.is_stepped)
        return self._rolled[nodes]


def _chain_of(node: Node) -> str:
    # Regrouping a stepped sum would lose its ties.
    is_tied = node.is_stepped and node.operation in ("+", "-")
    return "" if node.length or is_tied else _REDUCTION_OF.get(node.operation, "")


def _operands(root: Node, inner: set[Node]) -> list[Operand]:
    found, waiting = [], [(root, False)]
    while waiting:
        node, is_subtracted = waiting.pop()
        if node is root or node in inner:
            for place, argument in reversed(list(enumerate(node.arguments))):
                waiting.append((argument, is_subtracted != (node.operation == "-" and place == 1)))
        else:
            found.append((node, is_subtracted))
    return found
