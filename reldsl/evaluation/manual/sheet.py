"""The CSV file of a manual simulator. It is only ever added to, in the style that it was saved in."""

import csv
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from reldsl.errors import Fault
from reldsl.files.header import Layout, layout_of, unit_in
from reldsl.files.numbers import Cell, censoring, decimal_marks, last_digit, number
from reldsl.files.table import MAX_TABLE_BYTES, Listener, check_row, decimal_mark, reading
from reldsl.files.text import decode, encoding_of, misreading, read_bytes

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
        units: Mapping[str, str],
    ) -> None:
        self.path, self._inputs, self._outputs = path, inputs, outputs
        self._counter = "run number" if "run" in (*inputs, *outputs) else "run"
        self._columns = [self._counter, *inputs, *outputs]
        self._units = {name: units.get(name.partition("[")[0], "") for name in (*inputs, *outputs)}
        header = [f"{name} ({unit})" if unit else name for name, unit in self._units.items()]
        self._layout = Layout(",", [], [self._counter, *header], [])
        self._decimal = "."
        self.rows: list[Row] = []
        with reading(path, listener) as say:
            data = self._bytes()
            if decode(data).strip():
                self._layout = layout_of(decode(data), self._columns, misreading(data))
                self._check_units()
                self._read(say)

    def _check_units(self) -> None:
        """Its numbers would be misread if the model's unit has changed since it was written."""
        for name, unit in self._units.items():
            heading = self._layout.header[self._layout.place(name)]
            if unit and "".join(unit_in(heading).split()) not in ("", unit):
                message = f"column '{heading}' is not in {unit}, as the simulator's port is"
                raise Fault(message, "give the port the column's unit, or correct the heading")

    def _bytes(self) -> bytes:
        return read_bytes(self.path, MAX_TABLE_BYTES) if self.path.exists() else b""

    def _read(self, say: Listener) -> None:
        layout, split = self._layout, 1 + len(self._inputs)
        places = [layout.place(name) for name in self._columns]
        rows = []
        for line, row in layout.rows:
            cells = [row[place] if place < len(row) else "" for place in places]
            # A row of units, a note or the header again has no digit where the run's are.
            if not layout.is_header(row) and (
                re.match(r"\d", cells[0]) or any(map(_is_figure, cells[1:]))
            ):
                check_row(layout, line, row)
                rows.append((line, cells))
        given = [(line, cell) for line, cells in rows for cell in cells[1:split]]
        results = [(line, cell) for line, cells in rows for cell in cells[split:]]
        self._decimal, results_decimal = _decimal_marks(layout, given, results, say)
        for line, cells in rows:
            named = list(zip(cells, self._columns, strict=True))
            inputs = [
                Typed(_value(cell, self._decimal, line, name), last_digit(cell, self._decimal))
                if cell
                else None
                for cell, name in named[1:split]
            ]
            has_no_result = any(cell.casefold() == NO_RESULT for cell in cells[split:])
            outputs = [
                _value(cell, results_decimal, line, name)
                for cell, name in named[split:]
                if cell and not has_no_result
            ]
            is_whole = len(outputs) == len(self._outputs)
            run = self._run_number(cells[0], line)
            self.rows.append(Row(line, run, inputs, outputs if is_whole else None, has_no_result))

    def _run_number(self, cell: str, line: int) -> int | None:
        whole = re.fullmatch(r"(\d{1,9}|\d{1,3}([., ']\d{3})+?)([.,]0{1,2})?", cell)
        if cell and not whole:
            message = f"line {line}, column '{self._counter}': '{cell[:40]}' is not a run's number"
            raise Fault(message, "restore it, or leave it empty for a run of your own")
        return int(re.sub(r"\D", "", whole[1])) if whole else None

    def append(self, runs: Mapping[int, Sequence[float]]) -> None:
        """Not by writing the file anew, which could lose what was typed since it was read."""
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
    """To follow `before`, so with no second byte-order mark."""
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
