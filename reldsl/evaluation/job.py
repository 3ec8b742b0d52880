"""What travels to a worker and back. Workers import this, so it needs no NumPy."""

import pickle
import struct
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from reldsl.problem.simulator import Port, SimulatorSpec


class ShippedFile(NamedTuple):
    data: bytes
    is_executable: bool
    origin: str


@dataclass(frozen=True)
class Packed:
    """A function that stays pickled until it has reached the process that will run it."""

    data: bytes

    def load(self) -> Callable[..., Any]:
        return pickle.loads(self.data)


@dataclass(frozen=True, eq=False)
class Job:
    spec: SimulatorSpec
    fingerprint: str
    # The model's folder; empty on a machine that does not have it.
    folder: str
    # The name in `files` of the Python file that holds the function.
    entry: str
    files: Mapping[str, ShippedFile]
    # Text and encoding, by name.
    templates: Mapping[str, tuple[str, str]]
    function: Callable[..., Any] | Packed | None

    def unpack(self, folder: Path) -> None:
        for name, file in self.files.items():
            path = folder / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(file.data)
            if file.is_executable:
                path.chmod(0o755)


class Outcome(NamedTuple):
    """Of one run, or of one call of a vectorised function. Outputs are little-endian doubles."""

    outputs: bytes | None
    error: str = ""
    # The fault is in the model or its set-up, so `on_error` and `retries` do not apply.
    is_fatal: bool = False
    folder: str = ""
    log: str = ""
    seconds: float = 0.0
    help: str = ""


class RunError(Exception):
    def __init__(self, message: str, help: str = "") -> None:
        super().__init__(message)
        self.help = help

    def outcome(self, seconds: float) -> Outcome:
        return Outcome(
            None, str(self), isinstance(self, SetUpError), seconds=seconds, help=self.help
        )


class RunFailed(RunError):
    """This run gave no value; another may."""


class SetUpError(RunError):
    """No run can succeed until the user mends something."""


def unpack_values(data: bytes) -> tuple[float, ...]:
    return struct.unpack(f"<{len(data) // 8}d", data)


def pack_values(values: list[float]) -> bytes:
    return struct.pack(f"<{len(values)}d", *values)


def by_name(ports: tuple[Port, ...], data: bytes) -> dict[str, Any]:
    """One point's values: a float for a scalar, a list for a vector."""
    values, named, start = unpack_values(data), {}, 0
    for name, length in ports:
        named[name] = list(values[start : start + length]) if length else values[start]
        start += length or 1
    return named
