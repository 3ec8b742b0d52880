"""The program of a worker process: it takes one job, then runs it for each request."""

import io
import os
import pickle
import queue
import sys
import threading
from pathlib import Path
from typing import Any, BinaryIO

from reldsl.simulators.fingerprinting.sources import Sighting
from reldsl.simulators.job import Outcome, SetUpError
from reldsl.simulators.running.commands import run_command
from reldsl.simulators.running.functions import call_function, load
from reldsl.support.portable import kill_own_tree, witness_own_exit


def _listen(channel: BinaryIO, requests: "queue.SimpleQueue[Any]") -> None:
    """Reads the requests in a thread, so that a run in progress also ends when the solve is killed."""
    try:
        while True:
            requests.put(pickle.load(channel))
    finally:
        kill_own_tree()


def main() -> None:
    # The simulator gets the standard streams; ours move out of its reach.
    incoming, outgoing = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(incoming, requests), daemon=True).start()

    def send(message: Outcome | Sighting) -> None:
        """What a run reads is sent at once, since the run may crash because of it."""
        outgoing.write(pickle.dumps(message))
        outgoing.flush()

    import_path, token, pickled = requests.get()
    witness_own_exit(Path(token))
    sys.path += [entry for entry in import_path if entry not in sys.path]
    try:
        job = pickle.loads(pickled)
        errand = pickle.loads(job.function.data) if job.is_errand else None
        loaded = None if job.spec.command or errand else load(job, Path(token).parent, send)
    except Exception as error:
        known = error if isinstance(error, SetUpError) else SetUpError(f"cannot load it: {error!r}")
        send(known.outcome())
        return
    send(Outcome(b""))
    while True:
        inputs, folder = requests.get()
        if errand:
            send(Outcome(errand(inputs)))
        elif loaded is None:
            send(run_command(job, inputs, Path(folder)))
        else:
            os.ftruncate(2, 0)
            os.lseek(2, 0, os.SEEK_SET)
            send(call_function(*loaded, job.spec, inputs))


if __name__ == "__main__":
    main()
