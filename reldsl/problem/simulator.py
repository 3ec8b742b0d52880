"""What a simulator block says. Plain data, so that it can travel to a worker."""

import posixpath
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from reldsl.errors import Fault
from reldsl.support.arrays import Array
from reldsl.support.messages import suggest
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
        """What is the same for two patterns that read the same values, in every release."""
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
    # The file of runs that are all there will be.
    table: str = ""
    # The inputs that it gets as integers.
    whole: tuple[str, ...] = ()
    # That of each port that has one.
    units: tuple[tuple[str, Unit], ...] = ()

    @property
    def names_code(self) -> bool:
        """Whether the block names its code. If not, a function must be bound to it from Python."""
        return bool(self.python or self.command or self.manual or self.table)


class RunTable(NamedTuple):
    """A row for each run, with NaN for the outputs of one that gave none. It is packed into the store."""

    inputs: Array
    outputs: Array
    chosen_by: list[str]


def command_inputs(spec: SimulatorSpec) -> list[str]:
    """The inputs that the command's placeholders name."""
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


# CalculiX reads this many characters of a number, and ignores the rest without a word.
_PLAIN_WIDTH = 20
_PLACEHOLDER = re.compile(r"\{\{([^{}\n]*)\}\}")
_FORMAT = re.compile(r"[<>]?[-+ ]?#?0?(?P<width>\d{0,2})(?P<rest>(\.\d{1,2})?[eEfFgGd]?)")


def _parts(placeholder: re.Match[str]) -> tuple[str, str]:
    name, _, spec = placeholder[1].partition(":")
    return "".join(name.split()), spec.rstrip()


def placeholder_names(text: str) -> set[str]:
    return {name for name, _ in map(_parts, _PLACEHOLDER.finditer(text))}


def plain_names(text: str) -> set[str]:
    """The inputs that some placeholder writes without a format."""
    return {name for name, spec in map(_parts, _PLACEHOLDER.finditer(text)) if not spec}


def shortened(value: float) -> float:
    """The nearest number whose shortest spelling fits a plain placeholder; 13 digits at least."""
    spellings = (float(f"{value:.{digits}e}") for digits in range(16, 0, -1))
    return next(near for near in spellings if len(repr(near)) <= _PLAIN_WIDTH)


def loses_exponent(value: float) -> bool:
    """Whether a solver that cuts its full spelling short would read quite another number."""
    return len(repr(value)) > _PLAIN_WIDTH and "e" in repr(value)


def template_faults(file: str, text: str, names: list[str]) -> Iterator[tuple[str, Fault]]:
    """Each with the name in its placeholder."""
    known = set(names)
    for placeholder in _PLACEHOLDER.finditer(text):
        name, spec = _parts(placeholder)
        if name in known and _FORMAT.fullmatch(spec):
            continue
        line = text.count("\n", 0, placeholder.start()) + 1
        place = f"{file}, line {line}: " * bool(file)
        if f"{name}[1]" in known:
            help = f"name each element, as in {{{{{name}[1]}}}}"
            yield name, Fault(f"{place}'{name}' is a vector", help)
        elif name not in known:
            help = suggest(name, names, "add it to 'inputs'")
            yield name, Fault(f"{place}'{name}' is not an input", help)
        else:
            help = "write a format such as 10.4e, 8.3f, or a width alone"
            yield name, Fault(f"{place}'{spec}' is not a number format", help)


def fill(file: str, text: str, values: Mapping[str, float]) -> str:
    return _PLACEHOLDER.sub(lambda placeholder: _written(file, placeholder, values), text)


def fill_command(command: str, values: Mapping[str, float]) -> str:
    """Braces that name no input are the program's own. A number has no sign that a shell would read,
    and without its padding it is one word."""

    def replacement(placeholder: re.Match[str]) -> str:
        if _parts(placeholder)[0] not in values:
            return placeholder[0]
        # To a shell, 2>out is no number.
        gap = " " * command.startswith(("<", ">"), placeholder.end())
        return _written("the command", placeholder, values).strip() + gap

    return _PLACEHOLDER.sub(replacement, command)


def _written(file: str, placeholder: re.Match[str], values: Mapping[str, float]) -> str:
    name, spec = _parts(placeholder)
    value = values[name]
    form = _FORMAT.fullmatch(spec)
    assert form is not None
    width = int(form["width"] or 0)
    if form["rest"].endswith("d") and float(value).is_integer():
        written = format(int(value), spec)
    elif form["rest"]:
        written = format(value, re.sub("d$", ".0f", spec))
    elif isinstance(value, int):
        written = str(value).rjust(width)
    else:
        written = _fit(value, width).rjust(width) if width else repr(value)
    if width and len(written) > width:
        raise Fault(
            f"{file}: {name} = {written.strip()} is too wide for {placeholder[0]}",
            "widen the field or give it fewer digits",
        )
    return written


def _fit(value: float, width: int) -> str:
    """The closest spelling that fits. It has a point, without which Fortran may imply one."""
    spellings = [f"{value:#.{digits}f}" for digits in range(17)]
    spellings += [re.sub(r"e\+?(-?)0?", r"e\1", f"{value:#.{digits}e}") for digits in range(17)]
    fitting = [spelling for spelling in spellings if len(spelling) <= width]
    best = min(fitting, key=lambda s: (abs(float(s) - value), len(s)), default=None)
    return repr(value) if best is None or (value and not float(best)) else best
