"""Sets up a solve's simulators, and ends their processes whatever happens."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from reldsl.errors import ModelError
from reldsl.evaluation.fingerprinting.bundle import bundle
from reldsl.evaluation.runner import Runner
from reldsl.evaluation.running.cluster import DaskExecutor
from reldsl.evaluation.running.executors import Executor, LocalExecutor
from reldsl.evaluation.storing.store import Store
from reldsl.interrupts import Interrupt
from reldsl.problem.problem import Problem


@dataclass(frozen=True)
class Resources:
    store: Store | None
    # Where commands get their folders; None for the system's temporary folder.
    run_root: Path | None
    # The address of a Dask scheduler, or a Dask client.
    scheduler: Any
    interrupt: Interrupt


@contextmanager
def open_runners(
    problem: Problem, resources: Resources, workers: int | None
) -> Iterator[list[Runner]]:
    check_bound(problem)
    with ExitStack() as stack:

        @cache
        def executor() -> Executor:
            """Started on the first real run: a replay from the store needs no cluster."""
            started: Executor
            if resources.scheduler is None:
                started = LocalExecutor(workers or 1, resources.run_root, resources.interrupt)
            else:
                started = DaskExecutor(resources.scheduler, workers, resources.interrupt)
            stack.callback(started.close)
            return started

        file = Path(problem.source.name).name
        yield [
            Runner(bundle(simulator, problem.folder), resources.store, file, executor)
            for simulator in problem.simulators
        ]


def check_bound(problem: Problem) -> None:
    for simulator in problem.simulators:
        spec = simulator.spec
        if not (spec.python or spec.command or simulator.function):
            message = f"simulator '{spec.name}' names no code to run"
            help = f"add 'python' or 'command', or pass simulators={{'{spec.name}': function}}"
            raise ModelError([problem.source.diagnose(simulator.outputs[0].span, message, help)])
