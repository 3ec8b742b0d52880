"""Ends the learning after a few runs, where a design has yet to find its place.

The guard's runs would have to be made again at the next place, so they wait for the last one.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from reldsl.estimates.status import Status
from reldsl.estimates.trail import LEARNING
from reldsl.learning.answers import Pass, Request, Stop
from reldsl.learning.belief import Belief
from reldsl.learning.safeguards.band import band_of
from reldsl.numerics.arrays import Array


@dataclass
class Scouting:
    # None in any other solve.
    runs: int | None
    reduce_variance: Callable[[Belief], Array]
    rng: np.random.Generator
    _asked: int = 0

    def check(self, belief: Belief) -> Pass | Request | Stop:
        if self.runs is None or belief.tracked is None:
            return Pass(belief)
        population, required = belief.population, belief.target.required
        points = belief.pending[:0]
        if required and self._asked < self.runs:
            if 0 < population.pf < 1:
                points = self.reduce_variance(belief)
            else:
                points = band_of(belief.model, belief.dimension, min(required), self.rng).points[:1]
                points = points if len(points) else population.surest(True, self.rng)
            self._asked += len(points)
        if len(points):
            return Request.by(LEARNING, points)
        return Stop(population.estimate().unfinished().ended(Status.SCOUTED))
