"""Runs any engine to its end, its budget or Ctrl-C, and counts the runs of all that share simulators."""

import hashlib
import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from reldsl.estimates.estimate import (
    Chooser,
    Estimate,
    LearningRecord,
    Progress,
    unknown,
    with_answer,
)
from reldsl.estimates.lost_runs import with_lost_runs
from reldsl.estimates.status import Status
from reldsl.integration.deciding import decided
from reldsl.integration.measuring import measure
from reldsl.methods import engine, importance
from reldsl.methods.parts.settings import CommonSettings
from reldsl.problem.graph import Program, to_rows
from reldsl.problem.problem import NEVER, Problem
from reldsl.problem.query import Query
from reldsl.problem.simulator import RunTable, SimulatorSpec, width
from reldsl.responses.black_box import ports_of
from reldsl.responses.budget import BudgetSpent, RunBudget
from reldsl.responses.responses import Responses
from reldsl.responses.simulated import Simulated, responses_of
from reldsl.results.findings.grounds import RunOutcomes, run_outcomes
from reldsl.simulators.resources import Resources
from reldsl.simulators.runner import NeverWorked, Runner, Waiting
from reldsl.simulators.storing.journal import Astray, Journal
from reldsl.simulators.storing.store import values_of
from reldsl.solving.planner import Plan
from reldsl.solving.undefined import UndefinedWatch
from reldsl.support.interrupts import Interrupt

# Gets the number of calls, that of the runs in flight, and the engine's latest report.
OnProgress = Callable[[int, int, Progress], None]

INTERRUPTED = "The solve was interrupted; this is a partial result."


class Identity(NamedTuple):
    """The key of a solve, in words."""

    own: str
    # As stores of formats 1 and 2 know it, which depends on the last bits of computed constants.
    former: str


class Solved(NamedTuple):
    responses: Responses
    estimate: Estimate
    history: Sequence[dict[str, Any]] = ()


@dataclass
class Driver:
    """Runs a plan's engine as often as a solve or a design needs it, on one set of simulators."""

    plan: Plan
    runners: Sequence[Runner]
    resources: Resources
    on_progress: OnProgress = lambda *_: None

    # The counts of a result, over all those engines.
    calls: int = 0
    new_calls: int = 0
    rounds: int = 0
    runs_by: Counter[str] | None = None
    outcomes: RunOutcomes = field(default_factory=Counter)
    # The part that chose each run of a learner, by its simulator's name and its inputs.
    choosers: dict[tuple[str, bytes], str] = field(default_factory=dict)
    # Stored runs that a learner starts from are no part of the budget.
    _spent: int = 0
    _entries: int = 0
    _is_reviewed: bool = False

    @property
    def interrupt(self) -> Interrupt:
        return self.resources.interrupt

    @property
    def calls_left(self) -> int | None:
        """Simulator runs have one budget, and each solve of a formula has its own."""
        most = 0 if any(r.spec.table for r in self.runners) else self.plan.settings.max_calls
        return most if most is None or not self.runners else max(most - self._spent, 0)

    @property
    def calls_by(self) -> dict[str, int] | None:
        """By simulator. A point counts once for all the costly ones."""
        counts = {r.spec.name: len(r.known) if r.is_cheap else self.calls for r in self.runners}
        return counts or None

    def runners_of(self, problem: Problem) -> list[Runner]:
        by_name = {runner.spec.name: runner for runner in self.runners}
        return [by_name[simulator.spec.name] for simulator in problem.simulators]

    def responses(
        self, problem: Problem, journal: Journal | None = None, part: float = 1
    ) -> Responses:
        """Responses with this part of what is left of the budget. Their calls count once they are entered."""
        slots = self.plan.settings.workers or (1 if self.resources.scheduler is None else math.inf)
        runs = problem.runs_a_point
        most = self.calls_left and int(part * self.calls_left) // runs
        budget = RunBudget(most, self.interrupt, slots, runs)
        cheap = [runner for runner in self.runners if runner.is_cheap]
        return responses_of(problem, [*self.runners_of(problem), *cheap], budget, journal)

    def run(self, query: Query, identity: Identity, part: float = 1) -> Solved:
        """Runs the plan's engine on this part of the budget.

        With the same `identity` a learner goes on from its own record.
        """
        step, runners = (
            f" step {self._entries}" * bool(self._entries),
            self.runners_of(query.problem),
        )
        former = hashlib.sha256(f"{identity.former}{step}".encode()).hexdigest()
        journal = Journal(runners, identity.own + step, former)
        known = [len(runner.known) for runner in self.runners]
        for runner in runners:
            runner.asked_for.clear()
        while True:
            responses = self.responses(query.problem, journal, part)
            try:
                solved = self._drive(query, responses)
                break
            except Astray:
                self.new_calls += responses.budget.new_calls
                for runner, count in zip(self.runners, known, strict=True):
                    runner.forget_after(count)
        estimate = solved.estimate
        if estimate.status is Status.WAITING:
            estimate = estimate.ended(Status.WAITING, *filter(None, (r.ask() for r in runners)))
        records = [one.learning for one in (estimate, *estimate.others.values()) if one.learning]
        for key, count in (run_outcomes(records) if records else {}).items():
            self.outcomes[key] += count * (key[0] != Chooser.STORED or not self._entries)
        if records and responses.runners:
            self._note_choosers(responses, max(records, key=lambda own: len(own.runs)))
        self.enter(responses.budget)
        return solved._replace(estimate=estimate)

    def _note_choosers(self, responses: Responses, record: LearningRecord) -> None:
        is_own = record.chosen_by != Chooser.STORED
        if not (count := int(is_own.sum())):
            return
        inputs = [record.runs.inputs[is_own]]
        if len(responses.runners) > 1 or not ports_of(responses.problem).has_simulators:
            with self.interrupt.deferred():
                values = responses.recall(record.runs.u[is_own]).values
            programs = (Program(own.inputs) for own in responses.problem.simulators)
            inputs = [to_rows(program(values, count), count) for program in programs]
        for runner, rows in zip(responses.runners, inputs, strict=True):
            for key, part in zip(runner.keys(rows), record.chosen_by[is_own], strict=True):
                self.choosers.setdefault((runner.spec.name, key), str(part))

    def run_tables(self) -> list[RunTable]:
        """The runs of each costly simulator so far."""
        usual = str(Chooser.STORED) if self.runs_by is not None else self.plan.method
        return [
            run_table(
                r.spec, r.known, [self.choosers.get((r.spec.name, key), usual) for key in r.known]
            )
            for r in self.runners
            if not r.is_cheap
        ]

    def aside(
        self, looseness: float = 1.0, most_calls: int | None = None, samples: bool = False
    ) -> "Driver":
        """One for formulas, with calls that no result counts: by FORM or SORM if that is the plan and
        it need not take `samples`, and else by importance sampling to `looseness` times its c.o.v."""
        plan, seed = self.plan, self.plan.settings.seed
        if plan.is_first_order and not samples:
            plan = replace(plan, settings=CommonSettings(seed, most_calls))
        else:
            settings = importance.Settings(seed, most_calls, target_cov=plan.side_cov * looseness)
            plan = replace(plan, method="importance", settings=settings)
        return Driver(plan, (), self.resources)

    def run_aside(
        self,
        query: Query,
        looseness: float = 1.0,
        most_calls: int | None = None,
        samples: bool = False,
    ) -> Solved:
        return self.aside(looseness, most_calls, samples).run(query, Identity("", ""))

    def enter(self, budget: RunBudget, part: str = "") -> None:
        """Adds these calls to the counts, with the `part` that chose them if that was no learner."""
        runs = budget.runs_a_call
        made = runs * (budget.calls - budget.reused)
        self.calls = self._calls_with(budget)
        if budget.runs_by is not None:
            earlier = Counter(stored=budget.reused * bool(self._entries))
            added = {name: runs * count for name, count in (budget.runs_by - earlier).items()}
            self.runs_by = (self.runs_by or Counter()) + Counter(added)
        elif self.runs_by is not None:
            self.runs_by += Counter({part: made})
        self.new_calls += budget.new_calls
        self.rounds += budget.rounds
        self._spent += made
        self._entries += 1

    def _calls_with(self, budget: RunBudget) -> int:
        """The calls so far. What a later learner starts from was counted by an earlier one."""
        return self.calls + budget.runs_a_call * (
            budget.calls - budget.reused * bool(self._entries)
        )

    def _drive(self, query: Query, responses: Responses) -> Solved:
        """Follows one engine to its answer, or keeps its last progress if it is cut short."""
        settings, budget = self.plan.settings, responses.budget
        estimate, needed = Estimate(math.nan), None
        calls, watch = partial(self._calls_with, budget), UndefinedWatch(responses)
        history: list[dict[str, Any]] = []
        budget.on_change = lambda: self.on_progress(
            calls(), budget.in_flight, Progress(estimate, needed)
        )
        rng = np.random.default_rng(settings.seed)
        if query.problem.margin is NEVER and not self.plan.learns:
            target = getattr(settings, "target_cov", None) or responses.usual_target_cov
            steps = measure(query, responses, target, rng)
        else:
            steps = engine(self.plan.method).run(query, responses, settings, rng)
        reports = with_answer(steps)
        try:
            self._review_stored_runs(responses)
            for report in reports:
                estimate, needed = report
                if estimate.status.is_one_sided:
                    estimate = decided(query, responses, estimate) or estimate
                if budget.runs_by is None:
                    estimate = with_lost_runs(estimate, responses.lost, budget.calls)
                # FORM and SORM have no interval; they step back from undefined points by themselves.
                if estimate.interval is not None:
                    watch.check(_judged_against(query, estimate))
                if history and history[-1]["calls"] == calls():
                    history.pop()
                interval = estimate.interval and [*estimate.interval]
                history.append({"calls": calls(), "pf": finite(estimate.pf), "interval": interval})
                budget.on_change()
                self.interrupt.check()
        except BudgetSpent:
            estimate = estimate.ended(*budget_spent(calls()))
        except NeverWorked:
            estimate = unknown().ended(Status.NO_FIT)
        except Waiting:
            estimate = estimate.reopened().ended(Status.WAITING)
        except KeyboardInterrupt:
            estimate = estimate.ended(Status.INTERRUPTED, INTERRUPTED)
        finally:
            # An engine may have runs in flight, which must not outlive it.
            with suppress(KeyboardInterrupt):
                reports.close()
        return Solved(responses, watch.allowed_for(estimate), history)

    def _review_stored_runs(self, responses: Responses) -> None:
        if not self._is_reviewed and isinstance(responses, Simulated):
            self._is_reviewed = True
            responses.review_stored_runs(self.runners)


def run_table(
    spec: SimulatorSpec, runs: Mapping[bytes, bytes | None], chosen_by: list[str]
) -> RunTable:
    inputs, outputs = (
        values_of([*runs], width(spec.inputs)),
        values_of([*runs.values()], width(spec.outputs)),
    )
    return RunTable(inputs, outputs, chosen_by)


def budget_spent(calls: int) -> tuple[Status, str]:
    """The status and its warning."""
    return (
        Status.BUDGET_SPENT,
        f"The budget ran out after {calls:,} calls, before the result converged. "
        "Raise max_calls or target_cov; stored simulator runs are not paid for again.",
    )


def _judged_against(query: Query, estimate: Estimate) -> float:
    """The probability next to which undefined points must be negligible."""
    if not query.is_reported:
        return math.inf
    is_precise = estimate.converged and estimate.status is not Status.DECIDED
    pf = estimate.pf if is_precise else estimate.bounds[1]
    # Far below its requirement a pf need not be exact, and the top of its interval counts them.
    required = query.system.required * query.seeks_verdict
    return max(pf, min(required, default=0.0))


def finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None
