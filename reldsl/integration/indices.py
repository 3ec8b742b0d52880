"""Sobol indices of groups of variables that are independent of one another, given the evidence.

A is an importance sample and B a plain one. With g = f - E f and V = E g², a group has
    first = E[g(A) (f(B with the group from A) - f(B))] / V
    total = E[g(A) (f(A) - f(A with the group from B))] / V.
The usual estimator of the total, Jansen's, needs fewer points. But it is a square, and so would miss
a rare loss in B that no weight makes up for.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from reldsl.integration.statistics import (
    Figures,
    Found,
    Replicate,
    ValueReader,
    Weighted,
    even_noise,
)
from reldsl.problem.graph import Node, ancestry
from reldsl.problem.problem import Problem
from reldsl.problem.shown import Measure
from reldsl.responses.responses import Responses
from reldsl.sampling.mixture import Mixture
from reldsl.sampling.sample import systematic
from reldsl.support.arrays import Array

# Each takes two more points for each of the sample. With more, every vector is one group.
MOST_GROUPS = 100


class Group(NamedTuple):
    name: str
    # The names of its dimensions of standard space.
    members: list[str]


def groups_of(problem: Problem) -> list[Group]:
    """Those of all the declared variables, in their order."""
    groups = _groups(problem, joins_vectors=False)
    return groups if len(groups) <= MOST_GROUPS else _groups(problem, joins_vectors=True)


def _groups(problem: Problem, joins_vectors: bool) -> list[Group]:
    vector, evidence = problem.declared, problem.evidence
    rows = {node: [*range(vector.dimension)[own]] for node, own in vector.rows_of.items()}

    def behind(nodes: Sequence[Node]) -> list[int]:
        return [row for node in ancestry(nodes) for row in rows.get(node, ())]

    linked, matrix = vector.copula
    sets = [
        *linked[np.argwhere(matrix)].tolist(),
        *(own.tolist() for own, _ in vector.copula_blocks),
    ]
    for variable in vector.variables:
        if joins_vectors or variable.is_conditional or variable in vector.fields:
            sets.append(behind([variable.node]))
    if evidence:
        sets += [behind([condition]) for condition in evidence.conditions]
        sets += [behind(own.variable.node.arguments) for own in evidence.measurements]
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    pairs = np.array([(own[0], row) for own in sets for row in own], int).reshape(-1, 2)
    links = coo_array((np.ones(len(pairs)), pairs.T), (vector.dimension,) * 2)
    labels = connected_components(links, directed=False)[1]
    names, members = defaultdict(list), defaultdict(list)
    for variable in vector.variables:
        own = rows[variable.node]
        is_whole = len({*labels[own]}) == 1
        for row in own:
            members[labels[row]].append(vector.names[row])
            names[labels[row]].append(variable.name if is_whole else vector.names[row])
    return [Group(", ".join(dict.fromkeys(names[label])), members[label]) for label in members]


class SobolIndices:
    """Estimates the first-order index of each group, and then the total one of each."""

    def __init__(self, responses: Responses, measures: Sequence[Measure]) -> None:
        self.measures, self.reader = measures, ValueReader(responses, (m.value for m in measures))
        problem = responses.problem
        self._groups, names = groups_of(problem), np.array(problem.vector.names)
        # For each measure and group, whether that reaches its value.
        reached = [{*problem.declared.restricted_to(ancestry([m.value])).names} for m in measures]
        self._reaches = np.array(
            [[not r.isdisjoint(g.members) for g in self._groups] for r in reached]
        )
        self._is_used = self._reaches.any(axis=0)
        self._masks = np.array([np.isin(names, g.members) for g in self._groups])[
            self._is_used, None
        ]
        self.cost = 2 * len(self._masks) + 2
        self._evidence = ValueReader(responses, ()) if problem.evidence else None

    def batch(self, mixture: Mixture, size: int, rng: np.random.Generator) -> Replicate:
        noise = even_noise(size, 2 * mixture.dimension, rng)
        a, b = mixture.sample(size, rng, noise[:, ::2]), noise[:, 1::2]
        if self._evidence:
            # The posterior is a product over the groups, so their columns can be mixed as the prior's can.
            drawn = Replicate(points := mixture.sample(size, rng), mixture.log_weights(points))
            weights = drawn.weights(self._evidence.at(points))[0]
            b = rng.permutation(points[systematic(weights + 1e-300, size, rng)])
        mixed = (*np.where(self._masks, a, b), *np.where(self._masks, b, a))
        return Replicate(np.vstack([a, b, *mixed]), mixture.log_weights(a))

    @np.errstate(all="ignore")
    def figures(self, batch: Replicate, found: Found) -> dict[Measure, Figures]:
        figures, weights = {}, batch.weights(found)
        for measure, reaches in zip(self.measures, self._reaches, strict=True):
            values = found.values[measure.value].reshape(len(weights), self.cost, -1)
            a, b, (kept, swapped) = (
                values[:, :1],
                values[:, 1:2],
                np.split(values[:, 2:], 2, axis=1),
            )
            sample = Weighted(a, weights)
            indices = np.zeros((len(weights), 2, len(self._groups)))
            for row, changes in enumerate((kept - b, a - swapped)):
                terms = np.nan_to_num(sample.deviations / sample.std[..., None] * changes)
                indices[:, row, self._is_used] = sample.mean_of(terms) / sample.std
            indices = (indices * reaches).reshape(len(weights), -1)
            figures[measure] = Figures(*np.broadcast_arrays(indices, 1.0, sample.undefined))
        return figures


def indices_by_group(problem: Problem, values: Array) -> dict[str, dict[str, float]]:
    """The entries of a reading of indices, by their kind and the name of their group."""
    names = [group.name for group in groups_of(problem)]
    rows = np.broadcast_to(values, 2 * len(names)).reshape(2, -1).tolist()
    return {
        kind: dict(zip(names, row, strict=True))
        for kind, row in zip(("first", "total"), rows, strict=True)
    }
