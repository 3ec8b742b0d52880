"""Splits the lines of a text file into cells: at a separator, or where spaces align its columns."""

import csv
import re
from collections.abc import Callable, Iterator
from itertools import zip_longest

from reldsl.files.numbers import DITTO, Row, is_number

# Stand for a run of one or more spaces, and of two or more.
SPACES, WIDE_SPACES = " ", "  "
# A unit in brackets belongs to the word before it.
_WORD = re.compile(
    r"""(?:"([^"]*)"|([^ \t]+))((?:[ \t]*(?:\([^()]{0,60}\)|\[[^\[\]]{0,60}\]))?)(?![^ \t])"""
)
# No table that is aligned by hand or by a program's format has longer lines.
_WIDEST_ALIGNED = 2000
# A quoted note that starts with a line break ends within so many lines.
_LONGEST_NOTE = 10


def split(text: str, separator: str) -> list[Row]:
    """Lines with nothing in any cell, and those that only rule off others, are left out."""
    lines = text.split("\n")
    if separator in (SPACES, WIDE_SPACES):
        cells = _words if separator == SPACES else _wide_words
        rows: Iterator[Row] = enumerate(map(cells, lines), 1)
    else:
        rows = _separated(lines, separator)
    tidy = ((line, [cell.strip().strip("\u200b") for cell in row]) for line, row in rows)
    return [(line, row) for line, row in tidy if any(row) and not _is_rule(lines[line - 1])]


def _is_rule(line: str) -> bool:
    return len(line) < _WIDEST_ALIGNED and not line.strip("-=+_|: \t") and len(line.strip()) > 3


def is_comment(row: list[str]) -> bool:
    return bool(re.match(r"#(?![A-Z/]+[0!?]*$)", row[0]))


def _words(line: str) -> list[str]:
    return [quoted + bare + unit for quoted, bare, unit in _WORD.findall(line)]


def _wide_words(line: str) -> list[str]:
    return [word.strip('"') for word in re.split(r"[ \t]{2,}|\t", line.strip())]


def _separated(lines: list[str], separator: str) -> Iterator[Row]:
    """A lone quotation mark is a ditto mark, which would else take the next row into its cell."""
    bar = re.escape(separator)
    lone = re.compile(rf'(^|{bar}) *" *(?={bar}|$)')
    note = re.compile(rf'[^"{bar}]*[^"{bar}\s]"({bar}|$)', re.MULTILINE)
    is_between_rows, width = True, 0

    def mended() -> Iterator[str]:
        nonlocal is_between_rows
        for place, line in enumerate(lines):
            if is_between_rows and '"' in line and lone.search(line):
                marked = lone.sub(rf"\1{DITTO}", line)
                quoted, dittoed = _width(line, separator), _width(marked, separator)
                opens_note = note.match("\n".join(lines[place + 1 : place + _LONGEST_NOTE]))
                if dittoed and (width == dittoed != quoted if quoted else not opens_note):
                    line = marked
            is_between_rows = False
            yield f"{line}\n"

    reader = csv.reader(mended(), delimiter=separator, skipinitialspace=True)
    for row in reader:
        is_between_rows, width = True, len(row) or width
        yield reader.line_num, row


def _width(line: str, separator: str) -> int:
    """The cells of this line; 0 if it leaves a quotation mark open."""
    reader = csv.reader([f"{line}\n", ""], delimiter=separator, skipinitialspace=True)
    return len(next(reader)) * (reader.line_num == 1)


def by_position(header: str, lines: list[str]) -> Callable[[str], list[str]] | None:
    """Cuts a line at the gaps that run down the whole table, so that a cell may be empty. None if the
    gaps do not part its numbers."""
    header, *lines = (line.expandtabs() for line in (header, *lines))
    if max(map(len, [header, *lines])) > _WIDEST_ALIGNED:
        return None
    shapes = {re.sub("[^ ]", "x", line) for line in lines}
    below = "".join(map(max, zip_longest(*shapes, fillvalue=" ")))
    both = "".join(
        "x" if (a + b).strip() else " " for a, b in zip_longest(header, below, fillvalue=" ")
    )
    spans: list[list[int]] = []
    for start, end in (found.span() for found in re.finditer("x+", both)):
        is_near = bool(spans) and start == spans[-1][1] + 1
        # A name or a text of several words.
        lacks_part = not (header[start:end].strip() and below[start:end].strip())
        if is_near and (lacks_part or not below[slice(*spans[-1])].strip()):
            spans[-1][1] = end
        else:
            spans.append([start, end])

    def cut(line: str) -> list[str]:
        line = line.expandtabs()
        return [line[start:end].strip() for start, end in spans]

    names = cut(header)
    is_parted = all(sum(map(is_number, cell.split())) < 2 for line in lines for cell in cut(line))
    return cut if is_parted and all(names[1:]) else None
