"""Cells as people fill them: numbers with either decimal mark, bounds, units, and signs for none."""

import math
import re
from collections.abc import Iterable
from functools import lru_cache

from reldsl.errors import Fault

# A double written out in full is shorter.
_LONGEST_NUMBER = 400
_PLAIN_SIGNS = str.maketrans("−–－＋'’．，０１２３４５６７８９", "---+  .,0123456789")
_NUMBER = re.compile(r"([-+]?)([0-9., ]*[0-9][0-9.,]*)(?:[eEdD]([-+]?[0-9]{1,4}))?")
_COULD_BE_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_CENSORED = re.compile(r"(?:(?P<above>>=?|[≥⩾＞])|<=?|[≤⩽＜])\s*")
_MISSING = re.compile(
    r"(?i)|#?n[/.]?a\.?|<na>|nan|null|none|missing|(?-i:MM)|k\.? ?a\.|[-–—]{1,2}|[.?]"
)
# A lone k or M after a number is as likely to multiply it.
_WITH_UNIT = re.compile(r"(.*?\d)\s*([%％]|(?![kKM]$|[eEdD][-+]?\d)[^\W\d_].{0,15}|[°‰].{0,3})")
DITTO = "〃"
_DITTO = re.compile(rf"""(?i)-?\s?(["“”„″{DITTO}]|'')\s?-?|ditto|dito|do\.|dto\.""")

# A line number and a cell's text.
Cell = tuple[int, str]
# The number of a row's last line, and its cells.
Row = tuple[int, list[str]]


class Exact(str):
    """A workbook's number, which is no text of the user's and has no decimal mark to find."""

    # What its format shows after it. A number shown in per cent is a fraction.
    unit = ""
    is_fraction = False


def censoring(cell: str) -> tuple[int, str]:
    """1 for a value known only to be above the number, -1 for below, else 0; and the number."""
    if mark := _CENSORED.match(cell):
        return 1 if mark["above"] else -1, cell[mark.end() :]
    # As survival data are printed.
    return (1, cell[:-1]) if cell.endswith("+") and cell[-2:-1].isdigit() else (0, cell)


# Each cell is looked at several times, and rounded values come again.
@lru_cache(maxsize=4096)
def _match(cell: str) -> re.Match[str] | None:
    if len(cell) > _LONGEST_NUMBER or cell[:1].isalpha():
        return None
    return _NUMBER.fullmatch(cell) or _NUMBER.fullmatch(
        re.sub(r"\s", " ", censoring(cell)[1].translate(_PLAIN_SIGNS)).strip()
    )


def is_number(cell: str) -> bool:
    return _match(cell) is not None


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def is_ditto(cell: str) -> bool:
    return _DITTO.fullmatch(cell) is not None


def with_unit(cell: str) -> tuple[str, str] | None:
    """The number and the rest of a cell such as '31.2 MPa' or '10%'."""
    found = _WITH_UNIT.fullmatch(cell) if len(cell) <= _LONGEST_NUMBER else None
    return (found[1], found[2]) if found and is_number(found[1]) else None


def as_fraction(per_cent: str) -> str:
    """Divides by 100 by its exponent, so that 14.5 % is 0.145 to the last bit."""
    side, text = censoring(per_cent)
    digits, exponent = re.split("[eEdD]|$", text.translate(_PLAIN_SIGNS), maxsplit=1)
    return f"{['', '>', '<'][side]}{digits}e{int(exponent or 0) - 2}"


def decimal_marks(cells: Iterable[Cell]) -> tuple[dict[str, Cell], dict[str, Cell]]:
    """The first cell that shows each mark to be the decimal one, and the first that leaves it open,
    as 1,234 does."""
    certain: dict[str, Cell] = {}
    unclear: dict[str, Cell] = {}
    for line, cell in cells:
        match = None if isinstance(cell, Exact) else _match(cell)
        marks = re.findall("[.,]", match[2]) if match else []
        if not match or not marks:
            continue
        if _COULD_BE_THOUSANDS.fullmatch(match[2]) and not match[3]:
            unclear.setdefault(marks[0], (line, cell))
        elif marks.count(marks[-1]) > 1:
            certain.setdefault("." if marks[-1] == "," else ",", (line, cell))
        else:
            certain.setdefault(marks[-1], (line, cell))
    return certain, unclear


def last_digit(cell: str, decimal: str) -> float:
    """What the last digit of a number is worth. The zeros that end a whole number may be rounding."""
    match = _match(cell)
    assert match is not None
    whole, _, fraction = match[2].strip().partition(decimal)
    digits = re.sub("[., ]", "", whole).lstrip("0")
    place = -len(fraction) if fraction else len(digits) - len(digits.rstrip("0"))
    return float(f"1e{place + int(match[3] or 0)}")


def number(cell: str, decimal: str, line: int, column: str) -> float:
    """Whatever `censoring` the cell has."""
    if isinstance(cell, Exact) and math.isfinite(float(cell)):
        return float(cell)
    if match := _match(cell):
        whole, _, fraction = match[2].strip().partition(decimal)
        grouped = re.fullmatch(r"[0-9]*|[0-9]{1,3}([., ][0-9]{2,3})*[., ][0-9]{3}", whole)
        if grouped and re.fullmatch("[0-9]*", fraction):
            value = float(f"{match[1]}0{re.sub('[., ]', '', whole)}.{fraction}e{match[3] or 0}")
            if math.isfinite(value):
                return value
    cause = f"'{cell[:40]}' is not a number" if cell else "the cell is empty"
    help = "give the number, or NA if there is none; a run-out is written as in >2000000"
    raise Fault(f"line {line}, column '{column}': {cause}", help if cell else "fill it in")
