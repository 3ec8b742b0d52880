"""The cells of one column as bare numbers. The units that stand in and beside them go to its heading."""

import re
from dataclasses import replace

from reldsl.errors import Fault, Listener, Remark
from reldsl.files.numbers import (
    Cell,
    Exact,
    as_fraction,
    is_ditto,
    is_missing,
    is_number,
    with_unit,
)
from reldsl.files.workbook import Doubted, Refused
from reldsl.support.messages import lines_in_words
from reldsl.units.headings import Heading, is_unit

# As the unit of a cell whose value is a fraction.
_PER_CENT = "per cent"
_FRACTION = re.compile(r"[-+]?(0?[.,]\d+|0|1([.,]0*)?|[\d.]+[eE]-\d+)")
_UNIT_COLUMN = re.compile(r"(?i)units?|uom|einheit|unité|unidad")


def bare_cells(
    name: str, heading: Heading, cells: list[Cell], say: Listener
) -> tuple[list[str], Heading]:
    """A cell without a value is empty."""
    _check_marks(cells, say)
    bare: list[str] = []
    dittos: list[int] = []
    # The first line with each unit.
    units: dict[str, int] = {}
    may_be_fractions = True
    for line, cell in cells:
        if bare and is_ditto(cell):
            bare.append(bare[-1])
            dittos.append(line)
            continue
        text, unit = _apart(cell)
        bare.append(text)
        if unit is not None:
            units.setdefault(unit, line)
            may_be_fractions = may_be_fractions and bool(unit or _FRACTION.fullmatch(text))
    if dittos:
        say(Remark(f"a ditto mark on {lines_in_words(dittos)} is read as the value above"))
    unit = next(filter(None, units), "")
    if len(units) > 1:
        kinds = [
            f"a {f'value in {unit}' if unit else 'bare number'} on line {n}"
            for unit, n in units.items()
        ]
        message, help = (
            f"column '{name}' has {' and '.join(kinds[:3])}",
            "write all its cells alike",
        )
        if units.keys() != {"", unit} or (unit == _PER_CENT and not may_be_fractions):
            raise Fault(message, help)
        meaning = "fractions" if unit == _PER_CENT else f"in {unit}"
        say(Remark(f"{message}; the bare ones are read as {meaning}", help))
    if unit == _PER_CENT:
        return bare, replace(heading, is_fraction=True)
    return bare, heading.with_unit(unit)


def _check_marks(cells: list[Cell], say: Listener) -> None:
    """Reports the marks that a workbook's reader has left. One doubt speaks for the rest."""
    marked = [(line, cell) for line, cell in cells if isinstance(cell, Refused | Doubted)]
    for line, cell in sorted(marked, key=lambda pair: isinstance(pair[1], Doubted))[:1]:
        remark = cell.reason._replace(message=f"line {line}: {cell.reason.message}")
        if isinstance(cell, Refused):
            raise Fault(*remark)
        say(remark)


def _apart(cell: str) -> tuple[str, str | None]:
    """The number and its unit, which is None if the cell holds no number."""
    if isinstance(cell, Exact):
        return cell, _PER_CENT if cell.is_fraction else cell.unit * bool(
            cell.unit and is_unit(cell.unit)
        )
    if is_number(cell):
        return cell, ""
    if (parts := with_unit(cell)) and is_unit(parts[1]):
        return (as_fraction(parts[0]), _PER_CENT) if parts[1] in "%％" else parts
    return "" if is_missing(cell) else cell, None


def unit_beside(name: str, cells: list[Cell]) -> str:
    """The unit that the next column gives, if it is one of units, as in a table of 'value' and 'unit'."""
    if not _UNIT_COLUMN.fullmatch(name):
        return ""
    lines = {cell: line for line, cell in reversed(cells) if cell and not is_ditto(cell)}
    # Single letters are as likely to name the units of a plant.
    are_letters = all(len(line) == 1 and line not in "mN%" for line in lines)
    if are_letters or not all(map(is_unit, lines)):
        return ""
    if len({line.casefold() for line in lines}) > 1:
        both = " and ".join(f"'{unit}' on line {line}" for unit, line in [*lines.items()][:2])
        raise Fault(f"column '{name}' has {both}", "give all values in one unit")
    return next(iter(lines))
