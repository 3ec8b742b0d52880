"""Columns of numbers from a CSV file as spreadsheets save it."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from reldsl.errors import Fault, suggest
from reldsl.files.text import decode, read_bytes

MAX_TABLE_BYTES = 500_000_000
_SEPARATORS = (",", ";", "\t", "|")
_HEADER_SEARCH_ROWS = 200
_GROUP_MARKS = str.maketrans({"−": "-", "–": "-", "'": " ", "’": " "})
_NUMBER = re.compile(r"([-+]?)([0-9., ]*[0-9][0-9.,]*)(?:[eEdD]([-+]?[0-9]+))?")
_COULD_BE_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_SUMMARY = re.compile(
    r"(?i)((grand |sub-?)?total|sum|summe|gesamt|mean|average|mittel(wert)?|moyenne|median"
    r"|min(imum)?|max(imum)?|std\.?( ?dev\.?)?|stdev|standard deviation|cov)\s*:?"
)

Row = tuple[int, list[str]]


def read_columns(
    path: Path, names: Sequence[str] | None, skip_if_empty: Sequence[str] = ()
) -> list[list[float]]:
    """One list of values a row, for the named columns, or for the only column if None.

    A row is skipped if all its wanted cells are empty, or all those in `skip_if_empty`.
    """
    try:
        text = decode(read_bytes(path, MAX_TABLE_BYTES))
        separator, header, rows = _find_header(text, names)
        wanted = list(names or [next(cell for cell in header if cell)])
        places = [_place(header, name) for name in wanted]
        optional = [wanted.index(name) for name in skip_if_empty]
        cells: list[Row] = []
        for line, row in rows:
            if any(row[len(header) :]):
                raise Fault(
                    f"line {line} has more cells than the header",
                    "if its numbers have decimal commas, separate the columns with semicolons",
                )
            if any(_SUMMARY.fullmatch(cell) for cell in row[:2]) and row != header:
                message = f"line {line} sums up the others, and is no measurement or run"
                raise Fault(message, "remove that row")
            picked = [row[place] if place < len(row) else "" for place in places]
            is_header = [_fold(cell) for cell in row] == [_fold(cell) for cell in header]
            if any(picked[i] for i in optional or range(len(picked))) and not is_header:
                cells.append((line, picked))
        if cells and cells[0][0] == rows[0][0] and _is_units_row(rows[0][1]):
            del cells[0]
        decimal = _decimal_mark(cells, separator)
        return [
            [_number(cell, decimal, line, name) for cell, name in zip(row, wanted, strict=True)]
            for line, row in cells
        ]
    except csv.Error as error:
        raise Fault(f"{path.name}: not a readable CSV file: {error}") from None
    except Fault as fault:
        raise Fault(f"{path.name}: {fault.message}", fault.help) from None


def _is_units_row(row: list[str]) -> bool:
    """Such as MPa or [mm2]. It holds no value, so passing over it can lose none."""
    return not any(re.search(r"(?<![^\W_]|\^)\d|^(?i:#|n/?a|[-+]?inf)", cell) for cell in row)


def _fold(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).strip()).casefold()


def _matches(header: list[str], name: str) -> list[int]:
    """Exact spelling first, since `E` and `e` may both be there; then without case or unit."""
    without_unit = [re.sub(r"\s*(\(.*\)|\[[^\d].*\])$", "", cell) for cell in header]
    for found in (
        [i for i, cell in enumerate(header) if cell == name],
        [i for i, cell in enumerate(header) if _fold(cell) == _fold(name)],
        [i for i, cell in enumerate(without_unit) if _fold(cell) == _fold(name)],
    ):
        if found:
            return found
    return []


def _place(header: list[str], name: str) -> int:
    found = _matches(header, name)
    if len(found) > 1:
        raise Fault(f"{len(found)} columns are called '{name}'", "rename all but one")
    return found[0]


def _split(text: str, separator: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows = [(reader.line_num, [cell.strip().strip("\u200b") for cell in row]) for row in reader]
    return [(line, row) for line, row in rows if any(row)]


def _find_header(text: str, names: Sequence[str] | None) -> tuple[str, list[str], list[Row]]:
    head = "\n".join(text.split("\n", _HEADER_SEARCH_ROWS)[:_HEADER_SEARCH_ROWS])
    best: tuple[int, int, int] = (-1, 0, 0)
    separator, header, position = ",", [""], 0
    for candidate in _SEPARATORS:
        rows = _split(head, candidate)
        for index, (_, row) in enumerate(rows):
            below = [cell for _, other in rows[index + 1 : index + 3] for cell in other]
            has_numbers = any(_NUMBER.fullmatch(cell.translate(_GROUP_MARKS)) for cell in below)
            if names is None:
                found = int(has_numbers and not any(map(_NUMBER.fullmatch, row)))
            else:
                found = sum(bool(_matches(row, name)) for name in names)
            score = (found, has_numbers, len(row))
            if score > best:
                best, separator, header, position = score, candidate, row, index
    present = ", ".join(cell for cell in header if cell)[:200]
    if not present:
        raise Fault("the file is empty")
    if names is None and (not best[0] or sum(map(bool, header)) > 1):
        raise Fault("it has no single named column", f'add column = "..."; it has: {present}')
    for name in names or ():
        if not _matches(header, name):
            raise Fault(f"no column '{name}'", suggest(name, header, f"it has: {present}"))
    if len(header) == 1:
        # With one column nothing is separated, so a comma belongs to the number.
        separator = "|"
    return separator, header, _split(text, separator)[position + 1 :]


def _decimal_mark(cells: list[Row], separator: str) -> str:
    """Decided for the file as a whole, since 1,234 alone could be either."""
    certain: dict[str, tuple[int, str]] = {}
    unclear: dict[str, tuple[int, str]] = {}
    for line, row in cells:
        for cell in row:
            match = _NUMBER.fullmatch(_plain(cell))
            marks = [char for char in match[2] if char in ".,"] if match else []
            if not match or not marks:
                continue
            if _COULD_BE_THOUSANDS.fullmatch(match[2]) and not match[3]:
                unclear.setdefault(marks[0], (line, cell))
            elif marks.count(marks[-1]) > 1:
                certain.setdefault("." if marks[-1] == "," else ",", (line, cell))
            else:
                certain.setdefault(marks[-1], (line, cell))
    if len(certain) == 2:
        both = " and ".join(f"'{cell}' on line {line}" for line, cell in certain.values())
        raise Fault(f"{both} use different decimal marks", "use one throughout")
    if certain:
        return next(iter(certain))
    if doubtful := unclear.get(",") or (unclear.get(".") if separator == ";" else None):
        raise Fault(
            f"line {doubtful[0]}: '{doubtful[1]}' could have decimals or thousands",
            "save the numbers without thousands separators, with one more decimal place",
        )
    return "."


def _plain(cell: str) -> str:
    return re.sub(r"\s", " ", cell.translate(_GROUP_MARKS)).strip()


def _number(cell: str, decimal: str, line: int, column: str) -> float:
    if match := _NUMBER.fullmatch(_plain(cell)):
        whole, _, fraction = match[2].strip().partition(decimal)
        grouped = re.fullmatch(r"[0-9]*|[0-9]{1,3}([., ][0-9]{2,3})*[., ][0-9]{3}", whole)
        if grouped and re.fullmatch("[0-9]*", fraction):
            value = float(f"{match[1]}0{re.sub('[., ]', '', whole)}.{fraction}e{match[3] or 0}")
            if math.isfinite(value):
                return value
    cause = f"'{cell[:40]}' is not a number" if cell else "the cell is empty"
    raise Fault(f"line {line}, column '{column}': {cause}", "correct it or remove the row")
