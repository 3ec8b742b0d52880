"""Solves at trial designs, which share their simulators, their runs and one budget."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from reldsl.estimates.estimate import Estimate
from reldsl.estimates.status import Status
from reldsl.estimates.trail import DESIGN
from reldsl.evaluation.black_box.box import BlackBox, ports_of
from reldsl.evaluation.responses import Emulated
from reldsl.evaluation.runner import Waiting
from reldsl.evaluation.states import StateReader, States
from reldsl.findings.regions import MAX_REGIONS, failure_regions
from reldsl.numerics.arrays import Array, PointFunction
from reldsl.problem.graph import Program, needs_simulator
from reldsl.problem.problem import Problem
from reldsl.problem.query import Query, StudyStep
from reldsl.solving.claims import Claims
from reldsl.solving.driver import INTERRUPTED, Driver, Solved
from reldsl.solving.planner import Plan
from reldsl.solving.solve import Solve
from reldsl.studies.design import local_models
from reldsl.studies.design.carrying import carried
from reldsl.studies.design.local_models import Boundary, Margins
from reldsl.studies.design.reweighting import Reweighted, reweighted
from reldsl.studies.design.space import DesignSpace
from reldsl.studies.design.steps import Stepper
from reldsl.studies.design.trial import Trial
from reldsl.studies.variants import input_range
from reldsl.surrogates.gaussian import MarginModel

# A scout adds a run for so many variables, but at least the second number.
_VARIABLES_A_RUN, _FEWEST_RUNS = 4, 2
# Below this β many rays from the origin start in failure, or never reach it.
_LEAST_BETA_FOR_RAYS = 1.0


class Trials:
    def __init__(self, space: DesignSpace, driver: Driver) -> None:
        plan = driver.plan
        self.space, self.plan, self._driver = space, plan, driver
        self.are_free = not space.declared.problem.simulators
        self.learn = plan.learns and not self.are_free
        self.has_outputs = self.learn and ports_of(space.declared.problem).has_simulators
        ends = space.ends if self.has_outputs else []
        self._step = StudyStep(
            input_range([end for pair in ends for end in pair]), is_of_design=True
        )
        # The places of the design constants that change what a simulator is given.
        self.movers = [place for place, own in enumerate(ends) if input_range(own)]

    def solve(self, x: Array, is_checked: bool, scouting_runs: int | None = None) -> Trial:
        x, compiled = self.space.rounded(x)
        step = self._step
        if self.learn and not is_checked:
            usual = max(compiled.problem.vector.dimension // _VARIABLES_A_RUN, _FEWEST_RUNS)
            step = replace(step, scouting_runs=usual if scouting_runs is None else scouting_runs)
        return Trial(x, Solve(compiled, self._driver, step, is_checked), is_checked)

    def carry(self, trial: Trial, x: Array) -> Trial:
        """Its surrogate's estimates at another design, with no run."""
        x, compiled = self.space.rounded(x)
        solve = Solve(compiled, self._driver, self._step)
        old, new = trial.solve.problem, compiled.problem
        box = self._box(new)
        box.responses.budget.runs_by = trial.solve.outcome().responses.budget.runs_by
        for limit in (None, *old.questions.required_limits):
            _, estimate, history = trial.solve.outcome(limit)
            models = self._model(trial, limit), self._model(trial, limit, box)
            if models[0] is not None and models[1] is not None:
                moved = carried(estimate, (models[0], models[1]), (old.vector, new.vector))
                solve.outcomes.setdefault(
                    new.margin_of(limit), Solved(box.responses, moved, history)
                )
        return Trial(x, solve, is_checked=True)

    def halted(self, trial: Trial, halt: BaseException) -> Trial:
        """The same, when the step that was to follow it could not be made."""
        if isinstance(halt, KeyboardInterrupt):
            status, warnings = Status.INTERRUPTED, [INTERRUPTED]
        elif isinstance(halt, Waiting):
            status, warnings = Status.WAITING, [runner.ask() for runner in self._driver.runners]
        else:
            status, warnings = Status.BUDGET_SPENT, ["The budget ran out. Raise max_calls."]
        trial.solve.halt(status, *filter(None, warnings))
        return trial

    def have_evidence(self, trial: Trial) -> bool:
        """Whether the runs so far have shown that the simulators work."""
        return Claims(trial.solve.problem, self._driver).has_evidence

    def guards_anew(self, trial: Trial) -> bool:
        """Whether even a design nearby needs a learner's checks of its own."""
        return self.learn and (self._moves_constants or not self.has_surrogate(trial))

    @cached_property
    def _moves_constants(self) -> bool:
        return bool(np.isfinite(self._box(self.space.declared.problem).varied_constants).any())

    def has_surrogate(self, trial: Trial) -> bool:
        """Whether it can be carried to other designs."""
        return self.has_outputs and self._model(trial, None) is not None

    def _box(self, problem: Problem) -> BlackBox:
        return BlackBox(self._driver.responses(problem), Query(problem, step=self._step))

    def _model(
        self, trial: Trial, limit: str | None, box: BlackBox | None = None
    ) -> MarginModel | None:
        from reldsl.learning.other_events import model_of

        problem = box.responses.problem if box else trial.solve.problem
        if limit is not None and not needs_simulator(problem.margin_of(limit)):
            return None
        return model_of(problem.margin_of(limit), trial.solve.outcome(limit).estimate, box)

    def stepper(self, trial: Trial) -> Stepper | None:
        """None unless every requirement has a local model."""
        limits = [own.limit for own in trial.solve.problem.questions.requirements]
        if self.space.moves_modes or not self.have_evidence(trial):
            return None
        if trial.solve.problem.evidence:
            found = [own for limit in limits if (own := self._reweighted(trial, limit))]
            return Stepper(found, False) if len(found) == len(limits) else None
        # Runs of a response that jumps would show no slope.
        if self.learn and any(_is_classified(own.estimate, self.plan) for own in trial.outcomes):
            return None
        margins = {limit: self._margins(trial, limit) for limit in limits}
        models = {limit: _boundary(trial, limit, *own) for limit, own in margins.items()}
        known = [model for limit in limits if (model := models[limit]) is not None]
        are_costly = any(is_costly for _, is_costly in margins.values())
        return Stepper(known, are_costly) if len(known) == len(limits) else None

    def _reweighted(self, trial: Trial, limit: str | None) -> Reweighted | None:
        """None if it would take runs."""
        from reldsl.learning.models.emulator import Emulator

        responses, estimate, _ = trial.solve.outcome(limit)
        emulator = estimate.surrogate if isinstance(estimate.surrogate, Emulator) else None
        if emulator is None and not responses.is_formula:
            return None

        def states_at(x: Array) -> Callable[[Array], States]:
            problem = self.space.compiled(x).problem.alone(limit)
            own = self._driver.responses(problem)
            if emulator and (model := emulator.model.of_margin(problem.margin, self._box(problem))):
                own = Emulated(own, problem, Emulator(model).values)
            return partial(StateReader(problem, with_course=False).at, own, is_free=True)

        return reweighted(states_at, trial.x, estimate, StateReader(responses.problem, False).width)

    def _margins(self, trial: Trial, limit: str | None) -> tuple[Margins, bool]:
        """In the standard space of this limit state's outcome; and whether they make runs."""
        responses = trial.solve.outcome(limit).responses
        is_whole = self.learn and not responses.is_formula
        has_model = is_whole and self.has_outputs and self._model(trial, limit) is not None

        def margin_at(x: Array) -> PointFunction:
            self._driver.interrupt.check()
            problem = self.space.compiled(x).problem
            if responses.is_formula:
                return problem.alone(limit).formula
            if has_model and (model := self._model(trial, limit, self._box(problem))):
                return model.margin
            return partial(self._run, problem if is_whole else problem.alone(limit), limit)

        return margin_at, not (responses.is_formula or has_model)

    def _run(self, problem: Problem, limit: str | None, u: Array) -> Array:
        responses = self._driver.responses(problem)
        try:
            evaluated = responses.observe(u, is_expendable=np.ones(len(u), bool))
        finally:
            self._driver.enter(responses.budget, part=DESIGN)
        return evaluated.margins(Program([problem.margin_of(limit)]))[0]


def _is_classified(estimate: Estimate, plan: Plan) -> bool:
    return (estimate.change.method if estimate.change else plan.method) == "agpc_is"


def _boundary(
    trial: Trial, limit: str | None, margins: Margins, is_costly: bool
) -> Boundary | None:
    responses, estimate, _ = trial.solve.outcome(limit)
    x, beta, vector, found = trial.x, estimate.index, responses.problem.vector, None
    if estimate.failures and not is_costly and _LEAST_BETA_FOR_RAYS < beta < np.inf:
        found = local_models.on_rays(margins, x, beta, estimate.failures, vector)
    if found is None and np.isfinite(beta) and (regions := failure_regions(responses, estimate)[0]):
        most = MAX_REGIONS if is_costly else None
        found = local_models.at_design_points(margins, x, beta, regions[:most], vector)
    return found or local_models.along_first_slope(margins, x, vector)
