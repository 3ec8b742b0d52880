"""A model's statements with those of the files that it imports, each file once."""

import hashlib
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from reldsl.errors import Diagnostic, Fault, Frame, ModelError, Source
from reldsl.files.text import decode, misreading, read_bytes
from reldsl.language.syntax import tree
from reldsl.language.syntax.parser import Parsed, parse_what_can_be
from reldsl.language.syntax.tokens import MAX_FILE_BYTES
from reldsl.support.messages import suggest

MAX_IMPORTS = 200
MAX_IMPORT_DEPTH = 30


class Placed(NamedTuple):
    statement: tree.Statement
    # None in the model's own file.
    frame: Frame | None
    # That of its file, to which the paths in it are relative.
    folder: Path


@dataclass(frozen=True)
class Whole:
    source: Source
    folder: Path
    imported: tuple[Parsed, ...]
    statements: tuple[Placed, ...]
    # Of the tokens of all files.
    digest: str
    # Of the imports, and of the syntax of each file.
    errors: tuple[Diagnostic, ...] = ()
    # Whether each import found its file.
    is_complete: bool = True


# From an imported file's path and the name to show it under.
Opener = Callable[[Path, str], Parsed]


class _File(NamedTuple):
    """One whose imports are being followed."""

    parsed: Parsed
    frame: Frame | None
    folder: Path
    identity: object


def with_imports(parsed: Parsed, folder: Path, path: Path | None = None) -> Whole:
    """`path` is that of the model's file, if it has one."""
    whole = follow_imports(parsed, folder, path, _from_disk)
    if whole.errors:
        raise ModelError(whole.errors)
    return whole


def follow_imports(parsed: Parsed, folder: Path, path: Path | None, opener: Opener) -> Whole:
    """It goes on after an error, unless that is a limit of size."""
    loader = _Loader(parsed.source, opener)
    loader.errors += parsed.errors
    loader.follow([_File(parsed, None, folder, path and _identity(path))])
    digest = parsed.digest
    for file in loader.files.values():
        digest = hashlib.sha256(f"{digest} {file.digest}".encode()).hexdigest()
    parts = (*loader.files.values(),), (*loader.statements,), digest, (*loader.errors,)
    return Whole(parsed.source, folder, *parts, loader.is_complete)


def _from_disk(path: Path, shown: str) -> Parsed:
    data = read_bytes(path, MAX_FILE_BYTES)
    return parse_what_can_be(Source(shown, decode(data), misreading(data)))


def _identity(path: Path) -> object:
    """What is the same for every path to a file, through links or in another letter case."""
    status = path.stat()
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.normcase(path.resolve())


class _Loader:
    def __init__(self, model: Source, opener: Opener) -> None:
        self._model, self._size, self._opener = model, len(model.text), opener
        self.is_complete = True
        self.files: dict[object, Parsed] = {}
        self.statements: list[Placed] = []
        self.errors: list[Diagnostic] = []

    def follow(self, chain: list[_File]) -> None:
        file = chain[-1]
        for statement in file.parsed.statements:
            if not isinstance(statement, tree.Import):
                self.statements.append(Placed(statement, file.frame, file.folder))
                continue
            span = statement.file.span._replace(frame=file.frame)
            try:
                imported = self._read(statement.file, chain)
            except Fault as fault:
                self.errors.append(self._model.diagnose(span, fault.message, fault.help))
                self.is_complete = False
            else:
                if imported is not None:
                    self.follow([*chain, imported])

    def _read(self, written: tree.String, chain: list[_File]) -> _File | None:
        """The imported file; None if it was read before."""
        importer, name = chain[-1], written.value.replace("\\", "/")
        path = importer.folder / name
        if not os.path.isfile(path):
            raise _missing(path, written.value)
        identity = _identity(path)
        if identity in (identities := [file.identity for file in chain]):
            circle = [file.parsed.source.name for file in chain[identities.index(identity) :]]
            names = " imports ".join(Path(file).name for file in [*circle, name])
            help = "move what they share into a file of its own"
            raise Fault(f"the imports go round in a circle: {names}", help)
        if identity in self.files:
            return None
        if len(chain) > MAX_IMPORT_DEPTH or len(self.files) >= MAX_IMPORTS:
            message = f"the imports pass the limit of {MAX_IMPORTS} files, {MAX_IMPORT_DEPTH} deep"
            raise ModelError([self._at(importer, written, message)])
        self._size += path.stat().st_size
        if self._size > MAX_FILE_BYTES:
            message = f"with this the model is larger than the limit of {MAX_FILE_BYTES / 1e6:g} MB"
            raise ModelError([self._at(importer, written, message)])
        shown = os.path.normpath(Path(importer.parsed.source.name).parent / name)
        parsed = self.files[identity] = self._opener(path, shown)
        use = written.span._replace(frame=importer.frame)
        frame = Frame(parsed.source, use, f"{Path(name).name} is imported here")
        self.errors += [replace(error, notes=self._model.uses_of(frame)) for error in parsed.errors]
        return _File(parsed, frame, path.parent, identity)

    def _at(self, file: _File, written: tree.String, message: str) -> Diagnostic:
        span = written.span._replace(frame=file.frame)
        return self._model.diagnose(span, message, "import only what the model uses")


def _missing(path: Path, name: str) -> Fault:
    if os.path.exists(path):
        return Fault(f"'{name}' is not a file", 'name a model file, as in "steel.rel"')
    beside = (
        sorted(os.listdir(path.parent))
        if os.access(path.parent, os.R_OK) and os.path.isdir(path.parent)
        else []
    )
    help = suggest(path.name, beside, "paths are relative to the importing file")
    if f"{path.name}.rel" in beside:
        help = f"did you mean '{path.name}.rel'?"
    return Fault(f"there is no file '{name}'", help)
