"""Makes new runs of a black box: a round at a time, or each as soon as a worker is free."""

from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any

import numpy as np

from reldsl.problem.graph import to_rows
from reldsl.responses.black_box import BlackBox
from reldsl.responses.runs import Runs
from reldsl.responses.stored_runs import restored, shelf_of
from reldsl.simulators.running.executors import Lanes
from reldsl.simulators.storing.store import Run, keys_of
from reldsl.support.arrays import Array
from reldsl.support.interrupts import GLANCE_SECONDS


def make_runs(box: BlackBox, u: Array, is_expendable: Array | None = None) -> Runs:
    evaluated = box.responses.observe(u, is_expendable)
    inputs = to_rows(evaluated.compute(box.input_program), len(u))
    outputs = to_rows(evaluated.compute(box.output_program), len(u))
    runs = Runs(u, inputs, outputs, evaluated.margins(box.responses.margin_program)[0])
    if len(box.responses.runners) > 1 and (shelf := shelf_of(box)):
        whole = runs[np.flatnonzero(np.isfinite(outputs).all(axis=1))]
        if len(whole):
            shelf[0].add(shelf[1], list(map(Run, keys_of(whole.inputs), keys_of(whole.outputs))))
    return _as_made(box, runs) if any(r.stand_ins for r in box.responses.runners) else runs


def _as_made(box: BlackBox, runs: Runs) -> Runs:
    """A specimen is never quite the one that was asked for."""
    runner = box.responses.runners[0]
    keys, moved = runner.keys(runs.inputs), set(runner.stand_ins.values())
    rows = np.flatnonzero([key in moved for key in keys])
    if not len(rows):
        return runs
    made = restored(box, [Run(keys[row], runner.known[keys[row]]) for row in rows])
    u, inputs, margins = runs.u.copy(), runs.inputs.copy(), runs.margins.copy()
    is_located = ~np.isnan(made.margins)
    inputs[rows] = made.inputs
    u[rows[is_located]], margins[rows[is_located]] = (made.u[is_located], made.margins[is_located])
    return Runs(u, inputs, runs.outputs, margins)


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
    responses = box.responses
    runners, turn = [*responses.runners, *responses.cheap_runners], responses.turn
    executors, lanes = [runner.executor for runner in runners], Lanes(runners[0].executor())
    threads = ThreadPoolExecutor(workers or _MOST_THREADS)
    rolling = RollingRuns(box, lanes, threads)
    for runner in runners:
        runner.executor = lambda: lanes
    responses.turn = lanes.turn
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
        responses.turn = turn
        for runner, executor in zip(runners, executors, strict=True):
            runner.executor = executor
