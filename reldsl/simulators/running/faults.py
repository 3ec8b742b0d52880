"""Tells a fault of the machine from a run that failed. Only the second says anything of a structure."""

import errno
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from reldsl.simulators.fingerprinting.watch import SCRIPTS
from reldsl.simulators.job import Blame, Job, Outcome
from reldsl.support.command_lines import split_command, whole_paths
from reldsl.support.portable import is_absolute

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


_NOT_FOUND = re.compile(
    r"(?i)no such file|not found|can(no|')t (open|find|locate|read)|does ?n(o|')t exist"
    r"|no module named|could not (open|find)"
)
_NO_FILE = re.compile(r"(?i)no such file|cannot find the (file|path)|(cannot|could not) open")
# As sh, bash, zsh, cmd.exe, PowerShell, env and Python's subprocess word it.
_NO_PROGRAM = re.compile(
    r"(?m)^[^\s:]+: (?:line )?\d+: (?:exec: )?([^\s:]+): (?:command )?not found"
    r"|([^\s:]+): [cC]ommand not found|command not found: (\S+)"
    r"|'([^'\n]+)' is not recognized as (?:an internal|the name)"
    r"|(?:^env:|failed to run command) .([^'’\n]+).: No such file"
    r"|in _execute_child\n(?:.*\n){1,4}FileNotFoundError: .*?'([^'\n]+)'"
    # Windows does not say which.
    r"|in _execute_child\n(?:.*\n){1,4}FileNotFoundError: \[WinError [23]\]"
)
# A script says so as it starts or as it ends.
_SEARCHED_BYTES = 20_000
INSTALL_IT = "install the program, or put its folder on the PATH, and solve again"


class Lack(NamedTuple):
    """A data file is not `certain`: a failed run may miss a result that an old one left there."""

    help: str
    is_certain: bool


def missing_programs(log: Path) -> tuple[str, ...]:
    """The programs that a run's log says it could not find."""
    try:
        with log.open("rb") as file:
            data = file.read(_SEARCHED_BYTES)
            file.seek(max(file.tell(), log.stat().st_size - _SEARCHED_BYTES))
            data += file.read(_SEARCHED_BYTES)
    except OSError:
        return ()
    if not re.search(b"not found|not recognized|No such file|WinError", data):
        return ()
    found = _NO_PROGRAM.findall(data.decode(errors="replace").replace("\r", ""))
    return tuple(dict.fromkeys("".join(groups) or "a program" for groups in found))


def unstarted(job: Job, folder: Path, program: str) -> str:
    """Help for a program that was not found, if it is one of the user's own."""
    for path in whole_paths(job.spec.command):
        if path.startswith(f"{program} ") and os.path.exists(path):
            return f"a path with spaces needs quotation marks: '{path}'"
    if "/" not in program and (_is_file(folder, program) or _is_beside_model(job, program)):
        return f"write ./{program} for a program beside the model"
    return _add_to_files(program) if _is_left_behind(job, folder, program) else ""


def lacking(job: Job, folder: Path, log: str) -> Lack | None:
    """The file that a run lacks, from what the command's output says was not found."""
    complaints = "\n".join(filter(_NOT_FOUND.search, log.splitlines()))
    complaints = complaints.replace(f"{folder}{os.sep}", "")
    return max(_lacks(job, folder, complaints), key=lambda lack: lack.is_certain, default=None)


def missing_elsewhere(job: Job, folder: Path, log: str) -> str:
    """A file outside the run's folder that the output says is not there, as on a lost share."""
    for line in filter(_NO_FILE.search, log.splitlines()):
        # A warning about some optional file is not why the run failed.
        for path in () if "warning" in line.casefold() else whole_paths(line):
            if not (folder.name in path or os.path.exists(path) or _is_scratch(job, path)):
                return path
    return ""


def _is_scratch(job: Job, path: str) -> bool:
    """A temporary file under a name that the run made up."""
    texts = [job.spec.command, *(text for text, _ in job.templates.values())]
    return (
        Path(path).is_relative_to(tempfile.gettempdir())
        and not any(path in text for text in texts)
        and not any(os.fsencode(path) in file.data for file in job.files.values())
    )


def _lacks(job: Job, folder: Path, complaints: str) -> Iterator[Lack]:
    for program in re.findall(r"([^\s:]+): (?:command )?not found", complaints):
        if help := unstarted(job, folder, program):
            yield Lack(help, True)
    words: list[str] = []
    with suppress(ValueError):
        words = split_command(job.spec.command)
    # On a cluster the model's folder is out of sight, but the command still names its scripts.
    for word in filter(_is_script, words):
        if word in complaints and not _is_file(folder, word):
            yield Lack(_add_to_files(word), True)
    modules = [f"{name}.py" for name in re.findall(r"No module named '(\w+)", complaints)]
    for name in [*modules, *re.findall(r"[\w./-]+", complaints)]:
        if _is_left_behind(job, folder, name):
            yield Lack(_add_to_files(name), _is_script(name))


def _is_script(name: str) -> bool:
    return PurePosixPath(name).suffix.casefold() in SCRIPTS and not is_absolute(name)


def _is_file(folder: Path | str, name: str) -> bool:
    with suppress(OSError, ValueError):
        return (Path(folder) / name).is_file()
    return False


def _is_beside_model(job: Job, name: str) -> bool:
    return not job.is_remote and _is_file(job.folder, name)


def _is_left_behind(job: Job, folder: Path, name: str) -> bool:
    return _is_beside_model(job, name) and not _is_file(folder, name)


def _add_to_files(name: str) -> str:
    return f"a run sees only the files that the block lists: add \"{name}\" to 'files'"
