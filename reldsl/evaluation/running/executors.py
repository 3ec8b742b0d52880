"""Where runs happen. Every executor reports each task as soon as it ends."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from pathlib import Path
from typing import Protocol

from reldsl.evaluation.job import Job, Outcome
from reldsl.evaluation.running.functions import call_function
from reldsl.evaluation.running.worker import Worker
from reldsl.threads import users_blas

# Gets a task's index and outcome, and returns whether to start more tasks.
Collector = Callable[[int, Outcome], bool]


class Executor(Protocol):
    def run(self, job: Job, tasks: Sequence[bytes], collect: Collector) -> None:
        """Runs already in flight are finished and collected even after `collect` says stop."""

    def close(self) -> None: ...


def with_retries(job: Job, attempt: Callable[[], Outcome]) -> Outcome:
    outcome = attempt()
    for _ in range(job.spec.retries):
        if outcome.outputs is not None or outcome.is_fatal:
            break
        outcome = attempt()
    return outcome


class LocalExecutor:
    """Worker processes on this machine, started when first needed."""

    def __init__(self, workers: int, run_root: Path | None) -> None:
        self._count, self._run_root = workers, run_root
        self._workers: dict[Job, list[Worker]] = {}

    def run(self, job: Job, tasks: Sequence[bytes], collect: Collector) -> None:
        count = min(self._count, len(tasks))
        if callable(job.function) and self._count == 1 and job.spec.timeout is None:
            function = job.function
            with users_blas():
                _in_turn(job, tasks, collect, lambda task: call_function(function, job.spec, task))
            return
        workers = self._workers.setdefault(job, [])
        workers += [Worker(job, self._run_root) for _ in range(count - len(workers))]
        if count == 1:
            _in_turn(job, tasks, collect, workers[0].run)
        else:
            self._at_once(job, tasks, collect, workers[:count])

    def _at_once(
        self, job: Job, tasks: Sequence[bytes], collect: Collector, workers: list[Worker]
    ) -> None:
        """One thread a worker. Each collects its own runs, so Ctrl-C cannot fall in between."""
        waiting = iter(enumerate(tasks))
        lock, halt, aborted = threading.Lock(), threading.Event(), threading.Event()
        errors: list[BaseException] = []

        def serve(worker: Worker) -> None:
            try:
                while not halt.is_set():
                    with lock:
                        index, task = next(waiting, (-1, b""))
                    if index < 0:
                        return
                    outcome = with_retries(job, partial(worker.run, task))
                    with lock:
                        is_cut_short = aborted.is_set() and outcome.outputs is None
                        if is_cut_short or not collect(index, outcome):
                            halt.set()
            except BaseException as error:
                errors.append(error)
                halt.set()

        with ThreadPoolExecutor(len(workers)) as pool:
            try:
                wait([pool.submit(serve, worker) for worker in workers])
            except BaseException:
                aborted.set()
                halt.set()
                self.close()
                raise
        if errors:
            raise errors[0]

    def close(self) -> None:
        for workers in self._workers.values():
            for worker in workers:
                worker.close()
        self._workers.clear()


def _in_turn(
    job: Job, tasks: Sequence[bytes], collect: Collector, run: Callable[[bytes], Outcome]
) -> None:
    for index, task in enumerate(tasks):
        if not collect(index, with_retries(job, partial(run, task))):
            return
