"""Runs beside a piece of the trend that has too few to test it."""

import numpy as np

from reldsl.estimates.trail import GUARD, SEARCH
from reldsl.learning.answers import Pass, Request
from reldsl.learning.belief import Belief
from reldsl.learning.models.crashes import of_values
from reldsl.sampling.designs import stencil_around

# Enough for each piece of a trend to be tried twice, in case its first runs land on another.
_MAX_STENCILS = 12
# Short, since a piece that is barely known may be small.
_STENCIL_STEP = 0.4


class UntestedPieces:
    """Runs chosen for pf seldom land on a piece that is barely known; runs beside its own do."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng, self._stencils = rng, 0

    def test(self, belief: Belief) -> Pass | Request:
        fits = model.fits if (model := of_values(belief.fitted)) else ()
        pieces = [fit.untested_piece for fit in fits if fit.untested_piece]
        if not pieces or len(belief.pending) or self._stencils >= _MAX_STENCILS:
            return Pass(belief)
        row, missing = pieces[-1]
        centre = belief.runs.u[row]
        if not np.isfinite(centre).all():
            return Pass(belief)
        self._stencils += 1
        around = stencil_around(centre, _STENCIL_STEP, self._rng)[:missing]
        return Request.by(GUARD, around, belief.chosen_by[row] in (GUARD, SEARCH))
