"""Matches a sheet's rows with what was asked for, and says which runs they now stand for."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from reldsl.errors import Fault
from reldsl.simulators.job import pack_values, unpack_values
from reldsl.simulators.manual.sheet import Row, Sheet, Typed
from reldsl.simulators.storing.store import SheetRow
from reldsl.support.messages import lines_in_words

# Rounding by less than this part of a column's spread moves a run too little to matter.
_FINE = 0.05
# So many rows rounded alike are a column's number format, and not values that someone chose.
_FORMATTED = 3


@dataclass
class Intake:
    """`requests` is the sheet's whole record as it should now be."""

    requests: list[SheetRow]
    # Each row that is done, by the inputs that it stands for.
    done: dict[bytes, Row] = field(default_factory=dict)
    # The numbers of the rows that wait, by what was asked.
    waiting: dict[bytes, int | None] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)


def take_in(sheet: Sheet, names: list[str], requests: Sequence[SheetRow], simulator: int) -> Intake:
    numbered = {r.number: r for r in requests if r.simulator == simulator and r.number is not None}
    foreign = [r for r in requests if r.simulator != simulator]
    old = [row for row in sheet.rows if row.number not in numbered and _was_asked(row, foreign)]
    old_lines = {row.line for row in old}
    rows = [row for row in sheet.rows if row.line not in old_lines]
    asked = {n: unpack_values(r.asked) for n, r in numbered.items() if r.asked}
    intake = Intake(foreign)
    inputs = _Inputs(rows, asked, names)
    taken: dict[int, bytes | None] = {row.number: None for row in rows if row.number is not None}
    for row in rows:
        if not row.is_done:
            key = numbered[row.number].asked if row.number in numbered else None
            if key or None not in row.inputs:
                intake.waiting[key or inputs.of(row)] = row.number
            continue
        key = inputs.of(row)
        if (first := intake.done.setdefault(key, row)).outputs != row.outputs:
            message = f"lines {first.line} and {row.line} have the same inputs but other outputs"
            raise Fault(message, "keep one row, with their mean if they are repeated tests")
        if row.number is None or taken[row.number] not in (None, key):
            intake.requests.append(SheetRow(None, simulator, None, key))
        else:
            taken[row.number] = key
    for number in sorted({*numbered, *taken}):
        request = numbered.get(number, SheetRow(number, simulator, None, None))
        intake.requests.append(request._replace(taken=taken.get(number, request.taken)))
    if not sheet.rows:
        intake.requests += [r for r in requests if r.simulator == simulator and r.number is None]
    intake.remarks = inputs.remarks()
    if lines := [row.line for row in old if row.is_done]:
        intake.remarks.append(
            f"{lines_in_words(lines)} were filled in for another version of the simulator, and are "
            "left out. Clear their run numbers if they hold for this one."
        )
    return intake


def _is_rounded(typed: Typed | None, value: float) -> bool:
    return typed is None or abs(typed.value - value) <= 0.501 * typed.unit + 1e-14 * abs(value)


def _was_asked(row: Row, requests: Sequence[SheetRow]) -> bool:
    keys = [key for r in requests if r.number == row.number for key in (r.asked, r.taken) if key]
    known = map(unpack_values, keys)
    return any(len(v) == len(row.inputs) and all(map(_is_rounded, row.inputs, v)) for v in known)


class _Inputs:
    """What each row was run with: as asked if the file only rounds that, and else as typed."""

    def __init__(
        self, rows: list[Row], asked: dict[int, tuple[float, ...]], names: list[str]
    ) -> None:
        self._asked, self._names = asked, names
        pairs = [(row.inputs, asked[row.number]) for row in rows if row.number in asked]
        self._spreads = np.std([*asked.values()] or [(0.0,) * len(names)], axis=0)
        self._is_formatted = [
            sum(self._is_coarse(typed[i], values[i], i) for typed, values in pairs) >= _FORMATTED
            for i in range(len(names))
        ]
        self._coarse: set[str] = set()
        self._changed: list[int] = []

    def _is_coarse(self, typed: Typed | None, value: float, column: int) -> bool:
        spread = self._spreads[column] or abs(value) * _FINE
        return bool(
            typed and _is_rounded(typed, value) and abs(typed.value - value) > _FINE * spread
        )

    def of(self, row: Row) -> bytes:
        asked = self._asked.get(-1 if row.number is None else row.number)
        values = []
        for column, (typed, name) in enumerate(zip(row.inputs, self._names, strict=True)):
            is_coarse = asked is not None and self._is_coarse(typed, asked[column], column)
            if (
                asked
                and _is_rounded(typed, asked[column])
                and (self._is_formatted[column] or not is_coarse)
            ):
                values.append(asked[column])
                self._coarse.update([name] * is_coarse)
            elif typed is None:
                raise Fault(f"line {row.line}, column '{name}': the cell is empty", "fill it in")
            else:
                values.append(typed.value + 0.0)
        if asked and tuple(values) != asked:
            self._changed.append(row.line)
        return pack_values(values)

    def remarks(self) -> list[str]:
        remarks = []
        if self._coarse:
            remarks.append(
                f"the values of {', '.join(sorted(self._coarse))} are coarsely rounded, and each is taken "
                "as it was asked for. If the runs were made with the rounded values, clear their run numbers."
            )
        if self._changed:
            remarks.append(
                f"the inputs on {lines_in_words(self._changed)} are not those that were asked for, and "
                "are taken as they are typed."
            )
        return remarks
