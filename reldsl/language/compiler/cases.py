"""The `cases` statements: the values that some constants take, in every combination."""

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import NamedTuple

from reldsl.errors import Fault, Remark, Span
from reldsl.files.cases import MAX_CASES, TOO_MANY, Case, Names, read_cases
from reldsl.files.table import ReadingOptions
from reldsl.language.compiler import unit_rules
from reldsl.language.compiler.columns import path_of, reading_options
from reldsl.language.compiler.expressions import compile_constant
from reldsl.language.compiler.questions import varied_constant
from reldsl.language.compiler.scope import Scope
from reldsl.language.compiler.vectors import refuse_matrix
from reldsl.language.syntax import tree
from reldsl.problem.problem import DesignRange
from reldsl.support.messages import listed, shortened, suggest
from reldsl.units.unit import Unit

_WORKBOOKS = (".xlsx", ".xlsm")
_NAMED_ROWS = 5


class Cases(NamedTuple):
    # The constants and thresholds that they set.
    names: tuple[str, ...]
    rows: tuple[Case, ...]
    # The files that they are read from, and the names that those set.
    files: tuple[Path, ...]
    columns: frozenset[str]


class _Statement(NamedTuple):
    # None for a table that is given from outside the model.
    span: Span | None
    # Of a table, which is read once all constants are known.
    file: tuple[Path, ReadingOptions] | None = None
    names: Sequence[str] = ()
    rows: Sequence[Case] = ()
    # The names in the formula of a list.
    uses: Collection[str] = ()


class CaseStatements:
    def __init__(self, scope: Scope, wanted: Path | bool) -> None:
        """`wanted` is a table in place of the model's own, or whether there are to be cases at all."""
        self._scope, self._wanted, self._found = scope, wanted, list[_Statement]()

    def add(self, statement: tree.CaseTable | tree.CaseList) -> None:
        scope = self._scope
        if not self._wanted:
            return
        if isinstance(statement, tree.CaseList):
            self._found.append(_of_list(scope, statement))
            return
        options = {key: entry.value for key, entry in scope.entries(statement.entries).items()}
        for entry in (
            own for own in statement.entries if own.key.text not in ReadingOptions._fields
        ):
            help = suggest(entry.key.text, ReadingOptions._fields, "it takes 'sheet' and 'decimal'")
            raise Fault(f"'cases' has no option '{entry.key.text}'", help, entry.key.span)
        file = path_of(scope, statement.file), reading_options(scope, options)
        self._found.append(_Statement(scope.placed(statement.file.span), file))

    def finish(
        self,
        given: Collection[str],
        ranges: Mapping[str, DesignRange],
        statements: Sequence[tree.Statement],
    ) -> Cases | None:
        """`given` has the constants that were set from outside."""
        scope, known_errors, setters = self._scope, self._scope.error_count, dict[str, _Statement]()
        found = [self._read(own) if own.file else own for own in self._with_given_table()]
        for statement, name in ((own, name) for own in found for name in own.names):
            if setters.setdefault(name, statement) is not statement:
                scope.error(statement.span, f"two 'cases' statements set '{name}'", "keep one")
            elif name in given:
                message = f"'{name}' is set by the cases, and cannot be given another value"
                scope.error(statement.span, message, "change it there, or set another constant")
            elif name in ranges and ranges[name].is_shared:
                message = f"'{name}' is set by the cases, and cannot be one value for all of them"
                scope.error(
                    ranges[name].span, message, "remove it there, or remove 'for all cases'"
                )
        for statement in found:
            for name in sorted(tree.names_behind(statement.uses, statements) & setters.keys()):
                if setters[name] is not statement:
                    message = f"these values rest on '{name}', which the cases set too"
                    scope.error(
                        statement.span, message, "list a factor, and multiply by it in a const"
                    )
        if math.prod(len(own.rows) for own in found) > MAX_CASES:
            scope.error(found[-1].span, f"with this the model has {TOO_MANY}", "take fewer values")
        if not found or scope.error_count > known_errors:
            return None
        units = _names_in(scope).constants
        rows = tuple(self._joined(units, own) for own in product(*(own.rows for own in found)))
        columns = frozenset(name for name, own in setters.items() if own.file)
        return Cases(tuple(setters), rows, tuple(own.file[0] for own in found if own.file), columns)

    def _with_given_table(self) -> list[_Statement]:
        if not isinstance(path := self._wanted, Path):
            return self._found
        tables = [own for own in self._found if own.file]
        for second in tables[1:2]:
            message = "the model has several tables of cases, and one cannot stand for them"
            self._scope.error(second.span, message, "name the other file here")
        options = next((own.file[1] for own in tables if own.file), ReadingOptions(decimal=""))
        options = options if path.suffix.casefold() in _WORKBOOKS else options._replace(sheet=None)
        given = _Statement(None, (path, options))
        return [given if own.file else own for own in self._found] + [given] * (not tables)

    def _read(self, statement: _Statement) -> _Statement:
        assert statement.file is not None
        scope, (path, options), remarks = self._scope, statement.file, list[Remark]()
        try:
            names, rows = read_cases(path, _names_in(scope), remarks.append, options)
        except Fault as fault:
            scope.error(statement.span, fault.message, fault.help)
            return statement
        finally:
            for remark in (own for own in remarks if own.help):
                scope.warn(statement.span, *remark)
        faults = [f"{row.where}: {row.fault}" for row in rows if row.fault]
        if len(faults) == len(rows):
            scope.error(statement.span, f"no row can be read; {faults[0]}", "mend the table")
            return statement
        for text in faults[:_NAMED_ROWS]:
            scope.warn(statement.span, text, "that case gets no result until its row is mended")
        counts = Counter(row.label for row in rows if row.label)
        if twice := [f"'{shortened(label, 40)}'" for label, count in counts.items() if count > 1]:
            message = f"{path.name}: several cases have the label {listed(twice)}"
            scope.warn(statement.span, message, "the first column that sets nothing is the label")
        return statement._replace(names=names, rows=rows)

    @staticmethod
    def _joined(units: Mapping[str, Unit], parts: tuple[Case, ...]) -> Case:
        def label(part: Case) -> str:
            settings = (
                f"{name} = {x:.12g} {units[name]}".rstrip() for name, x in part.values.items()
            )
            return part.label or ", ".join(settings) or part.where

        return Case(
            ", ".join(map(label, parts)),
            {name: value for part in parts for name, value in part.values.items()},
            {heading: cell for part in parts for heading, cell in part.carried.items()},
            "; ".join(part.where for part in parts if part.where),
            next((part.fault for part in parts if part.fault), ""),
        )


def _of_list(scope: Scope, statement: tree.CaseList) -> _Statement:
    name, span = statement.constant.text, statement.values.span
    declared = varied_constant(scope, statement.constant, "list")
    given = compile_constant(scope, statement.values, "a list of cases")
    refuse_matrix(given, "a list of cases")
    try:
        node = unit_rules.alike(scope, [declared, given], "use these values", declared.unit)[0][1]
    except Fault as fault:
        raise Fault(fault.message, fault.help, span) from None
    rows = [Case("", {name: value}) for value in node.detail.ravel().tolist()]
    return _Statement(scope.placed(span), None, [name], rows, tree.names_in(statement.values))


def _names_in(scope: Scope) -> Names:
    constants, refused, others = {}, {}, []
    for name, symbol in scope.symbols.items():
        if symbol.kind == "variable":
            help = "make its mean or spread a const, and name the column after that"
            refused[name] = Remark(f"names the random variable '{name}'", help)
        elif symbol.kind in ("value", "output"):
            others.append(name)
        elif symbol.kind in ("constant", "threshold") and symbol.value and symbol.value.node.length:
            help = "give each number a const and a column, and build the vector from them"
            refused[name] = Remark(f"names the vector '{name}'", help)
        elif symbol.kind in ("constant", "threshold") and symbol.value:
            constants[name] = symbol.value.unit
    return Names(constants, refused, others)
