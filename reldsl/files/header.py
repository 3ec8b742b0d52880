"""Finds a table's separator and header row, and a column by its name."""

import csv
import re
import unicodedata
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise, product
from statistics import mode

from reldsl.errors import Fault, Remark
from reldsl.files.cells import SPACES, WIDE_SPACES, by_position, is_comment, split
from reldsl.files.numbers import Row, censoring, is_ditto, is_missing, is_number, with_unit
from reldsl.support.messages import suggest
from reldsl.units.headings import is_unit

_SEPARATORS = (",", ";", "\t", "|")
_HEADER_SEARCH_ROWS = 200
_LONGEST_NAME = 500
# In a folded name.
_UNIT = re.compile(r"_?(\(.*\)|\[(?!\d+\]).*\])$")
_UNIT_OR_COMMENT = re.compile(rf"^#_?|{_UNIT.pattern}")
# Fewer rows may count up by chance.
_FEWEST_COUNTED = 3

# A column's name, or its place from 1.
Key = str | int


class AnyOf(tuple[str, ...]):
    """Names of columns, of which a table need have only some."""


@dataclass(frozen=True)
class Layout:
    """Rows with nothing in any cell are left out. A sheet has no separator."""

    separator: str
    above: list[Row]
    # Its cells are empty if the file has none.
    header: list[str]
    rows: list[Row]
    # That of the header; 0 if it has none.
    line: int = 0
    # Of what was assumed in finding it.
    remarks: tuple[Remark, ...] = ()

    def place(self, key: Key | None) -> int:
        """The place of a column; that of the only one for None."""
        if key is None:
            return next((place for place, name in enumerate(self.header) if name), 0)
        if isinstance(key, int):
            if not 1 <= key <= len(self.header):
                raise Fault(f"no column {key}", f"they run from 1 to {len(self.header)}")
            return key - 1
        found = _matches(self.header, key)
        if len(found) > 1:
            raise Fault(f"{len(found)} columns are called '{key}'", "rename all but one")
        return found[0]

    @cached_property
    def _folded(self) -> list[str]:
        return [*map(folded, self.header)]

    def is_header(self, row: list[str]) -> bool:
        if len(row) != len(self.header) or folded(row[0]) != self._folded[0]:
            return False
        return [*map(folded, row)] == self._folded


def layout_of(text: str, keys: Sequence[Key] | None, misreading: str = "") -> Layout:
    """The layout of a text for these columns, or for a file with one column if None."""
    head = "\n".join(text.split("\n", _HEADER_SEARCH_ROWS)[:_HEADER_SEARCH_ROWS])
    found = _likeliest(_candidates(head, keys), keys)
    if len(found.header) == 1:
        pairs = (_with_row_names(_split_anew(found, head, s), head) for s in _SEPARATORS)
        # With one column nothing is separated, so a comma belongs to the number.
        separator = next((pair.separator for pair in pairs if len(pair.header) > 1), "|")
        found = _split_anew(found, head, separator)
    if not _has_all(found, keys) or (found.separator == "|" and _holds_several(found)):
        spaced = _likeliest(
            {separator: split(head, separator) for separator in (WIDE_SPACES, SPACES)}, keys
        )
        if _has_all(spaced, keys) and _usual_width(spaced.rows) > 1:
            return _checked(_aligned(spaced, text), keys, misreading)
    whole = _without_padding(_split_anew(found, text, found.separator))
    return _checked(_with_row_names(whole, text), keys, misreading)


def layout_of_cells(rows: list[Row], keys: Sequence[Key] | None) -> Layout:
    """The layout of a sheet, whose cells are apart already."""
    found = _likeliest({"": rows[:_HEADER_SEARCH_ROWS]}, keys)
    return _checked(replace(found, rows=[row for row in rows if row[0] > found.line]), keys, "")


def _names(keys: Sequence[Key] | None) -> list[str]:
    return [key for key in keys or () if isinstance(key, str)]


def _has_all(layout: Layout, keys: Sequence[Key] | None) -> bool:
    found = (_matches(layout.header, name) for name in _names(keys))
    return any(found) if isinstance(keys, AnyOf) else all(found)


def _is_value(cell: str) -> bool:
    return is_number(cell) or bool((parts := with_unit(cell)) and is_unit(parts[1]))


def _usual_width(rows: list[Row]) -> int:
    return mode([len(row) for _, row in rows if not is_comment(row)] or [0])


def _candidates(head: str, keys: Sequence[Key] | None) -> dict[str, list[Row]]:
    """The first rows, as each separator that may be the file's splits them."""
    heads: dict[str, list[Row]] = {}
    for candidate in _SEPARATORS:
        # To any other separator, a row of ten thousand inputs is one cell that is too long.
        with suppress(csv.Error):
            heads[candidate] = split(head, candidate)
    if not heads:
        raise Fault(f"a cell has more than the limit of {csv.field_size_limit():,} characters")
    # As in "fc, MPa" above "31,2".
    unit = re.search(r"(?m)^[^,;\t\n]{1,200}, (\S{1,20})\n\d+,\d+$", head)
    if unit and is_unit(unit[1]) and len(unit[1]) > 1:
        heads = {separator: rows for separator, rows in heads.items() if separator != ","} or heads
    if _names(keys):
        return heads
    # No name tells the separator, so most rows must.
    are_numbers = mode([_is_value(row[0]) for _, row in heads.get("|", [])] or [True])
    for candidate in ("\t", ";", "|", ","):
        if _usual_width(heads.get(candidate, [])) > 1 and (
            candidate != "," or keys or not are_numbers
        ):
            return {candidate: heads[candidate]}
    return heads


def _likeliest(heads: Mapping[str, list[Row]], keys: Sequence[Key] | None) -> Layout:
    """The layout, of those that the separators give, whose first rows have the best header."""
    names, best = _names(keys), (-1, 0, 0, 0)
    separator, position = next(iter(heads)), -1
    if isinstance(keys, AnyOf):
        # A model may have hundreds of constants, and each would be compared with every row.
        words = " ".join(folded(cell) for rows in heads.values() for _, row in rows for cell in row)
        names = [name for name in names if folded(name) in words] or names[:1]
    for candidate, rows in heads.items():
        has_values = [any(map(_is_value, row)) for _, row in rows]
        widest = max((len(row) for _, row in rows if any(map(is_number, row))), default=0)
        for index, (_, row) in enumerate(rows):
            is_above_values = any(has_values[index + 1 : index + 3])
            if names:
                found = sum(bool(_matches(row, name)) for name in names)
            else:
                found = int(is_above_values and _may_be_header(row, rows[index + 1][1]))
            width = len(row) if candidate else sum(map(bool, row))
            score = (found, is_above_values, min(width, widest or width), -width)
            last = heads[separator][position][1] if position >= 0 else None
            # Of comments the last counts; a header that comes again starts no new table.
            is_next = last is not None and candidate == separator and is_comment(last)
            is_again = candidate == separator and row == last
            if (score > best or (score == best and is_next)) and not is_again:
                separator, position = candidate, index
            best = max(best, score)
    if not names and best[0] < 1 and (first := _first_with_values(heads)):
        return first
    if position < 0:
        raise Fault("the file is empty")
    rows = heads[separator]
    return Layout(
        separator, rows[:position], rows[position][1], rows[position + 1 :], rows[position][0]
    )


def _may_be_header(row: list[str], below: list[str]) -> bool:
    """A name may look like a value with its unit, as '28 d' does."""
    are_plain = not any(map(with_unit, below))
    is_value = is_number if are_plain else _is_value
    return not any(map(is_value, row)) and not all(is_missing(c) or is_ditto(c) for c in row if c)


def _first_with_values(heads: Mapping[str, list[Row]]) -> Layout | None:
    """The layout of a file without a header."""
    separator = next(
        (separator for separator in (SPACES, "|") if separator in heads), next(iter(heads))
    )
    rows = heads[separator]
    if not any(_is_value(cell) for _, row in rows for cell in row):
        return None
    return Layout(separator, [], [""] * _usual_width(rows), rows, 0, (Remark("it has no header"),))


def _split_anew(layout: Layout, text: str, separator: str) -> Layout:
    rows = split(text, separator)
    above = [row for row in rows if row[0] < layout.line]
    return replace(
        layout, separator=separator, above=above, rows=[r for r in rows if r[0] > layout.line]
    )


def _checked(layout: Layout, keys: Sequence[Key] | None, misreading: str) -> Layout:
    present = f"it has: {', '.join(filter(None, layout.header))[:200]}"
    if not layout.line or all(map(_is_value, layout.header)):
        present = "it has no header: add one, or give the column's place, as in column = 2"
    if keys is None and (sum(map(bool, layout.header)) if layout.line else len(layout.header)) > 1:
        help = f'add column = "..."; {present}' if layout.line else present
        raise Fault("it has no single named column", help)
    for name in () if isinstance(keys, AnyOf) else _names(keys):
        if not _matches(layout.header, name):
            help = misreading if not name.isascii() else ""
            raise Fault(f"no column '{name}'", help or suggest(name, layout.header, present))
    return layout


def counts_up(cells: list[str]) -> bool:
    """Whether the cells count up in equal steps, as years and the numbers of rows do."""
    if len(cells) < _FEWEST_COUNTED or not all(re.fullmatch("[0-9]{1,9}", cell) for cell in cells):
        return False
    steps = {int(later) - int(cell) for cell, later in pairwise(cells)}
    return len(steps) == 1 and steps != {0}


def _holds_several(layout: Layout) -> bool:
    """Whether what was taken for one column is several, with spaces between them."""
    cells = [row[0] for _, row in layout.rows if not is_comment(row)]
    if len(layout.header) > 1 or not cells:
        return False
    is_grouped = re.compile(r"\D{0,3}\d{1,3}( \d{3})+([.,]\d+)?").fullmatch
    is_one = [
        " " not in censoring(cell)[1]
        or bool(is_grouped(cell))
        or (_is_value(cell) and not is_number(cell))
        for cell in cells
    ]
    return not mode(is_one) or (
        all(" " in cell for cell in cells) and counts_up([cell.split()[0] for cell in cells])
    )


def _aligned(layout: Layout, text: str) -> Layout:
    """Columns between spaces. Unless every row has a word for each, their places must tell them."""
    lines = text.split("\n")
    if layout.line:
        lines[layout.line - 1] = re.sub(r"^(\s*)#(?= ?[^\W\d])", r"\1 ", lines[layout.line - 1])
    text, name_line = "\n".join(lines), lines[layout.line - 1] if layout.line else ""
    splits = [_split_anew(layout, text, separator) for separator in (WIDE_SPACES, SPACES)]
    headers = [row for separator in (WIDE_SPACES, SPACES) for _, row in split(name_line, separator)]
    tried = [
        replace(candidate, header=header)
        for candidate, header in product(splits, headers or [layout.header])
    ]
    for candidate in tried:
        if (
            {len(row) for _, row in candidate.rows if not is_comment(row)}
            == {len(candidate.header)}
            != {1}
        ):
            return candidate
    words = tried[-1]
    if (named := _with_row_names(words, text)) is not words and named.remarks[-1].help == "":
        return named
    body = [lines[line - 1] for line, row in words.rows if not is_comment(row)]
    if layout.line and (cut := by_position(name_line, body)):
        rows = [(n, row if is_comment(row) else cut(lines[n - 1])) for n, row in words.rows]
        return replace(words, header=cut(name_line), rows=rows)
    if named is not words:
        return named
    line, row = next(
        (n, r) for n, r in words.rows if len(r) != len(words.header) and not is_comment(r)
    )
    counts = f"line {line} has {len(row)} words for {len(words.header)} columns"
    help = "write NA in an empty cell and quotes round text with spaces, or save it as CSV"
    raise Fault(f"its columns are parted by spaces, and {counts}", help)


def _without_padding(layout: Layout) -> Layout:
    """Tabs that only line the columns up, and differ in number from row to row, part no cells."""
    if layout.separator != "\t":
        return layout
    rows = [layout.header, *(row for _, row in layout.rows)]
    if len({sum(map(bool, row)) for row in rows}) > 1 or len({len(row) for row in rows}) == 1:
        return layout
    filled = [(line, [*filter(None, row)]) for line, row in layout.rows]
    return replace(layout, header=[*filter(None, layout.header)], rows=filled)


def _with_row_names(layout: Layout, text: str) -> Layout:
    """R writes a name before each row, and none for them in the header."""
    rows = [row for _, row in layout.rows]
    is_longer = all(len(row) == len(layout.header) + 1 for row in rows) and any(r[-1] for r in rows)
    if not (layout.line and is_longer) or len({row[0] for row in rows}) < len(rows):
        return layout
    line, first = layout.rows[0]
    is_quoted = text.split("\n", line)[line - 1].startswith(f'"{first[0]}"')
    are_numbered = all(row[0].isdigit() for row in rows)
    may_be_decimals = layout.separator == "," and not any("." in cell for cell in first[1:])
    if not is_quoted and (may_be_decimals or (_is_value(first[0]) and not are_numbered)):
        return layout
    remark = Remark(
        "each row has one cell more than the header, so the first is read as the row's name",
        "" if is_quoted and are_numbered else "give each column a name in the header",
    )
    return replace(layout, header=["", *layout.header], remarks=(*layout.remarks, remark))


def folded(name: str) -> str:
    plain = unicodedata.normalize("NFKC", name[:_LONGEST_NAME])
    return re.sub(r"[\s_-]+", "_", plain.strip()).casefold()


def _matches(header: list[str], name: str) -> list[int]:
    """Exact spelling first, since `E` and `e` may both be there; then without case, unit or '#'."""
    if name in header:
        return [place for place, cell in enumerate(header) if cell == name]
    wanted, plain = folded(name), {place: folded(cell) for place, cell in enumerate(header) if cell}
    for ignored in (None, _UNIT, _UNIT_OR_COMMENT):
        bare = {i: ignored.sub("", name) for i, name in plain.items()} if ignored else plain
        if found := [place for place, name in bare.items() if name == wanted]:
            return found
    return []
