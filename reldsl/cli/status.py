"""The command's exit statuses."""

from enum import IntEnum

from reldsl.runtime.interrupts import INTERRUPTED_STATUS


class ExitStatus(IntEnum):
    DONE = 0
    FAILED = 1
    BAD_CALL = 2
    NOT_CONVERGED = 3
    NOT_MET = 4
    INTERRUPTED = INTERRUPTED_STATUS
