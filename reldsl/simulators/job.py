"""What travels to a worker and back. Workers import this, so it needs no NumPy."""

import struct
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from reldsl.problem.simulator import SimulatorSpec
from reldsl.simulators.fingerprinting.sources import Sighting


class ShippedFile(NamedTuple):
    data: bytes
    is_executable: bool
    origin: str

    def write(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(self.data)
        if self.is_executable:
            path.chmod(0o755)


@dataclass(frozen=True)
class Packed:
    """A function that stays pickled until it has reached the process that will run it."""

    data: bytes


@dataclass(frozen=True, eq=False)
class Job:
    spec: SimulatorSpec
    # The model's folder.
    folder: str
    # The name in `files` of the Python file that holds the function.
    entry: str
    files: Mapping[str, ShippedFile]
    # Text and encoding, by name.
    templates: Mapping[str, tuple[str, str]]
    # Scripts and modules that are part of it but do not travel, since a whole path names them.
    outside: tuple[str, ...]
    function: Callable[..., Any] | Packed | None
    # Those of `files` that count as read by its runs, and are no part of its fingerprint.
    unlisted: tuple[str, ...] = ()
    # On a machine that need not have the model's folder.
    is_remote: bool = False
    # Its runs are to be looked at, so each keeps its folder and its log.
    is_shown: bool = False
    # It is no simulator, but a packed function of our own from bytes to bytes.
    is_errand: bool = False


class Blame(Enum):
    """Why a run gave no value."""

    # The analysis at these inputs: `on_error` says what that counts as. No other kind is stored.
    RUN = auto()
    # A kill from outside, a full disk, a missing file: tried again, and then the solve stops.
    MACHINE = auto()
    # No run can succeed until the user mends something.
    SET_UP = auto()


class Excerpt(NamedTuple):
    """The line of a result file from which one value of an output was read."""

    output: str
    line: int
    text: str
    # Of the number in that text.
    start: int
    width: int
    # How many values the pattern found for it.
    matches: int


class Outcome(NamedTuple):
    """The outcome of one run, or of one call of a vectorised function. Outputs are little-endian doubles."""

    outputs: bytes | None
    error: str = ""
    blame: Blame = Blame.RUN
    folder: str = ""
    log: str = ""
    seconds: float = 0.0
    help: str = ""
    # The run missed a file, which may be an input or a result that it did not reach.
    may_lack_file: bool = False
    sightings: tuple[Sighting, ...] = ()
    excerpts: tuple[Excerpt, ...] = ()
    # What is doubtful in how its outputs were read, each under a key that is the same in every run.
    remarks: tuple[tuple[str, str], ...] = ()
    # A pattern took no whole number.
    is_misread: bool = False
    # The programs that its log says were not found.
    missing_programs: tuple[str, ...] = ()

    @property
    def is_fatal(self) -> bool:
        return self.blame is not Blame.RUN


class RunError(Exception):
    blame: ClassVar[Blame]

    def __init__(self, message: str, help: str = "") -> None:
        super().__init__(message)
        self.help = help

    def outcome(self, seconds: float = 0.0) -> Outcome:
        return Outcome(None, str(self), self.blame, seconds=seconds, help=self.help)


class RunFailed(RunError):
    blame = Blame.RUN


class MachineFault(RunError):
    blame = Blame.MACHINE


class SetUpError(RunError):
    blame = Blame.SET_UP


class Misread(SetUpError):
    def outcome(self, seconds: float = 0.0) -> Outcome:
        return super().outcome(seconds)._replace(is_misread=True)


def edited(name: str) -> SetUpError:
    return SetUpError(
        f"{name} changed during the solve, which stops so as not to mix two versions",
        "solve again for the new version, or undo the change to go on with the finished runs",
    )


def unpack_values(data: bytes) -> tuple[float, ...]:
    return struct.unpack(f"<{len(data) // 8}d", data)


def pack_values(values: list[float]) -> bytes:
    return struct.pack(f"<{len(values)}d", *values)


def by_name(spec: SimulatorSpec, inputs: bytes) -> dict[str, Any]:
    """One point's inputs: a number for a scalar, a list for a vector."""
    values, named, start = unpack_values(inputs), {}, 0
    for name, length in spec.inputs:
        elements = [
            int(x) if name in spec.whole else x for x in values[start : start + (length or 1)]
        ]
        named[name] = elements if length else elements[0]
        start += length or 1
    return named
