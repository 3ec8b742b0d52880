"""Solves of one case at trial designs, which share their simulators, their runs and one budget."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.special import ndtri

from reldsl.estimates.estimate import Chooser, Estimate
from reldsl.estimates.status import Status
from reldsl.estimates.verdicts import (
    LARGEST_BETA,
    STRETCH,
    Standing,
    Verdict,
    judged,
    standing_of,
    value_verdict,
    verdict,
)
from reldsl.integration.deciding import CLOSE_CALL_COV, can_sharpen
from reldsl.problem.graph import Program, from_rows, needs_simulator
from reldsl.problem.problem import Problem, Requirement
from reldsl.problem.query import Query, StudyStep
from reldsl.problem.random_vector import RandomVector
from reldsl.responses.black_box import BlackBox, ports_of
from reldsl.responses.responses import Emulated
from reldsl.responses.states import StateReader, States
from reldsl.results.findings.regions import MAX_REGIONS, failure_regions
from reldsl.sampling.exploration import Explorer
from reldsl.sampling.polyhedra import hazard
from reldsl.sampling.sample import Z_95, Sample, kept_count
from reldsl.simulators.runner import Waiting
from reldsl.solving.claims import Claims
from reldsl.solving.driver import INTERRUPTED, Driver, Solved
from reldsl.solving.planner import Plan
from reldsl.solving.shown_values import ClaimedValues
from reldsl.solving.solve import Solve
from reldsl.studies.design import local_models
from reldsl.studies.design.local_models import (
    BoundaryModel,
    EvidenceShift,
    Margins,
    StatesAt,
    Stepper,
)
from reldsl.studies.design.space import DesignSpace
from reldsl.studies.study import input_range, joined_ranges
from reldsl.support.arrays import Array, PointFunction
from reldsl.support.memory import Room
from reldsl.surrogates.gaussian import MarginModel

# How well FORM knows its own β: on a formula, and through a simulator's differences.
_FORM_ON_FORMULA, _FORM_ON_SIMULATOR = 1e-4, 3e-3
# Until a solve has shown its own interval: about that of a default one, in ln pf.
_USUAL_HALF_WIDTH = 0.03
# In β: a solve's interval stands for that at the target if it is this near.
_NEAR = 1.0


@dataclass
class CaseTrial:
    """Arrays have an entry for each requirement on pf, and then one for each on shown values."""

    x: Array
    solve: Solve
    # Else it is a scout's, which is cheap and is no result.
    is_checked: bool

    @cached_property
    def outcomes(self) -> list[Solved]:
        """Each with the estimate that its requirement is on."""
        return [self._outcome(own) for own in self.solve.problem.questions.requirements]

    def _outcome(self, requirement: Requirement) -> Solved:
        solved = self.solve.outcome(requirement.limit)
        if not requirement.is_stepwise:
            return solved
        return solved._replace(
            estimate=judged(self.solve.with_curves(requirement.limit), requirement)
        )

    @cached_property
    def values(self) -> ClaimedValues:
        questions = self.solve.problem.questions
        is_needed = questions.on_values or questions.has_estimated_cost
        return self.solve.values() if is_needed else ClaimedValues({}, [])

    @property
    def is_of_whole_solves(self) -> bool:
        """Shown values and the steps of an axis have no margin to follow, so only solves give their slopes."""
        return bool(self.values.readings or self.solve.problem.questions.stepwise)

    @cached_property
    def _standings(self) -> list[Standing]:
        on_values = self.solve.problem.questions.on_values
        return [standing_of(own, self.values.readings) for own in on_values]

    @cached_property
    def targets(self) -> Array:
        betas = [r.beta for r in self.solve.problem.questions.requirements]
        return np.array(betas + [0.0] * len(self.solve.problem.questions.on_values))

    @cached_property
    def betas(self) -> Array:
        """Each requirement's β, or what stands for it; NaN where nothing is known."""
        indices = [o.estimate.index for o in self.outcomes] + [own.spare for own in self._standings]
        return np.clip(indices, -LARGEST_BETA, LARGEST_BETA)

    @cached_property
    def errors(self) -> Array:
        """How far β may lie below and above, as two rows. 0 without an interval."""
        ends = [outcome.estimate.interval or (np.nan, np.nan) for outcome in self.outcomes]
        highest, lowest = (-ndtri(np.reshape(ends, (-1, 2)).T)).clip(-LARGEST_BETA, LARGEST_BETA)
        betas, of_values = self.betas[: len(ends)], [own[1:] for own in self._standings]
        return np.nan_to_num(
            np.hstack([[betas - lowest, highest - betas], np.reshape(of_values, (-1, 2)).T])
        )

    @cached_property
    def tolerances(self) -> Array:
        """By how much β must exceed its target for a solve near this one to say that it is met."""
        of_values = self.errors[0, len(self.outcomes) :].clip(_FORM_ON_FORMULA)
        if self.solve.problem.simulators and not self.is_checked:
            of_values = np.minimum(of_values, _USUAL_HALF_WIDTH)
        return np.append([self._tolerance(row) for row in range(len(self.outcomes))], of_values)

    def _tolerance(self, row: int) -> float:
        responses, estimate, _ = self.outcomes[row]
        target, below = self.targets[row], self.errors[0, row]
        if self.solve.problem.questions.requirements[row].is_stepwise:
            is_near = self.is_checked and abs(estimate.index - target) < STRETCH * below
            usual = Z_95 * CLOSE_CALL_COV if responses.is_formula else _USUAL_HALF_WIDTH
            return float(below) if is_near and estimate.cov else usual / hazard(target)
        if self.solve.plan.is_first_order:
            return _FORM_ON_FORMULA if responses.is_formula else _FORM_ON_SIMULATOR
        # Such a solve gets sharper near its target, so one further off does not show how sharp.
        sharpens = self.solve.plan.seeks_verdict and can_sharpen(responses, estimate)
        is_near = abs(estimate.index - target) < (STRETCH * below if sharpens else _NEAR)
        if self.is_checked and is_near and estimate.cov and estimate.status is not Status.DECIDED:
            return float(below)
        return (Z_95 * CLOSE_CALL_COV if sharpens else _USUAL_HALF_WIDTH) / hazard(target)

    @property
    def noise(self) -> float:
        """The noise in the β of the requirement that governs, towards its target."""
        row = int(np.nan_to_num(self.betas - self.targets).argmin())
        estimate = self.outcomes[row].estimate if row < len(self.outcomes) else None
        # The interval of a verdict, or a mere bound, is wide and yet lies on one side.
        if estimate and (estimate.status is Status.DECIDED or not 0 < estimate.pf < 1):
            return 0.0
        return 2 * float(self.errors[int(self.betas[row] < self.targets[row]), row])

    @property
    def slack(self) -> float:
        """By how much β exceeds its target, for the requirement that governs."""
        return float(np.min(self.betas - self.targets, initial=np.inf))

    @property
    def _verdicts(self) -> set[Verdict]:
        pairs = zip(self.outcomes, self.solve.problem.questions.requirements, strict=True)
        on_values = self.solve.problem.questions.on_values
        verdicts = {value_verdict(own, self.values.readings) for own in on_values}
        return verdicts | {verdict(own.estimate, r._replace(is_stepwise=False)) for own, r in pairs}

    @property
    def _statuses(self) -> set[Status]:
        of_values = (doubt.status for doubt in self.values.doubts if doubt.status)
        problem, solved = self.solve.problem, [*self.outcomes]
        if any(
            (own.subject or problem.margin) is problem.margin
            for own in problem.questions.of_the_cost
        ):
            solved.append(self.solve.outcome())
        return {*(outcome.estimate.status for outcome in solved), *of_values}

    @property
    def is_met(self) -> bool:
        return self._verdicts <= {Verdict.MET}

    @property
    def is_not_met(self) -> bool:
        return Verdict.NOT_MET in self._verdicts

    @property
    def is_halted(self) -> bool:
        return any(status.is_halt for status in self._statuses)

    @property
    def is_out_of_runs(self) -> bool:
        return Status.BUDGET_SPENT in self._statuses


# The same points serve both designs, so their ratio is good to a few per cent of its logarithm.
_POINTS = 60_000
# The surrogate's slope may be wrong by this part of itself, which widens the interval.
_SLOPE_ERROR = 0.15


def carried(
    estimate: Estimate,
    models: tuple[MarginModel, MarginModel],
    vectors: tuple[RandomVector, RandomVector],
) -> Estimate:
    """The estimate, carried from the first of each pair to the second."""
    (old, new), dimension, rng = models, vectors[0].dimension, np.random.default_rng(0)
    estimate = replace(estimate, surrogate=new, curve=None, others={})
    if estimate.learning is not None:
        points, failed = estimate.learning.evaluated
        nodes = [variable.node for variable in vectors[1].variables]
        with np.errstate(invalid="ignore"):
            points = vectors[1].to_standard(from_rows(nodes, vectors[0].physical_rows(points)))
        is_known = np.isfinite(points).all(axis=1)
        record = replace(estimate.learning, evaluated=(points[is_known], failed[is_known]))
        estimate = replace(estimate, learning=record)
    if estimate.failures is None or not len(estimate.failures) or estimate.interval is None:
        return estimate
    explorer = Explorer(old.margin, dimension, 0, 0.0, rng)
    explorer.start_from(estimate.failures, estimate.pf)
    density = explorer.proposal.mixture()
    points = rng.permutation(density.sample(Room.SAMPLE.rows(dimension, most=_POINTS), rng))
    weights, fails = density.weights(points), new.margin(points) <= 0
    before, after = weights @ (old.margin(points) <= 0), weights @ fails
    if not (before and after):
        return replace(estimate, interval=(0.0, estimate.interval[1] if before else 1.0))
    ratio, (low, high) = float(after / before), estimate.interval
    doubt = _SLOPE_ERROR * abs(np.log(ratio))
    with np.errstate(divide="ignore"):
        down, up = np.hypot(np.log([estimate.pf / np.float64(low), high / estimate.pf]), doubt)
    pf = min(estimate.pf * ratio, 1.0)
    interval = float(pf * np.exp(-down)), float(min(pf * np.exp(up), 1.0))
    failures = Sample(points, weights)[fails][: kept_count(dimension)]
    return replace(estimate, pf=pf, interval=interval, failures=failures)


# A scout adds a run for so many variables, but at least the second number.
_VARIABLES_A_RUN, _FEWEST_RUNS = 4, 2
# Below this β many rays from the origin start in failure, or never reach it.
_LEAST_BETA_FOR_RAYS = 1.0


class CaseTrials:
    def __init__(self, space: DesignSpace, driver: Driver, beside: StudyStep) -> None:
        """`beside` is the step of the other cases, whose runs serve this one too."""
        plan = driver.plan
        self.space, self.plan, self._driver = space, plan, driver
        self.are_free = not space.declared.problem.simulators
        self.learn = plan.learns and not self.are_free
        self.has_outputs = self.learn and ports_of(space.declared.problem).has_simulators
        ends = space.ends if self.has_outputs else []
        own = input_range([end for pair in ends for end in pair])
        self._step = StudyStep(joined_ranges(own, beside.input_range), is_of_design=True)
        # The places of the design constants that change what a simulator is given.
        self.movers = [place for place, pair in enumerate(ends) if input_range(pair)]

    def solve(self, x: Array, is_checked: bool, scouting_runs: int | None = None) -> CaseTrial:
        x, values = self.space.rounded(x)
        compiled, step, driver = self.space.at(values), self._step, self._driver
        if compiled.problem.questions.has_estimated_cost and not is_checked:
            step = replace(step, is_survey=True)
            if self.are_free and not (self.plan.is_first_order or self.plan.method == "importance"):
                # A survey meets probabilities of 1e-20, on which other samplers spend all their calls.
                driver = driver.aside()
        if self.learn and not is_checked:
            usual = max(compiled.problem.vector.dimension // _VARIABLES_A_RUN, _FEWEST_RUNS)
            step = replace(step, scouting_runs=usual if scouting_runs is None else scouting_runs)
        return CaseTrial(x, Solve(compiled, driver, step, is_checked), is_checked)

    def carry(self, trial: CaseTrial, x: Array) -> CaseTrial:
        """A trial at another design, from this one's surrogate and with no run."""
        x, values = self.space.rounded(x)
        solve = Solve(self.space.at(values), self._driver, self._step)
        old, new = trial.solve.problem, solve.problem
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
        return CaseTrial(x, solve, is_checked=True)

    def halted(self, trial: CaseTrial, halt: BaseException) -> CaseTrial:
        """The trial, marked as cut short because the step that was to follow it could not be made."""
        if isinstance(halt, KeyboardInterrupt):
            status, warnings = Status.INTERRUPTED, [INTERRUPTED]
        elif isinstance(halt, Waiting):
            status, warnings = Status.WAITING, [runner.ask() for runner in self._driver.runners]
        else:
            status, warnings = Status.BUDGET_SPENT, ["The budget ran out. Raise max_calls."]
        trial.solve.halt(status, *filter(None, warnings))
        return trial

    def have_evidence(self, trial: CaseTrial) -> bool:
        """Whether the runs so far have shown that the simulators work."""
        return Claims(trial.solve.problem, self._driver).has_evidence

    def guards_anew(self, trial: CaseTrial) -> bool:
        """Whether even a design nearby needs a learner's checks of its own."""
        is_carried = self.has_surrogate(trial) and not trial.is_of_whole_solves
        return self.learn and (self._moves_constants or not is_carried)

    @cached_property
    def _moves_constants(self) -> bool:
        return bool(np.isfinite(self._box(self.space.declared.problem).varied_constants).any())

    def has_surrogate(self, trial: CaseTrial) -> bool:
        """Whether it can be carried to other designs."""
        has_evidence = bool(trial.solve.problem.evidence)
        if trial.is_of_whole_solves:
            return self.has_outputs
        return self.has_outputs and not has_evidence and self._model(trial, None) is not None

    def _box(self, problem: Problem) -> BlackBox:
        return BlackBox(self._driver.responses(problem), Query(problem, step=self._step))

    def _model(
        self, trial: CaseTrial, limit: str | None, box: BlackBox | None = None
    ) -> MarginModel | None:
        from reldsl.learning.other_targets import model_of

        problem = box.responses.problem if box else trial.solve.problem
        if limit is not None and not (
            needs_simulator(problem.margin_of(limit)) or problem.observes_runs
        ):
            return None
        return model_of(problem.margin_of(limit), trial.solve.outcome(limit).estimate, box)

    def stepper(self, trial: CaseTrial) -> Stepper | None:
        """The local models at a trial; None unless every requirement has one."""
        limits = [requirement.limit for requirement in trial.solve.problem.questions.requirements]
        if trial.is_of_whole_solves or trial.solve.problem.questions.on_values:
            return None
        if self.space.moves_modes or not self.have_evidence(trial):
            return None
        # Runs of a response that jumps would show no slope.
        if self.learn and any(_is_classified(o.estimate, self.plan) for o in trial.outcomes):
            return None
        margins = {limit: self._margins(trial, limit) for limit in limits}
        are_costly = any(is_costly for _, is_costly in margins.values())
        if are_costly and trial.solve.problem.evidence:
            return None
        models = {
            limit: _boundary(trial, limit, *found, partial(self._states, trial, limit))
            for limit, found in margins.items()
        }
        known = [model for limit in limits if (model := models[limit]) is not None]
        return Stepper(known, are_costly) if len(known) == len(limits) else None

    def _states(self, trial: CaseTrial, limit: str | None, x: Array) -> Callable[[Array], States]:
        """By the formulas or the surrogate, in the space of this limit state's outcome."""
        whole = self.space.compiled(x).problem
        free = self._driver.responses(whole.alone(limit))
        if not free.is_formula and (model := self._model(trial, limit, self._box(whole))):
            free = Emulated(whole.asking(whole.margin_of(limit)), model, self._driver.interrupt)
        return partial(StateReader(free, along_axis=False).at, is_free=True)

    def _margins(self, trial: CaseTrial, limit: str | None) -> tuple[Margins, bool]:
        """Each design's margin in the space of this limit state's outcome; and whether it makes runs."""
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
            self._driver.enter(responses.budget, part=Chooser.DESIGN)
        return evaluated.margins(Program([problem.margin_of(limit)]))[0]


def _is_classified(estimate: Estimate, plan: Plan) -> bool:
    return (estimate.change.method if estimate.change else plan.method) == "agpc_is"


def _boundary(
    trial: CaseTrial, limit: str | None, margins: Margins, is_costly: bool, states_at: StatesAt
) -> BoundaryModel | None:
    responses, estimate, _ = trial.solve.outcome(limit)
    x, beta, vector, found = trial.x, estimate.index, responses.problem.vector, None
    states = states_at(x) if (posterior := estimate.posterior) else None

    def log_support(u: Array) -> Array:
        return states(u).log_support if states else np.zeros(len(u))

    if estimate.failures and not is_costly and _LEAST_BETA_FOR_RAYS < beta < np.inf:
        found = local_models.on_rays(margins, x, estimate, vector, log_support)
    is_sought = found is None and np.isfinite(beta) and not responses.problem.evidence
    if is_sought and (regions := failure_regions(responses, estimate)[0]):
        most = MAX_REGIONS if is_costly else None
        found = local_models.at_design_points(margins, x, beta, regions[:most], vector)
    found = found or local_models.along_first_slope(margins, x, estimate, vector)
    if found and posterior and estimate.failures:
        shift = EvidenceShift.of(states_at, x, (estimate.failures, posterior.sample), vector.width)
        return replace(found, evidence=shift)
    return found
