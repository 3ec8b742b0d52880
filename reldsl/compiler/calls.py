"""Which function a call means, and which argument is which."""

from collections.abc import Sequence

from reldsl.compiler.built_ins.constants import CONSTANTS
from reldsl.compiler.built_ins.mathematics import MATHEMATICS
from reldsl.compiler.built_ins.signature import Arguments
from reldsl.compiler.built_ins.statistics import STATISTICS
from reldsl.compiler.other_names import FUNCTION_HELP, FUNCTION_SYNONYMS
from reldsl.compiler.scope import Function, Reported, Scope, Value
from reldsl.errors import Fault
from reldsl.messages.spelling import suggest
from reldsl.syntax import tree
from reldsl.syntax.parser import decimal_comma

FUNCTIONS = MATHEMATICS | STATISTICS | CONSTANTS


def _is_own(scope: Scope, name: str) -> bool:
    """The model's function comes first, so that a new built-in one can break no model."""
    symbol = scope.symbols.get(name)
    return symbol is not None and symbol.kind == "function" and symbol.rank < scope.place.horizon


def own_function(scope: Scope, name: str) -> Function | None:
    return scope.functions.get(name) if _is_own(scope, name) else None


def valued_arguments(scope: Scope, call: tree.Call) -> Sequence[tree.Expression]:
    name = call.function.text
    if _is_own(scope, name):
        return tree.parts_of(call)
    if name in FUNCTIONS and FUNCTIONS[name].takes_text:
        return ()
    if name not in FUNCTIONS or not FUNCTIONS[name].takes_names:
        return call.positional
    _, required, optional, _, _, words = FUNCTIONS[name]
    values = call.positional[: len(required or ()) + len(optional) - len(words)]
    return *values, *(entry.value for entry in call.named if entry.key.text not in words)


def bound_arguments(scope: Scope, call: tree.Call) -> dict[str, tree.Expression]:
    name = call.function.text
    optional: tuple[str, ...] = ()
    if _is_own(scope, name):
        scope.symbols[name].is_used = True
        scope.symbols[name].uses.append(scope.placed(call.function.span))
        if name not in scope.functions:
            raise Reported
        required: tuple[str, ...] | None = scope.functions[name].parameters
    elif name not in FUNCTIONS:
        raise _unknown(scope, call.function)
    elif call.named and not FUNCTIONS[name].takes_names:
        raise Fault(f"{name} takes no named arguments", "remove the name", call.named[0].key.span)
    else:
        required, optional = FUNCTIONS[name].required, FUNCTIONS[name].optional
    if required is None and call.positional:
        return {str(place): argument for place, argument in enumerate(call.positional)}
    parameters = (*(required or ()), *optional)
    bound = dict(zip(parameters, call.positional, strict=False))
    for entry in call.named:
        key = entry.key.text
        if key not in parameters:
            help = suggest(key, parameters, f"it takes {', '.join(parameters) or 'none'}")
            raise Fault(f"{name} has no argument '{key}'", help, entry.key.span)
        if bound.setdefault(key, entry.value) is not entry.value:
            raise Fault(f"'{key}' is given twice", "keep one", entry.key.span)
        if function := own_function(scope, name):
            function.home.arguments[key].uses.append(scope.placed(entry.key.span))
    if (
        required is None
        or len(call.positional) > len(parameters)
        or bound.keys() < {*bound, *required}
    ):
        raise _miscounted(scope, call, required)
    return {key: bound[key] for key in parameters if key in bound}


def with_values(scope: Scope, call: tree.Call, values: list[Value]) -> Arguments:
    """`values` are those of the `valued_arguments`."""
    known = dict(zip(map(id, valued_arguments(scope, call)), values, strict=True))
    texts = bound_arguments(scope, call)
    named = {key: known[id(text)] for key, text in texts.items() if id(text) in known}
    return Arguments(call.function.text, named, texts, scope.placed(call.span))


def _unknown(scope: Scope, function: tree.Name) -> Fault:
    name = function.text
    if scope.find(name):
        help = f"write {name}[1] for an element, or {name} * (...) for a product"
    elif later := scope.upcoming.get(name):
        help = f"its declaration on {scope.line_of(later)} must come first"
        return Fault(f"'{name}' is used before it is declared", help, function.span)
    else:
        known = [*scope.functions, *FUNCTIONS]
        listed = f"the functions are {' '.join(known)}"
        help = FUNCTION_HELP.get(name.casefold()) or suggest(name, known, listed, FUNCTION_SYNONYMS)
    return Fault(f"unknown function '{name}'", help, function.span)


def _miscounted(scope: Scope, call: tree.Call, required: tuple[str, ...] | None) -> Fault:
    name, given = call.function.text, len(call.positional) + len(call.named)
    for argument in call.positional[1:]:
        if comma := decimal_comma(scope.source.text, argument.span.start):
            return comma
    if required is None:
        return Fault(f"{name} takes 1 or more arguments, not 0")
    help = f"write {name}({', '.join(required)})"
    if _is_own(scope, name):
        help += f", as on {scope.line_of(scope.symbols[name].span)}"
    elif name in ("sum", "prod", "mean", "cumsum", "sort"):
        help = f"write {name}([a, b]) for several values"
    if given == len(required):
        return Fault(f"{name} lacks an argument", help)
    return Fault(
        f"{name} takes {len(required)} argument{'s' * (len(required) != 1)}, not {given}", help
    )
