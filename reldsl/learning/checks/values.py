"""Learns shown statistics: all of them at once, from the runs and the fits that pf has too.

Their error is their scatter over draws of the surrogate. Runs go where those draws move them most, and
before a result stands, probes look for a region that the runs have not met.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri, ndtr

from reldsl.estimates.estimate import Chooser, Estimate, Posterior
from reldsl.estimates.readings import Reading
from reldsl.estimates.status import Status
from reldsl.integration.measuring import Doubt, Measurer, coarse, short_of, with_doubts, without_pf
from reldsl.integration.statistics import Estimator, Figures, Found, Replicate, influence
from reldsl.integration.tails import Effort
from reldsl.learning.acquisition import Batch, Candidates, LookAhead, Score
from reldsl.learning.answers import Answer, Pass, Request, Stop
from reldsl.learning.belief import Belief
from reldsl.learning.checks.outliers import OutlierTests
from reldsl.learning.checks.planes import Planes, reach_for
from reldsl.learning.checks.preimages import Preimages
from reldsl.learning.estimators import ErrorBudget
from reldsl.learning.frame import PosteriorFrame
from reldsl.learning.models.composed import ComposedMargin
from reldsl.learning.models.crashes import of_values
from reldsl.learning.models.twin import Twin
from reldsl.learning.recipe import Checks
from reldsl.problem.problem import NEVER
from reldsl.problem.shown import Kind, Measure
from reldsl.responses.black_box import BlackBox
from reldsl.responses.responses import Emulated, Evaluated
from reldsl.sampling.designs import farthest_first
from reldsl.sampling.sample import Z_95, Sample, systematic
from reldsl.sampling.streams import substream
from reldsl.support.arrays import Array, squared_distances, squared_norms
from reldsl.support.memory import Room
from reldsl.surrogates.gaussian import deviations

# No surrogate is followed to a tail that is rarer than 1e-6, unless that tail still adds to a moment.
_EFFORT = Effort(2048, 200, 6)
# Draws of the surrogate, and points of the sample that they move: while it is learnt, and for a result.
_DRAWS, _POINTS = {False: 40, True: 100}, {False: 2048, True: 4096}
# Long vectors get as many points as there is room for, beside two copies of all draws; at least so many.
_FEWEST_POINTS = 128
# A draw is exact at so many points, and a run is picked among as many.
_ANCHORS = 256
# A point with less than this part of the greatest weight is where a fit may swing without meaning anything.
_NEGLIGIBLE = 1e-15
# The tails are explored again once the runs have grown by this factor.
_GROWTH = 1.4
# A round adds this part of the runs while the error is over the second number times its target.
_ROUND_PART, _FAR_OFF = 0.1, 1.5
# A fit whose error is this many times its target, with this part of that from the body, does not aim runs.
_POOR, _MOSTLY = 4.0, 0.8
# The guard's reach in deviations. Beyond the first, a response fifty times as steep as elsewhere would
# move a deviation by under 1 %. The second is as far as a solver can be expected to go.
_LEAST_REACH, _MOST_REACH = 4.0, 6.0
# Probes wait for precision unless they add less than this part to the runs. So many runs follow them.
_GUARD_PART, _CONFIRMATIONS = 0.1, 4
# The body of the distribution holds this probability, and needs so many runs and more for each input.
_BODY, _BODY_RUNS, _BODY_RUNS_AN_INPUT = 0.99, 10, 0.5
# Until the guard has passed, a surrogate's view of its own error is taken this many times.
_UNGUARDED = 1.5
# Indices rank the inputs, for which the minor ones must be told apart too. They get this part of the target.
_OF_INDICES = 0.25
# So many runs without a value show that a solver fails in a region, and not by chance.
_FAILED_RUNS = 5
# Cheap runs at a time, while a guide's error is greater than that of the fit.
_CHEAP_RUNS = 60

_OUTLIERS = (
    "Some runs lie far from all the others, and the surrogate failed a test near them, so its statistics have "
    "no interval. If an output jumps, return the smooth quantity that decides it, and write the jump with 'if'."
)
_NO_VALUES = (
    "Runs gave no value in a region that the shown statistics rest on, so those have no interval. "
    "on_error says nothing of a value: mend the runs, or have the simulator return one there."
)


class _Predicted(Emulated):
    """The outputs by their fits, whatever margin those were made for."""

    surrogate: ComposedMargin

    def complete(self, u: Array, may_run: bool, is_expendable: Array | None = None) -> Evaluated:
        self.budget.interrupt.check()
        return self.surrogate.evaluated(u)


@dataclass(frozen=True)
class _Look:
    """What one fit says of the statistics."""

    model: ComposedMargin
    measurer: Measurer
    readings: dict[Measure, Reading]
    # A sample of the posterior, and the part of each point in the errors that are too large.
    sample: Sample
    needs: Array
    # The worst error of the surrogate, over what is asked of it.
    excess: float

    @property
    def is_exact(self) -> bool:
        return all(fit.fitted.is_exact for fit in self.model.fits)


class ValueLearning:
    def __init__(
        self,
        box: BlackBox,
        budget: ErrorBudget,
        batch: Batch,
        rng: np.random.Generator,
        twin: Twin | None = None,
    ) -> None:
        self._box, self._budget, self._batch, self._twin = box, budget, batch, twin
        self._rng, self._problem = substream(rng, "values"), box.responses.problem.asking(NEVER)
        self._problem = replace(self._problem, axis=None)
        self._frame, self._preimages = PosteriorFrame.of(box, True), Preimages(box)
        zeros = box.vector.zero_scores()[self._frame.columns]
        self._planes = Planes(zeros, True, substream(rng, "planes of values"))
        self._measurer: Measurer | None = None
        self._outliers = OutlierTests(box)
        self._explored_at, self._scouted = 0, 0
        self._answer: Request | Stop | None = None

    @property
    def checks(self) -> Checks:
        return Checks(before_learning=(self._look, self._answered))

    def _answered(self, belief: Belief) -> Answer:
        assert self._answer is not None
        return self._answer

    def _look(self, belief: Belief) -> Pass:
        """Decides on the answer, and gives the belief the result that would stand if the solve ended here."""
        rng = belief.fresh(self._rng)
        self._outliers.hear(belief)
        if (model := of_values(belief.fitted)) is None:
            points = rng.standard_normal((self._batch.most, belief.dimension))
            self._answer = Request.by(Chooser.SEARCH, points)
            return Pass(replace(belief, interim=without_pf({})))
        model, scouting_runs = (
            model.within_reach_of(belief.runs),
            self._box.query.step.scouting_runs,
        )
        is_scouted = scouting_runs is not None and self._scouted >= scouting_runs
        look = None if belief.is_last else self._measured(belief, model, False, rng)
        may_end = (
            look
            and scouting_runs is None
            and self._may_stop(belief, look, self._unmet(belief, look))
        )
        if look is None or may_end:
            look = self._measured(belief, model, True, rng)
        if look is None:
            return self._against_the_evidence(belief, rng)
        unmet = self._unmet(belief, look)
        tests = (
            None
            if len(unmet)
            else self._outliers.wanted(belief, model, look.sample, self._frame, rng)
        )
        estimate = self._estimate(belief, look, is_guarded=not (len(unmet) or tests))
        is_due = look.excess <= 1 or len(unmet) <= _GUARD_PART * len(belief.runs)
        is_due &= scouting_runs is None
        if is_scouted or (scouting_runs is not None and look.excess <= 1):
            self._answer = Stop(estimate.ended(Status.SCOUTED))
        elif self._has_failed_region(belief, look):
            readings = {m: own.without_interval() for m, own in estimate.readings.items()}
            estimate = replace(estimate, readings=readings)
            self._answer = Stop(estimate.ended(Status.FAILED_RUNS, _NO_VALUES))
        elif self._may_stop(belief, look, unmet) and tests:
            self._answer = Request.by(Chooser.GUARD, self._outliers.begin(tests), True)
        elif self._may_stop(belief, look, unmet):
            self._answer = Stop(self._concluded(look, estimate), is_rule_met=True)
        elif is_due and (0 < len(unmet) <= belief.room or (len(unmet) and belief.is_last)):
            self._answer = unmet
        else:
            count = int(_ROUND_PART * len(belief.runs)) * (look.excess > _FAR_OFF)
            batch = replace(self._batch, most=max(self._batch.most, count))
            picks = self._spread if self._is_poor_in_body(look) else self._picks
            self._answer = Request.by(Chooser.LEARNING, picks(belief, look, batch, rng))
            self._scouted += len(self._answer)
        if belief.is_last and not isinstance(self._answer, Stop):
            doubts = [own._replace(status=None) for own in look.measurer.doubts(look.readings)]
            doubts += [Doubt(None, _OUTLIERS)] * (self._outliers.has_missed)
            estimate = with_doubts(look.measurer.with_posterior(estimate).reopened(), doubts)
        return Pass(replace(belief, interim=estimate))

    def _may_stop(self, belief: Belief, look: _Look, unmet: Request) -> bool:
        """A fit that the probes have changed must first foretell a few runs where it matters."""
        parts = belief.chosen_by
        since = parts[np.argmax(parts == Chooser.GUARD) :] if Chooser.GUARD in parts else None
        is_confirmed = since is None or (since != Chooser.GUARD).sum() >= _CONFIRMATIONS
        return look.excess <= 1 and not len(unmet) and bool(is_confirmed or look.is_exact)

    def _against_the_evidence(self, belief: Belief, rng: np.random.Generator) -> Pass:
        """Further runs may yet show outputs that suit it: wider ones, as many again as the body needs."""
        assert self._measurer is not None
        never, self._measurer = self._measurer.impossible(), None
        has_searched = (belief.chosen_by == Chooser.SEARCH).sum() >= 2 * self._body_runs
        points = 2 * rng.standard_normal((self._body_runs, belief.dimension))
        is_final = has_searched or not self._problem.observes_runs
        self._answer = Stop(never) if is_final else Request.by(Chooser.SEARCH, points, True)
        return Pass(replace(belief, interim=never))

    def _measured(
        self, belief: Belief, model: ComposedMargin, is_final: bool, rng: np.random.Generator
    ) -> _Look | None:
        """None if the surrogate has no point that suits the evidence."""
        measurer, problem = self._measurer, self._problem
        is_stale = len(belief.runs) >= _GROWTH * self._explored_at or problem.observes_runs
        if measurer is None or is_final or is_stale:
            responses = _Predicted(problem, model, self._box.responses.budget.interrupt)
            self._measurer = measurer = Measurer(responses, _EFFORT, rng)
            self._explored_at = len(belief.runs)
            if not measurer.density.is_possible:
                return None
            measurer.explore()
        else:
            assert isinstance(measurer.responses, _Predicted)
            measurer.responses.surrogate = model
            measurer.density.adapt(measurer.density.pilot())
        if not measurer.pilot.weights.any():
            return None
        sampling = self._budget.sampling if is_final else 1.0
        size = _POINTS[is_final] // (2 if is_final else 16)
        *_, readings = measurer.readings(sampling, sampling * _OF_INDICES, size)
        excesses, source = dict[Measure, Array](), object()
        for estimator in measurer.estimators[::-1]:
            batch, found, drawn = self._drawn(estimator, measurer, model, is_final, rng)
            usual, moved = estimator.figures(batch, found), estimator.figures(batch, drawn)
            for measure in (m for m in estimator.measures if m in readings and measurer.is_open(m)):
                with np.errstate(all="ignore"):
                    shifts = (moved[measure].values - usual[measure].values).T
                    shifts = np.nan_to_num(shifts, nan=1e100).clip(-1e100, 1e100)
                    shifts /= np.sqrt(shifts.shape[1])
                    errors = np.linalg.norm(shifts, axis=1)
                    ratios = errors / (self._budget.surrogate * readings[measure].scales)
                excesses[measure] = np.nan_to_num(np.where(errors > 0, ratios, 0), posinf=1e100)
                excesses[measure] /= _OF_INDICES if measure.kind is Kind.INDICES else 1
                readings[measure] = _with_error(measure, readings[measure], shifts, source)
                if measure.kind is Kind.MEAN and measure.value in measurer.density.lacks:
                    # Without a variance its draws never settle, however many runs are made.
                    del excesses[measure]
                    readings[measure] = readings[measure].without_interval()
        needs = _needs(batch, found, drawn, usual, excesses)
        sample = Sample(batch.points, batch.weights(found)[0])
        if body := measurer.density.body:
            self._frame = self._frame.around(Posterior(sample, body.whitening))
        excess = max((own.max() for own in excesses.values()), default=0.0)
        look = _Look(model, measurer, readings, sample, needs, excess)
        return self._measured(belief, model, is_final, rng) if self._has_taught(look, rng) else look

    def _drawn(
        self,
        estimator: Estimator,
        measurer: Measurer,
        model: ComposedMargin,
        is_final: bool,
        rng: np.random.Generator,
    ) -> tuple[Replicate, Found, Found]:
        """A batch, with what the mean surrogate says there and what each of its draws does."""
        draws = _DRAWS[is_final]
        most = Room.LARGEST.rows(3 * draws * estimator.cost * estimator.reader.width)
        size = max(min(_POINTS[is_final] / estimator.cost**0.75, most), _FEWEST_POINTS)
        batch = estimator.batch(measurer.density.mixture(), 2 ** int(np.log2(size)), rng)
        prediction = model.at(batch.points)
        found = estimator.reader.of(prediction.evaluated())
        weights = batch.weights(found)[0]
        is_negligible = (weights < _NEGLIGIBLE * weights.max()) & (
            found.log_support[0, : len(weights)] > -np.inf
        )
        batch = batch._replace(log_ratios=np.where(is_negligible, -np.inf, batch.log_ratios))
        errors = prediction.error_draws(_ANCHORS, draws, rng)
        blocks = np.array_split(np.arange(draws), min(int(1 + size / most), draws))
        parts = [
            estimator.reader.of(prediction.evaluated([own[rows] for own in errors]), len(rows))
            for rows in blocks
        ]
        return batch, found, Found.of_draws(parts)

    def _has_taught(self, look: _Look, rng: np.random.Generator) -> bool:
        """Makes cheap runs if their surrogate is what keeps the statistics from their target."""
        twin, count = self._twin, _CHEAP_RUNS
        if twin is None or twin.approximations.is_formula or look.excess <= 1 or twin.room < count:
            return False
        points = Sample(look.sample.points, look.needs).resampled(count, rng)
        of_twin = np.square(look.model.twin_errors(points)).sum()
        is_full = len(twin.taught) + count > twin.most_taught
        if is_full or 2 * of_twin <= np.square(look.model.at(points).deviations()).sum():
            return False
        before = len(twin.taught)
        twin.learn(self._box.inputs_at(np.unique(points, axis=0)))
        return len(twin.taught) > before

    @property
    def _body_runs(self) -> int:
        return int(_BODY_RUNS + _BODY_RUNS_AN_INPUT * self._frame.rank)

    def _unmet(self, belief: Belief, look: _Look) -> Request:
        """The guard's runs that are still to be made: far probes, and then runs across the body."""
        frame, rarest = self._frame, look.measurer.density.rarest
        reach = np.clip(reach_for(min(rarest, 0.5), self._budget.target), _LEAST_REACH, _MOST_REACH)
        made = np.concatenate([belief.taken, self._preimages.of(belief.runs, frame)])
        # The reach moves a little with each fit, and probes are not to be made again for that.
        probes = self._planes.probes(frame, made, np.ceil(2 * reach) / 2)
        inside = frame.placed(made[self._is_in_body(made)])
        candidates = look.sample.resampled(4 * self._body_runs)
        rows = farthest_first(frame.placed(candidates), inside, self._body_runs - len(inside))[0]
        is_new = (belief.chosen_by == Chooser.AUDIT).sum() < 2 * self._body_runs
        fillers = Request.by(Chooser.AUDIT, candidates[rows if is_new else []])
        return Request.by(Chooser.GUARD, probes, True) + fillers

    def _has_failed_region(self, belief: Belief, look: _Look) -> bool:
        """Each point is taken to have no value if its nearest run had none."""
        runs = belief.runs[np.flatnonzero(np.isfinite(belief.runs.u).all(axis=1))]
        has_failed = np.isnan(runs.outputs).any(axis=1) & (~runs.is_lost | runs.is_in_lost_region)
        if not has_failed.any() or (has_failed.sum() < _FAILED_RUNS and look.excess > 1):
            return False
        placed = self._frame.placed
        nearest = squared_distances(placed(look.sample.points), placed(runs.u)).argmin(axis=1)
        shares = (look.sample.weights + look.needs) / 2
        return bool(shares @ has_failed[nearest] > self._budget.target)

    def _estimate(self, belief: Belief, look: _Look, is_guarded: bool) -> Estimate:
        readings = look.measurer.outlined(look.readings)
        for measure, own in readings.items():
            if look.measurer.is_open(measure):
                # What no fit knows of: a step or a bend between the runs, too small for a probe to show.
                unseen = (
                    Z_95 * self._budget.unseen * own.scales * (not (look.is_exact and is_guarded))
                )
                if measure.kind is Kind.INDICES:
                    unseen *= _OF_INDICES * 2 * np.sqrt(own.values * (1 - own.values))
                own = own.widened(measure.kind, unseen, unseen)
            if not is_guarded:
                own = replace(own.stretched(measure.kind, _UNGUARDED), is_guarded=False)
            readings[measure] = own.without_interval(self._outliers.has_missed)
        return replace(without_pf(readings), surrogate=belief.fitted)

    def _concluded(self, look: _Look, estimate: Estimate) -> Estimate:
        if (estimate := look.measurer.with_posterior(estimate)).is_final:
            return estimate
        target = self._budget.target
        doubts: list[Doubt] = look.measurer.doubts(look.readings)
        doubts += map(coarse, short_of(target, estimate.readings))
        return with_doubts(estimate.reached(target), doubts)

    def _is_in_body(self, points: Array) -> Array:
        return squared_norms(self._frame.placed(points)) <= chdtri(self._frame.rank, 1 - _BODY)

    def _is_poor_in_body(self, look: _Look) -> bool:
        """Whether the fit is poor across the body, and so no judge of which inputs matter."""
        return bool(
            look.excess > _POOR and look.needs @ self._is_in_body(look.sample.points) > _MOSTLY
        )

    def _spread(self, belief: Belief, look: _Look, batch: Batch, rng: np.random.Generator) -> Array:
        """The runs that best fill the body, by probability."""
        points = look.sample.resampled(_ANCHORS, rng)
        points = points[self._is_in_body(points)]
        new, taken = (ndtr(self._frame.placed(own)) for own in (points, belief.taken))
        rows = farthest_first(new, taken, batch.most)[0]
        return points[rows] if len(rows) else self._picks(belief, look, batch, rng)

    def _picks(self, belief: Belief, look: _Look, batch: Batch, rng: np.random.Generator) -> Array:
        """The runs that most lower the fits' variances, each weighted by what its point adds to the errors."""
        odds = np.sqrt(look.needs / look.needs.sum())
        rows = np.unique(systematic(odds, _ANCHORS, rng))
        weights = look.needs[rows] / np.minimum(odds[rows] * _ANCHORS / odds.sum(), 1)
        points, none = look.sample.points[rows], np.empty(0)
        covariance = np.array(look.model.at(points).covariances())
        variances = deviations(covariance) ** 2

        def scorer(_: Candidates, __: Array) -> Score:
            return lambda left: (
                np.einsum("fi,fij->fj", weights / variances, left**2) / deviations(left) ** 2
            ).sum(axis=0)

        candidates = _SamplePoints(
            belief=belief,
            points=points,
            mean=none,
            std=none,
            covariance=covariance,
            model=look.model,
        )
        return LookAhead(scorer).choose(candidates, batch)


@dataclass(frozen=True, kw_only=True)
class _SamplePoints(Candidates):
    model: ComposedMargin

    def covariance_at(self, points: Array) -> Array:
        return np.array(self.model.at(points).covariances())


def _with_error(measure: Measure, reading: Reading, shifts: Array, source: object) -> Reading:
    """The reading with the surrogate's error, of which each draw is a column."""
    assert reading.errors is not None
    reach = Z_95 * np.linalg.norm(shifts, axis=1)
    widened = reading.widened(measure.kind, reach, reach)
    return replace(widened, errors=np.hstack([reading.errors, shifts]), source=source)


def _needs(
    batch: Replicate,
    found: Found,
    drawn: Found,
    usual: Mapping[Measure, Figures],
    excesses: Mapping[Measure, Array],
) -> Array:
    """For each point, its part in the errors of the statistics, which count by their excess."""
    weights, moved = batch.weights(found)[0], batch.weights(drawn)[:, None]
    worst = max((own.max() for own in excesses.values()), default=0.0) or 1.0
    # So that there is always a candidate.
    needs = 1e-3 * weights
    for measure in usual:
        urgencies = excesses.get(measure, np.zeros(1))
        for indices, own in excesses.items():
            if indices.kind is Kind.INDICES and indices.subject is measure.subject:
                urgencies = np.maximum(urgencies, own.max() * (measure.shares is None))
        before, after = (influence(measure, x.values[measure.value], usual) for x in (found, drawn))
        changes = (moved * after - weights * before).clip(-1e100, 1e100)
        parts = np.sqrt((changes**2).mean(axis=0))
        parts /= parts.sum(axis=1, keepdims=True).clip(1e-300)
        needs = needs + ((urgencies[:, None] / worst) ** 2 * parts).sum(axis=0)
    return needs / needs.sum()
