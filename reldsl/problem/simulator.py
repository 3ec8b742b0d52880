"""What a simulator block says. Plain data, so that it can travel to a worker."""

import posixpath
from dataclasses import dataclass
from typing import NamedTuple

from reldsl.problem.template import placeholder_names
from reldsl.units.unit import Unit

REDUCTIONS = ("max", "min", "sum", "mean", "first", "last")


class Port(NamedTuple):
    """An input or output; `length` is None for a scalar."""

    name: str
    length: int | None


class Pattern(NamedTuple):
    """Where a command's output is found."""

    output: str
    file: str
    regex: str
    # One of REDUCTIONS, over all that it matches; or empty, for the last.
    reduction: str = ""
    is_absolute: bool = False

    @property
    def identity(self) -> tuple[str | bool, ...]:
        """The same for two patterns that read the same values, in every release."""
        is_plain = self.reduction in ("", "last") and not self.is_absolute
        return self[:3] if is_plain else (*self[:3], self.reduction or "last", self.is_absolute)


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

    @property
    def names_code(self) -> bool:
        """Else a function must be bound to it from Python."""
        return bool(self.python or self.command or self.manual)


def command_inputs(spec: SimulatorSpec) -> list[str]:
    """Those that the command's placeholders name."""
    named = placeholder_names(spec.command)
    return [name for name in column_names(spec.inputs) if name in named]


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
