"""The times or places over which limit states are checked, and the system's state at each."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reldsl.problem.graph import Node, ancestry
from reldsl.support.arrays import Array

_GATES = ("min", "max", "ranked")


@dataclass(frozen=True, eq=False)
class Axis:
    name: str
    at: Array
    unit: str
    # For the margin of each limit state over it, the vector of which that is the least.
    terms: Mapping[Node, Node]
    # Whether the system combines its limit states at each point, and not over the whole axis.
    is_pointwise: bool = False


@dataclass(frozen=True, eq=False)
class FirstPassage:
    """A system along an axis. A limit state without one, or under `not`, is the same all along."""

    axis: Axis
    margin: Node

    def _is_gate(self, node: Node) -> bool:
        return node.operation in _GATES and node not in self.axis.terms

    @cached_property
    def _tree(self) -> list[Node]:
        return ancestry([self.margin], lambda node: not self._is_gate(node))

    @cached_property
    def leaves(self) -> list[Node]:
        """The margins of its limit states; a vector for each one over the axis."""
        return [self.axis.terms.get(node, node) for node in self._tree if not self._is_gate(node)]

    @property
    def varies(self) -> bool:
        return any(node in self.axis.terms for node in self._tree)

    @property
    def joins_places(self) -> bool:
        """Whether failures at different points may together make the system fail."""
        terms = self.axis.terms

        def varies(node: Node) -> bool:
            return not terms.keys().isdisjoint(ancestry([node], terms.__contains__))

        gates = (node for node in ancestry([self.margin], terms.__contains__) if node not in terms)
        return any(
            node.operation in ("max", "ranked") and sum(map(varies, node.arguments)) > 1
            for node in gates
        )

    def states(self, values: Mapping[Node, Array]) -> tuple[Array, Array]:
        """From the values of the `leaves` at some points: whether the system is failing at each
        place, with one row a place; and the place by which it has failed, or their number if none."""
        count, found = len(self.axis.at), dict[Node, tuple[Array, Array]]()
        for node in self._tree:
            if not self._is_gate(node):
                failed = values[self.axis.terms.get(node, node)] <= 0
                fails = np.broadcast_to(failed, (count, failed.shape[-1]))
                found[node] = fails, np.where(fails.any(axis=0), fails.argmax(axis=0), count)
                continue
            failing, firsts = zip(*(found[argument] for argument in node.arguments), strict=True)
            rank = {"min": 0, "max": len(firsts) - 1}.get(node.operation, node.detail)
            found[node] = np.sum(failing, axis=0) > rank, np.sort(firsts, axis=0)[rank]
        return found[self.margin]
