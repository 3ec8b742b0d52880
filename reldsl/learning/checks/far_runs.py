"""Follows up a far run that came out much worse than foretold.

In many dimensions one far run says nothing of where its region comes near the origin. So the slope
there is measured, and the design point of that plane is run. Curves need a good fit of every output, which
many runs far out would spoil. For them, only the boundary on the way to a far failure is sought.

A short budget does the same while it lacks the room for a slope. That follow-up is then owed, also by a later
solve that starts from these runs, and no solve converges or meets a requirement until it is made, or
until it has made as many as any may.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from reldsl.estimates.estimate import Chooser
from reldsl.learning.answers import Pass, Request
from reldsl.learning.belief import FOLLOW_UP_RUNS, SHOCK, Belief, Forecast, is_among
from reldsl.learning.frame import PosteriorFrame
from reldsl.learning.models.composed import ComposedMargin
from reldsl.learning.models.crashes import of_values
from reldsl.problem.graph import Program
from reldsl.responses.gradients import linearised
from reldsl.sampling.designs import stencil_around
from reldsl.support.arrays import Array, central_differences, squared_norms
from reldsl.surrogates.choices import Aid

# A run is far beyond this many times the guard's reach; nearer ones the learning follows up by itself.
_FAR = 1.3
# Each follow-up costs a run for each variable, and a trend holds no more branches than this.
_MAX_FOLLOW_UPS = 5
# Long enough to measure a slope through rounding, and short enough to stay on the branch.
_STENCIL_STEP = 0.7
# Where the other runs put it on the safe side, it is unexplained from this part of their spread.
_UNEXPLAINED = 0.1
# A plane this much further out than the reach cannot matter, even if its slope is rough.
_OUT_OF_REACH = 1.5
# Two runs go along the plane's normal: this far past the plane, which is taken to be at least the
# second number away, and the third past the reach.
_PAST_PLANE, _NEAREST_PLANE, _PAST_REACH = 0.2, 1.0, 0.5
# A far run lies some 10 standard deviations out, and so many halvings find the boundary to about one.
_HALVINGS = 3
# A stored run is at a point if it is this near, in standard deviations.
_SAME = 1e-3


class FarRuns:
    def __init__(self, reach: Callable[[], float], rng: np.random.Generator) -> None:
        """`reach` gives the guard's, as it is now."""
        self._reach, self._rng = reach, rng
        self._suspects: list[Array] = []
        # The points whose runs the next step of a follow-up needs.
        self._awaited: Array | None = None
        self._forecasts_seen = self._follow_ups = self._stencils = 0
        self._bisects = False
        self._is_following, self._step, self._halvings = False, 0.0, 0
        # Far failures that still need their slope. Those that were only bisected need it even if the
        # fit has come to explain them, for it does so by the bisection's own runs.
        self._put_off: list[Array] = []
        self._bisected: list[Array] = []
        self._has_seen_stored = False
        # Those that are followed up even if the fit explains them.
        self._telling: list[Array] = []

    def note(self, belief: Belief) -> Pass:
        return Pass(replace(belief, has_unfollowed_failure=bool(self._bisected)))

    def follow_up(self, belief: Belief) -> Pass | Request:
        if not self._has_seen_stored and (model := of_values(belief.fitted)):
            self._has_seen_stored = True
            self._take_over_stored(belief, model)
        if not self._is_following:
            for forecast in belief.forecasts[self._forecasts_seen :]:
                alarming = self._alarming(belief.frame, forecast)
                is_guards = is_among(alarming, belief.runs.u[belief.chosen_by == Chooser.GUARD])
                is_due = is_guards | (not belief.is_short)
                self._suspects += list(alarming[is_due])
                self._telling += _one_of_several(belief, forecast, alarming[is_due])
                self._put_off += [u for u in alarming[~is_due] if _has_failed(belief, u)]
        self._forecasts_seen = len(belief.forecasts)
        if self._awaited is not None and is_among(self._awaited, belief.pending).any():
            return Pass(belief)
        if self._awaited is None:
            self._bisects = belief.has_curves or not _has_room(belief)
        points = self._bisection(belief) if self._bisects else self._next_points(belief)
        return self._request(belief, points)

    def settle(self, otherwise: Callable[[Belief], Request], belief: Belief) -> Pass | Request:
        """Makes a follow-up that is owed. If no room is left for it, the budget is spent `otherwise`."""
        if self._awaited is not None:
            return Pass(belief)
        self._put_off = [point for point in self._put_off if is_unexplained(belief, point)]
        while (owed := self._bisected or self._put_off) and self._stencils < _MAX_FOLLOW_UPS:
            if not _has_room(belief):
                return otherwise(belief)
            self._bisects = False
            if len(points := self._stencil(belief, owed.pop(0))):
                return self._request(belief, points)
        return Pass(belief)

    def _take_over_stored(self, belief: Belief, model: ComposedMargin) -> None:
        runs, frame = belief.runs, belief.frame
        is_stored = (belief.chosen_by == Chooser.STORED) & np.isfinite(runs.margins)
        is_open = is_stored & (runs.margins <= 0) & self._is_far(frame, runs.u)
        if belief.has_curves or not len(rows := np.flatnonzero(is_open)):
            return
        placed = frame.placed(runs.located)
        for u, foretold in zip(
            runs.u[rows], model.held_out_margins(runs.u[rows], rows), strict=True
        ):
            own = frame.placed(u[None])
            if (squared_norms(placed - own) < 2 * _STENCIL_STEP**2).sum() > frame.rank:
                continue
            if squared_norms(placed - own / 2).min() < _SAME**2:
                self._bisected.append(u)
            elif foretold > 0:
                self._put_off.append(u)

    def _is_far(self, frame: PosteriorFrame, u: Array) -> Array:
        return squared_norms(frame.placed(u)) > (_FAR * self._reach()) ** 2 + frame.rank

    def _request(self, belief: Belief, points: Array) -> Pass | Request:
        self._is_following = len(points) > 0
        is_far = squared_norms(belief.frame.placed(points)) > self._reach() ** 2
        return Request.by(Chooser.GUARD, points, is_far) if len(points) else Pass(belief)

    def _alarming(self, frame: PosteriorFrame, forecast: Forecast) -> Array:
        """The worst first."""
        u, margins, mean = forecast.runs.u, forecast.runs.margins, forecast.mean
        with np.errstate(invalid="ignore"):
            shortfall = (mean - margins) / forecast.std
        is_alarming = (shortfall > SHOCK) | ((margins <= 0) & (mean > 0) & (shortfall > 1))
        rows = np.flatnonzero(is_alarming & self._is_far(frame, u) & np.isfinite(margins))
        return u[rows[np.argsort(margins[rows])]]

    def _unexplained(self, belief: Belief) -> Iterator[Array]:
        """Each that is taken counts as followed up."""
        while self._suspects and self._follow_ups < _MAX_FOLLOW_UPS:
            suspect = self._suspects.pop(0)
            if any((suspect == own).all() for own in self._telling) or is_unexplained(
                belief, suspect
            ):
                self._follow_ups += 1
                yield suspect

    def _next_points(self, belief: Belief) -> Array:
        if self._awaited is not None:
            stencil, self._awaited = self._awaited, None
            known = belief.runs.labelled
            margins = np.array(
                [known.margins[squared_norms(known.u - p).argmin()] for p in stencil]
            )
            if len(points := self._design_point(stencil, margins, belief)):
                return points
        for suspect in self._unexplained(belief):
            if len(points := self._stencil(belief, suspect)):
                return points
        return belief.pending[:0]

    def _stencil(self, belief: Belief, suspect: Array) -> Array:
        """The runs that measure the slope there, or those that follow from it if it is known."""
        self._stencils += 1
        steps = stencil_around(np.zeros(belief.frame.rank), _STENCIL_STEP, self._rng)
        around = suspect + belief.frame.whitening.stretched(steps @ belief.frame.basis)
        stencil = np.vstack([suspect, around])
        if (margins := _by_gradients(belief, stencil)) is not None:
            return self._design_point(stencil, margins, belief)
        self._awaited = stencil
        return around

    def _bisection(self, belief: Belief) -> Array:
        """So that the surrogate takes a far failure for a region, and not for a spike."""
        if self._awaited is not None and self._halvings < _HALVINGS:
            return self._halved(belief, self._awaited[0])
        self._awaited = None
        for suspect in self._unexplained(belief):
            if _has_failed(belief, suspect):
                self._halvings = 0
                self._bisected += [] if belief.has_curves else [suspect]
                return self._halved(belief, suspect)
        return belief.pending[:0]

    def _halved(self, belief: Belief, last: Array) -> Array:
        """The middle of the bracket that the run at `last` leaves."""
        length = float(np.linalg.norm(v := belief.frame.whitened(last[None])))
        self._step, self._halvings = (
            (self._step if self._halvings else length) / 2,
            self._halvings + 1,
        )
        inwards = 1 if _has_failed(belief, last) else -1
        self._awaited = belief.frame.coloured(v * (1 - inwards * self._step / length))
        return self._awaited

    def _design_point(self, stencil: Array, margins: Array, belief: Belief) -> Array:
        reach = self._reach()
        if not np.isfinite(margins).all():
            return stencil[:0]
        frame = belief.frame
        # The formulas give the slope in the variables that no run depends on.
        known_slope = frame.whitening.stretched(
            central_differences(belief.model.margin, stencil[:1])
        )[0]
        stencil = frame.whitened(stencil)
        steps = stencil[1:] - stencil[0]
        slope = np.linalg.lstsq(steps, margins[1:] - margins[0], rcond=None)[0]
        slope += known_slope - frame.basis @ known_slope @ frame.basis
        length = float(np.linalg.norm(slope))
        distance = (margins[0] - slope @ stencil[0]) / length if length else np.inf
        if distance > reach + _OUT_OF_REACH:
            return stencil[:0]
        distances = [[max(distance, _NEAREST_PLANE) + _PAST_PLANE], [reach + _PAST_REACH]]
        return frame.coloured(-slope / length * np.array(distances))


def _by_gradients(belief: Belief, stencil: Array) -> Array | None:
    """The margins around a run, which is the first point, if the simulators' own gradients give them."""
    model = of_values(belief.model)
    if model is None or any(fit.fitted.choice.aid is not Aid.GRADIENT for fit in model.fits):
        return None
    responses = model.box.responses
    with responses.turn:
        on_tangent = linearised(responses, stencil[0], stencil)
    return on_tangent.margins(Program([belief.target.margin]))[0]


def _one_of_several(belief: Belief, forecast: Forecast, alarming: Array) -> list[Array]:
    """The first of them, if several failed where an aided fit was sure of safety. Those in one new
    region foretell each other, and so would all seem explained."""
    is_unforeseen = (forecast.runs.margins <= 0) & (forecast.mean > forecast.std)
    unforeseen = alarming[is_among(alarming, forecast.runs.u[is_unforeseen])]
    model = of_values(belief.fitted)
    return [unforeseen[0]] if len(unforeseen) > 1 and model and model.is_aided else []


def _has_room(belief: Belief) -> bool:
    """For a stencil and the runs that follow from it. On a short budget, half of one is too dear."""
    return not belief.is_short or belief.room >= belief.frame.rank + FOLLOW_UP_RUNS


def _has_failed(belief: Belief, point: Array) -> bool:
    return (margin := belief.margin_at(point)) is not None and margin <= 0


def is_unexplained(belief: Belief, point: Array) -> bool:
    """Whether this run is still worse than all the others account for."""
    model, runs = of_values(belief.model), belief.runs
    assert model is not None
    row = int(np.nanargmin(squared_norms(runs.u - point)))
    foretold, spread = (
        float(model.held_out_margins(point[None], np.array([row]))[0]),
        np.std(runs.margins[np.isfinite(runs.margins)]),
    )
    return bool(foretold - runs.margins[row] > (spread if foretold <= 0 else _UNEXPLAINED * spread))


# Enough for each piece of a trend to be tried twice, in case its first runs land on another.
_MAX_STENCILS = 12
# Short, since a piece that is barely known may be small.
_PIECE_STEP = 0.4


class UntestedPieces:
    """Runs chosen for pf seldom land on a piece that is barely known; runs beside its own do."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng, self._stencils = rng, 0

    def test(self, belief: Belief) -> Pass | Request:
        fits = model.fits if (model := of_values(belief.fitted)) else ()
        pieces = [fit.untested_piece for fit in fits if fit.untested_piece]
        if (
            not pieces
            or belief.has_curves
            or len(belief.pending)
            or self._stencils >= _MAX_STENCILS
        ):
            return Pass(belief)
        row, missing = pieces[-1]
        centre = belief.runs.u[row]
        if not np.isfinite(centre).all():
            return Pass(belief)
        self._stencils += 1
        around = stencil_around(centre, _PIECE_STEP, self._rng)[:missing]
        return Request.by(
            Chooser.GUARD, around, belief.chosen_by[row] in (Chooser.GUARD, Chooser.SEARCH)
        )
