"""Which square brackets hold a unit, as far as one file's syntax tells. It decides only spacing."""

from bisect import bisect
from collections.abc import Iterator
from dataclasses import fields
from functools import lru_cache

from reldsl.language.syntax import tokens, tree
from reldsl.language.syntax.half_typed import REMEMBERED_PIECES
from reldsl.language.syntax.parser import Parsed
from reldsl.units.names import COMMON_UNITS


def unit_brackets(parsed: Parsed, declared: set[str], has_imports: bool) -> set[int]:
    """The offsets of the brackets that open them. `parsed` may be a piece of the file."""
    text = parsed.source.text
    starts = _opening_brackets(text)
    found = set()
    for statement in parsed.statements:
        head = statement.head.positional if isinstance(statement, tree.Function) else ()
        in_head = {name.text for name in head if isinstance(name, tree.Name)}
        for written, is_certain in _candidates(statement):
            start = starts[bisect(starts, written.span.start - 1) - 1]
            names = {name.text for name in tree.unit_names(written) or ()}
            unknown, is_spaced = names - declared - in_head, text[start - 1].isspace()
            # A name that this file lacks may be an imported constant.
            is_unit = unknown and (not has_imports or is_spaced or unknown <= COMMON_UNITS)
            if is_certain or is_unit or (names and names <= COMMON_UNITS and is_spaced):
                found.add(start)
    return found


@lru_cache(maxsize=REMEMBERED_PIECES)
def _opening_brackets(text: str) -> list[int]:
    return [token.start_pos or 0 for token in tokens.lex(text) if token == "["]


def _candidates(statement: tree.Statement) -> Iterator[tuple[tree.Expression, bool]]:
    """What stands in brackets where a unit may, and whether nothing else could."""
    waiting: list[tree.Expression] = []
    if isinstance(statement, tree.Variable | tree.Measurement) and statement.unit:
        yield statement.unit, True
    for value in (getattr(statement, field.name) for field in fields(statement)):
        waiting += [value] if isinstance(value, tree.Expression) else []
    for entry in getattr(statement, "entries", ()):
        if entry.key.text not in ("inputs", "outputs"):
            waiting.append(entry.value)
            continue
        for port in entry.value.items if isinstance(entry.value, tree.Vector) else [entry.value]:
            if isinstance(port, tree.Index) and tree.unit_names(port.first):
                yield port.first, entry.key.text == "inputs" or isinstance(port.base, tree.Index)
    while waiting:
        part = waiting.pop()
        if isinstance(part, tree.Index) and not (part.last or isinstance(part.base, tree.Name)):
            yield part.first, isinstance(part.base, tree.Number)
        waiting += tree.parts_of(part)
