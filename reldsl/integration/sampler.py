"""Adapts a surveyed density, and samples it until pf, the posterior and the curves are good enough."""

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from reldsl.estimates.estimate import Estimate, Progress, no_failure
from reldsl.estimates.lost_runs import with_lost_runs
from reldsl.estimates.status import Status
from reldsl.estimates.verdicts import for_repeated_looks, settles, worst_step
from reldsl.integration.deciding import CLOSE_CALL_COV, decided, has_reached, is_close_call
from reldsl.integration.plausibility import impossible, judged
from reldsl.integration.sums import LOOSENESS, Drawn, Sums, points_at_once
from reldsl.integration.survey import Survey, Surveyor
from reldsl.problem.query import Query
from reldsl.responses.budget import BudgetSpent
from reldsl.responses.responses import Emulated, Responses
from reldsl.responses.states import StateReader
from reldsl.sampling.mixture import Mixture
from reldsl.sampling.sample import Sample, Tally, effective_size
from reldsl.support.arrays import Array
from reldsl.support.memory import Room

# While it is cheap, each point along an axis is sampled to this many times the c.o.v. of pf.
_AIMED_LOOSENESS = 2.5
# Values that a formula may compute for that, for the promised c.o.v., and for pf itself where no
# density fits: about ½, 6 and 30 seconds.
_CHEAP_VALUES, _CURVE_VALUES, _MOST_VALUES = 8e6, 1e8, 5e8
# A point costs as much as this many values besides its own, and one of a surrogate so many times that.
_OVERHEAD, _SURROGATE_COST = 20, 4
# However long a point takes, pf gets so many.
_MOST_RUNS = 10**6
# A sample that is getting nowhere ends at so many times the size of a walk.
_PATIENCE = 100
_MOST_ADAPTATIONS, _MOST_RESTARTS = 8, 6
# Adapting ends once the effective size grows by less than this factor, or is this part of its size.
_GAIN, _EFFICIENT = 1.3, 0.15
# Rivals are tried in more dimensions than the first, if a sample is worth less than this part of its size.
_FEW_DIMENSIONS, _POOR = 3, 0.02
# No single point may carry more of a converged estimate than this many times its c.o.v.
_LARGEST_SHARE = 0.4
# A verdict needs fewer: it has a wider interval, which allows for a variance that is known less well.
_FEWEST_EFFECTIVE, _FEWEST_TO_DECIDE = 100, 30
# The effective size that gives a posterior mean to 1 % of its spread.
_FOR_MOMENTS = 10_000
# Below this the squares of the weights underflow. It is a β of about 26.
_SMALLEST_WEIGHT = 1e-150
# Fitting a density to a sample holds about so many times its points.
_COPIES_TO_ADAPT = 3
_POOR_FIT = "No importance density fits well enough to reach target_cov."
_TOO_EXACT = (
    " Very exact measurements can cause that, if they tie the variables to a curved surface: check "
    "their errors, or declare the measured quantity as a variable of its own."
)

# Its answer is None if the density proved to be a poor one.
Attempt = Generator[Progress, None, Estimate | None]


def adapt_to(
    survey: Survey, mixture: Mixture, drawn: Drawn, wanted: Array, rng: np.random.Generator
) -> None:
    """Moves the density towards these weights of a sample that was drawn from its `mixture`."""
    if not wanted.any():
        return
    sample = Sample(drawn.points, wanted / wanted.sum() if survey.has_body else wanted)
    survey.proposal.adapt(sample[wanted > 0], mixture.parts(drawn.points[wanted > 0]), rng)


class Sampler:
    def __init__(
        self,
        query: Query,
        reader: StateReader,
        survey: Survey,
        target: float,
        rng: np.random.Generator,
    ) -> None:
        self._query, self._reader, self._survey, self._rng = query, reader, survey, rng
        self._responses = responses = reader.responses
        self._target, self._evidence, self._has_rivals = target, reader.problem.evidence, False
        # A close call sharpens the target, but not that of the curves.
        self._asked = target
        self._cost = (reader.width + _OVERHEAD) * (1 if responses.is_formula else _SURROGATE_COST)
        # Only the failures of a plain sample are kept, so it may have many blocks.
        self._largest = points_at_once(reader) * (10 if reader.is_plain else 2)
        regions = len(survey.proposal.regions)
        self._size = survey.size * (
            min(1 + regions, 5) if responses.runners else min(3 + regions, 50)
        )
        if not responses.runners:
            self._size = Room.LARGEST.rows(_COPIES_TO_ADAPT * responses.dimension, most=self._size)

    def estimates(self, part: float = 1.0) -> Attempt:
        """To this `part` of the target c.o.v."""
        survey = self._survey
        if not survey.proposal.regions:
            if self._evidence:
                return impossible(self._evidence, survey.conditions)
            return no_failure(survey.pf_bound or 1.0)
        for _ in range(_MOST_RESTARTS):
            if not (yield from self._adapt()):
                return no_failure(self._responses.lowest_probability)
            if (
                answer := (yield from self.sample(survey.proposal.mixture(), True, part))
            ) is not None:
                return answer
        return None

    def _draw(self, mixture: Mixture, count: int) -> Drawn:
        count = count if self._reader.is_plain else min(count, self._largest)
        if (count := int(min(count, self._responses.budget.remaining))) < 1:
            raise BudgetSpent
        return Drawn.of(self._reader, mixture, count, self._survey.has_body, self._rng)

    def _adapt(self) -> Generator[Progress, None, bool]:
        """Until the density stops improving. These samples do not enter the result. Returns False if
        failure is too rare to be told from none."""
        survey, best = self._survey, 0.0
        for _ in range(_MOST_ADAPTATIONS):
            drawn = self._draw(mixture := survey.proposal.mixture(), self._size)
            sums = Sums(self._reader, survey).add(drawn)
            is_seen = not survey.has_body and drawn.states.fails.sum() >= _FEWEST_EFFECTIVE
            if is_seen and sums.failed.largest < _SMALLEST_WEIGHT:
                return False
            if (estimate := sums.estimate()).pf > 0:
                yield Progress(estimate if self._reader.is_plain else estimate.unfinished())
            wanted = sums.wanted(drawn, estimate.pf) if sums.total else np.zeros(len(drawn.points))
            adapt_to(survey, mixture, drawn, wanted, self._rng)
            effective = effective_size(wanted)
            efficiency = effective / drawn.count
            if self._add_rivals(drawn, wanted, efficiency) or self._mend(sums, drawn):
                best = 0.0
            elif (
                effective >= _FEWEST_EFFECTIVE and not _GAIN * best <= efficiency <= self._efficient
            ):
                break
            best = max(best, efficiency)
            if effective < 3 * _FEWEST_EFFECTIVE and not self._responses.runners:
                self._size = max(self._size, min(2 * self._size, self._largest // 2))
        return True

    @property
    def _efficient(self) -> float:
        """The body is easy to sample, and so counts for as much again as the failures."""
        return _EFFICIENT * (1 + self._survey.has_body)

    def _add_rivals(self, drawn: Drawn, wanted: Array, efficiency: float) -> bool:
        is_poor = efficiency < _POOR * self._efficient / _EFFICIENT and wanted.any()
        if self._has_rivals or not is_poor or self._responses.dimension <= _FEW_DIMENSIONS:
            return False
        self._has_rivals, whitening = True, self._survey.whitening
        sample, fails = Sample(drawn.points, np.sqrt(wanted)), drawn.states.fails
        parts = [sample[rows & (wanted > 0)] for rows in (fails, ~fails)]
        self._survey.proposal.add_rivals(
            [*filter(len, parts)], whitening if self._evidence else None
        )
        return True

    def _mend(self, sums: Sums, drawn: Drawn) -> bool:
        """Gives a region to a point that makes up a good part of the variance."""
        for tally, must_fail in ((sums.failed, True), (sums.safe, False)):
            if not _is_lopsided(tally):
                continue
            own = sums.weights(drawn) * (drawn.states.fails == must_fail)
            heaviest = drawn.points[own >= tally.largest / 3]
            if own.max(initial=0.0) == tally.largest and self._survey.cover(heaviest, must_fail):
                self._survey.pf_bound = None
                return True
        return False

    def sample(
        self, mixture: Mixture, may_mend: bool = False, part: float = 1.0, fixed: int | None = None
    ) -> Attempt:
        """One density, to this `part` of the target c.o.v. or for a `fixed` number of points. It
        gives up on a poor one only if it `may_mend`."""
        query, responses, survey = self._query, self._responses, self._survey
        sums, size, usual = Sums(self._reader, survey), self._size, responses.usual_most_calls
        most = max(_MOST_RUNS, 0 if responses.runners else _MOST_VALUES / self._cost)
        most = fixed or max(most, may_mend * usual)
        while True:
            drawn = self._draw(mixture, int(min(size, np.ceil(most - sums.count))))
            estimate = self._interim(sums.add(drawn), drawn)
            is_absurd = self._concluded(sums, estimate).status is Status.IMPLAUSIBLE_EVIDENCE
            if may_mend and not sums.failed.total and survey.pf_bound is None and not is_absurd:
                return None
            if estimate.meets(self._target) and is_close_call(query, responses, estimate):
                self._target = min(self._target, CLOSE_CALL_COV)
            target = part * self._target
            for_pf = sums.count * ((estimate.cov or np.inf) / target) ** 2
            is_precise = has_reached(responses, estimate, target) and self._is_even(sums)
            more = fixed or self._for_the_rest(sums, estimate)
            # More points would not find a failure that a search missed, nor mend a contradiction.
            is_in_vain = not sums.failed.total and survey.pf_bound is not None
            if len(mixture.shares) > 1 and sums.count >= _PATIENCE * survey.size:
                is_in_vain |= is_absurd or not sums.failed.squares
            if (is_precise and sums.count >= more) or is_in_vain or sums.count >= most:
                return self._concluded(sums, self._ended(sums, estimate))
            may_decide = _is_sound(sums) and self._reader.places < 2
            if may_decide and (last := decided(query, responses, estimate)):
                return self._concluded(sums, last)
            needed = fixed or max(for_pf, more)
            yield Progress(estimate, needed - sums.count)
            is_hopeless = for_pf > usual and sums.count > usual / 50 and estimate.cov
            if may_mend and not is_absurd and (self._mend(sums, drawn) or is_hopeless):
                return None
            size = int(np.clip(1.05 * needed - sums.count, sums.count / 8, 4 * sums.count))
            size = min(size, self._largest)

    def _is_even(self, sums: Sums) -> bool:
        heaviest = max(sums.failed.largest / sums.failed.total, sums.safe.largest / sums.total)
        return (
            heaviest <= _LARGEST_SHARE * self._target and sums.least_effective >= _FEWEST_EFFECTIVE
        )

    def _interim(self, sums: Sums, drawn: Drawn) -> Estimate:
        if sums.total and not self._reader.is_plain:
            rows = np.isfinite(drawn.log_weights) & ~drawn.states.is_lost
            rows &= np.isnan(drawn.states.margins)
            self._responses.note_undefined(drawn.points[rows], drawn.states.margins[rows])
            self._responses.undefined_share = sums.undefined.total / sums.total
        return sums.estimate()

    def _for_the_rest(self, sums: Sums, estimate: Estimate) -> float:
        """The size of the sample that would do for the posterior and the curves."""
        is_free, cheap, needed = not self._responses.runners, _CHEAP_VALUES / self._cost, 0.0
        if self._evidence and is_free and sums.total:
            needed = min(sums.count * _FOR_MOMENTS / sums.effective, cheap)
        if estimate.over is None:
            return needed
        even = sums.count * (estimate.over.worst / self._asked) ** 2
        promised = min(even / LOOSENESS**2, _CURVE_VALUES / self._cost if is_free else _MOST_RUNS)
        aimed = max(min(even / _AIMED_LOOSENESS**2, cheap), self._for_a_step(sums, estimate))
        return max(needed, promised, is_free * aimed)

    def _for_a_step(self, sums: Sums, estimate: Estimate) -> float:
        """The size that makes the worst step as precise as a close call of pf, if its verdict is close."""
        step, required = worst_step(estimate), self._query.system.of_a_step
        if not self._query.is_reported or settles(for_repeated_looks(step), required):
            return 0.0
        target = min(self._asked, CLOSE_CALL_COV) if self._query.seeks_verdict else self._asked
        return min(sums.count * ((step.cov or 0.0) / target) ** 2, _CURVE_VALUES / self._cost)

    def _ended(self, sums: Sums, estimate: Estimate) -> Estimate:
        if self._evidence and not sums.total:
            return impossible(self._evidence, 1.0)
        if estimate.cov is None:
            none = no_failure(self._survey.pf_bound or 3 / min(sums.effective, sums.count))
            return replace(none, posterior=estimate.posterior, over=sums.curves())
        if has_reached(self._responses, estimate, self._target) and self._is_even(sums):
            return estimate.reached(self._target)
        cause = _TOO_EXACT * bool(self._evidence and self._evidence.measurements)
        return estimate.unfinished().ended(Status.COARSE_SAMPLING, _POOR_FIT + cause)

    def _concluded(self, sums: Sums, estimate: Estimate) -> Estimate:
        if self._evidence is None:
            return estimate
        if sums.lost.total and not self._responses.lost:
            # `on_error` says whether such a run fails, but not whether it suits the evidence.
            estimate = with_lost_runs(estimate, 1, sums.count)
        is_emulated = isinstance(self._responses, Emulated)
        return judged(estimate, self._evidence, sums, self._survey.conditions, is_emulated)


def _is_lopsided(tally: Tally) -> bool:
    return tally.largest**2 > 0.2 * tally.squares and tally.largest > 30 * tally.mean


def _is_sound(sums: Sums) -> bool:
    is_lopsided = _is_lopsided(sums.failed) or _is_lopsided(sums.safe)
    return sums.least_effective >= _FEWEST_TO_DECIDE and not is_lopsided


# An evenly weighted sample is drawn from one that is worth so many times its size, which leaves few
# points twice in it.
_OVERSAMPLING = 10
_TRIAL_SIZE, _ADAPTATIONS = 10_000, 3


def even_sample(
    responses: Responses, count: int, must_fail: bool, rng: np.random.Generator
) -> Array | None:
    """Equally likely points of the posterior, or of its failures. None if there are none to be found."""
    if not (must_fail or responses.problem.evidence):
        return rng.standard_normal((count, responses.dimension))
    reader = StateReader(responses, along_axis=False)
    survey = Surveyor(reader, rng).survey() if must_fail else Surveyor(reader, rng).posterior()
    if not survey.proposal.regions:
        return None
    size, kept = Room.BLOCK.rows(responses.dimension, most=_TRIAL_SIZE), list[Sample]()
    top = -np.inf
    for trial in range(_ADAPTATIONS + Room.LARGEST.rows(size * responses.dimension)):
        drawn = Drawn.of(reader, mixture := survey.proposal.mixture(), size, True, rng)
        logs = np.where(drawn.states.fails | (not must_fail), drawn.log_weights, -np.inf)
        if trial < _ADAPTATIONS:
            top = logs.max()
            wanted = np.exp(logs - top) if top > -np.inf else np.zeros(size)
            wanted *= survey.proposal.probability / (wanted.sum() or 1.0)
            adapt_to(survey, mixture, drawn, wanted, rng)
        elif top == -np.inf:
            return None
        else:
            kept.append(Sample(drawn.points, np.exp(logs - top))[logs > -np.inf])
            if (
                effective_size(np.concatenate([own.weights for own in kept]))
                >= _OVERSAMPLING * count
            ):
                break
    whole = Sample.joined(kept)
    return rng.permutation(whole.resampled(count, rng)) if len(whole) else None
