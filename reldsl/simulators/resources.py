"""Sets up a solve's simulators, and ends their processes whatever happens."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from reldsl.errors import ModelError, SimulatorError
from reldsl.problem.problem import Problem, Simulator, one_of_each
from reldsl.simulators.fingerprinting.bundle import bundle
from reldsl.simulators.fingerprinting.fingerprint import (
    as_before_filling,
    fingerprint_of,
    remember_filling,
)
from reldsl.simulators.job import Job
from reldsl.simulators.manual.runner import ManualRunner
from reldsl.simulators.runner import Runner, Waiting
from reldsl.simulators.running.executors import Executor, LocalExecutor, runs_in_process
from reldsl.simulators.storing.database import default_path
from reldsl.simulators.storing.nearby import pilot_inputs
from reldsl.simulators.storing.shelf import Shelf
from reldsl.simulators.storing.store import Store
from reldsl.simulators.tabled import TableRunner
from reldsl.support.interrupts import Interrupt
from reldsl.support.messages import notify


@dataclass(frozen=True)
class Resources:
    store: Store | None
    # Where commands get their folders; None for the system's temporary folder.
    run_root: Path | None
    # The address of a Dask scheduler, or a Dask client.
    scheduler: Any
    interrupt: Interrupt
    # Else a solve ends as waiting where the store has no run for it.
    may_run: bool = True
    shows_runs: bool = False


def new_executor(resources: Resources, workers: int | None) -> Executor:
    if resources.scheduler is None:
        return LocalExecutor(workers or 1, resources.run_root, resources.interrupt)
    from reldsl.simulators.running.cluster import DaskExecutor

    return DaskExecutor(resources.scheduler, workers, resources.interrupt)


@contextmanager
def open_runners(
    problem: Problem, resources: Resources, workers: int | None, with_cheap: bool = False
) -> Iterator[list[Runner]]:
    """One for each of the problem's simulators, and then perhaps for each of its cheap ones."""
    cheap = problem.cheap_simulators * with_cheap
    check_bound(problem, cheap)
    with ExitStack() as stack:

        @cache
        def executor() -> Executor:
            """Started on the first real run: a replay from the store needs no cluster."""
            if not resources.may_run:
                raise Waiting
            started = new_executor(resources, workers)
            stack.callback(started.close)
            return started

        runners: list[Runner] = []
        for simulator in one_of_each((*problem.simulators, *cheap)):
            job = replace(
                bundle(simulator),
                is_remote=resources.scheduler is not None,
                is_shown=resources.shows_runs,
            )
            store = resources.store
            if job.spec.manual and (store is None or store.database.path is None):
                # Only a store on disk can remember what was asked for.
                store = stack.enter_context(closing(Store(default_path(problem.folder))))
            opened = _shelved(job, store, Path(problem.source.name).name, workers or 1)
            job, shelf = stack.enter_context(opened)
            kind: Callable[..., Runner] = ManualRunner if job.spec.manual else Runner
            kind = partial(TableRunner, simulator.table) if simulator.table else kind
            runners.append(kind(job, shelf, executor, partial(pilot_inputs, problem, simulator)))
            runners[-1].is_cheap = simulator in cheap
        yield runners


@contextmanager
def _shelved(
    job: Job, store: Store | None, model: str, workers: int
) -> Iterator[tuple[Job, Shelf]]:
    fingerprint = as_before_filling(fingerprint_of(job))
    reach, name = fingerprint.reach, job.spec.name
    untold, sent = reach.untold if reach else "", job
    is_here = runs_in_process(job, workers) and not job.is_remote
    if reach is not None and not is_here:
        from reldsl.simulators.running.shipping import by_value

        try:
            sent = replace(job, function=by_value(job.function, reach))
        except Exception as error:
            if job.is_remote:
                raise SimulatorError(
                    f"simulator '{name}' cannot be sent to a cluster: {error}"
                ) from None
            # A local worker can still import it, though perhaps not as it is here.
            untold = untold or f"workers import it from its files, as it cannot be copied ({error})"
    is_stored = store is not None and job.spec.cache
    shelf = Shelf(store if is_stored and not untold else None, job, fingerprint, model)
    shelf.settings = reach.settings if reach and is_here else []
    if is_stored and untold:
        shelf.remarks.append(
            f"The runs of simulator '{name}' are neither stored nor reused, because an edit to it could "
            f"not be told: {untold}. Put the function in a file and name that with 'python'."
        )
        notify(shelf.remarks[-1])
    try:
        yield sent, shelf
    finally:
        with suppress(SimulatorError):
            shelf.witness.end()
    if (
        is_here
        and shelf.store is not None
        and shelf.witness.has_seen_runs
        and shelf.witness.is_whole
    ):
        remember_filling(fingerprint, fingerprint_of(job), shelf.witness.read)


def check_bound(problem: Problem, cheap: Sequence[Simulator] = ()) -> None:
    for simulator in (*problem.simulators, *cheap):
        spec = simulator.spec
        if not (spec.names_code or simulator.function):
            message = f"simulator '{spec.name}' names no code to run"
            help = f"add 'python', 'command' or 'manual', or pass simulators={{'{spec.name}': function}}"
            raise ModelError([problem.source.diagnose(simulator.outputs[0].span, message, help)])
