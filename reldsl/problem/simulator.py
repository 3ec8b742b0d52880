"""What a simulator block says. Plain data, so that it can travel to a worker."""

import posixpath
from dataclasses import dataclass
from typing import NamedTuple

from reldsl.units.unit import Unit


class Port(NamedTuple):
    """An input or output; `length` is None for a scalar."""

    name: str
    length: int | None


class Pattern(NamedTuple):
    """Where a command's output is found."""

    output: str
    file: str
    regex: str


@dataclass(frozen=True)
class SimulatorSpec:
    name: str
    inputs: tuple[Port, ...]
    outputs: tuple[Port, ...]
    python: str = ""
    vectorized: bool = False
    command: str = ""
    shell: bool = False
    files: tuple[str, ...] = ()
    templates: tuple[str, ...] = ()
    patterns: tuple[Pattern, ...] = ()
    timeout: float | None = None
    retries: int = 0
    on_error: str = "stop"
    discontinuous: bool = False
    cache: bool = True
    version: str = ""
    manual: bool = False
    # The inputs that it gets as integers.
    whole: tuple[str, ...] = ()
    # That of each port that has one.
    units: tuple[tuple[str, Unit], ...] = ()


def width(ports: tuple[Port, ...]) -> int:
    return sum(port.length or 1 for port in ports)


def column_names(ports: tuple[Port, ...]) -> list[str]:
    return [name for port in ports for name in element_names(*port)]


def element_names(name: str, length: int | None) -> list[str]:
    return [f"{name}[{i + 1}]" for i in range(length)] if length else [name]


def sheet_name(simulator: str) -> str:
    """The file, beside the model, through which a manual simulator is run."""
    return f"{simulator}_runs.csv"


def plain_path(name: str) -> str:
    """Forward slashes, so that a model written on Windows runs anywhere."""
    return posixpath.normpath(name.replace("\\", "/"))
