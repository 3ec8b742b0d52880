"""One solve: the system, each limit state that has a requirement, and the result that follows."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from reldsl._version import METHODS_VERSION, __version__
from reldsl.estimates.along import KINDS, Curves
from reldsl.estimates.estimate import Estimate, LearningRecord, unknown
from reldsl.estimates.status import Status
from reldsl.integration.measuring import with_doubts, without_pf
from reldsl.language.compiler.pipeline import Compiled
from reldsl.problem.graph import Node
from reldsl.problem.problem import NEVER, Problem
from reldsl.problem.query import Query, StudyStep, Target
from reldsl.problem.shown import Kind, Measure
from reldsl.problem.simulator import RunTable, element_names
from reldsl.responses.black_box import spanning
from reldsl.result import Result
from reldsl.results.findings.grounds import Grounds, Validation, record_of
from reldsl.results.findings.limit_shares import limit_shares
from reldsl.solving.claims import Claims
from reldsl.solving.driver import INTERRUPTED, Driver, Identity, Solved
from reldsl.solving.fields import learning_fields, result_fields
from reldsl.solving.planner import Plan
from reldsl.solving.shown_values import ClaimedValues, claimed_values
from reldsl.solving.side_targets import SIDE_LOOSENESS, SideTargets
from reldsl.solving.solved_model import SolvedModel
from reldsl.solving.table_ends import table_warnings

if TYPE_CHECKING:
    from reldsl.learning.models.composed import ComposedMargin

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
_NO_COST = "The cost is not a finite number at the estimates of its statistics."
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


def _status_within(own: Estimate, first: Estimate) -> Status:
    """That of a learner's further target, which is cut short by whatever cut its first one short."""
    return first.status if first.status.is_halt and not own.is_final else own.status


def _of_outputs(estimate: Estimate) -> "ComposedMargin | None":
    """Its surrogate of the simulators' outputs, if it has one."""
    if estimate.learning is None:
        return None
    from reldsl.learning.models.crashes import of_values

    model = of_values(estimate.surrogate or estimate.learning.model)  # type: ignore[arg-type]
    return model if model and model.box.has_simulators else None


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
            wants_curves=not step.is_of_design or bool(self.problem.questions.stepwise),
            step=spanning(self.problem, step, table.inputs)
            if (table := self.problem.table)
            else step,
        )
        self.outcomes: dict[Node, Solved] = {}
        self._halt: Estimate | None = None

    def outcome(self, limit: str | None = None) -> Solved:
        """What an engine gave for the system, or for a limit state that has a requirement."""
        return self._of_margin(self.problem.margin_of(limit), limit or "")

    def with_curves(self, limit: str | None = None) -> Estimate:
        """The estimate of that outcome, with the curves along the axis that a result would give it."""
        solved, problem = self.outcome(limit), self.problem.alone(limit)
        beside = SideTargets(
            problem, self._driver, solved.responses, solved.estimate, {}, self._run
        )
        return replace(solved.estimate, over=beside.curves(problem, solved)[0])

    def _of_margin(self, margin: Node, name: str) -> Solved:
        if margin not in self.outcomes:
            is_system = margin is self.problem.margin
            self.outcomes[margin] = self._of_system() if is_system else self._of_event(margin, name)
        return self.outcomes[margin]

    def halt(self, status: Status, *warnings: str) -> None:
        """Makes its result say that the work of which it is a part was cut short."""
        self._halt = unknown().ended(status, *warnings)

    def _is_ruled_out(self, margin: Node) -> bool:
        return bool(self.problem.evidence and self.problem.evidence.rules_out(margin))

    @cached_property
    def _learns_apart(self) -> bool:
        """Whether the runs are for shown values and other events, and the system needs none."""
        problem = self.problem
        shows_runs = problem.measures or {*problem.questions.events} & {*problem.further_margins}
        is_free = not (problem.limits and problem.alone().simulators)
        return bool(self.plan.learns and shows_runs and is_free)

    @cached_property
    def _learnt(self) -> Solved:
        """What a learner gave for its first target. Its other targets come with that."""
        return self._run(self._learnt_query) if self._learns_apart else self.outcome()

    @property
    def _learnt_query(self) -> Query:
        problem = self.problem.of_values(self.problem.measures, self.problem.further_margins)
        return replace(self.query, problem=problem)

    def _of_system(self) -> Solved:
        problem = self.problem if self.plan.learns else self.problem.alone()
        if not problem.limits:
            return self._without_system()
        # Sampled statistics come first, since an engine may take all the runs that are left.
        if not self.plan.learns and (halt := self._halt_of([*self._measured])):
            return halt
        if self._learns_apart:
            return self._driver.run_aside(replace(self.query, problem=problem.alone()))
        system = self._run(replace(self.query, problem=problem))
        if not (self._is_ruled_out(problem.margin) and self.query.system.required):
            return system
        never = _never(problem, system.estimate)
        return system._replace(estimate=never.ended(never.status, _RULED_OUT))

    def _without_system(self) -> Solved:
        """An estimate without a pf. It has the surrogate or the posterior of the values, if they do."""
        solved = [self._learnt] if self._learns_apart else []
        solved += [*self._measured, *map(self._of_shown_event, self._events)]
        first = solved[0] if solved else Solved(self._driver.responses(self.problem), unknown())
        kept = ("surrogate", "posterior", "learning", "change", "others")
        empty = replace(without_pf({}), **{name: getattr(first.estimate, name) for name in kept})
        return Solved(first.responses, empty.ended(Status.PRECISE))

    def _halt_of(self, solved: Iterable[Solved]) -> Solved | None:
        halts = (own for own in solved if own.estimate.status.is_halt)
        return next((Solved(r, unknown().ended(estimate.status)) for r, estimate, _ in halts), None)

    def _of_event(self, margin: Node, name: str) -> Solved:
        query = replace(self.query, problem=self.problem.of_event(margin, name))
        if self._is_ruled_out(margin):
            status = self.outcome().estimate.status if self.problem.limits else Status.PRECISE
            never = _never(self.problem, unknown().ended(status))
            return Solved(self._driver.responses(query.problem), never)
        is_shown = margin in self.problem.questions.events
        if not (query.problem.simulators or self._counts_formulas):
            is_limit = margin in self.problem.declared_limits.values()
            looseness = 1.0 if query.is_reported else SIDE_LOOSENESS
            return self._driver.run_aside(query, looseness, samples=not is_limit)
        if self.plan.learns:
            responses, first, _ = self._learnt
            is_first = self._learns_apart and self._learnt_query.system == query.system
            own = first if is_first else first.others.get(query.system, unknown())
            return Solved(
                responses, replace(own, status=_status_within(own, first)) if is_shown else own
            )
        if halt := self._halt_of([*self.outcomes.values(), *self._measured]):
            return halt
        return self._run(replace(query, seeks_verdict=not is_shown))

    @property
    def _counts_formulas(self) -> bool:
        """Whether the calls of the result are those for the values of formulas, as it has no others."""
        return not (self.problem.limits or self.problem.simulators)

    @property
    def _events(self) -> list[Measure]:
        return [own for own in self.problem.questions.measures if own.kind is Kind.EVENT]

    def _of_shown_event(self, measure: Measure) -> Solved:
        margin = measure.subject or self.problem.margin
        names = (name for name, own in self.problem.declared_limits.items() if own is margin)
        return self._of_margin(margin, next(names, measure.label))

    @cached_property
    def _measured(self) -> list[Solved]:
        """What was found for the sampled statistics: of those that need runs, and of those of formulas."""
        problem, solved = self.problem, []
        if problem.measures and self.plan.learns:
            responses, first, _ = self._learnt
            own = first if self._learns_apart else first.others.get(Target(NEVER), unknown())
            solved.append(Solved(responses, replace(own, status=_status_within(own, first))))
        elif problem.measures:
            query = replace(self.query, problem=problem.of_values(problem.measures))
            solved.append(self._run(query, 0.5 if problem.limits or self._events else 1))
        if free := [own for own in problem.questions.sampled if own not in problem.measures]:
            query = replace(self.query, problem=problem.of_values(free))
            is_own = self._counts_formulas
            solved.append(
                self._run(query) if is_own else self._driver.run_aside(query, samples=True)
            )
        return solved

    def values(self) -> ClaimedValues:
        """What may be claimed of the shown statistics, by the runs so far."""
        events = {measure: self._of_shown_event(measure).estimate for measure in self._events}
        measured = [solved.estimate for solved in self._measured]
        return claimed_values(Claims(self.problem, self._driver), measured, events)

    def _run(self, query: Query, part: float = 1) -> Solved:
        return self._driver.run(query, identity_of(self.compiled, self.plan, query), part)

    def result(self) -> Result:
        problem, driver, plan = self.problem, self._driver, self.plan
        responses, _, history = self.outcome()
        claims = Claims(problem, driver)
        system, required, values = self._with_goals(claims)
        with driver.interrupt.deferred():
            shares = limit_shares(responses, system)
        beside = SideTargets(problem, driver, responses, system, shares, self._run)
        limits, warnings = beside.limits(required)
        prior = beside.estimate(is_prior=True) if problem.evidence and problem.limits else None
        for name in self._limits_apart:
            curves = beside.curves(problem.alone(name), self.outcome(name))[0]
            limits[name] = replace(limits[name], over=curves)
        limits = {n: claims.with_evidence(problem.margin_of(n), e) for n, e in limits.items()}
        curves, notes = beside.curves(problem, Solved(responses, system))
        warnings += [*notes, *claims.warnings, *self._of_tables()]
        warnings += [warning for runner in driver.runners for warning in runner.warnings]
        system = replace(system, over=curves)
        fields = result_fields(problem, responses, system, limits, prior, values.readings)
        learner, learnt, _ = self._learnt if self._learns_apart else Solved(responses, system)
        fields |= learning_fields(learnt.learning, learner.budget.runs_by is not None)
        warnings = [*map(str, system.warnings), *warnings, *fields.pop("warnings")]
        if problem.questions.cost and fields["cost"] is None and system.converged:
            fields |= Status.UNDEFINED.as_fields
            warnings.append(_NO_COST)
        if driver.interrupt.is_requested and system.status is not Status.INTERRUPTED:
            fields |= Status.INTERRUPTED.as_fields
            warnings.append(INTERRUPTED)
        if getattr(plan.settings, "batch", None) == "rolling" and responses.is_parallel:
            warnings.append(_ROLLING)
        runs_by, grounds = driver.runs_by, self._grounds(system, required, learnt.learning)
        warnings += self._of_approximations(grounds.validation)
        tables, joint = driver.run_tables(), self._joint_runs(learnt.learning)
        solved = SolvedModel(
            problem,
            plan.settings.seed,
            lambda: tables,
            joint,
            _of_outputs(learnt),
            not plan.is_first_order,
        )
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
            _tables=tables,
            _joint_runs=solved.joint_runs,
            _solved=lambda: solved,
        )

    def _joint_runs(self, record: LearningRecord | None) -> RunTable | None:
        if record is None or len(self.problem.simulators) < 2:
            return None
        return RunTable(record.runs.inputs, record.runs.outputs, [])

    @property
    def _limits_apart(self) -> list[str]:
        """The limit states that have a requirement, and are not the system itself."""
        problem = self.problem
        return [
            n
            for n in problem.questions.required_limits
            if problem.margin_of(n) is not problem.margin
        ]

    def _with_goals(self, claims: Claims) -> tuple[Estimate, dict[str, Estimate], ClaimedValues]:
        """What may be claimed of the system, of each limit state with a requirement, and of the shown
        statistics. The system has the status of the whole."""
        problem = self.problem
        # All runs come first, since a claim rests on all of them.
        solved = {name: self.outcome(name).estimate for name in problem.questions.required_limits}
        values, system = self.values(), self.outcome().estimate
        required = {n: claims.of_solve(problem.margin_of(n), e) for n, e in solved.items()}
        if problem.limits:
            system = claims.of_whole(claims.of_solve(problem.margin, system), required)
        is_precise = system.status is Status.PRECISE and not self.query.step.is_of_design
        if is_precise and claims.are_clear(system, required):
            system = system.ended(Status.DECIDED)
        system = with_doubts(system, values.doubts)
        if self._halt and system.status is not self._halt.status:
            system = system.ended(self._halt.status, *self._halt.warnings)
        return system, required, values

    def _of_tables(self) -> list[str]:
        warnings = []
        is_checked = self.query.is_reported and self.problem.limits
        for limit in (None, *self._limits_apart) if is_checked else ():
            found = table_warnings(self.problem.alone(limit), self._driver, self.outcome(limit))
            warnings += [f"Limit state '{limit}': {text}" if limit else text for text in found]
        for measure in self._events if self.query.is_reported else ():
            if measure.subject and measure.subject not in self.problem.declared_limits.values():
                own = self.problem.of_event(measure.subject, measure.label)
                found = table_warnings(own, self._driver, self._of_shown_event(measure))
                warnings += [f"For {measure.label}: {text}" for text in found]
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

    def _grounds(
        self, system: Estimate, required: dict[str, Estimate], record: LearningRecord | None
    ) -> Grounds:
        targets: dict[str | None, Estimate] = {None: system}
        targets |= {name: required[name] for name in self._limits_apart}
        validation = None
        if record is not None:
            # A formula's solve does not pay for loading the surrogates.
            from reldsl.results.findings.held_out import validation_of

            validation = validation_of(record)
        return Grounds(
            [record_of(runner, str(self.problem.folder)) for runner in self._driver.runners],
            validation,
            +self._driver.outcomes,
            {name: estimate.audit for name, estimate in targets.items() if estimate.audit},
            is_guarded=not self.plan.is_published,
        )
