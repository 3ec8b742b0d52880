"""A system's components as functions of standard space, with their gradients."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial

import numpy as np

from reldsl.first_order.search import EXACT, ROUNDED, Differenced
from reldsl.problem.branches import Branch
from reldsl.problem.gradient import Gradient
from reldsl.problem.graph import Node, Program, ancestry, apply, is_source
from reldsl.problem.kinks import Component
from reldsl.problem.operations import STAIRS
from reldsl.responses.gradients import linearised
from reldsl.responses.responses import Evaluated, Responses
from reldsl.support.arrays import Array

_JUMPS = (*STAIRS, "sign", "<", "<=", "==", "!=")
_JUMP_WORDS = {"steps": "quantile or cdf", "variable": "a discrete value"}


class _Shape:
    """A margin that any number of components share, each with its own positions."""

    def __init__(self, responses: Responses, margin: Node) -> None:
        self._vector, self._margin = responses.problem.vector, margin
        self.program = Program([margin])
        self.positions = [node for node in self.program.inputs if node.operation == "position"]
        self.jumps = [node for node in self.program.steps if node.operation in _JUMPS]
        reached = ancestry([margin], lambda node: node.operation == "score")
        self.jumps += [v.node for v in self._vector.among(reached) if v.is_discrete]
        self._reads: dict[Node, tuple[Array, list[tuple[Node, Array]]]] = {}

    @cached_property
    def gradient(self) -> Gradient:
        return Gradient(self._vector, self._margin)

    def dimensions(self, component: Component, root: Node | None = None) -> Array:
        """The dimensions that reach the component's margin, or one node of it."""
        root = root or self._margin
        if root not in self._reads:
            self._reads[root] = self._read_by(root)
        fixed, picked = self._reads[root]
        positions = dict(component.positions)
        found = np.union1d(
            fixed, [dimensions[positions[position]] for position, dimensions in picked]
        )
        return found[found >= 0].astype(int)

    def _read_by(self, root: Node) -> tuple[Array, list[tuple[Node, Array]]]:
        dimensions_of = self._vector.dimensions_of
        fixed, picked = [dimensions_of.get(root, np.empty(0))], []
        for node in ancestry([root], lambda node: node.operation == "score"):
            if node.operation == "score":
                continue
            if node.operation == "variable" and node.detail in self._vector.modes:
                fixed.append(np.arange(self._vector.dimension)[self._vector.rows_of[node]])
            for read in (dimensions_of[a] for a in node.arguments if a in dimensions_of):
                if node.operation == "pick":
                    picked.append((node.arguments[1], read))
                else:
                    fixed.append(np.ravel(read[node.detail] if node.operation == "index" else read))
        return np.concatenate(fixed), picked


class Components:
    """Evaluates any component at any point. Those of one shape are computed together."""

    def __init__(
        self, responses: Responses, exact: bool = False, has_gradients: bool = False
    ) -> None:
        """With `exact`, even a formula with steps gets its own gradients. If its simulators each
        `has_gradients`, a run gives the slopes too."""
        self.has_gradients = has_gradients
        self.responses, self.vector = responses, responses.problem.vector
        self._shapes: dict[Node, _Shape] = {}
        self._opposites: dict[Node, Node] = {}
        nodes = ancestry([responses.problem.margin], is_source)
        has_stairs = any(node.operation in STAIRS for node in nodes)
        # Wide differences see through fine steps, as they do through a simulator's rounding.
        self.is_exact = responses.is_formula and (exact or not has_stairs)
        self.precision = EXACT if self.is_exact else ROUNDED

    def shape(self, component: Component) -> _Shape:
        if component.margin not in self._shapes:
            self._shapes[component.margin] = _Shape(self.responses, component.margin)
        return self._shapes[component.margin]

    def opposite(self, component: Component) -> Component:
        """One that fails where this one does not."""
        if component.margin not in self._opposites:
            self._opposites[component.margin] = apply("negate", component.margin)
        return component._replace(margin=self._opposites[component.margin])

    def dimensions(self, branch: Branch) -> Array:
        """The variables that a branch depends on."""
        direct = np.unique(np.concatenate([self.shape(c).dimensions(c) for c in branch]))
        return self.vector.behind(direct)

    def jumps(self, branch: Branch) -> dict[int, str]:
        """The variables that reach it through a step, each with the word that makes the step."""
        return {
            int(dimension): _JUMP_WORDS.get(node.operation, node.operation)
            if node.operation.isalpha()
            else "if"
            for component, shape in zip(branch, map(self.shape, branch), strict=True)
            for node in shape.jumps
            # A term reads one element of a discrete vector, and not all.
            for dimension in np.intersect1d(
                shape.dimensions(component, node), shape.dimensions(component)
            )
        }


class BranchMargins:
    """Row i is the margins of `branches[i]`, which all have the same number of components.

    Probes of a formula cost nothing that the result rests on, and are not `counted`.
    """

    def __init__(
        self,
        components: Components,
        branches: Sequence[Branch],
        counted: bool = True,
        centres: Array | None = None,
    ) -> None:
        """With `centres`, row i has its origin there."""
        self._components, self._responses = components, components.responses
        self._counted, self._centres, self._width = counted, centres, len(branches[0])
        flat = [component for branch in branches for component in branch]
        numbers: dict[_Shape, int] = {}
        self._numbers = np.array(
            [numbers.setdefault(components.shape(c), len(numbers)) for c in flat]
        )
        self._shapes = list(numbers)
        self._positions: dict[Node, Array] = {}
        for cell, component in enumerate(flat):
            for position, index in component.positions:
                if position not in self._positions:
                    self._positions[position] = np.zeros(len(flat), int)
                self._positions[position][cell] = index

    def _groups(self, rows: Array) -> Iterator[tuple[_Shape, Array, Array, dict[Node, Array]]]:
        """Each shape, with the points and columns that it fills and its positions there."""
        cells = (rows[:, None] * self._width + np.arange(self._width)).ravel()
        order = np.argsort(self._numbers[cells], kind="stable")
        for group in np.split(order, np.flatnonzero(np.diff(self._numbers[cells[order]])) + 1):
            shape = self._shapes[self._numbers[cells[group[0]]]]
            positions = {node: self._positions[node][cells[group]] for node in shape.positions}
            yield shape, group // self._width, group % self._width, positions

    def _shifted(self, points: Array, rows: Array) -> Array:
        return points if self._centres is None else points + self._centres[rows]

    def values(self, points: Array, rows: Array) -> Array:
        responses, points = self._responses, self._shifted(points, rows)
        if self._counted:
            responses.charge(len(points))
        evaluated = responses.recall(points) if responses.is_formula else responses.observe(points)
        return self._of(evaluated, rows)

    def _on_tangent_plane(self, centre: Array, points: Array, rows: Array) -> Array:
        return self._of(linearised(self._responses, centre, self._shifted(points, rows)), rows)

    def _of(self, evaluated: Evaluated, rows: Array) -> Array:
        values = np.empty((len(rows), self._width))
        for shape, members, columns, positions in self._groups(rows):
            where = slice(None) if len(members) == len(rows) and self._width == 1 else members
            sources = (node for node in shape.program.inputs if node not in positions)
            known = {node: evaluated.values[node][..., where] for node in sources}
            part = Evaluated({**known, **positions}, evaluated.verdict[where])
            values[members, columns] = part.margins(shape.program)[0]
        return values

    def jacobians(self, points: Array, rows: Array, values: Array, steps: Array) -> Array:
        if self._components.has_gradients:
            planes = (partial(self._on_tangent_plane, u) for u in self._shifted(points, rows))
            each = zip(planes, *(a[:, None] for a in (points, rows, values, steps)), strict=True)
            return np.concatenate([Differenced(plane).jacobians(*at) for plane, *at in each])
        if not self._components.is_exact:
            return Differenced(self.values).jacobians(points, rows, values, steps)
        points = self._shifted(points, rows)
        jacobians = np.empty((len(points), self._width, points.shape[1]))
        for shape, members, columns, positions in self._groups(rows):
            jacobians[members, columns] = shape.gradient(points[members], positions)
        if self._counted:
            # As many calls as forward differences would take.
            self._responses.charge(int(jacobians.any(axis=1).sum()))
        return jacobians
