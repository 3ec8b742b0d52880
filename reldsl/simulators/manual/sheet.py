"""The CSV file of a manual simulator. It is only ever added to, in the style that it was saved in."""

import csv
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from reldsl.errors import Fault, Listener
from reldsl.files.header import Layout, layout_of
from reldsl.files.numbers import Cell, censoring, decimal_marks, last_digit, number
from reldsl.files.table import MAX_TABLE_BYTES, Table, decimal_mark, reading
from reldsl.files.text import decode, encoding_of, misreading, read_bytes
from reldsl.units.headings import Heading, is_unit
from reldsl.units.origins import Conversion, Origin
from reldsl.units.unit import PLAIN, Unit

# Not "failed", which may be said of the specimen.
NO_RESULT = "error"
_VALUE_HELP = f"give the number, leave it empty for now, or write {NO_RESULT} if the run gave none"


class Typed(NamedTuple):
    value: float
    # What its last digit is worth, and so how far it may have been rounded.
    unit: float


class Row(NamedTuple):
    line: int
    number: int | None
    inputs: list[Typed | None]
    # None until all are there, and if the run gave none.
    outputs: list[float] | None
    has_no_result: bool

    @property
    def is_done(self) -> bool:
        return self.outputs is not None or self.has_no_result


class Sheet:
    def __init__(
        self,
        path: Path,
        inputs: list[str],
        outputs: list[str],
        listener: Listener,
        units: Mapping[str, Unit],
    ) -> None:
        self.path, self._inputs, self._outputs = path, inputs, outputs
        self._counter = "run number" if "run" in (*inputs, *outputs) else "run"
        self._columns = [self._counter, *inputs, *outputs]
        self._units = {
            name: units.get(name.partition("[")[0], PLAIN) for name in (*inputs, *outputs)
        }
        header = [f"{name} ({unit})" if unit else name for name, unit in self._units.items()]
        self._layout = Layout(",", [], [self._counter, *header], [], 1)
        self._decimal = "."
        self.rows: list[Row] = []
        with reading(path, listener) as say:
            data = self._bytes()
            if decode(data).strip():
                self._layout = layout_of(decode(data), self._columns, misreading(data))
                self._read(say)

    def _conversion(self, name: str, heading: Heading, say: Listener) -> Conversion:
        """The conversion of a column. Only per cent cells are converted: rows are added in the port's unit,
        and it may be that unit which has changed."""
        if not (unit := self._units[name]):
            return Conversion()
        stated, doubt = heading.stated(unit)
        if heading.is_fraction and stated is not None:
            return Origin.of(heading).conversion(unit)
        if heading.sure_units and not (stated is not None and stated.is_same_as(unit)):
            shown = " ".join([heading.text, *(f"({text})" for text in heading.beside)])
            message = f"column '{shown}' is not in {unit}, as the simulator's port is"
            raise Fault(message, "give the port the column's unit, or correct the heading")
        if doubt:
            say(doubt)
        return Conversion()

    def _bytes(self) -> bytes:
        return read_bytes(self.path, MAX_TABLE_BYTES) if self.path.exists() else b""

    def _read(self, say: Listener) -> None:
        layout, split = self._layout, 1 + len(self._inputs)
        if (layout.separator.isspace() and layout.separator != "\t") or layout.remarks:
            raise Fault("rows cannot be added to a table of this layout", "save it as CSV")
        places = [layout.place(name) for name in self._columns]
        rows = [row for row in layout.rows if not self._is_note(row[1], places)]
        table = Table(replace(layout, rows=rows), self._columns, say)
        rows, ports = table.rows, zip(self._columns[1:], table.headings[1:], strict=True)
        conversions = [self._conversion(name, heading, say) for name, heading in ports]
        given = [(line, cell) for line, cells in rows for cell in cells[1:split]]
        results = [(line, cell) for line, cells in rows for cell in cells[split:]]
        self._decimal, results_decimal = _decimal_marks(layout, given, results, say)
        for line, cells in rows:
            named = list(zip(cells[1:], self._columns[1:], conversions, strict=True))
            inputs = [
                self._typed(cell, line, name, conversion)
                for cell, name, conversion in named[: split - 1]
            ]
            has_no_result = any(cell.casefold() == NO_RESULT for cell in cells[split:])
            outputs = [
                conversion.of(_value(cell, results_decimal, line, name))
                for cell, name, conversion in named[split - 1 :]
                if cell and not has_no_result
            ]
            is_whole = len(outputs) == len(self._outputs)
            run = self._run_number(cells[0], line)
            self.rows.append(Row(line, run, inputs, outputs if is_whole else None, has_no_result))
        done = [cells for cells, row in zip(rows, self.rows, strict=True) if row.outputs]
        values = [[number(cell, results_decimal, n, "") for cell in row[split:]] for n, row in done]
        table.screen(done, range(split, len(self._columns)), values, results_decimal)

    def _is_note(self, row: list[str], places: list[int]) -> bool:
        """A note has no digit where a run's are."""
        run, *cells = (row[place] if place < len(row) else "" for place in places)
        has_units = row is self._layout.rows[0][1] and all(map(is_unit, filter(None, cells)))
        return not (has_units or re.match(r"\d", run) or any(map(_is_figure, cells)))

    def _typed(self, cell: str, line: int, column: str, conversion: Conversion) -> Typed | None:
        if not cell:
            return None
        value = conversion.of(_value(cell, self._decimal, line, column))
        return Typed(value, conversion.factor * last_digit(cell, self._decimal))

    def _run_number(self, cell: str, line: int) -> int | None:
        whole = re.fullmatch(r"(\d{1,9}|\d{1,3}([., ']\d{3})+?)([.,]0{1,2})?", cell)
        if cell and not whole:
            message = f"line {line}, column '{self._counter}': '{cell[:40]}' is not a run's number"
            raise Fault(message, "restore it, or leave it empty for a run of your own")
        return int(re.sub(r"\D", "", whole[1])) if whole else None

    def append(self, runs: Mapping[int, Sequence[float]]) -> None:
        """Adds rows at the end. Writing the file anew could lose what was typed since it was read."""
        layout, data = self._layout, self._bytes()
        encoding = encoding_of(data)
        text = data.decode(encoding, "replace").lstrip("\ufeff")
        line_end = found[0] if (found := re.search(r"\r\n|\r|\n", text)) else os.linesep
        lines = [] if text.strip() else [layout.header]
        for run, values in runs.items():
            cells = [""] * len(layout.header)
            cells[layout.place(self._counter)] = str(run)
            for name, value in zip(self._inputs, values, strict=True):
                cells[layout.place(name)] = f"{value:.15g}".replace(".", self._decimal)
            lines.append(cells)
        added = _Lines([line_end] * bool(text and not text.endswith(("\r", "\n"))))
        csv.writer(added, delimiter=layout.separator, lineterminator=line_end).writerows(lines)
        try:
            with self.path.open("ab") as file:
                file.write(_encoded("".join(added), encoding, data))
        except OSError as error:
            help = "if it is open in a spreadsheet, save and close it; then solve again"
            raise Fault(f"cannot add rows to {self.path}: {error.strerror}", help) from None


class _Lines(list[str]):
    write = list.append


def _encoded(text: str, encoding: str, before: bytes) -> bytes:
    """The text as bytes to follow `before`, so with no second byte-order mark."""
    if not before:
        # Excel takes a file without the mark for its local code page.
        return text.encode("utf-8" if text.isascii() else "utf-8-sig")
    order = "-le" if before.startswith(b"\xff\xfe") else "-be"
    return text.encode(
        encoding + order if encoding in ("utf-16", "utf-32") else encoding.removesuffix("-sig")
    )


def _is_figure(cell: str) -> bool:
    return bool(re.match(r"[-+−–<>≤≥.,\s]*\d", cell))


def _value(cell: str, decimal: str, line: int, column: str) -> float:
    if censoring(cell)[0]:
        raise Fault(
            f"line {line}, column '{column}': '{cell[:40]}' is a bound, not a value", _VALUE_HELP
        )
    try:
        return number(cell, decimal, line, column)
    except Fault as fault:
        raise Fault(fault.message, _VALUE_HELP) from None


def _decimal_marks(
    layout: Layout, inputs: list[Cell], outputs: list[Cell], say: Listener
) -> tuple[str, str]:
    """A spreadsheet may keep our numbers as text, while its user types theirs with a comma."""
    shown = [*decimal_marks(inputs)[0]]
    certain, unclear = decimal_marks(outputs)
    others = {*certain, *(unclear if layout.separator == ";" and not certain else ())} - {*shown}
    if len(shown) == 1 and others:
        return shown[0], decimal_mark(layout, outputs, say)
    mark = decimal_mark(layout, inputs + outputs, say)
    return mark, mark
