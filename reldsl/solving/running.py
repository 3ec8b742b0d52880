"""Runs any engine to its end, its budget or Ctrl-C, and counts the runs of all that share simulators."""

import hashlib
import math
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from reldsl.engines import engine
from reldsl.engines.deciding import decided
from reldsl.engines.settings import CommonSettings
from reldsl.estimates.estimate import Estimate, Progress, unknown, with_answer
from reldsl.estimates.lost_runs import with_lost_runs
from reldsl.estimates.status import Status
from reldsl.estimates.trail import STORED
from reldsl.evaluation.aim import Aim
from reldsl.evaluation.evaluator import BudgetSpent, Evaluator
from reldsl.evaluation.journal import Astray, Journal
from reldsl.evaluation.resources import Resources
from reldsl.evaluation.runner import NeverWorked, Runner, Waiting
from reldsl.findings.run_outcomes import RunOutcomes, run_outcomes
from reldsl.problem.problem import Problem
from reldsl.solving.undefined import UndefinedWatch

# Gets the number of calls, that of the runs in flight, and the engine's latest report.
OnProgress = Callable[[int, int, Progress], None]

# Undefined points below this part of pf change none of its printed digits, and get no warning.
_NOTABLE_UNDEFINED = 1e-4
INTERRUPTED = "The solve was interrupted; this is a partial result."


class Identity(NamedTuple):
    """Of a solve, in words."""

    own: str
    # As stores of formats 1 and 2 know it, which depends on the last bits of computed constants.
    former: str


class Solved(NamedTuple):
    evaluator: Evaluator
    estimate: Estimate
    history: Sequence[dict[str, Any]] = ()


@dataclass
class Ledger:
    """The counts of a result: of one engine, or of all those of its requirements or its design."""

    runners: Sequence[Runner]
    resources: Resources
    progress: OnProgress
    calls: int = 0
    new_calls: int = 0
    rounds: int = 0
    runs_by: Counter[str] | None = None
    outcomes: RunOutcomes = field(default_factory=Counter)
    # Stored runs that a learner starts from are no part of the budget.
    spent: int = 0
    _entries: int = field(default=0, init=False)
    _is_reviewed: bool = field(default=False, init=False)

    def off_the_record(self) -> "Ledger":
        """For a formula's calls that no result counts."""
        return Ledger((), self.resources, lambda *_: None)

    def runners_of(self, problem: Problem) -> list[Runner]:
        by_name = {runner.spec.name: runner for runner in self.runners}
        return [by_name[simulator.spec.name] for simulator in problem.simulators]

    def left_of(self, budget: int | None) -> int | None:
        """Simulator runs have one budget, and each solve of a formula has its own."""
        return budget if budget is None or not self.runners else max(budget - self.spent, 0)

    def run(
        self, problem: Problem, method: str, settings: CommonSettings, aim: Aim, identity: Identity
    ) -> Solved:
        """With the same `identity` a learner goes on from its own record."""
        step = f" step {self._entries}" * bool(self._entries)
        runners, resources = self.runners_of(problem), self.resources
        former = hashlib.sha256(f"{identity.former}{step}".encode()).hexdigest()
        journal, known = (
            Journal(runners, identity.own + step, former),
            [len(r.known) for r in runners],
        )
        slots = settings.workers or (1 if resources.scheduler is None else math.inf)
        budget = self.left_of(settings.max_calls)
        for runner in runners:
            runner.asked_for.clear()
        while True:
            evaluator = Evaluator(
                problem, runners, budget, journal, resources.interrupt, slots, aim
            )
            try:
                estimate, history = drive(method, evaluator, settings, self)
                break
            except Astray:
                self.new_calls += evaluator.new_calls
                for runner, count in zip(runners, known, strict=True):
                    runner.forget_after(count)
        if estimate.status is Status.WAITING:
            estimate = estimate.ended(Status.WAITING, *filter(None, (r.ask() for r in runners)))
        trails = [own.learning for own in (estimate, *estimate.of_limits.values()) if own.learning]
        for (part, outcome), count in (run_outcomes(trails) if trails else {}).items():
            self.outcomes[part, outcome] += count * (part != STORED or not self._entries)
        self.enter(evaluator)
        return Solved(evaluator, estimate, history)

    def enter(self, evaluator: Evaluator, part: str = "") -> None:
        """With the `part` that chose its runs, if that was no learner."""
        made = evaluator.calls - evaluator.reused
        self.calls = self.calls_with(evaluator)
        if evaluator.runs_by is not None:
            earlier = Counter(stored=evaluator.reused * bool(self._entries))
            self.runs_by = (self.runs_by or Counter()) + (evaluator.runs_by - earlier)
        elif self.runs_by is not None:
            self.runs_by += Counter({part: made})
        self.new_calls += evaluator.new_calls
        self.rounds += evaluator.rounds
        self.spent += made
        self._entries += 1

    def calls_with(self, evaluator: Evaluator) -> int:
        """What a later learner starts from was counted by an earlier one."""
        return self.calls + evaluator.calls - evaluator.reused * bool(self._entries)

    def review(self, evaluator: Evaluator) -> None:
        if not self._is_reviewed:
            self._is_reviewed = True
            evaluator.review_stored_runs(self.runners)


def drive(
    method: str, evaluator: Evaluator, settings: CommonSettings, ledger: Ledger
) -> tuple[Estimate, list[dict[str, Any]]]:
    calls = partial(ledger.calls_with, evaluator)
    estimate, needed = Estimate(math.nan), None
    history: list[dict[str, Any]] = []
    watch = UndefinedWatch(evaluator)
    evaluator.on_progress = lambda: ledger.progress(
        calls(), evaluator.in_flight, Progress(estimate, needed)
    )
    reports = with_answer(
        engine(method).run(evaluator, settings, np.random.default_rng(settings.seed))
    )
    try:
        ledger.review(evaluator)
        for report in reports:
            estimate, needed = report
            if estimate.status.is_one_sided:
                estimate = decided(evaluator, estimate) or estimate
            if evaluator.runs_by is None:
                estimate = with_lost_runs(estimate, evaluator.lost, evaluator.calls)
            # FORM and SORM have no interval; they step back from undefined points by themselves.
            if estimate.interval is not None:
                watch.check(_judged_against(evaluator, estimate))
            step = {
                "calls": calls(),
                "pf": finite(estimate.pf),
                "interval": estimate.interval and [*estimate.interval],
            }
            if history and history[-1]["calls"] == calls():
                history.pop()
            history.append(step)
            evaluator.on_progress()
            evaluator.interrupt.check()
    except BudgetSpent:
        estimate = estimate.ended(*budget_spent(calls()))
    except NeverWorked:
        estimate = unknown().ended(Status.NO_FIT)
    except Waiting:
        estimate = replace(estimate, warnings=()).ended(Status.WAITING)
    except KeyboardInterrupt:
        estimate = estimate.ended(Status.INTERRUPTED, INTERRUPTED)
    finally:
        # An engine may have runs in flight, which must not outlive it.
        with suppress(KeyboardInterrupt):
            reports.close()
    if estimate.interval is not None and watch.probability > _NOTABLE_UNDEFINED * estimate.pf:
        warning = (
            f"The model is undefined with a probability of about {watch.probability:.1g}. "
            "Those points count as safe in pf, and as failures in the top of its interval."
        )
        interval = estimate.interval[0], min(1.0, estimate.interval[1] + watch.probability)
        estimate = replace(estimate, interval=interval, warnings=(*estimate.warnings, warning))
    return estimate, history


def budget_spent(calls: int) -> tuple[Status, str]:
    """The status and its warning."""
    return (
        Status.BUDGET_SPENT,
        f"The budget ran out after {calls:,} calls, before the result converged. "
        "Raise max_calls or target_cov; stored simulator runs are not paid for again.",
    )


def _judged_against(evaluator: Evaluator, estimate: Estimate) -> float:
    """The probability next to which undefined points must be negligible."""
    if not evaluator.aim.is_checked:
        return math.inf
    is_precise = estimate.converged and estimate.status is not Status.DECIDED
    own = estimate.pf if is_precise else (estimate.interval or (0.0, 1.0))[1]
    # Far below its target a pf need not be exact, and the top of its interval counts them.
    targets = evaluator.problem.targets(evaluator.problem.margin) * evaluator.aim.is_verdict
    return max(own, min(targets, default=0.0))


def finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None
