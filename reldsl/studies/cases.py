"""A solve or a design for each case of a model, and one design for all of them.

Cases of formulas are independent, and go to the cores or to a cluster. Those of a simulator are solved in
turn, so that each starts from the runs of all before it; its runs go to the workers as usual.
"""

import pickle
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

from reldsl.errors import ModelError, SimulatorError, bad_call
from reldsl.estimates.estimate import Progress
from reldsl.estimates.verdicts import Verdict
from reldsl.files.cases import Case
from reldsl.language.compiler.pipeline import Compiled
from reldsl.problem.query import StudyStep
from reldsl.problem.simulator import SimulatorSpec
from reldsl.result import Result
from reldsl.results.report.progress import bar_of, status_line
from reldsl.simulators.job import Blame, Job, Outcome, Packed
from reldsl.simulators.resources import Resources, new_executor
from reldsl.solving.planner import Plan, plan
from reldsl.solving.solved_model import SolvedModel
from reldsl.studies.ranking import Ending, combined, severity
from reldsl.studies.study import Study, extremes_first, step_over, without_surrogate
from reldsl.studies.variants import Variants
from reldsl.support.interrupts import Interrupt
from reldsl.support.messages import notify
from reldsl.support.portable import core_count

# In seconds. Starting the processes takes about one, so less work than this is quicker without them.
_WORTH_PROCESSES = 3.0
# Each takes about 130 MB. `workers` asks for more.
_MOST_PROCESSES = 8
# If so many cases fail before any has a result, the simulator is at fault and not their rows.
_FAILURES_TO_STOP = 3


@dataclass(frozen=True)
class _Task:
    """What is done for each case. One of formulas can be sent to another process."""

    variants: Variants
    solver: Mapping[str, Any]
    designs: bool = False
    step: StudyStep = field(default_factory=StudyStep)
    # What the compiler says of the model as it is declared, and so need not say of each case.
    known_warnings: frozenset[str] = frozenset()

    def compiled(self, case: Case) -> tuple[Compiled, Plan]:
        if case.fault:
            raise bad_call(case.fault)
        compiled = self.variants(case.values)
        return compiled, plan(compiled.problem, compiled.solver, self.solver)

    def ending(self, case: Case, study: Study) -> Ending:
        try:
            compiled, chosen = self.compiled(case)
            if self.designs:
                from reldsl.studies.design.design import design
                from reldsl.studies.design.space import DesignSpace

                space = DesignSpace(compiled, self.variants.at(case.values))
                result = design(space, chosen, study, self.step)
            else:
                result = study.solve(compiled, chosen, self.step)
            return self.kept(result, compiled)
        except (ModelError, SimulatorError) as error:
            return error.with_traceback(None)

    def kept(self, result: Result, compiled: Compiled) -> Result:
        """Without its samples, of which thousands of cases would hold too many."""
        own = [
            f"Line {said.line}: {said.message}."
            for said in compiled.warnings
            # A name may be used by the `cases` statements alone.
            if said.message not in self.known_warnings and not said.message.endswith("never used")
        ]
        return without_surrogate(result._with(warnings=[*own, *result.warnings])._complete())

    def __call__(self, pickled: bytes) -> bytes:
        study = Study(Resources(None, None, None, Interrupt()))
        return pickle.dumps(self.ending(pickle.loads(pickled), study))


class CaseStudy:
    """A bad solver key is raised before any run, and a bad row is a case without a result."""

    def __init__(
        self,
        declared: Compiled,
        variants: Variants,
        solver: Mapping[str, Any],
        beside: Sequence[Compiled] = (),
    ) -> None:
        """`beside` has other variants of the model whose runs it shares, as in a sweep."""
        assert declared.cases is not None
        self._declared, self._cases = declared, declared.cases.rows
        self._plan = plan(declared.problem, declared.solver, solver)
        known = frozenset(warning.message for warning in declared.warnings)
        self._task = _Task(variants, solver, known_warnings=known)
        self._has_runs = bool(declared.problem.simulators)
        if self._has_runs:
            problems = [own.problem for own in (*self._models(self._task).values(), *beside)]
            step = step_over(declared, variants, problems, self._plan)
            self._task = replace(self._task, step=replace(step, is_of_cases=True))

    def _models(self, task: _Task) -> dict[int, Compiled]:
        """Those of the rows that have one."""
        models = {}
        for row, case in enumerate(self._cases):
            with suppress(ModelError):
                models[row] = task.compiled(case)[0]
        return models

    def solve(self, study: Study) -> Result:
        started = time.perf_counter()
        return self._result(self._endings(self._task, range(len(self._cases)), study), started)

    def design(self, study: Study) -> Result:
        from reldsl.studies.design.space import DesignSpace

        # It says what the model as a whole lacks.
        DesignSpace.check(self._declared)
        started, ranges = time.perf_counter(), self._declared.problem.questions.ranges
        if any(ends.is_shared for ends in ranges.values()):
            return self._design_for_all(study, started)
        task = replace(self._task, designs=True)
        return self._result(self._endings(task, range(len(self._cases)), study), started)

    def _result(
        self, endings: Mapping[int, Ending], started: float, earlier: Sequence[Result] = ()
    ) -> Result:
        result = combined(self._declared, self._plan, self._cases, endings, earlier)
        return result._with(seconds=time.perf_counter() - started)

    def _design_for_all(self, study: Study, started: float) -> Result:
        """Few cases govern. So some are designed together, the others are solved at that design, and those
        that fall short join the first. A cost of failure needs all cases from the start."""
        from reldsl.studies.design.design import design_together
        from reldsl.studies.design.space import DesignSpace, JointSpace

        task, questions = self._task, self._declared.problem.questions
        shared = [name for name, ends in questions.ranges.items() if ends.is_shared]
        rows = [*(models := self._models(task))]
        needs_all = bool(questions.of_the_cost) or len(shared) < len(questions.ranges)
        governing, earlier = rows if needs_all else rows[:1], list[Result]()
        while governing:
            variants = {row: task.variants.at(self._cases[row].values) for row in rows}
            spaces = list[DesignSpace]()
            for row in governing:
                # After the first round it starts from the last design.
                model = variants[row]({}) if earlier else models[row]
                spaces.append(DesignSpace(model, variants[row], next(iter(spaces), None)))
            others = [variants[row] for row in rows if row not in {*governing}]
            results = design_together(JointSpace(spaces, others), self._plan, study, task.step)
            found = {name: (results[0].design or {})[name] for name in shared}
            values = {name: entry["value"] for name, entry in found.items()}
            task = replace(task, variants=task.variants.at(values))
            endings: dict[int, Ending] = {
                row: self._light(task, row, task.kept(result, models[row]))
                for row, result in zip(governing, results, strict=True)
            }
            if not any(result._status.is_halt for result in results):
                rest = [row for row in range(len(self._cases)) if row not in endings]
                endings |= self._endings(task, rest, study, has_worked=True)
            solved = {row: own for row, own in endings.items() if isinstance(own, Result)}
            short = [
                row for row, own in solved.items() if row not in governing and not _is_met(own)
            ]
            is_halted = any(own._status.is_halt for own in solved.values()) or len(endings) < len(
                self._cases
            )
            if not short or is_halted or not all(map(_is_met, results)):
                endings |= {
                    row: own._with(design=own.design or found) for row, own in solved.items()
                }
                return self._result(endings, started, earlier)
            short.sort(key=lambda row: severity(solved[row]))
            governing, earlier = (
                [*governing, *short[: len(governing)]],
                [*earlier, *solved.values()],
            )
        return self.solve(study)

    def _endings(
        self, task: _Task, rows: Sequence[int], study: Study, has_worked: bool = False
    ) -> dict[int, Ending]:
        """By row. Some are missing if the work was halted."""
        endings: dict[int, Ending] = {}
        if self._has_runs and (read := [row for row in rows if not self._cases[row].fault]):
            order = extremes_first([self._cases[row].values for row in read])
            rows = [*sorted({*rows} - {*read}), *(read[place] for place in order)]
        with (
            suppress(KeyboardInterrupt),
            self._counting(study, endings, len(rows)) as (study, show),
        ):

            def keep(row: int, ending: Ending) -> None:
                endings[row] = self._light(task, row, ending)
                show()

            times, may_spread = list[float](), not self._has_runs
            for done, row in enumerate(rows):
                if may_spread and self._is_worth_spreading(times, len(rows) - done, study):
                    self._spread(task, rows[done:], study.resources, keep)
                    may_spread = False
                if row in endings:
                    continue
                study.resources.interrupt.check()
                began = time.perf_counter()
                keep(row, ending := task.ending(self._cases[row], study))
                if isinstance(ending, Result):
                    times.append(time.perf_counter() - began)
                    if ending._status.is_halt:
                        break
                elif self._has_runs and not (times or has_worked):
                    failures = [own for own in endings.values() if isinstance(own, SimulatorError)]
                    if len(failures) >= _FAILURES_TO_STOP:
                        raise failures[0]
        return endings

    @contextmanager
    def _counting(
        self, study: Study, endings: Mapping[int, Ending], total: int
    ) -> Iterator[tuple[Study, Callable[[], None]]]:
        """One bar for the rows. Beside it, a simulator's case shows its own progress."""
        with bar_of(study.shows_progress and bool(total), "cases", total) as update:

            def show(more: str = "") -> None:
                update(len(endings), f"{len(endings):,} of {total:,}  {more}".rstrip())

            def on_progress(calls: int, in_flight: int, progress: Progress) -> None:
                show(status_line(calls, in_flight, progress))

            is_followed = study.shows_progress and self._has_runs
            yield Study(study.resources, on_progress=on_progress if is_followed else None), show

    def _light(self, task: _Task, row: int, ending: Ending) -> Ending:
        """A result of formulas compiles its model again when it is asked for that."""
        if self._has_runs or not isinstance(ending, Result):
            return ending
        designed = {name: entry["value"] for name, entry in (ending.design or {}).items()}
        values, variants, seed = {**self._cases[row].values, **designed}, task.variants, ending.seed
        return ending._with(
            _solved=cache(lambda: SolvedModel(variants(values).problem, seed, list))
        )

    @property
    def _processes(self) -> int:
        return self._plan.settings.workers or min(core_count(), _MOST_PROCESSES)

    def _is_worth_spreading(self, times: Sequence[float], left: int, study: Study) -> bool:
        if study.resources.scheduler is not None:
            return True
        # The first case also waits for imports.
        is_known = len(times) > 1 or sum(times) > _WORTH_PROCESSES
        return is_known and min(left, self._processes) > 1 and min(times) * left > _WORTH_PROCESSES

    def _spread(
        self,
        task: _Task,
        rows: Sequence[int],
        resources: Resources,
        keep: Callable[[int, Ending], None],
    ) -> None:
        """Those that are left afterwards are solved here."""
        import cloudpickle

        # This reads the model's files, which then travel with it. No function of the user's does.
        task.variants({})
        errand = Packed(
            cloudpickle.dumps(replace(task, variants=replace(task.variants, functions={})))
        )
        job = Job(SimulatorSpec("cases", (), ()), "", "", {}, {}, (), errand, is_errand=True)

        def collect(index: int, outcome: Outcome) -> bool:
            if outcome.outputs is not None:
                keep(rows[index], pickle.loads(outcome.outputs))
            elif outcome.blame is Blame.RUN:
                keep(rows[index], SimulatorError(outcome.error))
            else:
                notify(f"the remaining cases are solved in this process, since {outcome.error}.")
            return not outcome.is_fatal

        workers = self._processes if resources.scheduler is None else self._plan.settings.workers
        # A block that is never run may still name files, which only this machine has.
        if not self._declared.problem.declared_simulators or resources.scheduler is None:
            with closing(new_executor(resources, workers)) as executor:
                executor.run(job, [pickle.dumps(self._cases[row]) for row in rows], collect)


def _is_met(result: Result) -> bool:
    return all(own["verdict"] == Verdict.MET for own in result.requirements)
