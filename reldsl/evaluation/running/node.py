"""The side of a cluster that runs on each Dask worker."""

import pickle
import socket
import threading
import time
from functools import partial
from typing import Any

from reldsl._version import __version__
from reldsl.evaluation.job import Job, Outcome
from reldsl.evaluation.running.executors import with_retries
from reldsl.evaluation.running.worker import Worker

_IDLE_GLANCE_SECONDS = 1.0
_ENDING = ("closing", "closed", "failed")

# By the Dask key of the job, and by thread.
_slots: dict[tuple[str, int], "_Slot"] = {}
_lock = threading.Lock()


class _Abandoned(Exception):
    """Nobody is waiting for this run any more."""


class _Slot:
    """A process that lives as long as its job is on this worker.

    Dask cannot stop a task that has begun. It only marks it, as it does when the client has died.
    """

    def __init__(self, host: Any, key: tuple[str, int], job: Job) -> None:
        self._host, self._key, self.job = host, key, job
        self.task = ""
        self.worker = Worker(job, None, self._glance)
        threading.Thread(target=self._outlast_job, daemon=True).start()

    def _is_wanted(self, key: str) -> bool:
        task = self._host.state.tasks.get(key)
        is_known = task is not None and task.state not in ("cancelled", "released")
        return is_known and self._host.status.name not in _ENDING

    def _glance(self) -> None:
        if not self._is_wanted(self.task):
            raise _Abandoned

    def _outlast_job(self) -> None:
        while True:
            time.sleep(_IDLE_GLANCE_SECONDS)
            with _lock:
                if not self.task and not self._is_wanted(self._key[0]):
                    del _slots[self._key]
                    break
        self.worker.close()


def run_task(version: str, job_key: list[str], job: bytes, inputs: bytes) -> Outcome | None:
    """None if it was given up. The key comes in parts, lest Dask put the job in its place."""
    from distributed import get_worker

    if version != __version__:
        raise ImportError(f"it has reldsl {__version__}, and the solve has {version}")
    host, key = get_worker(), ("".join(job_key), threading.get_ident())
    with _lock:
        if key not in _slots:
            _slots[key] = _Slot(host, key, pickle.loads(job))
        slot = _slots[key]
        slot.task = host.get_current_task()
    try:
        outcome = with_retries(slot.job, partial(slot.worker.run, inputs))
    except _Abandoned:
        return None
    finally:
        slot.task = ""
    machine = socket.gethostname()
    place = f" (on worker {host.name} of {machine})" * outcome.is_fatal
    return outcome._replace(
        error=outcome.error + place, folder=outcome.folder and f"{machine}:{outcome.folder}"
    )
