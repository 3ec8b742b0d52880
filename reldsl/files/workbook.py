"""The cells of one sheet of an Excel workbook, as rows of text like those of a CSV file."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from typing import Any

from reldsl.errors import Fault
from reldsl.files.header import Row
from reldsl.files.numbers import Exact
from reldsl.messages.spelling import suggest

# Reading takes about a second for every 5 MB of this.
MAX_UNPACKED_BYTES = 100_000_000
_ZIP, _OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_SAVE_AS = "save it as .xlsx without a password, or as CSV"
_OF_A_RANGE = re.compile(
    r"(?i)\b(SUM|SUBTOTAL|AVERAGE|MEDIAN|MIN|MAX|COUNT|STDEV|VAR|PERCENTILE)[\w.]*\("
    r"(\d+,)?\$?(?P<column>[A-Z]+)\$?\d+:\$?(?P=column)\$?\d+"
)


class Summary(str):
    """The value of a formula that sums up cells of its own column."""


class Uncomputed(str):
    """A formula that was saved without its value."""


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _OLE))


def sheet_rows(data: bytes, sheet: str | None) -> list[Row]:
    """Rows with nothing in any cell are left out, and the others have one length."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                message = f"it unpacks to more than the limit of {MAX_UNPACKED_BYTES / 1e6:g} MB"
                raise Fault(message, "save the sheet as CSV")
        with (
            warnings.catch_warnings(action="ignore"),
            closing(openpyxl.load_workbook(io.BytesIO(data), True, data_only=True)) as values,
            closing(openpyxl.load_workbook(io.BytesIO(data), True)) as formulas,
        ):
            title = _chosen(values.worksheets, sheet)
            rows = list(_rows(values[title], formulas[title]))
    except Fault:
        raise
    except Exception:
        # A damaged file can raise nearly anything, from the archive, the XML or a cell.
        raise Fault("this office document is not a workbook that can be read", _SAVE_AS) from None
    width = max((len(row) for _, row in rows), default=0)
    return [(line, row + [""] * (width - len(row))) for line, row in rows]


def _chosen(sheets: list[Any], wanted: str | None) -> str:
    for sheet in sheets:
        # Some programs record a size that leaves cells out.
        sheet.reset_dimensions()
    titles = [sheet.title for sheet in sheets]
    if wanted is None:
        filled = [sheet.title for sheet in sheets if not _is_empty(sheet)] or titles[:1]
        if len(filled) > 1:
            help = f'add sheet = "..."; it has: {", ".join(filled)[:200]}'
            raise Fault("it has several sheets with values", help)
        return filled[0]
    folded = [title for title in titles if title.strip().casefold() == wanted.strip().casefold()]
    if not folded:
        help = suggest(wanted, titles, f"it has: {', '.join(titles)[:200]}")
        raise Fault(f"no sheet '{wanted}'", help)
    return wanted if wanted in titles else folded[0]


def _is_empty(sheet: Any) -> bool:
    return all(value is None for row in sheet.iter_rows(values_only=True) for value in row)


def _rows(values: Any, formulas: Any) -> Iterator[Row]:
    formulas.reset_dimensions()
    for line, cells in enumerate(zip(values.iter_rows(), formulas.iter_rows(), strict=True), 1):
        row = [_text(*pair) for pair in zip(*cells, strict=True)]
        while row and not row[-1]:
            row.pop()
        if row:
            yield line, row


def _text(cell: Any, written: Any) -> str:
    if written.data_type == "f":
        formula = str(getattr(written.value, "text", written.value))
        if cell.value is None and cell.data_type == "n":
            return Uncomputed(formula)
        found = _OF_A_RANGE.search(formula)
        if found and found["column"].upper() == written.column_letter:
            return Summary(cell.value)
    if cell.value is None:
        return ""
    if isinstance(cell.value, int | float) and not isinstance(cell.value, bool):
        return Exact(repr(cell.value))
    return str(cell.value).strip().strip("\u200b")
