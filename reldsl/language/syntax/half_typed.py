"""Parses text that is being edited: piece by piece, so that an open bracket spoils only its own
statement, and a keystroke costs only that statement's parse."""

import hashlib
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from typing import Any

from reldsl.errors import Diagnostic, Source, Span
from reldsl.language.syntax import tree
from reldsl.language.syntax.parser import KEYWORDS, MAX_ERRORS, Parsed, parse_what_can_be
from reldsl.language.syntax.tokens import has_doubtful_observe

NAME = r"[^\W\d]\w*"
_GAP = r"[^\S\n]"
_VARIABLE = rf"{NAME}(?={_GAP}*(?:\[[^\n~#]*\]{_GAP}*)?~)"
# A line that starts so hardly ever goes on with the statement above.
_START = re.compile(
    rf"^{_GAP}*+(?:(?:const|threshold|correlation|let|simulator|limit|system|solver)\b|{_VARIABLE}"
    rf"|(?:function|design|require|minimize|observe|show|cases){_GAP}+(?!(?:and|or|then|else|over|each|for)\b)[\w.]"
    rf"|observe{_GAP}+[\[(]|import{_GAP}*[\"'“„‘]|(?:copula|characteristic){_GAP}*\("
    # A model may have a function of either name.
    rf"|(?:approximation|gradient){_GAP}*\([^\n()]*\){_GAP}*=(?!=))",
    re.MULTILINE,
)
_KINDS = {
    "const": "constant",
    "threshold": "threshold",
    "let": "value",
    "limit": "limit state",
    "simulator": "simulator",
    "function": "function",
    "show": "shown value",
    None: "variable",
}
_DECLARATION = re.compile(
    rf"\s*(?:({'|'.join(filter(None, _KINDS))}){_GAP}+({NAME})|(?!observe\s)({_VARIABLE}))"
)
_OUTPUTS = re.compile(rf"\boutputs\s*=(.*?)(?:\b{NAME}\s*=|\}}|\Z)", re.DOTALL)
_LISTED = re.compile(rf"(?:^\s*\[?|,)\s*({NAME})")
_PLAIN = frozenset({str, float, bool, type(None)})
# The statements of some dozens of open models.
REMEMBERED_PIECES = 8192


def piece_starts(text: str) -> list[int]:
    return sorted({0, *(found.start() for found in _START.finditer(text))})


def parse_half_typed(source: Source) -> Parsed:
    """The statements of `parse` where that succeeds, but not its digest."""
    try:
        return _joined(source)
    except RecursionError:
        # A tree too deep to copy.
        return parse_what_can_be(source)


def _joined(source: Source) -> Parsed:
    statements: list[tree.Statement] = []
    extents: list[Span] = []
    errors: list[Diagnostic] = []
    start = lines = 0
    for piece in pieces_of(source):
        statements += _shifted(piece.statements, start)
        extents += [Span(extent.start + start, extent.end + start) for extent in piece.extents]
        errors += [replace(e, file=source.name, line=e.line + lines) for e in piece.errors]
        start, lines = start + len(piece.source.text), lines + piece.source.text.count("\n")
        if len(errors) >= MAX_ERRORS:
            break
    digest = hashlib.sha256(source.text.encode("utf-8", "replace")).hexdigest()
    return Parsed(source, (*statements,), digest, (*extents,), (*errors,))


def pieces_of(source: Source) -> Iterator[Parsed]:
    """Whole lines, each piece parsed as a text of its own."""
    text, done = source.text, 0
    if has_doubtful_observe(text) and not (whole := _piece(text, source.misreading)).errors:
        yield whole
        return
    starts = [*piece_starts(text), len(text)]
    for (start, end), beyond in zip(pairwise(starts), [*starts[2:], None], strict=True):
        if start < done:
            continue
        piece = _piece(text[start:end], source.misreading)
        # The next line may only look like a start, as `mu ~` does after `observe 2 *`.
        if piece.errors and beyond and not (both := _piece(text[start:beyond], "")).errors:
            piece, done = both, beyond
        yield piece


@lru_cache(maxsize=REMEMBERED_PIECES)
def _piece(text: str, misreading: str) -> Parsed:
    parsed = parse_what_can_be(Source("", text, misreading))
    found = _DECLARATION.match(text) if parsed.errors else None
    if not found or (parsed.extents and parsed.extents[0].start < found.end()):
        return parsed
    name = _name(found, 2 if found[1] else 3)
    if name.text in KEYWORDS or (
        found[1] == "show" and not text[found.end() :].lstrip().startswith("=")
    ):
        return parsed
    listed = _OUTPUTS.search(text) if found[1] == "simulator" else None
    outputs = (
        [_name(match, 1, listed.start(1)) for match in _LISTED.finditer(listed[1])]
        if listed
        else []
    )
    return replace(
        parsed,
        statements=(tree.Unreadable(name, _KINDS[found[1]], (*outputs,)), *parsed.statements),
        extents=(
            Span(len(text) - len(text.lstrip()), max(name.span.end, _end(parsed))),
            *parsed.extents,
        ),
    )


def _end(parsed: Parsed) -> int:
    """The end of what stands before the first statement that could be read."""
    text = parsed.source.text
    return len(text[: parsed.extents[0].start if parsed.extents else None].rstrip())


def _name(found: re.Match[str], group: int, start: int = 0) -> tree.Name:
    return tree.Name(Span(start + found.start(group), start + found.end(group)), found[group])


def _shifted(part: Any, by: int) -> Any:
    """A copy of some syntax that stands further on in the text. It is made at each keystroke, and
    the records' own constructors would take four times as long."""
    if type(part) is tuple:
        return tuple([item if type(item) is str else _shifted(item, by) for item in part])
    copy = object.__new__(type(part))
    fields = copy.__dict__
    for key, value in part.__dict__.items():
        if type(value) is Span:
            fields[key] = tuple.__new__(Span, (value[0] + by, value[1] + by, None))
        else:
            fields[key] = value if type(value) in _PLAIN else _shifted(value, by)
    return copy
