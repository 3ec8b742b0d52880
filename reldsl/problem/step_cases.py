"""A discrete variable as cases: each of its values, where its score lies between two others.

Within a case nothing jumps, so a chain or a search has slopes to follow, even to a rare value.
"""

from collections.abc import Iterable, Sequence
from math import prod

from reldsl.problem.graph import Node, ancestry, apply, constant
from reldsl.problem.random_vector import RandomVector
from reldsl.problem.variable import Variable

# The margins that all fail where the case holds, and the variable's value there.
Case = tuple[tuple[Node, ...], Node]

# With more values than this the steps are fine enough to be followed like a slope.
MOST_VALUES = 40
# Every combination of values is a margin of its own, with a search for its design point.
MOST_COMBINATIONS = 200


class StepCases:
    def __init__(self, vector: RandomVector) -> None:
        self._vector = vector
        self._discrete = {own.node: own for own in vector.variables if own.is_discrete}
        self._known: dict[object, list[Case]] = {}

    def key(self, node: Node) -> tuple[Node, object] | None:
        """The same for each scalar that is one and the same discrete element."""
        if node.length:
            return None
        if node.operation in ("index", "pick") and node.arguments[0] in self._discrete:
            return node.arguments[0], node.detail if node.operation == "index" else node.arguments[
                1
            ]
        return (node, None) if node in self._discrete else None

    def cases(self, node: Node) -> list[Case]:
        """None at all if the node is no discrete element, or has too many values."""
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
    """Only for a yes or no, whose one step has a plain formula."""
    if variable.family != "Bernoulli" or variable.node.length or variable.parameter_names != ("p",):
        return []
    edge = apply("negate", apply("normal_quantile", _within_reach(variable.node.arguments[0])))
    return _between(score, (0.0, 1.0), [edge])


def _within_reach(p: Node) -> Node:
    """So that a p of 0 or 1 has a finite score."""
    return apply("convert", p, constant(1 - 2**-52), constant(1e-300))


def _between(score: Node, values: Iterable[float], edges: Sequence[Node]) -> list[Case]:
    above = [(), *((apply("-", edge, score),) for edge in edges)]
    below = [*((apply("-", score, edge),) for edge in edges), ()]
    return [((*a, *b), constant(value)) for a, b, value in zip(above, below, values, strict=True)]
