"""Tells a fault of the machine from a run that failed. Only the second says anything of a structure."""

import errno
import re
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

from reldsl.evaluation.job import Blame, Outcome

# As the C library, Windows, C++ and Python's subprocess word them.
_COMPLAINT = re.compile(
    r"(?i)no space left on device|disk quota exceeded|not enough space on the disk|disk (is )?full"
    r"|input/output error|stale (nfs )?file handle|read-only file system|too many open files"
    r"|file too large|cannot allocate memory|out of memory|bad_alloc|\bMemoryError"
    r"|network (name is no longer available|path was not found)"
    r"|died with <Signals\.SIG(KILL|TERM|HUP)|non-zero exit status (12[67]|137|143|9009)\b"
)
# A store from an earlier release may hold these as the errors of failed runs.
_STORED_FAULT = re.compile(
    r"killed by signal (1|2|9|15|25) |status (12[679]|130|137|143|9009)\b|\[Errno \d+\]"
    r"| has '[-+]?\.?\d(?!\.#).*' for '.*', not a number"
    r"|^(FileNotFound|Permission|Import|ModuleNotFound)Error"
)
# With less free than this, a solver's output may have been cut short.
_LOW_BYTES = 1_000_000
_TRIAL_BYTES = 65_536


def reconsidered(outcome: Outcome) -> Outcome:
    """A failed run whose error or log blames the machine."""
    found = None if outcome.is_fatal else _COMPLAINT.search(f"{outcome.error}\n{outcome.log}")
    if not found:
        return outcome
    error = outcome.error if found[0] in outcome.error else f"{outcome.error}: {found[0]}"
    return outcome._replace(error=error, blame=Blame.MACHINE)


def is_stored_fault(error: str) -> bool:
    return bool(_COMPLAINT.search(error) or _STORED_FAULT.search(error))


def system_error_in(error: BaseException | None) -> BaseException | None:
    """This error or one of its causes, if it comes from the system and not from the analysis."""
    while error is not None:
        # A TimeoutError or a bare OSError without a number is the user's own.
        is_numbered = isinstance(error, OSError) and error.errno is not None
        if is_numbered or isinstance(error, FileNotFoundError | MemoryError | ImportError):
            return error
        error = error.__cause__
    return None


def is_full(folder: Path | str, suspect_quota: bool = False) -> bool:
    """A solver on a full disk often cannot say so, since its log is on that disk too."""
    with suppress(OSError):
        if shutil.disk_usage(folder).free > _LOW_BYTES and not suspect_quota:
            return False
    try:
        with tempfile.TemporaryFile(dir=folder) as trial:
            trial.write(bytes(_TRIAL_BYTES))
    except OSError as error:
        return error.errno in (errno.ENOSPC, errno.EDQUOT)
    return False
