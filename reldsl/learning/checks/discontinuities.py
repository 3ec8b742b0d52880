"""Checks for a response that breaks off near the failure boundary: by a jump, or by crashes."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from reldsl.estimates.estimate import Chooser
from reldsl.learning.answers import Handover, Pass, Request
from reldsl.learning.belief import Belief, aimed_errors, is_among
from reldsl.learning.estimators import ROUGH_COV
from reldsl.learning.models.crashes import WithCrashes
from reldsl.learning.models.labels import DiscreteLevels
from reldsl.responses.black_box import BlackBox
from reldsl.responses.runs import Runs
from reldsl.sampling.designs import farthest_first
from reldsl.sampling.sample import systematic
from reldsl.support.arrays import Array, squared_distances, squared_norms

# Crashes that the regression puts on the wrong side may be its own error: up to this many of them,
# each within this many deviations.
_TOLERATED_CRASHES, _TOLERATED_SCORE = 2, 2.0
# Two values in more runs than this are no coincidence.
_FEWEST_FOR_TWO_VALUES = 5
# A gap in the margins means something after this many runs aimed at the boundary. Once cleared,
# it is looked at again when they have grown by the second number.
_FEWEST_AIMED, _AIMED_GROWTH = 8, 3
# The gap between safe and failed margins, in their spread, times the runs aimed at the boundary.
# For a continuous response this product stays near 5.
_SUSPICIOUS = 15.0
# That spread is of the aimed runs and this many more, so that it exists while they are few.
_SPARE_FOR_SPREAD = 4
# A change across a bracket this narrow, after this many halvings, is a jump for all that pf cares.
_NARROW, _FEWEST_HALVINGS = 0.05, 4
# Two halvings of a bracket quarter a continuous change across it, and leave a jump as it is.
_PERSISTS = 0.7
# So does noise. But beside a jump the response is level: it changes by less than this part of the
# jump, for so many halvings in a row.
_LEVEL, _FEWEST_LEVEL = 0.2, 3


class Successors(NamedTuple):
    """The recipes that can take over, each from the cause."""

    # None if the evidence or a statistic needs the outputs.
    labels_only: Callable[[str], Handover] | None
    # None if this recipe has a classifier of crashes already.
    with_crashes: Callable[[str], Handover] | None


class JumpTest:
    """A gap in the margins raises the suspicion; bisection across the boundary settles it.

    A step of a discrete variable is no jump of the response, so a bracket never spans one.
    """

    def __init__(self, successors: Successors, levels: DiscreteLevels) -> None:
        self._levels = levels
        self._hand_over, self._with_crashes = successors
        self._has_jump = False
        self._bracket: Runs | None = None
        self._changes: list[float] = []
        self._aimed_when_cleared = self._level_halvings = 0

    def check(self, belief: Belief) -> Pass | Handover:
        if belief.target.is_prior:
            return Pass(belief)
        known = belief.runs.labelled
        valued, crashed = known[np.isfinite(known.margins)], known[np.isinf(known.margins)]
        if self._hand_over and belief.fitted is None and len(crashed) and not len(belief.pending):
            return self._hand_over("hardly any run gives a value")
        if self._with_crashes and _crashes_matter(belief, crashed):
            return self._with_crashes("runs without a value decide part of the failure region")
        if self._has_jump:
            return self._after_a_jump(belief, valued)
        aimed = len(aimed_errors(belief.forecasts))
        if self._bracket is None and self._is_suspicious(valued, aimed):
            safe, failed = valued[valued.margins > 0], valued[valued.margins <= 0]
            is_across = self._levels.values(safe.u)[:, None] != self._levels.values(failed.u)
            distances = np.where(is_across.any(axis=2), np.inf, squared_distances(safe.u, failed.u))
            i, j = divmod(int(distances.argmin()), len(failed))
            if np.isfinite(distances[i, j]):
                self._bracket, self._changes = safe[i : i + 1] + failed[j : j + 1], []
                self._level_halvings = 0
        elif self._bracket is not None and not self._is_waiting(belief):
            self._narrow(self._bracket, valued, aimed)
        return self._after_a_jump(belief, valued) if self._has_jump else Pass(belief)

    def _after_a_jump(self, belief: Belief, valued: Runs) -> Pass | Handover:
        """Where no classifier can take over, only an audit can vouch for a fit across it."""
        self._bracket = None
        if self._hand_over is None:
            return Pass(replace(belief, is_rough=True))
        habit = (
            "takes only two values"
            if _takes_two_values(valued)
            else "jumps at the failure boundary"
        )
        return self._hand_over(f"the response {habit}")

    def bisect(self, belief: Belief) -> Pass | Request:
        if self._bracket is None or self._is_waiting(belief):
            return Pass(belief)
        return Request.by(Chooser.GUARD, _middle(self._bracket))

    def _is_waiting(self, belief: Belief) -> bool:
        return self._bracket is not None and bool(
            is_among(_middle(self._bracket), belief.pending)[0]
        )

    def _is_suspicious(self, valued: Runs, aimed: int) -> bool:
        # A plateau on each side looks just like pass and fail, until a run lands between them.
        if _takes_two_values(valued):
            return True
        margins = valued.margins
        sides = np.sort(margins[margins > 0]), np.sort(-margins[margins <= 0])
        needed = max(_FEWEST_AIMED, _AIMED_GROWTH * self._aimed_when_cleared)
        if min(map(len, sides)) < 2 or aimed < needed:
            return False
        spread = np.mean([np.median(side[: aimed + _SPARE_FOR_SPREAD]) - side[0] for side in sides])
        has_steps = len(np.unique(valued.outputs, axis=0)) <= len(valued) / 2
        return bool(has_steps or (sides[0][0] + sides[1][0]) * aimed > _SUSPICIOUS * spread)

    def _narrow(self, bracket: Runs, valued: Runs, aimed: int) -> None:
        middle = valued[squared_norms(valued.u - _middle(bracket)) == 0][:1]
        self._bracket = None
        if len(middle):
            side = int(middle.margins[0] <= 0)
            on_one_side = abs(middle.margins[0] - bracket.margins[side])
            bracket = bracket[:1] + middle if side else middle + bracket[1:]
            self._changes.append(float(bracket.margins[0] - bracket.margins[1]))
            is_level = on_one_side < _LEVEL * self._changes[-1]
            self._level_halvings = (self._level_halvings + 1) * is_level
            width = np.linalg.norm(bracket.u[0] - bracket.u[1])
            persists = len(self._changes) < 3 or self._changes[-1] > _PERSISTS * self._changes[-3]
            persists &= np.array_equal(*self._levels.values(bracket.u))
            if persists and (is_level or width > _NARROW):
                is_settled = len(self._changes) >= _FEWEST_HALVINGS and width < _NARROW
                self._has_jump = bool(is_settled and self._level_halvings >= _FEWEST_LEVEL)
                self._bracket = bracket
                return
        self._aimed_when_cleared = aimed


def _middle(bracket: Runs) -> Array:
    return bracket.u.mean(axis=0)[None]


def _crashes_matter(belief: Belief, crashed: Runs) -> bool:
    """Whether the regression fails to foretell what some of the crashes count as."""
    if not len(crashed) or belief.fitted is None:
        return False
    wrongness = -np.sign(crashed.margins) * np.divide(*belief.model.predict(crashed.u))
    return bool((wrongness > 0).sum() > _TOLERATED_CRASHES or wrongness.max() > _TOLERATED_SCORE)


def _takes_two_values(valued: Runs) -> bool:
    return (
        len(valued) > _FEWEST_FOR_TWO_VALUES
        and len(np.unique(valued.outputs, axis=0)) == 2
        and len(set(valued.margins <= 0)) == 2
    )


# --- Runs that test whether the solver gives values right up to the predicted failure boundary.
# A crash in a place where the surrogate foretells what it counts as contradicts nothing. But the
# solver may begin to diverge well before the limit, and the fit of its values cannot know that.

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
        return Request.by(Chooser.GUARD, points) if len(points) else Pass(belief)

    def are_unknown(self, belief: Belief) -> bool:
        """Whether some runs count as failures, and it is not shown that such runs begin no nearer
        than the values' boundary. A classifier's own variance does not show where they begin."""
        if not (self._box.crash_margins(belief.runs) < 0).any():
            return False
        is_made = len(self._asked) and is_among(self._asked, belief.runs.u).all()
        return isinstance(belief.model, WithCrashes) or not is_made

    def _on_the_edge(self, belief: Belief, side: float, crashed: Array) -> Array:
        """Points just on this side of the boundary, where a crash would change the outcome."""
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
