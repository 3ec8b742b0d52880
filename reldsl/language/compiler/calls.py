"""Calls of built-in functions and of a model's own."""

from collections.abc import Sequence

from reldsl.errors import Fault
from reldsl.language.compiler.brackets import compile_unit
from reldsl.language.compiler.built_ins import CONSTANTS, MATHEMATICS, Arguments, BuiltIn
from reldsl.language.compiler.declared_statistics import STATISTICS
from reldsl.language.compiler.load_cases import replaced_inputs
from reldsl.language.compiler.other_names import FUNCTION_HELP, FUNCTION_SYNONYMS
from reldsl.language.compiler.scope import SHOWN, Function, Reported, Scope, Symbol, Value
from reldsl.language.syntax import tree
from reldsl.language.syntax.parser import decimal_comma
from reldsl.support.messages import suggest

FUNCTIONS = MATHEMATICS | STATISTICS | CONSTANTS


def built_in(scope: Scope, name: str) -> BuiltIn | None:
    return (scope.place.shows or {}).get(name) or FUNCTIONS.get(name)


def _is_own(scope: Scope, name: str) -> bool:
    """The model's function comes first, so that a new built-in one can break no model."""
    symbol = scope.symbols.get(name)
    return symbol is not None and symbol.kind == "function" and symbol.rank < scope.place.horizon


def is_load_case(scope: Scope, call: tree.Call) -> bool:
    """An output that has a built-in function's name hides that only from a call with inputs alone."""
    symbol, known = scope.find(call.function.text), built_in(scope, call.function.text)
    if symbol is None or symbol.kind != "output":
        return False
    parameters = (*(known.required or ()), *known.optional) if known and known.takes_names else ()
    names = {entry.key.text for entry in call.named}
    return known is None or bool(names - {*parameters} and not call.positional)


def own_function(scope: Scope, name: str) -> Function | None:
    return scope.functions.get(name) if _is_own(scope, name) else None


def valued_arguments(scope: Scope, call: tree.Call) -> Sequence[tree.Expression]:
    name = call.function.text
    if _is_own(scope, name) or is_load_case(scope, call):
        return tree.parts_of(call)
    function = built_in(scope, name)
    if function and function.takes_text:
        return ()
    if not (function and function.takes_names):
        return call.positional
    _, required, optional, _, _, words = function
    values = call.positional[: len(required or ()) + len(optional) - len(words)]
    return *values, *(entry.value for entry in call.named if entry.key.text not in words)


def bound_arguments(scope: Scope, call: tree.Call) -> dict[str, tree.Expression]:
    name = call.function.text
    optional: tuple[str, ...] = ()
    if is_load_case(scope, call):
        return replaced_inputs(scope, call)
    if _is_own(scope, name):
        scope.symbols[name].is_used = True
        scope.symbols[name].uses.append(scope.placed(call.function.span))
        if name not in scope.functions:
            raise Reported
        required: tuple[str, ...] | None = scope.functions[name].parameters
    elif (known := built_in(scope, name)) is None:
        raise _unknown(scope, call.function)
    elif call.named and not known.takes_names:
        raise Fault(f"{name} takes no named arguments", "remove the name", call.named[0].key.span)
    else:
        required, optional = known.required, known.optional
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


def refuse_shown(symbol: Symbol, name: str) -> None:
    if symbol.kind == SHOWN:
        message = f"'{name}' is a shown value, which only 'show', 'require' and 'minimize' can use"
        raise Fault(message, "declare it with 'const' or 'let', and then show that name")


def _unknown(scope: Scope, function: tree.Name) -> Fault:
    name = function.text
    if scope.find(name):
        help = f"write {name}[1] for an element, or {name} * (...) for a product"
    elif later := scope.upcoming.get(name):
        help = f"its declaration on {scope.line_of(later)} must come first"
        return Fault(f"'{name}' is used before it is declared", help, function.span)
    else:
        known = [*{**scope.functions, **FUNCTIONS, **(scope.place.shows or {})}]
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


# Each level takes a few frames of Python's own stack.
MAX_CALL_DEPTH = 50


def define_function(scope: Scope, statement: tree.Function) -> None:
    name, function = statement.name, None
    with scope.recovering(name.span):
        function = _checked(scope, statement)
    if function and name.text not in scope.symbols:
        scope.functions[name.text] = function
    scope.declare(name, "function")
    if name.text in FUNCTIONS:
        message = f"this replaces the built-in function '{name.text}' from here on"
        scope.warn(name.span, message, "choose another name to keep both")


def _parameters(scope: Scope, head: tree.Call) -> dict[str, Symbol]:
    for entry in head.named:
        raise Fault("an argument takes no default value", "remove it", entry.value.span)
    parameters: dict[str, Symbol] = {}
    for written in head.positional:
        if not isinstance(written, tree.Name) or written.text == "pi":
            help = "as in function w(b, h) = ...; lengths and units come with each call"
            raise Fault("an argument must be a new name", help, written.span)
        if written.text in parameters:
            raise Fault(f"'{written.text}' is listed twice", "keep one", written.span)
        parameters[written.text] = Symbol("argument", scope.placed(written.span), rank=-1)
    return parameters


def _checked(scope: Scope, statement: tree.Function) -> Function:
    parameters, known_errors = _parameters(scope, statement.head), scope.error_count
    home = scope.place._replace(arguments=parameters, horizon=len(scope.symbols))
    size, depth, waiting = 0, 1, [statement.body]
    with scope.within(home):
        while waiting:
            part, size = waiting.pop(), size + 1
            with scope.recovering(part.span):
                waiting += _inner_parts(scope, part, statement.name.text)
            if isinstance(part, tree.Call) and (called := own_function(scope, part.function.text)):
                size, depth = size + called.size, max(depth, called.depth + 1)
    if depth > MAX_CALL_DEPTH:
        message = f"functions call each other deeper than the limit of {MAX_CALL_DEPTH} levels"
        raise Fault(message, "name the inner results with 'let'")
    if scope.error_count > known_errors:
        raise Reported
    return Function(tuple(parameters), statement.body, home, size, depth)


def _inner_parts(scope: Scope, part: tree.Expression, function: str) -> list[tree.Expression]:
    """Checks the names and units in this part, which needs no arguments."""
    match part:
        case tree.Name() if part.text != "pi":
            refuse_shown(scope.look_up(part), part.text)
        case tree.Call():
            if part.function.text == function and function not in FUNCTIONS:
                help = "for a sum or product over many terms, use a vector: sum(f(range(1, n)))"
                raise Fault(f"'{function}' calls itself, which a function cannot", help)
            bound_arguments(scope, part)
            return [*valued_arguments(scope, part)]
        case tree.Index(last=None) if not isinstance(part.base, tree.Name):
            names = tree.unit_names(part.first) or ()
            is_index = all(name.text == "pi" or scope.find(name.text) for name in names)
            if isinstance(part.base, tree.Number) or not is_index:
                compile_unit(scope, part.first)
                return [part.base]
    return [*tree.parts_of(part)]
