"""One version of a file's text, and the way between an editor's positions and the compiler's offsets."""

import re
import unicodedata
from bisect import bisect_right
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from pathlib import Path

from lsprotocol.types import Position, Range
from pygls.workspace import PositionCodec

from reldsl.errors import Diagnostic, Source, Span
from reldsl.language.syntax.half_typed import NAME, parse_half_typed
from reldsl.language.syntax.parser import Parsed

# The protocol knows no others. pygls also splits at form feeds and the like, so its lines are not used.
LINE_END = re.compile(r"\r\n|\r|\n")


def composed(text: str) -> str:
    """The text with each accent joined to its letter, as the compiler reads it."""
    return unicodedata.normalize("NFC", text)


@dataclass(frozen=True, eq=False)
class Buffer:
    uri: str
    # None until it is saved.
    path: Path | None
    written: str
    codec: PositionCodec
    # None for a file that is not open.
    version: int | None = None

    @cached_property
    def lines(self) -> list[str]:
        return LINE_END.split(self.written)

    @cached_property
    def _composed_lines(self) -> list[str]:
        return [*map(composed, self.lines)]

    @cached_property
    def _starts(self) -> list[int]:
        return [0, *accumulate(len(line) + 1 for line in self._composed_lines[:-1])]

    @cached_property
    def source(self) -> Source:
        # DOS editors end a file with Ctrl-Z.
        return Source(str(self.path or self.uri), "\n".join(self._composed_lines).rstrip("\x1a"))

    @cached_property
    def parsed(self) -> Parsed:
        return parse_half_typed(self.source)

    def offset(self, position: Position) -> int:
        if position.line >= len(self.lines):
            return len(self.source.text)
        line = self.lines[position.line]
        units = [0, *accumulate(map(self.codec.client_num_units, line))]
        column = bisect_right(units, position.character) - 1
        return self._starts[position.line] + len(composed(line[:column]))

    def row_and_column(self, offset: int) -> tuple[int, int]:
        """The column counts the characters as they are written."""
        row = bisect_right(self._starts, offset) - 1
        line, column = self.lines[row], offset - self._starts[row]
        if line != self._composed_lines[row]:
            ends = range(len(line) + 1)
            column = bisect_right(ends, column, key=lambda end: len(composed(line[:end]))) - 1
        return row, min(column, len(line))

    def position(self, offset: int) -> Position:
        row, column = self.row_and_column(offset)
        return Position(row, self.codec.client_num_units(self.lines[row][:column]))

    def range(self, span: Span) -> Range:
        return Range(self.position(span.start), self.position(span.end))

    def span_of(self, diagnostic: Diagnostic) -> Span:
        """A diagnostic's span, at least one character wide, and so visible, even at the end of a line."""
        row = max(diagnostic.line - 1, 0)
        first, length = self._starts[row], len(self._composed_lines[row])
        if not diagnostic.line:
            return Span(first, first + length)
        column = min(diagnostic.column - 1, max(length - 1, 0))
        end = first + column + max(diagnostic.width, 1)
        return Span(first + column, min(end, len(self.source.text)))

    def word_at(self, offset: int) -> Span | None:
        row = bisect_right(self._starts, offset) - 1
        for found in re.finditer(rf"(?<!\w){NAME}", self._composed_lines[row]):
            span = Span(self._starts[row] + found.start(), self._starts[row] + found.end())
            if span.start <= offset <= span.end:
                return span
        return None
