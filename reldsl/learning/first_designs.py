"""The points that a learner begins with, in standard normal space."""

import numpy as np
from scipy.special import ndtri

from reldsl.estimates.estimate import Chooser
from reldsl.learning.answers import Pass, Request
from reldsl.learning.belief import SHORT, Belief
from reldsl.learning.models.aided import AIDED_RUNS, AidedFits
from reldsl.learning.models.crashes import of_values
from reldsl.learning.models.features import Features
from reldsl.learning.models.twin import Twin
from reldsl.problem.graph import from_rows
from reldsl.problem.random_vector import RandomVector
from reldsl.responses.black_box import BlackBox
from reldsl.responses.runs import Runs
from reldsl.sampling.designs import (
    centroidal_hypercube,
    farthest_first,
    latin_hypercube,
    spherical_design,
)
from reldsl.support.arrays import Array

# A plane takes one run more than it has inputs, and three more test it; in one or two variables
# it takes seven to go round the origin.
_SPARE_RUNS, _FEWEST_RUNS = 4, 7
# It takes no more than these parts of the budget. Learning finds the slopes that are left as well as a
# design would, and finds them where they matter.
_OF_A_SHORT_BUDGET, _OF_ANY_BUDGET = 0.15, 0.5
# Stored runs nearer to each other than this say little more than one of them.
_DISTINCT = 0.7
# They were chosen for another question, so it takes this many to replace one of a first design.
_STORED_FOR_ONE = 2
# Stored runs to start from, and more for each input: a fit to these takes under a second.
_MOST_REUSED, _REUSED_AN_INPUT = 250, 4
# Stored runs nearer than this are the same point, which would only make the fit singular.
_SAME = 1e-6
# An aided design takes the twin's points at these parts of the way from its worst to its safest.
_RANKS = (0.0, 0.02, 0.06, 0.2, 0.9)
# The 'four-sigma rule' (k-TIMSER eq. 36).
_BOX_SCORE = 4.0


def spread_design(
    features: Features, stored: Runs | None, rng: np.random.Generator, budget: float = np.inf
) -> Array:
    """Ours: the origin and well-separated directions, less what stored runs stand in for."""
    share = budget * (_OF_A_SHORT_BUDGET if budget < SHORT else _OF_ANY_BUDGET)
    count = min(features.widest, features.dimension) + _SPARE_RUNS
    count = int(max(min(count, share), _FEWEST_RUNS))
    return _less_stored(spherical_design(count, features.dimension, rng), features, stored)


class AidedDesign:
    """A few points if every output has an aid, and the rest of the usual design if one does not help."""

    def __init__(
        self, box: BlackBox, features: Features, aids: AidedFits, rng: np.random.Generator
    ) -> None:
        self._box, self._features, self._aids, self._rng = box, features, aids, rng
        self._withheld, self._usual_count = np.empty((0, features.dimension)), 0

    def points(self, stored: Runs | None) -> Array:
        budget, twin = self._box.responses.budget.remaining, self._aids.twin
        usual = spread_design(self._features, stored, self._rng, budget)
        if not self._aids.aid_all or len(usual) <= _FEWEST_RUNS:
            return usual
        self._withheld, self._usual_count = usual, len(usual) + len(stored or ())
        few = self._along(twin) if twin else usual[:0]
        return _less_stored(
            np.vstack([few, usual[bool(len(few)) :]])[:AIDED_RUNS], self._features, stored
        )

    def _along(self, twin: Twin) -> Array:
        """The origin, and points of the twin's survey that run from its worst to its safe ones."""
        box, u = self._box, twin.survey[np.abs(twin.survey).max(axis=1) <= _BOX_SCORE]
        if len(u) < AIDED_RUNS:
            return u[:0]
        values = twin.exact(box.inputs_at(u))
        outputs = np.full((len(u), len(box.output_names)), np.nan)
        outputs[:, twin.approximations.columns] = values
        known = box.vector.to_physical(u) | from_rows(box.outputs, outputs)
        margins = box.margin_program(known, len(u))[0]
        margins = margins if np.isfinite(margins).any() else values[:, 0]
        order = np.argsort(margins, kind="stable")[: np.isfinite(margins).sum()]
        ranks = np.unique((np.array(_RANKS) * len(order)).astype(int))
        return np.vstack([0 * u[:1], u[order[ranks]]]) if len(order) else u[:0]

    def complete(self, belief: Belief) -> Pass | Request:
        missing, model = self._usual_count - len(belief.runs), of_values(belief.fitted)
        is_aided = model is not None and model.is_aided
        if missing <= 0 or len(belief.pending) or is_aided:
            return Pass(belief)
        rows, gaps = farthest_first(self._withheld, belief.taken, missing)
        self._usual_count, points = 0, self._withheld[rows][np.array(gaps) > _SAME]
        return Request.by(Chooser.FIRST_DESIGN, points) if len(points) else Pass(belief)


def _less_stored(design: Array, features: Features, stored: Runs | None) -> Array:
    if stored is None:
        return design
    count = len(design)
    if features.is_of_design and len(stored) >= count:
        return design[:0]
    x = features.of_inputs(stored.inputs, "normal")
    distances = np.array(farthest_first(x, x[:0], _STORED_FOR_ONE * count)[1])
    replaced = int((distances > _DISTINCT).sum()) // _STORED_FOR_ONE
    return design[farthest_first(design, stored.located, count - replaced)[0]]


def worth_reusing(features: Features, runs: Runs, are_all: bool = False) -> Array:
    """The rows of all that fit; else half of them near the boundary, and half spread out.

    More are taken if they `are_all` that there will be, since those are fitted only once.
    """
    most = _MOST_REUSED * (1 + are_all) + _REUSED_AN_INPUT * features.widest
    rows = np.flatnonzero(features.are_usable(runs.inputs))
    x = features.of_inputs(runs.inputs[rows], "normal")
    near = np.argsort(np.abs(runs.margins[rows]), kind="stable")[: most if len(rows) > most else 0]
    near = near[farthest_first(x[near], x[:0], most // 2)[0]]
    spread, distances = farthest_first(x, x[near], most - len(near))
    return rows[np.union1d(near, np.array(spread, int)[np.array(distances) > _SAME])]


def normal_hypercube(count: int, dimension: int, rng: np.random.Generator) -> Array:
    """A Latin hypercube sample of the variables' own distributions."""
    return ndtri(latin_hypercube(count, dimension, rng))


def four_sigma_design(count: int, vector: RandomVector, rng: np.random.Generator) -> Array:
    """A Latin centroidal Voronoi tessellation, uniform in the physical box (k-TIMSER eq. 37)."""
    return in_four_sigma_box(centroidal_hypercube(count, vector.dimension, rng), vector)


def in_four_sigma_box(cube: Array, vector: RandomVector) -> Array:
    """A conditional variable or a mode has no fixed range, and a discrete one gaps in it; they are
    uniform in their normal scores."""
    u = _BOX_SCORE * (2 * cube - 1)
    for variable in vector.variables:
        if variable.has_own_score and variable not in vector.fields:
            columns, marginal = vector.dimensions_of[variable.node], variable.marginal
            ends = np.full((len(columns), 1), _BOX_SCORE)
            low, high = marginal.from_score(-ends), marginal.from_score(ends)
            scores = marginal.to_score(low + cube[:, columns].T * (high - low))
            u[:, columns[variable.is_random]] = scores[variable.is_random].T
    return u
