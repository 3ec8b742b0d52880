"""The failure event as a union of branches, each of which fails where all of its components do.

Searches and chains follow the steepest part of a margin, not the likeliest, and stand still on a
plateau. Apart, each branch can be followed on its own scale. A branch is a cut set of the system.
"""

from collections import deque
from dataclasses import dataclass
from itertools import chain, combinations
from math import comb

import numpy as np

from reldsl.problem.graph import Node
from reldsl.problem.kinks import Component, Splitter
from reldsl.support.arrays import Array

Branch = tuple[Component, ...]


def is_whole(branches: list[Branch], margin: Node) -> bool:
    """Whether the margin was not split at all."""
    return branches[0][0].margin is margin


@dataclass(frozen=True)
class Branches:
    found: list[Branch]
    # An intersection had too many branches, and is left in one piece.
    has_unsplit_intersection: bool = False


def split_branches(splitter: Splitter, margin: Node, most: int, most_joint: int) -> Branches:
    """At most `most` branches of a margin; no more than `most_joint` if some have several components."""
    whole = (splitter.component(margin),)
    # Each waiting branch has its finished components, and those still to be looked at.
    waiting: deque[tuple[Branch, Branch]] = deque([((), whole)])
    done: list[Branch] = []
    has_unsplit = False
    while waiting:
        finished, open_ = waiting.popleft()
        if not open_:
            done.append(finished)
            continue
        component, rest = open_[0], open_[1:]
        if (always_fails := splitter.always_fails(component)) is not None:
            waiting += [(finished, rest)] if always_fails else []
            continue
        if gate := splitter.gate(component):
            is_joint = bool(finished or rest) or gate.need > 1 or len(gate.members[0]) > 1
            count = comb(len(gate.members), gate.need)
            limit = min(most, most_joint) if is_joint else most
            if len(done) + len(waiting) + count <= limit and len(gate.members) <= most:
                chosen = combinations(gate.members, gate.need)
                waiting += [(finished, (*chain(*members), *rest)) for members in chosen]
                continue
            has_unsplit |= is_joint
        waiting.append(((*finished, component), rest))
    distinct = list(dict.fromkeys(tuple(dict.fromkeys(branch)) for branch in done))
    return Branches(distinct, has_unsplit) if distinct and all(distinct) else Branches([whole])


# Points of the pilot that are used. They tell a correlation near 1 well enough.
_POINTS = 200


def distinct_branches(branches: list[Branch], splitter: Splitter, alike: float) -> list[Branch]:
    """The likeliest-looking first, and then none whose margin has a correlation above `alike` with
    that of an earlier one."""
    with np.errstate(all="ignore"):
        rows = [
            np.max([_scaled(splitter.at_pilot(component, _POINTS)) for component in branch], axis=0)
            for branch in branches
        ]
        margins = np.array(rows)
        means, spreads = margins.mean(axis=1), margins.std(axis=1)
        scores = (margins - means[:, None]) / spreads[:, None] / np.sqrt(margins.shape[1])
        order = np.argsort(means / spreads, kind="stable")
    is_open, kept = np.ones(len(branches), bool), []
    for row in order:
        if is_open[row]:
            kept.append(row)
            is_open &= ~(scores @ scores[row] > alike)
    return [branches[row] for row in sorted(kept)]


def _scaled(margins: Array) -> Array:
    return margins / (margins.std() or 1.0)
