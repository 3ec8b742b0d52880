"""A process that runs one simulator, so that a crash or a time-out takes no other run with it."""

import math
import os
import pickle
import select
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from reldsl.evaluation.job import Job, Outcome
from reldsl.evaluation.running.commands import LOG_NAME, describe_status, log_tail
from reldsl.evaluation.running.processes import kill_tree


class Worker:
    def __init__(self, job: Job, run_root: Path | None) -> None:
        """Commands get their folders under `run_root`, or else in the system's temporary folder."""
        self._job, self._run_root = job, run_root
        self._process: subprocess.Popen[bytes] | None = None
        self._scratch = Path(tempfile.mkdtemp(prefix="reldsl-worker-"))
        self._lock = threading.Lock()
        self._is_closed = False

    def run(self, inputs: bytes) -> Outcome:
        try:
            if self._process is None and (ready := self._start()).outputs is None:
                self._stop()
                return ready._replace(is_fatal=True, log=log_tail(self._scratch / LOG_NAME))
            return self._run(inputs)
        except OSError as error:
            return Outcome(None, f"cannot set up the run: {error}", is_fatal=True)

    def _run(self, inputs: bytes) -> Outcome:
        spec, folder = self._job.spec, ""
        if spec.command:
            if self._run_root is not None:
                self._run_root.mkdir(parents=True, exist_ok=True)
            folder = tempfile.mkdtemp(prefix=f"{spec.name}-", dir=self._run_root)
        outcome = self._ask((inputs, folder), spec.timeout)
        if outcome.outputs is None and not self._is_closed:
            return outcome._replace(
                folder=folder, log=log_tail(Path(folder or self._scratch) / LOG_NAME)
            )
        if folder:
            shutil.rmtree(folder, ignore_errors=True)
        return outcome

    def _start(self) -> Outcome:
        import cloudpickle

        try:
            pickled = cloudpickle.dumps(self._job)
        except Exception as error:
            return Outcome(None, f"its function cannot be sent to another process: {error}")
        home = str(Path(__file__).parents[3])
        start = "import sys; sys.path.append(sys.argv.pop()); "
        start += "from reldsl.evaluation.running.worker_main import main; main()"
        with self._lock:
            if self._is_closed:
                return Outcome(None, "the solve has ended")
            with (self._scratch / LOG_NAME).open("ab") as log:
                # In its own session Ctrl-C does not reach it, and its whole group can be killed.
                self._process = subprocess.Popen(
                    [sys.executable, "-u", "-P", "-c", start, home],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=log,
                    start_new_session=True,
                )
        return self._ask(
            ([os.path.abspath(p) for p in sys.path], str(self._scratch), pickled), None
        )

    def _ask(self, request: Any, timeout: float | None) -> Outcome:
        process, started = self._process, time.perf_counter()
        if process is None or process.stdin is None or process.stdout is None:
            return Outcome(None, "the solve has ended", is_fatal=True)
        try:
            pickle.dump(request, process.stdin)
            process.stdin.flush()
            cause = _wait(process, timeout)
            if not cause:
                outcome: Outcome = pickle.load(process.stdout)
                return outcome
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            cause = f"its process {describe_status(process.wait())}"
        self._stop()
        return Outcome(None, cause, seconds=time.perf_counter() - started)

    def _stop(self) -> None:
        with self._lock:
            process, self._process = self._process, None
            if process is None:
                return
            kill_tree(process.pid)
            process.wait()
        for stream in (process.stdin, process.stdout):
            with suppress(OSError):
                if stream:
                    stream.close()

    def close(self) -> None:
        """May be called from another thread, to end a run in progress."""
        self._is_closed = True
        self._stop()
        shutil.rmtree(self._scratch, ignore_errors=True)


def _wait(process: "subprocess.Popen[bytes]", timeout: float | None) -> str:
    """Empty once an answer is there; else why none will come."""
    deadline = time.monotonic() + (math.inf if timeout is None else timeout)
    waiter = select.poll()
    waiter.register(process.stdout or 0, select.POLLIN)
    while not waiter.poll(1000 * min(0.5, max(0.0, deadline - time.monotonic()))):
        # A forked child can hold the pipe open after the worker itself has died.
        if process.poll() is not None:
            return f"its process {describe_status(process.returncode)}"
        if time.monotonic() >= deadline:
            return f"it timed out after {timeout:g} s"
    return ""
