"""Follows a far probe that gave no value back towards the origin.

A solver may refuse inputs that no structure will ever have. That matters only if it goes on
refusing them as near as the regions that hold some of pf.
"""

import numpy as np

from reldsl.estimates.trail import GUARD, SEARCH
from reldsl.learning.answers import Pass, Request
from reldsl.learning.belief import Belief
from reldsl.learning.safeguards.guard import Guard
from reldsl.numerics.distances import squared_norms

# Each further try lies at this part of the distance, so that about three reach from any probe.
_INWARD = 0.6
# A run within this many times the reach is at the reach, which moves a little with pf.
_AT_REACH = 1.02


class LostProbes:
    def __init__(self, guard: Guard) -> None:
        self._guard, self._runs_seen = guard, 0

    def retry(self, belief: Belief) -> Pass | Request:
        new, self._runs_seen = slice(self._runs_seen, None), len(belief.runs)
        is_probe = np.isin(belief.chosen_by[new], (GUARD, SEARCH))
        lost = belief.runs.u[new][belief.runs.is_lost[new] & is_probe]
        distances, reach = np.sqrt(squared_norms(lost)), self._guard.reach
        lost, distances = lost[is_far := distances > _AT_REACH * reach], distances[is_far]
        if not len(lost):
            return Pass(belief)
        nearer = np.maximum(_INWARD * distances, reach)
        return Request.by(GUARD, lost * (nearer / distances)[:, None], nearer > _AT_REACH * reach)
