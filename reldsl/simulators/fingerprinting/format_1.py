"""The fingerprints under which format 1 stored runs, so that those runs are found.

Every quirk here is part of that format: a change loses users' runs.
"""

import dis
import functools
import hashlib
import json
import os
import pickle
import site
import sys
import sysconfig
import types
import uuid
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

from reldsl.problem.simulator import command_inputs
from reldsl.simulators.fingerprinting.bundle import command_files, inside, python_files
from reldsl.simulators.fingerprinting.named import local_modules
from reldsl.simulators.fingerprinting.sources import UNSEEN_FOLDERS, is_text
from reldsl.simulators.job import Job
from reldsl.support.portable import relative_name

_LOADS = ("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_NAME")
_ATTRIBUTES = ("LOAD_ATTR", "LOAD_METHOD")
_RECORDERS = ("append", "extend")


def format_1_fingerprints(job: Job) -> set[str]:
    """For the files as they are, and with either kind of line end throughout."""
    spec, folder = job.spec, Path(job.folder)
    if command_inputs(spec):
        return set()
    try:
        files = _files(job, folder)
        outside = [Path(path).read_bytes() for path in job.outside]
    except OSError:
        return set()
    function = _describe_callable(job.function) if job.function else ""

    def fingerprint(line_end: str) -> str:
        def ended(text: str) -> str:
            return text.replace("\r\n", "\n").replace("\n", line_end) if line_end else text

        def hashed(data: bytes) -> str:
            data = ended(data.decode("latin-1")).encode("latin-1") if is_text(data) else data
            return hashlib.sha256(data).hexdigest()

        templates = {name: (ended(text), codec) for name, (text, codec) in job.templates.items()}
        parts = [
            [spec.inputs, spec.outputs, spec.python, spec.vectorized, spec.command, spec.shell],
            [
                sorted(own.identity for own in spec.patterns),
                spec.version,
                sorted(templates.items()),
            ],
            [(name, hashed(data)) for name, data in sorted(files.items())],
            list(map(hashed, outside)),
            function,
        ]
        return hashlib.sha256(json.dumps(parts).encode()).hexdigest()

    return set(map(fingerprint, ("", "\n", "\r\n")))


def _files(job: Job, folder: Path) -> dict[str, bytes]:
    paths: dict[str, Path] = {}
    for name in job.spec.files:
        if not (folder / name).is_dir():
            paths[inside(name)] = folder / name
        for member in sorted((folder / name).rglob("*")):
            inner = member.relative_to(folder / name)
            if member.is_file() and UNSEEN_FOLDERS.isdisjoint(inner.parts):
                paths[(PurePosixPath(inside(name)) / inner.as_posix()).as_posix()] = member
    if job.spec.command:
        paths.update({name: folder / name for name in command_files(folder, job.spec.command)[0]})
    home = job.spec.python.rpartition(":")[0]
    for path in python_files(folder, home) if home else ():
        name = relative_name(path, folder)
        if name.startswith(".."):
            name = relative_name(path, (folder / home).parent if job.entry else folder)
        paths[inside(name)] = path
    return {name: path.read_bytes() for name, path in paths.items()}


def _describe_callable(function: Any) -> str:
    digest = hashlib.sha256()
    try:
        for part in _parts(function, {}):
            digest.update(part if isinstance(part, bytes) else part.encode("utf-8", "replace"))
            digest.update(b"\0")
    except Exception:
        # What cannot be looked into may have changed, so it matches no stored run.
        return uuid.uuid4().hex
    return digest.hexdigest()


def _is_installed(module_name: str | None) -> bool:
    module = sys.modules.get(module_name or "")
    if module is None or module_name == "__main__":
        return False
    homes = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
    return str(getattr(module, "__file__", None) or homes[0]).startswith(homes)


def _parts(value: Any, seen: dict[int, Any]) -> Iterator[str | bytes]:
    if value is None or isinstance(value, bool | int | float | complex | str | bytes):
        yield repr(value)
        return
    if id(value) in seen and not isinstance(value, tuple):
        yield "again"
        return
    seen[id(value)] = value
    yield type(value).__qualname__
    for member in _members(value):
        yield from _parts(member, seen)


def _members(value: Any) -> list[Any]:
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_names, value.co_varnames, value.co_consts]
    if isinstance(value, types.ModuleType):
        file = getattr(value, "__file__", None)
        if _is_installed(value.__name__) or not file or not os.path.isfile(file):
            return [value.__name__]
        root = Path(file).parents[value.__name__.count(".") + hasattr(value, "__path__")]
        return [path.read_bytes() for path in local_modules([Path(file)], [root])]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, property):
        return [value.fget]
    if wrapped := getattr(value, "__dict__", {}).get("__wrapped__"):
        is_own = isinstance(value, types.FunctionType) and not _is_installed(value.__module__)
        return [wrapped, *(_function_members(value) if is_own else [])]
    if isinstance(value, types.FunctionType | type):
        if _is_installed(value.__module__) and not getattr(value, "__closure__", None):
            return [value.__module__, value.__qualname__]
        if isinstance(value, types.FunctionType):
            return _function_members(value)
        own = [item for item in vars(value).items() if callable(item[1]) or item[0][:1] != "_"]
        return [value.__bases__, own]
    if not _is_installed(type(value).__module__) and hasattr(value, "__dict__"):
        return [type(value), _state(value)]
    return [hashlib.sha256(pickle.dumps(value, 5)).digest()]


def _function_members(function: types.FunctionType) -> list[Any]:
    cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
    members = [function.__code__, function.__defaults__, function.__kwdefaults__]
    for name in sorted(_names_read(function.__code__, _LOADS)[0]):
        if name in cells:
            members.append(cells[name].cell_contents)
        elif name in function.__globals__:
            members.append(function.__globals__[name])
    return members


def _names_read(code: types.CodeType, loads: tuple[str, ...]) -> tuple[set[str], set[str]]:
    """Names whose values it uses, and names that it only adds to, as with a counter or a log."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    # The load and the store of `count += 1` stand at one place in the source.
    stored_at = {step.positions for step in steps if step.opname.startswith("STORE_")}
    read, tallied = set[str](), set[str]()
    for index, step in enumerate(steps):
        if step.opname in loads:
            after = [other.opname for other in steps[index + 1 : index + 4]]
            is_tally = step.positions in stored_at or after[1:] == ["COPY", "COPY"]
            is_log = (
                steps[index + 1].argval in _RECORDERS and steps[index + 1].opname in _ATTRIBUTES
            )
            (tallied if is_tally or is_log else read).add(step.argval)
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            read |= _names_read(inner, loads)[0]
    return read, tallied - read


def _state(instance: Any) -> dict[str, Any]:
    """Its attributes, less the counters and logs of its own methods."""
    methods = [
        m for kind in type(instance).__mro__ for m in vars(kind).values() if hasattr(m, "__code__")
    ]
    uses = [_names_read(method.__code__, _ATTRIBUTES) for method in methods]
    unread = {name for _, tallied in uses for name in tallied} - {
        name for read, _ in uses for name in read
    }
    return {name: value for name, value in vars(instance).items() if name not in unread}
