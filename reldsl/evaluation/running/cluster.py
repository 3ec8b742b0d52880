"""Runs on a Dask cluster. The simulator's files travel with the job; no disk is shared."""

import socket
import threading
import time
import uuid
from asyncio import CancelledError
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any

from reldsl.errors import SimulatorError, bad_call
from reldsl.evaluation.job import Blame, Job, Outcome
from reldsl.evaluation.running.executors import Collector, with_retries
from reldsl.evaluation.running.worker import Worker
from reldsl.interrupts import Interrupt

_CONNECT_SECONDS = 20
# Tasks beyond the cluster's size, which let an adaptive cluster see that it should grow.
_QUEUED = 16

# On each Dask worker: its processes by solve, simulator and thread, and the solves that ended.
_workers: dict[tuple[str, str, int], Worker] = {}
_ended: set[str] = set()


def _run_task(solve: str, job: Job, inputs: bytes) -> Outcome:
    if solve in _ended:
        return Outcome(None, "the solve has ended", blame=Blame.SET_UP)
    key = solve, job.spec.name, threading.get_ident()
    if key not in _workers:
        _workers[key] = Worker(job, None, lambda: None)
    outcome = with_retries(job, partial(_workers[key].run, inputs))
    return outcome._replace(folder=outcome.folder and f"{socket.gethostname()}:{outcome.folder}")


def _end_solve(solve: str) -> None:
    _ended.add(solve)
    for key in [key for key in list(_workers) if key[0] == solve]:
        _workers.pop(key).close()


def _as_is(job: Job) -> Job:
    return job


class DaskExecutor:
    def __init__(self, scheduler: Any, workers: int | None, interrupt: Interrupt) -> None:
        """`scheduler` is an address or a client. Without `workers`, every Dask thread is used."""
        try:
            import distributed
        except ImportError:
            raise bad_call("a scheduler needs Dask", "install the extra: reldsl[dask]") from None
        self._owns_client = not isinstance(scheduler, distributed.Client)
        self._client = scheduler
        if self._owns_client:
            try:
                self._client = distributed.Client(
                    scheduler, timeout=_CONNECT_SECONDS, set_as_default=False
                )
            except (OSError, ValueError, TypeError) as error:
                raise SimulatorError(
                    f"cannot reach a Dask scheduler at {scheduler}: {error}"
                ) from None
        self._workers, self._interrupt = workers, interrupt
        self._solve = uuid.uuid4().hex
        self._shipped: dict[Job, Any] = {}
        self._flying: dict[Any, int] = {}

    def run(self, job: Job, tasks: Sequence[bytes], collect: Collector) -> None:
        from distributed import as_completed

        if job not in self._shipped:
            # As a task and not scattered data, so that the scheduler can restore it after a loss.
            self._shipped[job] = self._client.submit(_as_is, job, pure=False)
        waiting = iter(enumerate(tasks))
        finished = as_completed(loop=self._client.loop)

        def submit() -> None:
            for index, task in islice(waiting, self._room()):
                future = self._client.submit(
                    _run_task, self._solve, self._shipped[job], task, pure=False
                )
                self._flying[future] = index
                finished.add(future)

        submit()
        goes_on = True
        while not finished.is_empty():
            if not finished.has_ready():
                self._interrupt.check()
                time.sleep(0.005)
                continue
            future = next(finished)
            try:
                outcome = future.result()
            except (Exception, CancelledError) as error:
                outcome = Outcome(None, f"the cluster lost the run: {error!r}", blame=Blame.SET_UP)
            goes_on = collect(self._flying.pop(future), outcome) and goes_on
            if goes_on:
                submit()

    def _room(self) -> int:
        """Asked anew each time, since a queue system adds workers as they get a node."""
        slots = self._workers or sum(self._client.nthreads().values()) + _QUEUED
        return max(0, slots - len(self._flying))

    def close(self) -> None:
        with suppress(Exception):
            self._client.cancel([*self._flying, *self._shipped.values()])
            self._client.run(_end_solve, self._solve, on_error="ignore")
        if self._owns_client:
            self._client.close()
