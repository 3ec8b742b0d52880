"""Runs a simulator that is a program, in a folder of its own."""

import json
import os
import subprocess
import time
from pathlib import Path
from typing import Any

from reldsl.errors import Fault
from reldsl.files.text import encoding_of
from reldsl.problem.simulator import column_names, fill, fill_command
from reldsl.simulators.job import (
    Blame,
    Job,
    MachineFault,
    Outcome,
    RunError,
    RunFailed,
    SetUpError,
    by_name,
)
from reldsl.simulators.running.faults import (
    INSTALL_IT,
    is_full,
    lacking,
    missing_elsewhere,
    unstarted,
)
from reldsl.simulators.running.functions import pack_outputs
from reldsl.simulators.running.patterns import search
from reldsl.support.command_lines import program_path, split_command, unknown_to_cmd
from reldsl.support.portable import IS_WINDOWS, describe_status, is_killed_from_outside

# Standard output and standard error of the command.
LOG_NAME = "output.log"
_TAIL_BYTES = 2000
_TAIL_LINES = 15
# What sh, and then a batch file, end with when they cannot start a program.
_UNSTARTED = (126, 127, 9009)


def run_command(job: Job, inputs: bytes, folder: Path) -> Outcome:
    started = time.perf_counter()
    try:
        _execute(job, _prepared(job, inputs, folder), folder)
        outcome = _read_outputs(job, folder)
    except RunError as error:
        outcome = error.outcome()
        if not outcome.is_fatal:
            outcome = _with_missing_files(job, folder, outcome)
    # Even after a success, since the last number in a file that was cut short is not the final one.
    if is_full(folder, suspect_quota=outcome.outputs is None):
        outcome = MachineFault(f"the disk of {folder.parent} is full").outcome()
    return outcome._replace(seconds=time.perf_counter() - started)


def _with_missing_files(job: Job, folder: Path, outcome: Outcome) -> Outcome:
    log = log_tail(folder / LOG_NAME)
    lack = lacking(job, folder, log)
    if lack and lack.is_certain:
        return outcome._replace(blame=Blame.SET_UP, help=lack.help)
    if path := missing_elsewhere(job, folder, log):
        return outcome._replace(blame=Blame.MACHINE, error=f"{outcome.error}: there is no {path}")
    return outcome._replace(help=lack.help, may_lack_file=True) if lack else outcome


def _prepared(job: Job, inputs: bytes, folder: Path) -> str:
    """Writes the run's files, and gives its command."""
    named = by_name(job.spec, inputs)
    numbers = [
        x for value in named.values() for x in (value if isinstance(value, list) else [value])
    ]
    values = dict(zip(column_names(job.spec.inputs), numbers, strict=True))
    try:
        for name, file in job.files.items():
            file.write(folder / name)
        # A result left among the copied files must not pass for this run's.
        for name in ("outputs.json", *(pattern.file for pattern in job.spec.patterns)):
            if name in job.files:
                (folder / name).unlink(missing_ok=True)
        (folder / "inputs.json").write_text(json.dumps(named))
        for name, (text, encoding) in job.templates.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(fill(name, text, values).encode(encoding))
        return fill_command(job.spec.command, values)
    except Fault as fault:
        raise SetUpError(f"{fault.message}; {fault.help}") from None
    except OSError as error:
        raise MachineFault(f"cannot write the run's files: {error}") from None


def _execute(job: Job, command: str, folder: Path) -> None:
    spec = job.spec
    program, *arguments = [command] if spec.shell else split_command(command)
    try:
        with (folder / LOG_NAME).open("wb") as log:
            status = subprocess.call(
                program if spec.shell else [program_path(program, folder), *arguments],
                shell=spec.shell,
                cwd=folder,
                # Else a Python script that prints a Greek letter fails there.
                env={"PYTHONIOENCODING": "utf-8", **os.environ} if IS_WINDOWS else None,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
    except OSError as error:
        help = unstarted(job, folder, program)
        if isinstance(error, PermissionError):
            help = "make it executable, or name the program that runs it, as in sh run.sh"
        raise SetUpError(f"cannot start '{program}': {error.strerror}", help) from None
    if not status:
        return
    for unknown in unknown_to_cmd(command, folder) if spec.shell else ():
        # An earlier step may have put it on the PATH. If not, cmd.exe has quoted it, in any language.
        if any(f"{mark}{unknown}{mark}" in log_tail(folder / LOG_NAME) for mark in "'\""):
            help = unstarted(job, folder, unknown) or INSTALL_IT
            raise SetUpError(f"the shell cannot start '{unknown}'", help)
    if status in _UNSTARTED:
        lack = lacking(job, folder, log_tail(folder / LOG_NAME))
        message = (
            "the shell cannot start the command"
            if spec.shell
            else "the command cannot start a program"
        )
        raise SetUpError(f"{message} (status {status})", lack.help if lack else INSTALL_IT)
    kind = MachineFault if is_killed_from_outside(status) else RunFailed
    raise kind(f"the command {describe_status(status)}")


def log_tail(path: Path) -> str:
    try:
        with path.open("rb") as file:
            file.seek(max(0, path.stat().st_size - _TAIL_BYTES))
            lines = file.read().decode(errors="replace").splitlines()
    except OSError:
        return ""
    return "\n".join(lines[-_TAIL_LINES:])


def _read(folder: Path, name: str) -> str:
    try:
        data = (folder / name).read_bytes()
    except OSError:
        raise RunFailed(f"the command wrote no file {name}") from None
    return data.decode(encoding_of(data), "replace").replace("\r\n", "\n")


def _read_outputs(job: Job, folder: Path) -> Outcome:
    lengths = dict(job.spec.outputs)
    outputs: dict[str, Any] = {}
    if len(job.spec.patterns) < len(lengths):
        try:
            given = json.loads(_read(folder, "outputs.json"))
        except (ValueError, RecursionError) as error:
            raise RunFailed(f"outputs.json is not valid JSON: {error}") from None
        outputs = given if isinstance(given, dict) else {next(iter(lengths)): given}
    excerpts, remarks = [], {}
    for pattern in job.spec.patterns:
        found = search(_read(folder, pattern.file), pattern, lengths[pattern.output] or 1)
        outputs[pattern.output] = found.numbers
        excerpts += found.excerpts if job.is_shown else []
        remarks.update(found.remarks)
    packed = pack_outputs(job.spec, outputs)
    return Outcome(packed, excerpts=tuple(excerpts), remarks=tuple(remarks.items()))
