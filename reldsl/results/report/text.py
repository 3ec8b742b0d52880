"""Numbers, units and tables as text, and the blocks that a page is made of."""

import math
import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, NamedTuple

from reldsl.estimates.status import Status
from reldsl.support.messages import shortened

Fields = Mapping[str, Any]
Table = list[tuple[str, ...]]

# From 0.0001 to 999999, a number is quicker to read without an exponent.
_PLAIN_POWERS = range(-4, 6)
_LONGEST_LABEL = 60
# Simulators are often fed in these, but engineers speak of kN and MPa.
_TAKES_PREFIX = re.compile(r"Pa|N([*/]m(\^[23])?)?")
_PREFIXES = (("G", 1e9), ("M", 1e6), ("k", 1e3))


def probability(value: float | None) -> str:
    if value is None:
        return "unknown"
    if value == 0 or value >= 0.1:
        return f"{value:.{4 if value < 0.999 else 8}g}"
    mantissa, exponent = f"{value:.2e}".split("e")
    return f"{mantissa}e{int(exponent)}"


def number(value: float | None, digits: int = 4) -> str:
    """A number as engineers write it, and as a model reads it: 50000, 210e9, 1.2e-5."""
    if value is None or value != value:
        return "–"
    if math.isinf(value):
        return f"{value:g}"
    rounded = Decimal(f"{value + 0.0:.{digits}g}").normalize()
    if (power := rounded.adjusted()) in _PLAIN_POWERS:
        return f"{rounded:f}"
    power -= power % 3 if power > 0 else 0
    return f"{rounded.scaleb(-power):f}e{power}"


def quantity(value: float | None, unit: str, digits: int = 4, like: float | None = None) -> str:
    """A value with its unit. Newtons and pascals take the prefix that suits `like`, or the value itself."""
    if value is None or not math.isfinite(value):
        return number(value)
    unit, factor = handy_unit(unit, abs(value if like is None else like))
    return f"{number(value / factor, digits)} {unit}".rstrip()


def handy_unit(unit: str, size: float) -> tuple[str, float]:
    """A unit for values of this size, and how many of the given unit it is."""
    fitting = (
        prefix
        for prefix in _PREFIXES
        if prefix[1] <= size < math.inf and _TAKES_PREFIX.fullmatch(unit)
    )
    prefix, factor = next(fitting, ("", 1.0))
    return prefix + unit, factor


def percent(share: float | None) -> str:
    return "–" if share is None else f"{100 * share:.1f} %"


def unit_of(name: str, units: Mapping[str, str]) -> str:
    """The unit of a name, or of an element or slice of it."""
    return units.get(name) or units.get(re.sub(r"^(\w+)\[[\d:]+\]$", r"\1", name), "")


def labelled(name: str, fields: Fields) -> str:
    """A name with its unit, for the head of a column, or an axis."""
    return f"{name} ({unit})" if (unit := unit_of(name, fields["units"])) else name


def with_unit(text: str, name: str, fields: Fields) -> str:
    return f"{text} {unit_of(name, fields['units'])}".rstrip()


def interval_text(fields: Fields) -> str:
    interval = fields["interval"]
    return " to ".join(map(probability, interval)) if interval else "none"


def table_text(rows: Table) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    padded = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return "\n".join(padded)


def wrapped(prefix: str, text: str) -> str:
    return textwrap.fill(text, 96, initial_indent=prefix, subsequent_indent=" " * len(prefix))


class Cell(NamedTuple):
    """A table's cell that may wrap, have a second and fainter line, or be in a fixed-width font."""

    text: str
    remark: str = ""
    is_code: bool = False


@dataclass(frozen=True)
class Block:
    """A part of a page. Its fields come in this order, and any may be missing."""

    title: str
    paragraphs: Sequence[str] = ()
    # The first row holds the heads.
    table: Sequence[Sequence[str | Cell]] = ()
    notes: Sequence[str] = ()
    # Titled Matplotlib figures.
    figures: Sequence[tuple[str, Any]] = ()
    is_wide: bool = False

    def __bool__(self) -> bool:
        return bool(self.paragraphs or self.table or self.figures)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def one_line(text: str) -> str:
    """A user's label as it fits into a sentence or a table."""
    return shortened(" ".join(text.split()), _LONGEST_LABEL)


def status(fields: Fields, briefly: bool = False) -> str:
    if not fields["converged"]:
        return f"NOT CONVERGED ({fields['stop_reason']})"
    if Status.of(fields) is Status.DECIDED:
        return "decided" if briefly else "converged on the verdict; set target_cov for a precise pf"
    return (
        "converged"
        if fields["interval"] or not fields["limits"]
        else "converged, as an approximation"
    )
