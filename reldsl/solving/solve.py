"""One solve: the system, each limit state that has a requirement, and the result that follows."""

from dataclasses import replace

import numpy as np

from reldsl._version import METHODS_VERSION, __version__
from reldsl.estimates.along import KINDS, Curves
from reldsl.estimates.estimate import Estimate, unknown
from reldsl.estimates.status import Status
from reldsl.language.compiler.pipeline import Compiled
from reldsl.problem.graph import Node
from reldsl.problem.problem import Problem
from reldsl.problem.query import Query, StudyStep
from reldsl.problem.simulator import element_names
from reldsl.result import Result
from reldsl.results.findings.grounds import Grounds, Validation, record_of
from reldsl.results.findings.limit_shares import limit_shares
from reldsl.solving.claims import Claims
from reldsl.solving.driver import INTERRUPTED, Driver, Identity, Solved
from reldsl.solving.fields import result_fields
from reldsl.solving.planner import Plan
from reldsl.solving.side_targets import SIDE_LOOSENESS, SideTargets
from reldsl.solving.table_ends import table_warnings

_ROLLING = (
    "With batch = rolling the result depends on the order in which the runs ended. Without "
    "this store, the same solve may give a slightly different one."
)

_NO_HELP = (
    "The approximation of '{}' did not help to foretell its runs, so the last fit does without it. "
    "pf is not affected."
)
_NOT_TRIED = (
    "The approximation of '{}' was not used. It must have values that vary with the simulator's inputs, "
    "need no costly run, and be of a model with at most 24 output values. pf is not affected."
)
_RULED_OUT = (
    "The observations rule out failure, so pf is 0 whatever the structure. If the limit state is of "
    "the past only, leave it out with a 'system' statement."
)


def _never(problem: Problem, solved: Estimate) -> Estimate:
    """The estimate of a margin that the evidence rules out, unless the solve put that evidence in doubt."""
    if solved.status.is_halt or solved.status.is_contradiction:
        return solved
    zeros = np.zeros((4, len(KINDS), len(problem.axis.at) if problem.axis else 0))
    never = Estimate(0.0, None, (0.0, 0.0), over=Curves(*zeros) if problem.axis else None)
    return replace(never, posterior=solved.posterior, others=solved.others).ended(Status.DECIDED)


def identity_of(compiled: Compiled, plan: Plan, query: Query) -> Identity:
    """A stored solve's key. It has the budget: a solve given more starts from the smaller one's runs."""
    chosen = f"{plan.method} {replace(plan.settings, workers=None)}"
    return Identity(
        f"{METHODS_VERSION} {compiled.written_hash} {chosen}{query.in_words()}",
        f"{METHODS_VERSION} {compiled.model_hash} {chosen}{query.in_words(digits=17)}",
    )


class Solve:
    """Each engine runs when its outcome is first asked for."""

    def __init__(
        self, compiled: Compiled, driver: Driver, step: StudyStep, is_reported: bool = True
    ) -> None:
        self.compiled, self.problem, self._driver = compiled, compiled.problem, driver
        self.plan = plan = driver.plan
        self.query = Query(
            self.problem,
            plan.seeks_verdict,
            keeps_target=bool(plan.asked_cov),
            is_reported=is_reported,
            wants_curves=not step.is_of_design,
            step=step,
        )
        self.outcomes: dict[Node, Solved] = {}
        self._halt: Estimate | None = None

    def outcome(self, limit: str | None = None) -> Solved:
        """What an engine gave for the system, or for a limit state that has a requirement."""
        margin = self.problem.margin_of(limit)
        if margin not in self.outcomes:
            is_system = margin is self.problem.margin
            self.outcomes[margin] = self._of_system() if is_system else self._of_limit(limit)
        return self.outcomes[margin]

    def halt(self, status: Status, *warnings: str) -> None:
        """Makes its result say that the work of which it is a part was cut short."""
        self._halt = unknown().ended(status, *warnings)

    def _is_ruled_out(self, margin: Node) -> bool:
        return bool(self.problem.evidence and self.problem.evidence.rules_out(margin))

    def _of_system(self) -> Solved:
        # A learner also serves the limit states that have a requirement.
        problem = self.problem if self.plan.learns else self.problem.alone()
        system = self._run(replace(self.query, problem=problem))
        if not (self._is_ruled_out(problem.margin) and self.query.system.required):
            return system
        never = _never(problem, system.estimate)
        return system._replace(estimate=never.ended(never.status, _RULED_OUT))

    def _of_limit(self, limit: str | None) -> Solved:
        query = replace(self.query, problem=self.problem.alone(limit))
        if self._is_ruled_out(query.problem.margin):
            responses, system, _ = self.outcome()
            return Solved(responses, _never(self.problem, unknown().ended(system.status)))
        if not query.problem.simulators:
            return self._driver.run_aside(query, 1.0 if query.is_reported else SIDE_LOOSENESS)
        if self.plan.learns:
            responses, system, _ = self.outcome()
            return Solved(responses, system.others.get(query.system, unknown()))
        for responses, earlier, _ in self.outcomes.values():
            if earlier.status.is_halt:
                return Solved(responses, unknown().ended(earlier.status))
        return self._run(replace(query, seeks_verdict=True))

    def _run(self, query: Query) -> Solved:
        return self._driver.run(query, identity_of(self.compiled, self.plan, query))

    def result(self) -> Result:
        problem, driver, plan = self.problem, self._driver, self.plan
        responses, _, history = self.outcome()
        claims = Claims(problem, driver)
        system, required = self._with_goals(claims)
        with driver.interrupt.deferred():
            shares = limit_shares(responses, system)
        beside = SideTargets(problem, driver, responses, system, shares, self._run)
        limits, warnings = beside.limits(required)
        prior = beside.estimate(is_prior=True) if problem.evidence else None
        for name in self._limits_apart:
            curves = beside.curves(problem.alone(name), self.outcome(name))[0]
            limits[name] = replace(limits[name], over=curves)
        limits = {n: claims.with_evidence(problem.margin_of(n), e) for n, e in limits.items()}
        curves, notes = beside.curves(problem, Solved(responses, system))
        warnings += [*notes, *claims.warnings, *self._of_tables()]
        warnings += [warning for runner in driver.runners for warning in runner.warnings]
        system = replace(system, over=curves)
        fields = result_fields(problem, responses, system, limits, prior)
        warnings = [*map(str, system.warnings), *warnings, *fields.pop("warnings")]
        if driver.interrupt.is_requested and system.status is not Status.INTERRUPTED:
            fields |= Status.INTERRUPTED.as_fields
            warnings.append(INTERRUPTED)
        if getattr(plan.settings, "batch", None) == "rolling" and responses.is_parallel:
            warnings.append(_ROLLING)
        runs_by, grounds = driver.runs_by, self._grounds(system, required)
        warnings += self._of_approximations(grounds.validation)
        return Result(
            **fields,
            warnings=[*warnings, *plan.advice],
            limit_shares={name: share.value for name, share in shares.items()},
            calls=driver.calls,
            new_calls=driver.new_calls,
            runs_by=None if runs_by is None else {str(part): n for part, n in runs_by.items()},
            iterations=driver.rounds,
            failed_runs=sum(len(runner.failed) for runner in driver.runners if not runner.is_cheap),
            calls_by=driver.calls_by,
            method=system.change.method if system.change else plan.method,
            plan=f"{plan.reason} {system.change.sentence}" if system.change else plan.reason,
            seed=plan.settings.seed,
            seconds=0.0,
            version=__version__,
            model_hash=self.compiled.model_hash,
            history=list(history),
            values=dict(self.compiled.overridden),
            _grounds=grounds,
        )

    @property
    def _limits_apart(self) -> list[str]:
        """The limit states that have a requirement, and are not the system itself."""
        problem = self.problem
        return [
            n
            for n in problem.questions.required_limits
            if problem.margin_of(n) is not problem.margin
        ]

    def _with_goals(self, claims: Claims) -> tuple[Estimate, dict[str, Estimate]]:
        """The estimates that may be claimed of the system, and of each limit state with a requirement."""
        problem = self.problem
        # All runs come first, since a claim rests on all of them.
        solved = {name: self.outcome(name).estimate for name in problem.questions.required_limits}
        required = {n: claims.of_solve(problem.margin_of(n), e) for n, e in solved.items()}
        system = claims.of_whole(claims.of_solve(problem.margin, self.outcome().estimate), required)
        is_precise = system.status is Status.PRECISE and not self.query.step.is_of_design
        if is_precise and claims.are_clear(system, required):
            system = system.ended(Status.DECIDED)
        if self._halt and system.status is not self._halt.status:
            system = system.ended(self._halt.status, *self._halt.warnings)
        return system, required

    def _of_tables(self) -> list[str]:
        warnings = []
        for limit in (None, *self._limits_apart) if self.query.is_reported else ():
            found = table_warnings(self.problem.alone(limit), self._driver, self.outcome(limit))
            warnings += [f"Limit state '{limit}': {text}" if limit else text for text in found]
        return warnings

    def _of_approximations(self, validation: Validation | None) -> list[str]:
        has_fits = validation and any(not output.is_chance for output in validation.outputs)
        if not (self.plan.is_guided and validation and has_fits):
            return []
        tried = {beside.name: is_used for beside, is_used in validation.approximations}
        warnings = []
        for output in self.problem.approximations:
            uses = [
                tried[name] for name in element_names(output.detail, output.length) if name in tried
            ]
            if not any(uses):
                warnings.append((_NO_HELP if uses else _NOT_TRIED).format(output.detail))
        return warnings

    def _grounds(self, system: Estimate, required: dict[str, Estimate]) -> Grounds:
        targets: dict[str | None, Estimate] = {None: system}
        targets |= {name: required[name] for name in self._limits_apart}
        validation = None
        if system.learning is not None:
            # A formula's solve does not pay for loading the surrogates.
            from reldsl.results.findings.held_out import validation_of

            validation = validation_of(system.learning)
        return Grounds(
            [record_of(runner, str(self.problem.folder)) for runner in self._driver.runners],
            validation,
            +self._driver.outcomes,
            {name: estimate.audit for name, estimate in targets.items() if estimate.audit},
            is_guarded=not self.plan.is_published,
        )
