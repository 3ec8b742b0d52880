"""Keeps a solve that is cut short from claiming more than its checks have shown."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from reldsl.learning.answers import Pass
from reldsl.learning.belief import Belief
from reldsl.learning.safeguards.crash_edges import CrashEdges
from reldsl.learning.safeguards.guard import Guard
from reldsl.learning.safeguards.planes import Planes, reach_for_verdict


def with_what_is_unchecked(
    planes: Planes, guard: Guard, edges: CrashEdges | None, belief: Belief
) -> Pass:
    """The top of the interim interval goes by the safe runs alone, where crashes may begin anywhere
    short of the surrogate's boundary, or where it would meet a requirement that is not yet guarded."""
    interim = belief.interim
    if interim is None or interim.interval is None or belief.tracked is None:
        return Pass(belief)
    kept = [pf for pf in belief.target.required if pf >= interim.interval[1]]
    is_unguarded = bool(kept) and not guard.has_looked(belief, reach_for_verdict(min(kept)))
    is_unbounded = edges is not None and belief.audit is None and edges.are_unknown(belief)
    if not (is_unguarded or is_unbounded):
        return Pass(belief)
    runs = belief.runs
    bound = (
        _bound_on_crashes(belief, planes)
        if is_unbounded
        else planes.bound(runs[~runs.is_lost].located)
    )
    return Pass(replace(belief, interim=interim.with_unseen(bound)))


def _bound_on_crashes(belief: Belief, planes: Planes) -> float:
    """They may begin right behind the last safe run, towards the failures or towards any crash."""
    runs, failures = belief.runs, belief.population.failures
    safe = runs.u[np.isfinite(runs.margins) & (runs.margins > 0)]
    ways = np.vstack([failures.weights @ failures.points, runs.u[runs.margins == -np.inf]])
    ways /= np.maximum(np.linalg.norm(ways, axis=1, keepdims=True), 1e-300)
    return max(planes.bound(safe), float(ndtr(-(ways @ safe.T).max(axis=1, initial=0).min())))
