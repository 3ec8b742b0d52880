"""What a result may claim. Every estimate passes through here, whichever engine made it."""

from dataclasses import dataclass, replace
from functools import cached_property

from reldsl.estimates.estimate import Estimate, unknown
from reldsl.estimates.lost_runs import LOST_RUNS
from reldsl.estimates.status import Status
from reldsl.estimates.verdicts import settles
from reldsl.evaluation.unmoved import Unmoved, unmoved_outputs
from reldsl.problem.graph import Node, ancestry
from reldsl.problem.problem import Problem
from reldsl.solving.planner import Plan
from reldsl.solving.running import Ledger, budget_spent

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
    """For the estimates of one solve, by the runs that have been made so far."""

    problem: Problem
    plan: Plan
    ledger: Ledger

    @cached_property
    def _unmoved(self) -> list[Unmoved]:
        return unmoved_outputs(self.problem, self.ledger.runners)

    @cached_property
    def _never_worked(self) -> dict[Node, str]:
        """The warning for each output of a simulator whose runs have all failed."""
        pairs = zip(self.problem.simulators, self.ledger.runners_of(self.problem), strict=True)
        return {
            output: _NEVER_WORKED.format(runner.spec.name, next(iter(runner.first_errors.values())))
            for simulator, runner in pairs
            if runner.failed and not runner.has_ever_worked()
            for output in simulator.outputs
        }

    @property
    def has_evidence(self) -> bool:
        """Whether every simulator has shown that it works."""
        return not (self._never_worked or any(own.is_suspect for own in self._unmoved))

    @property
    def warnings(self) -> list[str]:
        """Of the outputs that are taken as constants."""
        return [_in_words(own) + _AS_CONSTANT for own in self._unmoved if not own.is_suspect]

    def of_solve(self, margin: Node, estimate: Estimate) -> Estimate:
        """An engine's last estimate, converged only if it reached its goal and has evidence."""
        if not self._has_reached_its_goal(margin, estimate):
            estimate = estimate.ended(*self._shortfall())
        return self.with_evidence(margin, estimate)

    def with_evidence(self, margin: Node, estimate: Estimate) -> Estimate:
        """Without its interval, and so without a verdict, if it rests on runs that prove nothing."""
        if self.has_evidence:
            return estimate
        evidence = self.problem.evidence
        used = set(ancestry([margin, *(evidence.nodes if evidence else ())]))
        if warnings := {text: 0 for node, text in self._never_worked.items() if node in used}:
            withdrawn, reason = unknown(), Status.NO_FIT
        elif suspects := [own for own in self._unmoved if own.is_suspect and own.output in used]:
            withdrawn, reason = unknown(estimate.pf), Status.UNMOVED_OUTPUT
            warnings = {_in_words(own) + _PROVES_NOTHING: 0 for own in suspects}
        else:
            return estimate
        # What cut the solve short is still to be mended first.
        if estimate.status.is_halt or estimate.status is Status.BUDGET_SPENT:
            withdrawn, reason = replace(withdrawn, warnings=estimate.warnings), estimate.status
        withdrawn = replace(
            withdrawn, change=estimate.change, prior=unknown() if evidence else None
        )
        # FORM and SORM have no interval.
        return replace(withdrawn, interval=estimate.interval and (0.0, 1.0)).ended(
            reason, *warnings
        )

    def _has_reached_its_goal(self, margin: Node, estimate: Estimate) -> bool:
        if estimate.status is Status.PRECISE:
            return estimate.meets(self.plan.asked_cov or estimate.target_cov)
        if estimate.status is Status.DECIDED:
            return settles(estimate, self.problem.targets(margin))
        return estimate.is_final

    def _shortfall(self) -> tuple[Status, str]:
        if self.ledger.left_of(self.plan.settings.max_calls) == 0:
            return budget_spent(self.ledger.calls)
        if any(own.failed and own.spec.on_error == "unknown" for own in self.ledger.runners):
            return Status.LOST_RUNS, LOST_RUNS
        return Status.COARSE_SAMPLING, _SHORT


def _in_words(found: Unmoved) -> str:
    return _UNMOVED.format(name=found.output.detail, **found._asdict())
