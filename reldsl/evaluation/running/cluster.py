"""Runs on a Dask cluster. The simulator's files travel with the job; no disk is shared."""

import pickle
import queue
import time
import uuid
from asyncio import CancelledError
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from reldsl._version import __version__
from reldsl.errors import SimulatorError, bad_call
from reldsl.evaluation.job import Job, MachineFault, Outcome, SetUpError
from reldsl.evaluation.running.executors import Collector
from reldsl.messages.notices import notify
from reldsl.runtime.interrupts import GLANCE_SECONDS, Interrupt

_CONNECT_SECONDS = 20
# Tasks beyond the cluster's size, which let an adaptive cluster see that it should grow.
_QUEUED = 16
# After this long without a result we ask whether anything runs, then ever less often.
_QUIET_SECONDS = 2.0
_LONGEST_QUIET_SECONDS = 60.0
_REMINDER_SECONDS = 600.0
_REPORT_SECONDS = 0.5
# Tasks are `eval` of these fixed texts. A function of ours could not even be unpickled by a
# scheduler or worker that lacks reldsl, and Dask would report nothing.
_NODE = "__import__('importlib').import_module('reldsl.evaluation.running.node')"
_RUN, _VERSION = f"{_NODE}.run_task(*arguments)", f"{_NODE}.__version__"


class _Flight(NamedTuple):
    task: int
    # The number of runs that had ended when it was sent.
    ended_before: int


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
        self._shipped: dict[Job, Any] = {}
        self._flying: dict[Any, _Flight] = {}
        self._landed: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._ended = 0
        # Once some worker has proved unfit: those that are fit, and why each other one is not.
        self._fit: list[str] | None = None
        self._unfit: dict[str, str] = {}
        self._reminded_at: float | None = None

    def run(self, job: Job, tasks: Sequence[bytes], collect: Collector) -> None:
        waiting, goes_on = deque(range(len(tasks))), True
        quiet = _QUIET_SECONDS
        while self._flying or (waiting and goes_on):
            for _ in range(min(len(waiting), self._room()) if goes_on else 0):
                self._submit(job, tasks, waiting.popleft())
            if (future := self._next_landed(quiet)) is None:
                self._mind_the_wait()
                quiet = min(2 * quiet, _LONGEST_QUIET_SECONDS)
                continue
            flight, quiet = self._flying.pop(future), _QUIET_SECONDS
            if (outcome := self._outcome(future, flight)) is None:
                waiting.appendleft(flight.task)
            else:
                self._ended += 1
                if not collect(flight.task, outcome) and goes_on:
                    goes_on = False
                    self._recall_unstarted()

    def slots(self) -> int:
        """Asked anew each time, since a queue system adds workers as they get a node."""
        try:
            return self._workers or max(sum(self._client.nthreads().values()), 1)
        except (Exception, CancelledError) as error:
            raise SimulatorError(f"the Dask scheduler no longer answers: {error!r}") from None

    def lane(self) -> "DaskExecutor":
        return DaskExecutor(self._client, 1, self._interrupt)

    def _room(self) -> int:
        return max(0, self.slots() + (0 if self._workers else _QUEUED) - len(self._flying))

    def _submit(self, job: Job, tasks: Sequence[bytes], index: int) -> None:
        if job not in self._shipped or self._shipped[job].status == "error":
            # As a task and not scattered data, so that the scheduler can restore it after a loss.
            self._shipped[job] = self._client.submit(bytes, pickle.dumps(job), pure=False)
        shipped = self._shipped[job]
        future = self._client.submit(
            eval,
            _RUN,
            {"arguments": [__version__, list(shipped.key.partition("-")), shipped, tasks[index]]},
            key=f"reldsl-{uuid.uuid4().hex}",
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
        """None for a run to be sent again."""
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
        except ImportError as error:
            return self._after_unfit_worker(error, has_gone_on)
        except (Exception, CancelledError) as error:
            return MachineFault(f"the cluster lost the run: {error!r}").outcome()
        return outcome

    def _after_unfit_worker(self, error: ImportError, has_gone_on: bool) -> Outcome | None:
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
            if self._running() or not self._landed.empty():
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
        with suppress(Exception):
            self._client.cancel([*self._flying, *self._shipped.values()])
        if self._owns_client:
            self._client.close()
