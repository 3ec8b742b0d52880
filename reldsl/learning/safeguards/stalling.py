"""Gives up when more runs have stopped helping."""

from dataclasses import replace

import numpy as np

from reldsl.estimates.estimate import Estimate, unknown
from reldsl.learning.belief import Belief

NO_FIT = (
    "No surrogate fits this response so far: it may be noisy, or too rough for its number of variables. "
    "If it jumps, set discontinuous = true; if it is the worst of several responses, return each "
    "as an output of its own; if thousands of runs are affordable, use method = importance."
)
# Never before this many runs and more for each variable, which the hardest smooth problems take.
_PATIENCE, _PATIENCE_A_VARIABLE = 250, 6
# The error now and at half the runs are medians over these parts of the runs, since it jumps about.
_EARLIER, _LATER = (0.4, 0.5), 0.9
# Twice the runs must bring the error to this part, unless it is below the second number already.
_LEAST_FALL, _USEFUL_COV = 0.8, 0.1


class Stalling:
    def __init__(self) -> None:
        # The surrogate's c.o.v. by the number of runs.
        self._covs: dict[int, float] = {}

    def check(self, belief: Belief) -> Belief | Estimate:
        self._covs[len(belief.runs)] = belief.population.surrogate_cov
        runs, covs = np.array(list(self._covs.items())).T
        age = runs / runs[-1]
        if runs[-1] < _PATIENCE + _PATIENCE_A_VARIABLE * belief.dimension or age[0] > _EARLIER[0]:
            return belief
        earlier, later = covs[(age > _EARLIER[0]) & (age <= _EARLIER[1])], covs[age > _LATER]
        if len(earlier) and np.median(later) > max(_LEAST_FALL * np.median(earlier), _USEFUL_COV):
            return no_fit(belief)
        return belief


def no_fit(belief: Belief) -> Estimate:
    return replace(belief.interim or unknown(), stop_reason="no_fit", warnings=(NO_FIT,))
