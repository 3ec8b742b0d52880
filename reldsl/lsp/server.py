"""The protocol. Models are compiled on one thread of their own, so a slow one does not stop the typing."""

import asyncio
import gc
import logging
import os
import signal
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeVar

from lsprotocol import types
from pygls.exceptions import JsonRpcException
from pygls.lsp.server import LanguageServer
from pygls.uris import to_fs_path

from reldsl._version import __version__
from reldsl.errors import Fault, Span
from reldsl.language.syntax.formatter import format_pieces
from reldsl.language.syntax.half_typed import pieces_of
from reldsl.language.syntax.tokens import MAX_FILE_BYTES
from reldsl.lsp import navigation, renaming
from reldsl.lsp.analysis import Analysis, diagnostics_in
from reldsl.lsp.buffer import LINE_END, Buffer
from reldsl.lsp.completion import Completion
from reldsl.lsp.hover import hover
from reldsl.lsp.navigation import flattened, outline
from reldsl.lsp.workspace import Workspace

_Answer = TypeVar("_Answer")

# Completion waits this many seconds for a model to compile, and then offers its last known names.
_PATIENCE = 0.5
# Between collections of garbage; compiling a long model makes about so many.
_NEW_OBJECTS = 20_000
# What models import, read or name. Any file at all would wake the server for each run of a simulator.
_WATCHED = "**/*.{rel,csv,tsv,xlsx,py}"


class _Refusal(JsonRpcException):
    CODE = types.LSPErrorCodes.RequestFailed


class Server(LanguageServer):
    def __init__(self) -> None:
        # Models are short, and whole texts cannot fall out of step.
        sync = types.TextDocumentSyncKind.Full
        super().__init__("reldsl", __version__, text_document_sync_kind=sync)
        self._compiler = ThreadPoolExecutor(1, "compiler")
        self.buffers: dict[str, Buffer] = {}
        # The analysis behind the diagnostics that each open file shows.
        self.shown: dict[str, Analysis] = {}
        self._changes = 0
        # The notices of its end that the editor has sent.
        self.endings: set[str] = set()
        # The event loop holds a task only weakly.
        self._running: set[asyncio.Future[None]] = set()

    @cached_property
    def _models(self) -> Workspace:
        return Workspace(self.workspace.position_codec, ())

    def buffer(self, params: Any) -> Buffer:
        uri = params.text_document.uri
        if uri not in self.buffers:
            raise _Refusal(f"{uri} is not open")
        return self.buffers[uri]

    def ask(self, question: Callable[[Workspace], _Answer]) -> "asyncio.Future[_Answer]":
        """About the files as they are now, once the questions before it are answered."""
        uris = [folder.uri for folder in self.workspace.folders.values()] or [
            self.workspace.root_uri
        ]
        folders = [path for uri in uris if uri and (path := _path(uri))]
        models, buffers = self._models, dict(self.buffers)

        def answer() -> _Answer:
            models.open, models.folders = buffers, folders
            try:
                return question(models)
            except Fault as fault:
                raise _Refusal("; ".join(filter(None, (fault.message, fault.help)))) from None

        return asyncio.get_running_loop().run_in_executor(self._compiler, answer)

    def take_in(self, uri: str) -> None:
        document = self.workspace.get_text_document(uri)
        codec = self.workspace.position_codec
        self.buffers[uri] = Buffer(uri, _path(uri), document.source, codec, document.version)

    def check_soon(self, first: str = "", is_disk_changed: bool = False) -> None:
        self._changes += 1
        if is_disk_changed:
            self.ask(Workspace.forget)
        task = asyncio.ensure_future(self._publish(first, self._changes))
        self._running.add(task)
        task.add_done_callback(self._running.discard)

    async def _publish(self, first: str, change: int) -> None:
        """The diagnostics of each open file whose analysis is new, unless more is typed meanwhile."""

        def diagnose(uri: str, models: Workspace) -> tuple[Analysis, list[types.Diagnostic]] | None:
            if change != self._changes:
                return None
            analysis = models.context(models.open[uri])
            return analysis, diagnostics_in(models.open[uri], analysis)

        for uri in sorted(self.buffers, key=lambda other: other != first):
            found = await self.ask(partial(diagnose, uri))
            if found is None or change != self._changes:
                return
            if found[0] is not self.shown.get(uri):
                self.shown[uri], version = found[0], self.buffers[uri].version
                params = types.PublishDiagnosticsParams(uri, found[1], version)
                self.text_document_publish_diagnostics(params)

    def can(self, *path: str) -> Any:
        """What the editor says of itself, or None."""
        found: Any = self.client_capabilities
        for name in path:
            found = getattr(found, name, None)
        return found


def _path(uri: str) -> Path | None:
    path = to_fs_path(uri) if uri.startswith("file:") else None
    return Path(path) if path else None


server = Server()


@server.feature(types.INITIALIZED)
def _watch(_params: types.InitializedParams) -> None:
    if server.can("workspace", "did_change_watched_files", "dynamic_registration"):
        options = types.DidChangeWatchedFilesRegistrationOptions(
            [types.FileSystemWatcher(_WATCHED)]
        )
        watcher = types.Registration("files", types.WORKSPACE_DID_CHANGE_WATCHED_FILES, options)
        server.client_register_capability(types.RegistrationParams([watcher]))


@server.feature(types.TEXT_DOCUMENT_DID_OPEN)
def _opened(params: types.DidOpenTextDocumentParams) -> None:
    server.take_in(params.text_document.uri)
    server.check_soon(params.text_document.uri, is_disk_changed=True)


@server.feature(types.TEXT_DOCUMENT_DID_CHANGE)
def _changed(params: types.DidChangeTextDocumentParams) -> None:
    server.take_in(params.text_document.uri)
    server.check_soon(params.text_document.uri)


@server.feature(types.TEXT_DOCUMENT_DID_CLOSE)
def _closed(params: types.DidCloseTextDocumentParams) -> None:
    uri = params.text_document.uri
    server.buffers.pop(uri, None)
    server.shown.pop(uri, None)
    server.text_document_publish_diagnostics(types.PublishDiagnosticsParams(uri, []))
    server.check_soon()


@server.feature(types.TEXT_DOCUMENT_DID_SAVE)
def _saved(params: types.DidSaveTextDocumentParams) -> None:
    server.check_soon(params.text_document.uri, is_disk_changed=True)


@server.feature(types.WORKSPACE_DID_CHANGE_WATCHED_FILES)
def _disk_changed(_params: types.DidChangeWatchedFilesParams) -> None:
    server.check_soon(is_disk_changed=True)


@server.feature(types.TEXT_DOCUMENT_HOVER)
async def _hover(params: types.HoverParams) -> types.Hover | None:
    buffer = server.buffer(params)
    offset, formats = (
        buffer.offset(params.position),
        server.can("text_document", "hover", "content_format"),
    )
    is_markdown = types.MarkupKind.Markdown in (formats or ())
    return await server.ask(
        lambda models: hover(models.context(buffer), buffer, offset, is_markdown)
    )


@server.feature(types.TEXT_DOCUMENT_DEFINITION)
async def _definition(params: types.DefinitionParams) -> types.Location | None:
    buffer = server.buffer(params)
    offset = buffer.offset(params.position)
    return await server.ask(lambda models: navigation.definition(models, buffer, offset))


@server.feature(types.TEXT_DOCUMENT_REFERENCES)
async def _references(params: types.ReferenceParams) -> list[types.Location]:
    buffer = server.buffer(params)
    offset = buffer.offset(params.position)
    found = await server.ask(lambda models: navigation.everywhere(models, buffer, offset))
    return [*map(navigation.location, found[not params.context.include_declaration :])]


@server.feature(types.TEXT_DOCUMENT_PREPARE_RENAME)
async def _prepare_rename(params: types.PrepareRenameParams) -> types.Range | None:
    buffer = server.buffer(params)
    if (word := buffer.word_at(buffer.offset(params.position))) is None:
        return None
    symbol = await server.ask(
        lambda models: navigation.symbol_at(models.context(buffer), buffer, word)
    )
    return buffer.range(word) if symbol else None


@server.feature(types.TEXT_DOCUMENT_RENAME)
async def _rename(params: types.RenameParams) -> types.WorkspaceEdit:
    buffer = server.buffer(params)
    offset = buffer.offset(params.position)
    edit, warning = await server.ask(
        lambda models: renaming.rename(models, buffer, offset, params.new_name)
    )
    if warning:
        server.window_show_message(types.ShowMessageParams(types.MessageType.Warning, warning))
    return edit


@server.feature(
    types.TEXT_DOCUMENT_COMPLETION, types.CompletionOptions(trigger_characters=["~", "(", "[", '"'])
)
async def _completion(params: types.CompletionParams) -> list[types.CompletionItem]:
    buffer = server.buffer(params)
    completion = Completion(buffer, params.position)
    known = server.shown.get(buffer.uri)
    if not completion.needs_names or (known and completion.is_served_by(known)):
        return completion.items(known)
    fresh = server.ask(lambda models: completion.items(models.context(buffer)))
    with suppress(TimeoutError):
        return await asyncio.wait_for(fresh, _PATIENCE if known else None)
    return completion.items(known)


@server.feature(types.TEXT_DOCUMENT_DOCUMENT_SYMBOL)
async def _outline(
    params: types.DocumentSymbolParams,
) -> list[types.DocumentSymbol] | list[types.SymbolInformation]:
    buffer = server.buffer(params)
    symbols = await server.ask(lambda _: outline(buffer))
    takes_tree = server.can(
        "text_document", "document_symbol", "hierarchical_document_symbol_support"
    )
    return symbols if takes_tree else flattened(buffer.uri, symbols)


def _tidied(buffer: Buffer) -> str | None:
    if len(buffer.written) > MAX_FILE_BYTES or buffer.parsed.errors:
        return None
    return format_pieces([*pieces_of(buffer.source)])


@server.feature(types.TEXT_DOCUMENT_FORMATTING)
async def _format(params: types.DocumentFormattingParams) -> list[types.TextEdit] | None:
    buffer = server.buffer(params)
    tidy = await server.ask(lambda _: _tidied(buffer))
    if tidy is None:
        return None
    if tidy == buffer.source.text:
        return []
    line_end = LINE_END.search(buffer.written)
    whole = buffer.range(Span(0, len(buffer.written) + len(buffer.source.text)))
    return [types.TextEdit(whole, tidy.replace("\n", line_end[0] if line_end else "\n"))]


@server.feature(types.SHUTDOWN)
def _shut_down(_: None) -> None:
    server.endings.add(types.SHUTDOWN)


@server.feature(types.EXIT)
def _exit(_: None) -> None:
    server.endings.add(types.EXIT)


def serve() -> int:
    """Gives the exit status that the protocol asks for, which pygls drops.

    The protocol gets the standard streams to itself: no library can print into it or read from it.
    """
    incoming, outgoing = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    with open(os.devnull) as nothing:
        os.dup2(nothing.fileno(), 0)
    # There is nothing to save, and an orderly end would wait for the editor's next line.
    for ending in (signal.SIGINT, signal.SIGTERM):
        signal.signal(ending, signal.SIG_DFL)
    logging.basicConfig(level=logging.WARNING, stream=sys.stderr)
    # A full collection of the libraries' objects would stall one keystroke in ten by 0.1 s.
    gc.freeze()
    gc.set_threshold(_NEW_OBJECTS)
    # Each step of an answer would else wait 5 ms for the compiler's thread to let go.
    sys.setswitchinterval(0.001)
    server.start_io(incoming, outgoing)
    return int(server.endings == {types.EXIT})
