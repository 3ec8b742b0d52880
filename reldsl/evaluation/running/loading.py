"""Loads a simulator's function in a worker, with its files as they were when the solve began."""

import builtins
import functools
import importlib
import importlib.machinery
import importlib.util
import io
import os
import pickle
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

from reldsl.evaluation.fingerprinting.sources import Sighting, place, split
from reldsl.evaluation.fingerprinting.watch import Watch, unwatched
from reldsl.evaluation.job import Job, Packed, SetUpError
from reldsl.evaluation.running.functions import describe_error
from reldsl.runtime.portable import is_absolute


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
