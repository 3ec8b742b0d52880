"""Adapts a surveyed density, and samples it until pf and the curves are good enough."""

from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from reldsl.estimates.estimate import Estimate, Posterior, Progress, Steps, no_failure
from reldsl.estimates.lost_runs import with_lost_runs
from reldsl.estimates.status import Status
from reldsl.methods.parts.deciding import CLOSE_CALL_COV, decided, is_close_call
from reldsl.methods.updating.plausibility import impossible, judged
from reldsl.methods.updating.survey import PosteriorExplorer, Survey
from reldsl.methods.updating.tally import Drawn, Sums, wanted_weights
from reldsl.problem.query import Query
from reldsl.responses.budget import BudgetSpent
from reldsl.responses.responses import Emulated, Responses
from reldsl.responses.states import StateReader
from reldsl.sampling.sample import Sample, Tally, effective_size
from reldsl.support.arrays import Array

# The c.o.v. of each point along an axis, in that of pf: what is aimed at while it is cheap, and what
# is promised.
_AIMED_LOOSENESS, LOOSENESS = 2.5, 5.0
# Values that a formula may compute for those two and for pf itself: about ½, 6 and 30 seconds.
_CHEAP_VALUES, _CURVE_VALUES, _MOST_VALUES = 8e6, 1e8, 5e8
# A point costs as much as this many values, besides its own.
_OVERHEAD = 20
# A point of a surrogate costs so many times as much.
_SURROGATE_COST = 4
# However long a point takes, pf gets so many.
_MOST_RUNS = 10**6
# A sample that is getting nowhere ends at so many times the size of a walk.
_PATIENCE = 100
_MOST_ADAPTATIONS, _MOST_RESTARTS = 8, 4
# Samples for adapting, in those of a walk: at least, and more for each patch up to the last number.
_ADAPTING_SIZE, _MOST_ADAPTING = 4, 20
# Adapting ends once the effective size grows by less than this factor, or is this part of its size.
_GAIN, _EFFICIENT = 1.2, 0.3
# Planes get a bent twin if the failures are worth less than this part of their number.
_POOR_PLANES = 0.08
# Products are tried in more dimensions than the first, if a sample is worth less than this part of its size.
_FEW_DIMENSIONS, _POOR = 3, 0.05
# No single point may carry more of a converged estimate than this many times its c.o.v.
_LARGEST_SHARE = 0.4
_FEWEST_EFFECTIVE, _FEWEST_TO_DECIDE = 100, 30
# The effective size that gives a posterior mean to 1 % of its spread.
_FOR_MOMENTS = 10_000
_BLOCK_VALUES = 4_000_000
_POOR_FIT = "No importance density fits well enough to reach target_cov."
_TOO_EXACT = (
    "Very exact measurements can cause that, if they tie the variables to a curved surface: check "
    "their errors, or declare the measured quantity as a variable of its own."
)


class Sampler:
    def __init__(
        self,
        query: Query,
        responses: Responses,
        reader: StateReader,
        for_curves: float,
        rng: np.random.Generator,
    ) -> None:
        """The curves go by the solve's own target_cov, even where pf is sampled to less."""
        self._responses, self.reader, self._rng = responses, reader, rng
        self._explorer = PosteriorExplorer(responses, reader, rng)
        self._block = max(_BLOCK_VALUES // (responses.dimension + reader.places // 4), 500)
        self._cost = (reader.width + _OVERHEAD) * (1 if responses.is_formula else _SURROGATE_COST)
        self._query, self._for_curves = query, for_curves

    def survey(self) -> Survey:
        return self._explorer.survey()

    def sums(self, survey: Survey) -> Sums:
        return Sums(self._responses.dimension, self.reader.places, survey.explored, self._rng)

    def draw(self, survey: Survey, count: int) -> Drawn:
        if (count := int(min(count, self._responses.budget.remaining))) < 1:
            raise BudgetSpent
        u, strata = survey.proposal.sample(count, self._rng)
        return Drawn(u, strata, survey.proposal.log_weights(u), self.reader.at(self._responses, u))

    def adapt_to(self, survey: Survey, drawn: Drawn) -> tuple[Sums, float]:
        """Adapts the density to a sample. Returns its sums, and its effective size for the ideal density."""
        (sums := self.sums(survey)).add(drawn)
        if not sums.total:
            return sums, 0.0
        pf, weights = sums.failed.total / sums.total, sums.weights(drawn)
        wanted = wanted_weights(drawn, weights, pf, sums.curves(), LOOSENESS)
        survey.proposal.adapt(Sample(drawn.points, wanted)[wanted > 0], self._rng)
        fails = drawn.states.fails & (wanted > 0)
        if min(sums.failed.effective, effective_size(wanted[fails])) < _POOR_PLANES * fails.sum():
            survey.proposal.bend(Sample(drawn.points, wanted)[fails], self._rng)
        is_boxed = self.reader.problem.evidence and self._responses.dimension > _FEW_DIMENSIONS
        if is_boxed and effective_size(wanted) < _POOR * sums.count:
            parts = [Sample(drawn.points, wanted)[own] for own in (fails, ~fails & (wanted > 0))]
            survey.proposal.add_products(survey.whitening, parts)
        return sums, effective_size(wanted)

    def adapt(self, survey: Survey) -> Iterator[Sums]:
        """Until the density stops improving. These samples do not enter the result."""
        factor = min(_ADAPTING_SIZE + len(survey.proposal.patches), _MOST_ADAPTING)
        size, best = min(survey.size * factor, self._block), 0.0
        for turn in range(_MOST_ADAPTATIONS):
            sums, effective_count = self.adapt_to(survey, self.draw(survey, size))
            yield sums
            efficiency = effective_count / sums.count
            is_good = efficiency > _EFFICIENT or (turn > 1 and efficiency < _GAIN * best)
            if is_good and effective_count >= _FEWEST_EFFECTIVE:
                return
            best = max(best, efficiency)
            if effective_count < 3 * _FEWEST_EFFECTIVE and not self._responses.runners:
                size = min(2 * size, self._block)

    def estimates(self, target: float, survey: Survey | None = None) -> Steps:
        survey, evidence = survey or self.survey(), self.reader.problem.evidence
        for restart in range(_MOST_RESTARTS + 1):
            if survey.is_impossible and evidence:
                return impossible(evidence, survey.conditions if survey.conditions < 0.01 else None)
            for sums in self.adapt(survey):
                yield Progress(self.interim(survey, sums).unfinished())
            answer = yield from self.sample(survey, target, may_mend=restart < _MOST_RESTARTS)
            if answer is not None:
                break
        assert answer is not None
        return answer

    def sample(
        self, survey: Survey, target: float, may_mend: bool, fixed: int | None = None
    ) -> Generator[Progress, None, Estimate | None]:
        """One fixed density. Returns None if it proved to lack a region, and has been given one."""
        sums, responses = self.sums(survey), self._responses
        most = fixed or max(_MOST_RUNS, 0 if responses.runners else int(_MOST_VALUES / self._cost))
        size = survey.size * (_ADAPTING_SIZE if responses.runners else 10)
        while True:
            sums.add(drawn := self.draw(survey, min(size, self._block, most - sums.count)))
            estimate = self.interim(survey, sums, drawn)
            is_absurd = self.concluded(survey, sums, estimate).status is Status.IMPLAUSIBLE_EVIDENCE
            if may_mend and not is_absurd and self._mend(survey, sums, drawn):
                return None
            if estimate.meets(target) and is_close_call(self._query, responses, estimate):
                target = min(target, CLOSE_CALL_COV)
            needed = fixed or self._needed(sums, estimate, target)
            # More points would not find a failure that a search missed, nor mend a contradiction.
            is_in_vain = not sums.failed.total and survey.pf_bound is not None
            if survey.proposal.guards and sums.count >= _PATIENCE * survey.size:
                is_in_vain |= is_absurd or not sums.failed.squares
            if sums.count >= min(needed, most) or is_in_vain:
                return self.concluded(survey, sums, self._ended(survey, sums, estimate, target))
            if (
                _is_sound(sums)
                and not self.reader.places
                and (last := decided(self._query, responses, estimate))
            ):
                return self.concluded(survey, sums, last)
            yield Progress(estimate, needed - sums.count)
            size = int(np.clip(1.05 * needed - sums.count, sums.count / 8, 4 * sums.count))

    def interim(self, survey: Survey, sums: Sums, drawn: Drawn | None = None) -> Estimate:
        estimate = sums.estimate()
        if drawn is not None and sums.total:
            is_possible = np.isfinite(drawn.log_weights) & ~drawn.states.is_lost
            self._responses.note_undefined(
                drawn.points[is_possible], drawn.states.margins[is_possible]
            )
            self._responses.undefined_share = sums.undefined.total / sums.total
        if self.reader.problem.evidence and sums.total:
            estimate = replace(estimate, posterior=Posterior(sums.posterior, survey.whitening))
        return estimate

    def _needed(self, sums: Sums, estimate: Estimate, target: float) -> float:
        """The size of the sample that would do for pf, the posterior and the curves."""
        needed, is_free = _needed_for_pf(sums, estimate, target), not self._responses.runners
        cheap = _CHEAP_VALUES / self._cost
        if self.reader.problem.evidence and is_free and sums.total:
            needed = max(needed, min(sums.count * _FOR_MOMENTS / sums.effective, cheap))
        if estimate.over is None:
            return needed
        even = sums.count * (estimate.over.worst / self._for_curves) ** 2
        promised = min(even / LOOSENESS**2, _CURVE_VALUES / self._cost if is_free else _MOST_RUNS)
        return max(needed, promised, is_free * min(even / _AIMED_LOOSENESS**2, cheap))

    def _ended(self, survey: Survey, sums: Sums, estimate: Estimate, target: float) -> Estimate:
        if not sums.total and (evidence := self.reader.problem.evidence):
            return impossible(evidence, None)
        if estimate.cov is None:
            none = no_failure(survey.pf_bound or 3 / sums.effective)
            return replace(none, posterior=estimate.posterior, over=sums.curves())
        if _needed_for_pf(sums, estimate, target) > sums.count:
            evidence = self.reader.problem.evidence
            cause = f" {_TOO_EXACT}" if evidence and evidence.measurements else ""
            return estimate.unfinished().ended(Status.COARSE_SAMPLING, _POOR_FIT + cause)
        return estimate.reached(target)

    def concluded(self, survey: Survey, sums: Sums, estimate: Estimate) -> Estimate:
        evidence = self.reader.problem.evidence
        if sums.lost.total and not self._responses.lost:
            # `on_error` says whether such a run fails, but not whether it suits the evidence.
            estimate = with_lost_runs(estimate, 1, sums.count)
        if evidence is None:
            return estimate
        is_emulated = isinstance(self._responses, Emulated)
        return judged(estimate, evidence, sums, survey.conditions, is_emulated)

    def _mend(self, survey: Survey, sums: Sums, drawn: Drawn) -> bool:
        """Gives a patch to a point that makes up a good part of the variance."""
        weights = sums.weights(drawn)
        for tally, must_fail in ((sums.failed, True), (sums.safe, False)):
            own: Array = weights * (drawn.states.fails == must_fail)
            if _is_lopsided(tally) and own.max() == tally.largest:
                heaviest = drawn.points[own >= tally.largest / 3]
                if patch := self._explorer.patch_around(heaviest, must_fail, survey.size // 2):
                    survey.proposal.patches.append(patch)
                    survey.pf_bound = None
                    return True
        return False


def _needed_for_pf(sums: Sums, estimate: Estimate, target: float) -> float:
    if estimate.cov is None:
        return np.inf
    heaviest = max(sums.failed.largest / sums.failed.total, sums.safe.largest / sums.total)
    return sums.count * max(
        (estimate.cov / target) ** 2,
        _FEWEST_EFFECTIVE / min(sums.failed.effective, sums.effective),
        heaviest / (_LARGEST_SHARE * target),
    )


def _is_lopsided(tally: Tally) -> bool:
    return tally.largest**2 > 0.2 * tally.squares and tally.largest > 30 * tally.mean


def _is_sound(sums: Sums) -> bool:
    is_enough = min(sums.failed.effective, sums.effective) >= _FEWEST_TO_DECIDE
    return is_enough and not (_is_lopsided(sums.failed) or _is_lopsided(sums.safe))
