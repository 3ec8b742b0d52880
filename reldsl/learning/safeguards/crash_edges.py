"""Runs that test whether the solver gives values right up to the predicted failure boundary.

A crash in a place where the surrogate foretells what it counts as contradicts nothing. But the
solver may begin to diverge well before the limit, and the fit of its values cannot know that.
"""

import numpy as np

from reldsl.estimates.trail import GUARD
from reldsl.evaluation.black_box.box import BlackBox
from reldsl.learning.answers import Pass, Request
from reldsl.learning.belief import Belief, is_among
from reldsl.learning.error_budget import ROUGH_COV
from reldsl.learning.models.crashes import WithCrashes
from reldsl.numerics.arrays import Array
from reldsl.numerics.distances import squared_distances
from reldsl.sampling.designs import farthest_first
from reldsl.sampling.weighted import systematic

# The edge is the layer along the boundary that holds this part of pf: crashes that begin within it
# change pf by less than a default interval's width.
_LAYER = 0.03
# Its points are foretold with this many deviations to spare, so that one crash there hands over.
_SURE = 2.5
# One run faces the crashes, and the others are spread along the edge among so many points.
_RUNS, _CANDIDATES = 4, 40
# They are made again once pf has changed by this factor.
_PF_CHANGE = 1.25


class CrashEdges:
    def __init__(self, box: BlackBox, rng: np.random.Generator) -> None:
        self._box, self._rng = box, rng
        # pf when they were last made, by whether it was known only roughly: the edge then lay further off.
        self._tested_at: dict[bool, float] = {}
        self._asked = np.empty((0, box.vector.dimension))

    def check(self, belief: Belief) -> Pass | Request:
        crashes, population = self._box.crash_margins(belief.runs), belief.population
        if not crashes.any() or isinstance(belief.model, WithCrashes) or not population.pf:
            return Pass(belief)
        is_rough = population.surrogate_cov > ROUGH_COV
        if 1 / _PF_CHANGE < self._tested_at.get(is_rough, 0.0) / population.pf < _PF_CHANGE:
            return Pass(belief)
        self._tested_at[is_rough] = population.pf
        self._asked = points = np.concatenate(
            [
                self._on_the_edge(belief, -np.sign(margin), belief.runs[crashes == margin].located)
                for margin in np.unique(crashes[crashes != 0])
            ]
        )
        return Request.by(GUARD, points) if len(points) else Pass(belief)

    def are_unknown(self, belief: Belief) -> bool:
        """Whether some runs count as failures, and it is not shown that such runs begin no nearer
        than the values' boundary. A classifier's own variance does not show where they begin."""
        if not (self._box.crash_margins(belief.runs) < 0).any():
            return False
        is_made = len(self._asked) and is_among(self._asked, belief.runs.u).all()
        return isinstance(belief.model, WithCrashes) or not is_made

    def _on_the_edge(self, belief: Belief, side: float, crashed: Array) -> Array:
        """Just on this side of the boundary, where a crash would change the outcome."""
        population = belief.population
        rows = np.flatnonzero(side * population.mean > _SURE * population.std)
        rows = rows[np.argsort(side * population.mean[rows])]
        within = np.searchsorted(np.cumsum(population.weights[rows]), _LAYER * population.pf)
        if not len(rows := rows[: max(int(within), _RUNS)]):
            return population.points[:0]
        edge = population.points[rows[systematic(population.weights[rows], _CANDIDATES, self._rng)]]
        edge = np.unique(edge, axis=0)
        first = int(squared_distances(edge, crashed).min(axis=1).argmin()) if len(crashed) else 0
        others, gaps = farthest_first(edge, edge[[first]], _RUNS - 1)
        return edge[[first, *np.array(others, int)[np.array(gaps) > 0]]]
