"""Finds a table's separator and header row, and a column by its name."""

import csv
import io
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from reldsl.errors import Fault
from reldsl.files.numbers import is_number
from reldsl.messages.spelling import suggest

_SEPARATORS = (",", ";", "\t", "|")
_HEADER_SEARCH_ROWS = 200
_UNIT = re.compile(r"\s*(\(.*\)|\[[^\d].*\])$")

# The number of a row's last line, and its cells.
Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Layout:
    """Rows with nothing in any cell are left out. A sheet has no separator."""

    separator: str
    above: list[Row]
    header: list[str]
    rows: list[Row]

    def place(self, name: str) -> int:
        found = _matches(self.header, name)
        if len(found) > 1:
            raise Fault(f"{len(found)} columns are called '{name}'", "rename all but one")
        return found[0]

    def is_header(self, row: list[str]) -> bool:
        return len(row) == len(self.header) and all(
            _fold(cell) == _fold(name) for cell, name in zip(row, self.header, strict=True)
        )


def layout_of(text: str, names: Sequence[str] | None, misreading: str = "") -> Layout:
    """For the named columns, or for a file with one column if None."""
    head = "\n".join(text.split("\n", _HEADER_SEARCH_ROWS)[:_HEADER_SEARCH_ROWS])
    heads = {candidate: _split(head, candidate) for candidate in _SEPARATORS}
    separator, header, position = _header(heads, names, misreading)
    if len(header) == 1:
        # With one column nothing is separated, so a comma belongs to the number.
        separator = "|"
    rows = _split(text, separator)
    return Layout(separator, rows[:position], header, rows[position + 1 :])


def layout_of_cells(rows: list[Row], names: Sequence[str] | None) -> Layout:
    """The same for a sheet, whose cells are apart already."""
    _, header, position = _header({"": rows[:_HEADER_SEARCH_ROWS]}, names, "")
    return Layout("", rows[:position], header, rows[position + 1 :])


def _header(
    heads: Mapping[str, list[Row]], names: Sequence[str] | None, misreading: str
) -> tuple[str, list[str], int]:
    """Of the first rows as each separator splits them: the separator, the header and its place."""
    best: tuple[int, int, int] = (-1, 0, 0)
    separator, header, position = ",", [""], 0
    for candidate, rows in heads.items():
        for index, (_, row) in enumerate(rows):
            below = [cell for _, other in rows[index + 1 : index + 3] for cell in other]
            has_numbers = any(map(is_number, below))
            if names is None:
                found = int(has_numbers and not any(map(is_number, row)))
            else:
                found = sum(bool(_matches(row, name)) for name in names)
            score = (found, has_numbers, len(row) if candidate else sum(map(bool, row)))
            # A header that comes again further down starts no new table.
            if score > best and (candidate, row) != (separator, header):
                separator, header, position = candidate, row, index
            best = max(best, score)
    present = ", ".join(cell for cell in header if cell)[:200]
    if not present:
        raise Fault("the file is empty")
    if names is None and (not best[0] or sum(map(bool, header)) > 1):
        raise Fault("it has no single named column", f'add column = "..."; it has: {present}')
    for name in names or ():
        if not _matches(header, name):
            help = misreading if not name.isascii() else ""
            raise Fault(f"no column '{name}'", help or suggest(name, header, f"it has: {present}"))
    return separator, header, position


def unit_in(heading: str) -> str:
    """What stands in brackets at its end, as in 'fy (MPa)'."""
    return found[1][1:-1].strip() if (found := _UNIT.search(heading)) else ""


def _fold(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).strip()).casefold()


def _matches(header: list[str], name: str) -> list[int]:
    """Exact spelling first, since `E` and `e` may both be there; then without case or unit."""
    without_unit = [_UNIT.sub("", cell) for cell in header]
    for found in (
        [i for i, cell in enumerate(header) if cell == name],
        [i for i, cell in enumerate(header) if _fold(cell) == _fold(name)],
        [i for i, cell in enumerate(without_unit) if _fold(cell) == _fold(name)],
    ):
        if found:
            return found
    return []


def _split(text: str, separator: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows = [(reader.line_num, [cell.strip().strip("\u200b") for cell in row]) for row in reader]
    return [(line, row) for line, row in rows if any(row)]
