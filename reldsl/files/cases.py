"""A table of cases: a row for each, with values for some of a model's constants.

A row that cannot be read is kept with its fault, so that it is neither lost nor stops the others.
"""

import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from reldsl.errors import Fault, Listener, Remark
from reldsl.files import screening
from reldsl.files.header import AnyOf, Layout, folded
from reldsl.files.numbers import Row, censoring, number
from reldsl.files.table import ReadingOptions, Table, check_cells, decimal_mark, layout_in, reading
from reldsl.files.workbook import Refused, TooLong
from reldsl.support.messages import listed, shortened, suggest
from reldsl.units.headings import Heading, is_unit
from reldsl.units.origins import Conversion
from reldsl.units.unit import Unit

# An hour of formulas on two cores, and a result of 100 MB.
MAX_CASES = 20_000
TOO_MANY = f"more than the limit of {MAX_CASES:,} cases"
_WITH_UNIT = re.compile(
    r"(.+?)(?:\s*(?:\(.*\)|\[(?!\d+\]).*\])|(?:,\s*|\s*/\s*|\s+in\s+)(.{1,20}))"
)
_LONGEST_HEADING = 200


class Case(NamedTuple):
    label: str
    # In the constants' own units.
    values: Mapping[str, float]
    # The cells of the other columns, by heading.
    carried: Mapping[str, str] = {}
    # Its file and line, if it is a row.
    where: str = ""
    # Why its row cannot be read.
    fault: str = ""


class Names(NamedTuple):
    """What a model declares."""

    # Those that take one number, with their units.
    constants: Mapping[str, Unit]
    # Why a column cannot have this name.
    refused: Mapping[str, Remark]
    # Those that a column may have, and then does not set.
    others: Collection[str]


def read_cases(
    path: Path, names: Names, listener: Listener, said: ReadingOptions
) -> tuple[list[str], list[Case]]:
    """The constants that it sets, and its cases. One has no label if the table has no column for that."""
    with reading(path, listener) as say:
        keys = AnyOf((*names.constants, *names.refused))
        try:
            layout = layout_in(path, keys, said.sheet, MAX_CASES)
        except TooLong:
            raise Fault(f"it has {TOO_MANY}", "split it") from None
        places = _places(layout, names, say)
        table = _CaseTable(layout, [place + 1 for place in places.values()], say)
        if not table.body:
            raise Fault("it has no rows", "add a row for each case")
        if len(table.body) > MAX_CASES:
            raise Fault(f"it has {TOO_MANY}", "split it")
        pairs = zip(places, table.headings, strict=True)
        conversions = [_conversion(heading, names.constants[name], say) for name, heading in pairs]
        numbers = table.numbers_by_line(said.decimal)
    others = _other_columns(layout, table.body, places.values())
    cases = []
    for line, row in table.body:
        cells = [str(row[place]) if place < len(row) else "" for place in others.values()]
        converted = map(Conversion.of, conversions, numbers.get(line, ()))
        cases.append(
            Case(
                (cells[0] or f"line {line}") if cells else "",
                dict(zip(places, converted, strict=False)),
                dict([*zip(others, cells, strict=True)][1:]),
                f"{path.name}, line {line}",
                table.faults.get(line, ""),
            )
        )
    return [*places], cases


def _stem(heading: str) -> str:
    """Its name without a unit, and with underscores for spaces."""
    heading = heading[:_LONGEST_HEADING].lstrip("# ")
    found = _WITH_UNIT.fullmatch(heading)
    name = found[1] if found and (found[2] is None or is_unit(found[2])) else heading
    return re.sub(r"[\s-]+", "_", name.strip())


def _places(layout: Layout, names: Names, say: Listener) -> dict[str, int]:
    """The column of each constant that has one. The exact letter case wins."""
    stems, places = [*map(_stem, layout.header)], dict[str, int]()
    declared, alike = {*names.constants, *names.refused, *names.others}, dict[str, list[str]]()
    for name in (*names.constants, *names.refused):
        alike.setdefault(folded(name), []).append(name)
    for place, (heading, stem) in enumerate(zip(layout.header, stems, strict=True)):
        column = f"column '{shortened(heading, 60)}'"
        meant = [own for own in alike.get(folded(stem), ()) if own not in stems]
        meant = [stem] if stem in declared else meant
        if len(meant) > 1:
            raise Fault(
                f"{column} may stand for {' or '.join(meant)}", "write its letter case exactly"
            )
        if meant and meant[0] in names.refused:
            message, help = names.refused[meant[0]]
            raise Fault(f"{column} {message}", help)
        if meant and meant[0] in names.constants:
            if places.setdefault(meant[0], place) != place:
                raise Fault(f"two columns set '{meant[0]}'", "rename or remove one")
        elif meant:
            say(Remark(f"{column} sets nothing: '{stem}' is no const", "declare it as a const"))
        elif hint := _nearly(stem, names.constants):
            say(Remark(f"{column} sets nothing, but is nearly a constant's name", hint))
    if not (places and layout.line):
        present = listed([*filter(None, layout.header)] or ["no header"], 8)
        help = f"it has {shortened(present, 200)}; the model has {listed([*names.constants] or ['none'], 8)}"
        raise Fault("no column has the name of a const or threshold", help)
    return places


def _nearly(stem: str, constants: Mapping[str, Unit]) -> str:
    name, _, rest = stem.rpartition("_")
    for known in constants if is_unit(rest) else ():
        if folded(known) == folded(name):
            return f"for a unit, write {known} [{rest}]"
    return suggest(stem, constants) or suggest(stem.partition("[")[0], constants)


def _conversion(heading: Heading, unit: Unit, say: Listener) -> Conversion:
    stated, doubt = heading.stated(unit)
    if doubt and stated is None and heading.sure_units and unit:
        raise Fault(f"column '{heading}': {doubt.message}", doubt.help)
    if doubt and (unit or heading.sure_units):
        say(Remark(f"column '{heading}': {doubt.message}", doubt.help))
    return Conversion() if stated is None else Conversion(*stated.conversion_to(unit))


def _other_columns(layout: Layout, rows: list[Row], taken: Collection[int]) -> dict[str, int]:
    others: dict[str, int] = {}
    for place, heading in enumerate(layout.header):
        is_filled = heading or any(row[place] for _, row in rows if place < len(row))
        if place not in taken and is_filled:
            is_named = heading and heading not in others
            others[str(heading) if is_named else f"{heading} (column {place + 1})".strip()] = place
    return others


def _value(mark: str, cell: str, column: str) -> float:
    with suppress(Fault):
        if not censoring(cell)[0]:
            return number(cell, mark, 0, column) + 0.0
    cause = f"'{shortened(cell, 40)}' is not a number" if cell else "it has no value"
    raise Fault(f"in column '{shortened(column, 60)}', {cause}")


class _CaseTable(Table):
    """Any row may be a case, even one called 'max' or one without a number."""

    def _is_heading(self, row: list[str]) -> bool:
        return super()._is_heading(row) and all(map(is_unit, filter(None, self._wanted(row))))

    def _checked(self, body: list[Row]) -> list[Row]:
        body = [(line, row) for line, row in body if not "".join(row).startswith("```")]
        self.body, self.faults = body, dict[int, str]()
        if (
            [line for line, _ in screening.summary_labels(body)]
            == [line for line, _ in body[1:][-1:]]
            != []
        ):
            message = f"line {body[-1][0]} may sum up the others, and counts as a case"
            self._say(Remark(message, "if it is none, remove it"))
        shifted = screening.shifted_lines(body, self._places) if self._layout.separator else []
        self.faults |= dict.fromkeys(
            shifted, "its cells are shifted against those of the other rows"
        )
        for line, row in body:
            try:
                check_cells(self._layout, line, row)
                for cell in (cell for cell in self._wanted(row) if isinstance(cell, Refused)):
                    raise Fault(*cell.reason)
            except Fault as fault:
                self.faults[line] = fault.message.replace(f"line {line} ", "it ", 1)
        # A ditto mark below such a row then has no value either.
        return [(line, [] if line in self.faults else row) for line, row in body]

    def numbers_by_line(self, stated_mark: str | None) -> dict[int, list[float]]:
        """Those of the rows that have them all. The others get a fault."""
        cells = ((line, cell) for line, row in self.rows for cell in row)
        mark, found = decimal_mark(self._layout, cells, self._say, stated_mark), {}
        empty = [(line, [""] * len(self.names)) for line in self.empty if line not in self.faults]
        for line, row in (*self.rows, *empty):
            try:
                found[line] = [*map(partial(_value, mark), row, self.names)]
            except Fault as fault:
                self.faults[line] = fault.message
        rows = [row for row in self.rows if row[0] in found]
        for column, own in enumerate(zip(*found.values(), strict=True)):
            for remark in screening.strong_codes(self._screened(rows, column, own, mark)):
                self._say(remark)
        return found
