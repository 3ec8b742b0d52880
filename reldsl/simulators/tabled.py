"""A simulator that is a table of runs: they are all known from the start, and no other can be made."""

from collections.abc import Callable

from reldsl.errors import SimulatorError
from reldsl.problem.simulator import RunTable
from reldsl.simulators.job import Job
from reldsl.simulators.runner import Order, Runner
from reldsl.simulators.running.executors import Executor
from reldsl.simulators.storing.shelf import Shelf
from reldsl.simulators.storing.store import Run, keys_of
from reldsl.support.arrays import Array


class TableRunner(Runner):
    def __init__(
        self,
        table: RunTable,
        job: Job,
        shelf: Shelf,
        executor: Callable[[], Executor],
        pilot: Callable[[], Array],
    ) -> None:
        super().__init__(job, shelf, executor, pilot)
        for run in map(Run, keys_of(table.inputs), keys_of(table.outputs)):
            self.remember(run)

    def _execute(self, keys: list[bytes], order: Order) -> dict[bytes, bytes | None]:
        raise SimulatorError(
            f"simulator '{self.spec.name}' is a table, and has no run at these inputs"
        )
