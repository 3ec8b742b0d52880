"""Ctrl-C as a flag that a solve reads.

An exception raised by the signal itself can land anywhere: between a run's end and its commit, or
in a garbage-collector callback or a bare `except`, which drop it.
"""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

# How long any wait may last before it reads the flag.
GLANCE_SECONDS = 0.1
INTERRUPTED_STATUS = 130


class Interrupt:
    def __init__(self) -> None:
        self.is_requested = False
        # While the user's own function runs in this process, only an exception can end it.
        self.is_urgent = False
        self._is_deferred = False

    def check(self) -> None:
        if self.is_requested and not self._is_deferred:
            raise KeyboardInterrupt

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """Holds Ctrl-C back while a result is put together, which must not be cut short."""
        was_deferred, self._is_deferred = self._is_deferred, True
        try:
            yield
        finally:
            self._is_deferred = was_deferred

    def _handle(self, *_: object) -> None:
        is_repeated, self.is_requested = self.is_requested, True
        if is_repeated or self.is_urgent:
            raise KeyboardInterrupt


def leave_when_interrupted() -> None:
    """Makes Ctrl-C exit at once. It is for the command, outside a solve: there is no result to save, and a
    library that is being imported may turn the exception into another, or drop it."""
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _leave)
    # A queue system ends a job with SIGTERM; that deserves a partial result as much as Ctrl-C.
    signal.signal(signal.SIGTERM, _leave)


def _leave(*_: object) -> None:
    with suppress(OSError):
        os.write(2, b"interrupted\n")
    os._exit(INTERRUPTED_STATUS)


@contextmanager
def watching() -> Iterator[Interrupt]:
    """Takes over the signals that would raise KeyboardInterrupt, and leaves other handlers alone."""
    interrupt = Interrupt()
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) in (signal.default_int_handler, _leave):
                    stack.callback(signal.signal, number, signal.signal(number, interrupt._handle))
        yield interrupt
