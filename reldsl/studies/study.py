"""What every study does around its solves: a solve on its own is a sweep of one place."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from reldsl.compiler.pipeline import Compiled
from reldsl.errors import ModelError
from reldsl.evaluation.resources import Resources, open_runners
from reldsl.numerics.threads import serial_blas
from reldsl.problem.query import Query, StudyStep
from reldsl.report.progress import progress_bar
from reldsl.result import Result
from reldsl.solving.driver import Driver
from reldsl.solving.planner import Plan, plan
from reldsl.solving.recalling import recalled
from reldsl.solving.solve import Solve, identity_of
from reldsl.studies.variants import Variants, input_range


@dataclass(frozen=True)
class Study:
    """The store, the workers and the progress bar that its solves share."""

    resources: Resources
    shows_progress: bool = False

    def result(
        self, compiled: Compiled, plan: Plan, step: StudyStep, compute: Callable[[Driver], Result]
    ) -> Result:
        """The stored result of this step, or else that of `compute`, with the simulators open."""
        started, problem, settings = time.perf_counter(), compiled.problem, plan.settings
        with (
            progress_bar(self.shows_progress, plan.method, settings.max_calls) as on_progress,
            open_runners(problem, self.resources, settings.workers) as runners,
            serial_blas(),
        ):
            driver = Driver(plan, runners, self.resources, on_progress)

            def computed() -> Result:
                # Findings may look runs up, which they cannot once the store is closed.
                return compute(driver)._complete() if runners else compute(driver)

            identity = identity_of(compiled, plan, Query(problem, step=step)).own
            result = recalled(computed, identity, problem, driver)
        return result._with(seconds=time.perf_counter() - started)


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
        self._step = StudyStep()
        if self._plans and self._plans[0].learns and declared.problem.simulators:
            # A surrogate spans these variants and the design ranges, so that all their runs serve it.
            spanned = [model.problem for model in self._models]
            for name, ends in declared.problem.questions.ranges.items():
                for end in (ends.low, ends.high):
                    with suppress(ModelError):
                        spanned.append(variants({name: end}).problem)
            self._step = StudyStep(input_range(spanned))

    def results(self, study: Study) -> list[Result]:
        """In the order of the places. There are fewer if one of the solves was halted."""
        results, count = dict[int, Result](), len(self._places)
        is_spanned = self._step.input_range is not None and count > 1
        for row in _corners_first(self._places) if is_spanned else range(count):
            model = self._models[row]
            solve = partial(_solved, model, self._step)
            results[row] = result = study.result(model, self._plans[row], self._step, solve)
            if count > 1:
                # Findings that wait hold on to their samples, and a sweep may have thousands.
                result._complete()
            if result._status.is_halt:
                break
        return [results[row] for row in sorted(results)]


def _solved(compiled: Compiled, step: StudyStep, driver: Driver) -> Result:
    return Solve(compiled, driver, step).result()


def _corners_first(places: Sequence[Mapping[str, Any]]) -> list[int]:
    """The order in which to solve a sweep: after its ends, a surrogate interpolates what lies between."""
    values = np.array([np.concatenate([*map(np.ravel, place.values())]) for place in places], float)
    is_corner = ((values == values.min(axis=0)) | (values == values.max(axis=0))).all(axis=1)
    return np.argsort(~is_corner, kind="stable").tolist()
