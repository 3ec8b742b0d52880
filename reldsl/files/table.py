"""Columns of numbers from a CSV file or a workbook. No row is passed over unsaid."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from reldsl.errors import Fault
from reldsl.files.header import Layout, Row, layout_of, layout_of_cells, unit_in
from reldsl.files.numbers import Cell, censoring, decimal_marks, is_number, number
from reldsl.files.text import decode, misreading, read_bytes
from reldsl.files.workbook import Summary, Uncomputed, is_workbook, sheet_rows

MAX_TABLE_BYTES = 500_000_000
_SHOWN_LINES = 8
_SUMMARY = re.compile(
    r"(?i)((grand |sub-?)?total|sum|summe|gesamt|mean|average|mittel(wert)?|moyenne|median"
    r"|min(imum)?|max(imum)?|std\.?( ?dev\.?)?|stdev|standard deviation|cov)\s*:?"
)
_SYMBOL = (
    r"[kMGmcµμ]?(N|Pa|m|g|s|Hz|J|W|t)m?|bar|[pk]si|kips?|lbf?|in|ft|rad|deg|°[CF]?|K|%|cycles|h|1"
)
_UNIT = re.compile(rf"|[-–]|\[.*\]|\(.*\)|(?i:(({_SYMBOL})(\^?-?\d|[²³])?[ /*·.]?){{1,4}})")


class Remark(NamedTuple):
    """How a file was read. Where that could be a misreading, `help` says how to rule it out."""

    message: str
    help: str = ""


Listener = Callable[[Remark], object]


class Measurements(NamedTuple):
    values: list[float]
    # 1 for a value written after '>', -1 after '<', and 0 for one that was measured.
    sides: list[int]
    # As the header or the row below it gives it.
    unit: str = ""


class Reading(NamedTuple):
    """What the model says about a file."""

    sheet: str | None = None
    # Empty if the model could state it and does not.
    decimal: str | None = None


_UNSAID = Reading()


def read_columns(
    path: Path,
    names: Sequence[str] | None,
    skip_if_empty: Sequence[str] = (),
    listener: Listener = lambda _: None,
) -> list[list[float]]:
    """One list of values a row, for the named columns, or for the only column if None.

    A row is skipped if all its wanted cells are empty, or all those in `skip_if_empty`.
    """
    with reading(path, listener) as say:
        table = _Table(path, names, skip_if_empty, say)
        table.refuse_bounds()
        return table.numbers()


def read_measurements(
    path: Path, column: str | None, listener: Listener, said: Reading = _UNSAID
) -> Measurements:
    with reading(path, listener) as say:
        table = _Table(path, None if column is None else [column], (), say, said)
        sides = [censoring(cell)[0] for _, (cell,) in table.rows]
        return Measurements([value for (value,) in table.numbers()], sides, table.unit)


def read_vector(path: Path, column: str, listener: Listener, said: Reading) -> Measurements:
    """A column whose order matters. With a gap, it would no longer match those beside it."""
    with reading(path, listener) as say:
        table = _Table(path, [column], (), say, said, may_have_gaps=False)
        table.refuse_bounds()
        return Measurements([value for (value,) in table.numbers()], [], table.unit)


def _layout(path: Path, names: Sequence[str] | None, sheet: str | None) -> Layout:
    data = read_bytes(path, MAX_TABLE_BYTES)
    if is_workbook(data):
        return layout_of_cells(sheet_rows(data, sheet), names)
    if sheet is not None:
        raise Fault("it is no workbook, and has no sheets", "remove 'sheet'")
    return layout_of(decode(data), names, misreading(data))


@contextmanager
def reading(path: Path, listener: Listener) -> Iterator[Listener]:
    """Puts the file's name before every fault and remark."""
    try:
        yield lambda remark: listener(remark._replace(message=f"{path.name}: {remark.message}"))
    except csv.Error as error:
        raise Fault(f"{path.name}: not a readable CSV file: {error}") from None
    except Fault as fault:
        raise Fault(f"{path.name}: {fault.message}", fault.help) from None


class _Table:
    """The wanted cells of each row that holds values."""

    def __init__(
        self,
        path: Path,
        names: Sequence[str] | None,
        skip_if_empty: Sequence[str],
        say: Listener,
        said: Reading = _UNSAID,
        may_have_gaps: bool = True,
    ) -> None:
        self._layout = layout = _layout(path, names, said.sheet)
        self._decimal = said.decimal
        self._names, self._say = list(names or [next(filter(None, layout.header))]), say
        self._places = [layout.place(name) for name in self._names]
        # Of the first column.
        self.unit = unit_in(layout.header[self._places[0]])
        needed = [self._names.index(name) for name in skip_if_empty] or range(len(self._names))
        self.rows: list[Row] = []
        empty, repeated = [], []
        for line, row in layout.rows:
            check_row(layout, line, row)
            cells = self._wanted(row)
            _check_formulas(line, cells)
            if layout.is_header(row):
                repeated.append(line)
            elif any(cells[index] for index in needed):
                self.rows.append((line, cells))
            else:
                empty.append(line)
        has_units = self._drop_units()
        self._account_for_title(is_guessed=names is None and not has_units)
        if repeated:
            say(Remark(f"the header comes again on {lines_in_words(repeated)}"))
        if not may_have_gaps:
            self._refuse_gaps(empty)
        elif empty:
            what = f"'{self._names[needed[0]]}'" if len(needed) == 1 else "the outputs"
            help = "fill in the value or remove the row; a run-out is written as in >2000000"
            help = "fill in the values or remove the row" if skip_if_empty else help
            say(
                Remark(f"no value for {what} on {lines_in_words(empty)}, so that is left out", help)
            )

    def _refuse_gaps(self, empty: list[int]) -> None:
        """Rows without any number hold units or notes."""
        last = self.rows[-1][0] if self.rows else 0
        filled = {line for line, row in self._layout.rows if any(map(is_number, row))}
        if gaps := [line for line in empty if line < last and line in filled]:
            message = f"no value for '{self._names[0]}' on {lines_in_words(gaps)}"
            raise Fault(message, "fill in the value or remove the row")

    def refuse_bounds(self) -> None:
        for line, row in self.rows:
            if bound := next((cell for cell in row if censoring(cell)[0]), ""):
                message = f"line {line}: '{bound[:40]}' is a bound, not a value"
                raise Fault(message, "remove the row")

    def _wanted(self, row: list[str]) -> list[str]:
        return [row[place] if place < len(row) else "" for place in self._places]

    def _drop_units(self) -> bool:
        """Passes over a first row without digits. Says whether it was one of units."""
        if not self.rows or self.rows[0][0] != self._layout.rows[0][0]:
            return False
        pattern = r"(?<![^\W_]|\^)\d|^(?i:#|n/?a|[-+]?inf)"
        if any(re.search(pattern, cell) for cell in self._layout.rows[0][1]):
            return False
        line, cells = self.rows.pop(0)
        shown, are_units = ", ".join(filter(None, cells))[:40], all(map(_UNIT.fullmatch, cells))
        if are_units:
            self._say(Remark(f"line {line} ('{shown}') is read as units"))
            self.unit = unit_in(cells[0]) or cells[0] or self.unit
        else:
            help = "if it stands for a test, give its value; a run-out is written as in >2000000"
            self._say(Remark(f"line {line} ('{shown}') is read as a heading, not a value", help))
        return are_units

    def _account_for_title(self, is_guessed: bool) -> None:
        above = self._layout.above
        doubtful = [
            line for line, row in above if is_guessed or any(map(is_number, self._wanted(row)))
        ]
        if doubtful:
            message = f"the header is '{self._names[0]}', so a title is assumed on {lines_in_words(doubtful)}"
            help = (
                'if there are values among them, put the header first and name it: column = "..."'
            )
            self._say(Remark(message, help))

    def numbers(self) -> list[list[float]]:
        cells = ((line, cell) for line, row in self.rows for cell in row)
        decimal = decimal_mark(self._layout, cells, self._say, self._decimal)
        return [
            [number(cell, decimal, line, name) for cell, name in zip(row, self._names, strict=True)]
            for line, row in self.rows
        ]


def decimal_mark(
    layout: Layout, cells: Iterable[Cell], say: Listener, stated: str | None = None
) -> str:
    """Decided for the file as a whole, since 1,234 alone could be either. `stated` is empty where the
    model could have stated it."""
    certain, unclear = decimal_marks(cells)
    if len(certain) == 2:
        both = " and ".join(f"'{cell}' on line {line}" for line, cell in certain.values())
        raise Fault(f"{both} use different decimal marks", "use one throughout")
    if stated and certain.keys() - {stated}:
        ((line, cell),) = certain.values()
        message = f"line {line}: '{cell}' does not have the decimal mark '{stated}'"
        raise Fault(message, "correct 'decimal', or remove it")
    if stated:
        return stated
    if certain:
        return next(iter(certain))
    has_semicolons = layout.separator == ";"
    doubtful = unclear.get(",") or (unclear.get(".") if has_semicolons else None)
    if doubtful is None:
        return "."
    help = "save the numbers without thousands separators, with one more decimal place"
    help += ', or say which it is in the model: decimal = ","' * (stated == "")
    line, cell = doubtful
    # Spreadsheets separate with semicolons where the comma is the decimal mark.
    if has_semicolons and [*unclear] == [","] and not _has_decimal_points(layout):
        message = (
            f"the columns are separated by semicolons, so the comma is read as the decimal mark: "
            f"'{cell}' on line {line} is {cell.replace(',', '.')}"
        )
        say(Remark(message, f"if it marks thousands, {help}"))
        return ","
    raise Fault(f"line {line}: '{cell}' could have decimals or thousands", help)


def _has_decimal_points(layout: Layout) -> bool:
    """In any column. A date or a section number such as 1.2.3 is no evidence."""
    cells = ((line, cell) for line, row in layout.rows for cell in row)
    return [*decimal_marks(cell for cell in cells if cell[1].count(".") < 2)[0]] == ["."]


def check_row(layout: Layout, line: int, row: list[str]) -> None:
    if any(row[len(layout.header) :]):
        raise Fault(
            f"line {line} has more cells than the header",
            "if its numbers have decimal commas, separate the columns with semicolons",
        )
    if any(_SUMMARY.fullmatch(cell) for cell in row[:2]) and row != layout.header:
        raise Fault(
            f"line {line} sums up the others, and is no measurement or run", "remove that row"
        )
    for cell in row if layout.separator else ():
        inner = [text.split(layout.separator) for text in cell.split("\n")[1:]]
        if any(len(own) >= len(layout.header) > 1 and any(map(is_number, own)) for own in inner):
            message = (
                f"a quotation mark opens before line {line}, and takes whole rows into one cell"
            )
            raise Fault(message, "remove it or close it")


def _check_formulas(line: int, cells: list[str]) -> None:
    for cell in cells:
        if isinstance(cell, Uncomputed):
            message = f"line {line}: the formula {cell[:40]} was saved without its value"
            raise Fault(message, "open the workbook in a spreadsheet, and save it again")
        if isinstance(cell, Summary):
            message = f"line {line} sums up the others, and is no measurement or run"
            raise Fault(message, "remove that cell, or move it to another column")


def lines_in_words(lines: list[int]) -> str:
    shown = ", ".join(map(str, lines[:_SHOWN_LINES]))
    rest = f" and {len(lines) - _SHOWN_LINES:,} more" if len(lines) > _SHOWN_LINES else ""
    return f"line{'s' * (len(lines) > 1)} {shown}{rest}"
