"""Loads and calls a simulator that is a Python function."""

import importlib.machinery
import importlib.util
import inspect
import math
import os
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Mapping
from functools import reduce
from pathlib import Path
from typing import Any

from reldsl.evaluation.job import (
    Job,
    MachineFault,
    Outcome,
    Packed,
    RunError,
    RunFailed,
    SetUpError,
    by_name,
    pack_values,
)
from reldsl.evaluation.running.faults import is_full, reconsidered, system_error_in
from reldsl.problem.simulator import SimulatorSpec, width


def load_function(job: Job, scratch: Path) -> Callable[..., Any]:
    """Changes the folder and import path of the process, so only a worker may call it."""
    if job.function is not None:
        return job.function.load() if isinstance(job.function, Packed) else job.function
    folder = Path(job.folder or scratch)
    home, _, name = job.spec.python.rpartition(":")
    if job.folder:
        _import_from_snapshot({file.origin: file.data for file in job.files.values()})
    else:
        job.unpack(folder)
    os.chdir(folder)
    sys.path.insert(0, str(folder))
    try:
        if job.entry:
            path = Path(job.files[job.entry].origin) if job.folder else folder / job.entry
            sys.path.insert(0, str(path.parent))
            spec = importlib.util.spec_from_file_location(path.stem, path)
            assert spec is not None and spec.loader is not None
            module = importlib.util.module_from_spec(spec)
            sys.modules.setdefault(path.stem, module)
            spec.loader.exec_module(module)
        else:
            module = importlib.import_module(home)
        function: Any = reduce(getattr, name.split("."), module)
    except (Exception, SystemExit) as error:
        raise SetUpError(f"cannot load {job.spec.python}: {_describe(error)}") from None
    return function


def _import_from_snapshot(sources: Mapping[str, bytes]) -> None:
    """Run the text that was fingerprinted: not a later edit, and not a stale .pyc file."""
    loader = importlib.machinery.SourceFileLoader
    usual = loader.get_code

    def get_code(self: Any, name: str) -> Any:
        if self.path in sources:
            return self.source_to_code(sources[self.path], self.path)
        return usual(self, name)

    setattr(loader, "get_code", get_code)  # noqa: B010


def _describe(error: BaseException) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    own = [
        frame for frame in frames if frame.filename != __file__ and "<frozen" not in frame.filename
    ]
    place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    return f"{type(error).__name__}: {error}{place}"


def call_function(function: Callable[..., Any], spec: SimulatorSpec, inputs: bytes) -> Outcome:
    started = time.perf_counter()
    arguments = _arguments(spec, inputs)
    try:
        try:
            returned = function(**arguments)
        except (Exception, SystemExit) as error:
            _check_signature(function, arguments)
            raise _blamed(error) from None
        if spec.vectorized:
            outputs = _pack_columns(spec, returned, len(inputs) // (8 * width(spec.inputs)))
        else:
            outputs = pack_outputs(spec, returned)
    except RunError as error:
        if isinstance(error, RunFailed) and any(map(is_full, (".", tempfile.gettempdir()))):
            error = MachineFault(f"{error}, and the disk is full")
        return reconsidered(error.outcome(time.perf_counter() - started))
    return Outcome(outputs, seconds=time.perf_counter() - started)


def _blamed(error: BaseException) -> RunError:
    cause = system_error_in(error)
    if cause is None:
        return RunFailed(_describe(error))
    if isinstance(cause, FileNotFoundError):
        help = "mend the path or bring the file back; a cluster gets only what 'files' lists. "
        help += "If it is a result that the analysis did not reach, catch this and return None"
        return MachineFault(_describe(error), help)
    return MachineFault(_describe(error))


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
        return by_name(spec.inputs, inputs)
    import numpy as np

    rows = np.frombuffer(inputs, "<f8").reshape(-1, width(spec.inputs))
    arguments, start = {}, 0
    for name, length in spec.inputs:
        block = (rows[:, start : start + length] if length else rows[:, start]).copy()
        arguments[name] = block if spec.vectorized else block[0] if length else float(block[0])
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
