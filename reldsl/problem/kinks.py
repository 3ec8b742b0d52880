"""Splits a margin at one min, max, abs, sign, if, at_least or discrete variable, into margins
that lack it.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import NamedTuple

import numpy as np

from reldsl.problem.graph import (
    Node,
    Program,
    ancestry,
    apply,
    constant,
    is_elementwise,
    is_source,
    substitute,
)
from reldsl.problem.random_vector import RandomVector
from reldsl.problem.variable import Variable
from reldsl.support.arrays import Array

# --- A discrete variable as cases: each of its values, where its score lies between two others.
# Within a case nothing jumps, so a chain or a search has slopes to follow, even to a rare value.

# The margins that all fail where the case holds, and the variable's value there.
Case = tuple[tuple[Node, ...], Node]

# With more values than this the steps are fine enough to be followed like a slope.
MOST_VALUES = 40
# Every combination of values is a margin of its own, with a search for its design point.
MOST_COMBINATIONS = 200


class StepCases:
    def __init__(self, vector: RandomVector) -> None:
        self._vector = vector
        self._discrete = {v.node: v for v in vector.variables if v.is_discrete}
        self._known: dict[object, list[Case]] = {}

    def key(self, node: Node) -> tuple[Node, object] | None:
        """A key that all scalars share which are one and the same discrete element."""
        if node.length:
            return None
        if node.operation in ("index", "pick") and node.arguments[0] in self._discrete:
            return node.arguments[0], node.detail if node.operation == "index" else node.arguments[
                1
            ]
        return (node, None) if node in self._discrete else None

    def cases(self, node: Node) -> list[Case]:
        """The cases of a discrete element; none if the node is no such, or has too many values."""
        if (key := self.key(node)) is None:
            return []
        if key not in self._known:
            self._known[key] = self._cases(node, self._discrete[key[0]], key[1])
        return self._known[key]

    def _cases(self, node: Node, variable: Variable, place: object) -> list[Case]:
        score = variable.axis
        if place is not None:
            score = apply(node.operation, score, *node.arguments[1:], detail=node.detail)
        if variable.is_conditional:
            return _conditional_cases(variable, score)
        if isinstance(place, Node) and not variable.marginal.is_alike:
            return []
        values, edges = self._vector.steps(variable, place if isinstance(place, int) else 0)
        return (
            _between(score, values, [*map(constant, edges)]) if len(values) <= MOST_VALUES else []
        )

    def unresolved(self, margin: Node) -> list[Variable]:
        """The discrete variables that cases cannot take out of this margin."""
        nodes = ancestry([margin]) if self._discrete else []
        hidden = ancestry(
            a for n in nodes if n.operation in ("variable", "output") for a in n.arguments
        )
        left = {*hidden} | {
            argument
            for node in nodes
            for argument in node.arguments
            if argument.length and not self.key(node)
        }
        counts = {key: len(self.cases(node)) for node in nodes if (key := self.key(node))}
        left |= {key[0] for key, count in counts.items() if not count}
        if prod(filter(None, counts.values())) > MOST_COMBINATIONS:
            left |= {key[0] for key in counts}
        return [v for node, v in self._discrete.items() if node in left and v.is_random.any()]


def _conditional_cases(variable: Variable, score: Node) -> list[Case]:
    """The cases of a conditional variable: only for a yes or no, whose one step has a plain formula."""
    if variable.family != "Bernoulli" or variable.node.length or variable.parameter_names != ("p",):
        return []
    edge = apply("negate", apply("normal_quantile", _within_reach(variable.node.arguments[0])))
    return _between(score, (0.0, 1.0), [edge])


def _within_reach(p: Node) -> Node:
    """p, kept so far from 0 and 1 that it has a finite score."""
    return apply("convert", p, constant(1 - 2**-52), constant(1e-300))


def _between(score: Node, values: Iterable[float], edges: Sequence[Node]) -> list[Case]:
    above = [(), *((apply("-", edge, score),) for edge in edges)]
    below = [*((apply("-", score, edge),) for edge in edges), ()]
    return [((*a, *b), constant(value)) for a, b, value in zip(above, below, values, strict=True)]


# --- Splits a margin at one min, max, abs, sign, if, at_least or discrete variable, into margins

# Node evaluations spent on looking for splits, so that a huge model is not held up.
_MAX_WORK = 300_000
# Kinks that are added up double the number of margins each, and every margin is a graph to run.
_MAX_MARGINS = 256


class Component(NamedTuple):
    """A margin in a system. The terms of a vector share one, and differ in their `positions`."""

    margin: Node
    positions: tuple[tuple[Node, int], ...] = ()
    # The limit state that it is, or is a part of.
    limit: str = ""

    def alone(self) -> Node:
        """The margin with its positions built in."""
        margin = self.margin
        for position, index in self.positions:
            margin = substitute(margin, position, Node("constant", detail=np.array([index])))
        return margin


class Gate(NamedTuple):
    """Fails where at least `need` members do. A member fails where all of its components do."""

    need: int
    members: list[tuple[Component, ...]]


@dataclass(frozen=True)
class _Split:
    need: int
    members: list[tuple[Node, ...]]
    # For a vector: the one member stands for each of `count` values of this position.
    position: Node | None = None
    count: int = 1


class Splitter:
    """Whether a min or max makes a union or an intersection is read off a pilot sample."""

    def __init__(
        self,
        limits: Mapping[str, Node],
        steps: StepCases,
        pilot: Mapping[Node, Array],
        points: int,
        widest: float = np.inf,
    ) -> None:
        """An intersection of more terms of a vector than `widest` is left in one piece."""
        self._steps, self._widest = steps, widest
        self._names = {node.span: name for name, node in limits.items()}
        self._pilot, self._points = dict(pilot), points
        self._splits: dict[Node, _Split | None] = {}
        self._fixed: dict[Node, Program | None] = {}
        self._programs: dict[Node, Program] = {}
        self._work = self._margins = 0
        self._rng = np.random.default_rng(0)

    def component(self, margin: Node, within: Component | None = None) -> Component:
        """A limit state keeps its span through every substitution, which tells its name."""
        inner = margin.arguments[0] if margin.operation == "negate" and not margin.span else margin
        name = (within and within.limit) or (inner.span and self._names.get(inner.span)) or ""
        return Component(margin, within.positions if within else (), name)

    def always_fails(self, component: Component) -> bool | None:
        """Whether a component that depends on nothing random fails; None for any other."""
        margin = component.margin
        if margin not in self._fixed:
            is_random = margin in _random(ancestry([margin], is_source))
            self._fixed[margin] = None if is_random else Program([margin])
        if (program := self._fixed[margin]) is None:
            return None
        positions = {node: np.array([index]) for node, index in component.positions}
        return bool(program(positions, 1)[0][0] <= 0)

    def at_pilot(self, component: Component, count: int) -> Array:
        """A component's margin at the first points of the pilot."""
        if component.margin not in self._programs:
            self._programs[component.margin] = Program([component.margin])
        program, positions = self._programs[component.margin], dict(component.positions)
        known = {
            node: np.array([positions[node]])
            if node in positions
            else self._pilot[node][..., :count]
            for node in program.inputs
        }
        return program(known, min(count, self._points))[0]

    def gate(self, component: Component) -> Gate | None:
        """What the component is made of; None if it is smooth, or cannot be split."""
        if component.margin not in self._splits:
            self._splits[component.margin] = self._split(component.margin)
        if (split := self._splits[component.margin]) is None:
            return None
        members = [tuple(self.component(n, component) for n in nodes) for nodes in split.members]
        if split.position is not None:
            (term,) = members[0]
            members = [
                (term._replace(positions=(*term.positions, (split.position, index))),)
                for index in range(split.count)
            ]
        return Gate(split.need, members)

    def _split(self, margin: Node) -> _Split | None:
        nodes = ancestry([margin], is_source)
        random = _random(nodes)
        stepped = {node: found for node in nodes if (found := self._steps.cases(node))}
        for node in reversed(nodes):
            if self._work > _MAX_WORK or self._margins >= _MAX_MARGINS:
                break
            if node.length or node not in random:
                continue
            split: _Split | None
            if node in stepped:
                same = [
                    other for other in stepped if self._steps.key(other) == self._steps.key(node)
                ]
                split = _by_cases(margin, same, stepped[node])
            # A condition on a discrete value ties with it, and must wait until that is fixed.
            elif not stepped and (cases := _cases(node, random)):
                split = _by_cases(margin, [node], cases)
            elif options := _options(node):
                split = self._among_options(margin, node, options)
            elif node.operation in ("least", "greatest"):
                split = self._among_terms(margin, node)
            else:
                continue
            self._work += 2 * len(nodes)
            if split is not None:
                self._margins += len(split.members) - 1
                return split
        return None

    def _among_options(self, margin: Node, node: Node, options: list[Node]) -> _Split | None:
        variants = [substitute(margin, node, option) for option in options]
        whole, *values = Program([margin, *variants])(self._pilot, self._points)
        rank = node.detail if node.operation == "ranked" else 0
        need = _need(whole, np.array(values), rank, len(options))
        return _Split(need, [(variant,) for variant in variants]) if need else None

    def _among_terms(self, margin: Node, node: Node) -> _Split | None:
        vector, position = node.arguments[0], Node("position")
        variant = substitute(margin, node, element_of(vector, position))
        whole, terms = Program([margin, vector])(self._pilot, self._points)
        scattered = self._rng.integers(vector.size, size=(2, self._points))
        self._pilot[position], program = scattered[0], Program([variant])
        # The extreme terms and two others tell as much as all of them would.
        values = [
            program({**self._pilot, position: places}, self._points)[0]
            for places in (terms.argmin(axis=0), terms.argmax(axis=0), *scattered)
        ]
        need = _need(whole, np.array(values), 0, vector.size)
        return (
            _Split(need, [(variant,)], position, vector.size) if 0 < need <= self._widest else None
        )


def _by_cases(margin: Node, same: list[Node], cases: list[Case]) -> _Split:
    members = []
    for guards, value in cases:
        variant = margin
        for node in same:
            variant = substitute(variant, node, value)
        members.append((*guards, variant))
    return _Split(1, members)


def _need(whole: Array, values: Array, rank: int, count: int) -> int:
    """How many of `count` variants must fail, if the whole is always the same one of them in
    order of size: that of this rank from below or from above. Otherwise 0."""
    ordered = np.where(np.isnan(values).any(axis=0), np.nan, np.sort(values, axis=0))
    needs = {
        need
        for need, row in ((rank + 1, rank), (count - rank, -1 - rank))
        if np.array_equal(whole, ordered[row], equal_nan=True)
    }
    return needs.pop() if len(needs) == 1 else 0


def _random(nodes: list[Node]) -> set[Node]:
    found: set[Node] = set()
    for node in nodes:
        if node.operation in ("variable", "score", "output") or found.intersection(node.arguments):
            found.add(node)
    return found


def element_of(vector: Node, position: Node) -> Node:
    """One element, computed from elements alone, so that the kinks in it are scalar too."""
    scalars: dict[Node, Node] = {}
    for node in ancestry([vector], lambda node: not (node.length and is_elementwise(node))):
        if not node.length:
            scalars[node] = node
        elif is_elementwise(node):
            arguments = tuple(scalars[argument] for argument in node.arguments)
            scalars[node] = replace(node, arguments=arguments, length=None)
        else:
            scalars[node] = apply("pick", node, position)
    return scalars[vector]


def _options(node: Node) -> list[Node]:
    """The values among which this node always picks one."""
    if node.operation in ("min", "max", "ranked"):
        return list(node.arguments)
    if node.operation in ("least", "greatest") and node.arguments[0].operation == "vector":
        return list(node.arguments[0].arguments)
    if node.operation == "abs":
        return [node.arguments[0], apply("negate", node.arguments[0])]
    return []


def _cases(node: Node, random: set[Node]) -> list[Case]:
    """For a jump: each value it takes, with the margins that fail where it does."""
    if node.operation == "sign":
        positive = apply("<", constant(0.0), node.arguments[0])
        condition, then, otherwise = positive, constant(1.0), constant(-1.0)
    elif node.operation == "if":
        condition, then, otherwise = node.arguments
    else:
        return []
    if condition.is_constant:
        return [((), then if condition.detail[0] else otherwise)]
    if node.operation == "if" and condition not in random:
        return []
    return [((_guard(condition, True),), then), ((_guard(condition, False),), otherwise)]


def _guard(condition: Node, holds: bool) -> Node:
    """A margin that fails where the condition has the given truth."""
    margins: dict[Node, Node] = {}
    for node in ancestry([condition], lambda node: node.operation not in ("and", "or")):
        if node.operation in ("and", "or"):
            combine = "max" if (node.operation == "and") == holds else "min"
            margins[node] = apply(combine, *(margins[argument] for argument in node.arguments))
        else:
            sides = node.arguments if node.operation in ("<", "<=") else (constant(0.5), node)
            margins[node] = apply("-", *(sides if holds else sides[::-1]))
    return margins[condition]
