"""In this process, which is quick enough for many cases."""

import re
from contextlib import suppress

import pytest
from helpers import ROOT, X
from hypothesis import given, settings
from hypothesis import strategies as st
from pygls.workspace import PositionCodec

import reldsl
from reldsl.errors import Fault
from reldsl.lsp.analysis import diagnostics_in
from reldsl.lsp.buffer import Buffer
from reldsl.lsp.completion import Completion
from reldsl.lsp.hover import hover
from reldsl.lsp.navigation import definition, outline
from reldsl.lsp.renaming import rename
from reldsl.lsp.workspace import Workspace

MODELS = sorted([*ROOT.glob("models/*.rel"), *ROOT.glob("examples/*/*.rel")])
TYPED = [
    "",
    "\n",
    "(",
    ")",
    "[",
    "]",
    "{",
    "}",
    '"',
    "#",
    "~",
    "=",
    ",",
    " +\n",
    "\nlet ",
    "e\u0301",
    "𝛽",
    "\r",
]


def opened(path, text):
    workspace = Workspace(PositionCodec(), [path.parent])
    buffer = workspace.open[path.as_uri()] = Buffer(path.as_uri(), path, text, PositionCodec())
    return workspace, buffer


@settings(max_examples=50)
@given(st.sampled_from(MODELS), st.floats(0, 1), st.integers(0, 15), st.sampled_from(TYPED))
def test_a_damaged_model_has_an_error_exactly_if_compile_finds_one(path, where, cut, typed):
    text = re.sub(r"(?m)^#.*\n", "", path.read_text("utf-8"))
    place = int(where * len(text))
    workspace, buffer = opened(path, text[:place] + typed + text[place + cut :])
    analysis = workspace.context(buffer)
    for found in diagnostics_in(buffer, analysis):
        assert found.range.start <= found.range.end and found.range.end.line < len(buffer.lines)
    for symbol in outline(buffer):
        inner, whole = symbol.selection_range, symbol.range
        assert symbol.name.strip() and whole.start <= inner.start <= inner.end <= whole.end
    for offset in range(max(place - 12, 0), min(place + 12, len(buffer.source.text)), 4):
        assert buffer.offset(buffer.position(offset)) == offset
        hover(analysis, buffer, offset, is_markdown=True)
        definition(workspace, buffer, offset)
        Completion(buffer, buffer.position(offset)).items(analysis)
    with suppress(Fault):
        rename(workspace, buffer, place, "fresh")
    if '"' not in text and analysis.is_model:
        try:
            reldsl.compile(buffer.written)._plan({})
        except reldsl.ModelError:
            assert analysis.error_count
        else:
            assert not analysis.error_count


@settings(max_examples=30)
@given(st.sampled_from(MODELS), st.integers(0, 99))
def test_renaming_finds_every_use_and_nothing_else(path, choice):
    workspace, buffer = opened(path, path.read_text("utf-8"))
    own = [place for place in workspace.analysis(buffer).meanings if place.buffer is buffer]
    chosen = own[choice % len(own)]
    edits = rename(workspace, buffer, chosen.span.start, "fresh").edit.changes
    text = buffer.source.text
    for edit in reversed(edits[buffer.uri]):
        start, end = buffer.offset(edit.range.start), buffer.offset(edit.range.end)
        assert text[start:end] == chosen.text
        text = f"{text[:start]}fresh{text[end:]}"
    if len(edits) == 1:
        workspace, buffer = opened(path, text)
        # A template goes on using the old name.
        assert all(".inp" in own.message for own in workspace.analysis(buffer).diagnostics)


def test_a_rename_is_refused_where_importers_could_be_missed(tmp_path, monkeypatch):
    monkeypatch.setattr("reldsl.lsp.workspace.MAX_FOLDERS", 2)
    (tmp_path / "a" / "b").mkdir(parents=True)
    workspace, buffer = opened(tmp_path / "m.rel", f"{X}let y = typo")
    assert workspace.context(buffer).error_count == 1
    with pytest.raises(Fault, match="limit of 2 folders"):
        rename(workspace, buffer, 0, "fresh")
