"""An editor for the tests: pytest-lsp's client, talking to `reldsl lsp` over its standard streams."""

import asyncio
import re
from urllib.parse import unquote

from lsprotocol import types
from pytest_lsp import client_capabilities

CURSOR = "‸"
_UNIT_BYTES = {"utf-8": ("utf-8", 1), "utf-16": ("utf-16-le", 2), "utf-32": ("utf-32-le", 4)}


async def start(client, name, folder):
    folders = [types.WorkspaceFolder(folder.as_uri(), folder.name)]
    params = types.InitializeParams(client_capabilities(name), workspace_folders=folders)
    client.feature(types.CLIENT_REGISTER_CAPABILITY)(lambda params: None)
    client.versions, client.published = {}, {}

    # pytest-lsp keeps the diagnostics, but not the version that they belong to.
    client.protocol.fm.features.pop(types.TEXT_DOCUMENT_PUBLISH_DIAGNOSTICS)

    @client.feature(types.TEXT_DOCUMENT_PUBLISH_DIAGNOSTICS)
    def keep(params):
        client.published[params.uri] = params

    client.encoding = (await client.initialize_session(params)).capabilities.position_encoding


class Editor:
    def __init__(self, client, folder):
        self.client, self.folder, self.texts = client, folder, {}
        self._codec, self._width = _UNIT_BYTES[client.encoding]
        client.messages.clear()

    def uri(self, name):
        return name if ":" in name else (self.folder / name).as_uri()

    def type(self, text, name="model.rel"):
        """Opens or changes the file. Gives the parameters of a request at the cursor."""
        uri, before = self.uri(name), text.partition(CURSOR)[0]
        text, version = text.replace(CURSOR, ""), self.client.versions.get(uri, 0) + 1
        if uri in self.texts:
            change = types.TextDocumentContentChangeWholeDocument(text)
            document = types.VersionedTextDocumentIdentifier(version, uri)
            self.client.text_document_did_change(
                types.DidChangeTextDocumentParams(document, [change])
            )
        else:
            item = types.TextDocumentItem(uri, "rel", version, text)
            self.client.text_document_did_open(types.DidOpenTextDocumentParams(item))
        self.texts[uri], self.client.versions[uri] = text, version
        lines = re.split(r"\r\n|\n", before)
        position = types.Position(len(lines) - 1, len(lines[-1].encode(self._codec)) // self._width)
        return {"text_document": types.TextDocumentIdentifier(uri), "position": position}

    def close(self, *names):
        for uri in [*map(self.uri, names)] or [*self.texts]:
            del self.texts[uri]
            document = types.TextDocumentIdentifier(uri)
            self.client.text_document_did_close(types.DidCloseTextDocumentParams(document))

    async def diagnostics(self, name="model.rel", until=lambda found: True):
        uri = self.uri(name)
        async with asyncio.timeout(60):
            while True:
                last = self.client.published.get(uri)
                if last and last.version == self.client.versions[uri] and until(last.diagnostics):
                    return [*last.diagnostics]
                await asyncio.sleep(0.002)

    async def faults(self, text, name="model.rel"):
        """The first line of each diagnostic, and the text that it marks."""
        self.type(text, name)
        found = await self.diagnostics(name)
        return [
            (own.message.split("\n")[0], self.marked(self.uri(name), own.range)) for own in found
        ]

    async def hover(self, text, name="model.rel"):
        found = await self.client.text_document_hover_async(
            types.HoverParams(**self.type(text, name))
        )
        return found and found.contents.value

    async def completions(self, text, name="model.rel"):
        params = types.CompletionParams(**self.type(text, name))
        return await self.client.text_document_completion_async(params)

    async def labels(self, text, name="model.rel"):
        return [item.label for item in await self.completions(text, name)]

    async def definition(self, text, name="model.rel"):
        """The file's name, the line and the text."""
        params = types.DefinitionParams(**self.type(text, name))
        found = await self.client.text_document_definition_async(params)
        return found and (
            _name(found.uri),
            found.range.start.line + 1,
            self.marked(found.uri, found.range),
        )

    async def renamed(self, text, new, name="model.rel"):
        """The new text of each file that changes."""
        params = types.RenameParams(**self.type(text, name), new_name=new)
        edit = await self.client.text_document_rename_async(params)
        return {_name(uri): self.edited(uri, edits) for uri, edits in edit.changes.items()}

    def text_of(self, uri):
        if uri in self.texts:
            return self.texts[uri]
        return next(self.folder.rglob(_name(uri))).read_bytes().decode("utf-8-sig")

    def _offset(self, text, position):
        lines = re.findall(r".*\n|.*", text)
        head = lines[position.line].encode(self._codec)[: position.character * self._width]
        return len("".join(lines[: position.line])) + len(head.decode(self._codec))

    def marked(self, uri, place):
        text = self.text_of(uri)
        return text[self._offset(text, place.start) : self._offset(text, place.end)]

    def edited(self, uri, edits):
        text = self.text_of(uri)
        places = [
            (*(self._offset(text, end) for end in (e.range.start, e.range.end)), e) for e in edits
        ]
        for first, last, edit in sorted(places, key=lambda own: -own[0]):
            text = text[:first] + edit.new_text + text[last:]
        return text


def _name(uri):
    return unquote(uri.rpartition("/")[2])
