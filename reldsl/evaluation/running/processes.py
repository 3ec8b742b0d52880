"""Ends a worker with everything it started."""

import os
import signal
from contextlib import suppress


def kill_tree(pid: int) -> None:
    """Its descendants, even those in a new session, and its group, even those orphaned."""
    import psutil

    with suppress(psutil.Error):
        for child in psutil.Process(pid).children(recursive=True):
            with suppress(psutil.Error):
                child.kill()
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(pid, signal.SIGKILL)
