"""An importance density for the greatest or least of many terms, from each term's design points.

Walking down hundreds of branches one by one is slow, and no few Gaussians can cover them.
"""

from collections import deque

import numpy as np
from scipy.special import ndtr

from reldsl.first_order.design_points import DesignPoints, settle
from reldsl.first_order.groups import FoundPlanes, all_branches, entries_of, in_groups
from reldsl.first_order.margins import Components
from reldsl.first_order.probing import Prober
from reldsl.first_order.systems import combine_cut_sets
from reldsl.problem.branches import Branch
from reldsl.problem.graph import ancestry
from reldsl.problem.kinks import Splitter
from reldsl.responses.responses import Responses
from reldsl.sampling.half_spaces import HalfSpaces
from reldsl.sampling.proposal import Region

# Up to this many branches each gets a density fitted to its own shape, in about the same time.
_FEW_BRANCHES = 16
# A field's terms with a correlation above this are covered by the deeper planes of one of them.
_ALIKE = 0.9
# A corner of more margins fills too little of the half-space around it.
_WIDEST_BRANCH = 3
# A search takes about six gradients of two runs an input. All of them may take this many runs.
_RUNS_AN_INPUT, _MOST_RUNS = 12, 300_000
# A term of a formula has few variables, and its search takes about this many calls.
_CALLS_A_TERM = 30
# Part of the sample goes by each plane's own probability, in case its first-order share is too low.
_OWN_SHARE = 0.2
# The terms' variables times all variables. Probing them takes some seconds.
_MOST_PROBED = 10**8
# Further out, the density's ratios would overflow.
_FURTHEST = 25.0


def union_region(responses: Responses, splitter: Splitter) -> Region | None:
    """The region of all branches' planes; None if they are few, or their design points cannot all be had."""
    branches = all_branches(components := Components(responses), splitter, _ALIKE)
    fewest = 1 if responses.problem.vector.fields and responses.is_formula else _FEW_BRANCHES
    if len(branches) <= fewest or not _is_affordable(responses, len(branches)):
        return None
    if np.median([len(branch) for branch in branches]) > _WIDEST_BRANCH:
        return None
    planes = in_groups(
        len(branches),
        responses.dimension,
        lambda rows: _planes_of(components, [branches[row] for row in rows]),
    )
    if planes is None:
        return None
    normals, betas, parts = planes
    shares = (1 - _OWN_SHARE) * parts / parts.sum() + _OWN_SHARE * ndtr(-betas) / ndtr(-betas).sum()
    return Region(HalfSpaces(normals, betas, shares), min(float(parts.sum()), 1.0))


def _planes_of(components: Components, branches: list[Branch]) -> FoundPlanes | None:
    """Each with its part of the probability of their union."""
    points = DesignPoints(components, branches, must_fail=1.0)
    deque(points.from_origin(), maxlen=0)
    prober = Prober(points)
    # Probes go along each variable of each term, and each computes all points of a field. Without
    # them, the explorer's own walk still checks the union.
    work = entries_of(components, branches) * components.vector.dimension
    if not components.vector.fields and work <= _MOST_PROBED:
        prober.probe()
    settle(points)
    if points.incomplete or prober.unseen.moving:
        return None
    if not points.nearest < _FURTHEST:
        return FoundPlanes(*np.empty((3, 0)))
    combined = combine_cut_sets(points, lambda _: 0.0, roughly=True)
    if not np.isfinite(combined.distance):
        return None
    return FoundPlanes(
        np.array([point.direction for point in combined.shares]),
        np.array([point.distance for point in combined.shares]),
        ndtr(-combined.distance) * np.array([*combined.shares.values()]),
    )


def _is_affordable(responses: Responses, branches: int) -> bool:
    problem = responses.problem
    if responses.is_formula:
        return branches * _CALLS_A_TERM <= responses.budget.remaining / 2
    inputs = ancestry(node for simulator in problem.simulators for node in simulator.inputs)
    runs = branches * _RUNS_AN_INPUT * problem.vector.restricted_to(inputs).dimension
    is_smooth = not any(simulator.spec.discontinuous for simulator in problem.simulators)
    return is_smooth and runs <= min(_MOST_RUNS, responses.budget.remaining / 2)
