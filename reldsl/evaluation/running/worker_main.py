"""The program of a worker process: it takes one job, then runs it for each request."""

import os
import pickle
import queue
import sys
import threading
from pathlib import Path
from typing import Any, BinaryIO

from reldsl.evaluation.job import Blame, Outcome, SetUpError
from reldsl.evaluation.running.commands import run_command
from reldsl.evaluation.running.functions import call_function, load_function
from reldsl.portable import kill_own_tree


def _listen(channel: BinaryIO, requests: "queue.SimpleQueue[Any]") -> None:
    """In a thread, so that a run in progress also ends when the solve is killed."""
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
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(incoming, requests), daemon=True).start()

    def answer(outcome: Outcome) -> None:
        pickle.dump(outcome, outgoing)
        outgoing.flush()

    import_path, scratch, pickled = requests.get()
    sys.path += [entry for entry in import_path if entry not in sys.path]
    try:
        job = pickle.loads(pickled)
        function = None if job.spec.command else load_function(job, Path(scratch))
    except Exception as error:
        cause = str(error) if isinstance(error, SetUpError) else f"cannot load it: {error!r}"
        answer(Outcome(None, cause, blame=Blame.SET_UP))
        return
    answer(Outcome(b""))
    while True:
        inputs, folder = requests.get()
        if function is None:
            answer(run_command(job, inputs, Path(folder)))
        else:
            os.ftruncate(2, 0)
            os.lseek(2, 0, os.SEEK_SET)
            answer(call_function(function, job.spec, inputs))


if __name__ == "__main__":
    main()
