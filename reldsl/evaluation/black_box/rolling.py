"""Makes runs of a black box one by one, each as soon as a worker is free."""

from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any

from reldsl.evaluation.black_box.box import BlackBox
from reldsl.evaluation.black_box.making import make_runs
from reldsl.evaluation.black_box.runs import Runs
from reldsl.evaluation.running.lanes import Lanes
from reldsl.numerics.arrays import Array
from reldsl.runtime.interrupts import GLANCE_SECONDS

# Threads that wait for a cluster whose size is not given. One is started only when it is needed.
_MOST_THREADS = 1000


class RollingRuns:
    def __init__(self, box: BlackBox, lanes: Lanes, threads: ThreadPoolExecutor) -> None:
        self._box, self._lanes, self._threads = box, lanes, threads
        self._tags: dict[Future[Runs | None], Any] = {}
        self._has_failed = False

    def __len__(self) -> int:
        return len(self._tags)

    @property
    def has_free_worker(self) -> bool:
        return len(self) < self._lanes.slots()

    def start(self, point: Array, is_expendable: Array, tag: Any) -> None:
        self._tags[self._threads.submit(self._make, point, is_expendable)] = tag

    def _make(self, point: Array, is_expendable: Array) -> Runs | None:
        with self._lanes.turn:
            if self._has_failed:
                return None
            try:
                return make_runs(self._box, point, is_expendable)
            except BaseException:
                self._has_failed = True
                raise

    def ended(self, waits: bool) -> list[tuple[Any, Runs]]:
        """The tags and runs of those that have ended; if it `waits`, of at least one."""
        while waits and not wait(self._tags, GLANCE_SECONDS, FIRST_COMPLETED).done:
            self._box.responses.budget.interrupt.check()
        done = [(future, future.result()) for future in self._tags if future.done()]
        return [(self._tags.pop(future), runs) for future, runs in done if runs is not None]

    def finish(self) -> None:
        """Starts no more, and lets those in flight end and be stored."""
        self._has_failed = True
        while wait(self._tags, GLANCE_SECONDS).not_done:
            self._box.responses.budget.interrupt.check()


@contextmanager
def rolling_runs(box: BlackBox, workers: int | None) -> Iterator[RollingRuns]:
    runners = box.responses.runners
    executors, lanes = [runner.executor for runner in runners], Lanes(runners[0].executor())
    threads = ThreadPoolExecutor(workers or _MOST_THREADS)
    rolling = RollingRuns(box, lanes, threads)
    for runner in runners:
        runner.executor = lambda: lanes
    try:
        try:
            yield rolling
        except (Exception, GeneratorExit):
            rolling.finish()
            raise
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        lanes.close()
        threads.shutdown()
        for runner, executor in zip(runners, executors, strict=True):
            runner.executor = executor
