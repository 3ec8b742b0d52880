"""Tidy layout for a model. Line breaks and comments are the author's; spacing is ours."""

from collections.abc import Container
from dataclasses import dataclass
from itertools import groupby

from lark import Token

from reldsl.errors import Source
from reldsl.syntax import tokens
from reldsl.syntax.parser import parse
from reldsl.syntax.unit_brackets import unit_brackets

_INDENT = "  "
_CALLED_KEYWORDS = {"CORRELATION", "COPULA", "CHARACTERISTIC"}


@dataclass
class _Line:
    code: str
    comment: str
    # Column of the '~' in a variable's declaration, or 0.
    tilde: int = 0


def format_source(source: Source) -> str:
    before = parse(source)
    lines = _lay_out(source.text, unit_brackets(before))
    for is_variable, run in groupby(lines, key=lambda line: line.tilde > 0):
        if is_variable:
            _align(list(run))
    rows: list[str] = []
    for line in lines:
        gap = "  " if line.code.strip() and line.comment else ""
        row = f"{line.code}{gap}{line.comment}".rstrip()
        if row or (rows and rows[-1]):
            rows.append(row)
    text = "\n".join(rows).rstrip("\n") + "\n" if rows else ""
    if parse(Source(source.name, text)).digest != before.digest:
        raise AssertionError("formatting would change the model")
    return text


def _align(run: list[_Line]) -> None:
    column = max(line.tilde for line in run)
    for line in run:
        line.code = line.code[: line.tilde].ljust(column) + line.code[line.tilde :]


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
