"""What the word under the pointer is: for a variable, its distribution as it was understood."""

import re

from lsprotocol import types

from reldsl.distributions.forms import FORMS
from reldsl.errors import Span
from reldsl.language.compiler.calls import FUNCTIONS
from reldsl.language.compiler.scope import Symbol
from reldsl.language.compiler.variables import written_forms
from reldsl.language.syntax.parser import STATEMENT_FORMS
from reldsl.lsp.analysis import Analysis
from reldsl.lsp.buffer import Buffer
from reldsl.lsp.cursor import Cursor, Slot, cursor_at
from reldsl.lsp.navigation import symbol_at
from reldsl.methods.parts.settings import Rule
from reldsl.problem.graph import Node
from reldsl.results.report.text import number, table_text, wrapped
from reldsl.results.report.variables import descriptions, fit_notes
from reldsl.solving.planner import solver_keys
from reldsl.support.messages import shortened

_SHOWN_LINES, _SHOWN_VALUES, _SHOWN_WIDTH = 12, 8, 200
_CONSTANT_DIGITS = 6
# The functions that only `show` has.
_SHOW_FORMS = {
    "probability": "probability(condition)",
    "sobol": "sobol(X)",
    "pf": "pf, or pf(limit)",
    "beta": "beta, or beta(limit)",
}


def hover(analysis: Analysis, buffer: Buffer, offset: int, is_markdown: bool) -> types.Hover | None:
    if (word := buffer.word_at(offset)) is None:
        return None
    symbol = symbol_at(analysis, buffer, word)
    code, words = _of_name(analysis, symbol) if symbol else _of_language(buffer, word)
    if not code:
        return None
    if is_markdown:
        # A model's comments and file names stay text inside a fence that they cannot close.
        fence = "`" * max(3, *(len(run) + 1 for run in ["", *re.findall("`+", code + words)]))
        blocks = [
            f"{fence}{tag}\n{text}\n{fence}"
            for tag, text in (("rel", code), ("text", words))
            if text
        ]
        content = types.MarkupContent(types.MarkupKind.Markdown, "\n".join(blocks))
    else:
        content = types.MarkupContent(types.MarkupKind.PlainText, f"{code}\n\n{words}".rstrip())
    return types.Hover(content, buffer.range(word))


def _of_language(buffer: Buffer, word: Span) -> tuple[str, str]:
    text, cursor = buffer.source.at(word), cursor_at(buffer.source.text, word.start, word.end)
    if cursor.slot is Slot.FAMILY and (family := family_named(text)):
        return "\n".join(written_forms(family)), ""
    if cursor.slot is Slot.KEY and cursor.owner == "solver" and text in solver_rules(cursor):
        return f"{text} = ...", wrapped("", solver_rules(cursor)[text].description)
    if cursor.slot is Slot.STATEMENT and text in STATEMENT_FORMS:
        return STATEMENT_FORMS[text], ""
    is_called = buffer.source.text[word.end : word.end + 1] == "("
    if cursor.slot in (Slot.VALUE, Slot.ARGUMENT) and is_called and text in FUNCTIONS:
        return built_in_signature(text), ""
    if cursor.slot in (Slot.VALUE, Slot.ARGUMENT):
        return forms_of_solve(cursor).get(text, ""), ""
    return "", ""


def forms_of_solve(cursor: Cursor) -> dict[str, str]:
    """The functions that this statement has beside the usual ones."""
    words = {"show": _SHOW_FORMS.keys(), "minimize": ("pf", "beta")}.get(cursor.keyword, ())
    return {word: _SHOW_FORMS[word] for word in words}


def _of_name(analysis: Analysis, symbol: Symbol) -> tuple[str, str]:
    declared = analysis.located(symbol.span)
    name, scope = declared.text, analysis.examined.scope
    blocks = [symbol_summary(analysis, name, symbol)]
    if symbol.kind == "variable" and name in scope.variables:
        blocks += _of_variable(analysis, name, str(symbol.value.unit) if symbol.value else "")
    elif symbol.value and symbol.value.node.is_constant and symbol.value.node.detail.ndim < 3:
        blocks[0] += f"\n{name} = {_values(symbol.value.node)} {symbol.value.unit}".rstrip()
    return _declaration(declared.buffer, declared.span), "\n\n".join(blocks)


def _declaration(buffer: Buffer, name: Span) -> str:
    """The whole lines of a declaration, with the comment that ends them."""
    extent = next((e for e in buffer.parsed.extents if e.start <= name.start < e.end), name)
    first, last = (buffer.position(end).line for end in extent[:2])
    lines = [line.rstrip() for line in buffer.lines[first : last + 1]]
    lines = [shortened(line, _SHOWN_WIDTH) for line in lines]
    return "\n".join(lines[:_SHOWN_LINES] + ["…"] * (len(lines) > _SHOWN_LINES))


def _values(node: Node) -> str:
    values = node.detail.ravel()
    if len(values) > _SHOWN_VALUES:
        values = [*values[: _SHOWN_VALUES - 1], None, values[-1]]
    text = ", ".join("…" if value is None else number(value, _CONSTANT_DIGITS) for value in values)
    return f"[{text}]" if node.length else text


def _of_variable(analysis: Analysis, name: str, unit: str) -> list[str]:
    variable = analysis.examined.scope.variables[name]
    found = descriptions(analysis.examined.declared, variable)
    heads = ("mean", "std", "c.o.v.", "5 %", "50 %", "95 %")
    rows = [
        (
            row.label,
            *(number(value, row.digits) for value in (row.mean, row.std)),
            number(row.cov, 3),
            *(number(value, row.digits) for value in row.fractiles),
            unit,
        )
        for row in found
    ]
    forms = [*dict.fromkeys(row.distribution for row in found)]
    blocks = [table_text([("", *heads, ""), *rows])]
    if len(found) < variable.node.size and len(found) > 1:
        blocks[0] += f"\nand {variable.node.size - len(found):,} more"
    blocks += forms if len(forms) == 1 else []
    return blocks + [wrapped("", note) for note in fit_notes(variable)]


def family_named(word: str) -> str | None:
    return next((family for family in FORMS if family.casefold() == word.casefold()), None)


def solver_rules(cursor: Cursor) -> dict[str, Rule]:
    entries = cursor.entries
    return solver_keys(entries.get("method", ""), entries.get("variant", ""))


def built_in_signature(name: str) -> str:
    function = FUNCTIONS[name]
    required = ("a", "b", "...") if function.required is None else function.required
    return f"{name}({', '.join([*required, *(f'{key} = ...' for key in function.optional)])})"


def symbol_summary(analysis: Analysis, name: str, symbol: Symbol) -> str:
    """A symbol in a few words, as in "Gumbel variable, 50 elements, in kN (a force)"."""
    scope, parts = analysis.examined.scope, [symbol.kind]
    if symbol.kind == "function" and name in scope.functions:
        return f"function {name}({', '.join(scope.functions[name].parameters)})"
    if symbol.kind == "variable" and name in scope.variables:
        parts = [f"{scope.variables[name].family} variable"]
    if symbol.value and symbol.kind != "limit state":
        node, unit, _ = symbol.value
        parts += [f"{node.length:,} elements"] if node.length else []
        parts += [unit.in_words] if unit else []
    return ", ".join(parts)
