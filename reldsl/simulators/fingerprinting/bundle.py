"""A simulator with a snapshot of its files: all that a run needs."""

import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from reldsl.errors import Fault, SimulatorError
from reldsl.files.text import read_template
from reldsl.problem.problem import Simulator
from reldsl.simulators.fingerprinting.named import installed_files, local_modules, module_files
from reldsl.simulators.fingerprinting.sources import files_under, is_text, place
from reldsl.simulators.job import Job, ShippedFile
from reldsl.support.command_lines import WINDOWS_PROGRAMS, first_word, spellings, split_command
from reldsl.support.portable import is_absolute, real_path, relative_name


def bundle(simulator: Simulator) -> Job:
    spec, folder = simulator.spec, Path(real_path(simulator.folder))
    try:
        # A function finds a file where it lies; a command finds it in the run's folder.
        files = {
            landing: snapshot(path)
            for name in spec.files
            for landing, path in _listed(folder / name, inside(name) if spec.command else name)
        }
        templates = {inside(name): read_template(folder / name) for name in spec.templates}
        entry, outside, unlisted = "", list[Path](), list[str]()
        if spec.python:
            home = spec.python.rpartition(":")[0]
            entry, modules = home * home.endswith(".py"), python_files(folder, home)
            for index, path in enumerate(modules):
                files[entry if entry and not index else relative_name(path, folder)] = snapshot(
                    path
                )
            outside = [] if modules else installed_files(home)
        if spec.command:
            programs, outside = command_files(folder, spec.command)
            unlisted = [
                path
                for path in _as_windows_finds(folder, spec.command)
                if path not in {*files, *programs}
            ]
            files.update({name: snapshot(folder / name) for name in (*programs, *unlisted)})
    except (OSError, Fault) as error:
        raise SimulatorError(f"simulator '{spec.name}': cannot read its files: {error}") from None
    paths = tuple(place(str(path)) for path in outside)
    return Job(spec, str(folder), entry, files, templates, paths, simulator.function, (*unlisted,))


def inside(name: str) -> str:
    """Where a file lands in a run's folder: one from outside the model's keeps only its name."""
    path = PurePosixPath(name)
    return path.name if is_absolute(name) or ".." in path.parts else name


def snapshot(path: Path) -> ShippedFile:
    return ShippedFile(path.read_bytes(), os.access(path, os.X_OK), place(str(path)))


def _listed(path: Path, name: str) -> Iterator[tuple[str, Path]]:
    if not path.is_dir():
        yield name, path
        return
    for member in map(Path, files_under(str(path))):
        yield (PurePosixPath(name) / member.relative_to(path).as_posix()).as_posix(), member


def command_files(folder: Path, command: str) -> tuple[list[str], list[Path]]:
    """The program, if a relative path names it, and the scripts that a full path names."""
    try:
        words = split_command(command)
    except ValueError:
        return [], []
    written = words[0].replace("\\", "/")
    program = str(PurePosixPath(written))
    is_own = "/" in written and inside(program) == program and (folder / program).is_file()
    named = [Path(word) for word in words if os.path.isabs(word) and os.path.isfile(word)]
    return [program] * is_own, [path for path in named if _is_script(path)]


def _as_windows_finds(folder: Path, command: str) -> list[str]:
    """The program beside the model that the first word names without a folder or an ending."""
    names = map(str, map(PurePosixPath, spellings(first_word(command).replace("\\", "/"))))
    programs = (name for name in names if name.casefold().endswith(WINDOWS_PROGRAMS))
    return [name for name in programs if inside(name) == name and os.path.isfile(folder / name)][:1]


def _is_script(path: Path) -> bool:
    with path.open("rb") as file:
        return is_text(file.read(4096))


def python_files(folder: Path, home: str) -> list[Path]:
    """The function's file and the local modules that it imports by name; none if it is installed."""
    if home.endswith(".py"):
        return local_modules([folder / home], [(folder / home).parent, folder])
    return local_modules(list(module_files(folder, home.split("."))), [folder])
