"""Where runs happen. Every executor reports each task as soon as it ends."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from reldsl.simulators.fingerprinting.sources import ABSENT, Sighting
from reldsl.simulators.fingerprinting.watch import Watch
from reldsl.simulators.job import Blame, Job, Outcome
from reldsl.simulators.running.functions import call_function
from reldsl.simulators.running.worker import Worker
from reldsl.support.interrupts import GLANCE_SECONDS, Interrupt
from reldsl.support.threads import users_blas

# Gets a task's index and outcome, and returns whether to start more tasks.
Collector = Callable[[int, Outcome], bool]
# Outlasts a stray kill. A fault that comes three times needs a person.
_MACHINE_RETRIES = 2


class Executor(Protocol):
    def run(self, job: Job, tasks: Sequence[bytes], collect: Collector) -> None:
        """Runs already in flight are finished and collected even after `collect` says stop."""

    def slots(self) -> int:
        """How many runs it can make at once."""

    def lane(self) -> "Executor":
        """Another on the same machines, for a thread that gives it one task at a time."""

    def close(self) -> None: ...


def with_retries(job: Job, attempt: Callable[[], Outcome]) -> Outcome:
    """A fault of the machine does not use up the simulator's `retries`."""
    left = {Blame.RUN: job.spec.retries, Blame.MACHINE: max(job.spec.retries, _MACHINE_RETRIES)}
    earlier: list[Sighting] = []
    while (outcome := attempt()).outputs is None and left.get(outcome.blame):
        left[outcome.blame] -= 1
        # A worker tells of each file once. One that was missing may be back for the next try.
        earlier += [sighting for sighting in outcome.sightings if sighting.digest != ABSENT]
    return outcome._replace(sightings=(*earlier, *outcome.sightings)) if earlier else outcome


def runs_in_process(job: Job, workers: int) -> bool:
    return job.function is not None and workers == 1 and job.spec.timeout is None


class LocalExecutor:
    """Worker processes on this machine, started when first needed."""

    def __init__(self, workers: int, run_root: Path | None, interrupt: Interrupt) -> None:
        self._count, self._run_root, self._interrupt = workers, run_root, interrupt
        self._workers: dict[Job, list[Worker]] = {}
        self._watches: dict[Job, Watch] = {}
        self._sightings: list[Sighting] = []
        self._is_aborted = False

    def run(self, job: Job, tasks: Sequence[bytes], collect: Collector) -> None:
        count = min(self._count, len(tasks))
        if callable(job.function) and runs_in_process(job, self._count):
            with users_blas():
                self._in_turn(job, tasks, collect, partial(self._call, job, job.function))
            return
        workers = self._workers.setdefault(job, [])
        workers += [Worker(job, self._run_root, self._glance) for _ in range(count - len(workers))]
        if count == 1:
            self._in_turn(job, tasks, collect, workers[0].run)
        else:
            self._at_once(job, tasks, collect, workers[:count])

    def _glance(self) -> None:
        if self._is_aborted:
            raise KeyboardInterrupt
        self._interrupt.check()

    def _call(self, job: Job, function: Callable[..., Any], task: bytes) -> Outcome:
        if job not in self._watches:
            self._watches[job] = Watch(job.folder, self._sightings.append)
        self._sightings.clear()
        self._interrupt.is_urgent = True
        try:
            outcome = call_function(function, self._watches[job], job.spec, task)
        finally:
            self._interrupt.is_urgent = False
        # The function may have caught Ctrl-C, and what it returned then is no result.
        self._interrupt.check()
        return outcome._replace(sightings=tuple(self._sightings)) if self._sightings else outcome

    def _in_turn(
        self, job: Job, tasks: Sequence[bytes], collect: Collector, run: Callable[[bytes], Outcome]
    ) -> None:
        for index, task in enumerate(tasks):
            self._glance()
            if not collect(index, with_retries(job, partial(run, task))):
                return

    def _at_once(
        self, job: Job, tasks: Sequence[bytes], collect: Collector, workers: list[Worker]
    ) -> None:
        """One thread a worker. Each collects its own runs, so that none waits to be stored."""
        waiting = iter(enumerate(tasks))
        lock, halt = threading.Lock(), threading.Event()

        def serve(worker: Worker) -> None:
            try:
                while not halt.is_set():
                    self._glance()
                    with lock:
                        index, task = next(waiting, (-1, b""))
                    if index < 0:
                        return
                    outcome = with_retries(job, partial(worker.run, task))
                    with lock:
                        if not collect(index, outcome):
                            halt.set()
            except BaseException:
                halt.set()
                raise

        with ThreadPoolExecutor(len(workers)) as pool:
            try:
                serving = [pool.submit(serve, worker) for worker in workers]
                # On Windows a wait without a time-out lets no signal through.
                while wait(serving, GLANCE_SECONDS).not_done:
                    pass
            except BaseException:
                self._is_aborted = True
                raise
        for future in serving:
            future.result()

    def slots(self) -> int:
        return self._count

    def lane(self) -> "LocalExecutor":
        return LocalExecutor(self._count, self._run_root, self._interrupt)

    def close(self) -> None:
        self._is_aborted = True
        for workers in self._workers.values():
            for worker in workers:
                worker.close()
        self._workers.clear()


class Lanes:
    """A thread holds `turn` whenever it uses the store or the counts, and `run` gives it up."""

    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        self.turn = threading.Lock()
        self._all: list[Executor] = []
        self._free: list[Executor] = []

    def run(self, job: Job, tasks: Sequence[bytes], collect: Collector) -> None:
        def in_turn(index: int, outcome: Outcome) -> bool:
            with self.turn:
                return collect(index, outcome)

        lane = self._free.pop() if self._free else self.lane()
        self.turn.release()
        try:
            lane.run(job, tasks, in_turn)
        finally:
            self.turn.acquire()
            self._free.append(lane)

    def slots(self) -> int:
        return self._executor.slots()

    def lane(self) -> Executor:
        self._all.append(self._executor.lane())
        return self._all[-1]

    def close(self) -> None:
        for lane in self._all:
            lane.close()
