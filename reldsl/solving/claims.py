"""What a result may claim. Every estimate passes through here, whichever engine made it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from reldsl.estimates.estimate import Estimate, MethodCaveat, unknown
from reldsl.estimates.lost_runs import LOST_RUNS
from reldsl.estimates.status import Status
from reldsl.estimates.verdicts import Verdict, settles, verdict
from reldsl.problem.graph import Node, ancestry
from reldsl.problem.problem import Problem
from reldsl.problem.query import Target
from reldsl.responses.unmoved import Unmoved, unmoved_outputs
from reldsl.solving.driver import Driver, budget_spent

_UNMOVED = (
    "No input moved the output '{name}' of simulator '{simulator}': it is {value:.6g} in all "
    "{runs:,} runs. "
)
_PROVES_NOTHING = (
    "That proves nothing of the structure. Check that the inputs reach the solver, and read its own "
    "warnings in one run. If the output is right, show that it can move, as by a sweep of the load."
)
_AS_CONSTANT = "pf takes it as a constant."
_NEVER_WORKED = (
    "No run of simulator '{}' has given a value, so there is no pf, whatever 'on_error' says. Look "
    "for a fault in its input files or its code. The first error: {}."
)
_SHORT = "The method ended short of its target_cov, and with no settled verdict."


@dataclass(frozen=True)
class Claims:
    """Decides what the estimates of one solve may claim, by the runs that have been made so far."""

    problem: Problem
    driver: Driver

    @cached_property
    def _unmoved(self) -> list[Unmoved]:
        return unmoved_outputs(self.problem, self.driver.runners)

    @cached_property
    def _never_worked(self) -> dict[Node, str]:
        """The warning for each output of a simulator whose runs have all failed."""
        pairs = zip(self.problem.simulators, self.driver.runners_of(self.problem), strict=True)
        return {
            output: _NEVER_WORKED.format(runner.spec.name, next(iter(runner.first_errors.values())))
            for simulator, runner in pairs
            if runner.failed and not runner.has_ever_worked()
            for output in simulator.outputs
        }

    @property
    def has_evidence(self) -> bool:
        """Whether every simulator has shown that it works."""
        return not (self._never_worked or any(unmoved.is_suspect for unmoved in self._unmoved))

    @property
    def warnings(self) -> list[str]:
        """Warnings of the outputs that are taken as constants."""
        return [
            _in_words(unmoved) + _AS_CONSTANT for unmoved in self._unmoved if not unmoved.is_suspect
        ]

    def of_solve(self, margin: Node, estimate: Estimate) -> Estimate:
        """An engine's last estimate, converged only if it reached its goal and has evidence."""
        if not self._has_reached_its_goal(margin, estimate):
            estimate = estimate.ended(*self._shortfall())
        return self.with_evidence(margin, estimate)

    def of_values(self, estimate: Estimate) -> Estimate:
        """The estimate of sampled statistics, without the intervals of those whose runs prove nothing."""
        if not estimate.is_final:
            estimate = estimate.ended(*self._shortfall())
        readings = dict(estimate.readings)
        for measure in self.problem.measures if not self.has_evidence else ():
            if (judged := self.with_evidence(measure.value, estimate)) is not estimate:
                warnings = [own for own in judged.warnings if own not in estimate.warnings]
                estimate = estimate.ended(judged.status, *warnings)
                readings |= (
                    {measure: readings[measure].without_interval()} if measure in readings else {}
                )
        return replace(estimate, readings=readings)

    def of_whole(self, system: Estimate, required: Mapping[str, Estimate]) -> Estimate:
        """The system's estimate, converged only if every verdict rests on a solve that is, or on a
        sure bound. `required` has the estimates of the limit states with a requirement."""
        problem = self.problem
        if system.status is Status.DECIDED and not problem.required_pfs(problem.margin):
            system = _within_its_limits(problem, system, required)
        for name, limit in required.items():
            verdicts = {
                verdict(limit, r) for r in problem.questions.requirements if r.limit == name
            }
            is_settled = Verdict.UNDECIDED not in verdicts
            if problem.margin_of(name) is problem.margin or (
                is_settled and limit.status.is_one_sided
            ):
                continue
            notes = [
                f"Limit state '{name}': {note}"
                for note in limit.warnings
                if note not in system.warnings and not isinstance(note, MethodCaveat)
            ]
            is_weaker = not limit.converged or (system.status is Status.DECIDED and not is_settled)
            status = limit.status if system.converged and is_weaker else system.status
            system = system.ended(status, *notes)
        return system

    def are_clear(self, system: Estimate, required: Mapping[str, Estimate]) -> bool:
        """Whether a solve for verdicts had none that was close. A simulator that is easy to fit may
        reach `target_cov` before its surrogate is let decide anything."""
        return bool(self.driver.plan.seeks_verdict and self.problem.simulators) and all(
            verdict(required.get(r.limit or "", system).unfinished(), r) is not Verdict.UNDECIDED
            for r in self.problem.questions.requirements
        )

    def with_evidence(self, margin: Node, estimate: Estimate) -> Estimate:
        """The estimate, but with no interval and so no verdict if it rests on runs that prove nothing."""
        if self.has_evidence:
            return estimate
        evidence = self.problem.evidence
        used = set(ancestry([margin, *(evidence.nodes if evidence else ())]))
        if warnings := {text: 0 for node, text in self._never_worked.items() if node in used}:
            withdrawn, reason = unknown(), Status.NO_FIT
        elif suspects := [
            unmoved for unmoved in self._unmoved if unmoved.is_suspect and unmoved.output in used
        ]:
            withdrawn, reason = unknown(estimate.pf), Status.UNMOVED_OUTPUT
            warnings = {_in_words(suspect) + _PROVES_NOTHING: 0 for suspect in suspects}
        else:
            return estimate
        # What cut the solve short is still to be mended first.
        if estimate.status.is_halt or estimate.status is Status.BUDGET_SPENT:
            withdrawn, reason = replace(withdrawn, warnings=estimate.warnings), estimate.status
        withdrawn = replace(
            withdrawn, change=estimate.change, others={Target(margin, is_prior=True): unknown()}
        )
        # FORM and SORM have no interval.
        return replace(withdrawn, interval=estimate.interval and (0.0, 1.0)).ended(
            reason, *warnings
        )

    def _has_reached_its_goal(self, margin: Node, estimate: Estimate) -> bool:
        if estimate.status is Status.PRECISE:
            return estimate.meets(self.driver.plan.asked_cov or estimate.target_cov)
        if estimate.status is Status.DECIDED:
            return settles(estimate, self.problem.required_pfs(margin))
        return estimate.is_final

    def _shortfall(self) -> tuple[Status, str]:
        if (left := self.driver.calls_left) is not None and left < self.problem.runs_a_point:
            return budget_spent(self.driver.calls)
        if any(
            r.failed and r.spec.on_error == "unknown" for r in self.driver.runners_of(self.problem)
        ):
            return Status.LOST_RUNS, LOST_RUNS
        return Status.COARSE_SAMPLING, _SHORT


def _in_words(found: Unmoved) -> str:
    return _UNMOVED.format(name=found.output.detail, **found._asdict())


def _within_its_limits(
    problem: Problem, system: Estimate, limits: Mapping[str, Estimate]
) -> Estimate:
    """A system without a requirement is known only roughly, but its limit states bound it."""
    members = [
        limit for name, limit in limits.items() if name in problem.in_series and limit.interval
    ]
    if not members or system.interval is None:
        return system
    lows, highs = np.transpose([member.interval for member in members])
    low, high = max(system.interval[0], lows.max()), max(system.interval[1], highs.max())
    if len(members) == len(problem.limits):
        high = min(high, highs.sum())
    low = min(low, high)
    return replace(system, pf=float(np.clip(system.pf, low, high)), interval=(low, high))
