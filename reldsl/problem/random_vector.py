"""The map between independent standard normal space and the model's variables."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress, pairwise
from typing import NamedTuple

import numpy as np

from reldsl.distributions.copulas import Copula
from reldsl.distributions.fields import modes_behind
from reldsl.distributions.reordering import Reordering
from reldsl.distributions.score_tables import FEWEST_VALUES, MOST_TABLES
from reldsl.distributions.whitening import Whitening
from reldsl.problem.graph import Node, to_rows
from reldsl.problem.variable import Variable
from reldsl.support.arrays import Array

_LONG_VECTOR = 100
# Discrete values beyond this score have less than 1e-17 between them, and count as the last one.
_STEP_REACH = 8.5


class CorrelatedPairs(NamedTuple):
    """Correlations of pairs of elements. Pairs that are missing are independent."""

    names: Sequence[str] = ()
    # A row for each pair, with the places of its two names.
    ends: Array = np.empty((0, 2), int)
    values: Array = np.empty(0)

    @property
    def linked(self) -> set[str]:
        return {*compress(self.names, np.bincount(self.ends.ravel()))}


@dataclass(frozen=True, eq=False)
class RandomVector:
    """Variables under a Gaussian copula, but for those that have one of the other `copulas`.

    Constants take no dimension of standard space. A field takes one for each of its modes, and
    wherever scores go by dimension, its modes stand for its elements.
    """

    variables: tuple[Variable, ...]
    # Those of the Gaussian copula.
    correlations: CorrelatedPairs = field(default_factory=CorrelatedPairs)
    copulas: tuple[Copula, ...] = ()
    # By the name of each field: its elements' scores are this matrix times its modes.
    modes: Mapping[str, Array] = field(default_factory=dict)
    # By the name of each vector that kernels correlate, the coordinates of its points.
    places: Mapping[str, Mapping[str, Array]] = field(default_factory=dict)
    # Points are given in its coordinates. Only the maps from points and their slopes know of it.
    whitening: Whitening | None = None

    @cached_property
    def is_discrete(self) -> Array:
        """For each dimension of standard space, whether its variable is discrete."""
        is_discrete = np.zeros(self.dimension, bool)
        for variable in self.variables:
            is_discrete[self.rows_of[variable.node]] = variable.is_discrete
        return is_discrete

    @cached_property
    def names(self) -> list[str]:
        """One for each dimension of standard space."""
        return [name for variable in self.variables for name in self._names_of(variable)]

    def _names_of(self, variable: Variable) -> list[str]:
        if variable.name in self.modes:
            count = self.modes[variable.name].shape[1]
            return [f"mode {mode} of {variable.name}" for mode in range(1, count + 1)]
        return list(compress(variable.names, variable.is_random))

    @property
    def dimension(self) -> int:
        return len(self.names)

    @cached_property
    def width(self) -> int:
        """The values that a point takes in memory, which a field makes more than its dimensions."""
        fields = (self.modes.get(variable.name) for variable in self.variables)
        return self.dimension + sum(len(f) - f.shape[1] for f in fields if f is not None)

    @cached_property
    def rows_of(self) -> dict[Node, slice]:
        """The dimensions that each variable takes."""
        ends = np.cumsum([0, *(len(self._names_of(v)) for v in self.variables)]).tolist()
        return {
            v.node: slice(*span) for v, span in zip(self.variables, pairwise(ends), strict=True)
        }

    @cached_property
    def fields(self) -> dict[Variable, Array]:
        return {v: self.modes[v.name] for v in self.variables if v.name in self.modes}

    @cached_property
    def copula(self) -> tuple[Array, Array]:
        """The dimensions that are correlated with another, and their correlation matrix."""
        names, ends, values = self.correlations
        place = {name: index for index, name in enumerate(self.names)}
        ends = np.array([place.get(name, -1) for name in names], int)[ends]
        is_kept = (ends >= 0).all(axis=1)
        is_linked = np.bincount(ends[is_kept].ravel()) > 0
        linked, (rows, columns) = (
            np.flatnonzero(is_linked),
            (np.cumsum(is_linked) - 1)[ends[is_kept].T],
        )
        matrix = np.eye(len(linked))
        matrix[rows, columns] = matrix[columns, rows] = values[is_kept]
        return linked, matrix

    @cached_property
    def cholesky(self) -> Array:
        return np.linalg.cholesky(self.copula[1])

    @cached_property
    def copula_blocks(self) -> list[tuple[Array, Copula]]:
        """Each of the other copulas, after the dimensions that it joins."""
        place = {name: index for index, name in enumerate(self.names)}
        joined = [sorted(place[n] for n in copula.names if n in place) for copula in self.copulas]
        pairs = zip(joined, self.copulas, strict=True)
        return [(np.array(rows), copula) for rows, copula in pairs if len(rows) > 1]

    @cached_property
    def dependent(self) -> frozenset[int]:
        """The dimensions that have a correlation or a copula."""
        return frozenset(
            [*self.copula[0], *(row for rows, _ in self.copula_blocks for row in rows)]
        )

    @cached_property
    def has_steps(self) -> bool:
        return any(v.is_discrete and v.is_random.any() for v in self.variables)

    @cached_property
    def reorderings(self) -> dict[Variable, Reordering]:
        """A variable that depends on another must keep its order."""
        listed = [v for v in self.variables if v.family == "Discrete" and not v.is_conditional]
        return {
            v: reordering
            for v in listed
            if v.marginal.is_alike
            and v not in self.fields
            and self.dependent.isdisjoint(self.dimensions_of[v.node])
            and (reordering := Reordering.of(v.marginal))
        }

    def steps(self, variable: Variable, place: int) -> tuple[Array, Array]:
        """The values of a discrete element as they lie along its `axis`, and the edges between."""
        marginal = variable.marginal.element(place)
        if reordering := self.reorderings.get(variable):
            return marginal.steps()[0][reordering.standard.order], reordering.edges
        return marginal.steps(_STEP_REACH)

    def behind(self, dimensions: Array) -> Array:
        """These dimensions, and the earlier ones that reach them through one of the other copulas."""
        for rows, _ in self.copula_blocks:
            last = rows[np.isin(rows, dimensions)].max(initial=-1)
            dimensions = np.union1d(dimensions, rows[rows <= last])
        return dimensions

    def restricted_to(self, nodes: Sequence[Node]) -> "RandomVector":
        return replace(self, variables=tuple(self.among(nodes)))

    def related_to(self, nodes: Sequence[Node]) -> list[Variable]:
        """The variables among these nodes, and all that are not independent of them."""
        owner = {name: variable for variable in self.variables for name in variable.names}
        by_node, links = {v.node: v for v in self.variables}, defaultdict(set)
        owners, ends = [owner[name] for name in self.correlations.names], self.correlations.ends
        # The first element of a variable stands for all, since a vector may have half a million pairs.
        firsts = np.array([*map(owners.index, owners)], int)
        codes = np.unique(firsts[ends] @ [len(owners), 1]).tolist()
        pairs = {(owners[code // len(owners)], owners[code % len(owners)]) for code in codes}
        pairs |= {
            (owner[copula.names[0]], owner[name])
            for copula in self.copulas
            for name in copula.names
        }
        for variable in (variable for variable in self.variables if variable.is_conditional):
            parents = variable.parameter_program.inputs
            pairs |= {(variable, by_node[node]) for node in parents if node in by_node}
        for first, second in pairs:
            links[first].add(second)
            links[second].add(first)
        found, waiting = set(), [by_node[node] for node in nodes if node in by_node]
        while waiting:
            if (variable := waiting.pop()) not in found:
                found.add(variable)
                waiting += links[variable]
        return [variable for variable in self.variables if variable in found]

    def _coloured(self, u: Array) -> Array:
        return u if self.whitening is None else self.whitening.coloured(u)

    @cached_property
    def _places(self) -> dict[Node, int]:
        return {variable.node: place for place, variable in enumerate(self.variables)}

    def among(self, nodes: Iterable[Node]) -> list[Variable]:
        """The variables among these nodes, in their order. It takes no longer for all the others."""
        places = sorted({self._places[node] for node in nodes if node in self._places})
        return [self.variables[place] for place in places]

    def scores(
        self, u: Array, exact: bool = False, only: Sequence[Variable] | None = None
    ) -> dict[Node, Array]:
        """Each variable's normal score. With `exact`, its last bit does not depend on the batch."""
        u = self._coloured(u)
        # Long vectors are computed as fast along either axis, and transposing them is slow.
        is_long = not exact and self.dimension >= _LONG_VECTOR * len(self.variables)
        z = u.T if is_long else np.ascontiguousarray(u.T)
        linked = self.copula[0]
        if len(linked):
            free, z = z[linked], z.copy()
            if exact:
                z[linked] = sum(self.cholesky[:, [j]] * row for j, row in enumerate(free))
            else:
                z[linked] = self.cholesky @ free
        z = self._joined(z)
        values: dict[Node, Array] = {}
        for variable in self.variables if only is None else only:
            scores = z[self.rows_of[variable.node]]
            if (modes := self.fields.get(variable)) is not None:
                parts = (modes[:, [j]] * row for j, row in enumerate(scores))
                scores = sum(parts, np.zeros(1)) if exact else modes @ scores
            elif len(scores) < variable.node.size:
                varying, scores = scores, np.zeros((variable.node.size, len(u)))
                scores[variable.is_random] = varying
            values[variable.node] = scores if variable.node.length else scores[0]
        return values

    def _joined(self, z: Array) -> Array:
        z = z.copy() if self.copula_blocks or self.reorderings else z
        for variable, reordering in self.reorderings.items():
            rows = self.dimensions_of[variable.node]
            z[rows] = reordering.scores(z[rows])
        for rows, copula in self.copula_blocks:
            z[rows] = copula.map.scores(z[rows])
        return z

    @cached_property
    def tabled(self) -> set[Variable]:
        """The variables whose maps may go by tables: the first ones, while there is room for those."""
        found, shapes = set(), set[object]()
        for v in self.variables:
            widest = max((argument.size for argument in v.node.arguments), default=1)
            own = {(v, i) for i in range(widest)} if v.is_conditional else {*v.marginal.shapes}
            if own and len(shapes) + len(own - shapes) <= MOST_TABLES:
                found.add(v)
                shapes |= own
        return found

    def to_physical(
        self, u: Array, exact: bool = False, only: Sequence[Variable] | None = None
    ) -> dict[Node, Array]:
        """Each variable's value, and the `axis` of each discrete one. A simulator's inputs must be `exact`,
        since they are the keys of its runs; else costly maps go by tables. If `only` some are wanted, those
        that they are conditional on must be among them."""
        values = self.scores(u, exact, only)
        for variable in self.variables if only is None else only:
            if variable in self.reorderings:
                coloured = self._coloured(u).T[self.dimensions_of[variable.node]]
                values[variable.axis] = coloured if variable.node.length else coloured[0]
            elif variable.is_discrete:
                values[variable.axis] = values[variable.node]
            marginal, z = variable.marginal_given(values), values[variable.node]
            # At a few points, even a random shape may be the same.
            is_many = (len(u) if variable.is_conditional else z.size) >= FEWEST_VALUES
            by_table = not exact and is_many and variable in self.tabled and marginal.shapes
            values[variable.node] = marginal.tabled(z) if by_table else marginal.from_score(z)
        return values

    def physical_rows(self, u: Array) -> Array:
        """One row a point, and one column for each element of each variable."""
        values = self.to_physical(u)
        return to_rows([values[variable.node] for variable in self.variables], len(u))

    def gradient_from_scores(self, slopes: Mapping[Node, Array], u: Array) -> Array:
        """From slopes in the scores of some variables, the gradient in standard space."""
        gradient, u = np.zeros((self.dimension, len(u))), self._coloured(u)
        for v in self.among(slopes):
            by_element = np.atleast_2d(slopes[v.node])
            gradient[self.rows_of[v.node]] = (
                self.fields[v].T @ by_element if v in self.fields else by_element[v.is_random]
            )
        linked = self.copula[0]
        if len(linked):
            gradient[linked] = self.cholesky.T @ gradient[linked]
        for rows, copula in self.copula_blocks:
            if gradient[rows].any():
                jacobians = copula.jacobians(u.T[rows])
                gradient[rows] = np.einsum("pij,ip->jp", jacobians, gradient[rows])
        return gradient.T if self.whitening is None else self.whitening.stretched(gradient.T)

    def axes(self, dimensions: Array) -> Array:
        """For each of these variables, the unit vector along which its score rises fastest.
        Under one of the other copulas no one direction does, and it is the dimension's own."""
        axes = np.zeros((len(dimensions), self.dimension))
        axes[np.arange(len(dimensions)), dimensions] = 1.0
        linked = self.copula[0]
        if len(linked):
            axes[:, linked] = axes[:, linked] @ self.cholesky
        return axes

    @cached_property
    def dimensions_of(self) -> dict[Node, Array]:
        """For each variable, the dimension of each of its elements; -1 for a constant one, and for
        those of a field."""
        dimensions = {}
        for v in self.variables:
            has_own, start = v.is_random & (v not in self.fields), self.rows_of[v.node].start
            dimensions[v.node] = np.where(has_own, start + np.cumsum(has_own) - 1, -1)
            if v.is_discrete:
                dimensions[v.axis] = dimensions[v.node]
        return dimensions

    def to_standard(self, values: Mapping[Node, Array]) -> Array:
        scores = [
            np.atleast_2d(v.marginal_given(values).score_at(values[v.node]))[v.is_random]
            for v in self.variables
        ]
        scores = [
            modes_behind(self.fields[v], part) if v in self.fields else part
            for v, part in zip(self.variables, scores, strict=True)
        ]
        return self.from_scores(np.concatenate(scores).T)

    def zero_scores(self) -> Array:
        """For each dimension, the score at which its variable is 0; infinite if it never is."""
        scores = np.full(self.dimension, np.inf)
        for v in self.variables:
            if v.has_own_score and v not in self.fields:
                zeros = np.broadcast_to(v.marginal.to_score(np.zeros(1)).ravel(), v.node.size)
                scores[self.rows_of[v.node]] = zeros[v.is_random]
        return np.nan_to_num(scores, nan=np.inf)

    def to_scores(self, u: Array) -> Array:
        """The variables' own normal scores, with one row a point."""
        return self._joined(self.correlated(u).T).T

    def correlated(self, u: Array) -> Array:
        z, linked = u.copy(), self.copula[0]
        if len(linked):
            z[:, linked] = u[:, linked] @ self.cholesky.T
        return z

    def from_scores(self, z: Array) -> Array:
        u, linked = z.copy(), self.copula[0]
        if len(linked):
            u[:, linked] = np.linalg.solve(self.cholesky, z[:, linked].T).T
        for rows, copula in self.copula_blocks:
            u[:, rows] = copula.map.independent(z[:, rows].T).T
        for variable, reordering in self.reorderings.items():
            rows = self.dimensions_of[variable.node]
            u[:, rows] = reordering.independent(z[:, rows])
        return u

    def describe(self, u: Array) -> dict[str, float]:
        """The physical values of one point, by element name."""
        values = self.to_physical(u[None])
        return {
            name: float(value)
            for variable in self.variables
            for name, value in zip(variable.names, values[variable.node].ravel(), strict=True)
        }
