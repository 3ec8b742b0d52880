"""An importance density for the greatest or least of many terms, from each term's design points.

Walking down hundreds of branches one by one is slow, and no few Gaussians can cover them.
"""

from collections import deque

import numpy as np
from scipy.special import ndtr

from reldsl.first_order.design_points import DesignPoints, branches_of, settle
from reldsl.first_order.margins import Components
from reldsl.first_order.probing import Prober
from reldsl.first_order.systems import combine_cut_sets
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
# Further out, the density's ratios would overflow.
_FURTHEST = 25.0


def union_region(responses: Responses, splitter: Splitter) -> Region | None:
    """The region of all branches' planes; None if they are few, or their design points cannot all be had."""
    branches = branches_of(responses, splitter, responses.problem.margin, _ALIKE).found
    fewest = 1 if responses.problem.vector.fields and responses.is_formula else _FEW_BRANCHES
    if len(branches) <= fewest or not _is_affordable(responses, len(branches)):
        return None
    if np.median([len(branch) for branch in branches]) > _WIDEST_BRANCH:
        return None
    points = DesignPoints(Components(responses), branches, must_fail=1.0)
    deque(points.from_origin(), maxlen=0)
    prober = Prober(points)
    # Each probe of a field would compute all its points, and the explorer's own walk checks the union.
    if not responses.problem.vector.fields:
        prober.probe()
    settle(points)
    if points.incomplete or prober.unseen.moving or not points.nearest < _FURTHEST:
        return None
    combined = combine_cut_sets(points, lambda _: 0.0, roughly=True)
    if not np.isfinite(combined.distance):
        return None
    betas = np.array([point.distance for point in combined.shares])
    shares = (1 - _OWN_SHARE) * np.array([*combined.shares.values()])
    shares += _OWN_SHARE * ndtr(-betas) / ndtr(-betas).sum()
    density = HalfSpaces(np.array([point.direction for point in combined.shares]), betas, shares)
    return Region(density, float(ndtr(-combined.distance)))


def _is_affordable(responses: Responses, branches: int) -> bool:
    problem = responses.problem
    if responses.is_formula:
        return branches * _CALLS_A_TERM <= responses.budget.remaining / 2
    inputs = ancestry(node for simulator in problem.simulators for node in simulator.inputs)
    runs = branches * _RUNS_AN_INPUT * problem.vector.restricted_to(inputs).dimension
    is_smooth = not any(simulator.spec.discontinuous for simulator in problem.simulators)
    return is_smooth and runs <= min(_MOST_RUNS, responses.budget.remaining / 2)
