"""A process that runs one simulator, so that a crash or a time-out takes no other run with it."""

import math
import os
import pickle
import queue
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import IO, Any

from reldsl.simulators.fingerprinting.sources import Sighting
from reldsl.simulators.job import Blame, Job, MachineFault, Outcome, RunFailed
from reldsl.simulators.running.commands import LOG_NAME, log_tail
from reldsl.simulators.running.faults import missing_programs, reconsidered
from reldsl.support.interrupts import GLANCE_SECONDS
from reldsl.support.portable import describe_status, is_unc, kill_tree, start_apart, was_killed

_TOKEN_NAME = "running"
# None is the end of the pipe.
_Message = Outcome | Sighting | None


class Worker:
    def __init__(self, job: Job, run_root: Path | None, glance: Callable[[], None]) -> None:
        """Commands get their folders under `run_root`, or else in the system's temporary folder.

        `glance` is called now and then during a run, and may end the wait by raising.
        """
        self._job, self._glance = job, glance
        self._run_root = None if run_root is None or is_unc(run_root.absolute()) else run_root
        self._process: subprocess.Popen[bytes] | None = None
        self._mark = ""
        self._answers: queue.SimpleQueue[_Message] = queue.SimpleQueue()
        self._sightings: list[Sighting] = []
        self._made: list[Path] = []
        self._lock = threading.Lock()
        self._is_closed = False

    @cached_property
    def _scratch(self) -> Path:
        self._made.append(Path(tempfile.mkdtemp(prefix="reldsl-worker-")))
        return self._made[0]

    def run(self, inputs: bytes) -> Outcome:
        try:
            if self._process is None and (ready := self._start()).outputs is None:
                self._stop()
                blame = ready.blame if ready.is_fatal else Blame.SET_UP
                return ready._replace(blame=blame, log=log_tail(self._scratch / LOG_NAME))
            outcome = self._run(inputs)
            sightings, self._sightings = self._sightings, []
            return outcome._replace(sightings=tuple(sightings))
        except OSError as error:
            return Outcome(None, f"cannot set up the run: {error}", Blame.MACHINE)

    def _run(self, inputs: bytes) -> Outcome:
        spec, folder = self._job.spec, ""
        if spec.command:
            if self._run_root is not None:
                self._run_root.mkdir(parents=True, exist_ok=True)
            folder = tempfile.mkdtemp(prefix=f"{spec.name}-", dir=self._run_root)
        is_kept = False
        try:
            outcome = self._ask((inputs, folder), spec.timeout)
            log = Path(folder or self._scratch) / LOG_NAME
            outcome = outcome._replace(missing_programs=missing_programs(log))
            if (outcome.outputs is not None and not self._job.is_shown) or self._is_closed:
                return outcome
            outcome = outcome._replace(log=log_tail(log))
            outcome = reconsidered(outcome) if outcome.outputs is None else outcome
            # It holds nothing to learn from, and the disk may be full.
            is_kept = outcome.blame is not Blame.MACHINE
            return outcome._replace(folder=folder if is_kept else "")
        except BaseException:
            self._stop()
            raise
        finally:
            if folder and not is_kept:
                shutil.rmtree(folder, ignore_errors=True)

    def _start(self) -> Outcome:
        import cloudpickle

        try:
            pickled = cloudpickle.dumps(self._job)
        except Exception as error:
            return Outcome(None, f"its function cannot be sent to another process: {error}")
        home = str(Path(__file__).parents[3])
        start = "import sys; sys.path.append(sys.argv.pop()); "
        start += "from reldsl.simulators.running.worker_main import main; main()"
        with self._lock:
            if self._is_closed:
                return Outcome(None, "the solve has ended")
            with (self._scratch / LOG_NAME).open("ab") as log:
                self._process, self._mark = start_apart(
                    [sys.executable, "-u", "-P", "-c", start, home],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=log,
                )
            self._answers = queue.SimpleQueue()
            arguments = self._process.stdout, self._answers
            threading.Thread(target=_listen, args=arguments, daemon=True).start()
        return self._ask(
            ([os.path.abspath(p) for p in sys.path], str(self._scratch / _TOKEN_NAME), pickled),
            None,
        )

    def _ask(self, request: Any, timeout: float | None) -> Outcome:
        process, started = self._process, time.monotonic()
        if process is None or process.stdin is None:
            return Outcome(None, "the solve has ended", blame=Blame.SET_UP)
        # If the process has died, its listener says so.
        with suppress(OSError, ValueError):
            pickle.dump(request, process.stdin)
            process.stdin.flush()
        outcome = self._wait(process, math.inf if timeout is None else timeout)
        if outcome is not None:
            return outcome
        status = process.poll()
        self._stop()
        seconds = time.monotonic() - started
        if status is None:
            return RunFailed(f"it timed out after {timeout:g} s").outcome(seconds)
        # A command's worker runs none of the user's code, so cannot crash because of it.
        is_outside = self._job.spec.command or was_killed(status, self._scratch / _TOKEN_NAME)
        kind = MachineFault if is_outside else RunFailed
        return kind(f"its process {describe_status(status)}").outcome(seconds)

    def _wait(self, process: "subprocess.Popen[bytes]", timeout: float) -> Outcome | None:
        """The run's outcome; None if the process died or the time is up."""
        deadline = time.monotonic() + timeout
        while (left := deadline - time.monotonic()) > 0:
            # A forked child can hold the pipe open after the worker itself has died.
            has_died = process.poll() is not None
            with suppress(queue.Empty):
                answer = self._answers.get(timeout=min(left, GLANCE_SECONDS))
                if isinstance(answer, Outcome):
                    return answer
                if answer is not None:
                    self._sightings.append(answer)
                    continue
            if has_died:
                break
            self._glance()
        return None

    def _stop(self) -> None:
        with self._lock:
            process, self._process = self._process, None
            if process is None:
                return
            kill_tree(process.pid, self._mark)
            process.wait()
        with suppress(OSError):
            if process.stdin:
                process.stdin.close()

    def close(self) -> None:
        """May be called from another thread, to end a run in progress."""
        self._is_closed = True
        self._stop()
        for folder in self._made:
            shutil.rmtree(folder, ignore_errors=True)


def _listen(pipe: IO[bytes], answers: "queue.SimpleQueue[_Message]") -> None:
    """Reads the answers in a thread, since only POSIX can wait on a pipe with a time-out."""
    with pipe, suppress(OSError, EOFError, ValueError, pickle.UnpicklingError):
        while True:
            answers.put(pickle.load(pipe))
    answers.put(None)
