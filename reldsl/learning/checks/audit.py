"""Takes over from learning when that stops paying, and then gives the result."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from reldsl.estimates.estimate import AuditFinding, Chooser, Estimate
from reldsl.estimates.lost_runs import LOST_RUNS
from reldsl.estimates.status import Status
from reldsl.learning.answers import Check, Pass, Request, Stop, consult
from reldsl.learning.belief import Belief
from reldsl.learning.cheap_runs import CheapRuns
from reldsl.learning.checks.audit_rounds import Audited, Round, draw_round, pooled
from reldsl.learning.checks.audit_timing import FEWEST_AUDITED, Gains
from reldsl.learning.checks.interim import NO_FIT
from reldsl.learning.checks.precision import is_precise
from reldsl.learning.estimators import ROUGH_COV, ErrorBudget
from reldsl.learning.models.crashes import log_supports, of_values
from reldsl.learning.tracker import LEAST_PF
from reldsl.sampling.sample import Z_95

# The surrogate is fitted again after this many runs, or after this part of all the runs if more.
_ROUND, _ROUND_PART = 10, 0.04
# A round is drawn from a population of this size, which gives E[π] to about 2.5 %, and all rounds to under 1 %.
_POPULATION = 6000
# So many of them give the last surrogate's pf to 1 %, which is lost in any audit's error.
_POPULATIONS_FOR_RESULT = 6
# A variance from fewer runs than this may be too small by luck, and must not end the solve.
_FEWEST_TO_CONVERGE = 2 * FEWEST_AUDITED
# With this part of the c.o.v. due to lost runs, further runs could take only a tenth off it.
_MOSTLY_LOST = 0.9
# With a c.o.v. above this the audit's mean is mostly one large term. Its interval still holds, but
# the surrogate's pf is the better guess within it.
_ONE_TERM_COV = 0.5
# The guard's probes come in one or two requests. Any more only chase a pf that jumps about.
_GUARD_TURNS = 3


class Audit:
    def __init__(
        self,
        guards: Sequence[Check],
        budget: ErrorBudget,
        batch_size: int,
        rng: np.random.Generator,
        cheap_runs: CheapRuns | None = None,
    ) -> None:
        self._cheap_runs = cheap_runs
        self._guards, self._budget, self._batch_size, self._rng = guards, budget, batch_size, rng
        self._gains = Gains(budget)
        self._rounds: list[Round] = []
        self._guard_turns = 0

    def report(self, belief: Belief) -> Pass:
        """Replaces the interim result, once there are enough runs."""
        needed = None
        self._rounds = self._rounds or [
            *map(Round.of_release_0_6, belief.inherited("updated audit")),
            *map(Round.of, belief.inherited(Chooser.AUDIT)),
        ]
        if belief.shows_boundary:
            self._gains.note(belief)
            needed = self._gains.runs_needed(belief)
        interim, audited = belief.interim, self._audited(belief)
        if audited is not None:
            interim = (
                self._result(belief, audited) if belief.is_last else _estimate(belief, audited)
            )
            if belief.is_last and audited.cov > ROUGH_COV:
                interim = replace(interim, warnings=(NO_FIT,))
            excess = (audited.cov / self._budget.target) ** 2 - 1
            needed = max(audited.count * excess, _FEWEST_TO_CONVERGE - audited.count)
        found = _finding(belief, audited, is_result=False) if audited else None
        return Pass(replace(belief, interim=interim, audit=found, runs_needed=needed))

    def check(self, belief: Belief) -> Pass | Request | Stop:
        if not belief.needs_audit and is_precise(belief, self._budget):
            return self.before_stopping(belief)
        asked = sum(len(drawn.points) for drawn in self._rounds)
        return self._go_on(belief) if self._gains.prefer_audit(belief, asked) else Pass(belief)

    def sound_estimate(self, belief: Belief) -> Estimate | None:
        """The audit's estimate, once its runs are enough to end a solve."""
        audited = self._audited(belief)
        if audited is None or audited.count < _FEWEST_TO_CONVERGE:
            return None
        return _estimate(belief, audited)

    def before_stopping(self, belief: Belief) -> Pass | Request | Stop:
        return Pass(belief) if self._may_stop(belief) else self._go_on(belief)

    def _may_stop(self, belief: Belief) -> bool:
        """Whether the surrogate's own interval may be the result."""
        if belief.needs_audit:
            return False
        audited, population = self._audited(belief), belief.population
        slack = Z_95 * population.sampling_cov * population.pf
        low, high = audited.interval if audited else (0.0, 1.0)
        return low - slack <= population.expected <= high + slack

    def _go_on(self, belief: Belief) -> Request | Stop:
        """The audit draws few points where the surrogate is sure, so the guard must pass before it
        begins and before it converges. In between, a rough fit would set the guard off at each round."""
        audited = self._audited(belief)
        if audited and audited.count >= _FEWEST_TO_CONVERGE:
            if audited.cov <= self._budget.target:
                if isinstance(wanted := consult(self._guards, belief)[1], Request):
                    return wanted
                return Stop(self._result(belief, audited).reached(self._budget.target))
            if audited.lost_cov > max(self._budget.target, _MOSTLY_LOST * audited.cov):
                return Stop(self._result(belief, audited).ended(Status.LOST_RUNS, LOST_RUNS))
        if not self._rounds and self._guard_turns < _GUARD_TURNS:
            self._guard_turns += 1
            if isinstance(wanted := consult(self._guards, belief)[1], Request):
                return wanted
        return self._next_round(belief)

    def _next_round(self, belief: Belief) -> Request:
        size = max(_ROUND, _ROUND_PART * len(belief.runs))
        count = int(min(self._batch_size * np.ceil(size / self._batch_size), belief.room))
        if not count:
            return Request.by(Chooser.AUDIT, belief.pending[:0])
        population = belief.population.anew(_POPULATION, rng := belief.fresh(self._rng))
        drawn = draw_round(population, count, rng)
        if self._cheap_runs:
            drawn = self._cheap_runs.as_control(population, drawn)
        self._rounds.append(drawn)
        first = np.sort(np.unique(drawn.points, axis=0, return_index=True)[1])
        return replace(
            Request.by(Chooser.AUDIT, drawn.points[first]), grounds={Chooser.AUDIT: drawn.grounds}
        )

    def _result(self, belief: Belief, audited: Audited) -> Estimate:
        """A classifier knows no more of the runs than the audit does, and so adds nothing to it."""
        estimate = _estimate(belief, audited)
        if audited.cov > _ONE_TERM_COV or not belief.shows_boundary or not of_values(belief.model):
            return estimate
        populations = range(_POPULATIONS_FOR_RESULT)
        guesses = [belief.population.anew(_POPULATION, self._rng).expected for _ in populations]
        shift = belief.population.expected - belief.population.expected_with(1.0)
        return replace(estimate, pf=audited.nearer_to(float(np.mean(guesses)) + shift))

    def _audited(self, belief: Belief) -> Audited | None:
        if not self._rounds or belief.tracked is None:
            return None
        fallback = float(np.clip(belief.tracked.pf, LEAST_PF, 1 - LEAST_PF))
        is_weighed = belief.tracked.reader.observes_runs
        supports = log_supports(belief.tracked, belief.runs) if is_weighed else None
        audited = pooled(self._rounds, belief.runs, self._budget.unseen, fallback, supports)
        return audited if audited and audited.count >= FEWEST_AUDITED else None


def _estimate(belief: Belief, audited: Audited) -> Estimate:
    failures, pf = belief.population.failures, audited.pf
    if audited.cov > _ONE_TERM_COV:
        pf = float(np.clip(belief.population.pf, *audited.interval))
    return Estimate(
        pf,
        audited.cov,
        audited.interval,
        failures=failures if len(failures) else None,
        surrogate=belief.model,
        posterior=belief.population.sums.posterior,
        audit=_finding(belief, audited, is_result=True),
    )


def _finding(belief: Belief, audited: Audited, is_result: bool) -> AuditFinding:
    alone = belief.population.expected
    return AuditFinding(audited.count, audited.pf, audited.interval, alone, is_result)
