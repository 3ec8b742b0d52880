"""The learner: `ask` it for points, and `tell` it their runs, in any order and at any time."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from reldsl.estimates.estimate import Chooser, Estimate, LearningRecord, MethodChange, unknown
from reldsl.learning.acquisition import Candidates
from reldsl.learning.answers import Handover, Pass, Request, Stop, consult
from reldsl.learning.belief import Belief, Forecast, is_among
from reldsl.learning.frame import PosteriorFrame
from reldsl.learning.recipe import Checks, Recipe
from reldsl.problem.query import Goal, Target
from reldsl.responses.black_box import BlackBox
from reldsl.responses.runs import Runs
from reldsl.support.arrays import Array
from reldsl.surrogates.gaussian import MarginModel


@dataclass(frozen=True)
class RuleState:
    """What a target carries from one iteration to the next."""

    candidates: Candidates | None = None
    # The stopping rule's measure of each set of candidates so far, by the number of runs.
    measures: tuple[tuple[int, Any], ...] = ()
    is_rule_met: bool = False


@dataclass(frozen=True)
class Iteration:
    answer: Request | Stop | Handover
    belief: Belief
    state: RuleState


def iterate(recipe: Recipe, checks: Checks, belief: Belief, last: RuleState) -> Iteration:
    done = _consulted(recipe, checks, belief, last)
    if isinstance(done.answer, Stop) and done.answer.estimate.converged:
        wanted = checks.before_ending(done.belief)
        return done if isinstance(wanted, Pass) else replace(done, answer=wanted)
    return done


def _consulted(recipe: Recipe, checks: Checks, belief: Belief, last: RuleState) -> Iteration:
    belief, answer = consult(checks.before_learning, belief)
    if not isinstance(answer, Pass):
        is_met = isinstance(answer, Stop) and answer.is_rule_met
        return Iteration(answer, belief, replace(last, is_rule_met=is_met))

    # Asking again before any run is told must not count as meeting a rule twice in a row.
    measures = tuple(pair for pair in last.measures if pair[0] < len(belief.runs))
    candidates, rule = recipe.candidates.draw(belief, last.candidates), recipe.stopping_rule
    while True:
        measures += ((len(belief.runs), rule.measure(candidates)),)
        is_met = bool(rule.holds([measure for _, measure in measures]))
        state = RuleState(candidates, measures, is_met)
        if not is_met and not recipe.waiver(belief):
            points = recipe.learning_function.choose(candidates, recipe.batch)
            if len(points):
                return Iteration(Request.by(Chooser.LEARNING, points), belief, state)
        if (refined := recipe.candidates.refine(candidates)) is None:
            break
        candidates = refined

    belief, answer = consult(checks.before_stopping, belief)
    if isinstance(answer, Pass):
        answer = checks.judge(belief, recipe.estimator(replace(candidates, belief=belief)))
    return Iteration(answer, belief, state)


# --- The learner: `ask` it for points, and `tell` it their runs, in any order and at any time.

# Of retraced rounds, so many of the last are foretold again: only recent forecasts test a fit's variance.
_FORETOLD_ROUNDS = 15
# For runs that come all at once: as many reviews find the fit that a solve's many would have.
REVIEWS_AT_ONCE = 3


@dataclass
class _Track:
    """One target's share of the learner."""

    target: Target
    checks: Checks
    state: RuleState = field(default_factory=RuleState)
    forecasts: tuple[Forecast, ...] = ()
    model: MarginModel | None = None
    estimate: Estimate = field(default_factory=unknown)
    runs_needed: float | None = None
    # The number of runs on which its final estimate rests, if it has one.
    finished_at: int | None = None
    # What it last asked for, whether or not the budget allowed that.
    wanted: Array | None = None


class Learner:
    """It runs nothing itself. All targets share the runs, and the surrogate that is fitted to them."""

    _tracks: list[_Track]

    def __init__(
        self, recipe: Recipe, box: BlackBox, targets: Sequence[Target], stored: Runs | None = None
    ) -> None:
        self._box, self.targets = box, targets
        self._runs = stored
        self._chosen_by = np.full(len(stored or ()), Chooser.STORED, dtype=object)
        # For each target and run, the margin that was expected of it.
        self._foretold = np.full((len(targets), len(self._chosen_by)), np.nan)
        self._unasked = Request.by(Chooser.FIRST_DESIGN, recipe.first_design(stored))
        self._asked = self._pending = self._unasked.points[:0]
        self._change: MethodChange | None = None
        self._retraced: Sequence[Request] = ()
        self._follow(recipe)

    @property
    def estimates(self) -> list[Estimate]:
        """Each target's, as of the last `ask` that looked at it. A final one has a status."""
        return [track.estimate for track in self._tracks]

    @property
    def runs_needed(self) -> float | None:
        """A rough forecast for the first target."""
        return self._tracks[0].runs_needed

    @property
    def wanted(self) -> list[Array]:
        """The points that each unfinished target last asked for."""
        return [track.wanted for track in self._tracks if track.wanted is not None]

    @property
    def run_count(self) -> int:
        return len(self._chosen_by)

    @property
    def is_finished(self) -> bool:
        return all(track.finished_at == self.run_count for track in self._tracks)

    def ask(self, budget: float = np.inf) -> Request:
        """The next points, within a `budget` of runs that includes the pending ones.

        There are none if the learner is finished, has no budget left, or must hear of a pending
        point before it can go on.
        """
        room = int(min(max(budget - len(self._pending), 0), np.iinfo(int).max))
        if len(self._unasked) and room:
            request, self._unasked = self._unasked[:room], self._unasked[room:]
        elif self._runs is None:
            request = self._unasked[:0]
        else:
            request = self._next_request(self._runs, budget)[:room]
        self._asked = np.concatenate([self._asked, request.points])
        self._pending = np.concatenate([self._pending, request.points])
        return request

    def tell(self, request: Request, runs: Runs) -> None:
        """The runs of any rows of what was asked, in the order of those rows."""
        if len(request) != len(runs) or not is_among(request.points, self._pending).all():
            raise ValueError("each run must answer one pending point")
        self._pending = self._pending[~is_among(self._pending, request.points)]
        self._runs = runs if self._runs is None else self._runs + runs
        self._chosen_by = np.concatenate([self._chosen_by, request.parts])
        foretold = np.full((len(self._tracks), len(runs)), np.nan)
        for track, expected in zip(self._tracks, foretold, strict=True):
            if track.model is None:
                self._is_review_due = True
                continue
            judged = self._box.with_margins_of(track.target.margin, runs)
            track.forecasts += (self._recipe.surrogate.forecast(track.model, judged),)
            self._is_review_due |= self._recipe.surrogate.is_surprised_by(track.forecasts[-1])
            expected[:] = track.forecasts[-1].mean
        self._foretold = np.hstack([self._foretold, foretold])

    def retrace(self, rounds: Sequence[Request], runs: Runs) -> None:
        """Takes, in place of a first design: the requests of an earlier learner, with the runs of all."""
        self._retraced, self._unasked = rounds, self._unasked[:0]
        earlier, told = max(len(rounds) - _FORETOLD_ROUNDS, 1), 0
        for request in [reduce(add, rounds[:earlier]), *rounds[earlier:]]:
            if told and self._runs is not None:
                self._beliefs(self._runs, np.inf)
            self._asked, self._pending = (
                np.concatenate([self._asked, request.points]),
                request.points,
            )
            self.tell(request, runs[told : told + len(request)])
            told += len(request)
        self._is_review_due = True

    def _follow(self, recipe: Recipe) -> None:
        self._recipe, self._is_review_due = recipe, True
        of_values = recipe.value_checks or recipe.checks
        self._tracks = [
            _Track(own, of_values() if own.goal is Goal.VALUES else recipe.checks())
            for own in self.targets
        ]
        self._fitted_at = -1

    def _next_request(self, runs: Runs, budget: float) -> Request:
        """Serves one target at a time. One that has finished is looked at again if more runs have
        come since, for they may show it a region that it had not seen."""
        beliefs = self._beliefs(runs, budget)
        due = [i for i, track in enumerate(self._tracks) if track.finished_at != self.run_count]
        # Statistics come first, as their runs are spread out and so serve every pf. But they leave half.
        has_had_half = (self._chosen_by != Chooser.STORED).sum() >= budget

        def turn(index: int) -> tuple[bool, bool]:
            track = self._tracks[index]
            return track.finished_at is not None, (track.target.goal is Goal.VALUES) == has_had_half

        for index in sorted(due, key=turn):
            track = self._tracks[index]
            done = iterate(self._recipe, track.checks, beliefs[index], track.state)
            if isinstance(done.answer, Handover):
                self._change = done.answer.change
                self._follow(done.answer.recipe)
                return self._next_request(runs, budget)
            self._record(track, done, self._foretold[index])
            if isinstance(done.answer, Request) and len(done.answer) and budget >= 1:
                return replace(track.checks.top_up(done.belief, done.answer), target=index)
        return self._unasked[:0]

    def _beliefs(self, runs: Runs, budget: float) -> list[Belief]:
        review = self._is_review_due or budget < 1
        beliefs = [
            Belief(
                target=track.target,
                frame=PosteriorFrame.standard(runs.u.shape[1]),
                runs=self._box.with_margins_of(track.target.margin, runs),
                chosen_by=self._chosen_by,
                asked=self._asked,
                pending=self._pending,
                forecasts=track.forecasts,
                retraced=tuple(
                    request.grounds for request in self._retraced if request.target == index
                ),
                is_reviewed=review,
                runs_left=budget,
                runs_needed=track.runs_needed,
            )
            for index, track in enumerate(self._tracks)
        ]
        if self._fitted_at != self.run_count:
            own = [belief for belief in beliefs if not belief.target.is_prior]
            # A review looks one choice away from the last, and a table has no later ones.
            for _ in range(REVIEWS_AT_ONCE if self._box.responses.problem.table else 1):
                models = self._recipe.surrogate.fit(own, review)
            # The prior pf comes last, and is of the system's margin.
            for track, model in zip(self._tracks, [*models, models[0]], strict=False):
                track.model = model
            self._fitted_at, self._is_review_due = self.run_count, False
        return [replace(b, fitted=t.model) for b, t in zip(beliefs, self._tracks, strict=True)]

    def _record(self, track: _Track, done: Iteration, foretold: Array) -> None:
        # A pending run may yet overturn an estimate, above all one that a check asked for.
        if isinstance(done.answer, Stop) and not len(self._pending):
            estimate = track.checks.conclude(done.belief, done.answer.estimate)
            track.finished_at, track.runs_needed = self.run_count, None
        else:
            estimate, track.finished_at = self._interim(track, done), None
            estimate = (
                track.checks.conclude(done.belief, estimate) if done.belief.is_last else estimate
            )
            track.runs_needed = done.belief.runs_needed
        belief, track.state = done.belief, done.state
        track.wanted = done.answer.points if isinstance(done.answer, Request) else None
        track.model = belief.fitted
        known = belief.runs.labelled
        record = LearningRecord(
            belief.runs,
            belief.chosen_by,
            foretold,
            belief.fitted,
            self._recipe.surrogate.describe(),
            done.state.is_rule_met,
            (known.u, known.margins <= 0),
        )
        audit = estimate.audit or belief.audit
        track.estimate = replace(estimate, learning=record, audit=audit, change=self._change)

    def _interim(self, track: _Track, done: Iteration) -> Estimate:
        """What the result would be if the solve ended here."""
        belief, candidates = done.belief, done.state.candidates
        if belief.interim is not None:
            return belief.interim
        if candidates is None:
            return unknown()
        if belief.is_last:
            judged = track.checks.judge(belief, self._recipe.estimator(candidates))
            if isinstance(judged, Stop):
                return judged.estimate.unfinished()
        return unknown(candidates.pf)
