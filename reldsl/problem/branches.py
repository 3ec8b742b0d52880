"""Splits the failure event at its min, max, abs, sign and if.

Chains follow the steepest branch of a margin, not the likeliest, and stand still on a plateau.
Apart, each branch can be followed on its own scale. The event is the union of the branches,
and a branch fails where all of its margins do.
"""

from collections.abc import Mapping
from itertools import combinations
from math import comb

import numpy as np

from reldsl.arrays import Array
from reldsl.problem.graph import Node, Program, ancestry, apply, constant, is_source, substitute

MAX_BRANCHES = 256
# Node evaluations spent on looking for splits, so that a huge model is not held up.
_MAX_WORK = 300_000

Branch = tuple[Node, ...]


def split_branches(margin: Node, pilot: Mapping[Node, Array], points: int) -> list[Branch]:
    """Whether a min or max makes a union or an intersection is read off a pilot sample."""
    splitter = _Splitter(pilot, points)
    waiting: list[Branch] = [(margin,)]
    done: list[Branch] = []
    while waiting:
        branch = waiting.pop(0)
        room = MAX_BRANCHES - len(done) - len(waiting)
        for index, node in enumerate(branch):
            if (parts := splitter.split(node, room)) is not None:
                waiting += [branch[:index] + part + branch[index + 1 :] for part in parts]
                break
        else:
            done.append(branch)
    possible = [b for b in done if not any(n.is_constant and n.detail[0] > 0 for n in b)]
    varying = [tuple(node for node in branch if not node.is_constant) for branch in possible]
    return varying if varying and all(varying) else [(margin,)]


class _Splitter:
    def __init__(self, pilot: Mapping[Node, Array], points: int) -> None:
        self._pilot, self._points = pilot, points
        self._work = 0
        self._whole: set[Node] = set()

    def split(self, margin: Node, room: int) -> list[Branch] | None:
        if margin in self._whole:
            return None
        nodes = ancestry([margin], is_source)
        if not margin.is_constant and not any(map(is_source, nodes)):
            return [(constant(Program([margin])({}, 1)[0][0]),)]
        for node in reversed(nodes):
            if self._work > _MAX_WORK:
                break
            if (cases := _cases(node)) and len(cases) <= room:
                self._work += 2 * len(nodes)
                return [(*guard, substitute(margin, node, value)) for guard, value in cases]
            options = _options(node)
            if options and len(options) <= room:
                self._work += len(options) * len(nodes)
                variants = [substitute(margin, node, option) for option in options]
                whole, *values = Program([margin, *variants])(self._pilot, self._points)
                is_union = np.array_equal(whole, np.min(values, axis=0), equal_nan=True)
                is_intersection = np.array_equal(whole, np.max(values, axis=0), equal_nan=True)
                if is_union != is_intersection:
                    return [(variant,) for variant in variants] if is_union else [tuple(variants)]
        self._whole.add(margin)
        return None


def _options(node: Node) -> list[Node]:
    """The values among which this node always picks one."""
    if node.operation in ("min", "max"):
        return [_spread(argument, node.length) for argument in node.arguments]
    if node.operation in ("least", "greatest") and node.arguments[0].size <= MAX_BRANCHES:
        vector = node.arguments[0]
        if vector.operation == "vector":
            return list(vector.arguments)
        return [apply("index", vector, detail=index) for index in range(vector.size)]
    if node.operation == "abs":
        return [node.arguments[0], apply("negate", node.arguments[0])]
    if node.operation == "ranked" and comb(len(node.arguments), node.detail + 1) <= MAX_BRANCHES:
        return [apply("max", *chosen) for chosen in combinations(node.arguments, node.detail + 1)]
    return []


def _spread(node: Node, length: int | None) -> Node:
    return node if node.length == length else apply("+", node, constant(np.zeros(length or 1)))


def _cases(node: Node) -> list[tuple[Branch, Node]]:
    """For a scalar jump: each value it takes, with the margins that fail where it does."""
    if node.operation == "sign" and node.length is None:
        positive = apply("<", constant(0.0), node.arguments[0])
        condition, then, otherwise = positive, constant(1.0), constant(-1.0)
    elif node.operation == "if" and node.arguments[0].length is None:
        condition, then, otherwise = node.arguments
    else:
        return []
    if condition.is_constant:
        return [((), _spread(then if condition.detail[0] else otherwise, node.length))]
    return [
        ((_guard(condition, holds),), _spread(value, node.length))
        for holds, value in ((True, then), (False, otherwise))
    ]


def _guard(condition: Node, holds: bool) -> Node:
    """A margin that fails where the condition has the given truth."""
    margins: dict[Node, Node] = {}
    for node in ancestry([condition], lambda node: node.operation not in ("and", "or")):
        if node.operation in ("and", "or"):
            combine = "max" if (node.operation == "and") == holds else "min"
            margins[node] = apply(combine, *(margins[argument] for argument in node.arguments))
        elif node.is_constant:
            margins[node] = constant(-1.0 if bool(node.detail[0]) == holds else 1.0)
        else:
            margins[node] = apply("-", *(node.arguments if holds else node.arguments[::-1]))
    return margins[condition]
