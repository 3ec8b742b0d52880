"""Calls a simulator that is a Python function."""

import inspect
import math
import os
import tempfile
import time
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from reldsl.evaluation.fingerprinting.sources import place
from reldsl.evaluation.fingerprinting.watch import Watch
from reldsl.evaluation.job import (
    MachineFault,
    Outcome,
    RunError,
    RunFailed,
    SetUpError,
    by_name,
    pack_values,
)
from reldsl.evaluation.running.faults import is_full, reconsidered, system_error_in
from reldsl.problem.simulator import SimulatorSpec, width
from reldsl.runtime.portable import IS_WINDOWS


def describe_error(error: BaseException) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    ours = (os.path.dirname(__file__), "<frozen")
    own = [frame for frame in frames if not frame.filename.startswith(ours)]
    where = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    return f"{type(error).__name__}: {error}{where}"


def call_function(
    function: Callable[..., Any], watch: Watch, spec: SimulatorSpec, inputs: bytes
) -> Outcome:
    arguments = _arguments(spec, inputs)
    may_lack_file = False
    try:
        try:
            with watch.watching():
                started = time.perf_counter()
                returned = function(**arguments)
        except (Exception, SystemExit) as error:
            _check_signature(function, arguments)
            blamed, may_lack_file = _blamed(error, watch)
            raise blamed from None
        if spec.vectorized:
            outputs = _pack_columns(spec, returned, len(inputs) // (8 * width(spec.inputs)))
        else:
            outputs = pack_outputs(spec, returned)
    except RunError as error:
        if isinstance(error, RunFailed) and any(map(is_full, (".", tempfile.gettempdir()))):
            error = MachineFault(f"{error}, and the disk is full")
        outcome = error.outcome(time.perf_counter() - started)
        return reconsidered(outcome._replace(may_lack_file=may_lack_file))
    return Outcome(outputs, seconds=time.perf_counter() - started)


def _blamed(error: BaseException, watch: Watch) -> tuple[RunError, bool]:
    """And whether the file that it missed may be an input."""
    cause = system_error_in(error)
    if cause is None:
        return RunFailed(describe_error(error)), False
    if not isinstance(cause, FileNotFoundError):
        return MachineFault(describe_error(error)), False
    name = os.fsdecode(cause.filename or str(cause).removesuffix(" not found."))
    help = "mend the path or bring the file back; a cluster gets only what 'files' lists. "
    help += "If it is a result that the analysis did not reach, catch this and return None"
    # Windows does not name a program that it cannot start.
    is_unnamed = IS_WINDOWS and cause.errno is not None and cause.filename is None
    if not watch.programs or is_unnamed or name in watch.programs or watch.is_input(name):
        return MachineFault(describe_error(error), help), False
    is_result = watch.is_own(place(name))
    message = f"there is no file {name} after the program that it started"
    return RunFailed(message, "" if is_result else help), not is_result


def _check_signature(function: Callable[..., Any], arguments: Mapping[str, Any]) -> None:
    try:
        inspect.signature(function).bind(**arguments)
    except TypeError as error:
        message = f"the function must take the inputs as keywords ({', '.join(arguments)}): {error}"
        raise SetUpError(message) from None
    except ValueError:
        return


def _arguments(spec: SimulatorSpec, inputs: bytes) -> dict[str, Any]:
    if not spec.vectorized and not any(port.length for port in spec.inputs):
        return by_name(spec, inputs)
    import numpy as np

    rows = np.frombuffer(inputs, "<f8").reshape(-1, width(spec.inputs))
    arguments, start = {}, 0
    for name, length in spec.inputs:
        block = rows[:, start : start + length] if length else rows[:, start]
        block = block.astype(np.int64) if name in spec.whole else block.copy()
        arguments[name] = block if spec.vectorized else block[0] if length else block[0].item()
        start += length or 1
    return arguments


def _named(spec: SimulatorSpec, returned: Any) -> list[Any]:
    names = [port.name for port in spec.outputs]
    if returned is None:
        raise RunFailed("it returned no value")
    if not isinstance(returned, Mapping):
        if len(names) > 1:
            raise SetUpError(f"it must return a dict with {', '.join(names)}")
        return [returned]
    if missing := [name for name in names if name not in returned]:
        given = ", ".join(map(str, returned)) or "nothing"
        raise SetUpError(f"it gave no output '{missing[0]}'; it gave {given}")
    return [returned[name] for name in names]


def pack_outputs(spec: SimulatorSpec, returned: Any) -> bytes:
    """One run's outputs, from a dict or a bare value."""
    packed: list[float] = []
    for (name, length), value in zip(spec.outputs, _named(spec, returned), strict=True):
        try:
            numbers = [math.nan if item is None else float(item) for item in _items(name, value)]
        except (TypeError, ValueError, OverflowError, LookupError, RecursionError):
            raise SetUpError(f"output '{name}' is not made of numbers: {value!r:.60}") from None
        if not all(map(math.isfinite, numbers)):
            raise RunFailed(f"output '{name}' is not finite: {value!r:.60}")
        if len(numbers) != (length or 1):
            raise SetUpError(f"output '{name}' has {len(numbers)} values, not {length or 1}")
        packed += numbers
    return pack_values(packed)


def _items(name: str, value: Any) -> list[Any]:
    """Of a number, or of any sequence that runs one way: a row, a column, an OpenTURNS point."""
    if isinstance(value, float):
        return [value]
    value = value.tolist() if hasattr(value, "tolist") else value
    is_sequence = hasattr(value, "__len__") and hasattr(value, "__getitem__")
    if not is_sequence or isinstance(value, str | bytes | Mapping):
        return [value]
    parts = [_items(name, value[index]) for index in range(len(value))]
    if len(parts) > 1 and any(len(part) > 1 for part in parts):
        raise SetUpError(
            f"output '{name}' is a table", "flatten it in the order that the model expects"
        )
    return [item for part in parts for item in part]


def _pack_columns(spec: SimulatorSpec, returned: Any, points: int) -> bytes:
    import numpy as np

    columns = []
    for (name, length), value in zip(spec.outputs, _named(spec, returned), strict=True):
        shape = (points, length) if length else (points,)
        try:
            array = np.asarray(value, dtype="<f8")
        except (TypeError, ValueError):
            raise SetUpError(f"output '{name}' is not an array of numbers") from None
        # Axes of length 1 say nothing, as long as the points come first.
        if (
            array.shape[:1] != (points,)
            or array.squeeze().shape != np.empty(shape, bool).squeeze().shape
        ):
            raise SetUpError(f"output '{name}' has shape {array.shape}, not {shape}")
        columns.append(array.reshape(points, -1))
    return np.hstack(columns).tobytes()
