"""Follows a dip in the runs to the island of failure that may lie beside it.

Runs on an island's rim are safe, only less so than their neighbours suggest, and a flexible fit
explains that away. So the runs are put to a fit with nothing tuned, and to the same fit less a
round hollow that is deep enough to fail. Where the hollow is much the likelier, its centre is run.
"""

from dataclasses import replace

import numpy as np

from reldsl.learning.belief import Belief
from reldsl.sampling.designs import farthest_first
from reldsl.support.arrays import Array, squared_distances, squared_norms
from reldsl.surrogates.kriging import Hyperparameters, Kriging, usual_scales
from reldsl.surrogates.trends import Polynomial

# Centres that are tried, each this far from some run: nearer it would have failed, and further
# it would show nothing.
_CENTRES, _RIM = 6000, (0.4, 2.5)
# A hollow's standard deviation, in those of the variables; and its greatest depth, in the margin there.
_WIDTHS, _DEEPEST = (0.6, 0.85, 1.2), 4.0
# The logarithm of the likelihood ratio that is worth a run. Smooth responses stay below 4.
_EVIDENCE = 5.0
# The evidence grows with the runs, but past this many a hollow that explains a small part of a rough
# response would pass.
_MOST_FREE = 30
# Some run must lie this part of the way down the hollow; less is rounding, or the trend's misfit.
_LEAST_DIP = 0.02
# Runs in all, and more for each variable: each miss rules out one side of the dip.
_RUNS, _RUNS_A_VARIABLE = 6, 3
# In more variables a round hollow holds next to no probability, and any misfit passes for one.
_MOST_VARIABLES = 12
# Of the points around an island, one in so many is taken to lie on its boundary. Runs leave no wider
# gap there than the second number.
_SHORE_ONE_IN, _SHORE_GAP = 30, 0.6
# Runs from before the evidence may lie far beyond any probe, which goes less than this many times
# the reach in each variable. They would swamp the fit.
_FARTHEST = 3.0
# The fit smooths over no more than the rounding of a solver's output.
_NUGGET = 1e-6
# A hollow is at least this deep in logarithms, since products of still smaller numbers are slow.
_LEAST_LOG = -100.0


class Dips:
    def __init__(self) -> None:
        self._made = 0

    def next_point(self, belief: Belief, reach: float) -> Array:
        """One row, or none if no island within this reach is in sight."""
        frame, dimension = belief.frame, belief.dimension
        valued = belief.runs[np.isfinite(belief.runs.margins)]
        valued = replace(valued, u=frame.whitened(valued.u))
        valued = valued[squared_norms(valued.u) < dimension * (_FARTHEST * reach) ** 2]
        is_spent = dimension > _MOST_VARIABLES or self._made >= _RUNS + _RUNS_A_VARIABLE * dimension
        if is_spent or len(belief.pending) or len(np.unique(valued.margins)) <= 2 * dimension + 1:
            return belief.pending[:0]
        centres = _centres(valued.u, reach)
        if not len(centres):
            return centres
        foretold = belief.model.margin(frame.coloured(centres))
        evidence = hollow_evidence(valued.u, valued.margins, centres, foretold)
        best = int(evidence.argmax())
        if evidence[best] < _EVIDENCE:
            return centres[:0]
        point = centres[[best]]
        if foretold[best] <= 0:
            point = _on_the_shore(centres, foretold, point, valued.u)
        self._made += len(point)
        return frame.coloured(point)


def _on_the_shore(points: Array, foretold: Array, centre: Array, taken: Array) -> Array:
    """A point in the widest gap along the boundary of an island that the surrogate knows. A trend that
    gives the island a piece of its own passes through its few runs, and is too sure of the rest."""
    near = np.flatnonzero(squared_norms(points - centre) < _RIM[1] ** 2)
    shore = points[near[np.argsort(np.abs(foretold[near]))[: 1 + len(near) // _SHORE_ONE_IN]]]
    rows, gaps = farthest_first(shore, taken, 1)
    return shore[rows][np.array(gaps) > _SHORE_GAP]


def _centres(u: Array, reach: float) -> Array:
    # From a generator of their own, so that looking for a dip moves no other run.
    rng = np.random.default_rng(len(u))
    ways = rng.standard_normal((_CENTRES, u.shape[1]))
    ways *= (rng.uniform(*_RIM, _CENTRES) / np.linalg.norm(ways, axis=1))[:, None]
    centres = u[rng.integers(len(u), size=_CENTRES)] + ways
    return centres[squared_norms(centres) < reach**2]


def hollow_evidence(u: Array, margins: Array, centres: Array, foretold: Array) -> Array:
    """For each centre, the log likelihood ratio of the best hollow there that reaches a margin of 0.

    With Q the precision of the runs and k the hollow's shape at them, a depth h lowers yᵀQy by
    -2 h kᵀQy - h² kᵀQk. The process variance is estimated anew with and without it.
    """
    hyper = Hyperparameters(usual_scales(u.shape[1], u.shape[1]), _NUGGET)
    plain = Kriging(u, margins, "matern52", Polynomial("quadratic"), hyper)
    factors, distances = plain.factors, squared_distances(centres, u)
    misfit = max(float(factors.weights @ (margins - plain.level)) / plain.spread, _NUGGET)
    least = np.maximum(foretold, 0.0) / plain.spread
    deepest = _DEEPEST * np.maximum(least, np.median(np.abs(margins)) / plain.spread)
    shares, nearest = np.zeros(len(centres)), distances.min(axis=1)
    for width in _WIDTHS:
        shapes = np.exp(np.maximum(distances * (-0.5 / width**2), _LEAST_LOG))
        pull, is_seen = -(shapes @ factors.weights), nearest <= -2 * width**2 * np.log(_LEAST_DIP)
        # Elsewhere no depth lowers the misfit.
        rows = np.flatnonzero(is_seen & (pull > 0))
        shapes, pull = shapes[rows], pull[rows]
        stiffness = np.maximum(np.einsum("ij,ij->i", shapes @ factors.precision, shapes), 1e-300)
        depths = np.clip(pull / stiffness, least[rows], deepest[rows])
        shares[rows] = np.maximum(shares[rows], depths * (2 * pull - depths * stiffness) / misfit)
    return -min(factors.free, _MOST_FREE) / 2 * np.log1p(-np.minimum(shares, 1 - 1e-9))
