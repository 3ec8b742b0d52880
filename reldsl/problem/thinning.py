"""Of the many terms of a smooth field or a history, the few that are not much like another."""

import numpy as np

from reldsl.numerics.arrays import Array
from reldsl.problem.branches import Branch
from reldsl.problem.kinks import Splitter

# Points of the pilot that are used. They tell a correlation near 1 well enough.
_POINTS = 200


def distinct_branches(branches: list[Branch], splitter: Splitter, alike: float) -> list[Branch]:
    """The likeliest-looking first, and then none whose margin has a correlation above `alike` with
    that of an earlier one."""
    with np.errstate(all="ignore"):
        rows = [
            np.max([_scaled(splitter.at_pilot(own, _POINTS)) for own in branch], axis=0)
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
