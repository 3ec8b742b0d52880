"""Flags to the arguments of the Python interface, and the exit statuses."""

import math
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path
from typing import Any

from reldsl.errors import bad_call
from reldsl.support.interrupts import INTERRUPTED_STATUS

MAX_SWEEP_POINTS = 10_000


@dataclass(frozen=True)
class Invocation:
    model: Path
    values: Mapping[str, Any]
    options: Mapping[str, Any]
    cases: Path | None = None

    @staticmethod
    def read(
        model: Path,
        values: list[str] | None,
        keys: list[str] | None,
        flags: Mapping[str, Any],
        scheduler: str | None,
        cache: Path | None,
        no_cache: bool,
        setter: str = "--set",
    ) -> "Invocation":
        if cache and no_cache:
            raise bad_call("--cache and --no-cache are both given", "keep one")
        solver = {key: _setting(text) for key, text in (_pair(k, "--solver") for k in keys or ())}
        for key in solver.keys() & {"cache", "client", "progress", "name", "values", "self"}:
            raise bad_call(f"unknown solver key '{key}'", "see reldsl solve --help")
        solver.update({key: value for key, value in flags.items() if value is not None})
        given = {name: _value(text) for name, text in (_pair(v, setter) for v in values or ())}
        return Invocation(
            model, given, {**solver, "cache": cache or not no_cache, "client": scheduler}
        )


def _pair(argument: str, flag: str) -> tuple[str, str]:
    name, equals, text = argument.partition("=")
    if not equals or not name.strip() or not text.strip():
        raise bad_call(f"{flag} takes NAME=VALUE, not '{argument}'", "leave no space around '='")
    return unicodedata.normalize("NFC", name.strip()), text.strip()


def _number(text: str) -> float:
    try:
        value = float(text.replace("−", "-"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        if re.fullmatch(r"[-+]?\d+,\d+", text):
            raise bad_call(f"'{text}' has a decimal comma", f"write {text.replace(',', '.')}")
        raise bad_call(f"'{text}' is not a number", "write one such as 0.12 or 2.1e11")
    return value


def _value(text: str) -> float | list[float]:
    if text.startswith("[") and text.endswith("]"):
        return [_number(item) for item in text[1:-1].split(",")]
    return _number(text)


def _setting(text: str) -> Any:
    if re.fullmatch(r"[0-9]{1,40}", text):
        return int(text)
    return _number(text) if re.match(r"[-+.\d]", text) else text


def sweep_axes(arguments: list[str]) -> dict[str, list[float]]:
    if len(arguments) > 2:
        raise bad_call("a sweep takes one name, or two for a grid", "fix the others with --set")
    axes = dict(map(_sweep_axis, arguments))
    if len(axes) < len(arguments):
        raise bad_call(f"'{next(iter(axes))}' is swept twice", "name two different constants")
    if len(axes) > 1 and math.prod(map(len, axes.values())) > MAX_SWEEP_POINTS:
        message = f"the grid has more than the limit of {MAX_SWEEP_POINTS:,} points"
        raise bad_call(message, "take fewer values")
    return axes


def _sweep_axis(argument: str) -> tuple[str, list[float]]:
    name, text = _pair(argument, "sweep")
    if ":" not in text:
        values = [_number(item) for item in text.split(",")]
        if re.search(r"(^|,)0\d", text) or ("." not in text and len(set(values)) < len(values)):
            raise bad_call(f"'{text}' seems to have decimal commas", "write 0.11,0.12 with points")
        return name, values
    parts = [_number(part) for part in text.split(":")]
    if len(parts) != 3 or not parts[2].is_integer() or not 2 <= parts[2] <= MAX_SWEEP_POINTS:
        help = f"write {name}=START:STOP:COUNT with a count from 2 to {MAX_SWEEP_POINTS:,}"
        raise bad_call(f"'{text}' is not a range", help)
    start, stop, count = parts
    return name, [
        float(f"{start + (stop - start) * i / (count - 1):.14g}") for i in range(int(count))
    ]


class ExitStatus(IntEnum):
    DONE = 0
    FAILED = 1
    BAD_CALL = 2
    NOT_CONVERGED = 3
    NOT_MET = 4
    INTERRUPTED = INTERRUPTED_STATUS
