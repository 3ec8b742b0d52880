"""The words that may stand at the cursor. Each list is the one that the compiler checks against."""

import os
import re
from collections.abc import Iterable, Iterator
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from lsprotocol import types
from lsprotocol.types import CompletionItemKind as Kind

from reldsl.distributions.copulas import COPULAS
from reldsl.distributions.forms import FORMS
from reldsl.errors import Span
from reldsl.files.table import ReadingOptions
from reldsl.language.compiler import simulators
from reldsl.language.compiler.calls import FUNCTIONS
from reldsl.language.compiler.dependence import KINDS
from reldsl.language.compiler.measured import DATA_KEYS
from reldsl.language.compiler.scope import SHOWN, SOLVE_WORDS, Symbol
from reldsl.language.compiler.variables import RIVALS, parameter_names, written_forms
from reldsl.language.fitting.densities import LOG_DENSITIES
from reldsl.language.syntax.parser import STATEMENT_FORMS
from reldsl.lsp.analysis import Analysis
from reldsl.lsp.buffer import Buffer
from reldsl.lsp.cursor import Cursor, Slot, cursor_at
from reldsl.lsp.hover import (
    built_in_signature,
    family_named,
    forms_of_solve,
    solver_rules,
    symbol_summary,
)
from reldsl.lsp.workspace import is_model_file
from reldsl.units.names import COMMON_UNITS, METRIC_UNITS

_IMPORT = re.compile(r"""[^\S\n]*import\s*["']((?:[^"'\n]*/)?)([^"'/\n]*)""")
_TRUTHS = ("true", "false")
_VALUE_KINDS = {
    "variable": Kind.Variable,
    "constant": Kind.Constant,
    "threshold": Kind.Constant,
    "value": Kind.Value,
    "output": Kind.Field,
    "function": Kind.Function,
}


class _Word(NamedTuple):
    label: str
    kind: Kind
    detail: str | None = None


class Completion:
    """Only the model's own names need an analysis, and one of a moment ago will do."""

    def __init__(self, buffer: Buffer, position: types.Position) -> None:
        self._buffer, text, offset = buffer, buffer.source.text, buffer.offset(position)
        word = buffer.word_at(offset) or Span(offset, offset)
        self._cursor = cursor_at(text, word.start, word.end)
        self._import = _IMPORT.fullmatch(text, text.rfind("\n", 0, offset) + 1, offset)
        self._typed = Span(self._import.start(2) if self._import else word.start, offset)

    @property
    def needs_names(self) -> bool:
        return self._cursor.slot in (Slot.VALUE, Slot.ARGUMENT) and not _choices(self._cursor)

    def is_served_by(self, analysis: Analysis) -> bool:
        """Whether all that stands above this statement is as it was then."""
        then, above = analysis.buffers.get(self._buffer.source.name), self._cursor.start
        return bool(then and then.source.text[:above] == self._buffer.source.text[:above])

    def items(self, analysis: Analysis | None) -> list[types.CompletionItem]:
        typed = self._buffer.range(self._typed)
        return [
            types.CompletionItem(
                word.label,
                kind=word.kind,
                detail=word.detail,
                sort_text=f"{place:05}",
                text_edit=types.TextEdit(typed, word.label + " = " * (word.kind is Kind.Property)),
            )
            for place, word in enumerate(self._words(analysis))
        ]

    def _words(self, analysis: Analysis | None) -> Iterable[_Word]:
        cursor = self._cursor
        if self._import:
            return _model_files(self._buffer.path, self._import[1])
        if self.needs_names:
            return [*self._names(analysis), *_argument_keys(cursor, analysis)]
        match cursor.slot:
            case Slot.STATEMENT:
                return [_Word(word, Kind.Keyword, form) for word, form in STATEMENT_FORMS.items()]
            case Slot.FAMILY:
                return [_Word(form, Kind.Class, written_forms(form)[0]) for form in FORMS]
            case Slot.COPULA:
                return [_Word(name, Kind.Class, ", ".join(keys)) for name, keys in COPULAS.items()]
            case Slot.UNIT:
                units = sorted(COMMON_UNITS | METRIC_UNITS.keys(), key=str.casefold)
                return _all(units, Kind.Unit)
            case Slot.KEY:
                return [word for word in _keys(cursor) if word.label not in _settled(cursor)]
            case Slot.AFTER_VALUE:
                return _all(_keywords_after(cursor), Kind.Keyword)
        return _all(_choices(cursor), Kind.EnumMember)

    def _names(self, analysis: Analysis | None) -> Iterator[_Word]:
        cursor = self._cursor
        if cursor.key == "outputs":
            return
        if cursor.keyword == "require" and len(cursor.before) == 1:
            yield from _all(("beta", "pf"), Kind.Keyword)
        if cursor.keyword == "cases" and len(cursor.before) == 1:
            yield _Word("from", Kind.Keyword, STATEMENT_FORMS["cases"])
        kinds = _wanted_kinds(cursor)
        if cursor.keyword == "function":
            head = takewhile(lambda token: token != ")", cursor.before[2:])
            yield from _all((str(token) for token in head if token.type == "NAME"), Kind.Variable)
        row = self._buffer.position(cursor.start).line
        for name, symbol in analysis.examined.scope.symbols.items() if analysis else ():
            if analysis and symbol.kind in kinds and _is_above(analysis, symbol, self._buffer, row):
                yield _Word(name, kinds[symbol.kind], symbol_summary(analysis, name, symbol))
        if cursor.keyword == "system":
            yield _Word("at_least", Kind.Function, "at_least(2, a, b, c)")
        elif "function" in kinds:
            yield from (_Word(f, Kind.Function, built_in_signature(f)) for f in FUNCTIONS)
            yield _Word("pi", Kind.Constant)
            yield from (
                _Word(name, Kind.Function, form) for name, form in forms_of_solve(cursor).items()
            )


def _all(labels: Iterable[str], kind: Kind) -> list[_Word]:
    return [_Word(label, kind) for label in labels]


def _wanted_kinds(cursor: Cursor) -> dict[str, Kind]:
    limits = {"limit state": Kind.Event}
    shown = {SHOWN: Kind.Value} if cursor.keyword in ("show", "require", "minimize") else {}
    if cursor.keyword == "system" or (shown and cursor.owner in SOLVE_WORDS):
        return limits
    if cursor.keyword == "require" and len(cursor.before) == 1:
        return shown
    if cursor.keyword == "show" and len(cursor.before) == 1:
        return {kind: _VALUE_KINDS[kind] for kind in _VALUE_KINDS if kind != "function"}
    if cursor.keyword in ("design", "cases") and len(cursor.before) == 1:
        return {"constant": Kind.Constant, "threshold": Kind.Constant}
    if cursor.key == "inputs":
        return {kind: _VALUE_KINDS[kind] for kind in ("variable", "constant", "value", "output")}
    if cursor.slot is Slot.ARGUMENT and cursor.owner in ("correlation", "copula"):
        return {"variable": Kind.Variable}
    takes_limits = cursor.keyword == "observe" or cursor.owner == "probability"
    return _VALUE_KINDS | shown | (limits if takes_limits else {})


def _is_above(analysis: Analysis, symbol: Symbol, buffer: Buffer, row: int) -> bool:
    """Whether a symbol is declared above this row. It goes by lines, which typing within one does not move.
    An imported name stands at its import."""
    span: Span | None = symbol.span
    while span:
        file, place = analysis.located(span)
        if file.uri == buffer.uri:
            return file.position(place.start).line < row
        span = span.frame.use if span.frame else None
    return True


def _keys(cursor: Cursor) -> list[_Word]:
    if cursor.owner == "solver":
        rules = solver_rules(cursor)
        return [_Word(key, Kind.Property, rule.description) for key, rule in rules.items()]
    keys: Iterable[str] = ()
    if cursor.owner == "cases":
        keys = ReadingOptions._fields
    elif cursor.owner == "simulator":
        keys = simulators.KEYS
    elif cursor.keyword == "copula":
        keys = COPULAS.get(cursor.owner.title(), ())
    elif family := family_named(cursor.owner):
        keys = parameter_names(family)
        if family in LOG_DENSITIES and cursor.keyword != "observe":
            keys += DATA_KEYS if "data" in cursor.entries else ["data"]
    return _all(keys, Kind.Property)


def _settled(cursor: Cursor) -> set[str]:
    """The keys that are given, or that say the same as one that is."""
    given = cursor.entries.keys()
    return {*given, *(key for pair in RIVALS if given & {*pair} for key in pair)}


def _argument_keys(cursor: Cursor, analysis: Analysis | None) -> list[_Word]:
    if cursor.slot is not Slot.ARGUMENT:
        return []
    keys: Iterable[str] = ()
    if analysis and (function := analysis.examined.scope.functions.get(cursor.owner)):
        keys = function.parameters
    elif (built_in := FUNCTIONS.get(cursor.owner)) and built_in.takes_names:
        keys = (*(built_in.required or ()), *built_in.optional)
    elif cursor.owner == "correlation":
        keys = ["kind"]
    elif analysis:
        specs = (own.spec for own in analysis.examined.scope.simulators)
        called = (spec for spec in specs if cursor.owner in (port.name for port in spec.outputs))
        keys = next(([port.name for port in spec.inputs] for spec in called), ())
    return _all(keys, Kind.Property)


def _choices(cursor: Cursor) -> Iterable[str]:
    """The choices for a key whose value is one of a few words."""
    if cursor.owner == "solver":
        rule = solver_rules(cursor).get(cursor.key)
        return rule.words if rule else ()
    if cursor.owner == "simulator":
        flags = dict.fromkeys(simulators.FLAGS, _TRUTHS)
        return {**flags, "on_error": simulators.POLICIES}.get(cursor.key, ())
    if cursor.owner == "correlation" and cursor.key == "kind":
        return KINDS
    return _TRUTHS if cursor.key == "predictive" and family_named(cursor.owner) else ()


def _keywords_after(cursor: Cursor) -> list[str]:
    if len(cursor.before) == 2 and cursor.keyword in ("limit", "design"):
        return ["fails when" if cursor.keyword == "limit" else "between"]
    if len(cursor.before) == 2 and cursor.keyword == "cases":
        return ["in"]
    if cursor.keyword == "design":
        words = {str(token) for token in cursor.before[2:]}
        return [] if "for" in words else ["for all cases" if "and" in words else "and"]
    if cursor.keyword == "system":
        return ["and", "or", "over"]
    is_compared = any(token.type == "COMPARE" for token in cursor.before)
    return {"limit": ["over"], "require": ["each"]}.get(cursor.keyword, []) * is_compared


def _model_files(model: Path | None, typed_folder: str) -> list[_Word]:
    try:
        found = sorted((model.parent / typed_folder).iterdir()) if model else []
    except (OSError, ValueError):
        return []
    found = [path for path in found if path != model and not path.name.startswith(".")]
    files = _all((path.name for path in found if is_model_file(path.name)), Kind.File)
    return files + _all((path.name for path in found if os.path.isdir(path)), Kind.Folder)
