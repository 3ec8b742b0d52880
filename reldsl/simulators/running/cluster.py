"""Runs on a Dask cluster. The simulator's files travel with the job; no disk is shared.

A run depends on no other task, or Dask would send it to the worker that holds that one. It fetches
its job itself, once a worker. And it is submitted only when a thread is free, so none waits behind another.
"""

import pickle
import queue
import threading
import time
import uuid
from asyncio import CancelledError
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from reldsl._version import __version__
from reldsl.errors import SimulatorError, bad_call
from reldsl.simulators.job import Job, MachineFault, Outcome, SetUpError
from reldsl.simulators.running.executors import Collector
from reldsl.support.interrupts import GLANCE_SECONDS, Interrupt
from reldsl.support.messages import notify

_CONNECT_SECONDS = 20
# Tasks that no worker may take stand for the runs that wait, so that an adaptive cluster grows.
_MOST_STAND_INS, _NOBODY = 16, "reldsl-nobody"
# The last worker may leave just as a job is sent; so many failures in a row are no such chance.
_SENDINGS = 3
# While runs wait, the cluster's size is asked for this often.
_GROWTH_SECONDS = 1.0
# After this long without a result we ask whether anything runs, then ever less often.
_QUIET_SECONDS = 2.0
_LONGEST_QUIET_SECONDS = 60.0
_REMINDER_SECONDS = 600.0
_REPORT_SECONDS = 0.5
# Tasks are `eval` of these fixed texts. A function of ours could not even be unpickled by a
# scheduler or worker that lacks reldsl, and Dask would report nothing.
_NODE = "__import__('importlib').import_module('reldsl.simulators.running.node')"
_RUN, _VERSION = f"{_NODE}.run_task(*arguments)", f"{_NODE}.__version__"


class _Flight(NamedTuple):
    task: int
    # The number of runs that had ended when it was sent.
    ended_before: int


class _Cargo:
    """Each job's one copy on the cluster. Dask frees it when this client lets go of it, or dies."""

    def __init__(self, client: Any) -> None:
        self._client, self._lock, self._failures = client, threading.Lock(), 0
        self.futures: dict[Job, Any] = {}

    def key_of(self, job: Job) -> str:
        """Sends it if it is not there, as when the worker that held it has died. Empty if that fails."""
        with self._lock:
            sent = self.futures.get(job)
            key = f"reldsl_job-{uuid.uuid4().hex}" if sent is None else str(sent.key)
            try:
                if sent is None or sent.status != "finished":
                    self.futures[job] = self._client.scatter({key: pickle.dumps(job)})[key]
            except (Exception, CancelledError) as error:
                self._failures += 1
                if self._failures < _SENDINGS:
                    return ""
                raise SimulatorError(
                    f"cannot send the simulator to the cluster: {error!r}"
                ) from None
            self._failures = 0
            return key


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
        self._cargo, self._is_lane = _Cargo(self._client), False
        self._stand_ins: list[Any] = []
        self._flying: dict[Any, _Flight] = {}
        self._landed: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._ended = 0
        # Once some worker has proved unfit: those that are fit, and why each other one is not.
        self._fit: list[str] | None = None
        self._unfit: dict[str, str] = {}
        self._reminded_at: float | None = None

    def run(self, job: Job, tasks: Sequence[bytes], collect: Collector) -> None:
        waiting, goes_on = deque(range(len(tasks))), True
        quiet, heard_at = _QUIET_SECONDS, time.monotonic()
        while self._flying or (waiting and goes_on):
            if self._submit_some(job, tasks, waiting if goes_on else deque()):
                heard_at = time.monotonic()
            if (future := self._next_landed(_GROWTH_SECONDS)) is None:
                if time.monotonic() > heard_at + quiet:
                    self._mind_the_wait()
                    quiet, heard_at = min(2 * quiet, _LONGEST_QUIET_SECONDS), time.monotonic()
                continue
            flight, quiet, heard_at = self._flying.pop(future), _QUIET_SECONDS, time.monotonic()
            if (outcome := self._outcome(future, flight)) is None:
                waiting.appendleft(flight.task)
            else:
                self._ended += 1
                if not collect(flight.task, outcome) and goes_on:
                    goes_on = False
                    self._recall_unstarted()

    def _threads(self) -> int:
        """Asked anew each time, since a queue system adds workers as they get a node."""
        try:
            threads = self._client.nthreads()
        except (Exception, CancelledError) as error:
            raise SimulatorError(f"the Dask scheduler no longer answers: {error!r}") from None
        return sum(count for address, count in threads.items() if address not in self._unfit)

    def slots(self) -> int:
        return self._workers or max(self._threads(), 1)

    def lane(self) -> "DaskExecutor":
        lane = DaskExecutor(self._client, 1, self._interrupt)
        lane._cargo, lane._is_lane = self._cargo, True
        return lane

    def _submit_some(self, job: Job, tasks: Sequence[bytes], waiting: deque[int]) -> int:
        """Submits as many as there are free threads, and says how many."""
        wanted = min(len(waiting), (self._workers or len(tasks)) - len(self._flying))
        threads = self._threads()
        job_key = self._cargo.key_of(job) if threads else ""
        count = max(min(wanted, threads - len(self._flying)), 0) if job_key else 0
        for _ in range(count):
            self._submit(job_key, tasks, waiting.popleft())
        # One that is let go of is cancelled.
        del self._stand_ins[min(wanted - count, _MOST_STAND_INS) :]
        while len(self._stand_ins) < min(wanted - count, _MOST_STAND_INS):
            self._stand_ins.append(self._client.submit(int, key=_new_key(), workers=[_NOBODY]))
        return count

    def _submit(self, job_key: str, tasks: Sequence[bytes], index: int) -> None:
        # The key goes in parts, lest Dask put the job in its place.
        future = self._client.submit(
            eval,
            _RUN,
            {"arguments": [__version__, list(job_key.partition("-")), tasks[index]]},
            key=_new_key(),
            workers=self._fit,
            allow_other_workers=self._fit is not None,
        )
        self._flying[future] = _Flight(index, self._ended)
        future.add_done_callback(self._landed.put)

    def _next_landed(self, seconds: float) -> Any:
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            with suppress(queue.Empty):
                if (future := self._landed.get(timeout=GLANCE_SECONDS)) in self._flying:
                    return future
            self._interrupt.check()
        return None

    def _outcome(self, future: Any, flight: _Flight) -> Outcome | None:
        """A future's outcome; None for a run to be sent again."""
        from distributed import KilledWorker

        has_gone_on = self._ended > flight.ended_before
        try:
            outcome: Outcome | None = future.result()
        except KilledWorker as error:
            # Workers that end at their walltime take every task that was queued on them along.
            if has_gone_on:
                return None
            message = (
                f"{error.allowed_failures + 1} workers died while they had this run, the last at "
                f"{error.last_worker.address}"
            )
            help = "give the workers more memory, or a walltime longer than one run"
            return MachineFault(message, help).outcome()
        except (ImportError, TypeError) as error:
            # The second if another release's worker takes other arguments.
            return self._after_unfit_worker(error, has_gone_on)
        except (Exception, CancelledError) as error:
            return MachineFault(f"the cluster lost the run: {error!r}").outcome()
        return outcome

    def _after_unfit_worker(self, error: Exception, has_gone_on: bool) -> Outcome | None:
        answers = self._client.run(eval, _VERSION, {}, on_error="return")
        unfit = {
            address: f"{answer}" if isinstance(answer, Exception) else f"it has reldsl {answer}"
            for address, answer in answers.items()
            if answer != __version__
        }
        named = [f"worker {address} cannot run it: {cause}" for address, cause in unfit.items()]
        help = f"install reldsl {__version__} with its extra 'dask' on every worker"
        if len(unfit) == len(answers) or not (unfit or has_gone_on):
            return SetUpError("; ".join(named[:3]) or str(error), help).outcome()
        for address, text in zip(unfit, named, strict=True):
            if address not in self._unfit:
                notify(f"{text}. The solve goes on without it; {help}.")
        self._unfit, self._fit = unfit, [address for address in answers if address not in unfit]
        return None

    def _running(self) -> set[str]:
        stacks = self._client.call_stack(keys=[future.key for future in self._flying])
        return {key for tasks in stacks.values() for key in tasks}

    def _recall_unstarted(self) -> None:
        """The solve is stopping, and waits only for runs that have begun."""
        with suppress(Exception):
            running = self._running() if self._flying else set()
            # One that has just ended is neither running nor reported yet.
            time.sleep(_REPORT_SECONDS * (len(running) < len(self._flying)))
            idle = [f for f in self._flying if f.key not in running and not f.done()]
            self._client.cancel(idle)
            self._flying = {f: flight for f, flight in self._flying.items() if f not in idle}

    def _mind_the_wait(self) -> None:
        with suppress(Exception):
            is_starting = not self._flying and self._threads()
            if is_starting or (self._flying and self._running()) or not self._landed.empty():
                self._reminded_at = None
            elif (
                self._reminded_at is None
                or time.monotonic() > self._reminded_at + _REMINDER_SECONDS
            ):
                self._reminded_at = time.monotonic()
                count = len(self._client.nthreads())
                state = f"its {count} are busy with other work" if count else "it has none yet"
                address = self._client.scheduler.address
                notify(f"waiting for workers of the Dask scheduler at {address}: {state}.")

    def close(self) -> None:
        cargo = [] if self._is_lane else [*self._cargo.futures.values()]
        with suppress(Exception):
            self._client.cancel([*self._flying, *self._stand_ins, *cargo])
        if self._owns_client:
            self._client.close()


def _new_key() -> str:
    """Dask learns from the part before the dash how long such tasks take."""
    return f"reldsl-{uuid.uuid4().hex}"
