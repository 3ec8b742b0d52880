"""A simulator with a snapshot of its files: all that a run needs, and its fingerprint."""

import hashlib
import json
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from reldsl.errors import Fault, SimulatorError
from reldsl.evaluation.fingerprinting.callables import describe_callable
from reldsl.evaluation.fingerprinting.imports import installed_files, local_modules, module_files
from reldsl.evaluation.job import Job, ShippedFile
from reldsl.files.text import read_template
from reldsl.portable import is_absolute, relative_name, split_command
from reldsl.problem.problem import Simulator


def bundle(simulator: Simulator, folder: Path) -> Job:
    spec = simulator.spec
    try:
        files = dict(pair for name in spec.files for pair in _listed(folder, name))
        templates = {_inside(name): read_template(folder / name) for name in spec.templates}
        entry, outside = "", list[Path]()
        if spec.python:
            entry, modules, outside = _python_files(folder, spec.python.rpartition(":")[0])
            files.update(modules)
        if spec.command:
            outside = _command_files(folder, spec.command, files)
        parts = [
            [spec.inputs, spec.outputs, spec.python, spec.vectorized, spec.command, spec.shell],
            [sorted(spec.patterns), spec.version, sorted(templates.items())],
            [(name, _hash(file.data)) for name, file in sorted(files.items())],
            [_hash(path.read_bytes()) for path in outside],
            describe_callable(simulator.function) if simulator.function else "",
        ]
    except (OSError, Fault) as error:
        raise SimulatorError(f"simulator '{spec.name}': cannot read its files: {error}") from None
    fingerprint = _hash(json.dumps(parts).encode())
    return Job(
        spec, fingerprint, str(folder.absolute()), entry, files, templates, simulator.function
    )


def _hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _inside(name: str) -> str:
    """Where a file lands in a run's folder: one from outside the model's keeps only its name."""
    path = PurePosixPath(name)
    return path.name if is_absolute(name) or ".." in path.parts else name


def _snapshot(path: Path) -> ShippedFile:
    return ShippedFile(path.read_bytes(), os.access(path, os.X_OK), str(path.absolute()))


def _listed(folder: Path, name: str) -> Iterator[tuple[str, ShippedFile]]:
    path = folder / name
    if not path.is_dir():
        yield _inside(name), _snapshot(path)
        return
    for member in sorted(path.rglob("*")):
        inner = member.relative_to(path)
        if member.is_file() and not {".reldsl", ".git", "__pycache__"}.intersection(inner.parts):
            yield (PurePosixPath(_inside(name)) / inner.as_posix()).as_posix(), _snapshot(member)


def _command_files(folder: Path, command: str, files: dict[str, ShippedFile]) -> list[Path]:
    """Adds a program named by a relative path to `files`; returns scripts named by a full one."""
    try:
        words = split_command(command)
    except ValueError:
        return []
    written = words[0].replace("\\", "/")
    program = PurePosixPath(written)
    if "/" in written and _inside(str(program)) == str(program) and (folder / program).is_file():
        files[str(program)] = _snapshot(folder / program)
    named = [Path(word) for word in words if os.path.isabs(word) and os.path.isfile(word)]
    return [path for path in named if _is_text(path)]


def _is_text(path: Path) -> bool:
    with path.open("rb") as file:
        return b"\0" not in file.read(4096)


def _python_files(folder: Path, home: str) -> tuple[str, dict[str, ShippedFile], list[Path]]:
    """The entry file's name, the local modules it reaches, and an installed module's files."""
    if home.endswith(".py"):
        roots = [(folder / home).parent, folder]
        found = local_modules([folder / home], roots)
    else:
        roots = [folder]
        found = local_modules(list(module_files(folder, home.split("."))), roots)
        if not found:
            return "", {}, installed_files(home)
    files = {}
    for path in found:
        name = relative_name(path, folder)
        if name.startswith(".."):
            name = relative_name(path, roots[0])
        files[_inside(name)] = _snapshot(path)
    return (next(iter(files)) if home.endswith(".py") else ""), files, []
