"""Columns of numbers from a text file or a workbook, read by one rule for all that use them.

What has one sane reading is read, what has two is refused, and no row is passed over unsaid.
"""

import csv
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from reldsl.errors import Fault, Listener, Remark
from reldsl.files import screening
from reldsl.files.cells import is_comment
from reldsl.files.column import bare_cells, unit_beside
from reldsl.files.header import Key, Layout, counts_up, layout_of, layout_of_cells
from reldsl.files.numbers import Cell, Row, censoring, decimal_marks, is_missing, is_number, number
from reldsl.files.text import decode, misreading, read_bytes
from reldsl.files.workbook import Refused, TooLong, is_workbook, sheet_rows
from reldsl.support.messages import lines_in_words
from reldsl.units.headings import Heading, is_unit
from reldsl.units.origins import Origin
from reldsl.units.unit import Unit

MAX_TABLE_BYTES = 500_000_000
# What a file may have of titles and notes, and how many lines its rows may take on average.
_BESIDE_ROWS, _LINES_A_ROW = 1000, 2
_FILLED_LINE = re.compile(r"\w[^\n]*")
# The second row of a file of the US Geological Survey, as in '5s' and '14n'.
_FIELD_WIDTH = re.compile(r"\d{1,3}[sdnSDN]")
# A digit that is no part of a name or a power, or a spreadsheet's error.
_FIGURE = re.compile(r"(?<![^\W_]|\^)\d|^(?i:#|[-+]?inf)")
_IF_RUN_OUT = (
    "if it was a run-out, write it as in >2000000; if nothing was measured, delete the row"
)


class Measurements(NamedTuple):
    values: list[float]
    # 1 for a value written after '>', -1 after '<', and 0 for one that was measured.
    sides: list[int]
    heading: Heading = Heading()
    # To be said where they are fitted or observed: of rows without a value, and of odd values.
    left_out: Remark | None = None
    doubts: tuple[Remark, ...] = ()
    # Why they are no vector to compute with, if they are none.
    objection: Remark | None = None


class ReadingOptions(NamedTuple):
    """What the model says about a file."""

    sheet: str | None = None
    # Empty if the model could state it and does not.
    decimal: str | None = None


_UNSAID = ReadingOptions()


def read_measurements(
    path: Path, column: Key | None, listener: Listener, said: ReadingOptions = _UNSAID
) -> Measurements:
    """The measurements of one column, or of the only one if None."""
    keys = None if column is None else [column]
    with reading(path, listener) as say:
        table = Table(layout_in(path, keys, said.sheet), keys, say)
        values = [value for (value,) in table.numbers(said.decimal)]
    left_out = Remark(table.lacking(table.empty) + ", so that is left out", _IF_RUN_OUT)
    objection = table.gap() or table.bound("only 'data' and 'observe' take bounds such as run-outs")
    return Measurements(
        values,
        [censoring(cell)[0] for _, (cell,) in table.rows],
        table.headings[0],
        _of_file(path, left_out) if table.empty else None,
        tuple(_of_file(path, doubt) for doubt in table.doubts_as_sample(values)),
        objection and _of_file(path, objection),
    )


def read_runs(
    path: Path,
    inputs: list[str],
    outputs: list[str],
    listener: Listener,
    units: Mapping[str, Unit] = {},
) -> tuple[list[list[float]], list[int]]:
    """One list of values a row, and each row's line. A row without any output is left out.

    A column whose heading has a unit is converted to that of its port in `units`.
    """
    with reading(path, listener) as say:
        table = Table(layout_in(path, inputs + outputs, None), inputs + outputs, say, outputs)
        if bound := table.bound("give the run's own value, or clear its outputs to leave it out"):
            raise Fault(*bound)
        if table.empty:
            message = (
                f"no value for the outputs on {lines_in_words(table.empty)}, so that is left out"
            )
            say(Remark(message, "fill in the values or remove the row"))
        rows = table.numbers()
    for column, (name, heading) in enumerate(zip(inputs + outputs, table.headings, strict=True)):
        if unit := units.get(name.partition("[")[0]):
            conversion = Origin.of(heading).conversion(unit)
            if remark := conversion.remark:
                help = "the port's unit is in the simulator's block; correct the heading if it is wrong"
                listener(Remark(f"{path.name}, column '{name}': {remark.message}", help))
            for row in rows:
                row[column] = conversion.of(row[column])
    # Adding 0 turns -0.0 into 0.0, as a solve does.
    return [[x + 0.0 for x in row] for row in rows], [line for line, _ in table.rows]


def layout_in(
    path: Path, keys: Sequence[Key] | None, sheet: str | None, most_rows: int | None = None
) -> Layout:
    """It raises `TooLong` as soon as the file is seen to have far more than `most_rows`."""
    data, most = read_bytes(path, MAX_TABLE_BYTES), most_rows and most_rows + _BESIDE_ROWS
    if is_workbook(data):
        return layout_of_cells(sheet_rows(data, sheet, most), keys)
    if sheet is not None:
        raise Fault("it is no workbook, and has no sheets", "remove 'sheet'")
    text = decode(data)
    # A quoted note may take several lines.
    if most and any(islice(_FILLED_LINE.finditer(text), _LINES_A_ROW * most, None)):
        raise TooLong
    return layout_of(text, keys, misreading(data))


def _of_file(path: Path, remark: Remark) -> Remark:
    return remark._replace(message=f"{path.name}: {remark.message}")


@contextmanager
def reading(path: Path, listener: Listener) -> Iterator[Listener]:
    """Puts the file's name before every fault and remark."""
    try:
        yield lambda remark: listener(_of_file(path, remark))
    except csv.Error as error:
        raise Fault(f"{path.name}: not a readable CSV file: {error}") from None
    except Fault as fault:
        raise Fault(f"{path.name}: {fault.message}", fault.help) from None


class Table:
    """`rows` has the wanted cells of each row that holds values, as bare numbers or empty.

    A row is `empty` if it lacks all the `needed` columns, which are by default all that are wanted.
    """

    def __init__(
        self, layout: Layout, keys: Sequence[Key] | None, say: Listener, needed: Sequence[str] = ()
    ) -> None:
        self._layout, self._say, self._decimal = layout, say, "."
        wanted: Sequence[Key | None] = keys or [None]
        self._places = [layout.place(key) for key in wanted]
        self.names = [
            key if isinstance(key, str) else layout.header[place] or f"column {place + 1}"
            for key, place in zip(wanted, self._places, strict=True)
        ]
        self.headings = [Heading(layout.header[place]) for place in self._places]
        for remark in layout.remarks:
            say(remark)
        body, has_units = self._below_headings(self._without_comments(layout.rows))
        self._account_for_title(is_guessed=keys is None and not has_units)
        body = self._checked(body)
        columns = [self._bare(column, body) for column in range(len(wanted))]
        needs = [self.names.index(name) for name in needed] or range(len(columns))
        self.rows: list[Row] = []
        self.empty: list[int] = []
        self._whole_rows = dict(body)
        for (line, _), *cells in zip(body, *columns, strict=True):
            if any(cells[column] for column in needs):
                self.rows.append((line, cells))
            else:
                self.empty.append(line)

    def _checked(self, body: list[Row]) -> list[Row]:
        for line, row in body:
            check_cells(self._layout, line, row)
        screening.check_labels(body, self._say)
        if self._layout.separator:
            screening.check_shifts(body, self._places, self._say)
        return body

    def _wanted(self, row: list[str]) -> list[str]:
        return [row[place] if place < len(row) else "" for place in self._places]

    def _without_comments(self, rows: list[Row]) -> list[Row]:
        """A row that starts with '#' and has a number may be a specimen's, or be switched off."""
        for line, (first, *others) in [row for row in rows[:1] if is_comment(row[1])]:
            # Weather services put a '#' before the units as before the names.
            row = [*filter(None, [first.lstrip("# ")]), *others]
            if len(row) == len(self._layout.header) > 1 and all(map(is_unit, self._wanted(row))):
                rows = [(line, row), *rows[1:]]
        counts = {n: any(map(is_number, self._wanted(row))) for n, row in rows if is_comment(row)}
        if comments := [line for line in counts if not counts[line]]:
            self._say(Remark(f"a comment stands on {lines_in_words(comments)}"))
        if 0 < len(counted := [line for line in counts if counts[line]]) < len(rows) / 2:
            message = f"a '#' starts {lines_in_words(counted)}, but the values there count"
            self._say(Remark(message, "to leave a row out, delete it"))
        return [(line, row) for line, row in rows if counts.get(line, True)]

    def _below_headings(self, rows: list[Row]) -> tuple[list[Row], bool]:
        """The rows less any of field widths, of units or of the header again; and whether one had units."""
        if not (rows and self._layout.line):
            return rows, False
        if len(rows[0][1]) > 1 and all(map(_FIELD_WIDTH.fullmatch, rows[0][1])):
            self._say(Remark(f"line {rows[0][0]} is read as the widths of the fields"))
            rows = rows[1:]
        units = None
        if rows and self._is_heading(rows[0][1]):
            units, rows = rows[0][1] if self._add_to_headings(*rows[0]) else None, rows[1:]
        if again := {n for n, row in rows if row == units or self._layout.is_header(row)}:
            self._say(Remark(f"the header comes again on {lines_in_words(sorted(again))}"))
        return [row for row in rows if row[0] not in again], units is not None

    def _is_heading(self, row: list[str]) -> bool:
        # A dash is the unit of a plain number.
        is_gap = all(is_missing(cell) and not is_unit(cell) for cell in self._wanted(row) if cell)
        is_gap = is_gap and (any(self._wanted(row)) or not any(map(is_unit, row[1:])))
        is_text = all(is_unit(cell) or not _FIGURE.search(cell) for cell in row)
        is_again = self._layout.is_header(row)
        return is_text and not (
            is_gap or is_again or any(isinstance(cell, Refused) for cell in row)
        )

    def _add_to_headings(self, line: int, row: list[str]) -> bool:
        """Says whether the row is one of units."""
        cells = self._wanted(row)
        self.headings = [
            heading.with_unit(cell) if is_unit(cell) else Heading(f"{heading.text} {cell}".strip())
            for heading, cell in zip(self.headings, cells, strict=True)
        ]
        shown = ", ".join(filter(None, cells))[:40]
        if are_units := all(map(is_unit, filter(None, cells))):
            self._say(Remark(f"line {line} ('{shown}') is read as units"))
        else:
            help = "if it stands for a test, give its value; a run-out is written as in >2000000"
            self._say(Remark(f"line {line} ('{shown}') is read as a heading, not a value", help))
        return are_units

    def _account_for_title(self, is_guessed: bool) -> None:
        doubtful = [
            line
            for line, row in self._layout.above
            if not is_comment(row) and (is_guessed or any(map(is_number, self._wanted(row))))
        ]
        if doubtful:
            message = f"the header is '{self.names[0]}', so a title is assumed on {lines_in_words(doubtful)}"
            help = (
                'if there are values among them, put the header first and name it: column = "..."'
            )
            self._say(Remark(message, help))

    def _bare(self, column: int, rows: list[Row]) -> list[str]:
        def cells_at(place: int) -> list[Cell]:
            return [(line, row[place] if place < len(row) else "") for line, row in rows]

        place, header, heading = self._places[column], self._layout.header, self.headings[column]
        if place + 1 < len(header) and place + 1 not in self._places:
            heading = heading.with_unit(unit_beside(header[place + 1], cells_at(place + 1)))
        bare, self.headings[column] = bare_cells(
            self.names[column], heading, cells_at(place), self._say
        )
        return bare

    def numbers(self, stated_mark: str | None = None) -> list[list[float]]:
        cells = ((line, cell) for line, row in self.rows for cell in row)
        self._decimal = mark = decimal_mark(self._layout, cells, self._say, stated_mark)
        values = [
            [number(cell, mark, line, name) for cell, name in zip(row, self.names, strict=True)]
            for line, row in self.rows
        ]
        self.screen(self.rows, range(len(self.names)), values, mark)
        return values

    def screen(
        self, rows: list[Row], columns: Sequence[int], values: list[list[float]], decimal: str
    ) -> None:
        """Looks for sums and codes among the values that some of the rows have in these columns."""
        screened = [
            self._screened(rows, column, cells, decimal)
            for column, cells in zip(columns, zip(*values, strict=True), strict=False)
        ]
        places = {self._places[column] for column in columns}
        labels = [
            [cell for place, cell in enumerate(self._whole_rows[line]) if place not in places]
            for line, _ in rows[-screening.LABELS_COMPARED :]
        ]
        screening.check_last_rows(screened, labels, self._say)
        checks = [screening.strong_codes, *[screening.unlike_first] * (not self._layout.line)]
        for remark in (
            remark for column in screened for check in checks for remark in check(column)
        ):
            self._say(remark)

    def _screened(
        self, rows: list[Row], column: int, values: Sequence[float], decimal: str
    ) -> screening.Values:
        lines, cells = [line for line, _ in rows], [row[column] for _, row in rows]
        return screening.Values(self.names[column], lines, cells, values, decimal)

    def doubts_as_sample(self, values: list[float]) -> list[Remark]:
        """The doubts about the values of a table of one column."""
        column = self._screened(self.rows, 0, values, self._decimal)
        rows = [self._whole_rows[line] for line in column.lines]
        return [
            *screening.weak_codes(column),
            *screening.run_outs(column, self._layout.header, rows),
        ]

    def lacking(self, lines: list[int]) -> str:
        return f"no value for '{self.names[0]}' on {lines_in_words(lines)}"

    def gap(self) -> Remark | None:
        """A remark on a gap, with which a column no longer matches those beside it. Rows of text are notes."""
        last = self.rows[-1][0] if self.rows else 0
        rows = [(line, self._whole_rows[line]) for line in self.empty if line < last]
        gaps = [n for n, row in rows if any(map(is_number, row)) or any(self._wanted(row))]
        return Remark(self.lacking(gaps), "fill in the value or remove the row") if gaps else None

    def bound(self, help: str) -> Remark | None:
        for line, row in self.rows:
            for cell in (cell for cell in row if censoring(cell)[0]):
                return Remark(f"line {line}: '{cell[:40]}' is a bound, not a value", help)
        return None


def check_cells(layout: Layout, line: int, row: list[str]) -> None:
    if any(row[len(layout.header) :]):
        raise Fault(
            f"line {line} has more cells than the header",
            "put quotes round a text that holds the separator; if its numbers have decimal commas, "
            "separate the columns with semicolons",
        )
    for cell in row if layout.separator else ():
        inner = [text.split(layout.separator) for text in cell.split("\n")[1:]]
        if any(len(row) >= len(layout.header) > 1 and any(map(is_number, row)) for row in inner):
            message = (
                f"a quotation mark opens before line {line}, and takes whole rows into one cell"
            )
            raise Fault(message, "remove it or close it")


def decimal_mark(
    layout: Layout, cells: Iterable[Cell], say: Listener, stated: str | None = None
) -> str:
    """Decided for the file as a whole, since 1,234 alone could be either. `stated` is empty where the
    model could have stated it."""
    certain, unclear = decimal_marks(cells)
    if not (layout.line or stated) and len(layout.header) == 1 and "," in certain:
        _check_one_column(layout, certain[","], say)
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
    """Whether a decimal point stands in any column. A date or a section number such as 1.2.3 is no evidence."""
    cells = ((line, cell) for line, row in layout.rows for cell in row)
    return [*decimal_marks(cell for cell in cells if cell[1].count(".") < 2)[0]] == ["."]


def _check_one_column(layout: Layout, first: Cell, say: Listener) -> None:
    """Without a header, '1990,693' may be one number or two."""
    parts = [row[0].split(",") for _, row in layout.rows]
    if all(len(part) == 2 and part[1].isdigit() for part in parts):
        help = 'if it parts two columns, add a header; if not, say decimal = "," in the model'
        message = (
            f"it has no header, so the comma in '{first[1]}' may be a decimal mark or a separator"
        )
        if counts_up([part[0] for part in parts]):
            raise Fault(message, help)
        say(Remark(f"{message}; it is read as a decimal mark", help))
