"""The parts that a page is made of."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple


class Cell(NamedTuple):
    """A table's cell that may wrap, have a second and fainter line, or be in a fixed-width font."""

    text: str
    remark: str = ""
    is_code: bool = False


@dataclass(frozen=True)
class Block:
    """Its parts come in this order, and any may be missing."""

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
