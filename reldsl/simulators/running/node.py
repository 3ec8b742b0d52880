"""The side of a cluster that runs on each Dask worker."""

import pickle
import socket
import threading
import time
from contextlib import suppress
from functools import partial
from typing import Any

from reldsl._version import __version__
from reldsl.simulators.job import Job, Outcome
from reldsl.simulators.running.executors import with_retries
from reldsl.simulators.running.worker import Worker

_IDLE_GLANCE_SECONDS = 1.0
_ENDING = ("closing", "closed", "failed")

# By the worker's address and the Dask key of the job.
_guests: dict[tuple[str, str], "_Guest"] = {}
_lock = threading.Lock()


class _Abandoned(Exception):
    """Nobody is waiting for this run any more."""


class _Guest:
    """A job on this worker, with a process for each thread. It stays until its solve has ended."""

    def __init__(self, host: Any, key: str) -> None:
        self._host, self._key = host, key
        self._job: Job | None = None
        self._fetching = threading.Lock()
        self._workers: dict[int, Worker] = {}
        # The key of the task that each thread is running.
        self.tasks: dict[int, str] = {}
        threading.Thread(target=self._outlast_job, daemon=True).start()

    def _ask_scheduler(self, question: str) -> Any:
        from distributed.utils import sync

        return sync(self._host.loop, getattr(self._host.scheduler, question), keys=[self._key])

    def run(self, inputs: bytes) -> Outcome:
        thread = threading.get_ident()
        with self._fetching:
            while self._job is None:
                if (answer := self._ask_scheduler("gather"))["status"] == "OK":
                    self._job = pickle.loads(answer["data"][self._key])
                else:
                    # It was lost with a worker, and the solve sends it again.
                    time.sleep(_IDLE_GLANCE_SECONDS)
                    self._glance(thread)
        if thread not in self._workers:
            self._workers[thread] = Worker(self._job, None, partial(self._glance, thread))
        return with_retries(self._job, partial(self._workers[thread].run, inputs))

    def _glance(self, thread: int) -> None:
        """Dask cannot stop a task that has begun. It only marks it, as when the client has died."""
        task = self._host.state.tasks.get(self.tasks[thread])
        is_known = task is not None and task.state not in ("cancelled", "released")
        if not is_known or self._host.status.name in _ENDING:
            raise _Abandoned

    def _is_wanted(self) -> bool:
        with suppress(Exception):
            is_open = self._host.status.name not in _ENDING
            return is_open and bool(self._ask_scheduler("who_has").get(self._key))
        return False

    def _outlast_job(self) -> None:
        while True:
            time.sleep(_IDLE_GLANCE_SECONDS)
            if not self.tasks and not self._is_wanted():
                with _lock:
                    if not self.tasks:
                        del _guests[self._host.address, self._key]
                        break
        for worker in self._workers.values():
            worker.close()


def run_task(version: str, job_key: list[str], inputs: bytes) -> Outcome | None:
    """The outcome of one run; None if it was given up."""
    from distributed import get_worker

    if version != __version__:
        raise ImportError(f"it has reldsl {__version__}, and the solve has {version}")
    host, key, thread = get_worker(), "".join(job_key), threading.get_ident()
    with _lock:
        if (host.address, key) not in _guests:
            _guests[host.address, key] = _Guest(host, key)
        guest = _guests[host.address, key]
        guest.tasks[thread] = host.get_current_task()
    try:
        outcome = guest.run(inputs)
    except _Abandoned:
        return None
    finally:
        del guest.tasks[thread]
    machine = socket.gethostname()
    place = f" (on worker {host.name} of {machine})" * outcome.is_fatal
    return outcome._replace(
        error=outcome.error + place, folder=outcome.folder and f"{machine}:{outcome.folder}"
    )
