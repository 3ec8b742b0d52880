"""One solve: the system, each limit state that has a requirement, and the result that follows."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from reldsl._version import METHODS_VERSION, __version__
from reldsl.compiler.pipeline import Compiled
from reldsl.estimates.along import KINDS, Curves
from reldsl.estimates.estimate import Estimate, MethodCaveat, unknown
from reldsl.estimates.status import Status
from reldsl.estimates.verdicts import Verdict, verdict
from reldsl.evaluation.aim import Aim
from reldsl.evaluation.resources import Resources, open_runners
from reldsl.findings.grounds import Grounds
from reldsl.findings.limit_shares import limit_shares
from reldsl.findings.simulators import record_of
from reldsl.numerics.threads import serial_blas
from reldsl.problem.graph import Node
from reldsl.problem.problem import Problem
from reldsl.report.portraits import portraits_of
from reldsl.report.scene import scene_of
from reldsl.result import Result
from reldsl.solving.beside import curves_of, prior_of
from reldsl.solving.fields import result_fields
from reldsl.solving.limit_states import OWN_COV, LimitStates, of_formula, within_its_limits
from reldsl.solving.planner import Plan
from reldsl.solving.recalling import recalled
from reldsl.solving.running import INTERRUPTED, Identity, Ledger, OnProgress, Solved
from reldsl.solving.status import Claims
from reldsl.solving.table_ends import table_warnings

_ROLLING = (
    "With batch = rolling the result depends on the order in which the runs ended. Without "
    "this store, the same solve may give a slightly different one."
)


_RULED_OUT = (
    "The observations rule out failure, so pf is 0 whatever the structure. If the limit state is of "
    "the past only, leave it out with a 'system' statement."
)


def _never(problem: Problem, solved: Estimate) -> Estimate:
    """Of a margin that the evidence rules out, unless the solve put that evidence in doubt."""
    if solved.status.is_halt or solved.status.is_contradiction:
        return solved
    zeros = np.zeros((4, len(KINDS), len(problem.axis.at) if problem.axis else 0))
    never = Estimate(0.0, None, (0.0, 0.0), over=Curves(*zeros) if problem.axis else None)
    return replace(never, posterior=solved.posterior, prior=solved.prior).ended(Status.DECIDED)


@contextmanager
def open_ledger(
    problem: Problem, plan: Plan, resources: Resources, progress: OnProgress
) -> Iterator[Ledger]:
    with open_runners(problem, resources, plan.settings.workers) as runners, serial_blas():
        yield Ledger(runners, resources, progress)


def identity_of(compiled: Compiled, plan: Plan, aim: Aim) -> Identity:
    """The budget is part of it: a solve given more starts from what the smaller one stored."""
    chosen = f"{plan.method} {replace(plan.settings, workers=None)}"
    return Identity(
        f"{METHODS_VERSION} {compiled.written_hash} {chosen}{aim.in_words()}",
        f"{METHODS_VERSION} {compiled.model_hash} {chosen}{aim.in_words(digits=17)}",
    )


def solve(
    compiled: Compiled, plan: Plan, resources: Resources, progress: OnProgress, aim: Aim
) -> Result:
    started = time.perf_counter()
    with open_ledger(compiled.problem, plan, resources, progress) as ledger:
        result_of = Solve(compiled, plan, ledger, aim).result
        result = recalled(
            result_of, identity_of(compiled, plan, aim).own, compiled.problem, plan, ledger
        )
    return replace(result, seconds=time.perf_counter() - started)


class Solve:
    """Each engine runs when its outcome is first asked for."""

    def __init__(self, compiled: Compiled, plan: Plan, ledger: Ledger, aim: Aim) -> None:
        self.compiled, self.problem, self.plan = compiled, compiled.problem, plan
        aim = replace(aim, is_verdict=plan.seeks_verdict, keeps_target=bool(plan.asked_cov))
        self._ledger, self._aim = ledger, aim
        self.outcomes: dict[Node, Solved] = {}
        self._halt: Estimate | None = None

    def outcome(self, limit: str | None = None) -> Solved:
        """Of the system, or of a limit state that has a requirement."""
        margin = self.problem.margin_of(limit)
        if margin not in self.outcomes:
            self.outcomes[margin] = self._solved(limit, margin)
        return self.outcomes[margin]

    @property
    def _shares_events(self) -> bool:
        """Whether the system's learner also serves the limit states that have a requirement."""
        has_curves = self.problem.axis and self._aim.wants_curves and self.plan.method == "active"
        return self.plan.learns and not (self.problem.evidence or has_curves)

    def halt(self, status: Status, *warnings: str) -> None:
        """Makes its result say that the work of which it is a part was cut short."""
        self._halt = unknown().ended(status, *warnings)

    def _solved(self, limit: str | None, margin: Node) -> Solved:
        problem, plan, aim = self.problem, self.plan, self._aim
        is_ruled_out = problem.evidence and problem.evidence.rules_out(margin)
        if margin is problem.margin:
            system = self._run(problem if self._shares_events else problem.alone(), aim)
            if not (is_ruled_out and problem.targets(margin)):
                return system
            never = _never(problem, system.estimate)
            return system._replace(estimate=replace(never, warnings=(*never.warnings, _RULED_OUT)))
        if is_ruled_out:
            system = self.outcome()
            return Solved(
                system.evaluator, _never(problem, unknown().ended(system.estimate.status))
            )
        if not problem.alone(limit).simulators:
            looseness = 1.0 if aim.is_checked else OWN_COV
            return of_formula(problem.alone(limit), plan, aim, self._ledger, looseness=looseness)
        for outcome in self.outcomes.values():
            if outcome.estimate.status.is_halt and not self._shares_events:
                return Solved(outcome.evaluator, unknown().ended(outcome.estimate.status))
        if not self._shares_events:
            return self._run(problem.alone(limit), replace(aim, is_verdict=True))
        system = self.outcome()
        return Solved(system.evaluator, system.estimate.of_limits.get(margin, unknown()))

    def _run(self, problem: Problem, aim: Aim) -> Solved:
        method, settings = self.plan.method, self.plan.settings
        return self._ledger.run(
            problem, method, settings, aim, identity_of(self.compiled, self.plan, aim)
        )

    def result(self) -> Result:
        problem, ledger, interrupt = self.problem, self._ledger, self._ledger.resources.interrupt
        evaluator, estimate, history = self.outcome()
        required = {name: self.outcome(name).estimate for name in problem.questions.required_limits}
        claims = Claims(problem, self.plan, ledger)
        estimate = claims.of_solve(problem.margin, estimate)
        required = {n: claims.of_solve(problem.margin_of(n), own) for n, own in required.items()}
        estimate = self._concluded(estimate, required)
        if self._halt and estimate.status is not self._halt.status:
            estimate = estimate.ended(self._halt.status, *self._halt.warnings)
        with interrupt.deferred():
            shares = limit_shares(evaluator, estimate)
        limits = LimitStates(problem, self.plan, ledger, evaluator, estimate, shares)
        estimates, warnings = limits.estimates(required)
        if problem.evidence and estimate.prior is None:
            estimate = replace(
                estimate, prior=prior_of(problem, self.plan, ledger, estimate, self._run)
            )
        for name in problem.questions.required_limits if problem.axis else ():
            if problem.margin_of(name) is not problem.margin:
                own = curves_of(problem.alone(name), self.plan, ledger, self.outcome(name))[0]
                estimates[name] = replace(estimates[name], over=own)
        estimates = {n: claims.with_evidence(problem.margin_of(n), e) for n, e in estimates.items()}
        curves, notes = curves_of(problem, self.plan, ledger, Solved(evaluator, estimate))
        estimate, warnings = replace(estimate, over=curves), warnings + notes + claims.warnings
        warnings += self._of_tables()
        with interrupt.deferred():
            fields = result_fields(problem, evaluator, estimate, estimates)
            scene, portraits = scene_of(evaluator, estimate), portraits_of(evaluator, estimate)
            grounds = self._grounds(estimate, required)
        warnings += [warning for runner in ledger.runners for warning in runner.warnings]
        fields["warnings"][len(estimate.warnings) : len(estimate.warnings)] = warnings
        if interrupt.is_requested and estimate.status is not Status.INTERRUPTED:
            fields.update(Status.INTERRUPTED.as_fields)
            fields["warnings"].append(INTERRUPTED)
        method, reason, settings = self.plan.method, self.plan.reason, self.plan.settings
        if estimate.change:
            method, reason = estimate.change.method, f"{reason} {estimate.change.sentence}"
        if getattr(settings, "batch", None) == "rolling" and evaluator.is_parallel:
            fields["warnings"].append(_ROLLING)
        fields["warnings"] += self.plan.advice
        return Result(
            **fields,
            limit_shares={name: share.value for name, share in shares.items()},
            calls=ledger.calls,
            new_calls=ledger.new_calls,
            runs_by=None if ledger.runs_by is None else dict(ledger.runs_by),
            iterations=ledger.rounds,
            failed_runs=sum(len(runner.failed) for runner in ledger.runners),
            method=method,
            plan=reason,
            seed=settings.seed,
            seconds=0.0,
            version=__version__,
            model_hash=self.compiled.model_hash,
            history=list(history),
            values=dict(self.compiled.overridden),
            _scene=scene,
            _portraits=portraits,
            _grounds=grounds,
        )

    def _of_tables(self) -> list[str]:
        problem, warnings = self.problem, []
        for limit in (None, *problem.questions.required_limits) if self._aim.is_checked else ():
            if limit is None or problem.margin_of(limit) is not problem.margin:
                found = table_warnings(
                    problem.alone(limit), self.plan, self._ledger, self.outcome(limit)
                )
                warnings += [f"Limit state '{limit}': {own}" if limit else own for own in found]
        return warnings

    def _grounds(self, system: Estimate, required: dict[str, Estimate]) -> Grounds:
        problem, ledger = self.problem, self._ledger
        apart = {
            n: own for n, own in required.items() if problem.margin_of(n) is not problem.margin
        }
        events: list[tuple[str | None, Estimate]] = [(None, system), *apart.items()]
        validation = None
        if system.learning is not None:
            # A formula's solve does not pay for loading the surrogates.
            from reldsl.findings.held_out import validation_of

            validation = validation_of(system.learning)
        return Grounds(
            [record_of(runner, str(problem.folder)) for runner in ledger.runners],
            validation,
            +ledger.outcomes,
            {name: own.audit for name, own in events if own.audit},
            is_guarded=not self.plan.is_published,
        )

    def _concluded(self, system: Estimate, required: dict[str, Estimate]) -> Estimate:
        """It has converged only if every verdict rests on a solve that did, or on a sure bound."""
        if system.status is Status.DECIDED and not self.problem.targets(self.problem.margin):
            system = within_its_limits(self.problem, system, required)
        for name, own in required.items():
            requirements = [r for r in self.problem.questions.requirements if r.limit == name]
            is_settled = all(
                verdict(own, requirement) != Verdict.UNDECIDED for requirement in requirements
            )
            is_bound = is_settled and own.status.is_one_sided
            if self.problem.margin_of(name) is self.problem.margin or is_bound:
                continue
            notes = [note for note in own.warnings if note not in system.warnings]
            notes = [
                f"Limit state '{name}': {note}"
                for note in notes
                if not isinstance(note, MethodCaveat)
            ]
            system = replace(system, warnings=(*system.warnings, *notes))
            if (system.converged and not own.converged) or (
                system.status is Status.DECIDED and not is_settled
            ):
                system = system.ended(own.status)
        if system.status is Status.PRECISE and self._is_clear(system, required):
            return replace(system, status=Status.DECIDED)
        return system

    def _is_clear(self, system: Estimate, required: dict[str, Estimate]) -> bool:
        """Whether a solve for verdicts had none that was close. A simulator that is easy to fit may
        reach `target_cov` before its surrogate is let decide anything."""
        if not (self.plan.seeks_verdict and self.problem.simulators) or self._aim.is_of_design:
            return False
        return all(
            verdict(required.get(own.limit or "", system).unfinished(), own) != Verdict.UNDECIDED
            for own in self.problem.questions.requirements
        )
