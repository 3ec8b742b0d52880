"""One line on a name or a word of the language, for completion, hover and the outline alike."""

from reldsl.compiler.calls import FUNCTIONS
from reldsl.compiler.scope import Symbol
from reldsl.engines.settings import Rule
from reldsl.lsp.analysis import Analysis
from reldsl.lsp.cursor import Cursor
from reldsl.problem.forms import FORMS
from reldsl.solving.planner import solver_keys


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
    """As in "Gumbel variable, 50 elements, in kN (a force)"."""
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
