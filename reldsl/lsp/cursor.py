"""What belongs at the cursor, judged by the tokens of its statement so far."""

import re
from bisect import bisect_right
from contextlib import suppress
from enum import Enum, auto
from typing import NamedTuple

from lark import Token

from reldsl.errors import Fault
from reldsl.language.syntax import tokens
from reldsl.language.syntax.half_typed import NAME, piece_starts


class Slot(Enum):
    NOTHING = auto()
    STATEMENT = auto()
    FAMILY = auto()
    COPULA = auto()
    UNIT = auto()
    # In a block, or in the brackets of a family.
    KEY = auto()
    # In other brackets after a name, where a key or a value may stand.
    ARGUMENT = auto()
    VALUE = auto()
    AFTER_VALUE = auto()


class Cursor(NamedTuple):
    slot: Slot
    # The statement's tokens before the word at the cursor.
    before: list[Token]
    # Where the statement starts, and its text without that word.
    start: int = 0
    statement: str = ""
    # What is called, or the block's keyword.
    owner: str = ""
    # The key whose value this is.
    key: str = ""

    @property
    def keyword(self) -> str:
        return str(self.before[0]) if self.before else ""

    @property
    def entries(self) -> dict[str, str]:
        """Each key in the statement, with the first word of its value."""
        code = re.sub("#.*", "", self.statement)
        return dict(re.findall(rf"({NAME})\s*=(?!=)(?=[^\S\n]*[\"']?(\w*))", code))


_BEFORE_A_VALUE = ("require", "design", "minimize", "observe", "show", "cases")


class _Bracket(NamedTuple):
    # Its place among the tokens.
    place: int
    key: str = ""


def cursor_at(text: str, start: int, end: int) -> Cursor:
    """`start` and `end` are those of the word at the cursor, which may be empty."""
    starts = [*piece_starts(text), len(text) + 1]
    index = bisect_right(starts, start)
    first, last = starts[index - 1], starts[index]
    before: list[Token] = []
    has_ended = False
    # A name stands in for the word. Brackets that are open then raise, after the last token.
    with suppress(Fault):
        for token in tokens.statement_tokens(f"{text[first:start]}x"):
            if token is not None:
                before = [token] if has_ended else [*before, token]
            has_ended = token is None
    if not before or before[-1].start_pos != start - first:
        return Cursor(Slot.NOTHING, [])
    begins = first + (before[0].start_pos or 0)
    slot, owner, key = _slot(before[:-1])
    return Cursor(slot, before[:-1], begins, text[begins:start] + text[end:last], owner, key)


def _open_brackets(before: list[Token]) -> list[_Bracket]:
    opened: list[_Bracket] = []
    for place, token in enumerate(before):
        if token in tokens.CLOSER_OF:
            opened.append(_Bracket(place))
        elif opened and token in tokens.CLOSERS:
            opened.pop()
        elif opened and token.type in ("EQUAL", "COMMA", tokens.NEWLINE):
            opened[-1] = opened[-1]._replace(key=str(before[place - 1]) * (token == "="))
    return opened


def _slot(before: list[Token]) -> tuple[Slot, str, str]:
    if not before:
        return Slot.STATEMENT, "", ""
    last, opened = before[-1], _open_brackets(before)
    if last.type in tokens.VALUE_ENDS:
        return Slot.AFTER_VALUE, "", ""
    if last == "~":
        return Slot.FAMILY, "", ""
    if not opened:
        if before[0].type == "COPULA":
            return Slot.COPULA, "", ""
        if before[0] == "cases" and len(before) > 2 and before[1].type == "FROM":
            return (Slot.KEY, "cases", "") if last == "," else (Slot.NOTHING, "", "")
        if last.type in ("FOR", "ALL"):
            return Slot.NOTHING, "", ""
        is_new_name = len(before) == 1 and last not in _BEFORE_A_VALUE
        return Slot.NOTHING if is_new_name else Slot.VALUE, "", ""
    if _is_in_unit(before, opened):
        return Slot.UNIT, "", ""
    place, key = opened[-1]
    is_entry_start = last.type in ("LPAR", "LBRACE", "COMMA", tokens.NEWLINE)
    if before[place] == "{":
        return Slot.KEY if is_entry_start else Slot.VALUE, str(before[0]), key
    if before[place] == "[":
        return Slot.VALUE, "", opened[0].key if len(opened) == 2 else ""
    owner = str(before[place - 1]) if place else ""
    if before[0].type == "FUNCTION" and place == 2:
        return Slot.NOTHING, "", ""
    is_family = place > 1 and (
        before[place - 2] == "~" or (before[0].type == "COPULA" and len(opened) == 1)
    )
    if is_entry_start:
        return Slot.KEY if is_family else Slot.ARGUMENT, owner, ""
    return Slot.VALUE, owner, key


def _is_in_unit(before: list[Token], opened: list[_Bracket]) -> bool:
    squares = [bracket.place for bracket in opened if before[bracket.place] == "["]
    if not squares or not squares[-1]:
        return False
    subject = before[squares[-1] - 1]
    is_port = subject.type == "NAME" and opened[0].key in ("inputs", "outputs")
    return is_port or subject.type in ("NUMBER", "RPAR", "RSQB")
