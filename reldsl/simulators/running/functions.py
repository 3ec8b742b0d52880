"""Loads and calls a simulator that is a Python function."""

import builtins
import functools
import importlib
import importlib.machinery
import importlib.util
import inspect
import io
import math
import os
import pickle
import sys
import tempfile
import time
import traceback
import types
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from reldsl.problem.simulator import SimulatorSpec, width
from reldsl.simulators.fingerprinting.sources import Sighting, place, split
from reldsl.simulators.fingerprinting.watch import Watch, unwatched
from reldsl.simulators.job import (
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
from reldsl.simulators.running.faults import is_full, reconsidered, system_error_in
from reldsl.support.portable import IS_WINDOWS, is_absolute


def describe_error(error: BaseException) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    ours = (os.path.dirname(__file__), "<frozen")
    users = [frame for frame in frames if not frame.filename.startswith(ours)]
    where = f" ({Path(users[-1].filename).name}, line {users[-1].lineno})" if users else ""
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
    """A run's error, and whether the file that it missed may be an input."""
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
    """The items of a number, or of any sequence that runs one way: a row, a column, an OpenTURNS point."""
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


# --- Loads a simulator's function in a worker, with its files as they were when the solve began.


def load(
    job: Job, scratch: Path, tell: Callable[[Sighting], None]
) -> tuple[Callable[..., Any], Watch]:
    """Changes the folder, import path and `open` of the process, so only a worker may call it."""
    scratch = scratch.resolve()
    folder = _unpack(job, scratch / "files") if job.is_remote else Path(job.folder)
    if job.is_remote:
        tell = _in_clients_terms(tell, job, folder, scratch)
    watch = Watch(str(folder), tell)
    _serve_snapshot(job, scratch / "served", watch)
    if job.is_remote or job.spec.python:
        os.chdir(folder)
    if job.function is not None:
        return _unpacked(job.function), watch
    sys.path.insert(0, str(folder))
    try:
        with watch.watching(is_run=False):
            return _imported(job, folder), watch
    except (Exception, SystemExit) as error:
        raise SetUpError(f"cannot load {job.spec.python}: {describe_error(error)}") from None


def _imported(job: Job, folder: Path) -> Any:
    home, _, name = job.spec.python.rpartition(":")
    if job.entry:
        path = folder / _landing(job.entry) if job.is_remote else Path(job.files[job.entry].origin)
        sys.path.insert(0, str(path.parent))
        spec = importlib.util.spec_from_file_location(path.stem, path)
        assert spec is not None and spec.loader is not None
        module = importlib.util.module_from_spec(spec)
        sys.modules.setdefault(path.stem, module)
        spec.loader.exec_module(module)
    else:
        module = importlib.import_module(home)
    return functools.reduce(getattr, name.split("."), module)


def _landing(name: str) -> str:
    return "_" + name.replace(":", "") if is_absolute(name) else name


def _unpack(job: Job, root: Path) -> Path:
    """Deep enough that ../data/k.txt is where the function looks for it."""
    depth = max((name.split("/").count("..") for name in job.files), default=0)
    folder = root.joinpath(*job.folder.replace("\\", "/").replace(":", "").split("/")[-depth - 1 :])
    folder.mkdir(parents=True)
    for name, file in job.files.items():
        file.write(Path(os.path.normpath(folder / _landing(name))))
    return folder


def _in_clients_terms(
    tell: Callable[[Sighting], None], job: Job, folder: Path, scratch: Path
) -> Callable[[Sighting], None]:
    origins = {os.path.normpath(folder / _landing(n)): f.origin for n, f in job.files.items()}

    def translated(sighting: Sighting) -> None:
        prefix, path = split(sighting.source)
        if path in origins:
            path = origins[path]
        elif Path(path).is_relative_to(scratch):
            path = os.path.normpath(os.path.join(job.folder, os.path.relpath(path, folder)))
        tell(sighting._replace(source=prefix + path))

    return translated


def _serve_snapshot(job: Job, spare: Path, watch: Watch) -> None:
    """A module or a listed file that is edited during the solve is still read as it was."""
    files = {file.origin: file for file in job.files.values()}
    loader = importlib.machinery.SourceFileLoader
    usual_code, usual_open = loader.get_code, builtins.open

    def get_code(self: Any, name: str) -> Any:
        if (file := files.get(place(self.path))) is None:
            return usual_code(self, name)
        watch.note_served(file.origin, is_data=False)
        return self.source_to_code(file.data, self.path)

    @functools.cache
    def copy_of(path: str) -> Path:
        copy = spare / str(list(files).index(path))
        files[path].write(copy)
        return copy

    @functools.wraps(usual_open)
    def open(file: Any, mode: str = "r", *arguments: Any, **options: Any) -> Any:
        is_reading = isinstance(file, str | os.PathLike) and set(mode) <= set("rbt")
        path = place(os.fsdecode(file)) if is_reading and watch.is_watching else ""
        # What the run itself or a program of its may have written is read where it lies.
        if path not in files or path in watch.written or watch.is_own(path) or watch.programs:
            return usual_open(file, mode, *arguments, **options)
        watch.note_served(path, is_data=True)
        with unwatched():
            stream: Any = usual_open(copy_of(path), mode, *arguments, **options)
        binary = getattr(stream, "buffer", stream)
        getattr(binary, "raw", binary).name = os.fspath(file)
        return stream

    setattr(loader, "get_code", get_code)  # noqa: B010
    if job.spec.files:
        builtins.open = io.open = open


def _unpacked(function: Callable[..., Any] | Packed) -> Any:
    if not isinstance(function, Packed):
        return function
    function, spaces = pickle.loads(function.data)
    for module, attributes in spaces:
        vars(module).update(attributes)
    return function


def module_to_overlay(name: str) -> types.ModuleType:
    try:
        return importlib.import_module(name)
    except Exception:
        parent, _, last = name.rpartition(".")
        module = sys.modules[name] = types.ModuleType(name)
        module.__path__ = []
        if parent:
            setattr(module_to_overlay(parent), last, module)
        return module


def module_space(name: str) -> dict[str, Any]:
    return vars(module_to_overlay(name))


def with_cache(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)
