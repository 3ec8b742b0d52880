"""Numbers as spreadsheets spell them: with either decimal mark, grouped, or after < or >."""

import math
import re
from collections.abc import Iterable

from reldsl.errors import Fault

_GROUP_MARKS = str.maketrans({"−": "-", "–": "-", "'": " ", "’": " "})
_NUMBER = re.compile(r"([-+]?)([0-9., ]*[0-9][0-9.,]*)(?:[eEdD]([-+]?[0-9]+))?")
_COULD_BE_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_CENSORED = re.compile(r"(?:(?P<above>>=?|[≥⩾＞])|<=?|[≤⩽＜])\s*")

# A line number and a cell's text.
Cell = tuple[int, str]


class Exact(str):
    """A workbook's number, which is no text of the user's and has no decimal mark to find."""


def censoring(cell: str) -> tuple[int, str]:
    """1 for a value known only to be above the number, -1 for below, else 0; and the number."""
    mark = _CENSORED.match(cell)
    return (0, cell) if mark is None else (1 if mark["above"] else -1, cell[mark.end() :])


def _match(cell: str) -> re.Match[str] | None:
    return _NUMBER.fullmatch(re.sub(r"\s", " ", censoring(cell)[1].translate(_GROUP_MARKS)).strip())


def is_number(cell: str) -> bool:
    return _match(cell) is not None


def decimal_marks(cells: Iterable[Cell]) -> tuple[dict[str, Cell], dict[str, Cell]]:
    """The first cell that shows each mark to be the decimal one, and the first that leaves it open,
    as 1,234 does."""
    certain: dict[str, Cell] = {}
    unclear: dict[str, Cell] = {}
    for line, cell in cells:
        match = _match(cell)
        marks = [char for char in match[2] if char in ".,"] if match else []
        if not match or not marks or isinstance(cell, Exact):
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
    raise Fault(f"line {line}, column '{column}': {cause}", "correct it or remove the row")
