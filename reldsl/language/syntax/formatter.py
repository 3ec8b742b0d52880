"""Tidy layout for a model. Line breaks and comments are the author's; spacing is ours."""

import re
from collections.abc import Container, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby

from lark import Token

from reldsl.errors import Source
from reldsl.language.syntax import tokens
from reldsl.language.syntax.half_typed import REMEMBERED_PIECES
from reldsl.language.syntax.parser import Parsed, parse
from reldsl.language.syntax.tokens import CLOSER_OF
from reldsl.language.syntax.tree import Import
from reldsl.language.syntax.unit_brackets import unit_brackets

_INDENT = "  "
_CALLED_KEYWORDS = {"CORRELATION", "COPULA", "CHARACTERISTIC", "APPROXIMATION", "GRADIENT"}


@dataclass
class _Line:
    code: str
    comment: str
    # Column of the '~' in a variable's declaration, or 0.
    tilde: int = 0

    def with_tilde_at(self, column: int) -> str:
        code = self.code[: self.tilde].ljust(column) + self.code[self.tilde :]
        return f"{code}{'  ' if code.strip() and self.comment else ''}{self.comment}".rstrip()


def format_source(source: Source) -> str:
    return format_pieces([parse(source)])


def format_pieces(pieces: Sequence[Parsed]) -> str:
    """The formatted text of one file, in pieces of whole lines. An editor has laid most of them out before."""
    statements = [statement for piece in pieces for statement in piece.statements]
    declared = {statement.name.text for statement in statements}
    has_imports = any(isinstance(statement, Import) for statement in statements)
    lines: list[_Line] = []
    for piece in pieces:
        units = frozenset(unit_brackets(piece, declared, has_imports))
        # The empty line after a piece's last line end is the next piece's first.
        lines[-1:] = _checked_lines(piece.source.text, units, piece.digest)
    rows: list[str] = []
    for _, group in groupby(lines, key=lambda line: line.tilde > 0):
        run = list(group)
        column = max(line.tilde for line in run)
        for row in (line.with_tilde_at(column) for line in run):
            if row or (rows and rows[-1]):
                rows.append(row)
    return "\n".join(rows).rstrip("\n") + "\n" if rows else ""


@lru_cache(maxsize=REMEMBERED_PIECES)
def _checked_lines(text: str, units: frozenset[int], digest: str) -> list[_Line]:
    lines = _lay_out(text, units)
    if parse(Source("", "\n".join(line.with_tilde_at(0) for line in lines))).digest != digest:
        raise AssertionError("formatting would change the model")
    return lines


def _lay_out(text: str, units: Container[int]) -> list[_Line]:
    lines = [_Line("", "")]
    # The indent of the line on which each open bracket stands.
    opened: list[tuple[str, int]] = []
    previous: Token | None = None
    after_sign = is_observation = False
    indent = 0
    # How many brackets were open before the unit that is being written, if one is.
    unit_depth: int | None = None
    for token in tokens.lex(text, comments=True):
        line = lines[-1]
        if token.type == tokens.NEWLINE:
            lines.append(_Line("", ""))
            continue
        if not line.code:
            indent = _indent(token, previous, opened)
            line.code = _INDENT * indent
            is_observation = token.type == "OBSERVE" or (is_observation and indent > 0)
        elif token.type != "COMMENT" and previous is not None and not after_sign:
            is_spaced = token.start_pos in units or _spaced(previous, token)
            line.code += " " * (is_spaced and unit_depth is None)
        if token.type == "COMMENT":
            line.comment = token.value
            continue
        if token == "~" and not is_observation:
            line.tilde = len(line.code)
        line.code += token.value
        if token.start_pos in units:
            unit_depth = len(opened)
        if token in tokens.CLOSER_OF:
            opened.append((token, indent))
        elif token in tokens.CLOSERS:
            opened.pop()
            unit_depth = None if unit_depth == len(opened) else unit_depth
        is_sign = token.type in ("PLUS", "MINUS")
        after_sign = is_sign and (previous is None or previous.type not in tokens.VALUE_ENDS)
        previous = token
    return lines


def _indent(token: Token, previous: Token | None, opened: list[tuple[str, int]]) -> int:
    if token in tokens.CLOSERS:
        return opened[-1][1]
    indent = opened[-1][1] + 1 if opened else 0
    in_brackets = bool(opened) and opened[-1][0] != "{"
    goes_on = token.type in ("THEN", "ELSE") or (previous and previous.type in tokens.GOES_ON_AFTER)
    return indent + bool(goes_on and not in_brackets)


def _spaced(left: Token, right: Token) -> bool:
    if left in ("(", "[", ":") or right in (")", "]", ",", ":") or (left, right) == ("{", "}"):
        return False
    if "POWER" in (left.type, right.type):
        return False
    return not (right in ("(", "[") and left.type in tokens.VALUE_ENDS | _CALLED_KEYWORDS)


QUOTED = r""""[^"\n]*"|'[^'\n]*'"""


def as_one_line(text: str) -> str:
    """The text on one line: without comments, and with the brackets that a span leaves out at its ends."""
    text = " ".join(re.sub(rf"({QUOTED})|#.*", r"\1", text).split())
    unopened, closers = 0, []
    for bracket in re.findall(r"[][()]", re.sub(QUOTED, "", text)):
        if bracket in CLOSER_OF:
            closers.append(CLOSER_OF[bracket])
        elif closers:
            closers.pop()
        else:
            unopened += 1
    return "(" * unopened + text + "".join(reversed(closers))
