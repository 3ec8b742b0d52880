"""What every study does around its solves: a solve on its own is a sweep of one place."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from reldsl.errors import ModelError
from reldsl.language.compiler.pipeline import Compiled
from reldsl.problem.graph import Program, to_rows
from reldsl.problem.problem import Problem
from reldsl.problem.query import Query, StudyStep
from reldsl.responses.black_box import ports_of
from reldsl.result import Result
from reldsl.results.report.progress import progress_bar
from reldsl.simulators.resources import Resources, open_runners
from reldsl.solving.driver import Driver, OnProgress
from reldsl.solving.planner import Plan, plan
from reldsl.solving.recalling import recalled
from reldsl.solving.solve import Solve, identity_of
from reldsl.solving.solved_model import SolvedModel
from reldsl.studies.variants import Variants
from reldsl.support.arrays import Array
from reldsl.support.threads import serial_blas

# Inputs are compared at the median and this far to either side, where a change of spread shows.
_SCORES = (0.0, -1.0, 1.0)
# An input stays if it moves by less than this part of its spread at so many points. The guard's
# probes lie further than that beyond their reach.
_SLIGHT, _POINTS = 0.25, 50


def input_range(problems: Sequence[Problem]) -> tuple[Array, Array] | None:
    """The range of each input column of the black box, over these variants of one model. None if none
    moves, or if the variants differ in more than their numbers."""
    ports = [ports_of(problem) for problem in problems]
    shapes = {tuple((node.size, node.is_constant) for node in port.inputs) for port in ports}
    if len(problems) < 2 or len(shapes) > 1 or not all(port.has_simulators for port in ports):
        return None
    inputs = [_inputs(p, np.outer(_SCORES, np.ones(p.vector.dimension))) for p in problems]
    low, high = np.min(inputs, axis=0), np.max(inputs, axis=0)
    widest = (high - low).argmax(axis=0), np.arange(low.shape[1])
    return (low[widest], high[widest]) if (high > low).any() else None


def joined_ranges(*ranges: tuple[Array, Array] | None) -> tuple[Array, Array] | None:
    """The range over several studies of one black box."""
    known = [own for own in ranges if own is not None]
    if len({len(low) for low, _ in known}) != 1:
        return ranges[0]
    lows, highs = np.transpose(known, (1, 0, 2))
    # An input that a study leaves alone is given at another point than one that it moves.
    counts = (highs > lows) | ~(highs > lows).any(axis=0)
    return np.where(counts, lows, np.inf).min(axis=0), np.where(counts, highs, -np.inf).max(axis=0)


def step_over(
    declared: Compiled, variants: Variants, problems: Sequence[Problem], chosen: Plan
) -> StudyStep:
    """A surrogate spans these variants and the design ranges, so that all their runs serve it."""
    if not (chosen.learns and declared.problem.simulators):
        return StudyStep()
    spanned = [*problems]
    for name, ends in declared.problem.questions.ranges.items():
        for end in (ends.low, ends.high):
            with suppress(ModelError):
                spanned.append(variants({name: end}).problem)
    return StudyStep(input_range(spanned))


def inputs_stay(first: Problem, second: Problem) -> bool:
    """Whether two designs give the black box about the same inputs, and the very same constants."""
    u = np.random.default_rng(0).standard_normal((_POINTS, first.vector.dimension))
    before, after = _inputs(first, u), _inputs(second, u)
    return bool(
        (np.abs(after - before).mean(axis=0) <= _SLIGHT * (before - before[0]).std(axis=0)).all()
    )


def _inputs(problem: Problem, u: Array) -> Array:
    values = Program(ports_of(problem).inputs)(problem.vector.to_physical(u), len(u))
    return np.nan_to_num(to_rows(values, len(u)), posinf=0, neginf=0)


@dataclass(frozen=True)
class Study:
    """The store, the workers and the progress bar that its solves share."""

    resources: Resources
    shows_progress: bool = False
    # Where the progress of a solve goes instead, if the study has a bar of its own.
    on_progress: OnProgress | None = None

    @contextmanager
    def drivers(self, problem: Problem, plan: Plan) -> Iterator[Callable[[], Driver]]:
        """Opens the simulators. Each driver that is then made has a budget of its own."""
        settings = plan.settings
        with (
            progress_bar(self.shows_progress, plan.method, settings.max_calls) as on_progress,
            open_runners(problem, self.resources, settings.workers, plan.is_guided) as runners,
            serial_blas(),
        ):
            yield partial(Driver, plan, runners, self.resources, self.on_progress or on_progress)

    def result(
        self, compiled: Compiled, plan: Plan, step: StudyStep, compute: Callable[[Driver], Result]
    ) -> Result:
        """The stored result of this step, or else that of `compute`, with the simulators open."""
        started, problem = time.perf_counter(), compiled.problem
        with self.drivers(problem, plan) as new_driver:
            driver = new_driver()

            def computed() -> Result:
                # Findings may look runs up, which they cannot once the store is closed.
                is_stored = any(runner.store is not None for runner in driver.runners)
                return compute(driver)._complete() if is_stored else compute(driver)

            identity = identity_of(compiled, plan, Query(problem, step=step)).own
            result = recalled(computed, identity, problem, driver)
        return result._with(seconds=time.perf_counter() - started)

    def solve(self, compiled: Compiled, plan: Plan, step: StudyStep) -> Result:
        return self.result(
            compiled, plan, step, lambda driver: Solve(compiled, driver, step).result()
        )


class Sweep:
    """Solves at given values of some constants. A bad value or key is raised before any run."""

    def __init__(
        self,
        declared: Compiled,
        variants: Variants,
        places: Sequence[Mapping[str, Any]],
        solver: Mapping[str, Any],
    ) -> None:
        self._places = places
        self._models = [variants(place) if place else declared for place in places]
        self._plans = [plan(model.problem, model.solver, solver) for model in self._models]
        problems = [model.problem for model in self._models]
        self._step = (
            step_over(declared, variants, problems, self._plans[0]) if places else StudyStep()
        )

    def results(self, study: Study) -> list[Result]:
        """The results in the order of the places. There are fewer if one of the solves was halted."""
        results, count = dict[int, Result](), len(self._places)
        is_spanned = self._step.input_range is not None and count > 1
        for row in extremes_first(self._places) if is_spanned else range(count):
            results[row] = result = study.solve(self._models[row], self._plans[row], self._step)
            if count > 1:
                # Findings that wait hold on to their samples, and a sweep may have thousands.
                results[row] = without_surrogate(result._complete())
            if result._status.is_halt:
                break
        return [results[row] for row in sorted(results)]


def without_surrogate(result: Result, problem: Problem | None = None) -> Result:
    """The result, perhaps as one of another variant. It fits a surrogate anew if that is needed."""
    solved = result._answers
    assert isinstance(solved, SolvedModel)
    lighter = replace(solved, surrogate=None, problem=problem or solved.problem)
    return result._with(_solved=lambda: lighter)


def extremes_first(places: Sequence[Mapping[str, Any]]) -> list[int]:
    """The order in which to solve variants of a simulator's model: first those at an end of every constant's
    values, then those at an end of some. A surrogate interpolates what lies between."""
    values = np.array([np.concatenate([*map(np.ravel, place.values())]) for place in places], float)
    is_end = (values == values.min(axis=0)) | (values == values.max(axis=0))
    return np.lexsort([~is_end.any(axis=1), ~is_end.all(axis=1)]).tolist()
