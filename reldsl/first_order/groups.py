"""The planes of very many branches, for an importance density.

A design point is a few vectors of the whole space, and those of 10,000 terms in as many variables would
take gigabytes. So the branches are searched a group at a time, and only their normals are kept.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from reldsl.first_order.design_points import branches_of, most_branches
from reldsl.first_order.margins import Components
from reldsl.problem.branches import Branch
from reldsl.problem.kinks import Splitter
from reldsl.sampling.polyhedra import for_products, stacked_normals
from reldsl.support.arrays import Array
from reldsl.support.memory import Room

# Branches times dimensions. Their searches then take a few minutes.
_MOST_SEARCHED = 2 * 10**8
# So many show what a long list of branches is like.
_SHOWN = 50


class FoundPlanes(NamedTuple):
    """Each fails where normal · u ≥ beta."""

    # A row for each; a sparse matrix if most terms have few variables.
    normals: Any
    betas: Array
    # One number more for each, which is the searcher's own.
    notes: Array


def all_branches(components: Components, splitter: Splitter, alike: float) -> list[Branch]:
    """As `branches_of`, but more if each has so few variables that its normal takes little room."""
    responses, margin = components.responses, components.responses.problem.margin
    found = branches_of(
        responses, splitter, margin, alike, _MOST_SEARCHED // responses.dimension
    ).found
    if len(found) > most_branches(responses) and entries_of(components, found) > Room.SAMPLE.values:
        return branches_of(responses, splitter, margin, alike).found
    return found


def entries_of(components: Components, branches: Sequence[Branch]) -> float:
    """About how many variables the branches have, if each counts its own."""
    shown = branches[:: -(-len(branches) // _SHOWN)]
    return len(branches) * float(np.mean([len(components.dimensions(branch)) for branch in shown]))


def in_groups(
    count: int, dimension: int, search: Callable[[range], FoundPlanes | None]
) -> FoundPlanes | None:
    """What a search finds for the places of all so many branches. None if it gives up on a group, or
    finds nothing."""
    groups, parts = len(Room.SAMPLE.blocks(count, dimension)), []
    # Each group takes from all along the list, so that its nearest branch is like that of all.
    for first in range(groups):
        if (found := search(range(first, count, groups))) is None:
            return None
        if len(found.betas):
            parts.append(found._replace(normals=for_products(found.normals)))
    if not parts:
        return None
    normals, *rest = zip(*parts, strict=True)
    return FoundPlanes(stacked_normals(normals), *map(np.concatenate, rest))
