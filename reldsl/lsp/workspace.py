"""The open files, the files on disk behind them, and which of them import which."""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from pygls.uris import from_fs_path
from pygls.workspace import PositionCodec

from reldsl.errors import Fault
from reldsl.files.text import as_saved, read_bytes
from reldsl.language.syntax.tokens import MAX_FILE_BYTES
from reldsl.lsp.analysis import Analysis
from reldsl.lsp.buffer import Buffer

# Walking this many takes about a second. An editor may be opened on a whole home folder.
MAX_FOLDERS = 20_000
_SKIPPED_FOLDERS = {"node_modules", "__pycache__", "site-packages"}


def _identity(path: Path) -> str:
    return os.path.normcase(os.path.realpath(path))


class Workspace:
    """The files of an editor, for one thread at a time."""

    def __init__(self, codec: PositionCodec, folders: Iterable[Path]) -> None:
        self._codec, self.folders = codec, [*folders]
        self.open: dict[str, Buffer] = {}
        self._on_disk: dict[str, tuple[object, Buffer]] = {}
        self._analyses: dict[str, Analysis] = {}
        self._model_files: dict[Path, list[Path] | None] = {}

    def forget(self) -> None:
        """Drops the analyses after a change on disk, which may be to a table or template that a model reads."""
        self._analyses.clear()
        self._model_files.clear()

    def with_edits(self, edited: Iterable[Buffer]) -> "Workspace":
        trial = Workspace(self._codec, self.folders)
        trial.open = self.open | {buffer.uri: buffer for buffer in edited}
        trial._on_disk = self._on_disk
        return trial

    def find(self, path: Path) -> Buffer:
        """What the editor holds, saved or not; else what is on disk."""
        identity = _identity(path)
        for buffer in self.open.values():
            if buffer.path and _identity(buffer.path) == identity:
                return buffer
        try:
            status = path.stat()
        except OSError as error:
            raise Fault(f"cannot read '{path}': {error.strerror}") from None
        stamp = status.st_mtime_ns, status.st_ctime_ns, status.st_size
        if identity not in self._on_disk or self._on_disk[identity][0] != stamp:
            plain = Path(os.path.normpath(path))
            path = plain if _identity(plain) == identity else Path(os.path.realpath(path))
            text = as_saved(read_bytes(path, MAX_FILE_BYTES))
            uri = from_fs_path(str(path)) or path.as_uri()
            self._on_disk[identity] = stamp, Buffer(uri, path, text, self._codec)
        return self._on_disk[identity][1]

    def analysis(self, buffer: Buffer) -> Analysis:
        known = self._analyses.get(buffer.uri)
        if known is None or known.root is not buffer or not self._is_current(known):
            folder = self.folders[0] if self.folders else Path.cwd()
            known = self._analyses[buffer.uri] = Analysis(buffer, folder, self.find)
        return known

    def _is_current(self, analysis: Analysis) -> bool:
        imported = [buffer for buffer in analysis.buffers.values() if buffer is not analysis.root]
        try:
            return all(buffer.path and self.find(buffer.path) is buffer for buffer in imported)
        except Fault:
            return False

    def context(self, buffer: Buffer) -> Analysis:
        """A file for importing may use names that it leaves to its importers; it is then read as a
        part of one of them."""
        alone = self.analysis(buffer)
        if not alone.is_model and alone.error_count > alone.syntax_error_count:
            with suppress(Fault):
                return next((i for i in self.importers(buffer) if i.is_model), alone)
        return alone

    def importers(self, buffer: Buffer) -> Iterator[Analysis]:
        """The analyses of the files that import it, directly or not; the open ones first."""
        seen = {buffer}
        for other in self._candidates(buffer):
            if other not in seen and "import" in other.written:
                seen.add(other)
                if (analysis := self.analysis(other)).includes(buffer):
                    yield analysis

    def _candidates(self, buffer: Buffer) -> Iterator[Buffer]:
        yield from [*self.open.values()]
        if buffer.path is None:
            return
        is_inside = any(buffer.path.is_relative_to(folder) for folder in self.folders)
        for folder in [*self.folders, *[buffer.path.parent] * (not is_inside)]:
            for path in self._models_under(folder):
                # Files of other programs end in .rel too.
                with suppress(Fault):
                    yield self.find(path)

    def _models_under(self, top: Path) -> list[Path]:
        if top not in self._model_files:
            self._model_files[top] = _walk(top)
        if (found := self._model_files[top]) is None:
            message = f"{top} has more than the limit of {MAX_FOLDERS:,} folders to search"
            raise Fault(message, "open the folder of the models instead")
        return found

    def rescan(self) -> None:
        """Looks for new files, of which not every editor tells."""
        self._model_files.clear()


def is_model_file(name: str) -> bool:
    return name.casefold().endswith(".rel")


def _walk(top: Path) -> list[Path] | None:
    """The model files below a folder; None if there are too many folders."""
    found: list[Path] = []
    for count, (folder, inner, files) in enumerate(os.walk(top)):
        if count >= MAX_FOLDERS:
            return None
        inner[:] = sorted(name for name in inner if name[0] != "." and name not in _SKIPPED_FOLDERS)
        found += [Path(folder, name) for name in sorted(files) if is_model_file(name)]
    return [path for path in found if path.is_file()]
