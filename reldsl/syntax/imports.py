"""A model's statements with those of the files that it imports, each file once."""

import hashlib
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from reldsl.errors import Diagnostic, Fault, Frame, ModelError, Source
from reldsl.files.text import decode, misreading, read_bytes
from reldsl.messages.spelling import suggest
from reldsl.syntax import tree
from reldsl.syntax.parser import Parsed, parse
from reldsl.syntax.tokens import MAX_FILE_BYTES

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
    imported: tuple[Source, ...]
    statements: tuple[Placed, ...]
    # Of the tokens of all files.
    digest: str


class _File(NamedTuple):
    """One whose imports are being followed."""

    parsed: Parsed
    frame: Frame | None
    folder: Path
    identity: object


def with_imports(parsed: Parsed, folder: Path, path: Path | None = None) -> Whole:
    """`path` is that of the model's file, if it has one."""
    loader = _Loader(parsed.source)
    loader.follow([_File(parsed, None, folder, path and _identity(path))])
    if loader.errors:
        raise ModelError(loader.errors)
    digest = parsed.digest
    for own in loader.files.values():
        digest = hashlib.sha256(f"{digest} {own.digest}".encode()).hexdigest()
    imported = tuple(own.source for own in loader.files.values())
    return Whole(parsed.source, folder, imported, tuple(loader.statements), digest)


def _identity(path: Path) -> object:
    """The same for every path to a file, through links or in another letter case."""
    status = path.stat()
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.normcase(path.resolve())


class _Loader:
    def __init__(self, model: Source) -> None:
        self._model, self._size = model, len(model.text)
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
            else:
                if imported is not None:
                    self.follow([*chain, imported])

    def _read(self, written: tree.String, chain: list[_File]) -> _File | None:
        """None if it was read before."""
        importer, name = chain[-1], written.value.replace("\\", "/")
        path = importer.folder / name
        if not os.path.isfile(path):
            raise _missing(path, written.value)
        identity = _identity(path)
        if identity in (identities := [file.identity for file in chain]):
            circle = [file.parsed.source.name for file in chain[identities.index(identity) :]]
            names = " imports ".join(Path(own).name for own in [*circle, name])
            help = "move what they share into a file of its own"
            raise Fault(f"the imports go round in a circle: {names}", help)
        if identity in self.files:
            return None
        if len(chain) > MAX_IMPORT_DEPTH or len(self.files) >= MAX_IMPORTS:
            message = f"the imports pass the limit of {MAX_IMPORTS} files, {MAX_IMPORT_DEPTH} deep"
            raise ModelError([self._at(importer, written, message)])
        data = read_bytes(path, MAX_FILE_BYTES)
        self._size += len(data)
        if self._size > MAX_FILE_BYTES:
            message = f"with this the model is larger than the limit of {MAX_FILE_BYTES / 1e6:g} MB"
            raise ModelError([self._at(importer, written, message)])
        shown = os.path.normpath(Path(importer.parsed.source.name).parent / name)
        source = Source(shown, decode(data), misreading(data))
        use = written.span._replace(frame=importer.frame)
        frame = Frame(source, use, f"{Path(name).name} is imported here")
        try:
            self.files[identity] = parse(source)
        except ModelError as error:
            uses = self._model.uses_of(frame)
            self.errors += [replace(diagnostic, notes=uses) for diagnostic in error.diagnostics]
            self.files[identity] = Parsed(source, (), "")
        return _File(self.files[identity], frame, path.parent, identity)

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
