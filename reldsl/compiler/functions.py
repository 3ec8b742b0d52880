"""A model's own functions. Each call compiles the body anew, so a definition is only checked."""

from reldsl.compiler import calls
from reldsl.compiler.brackets import compile_unit
from reldsl.compiler.scope import Function, Reported, Scope, Symbol
from reldsl.errors import Fault
from reldsl.syntax import tree

# Each level takes a few frames of Python's own stack.
MAX_CALL_DEPTH = 50


def define_function(scope: Scope, statement: tree.Function) -> None:
    name, function = statement.name, None
    with scope.recovering(name.span):
        function = _checked(scope, statement)
    if function and name.text not in scope.symbols:
        scope.functions[name.text] = function
    scope.declare(name, "function")
    if name.text in calls.FUNCTIONS:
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
            if isinstance(part, tree.Call) and (
                own := calls.own_function(scope, part.function.text)
            ):
                size, depth = size + own.size, max(depth, own.depth + 1)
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
            scope.look_up(part)
        case tree.Call():
            if part.function.text == function and function not in calls.FUNCTIONS:
                help = "for a sum or product over many terms, use a vector: sum(f(range(1, n)))"
                raise Fault(f"'{function}' calls itself, which a function cannot", help)
            calls.bound_arguments(scope, part)
            return [*calls.valued_arguments(scope, part)]
        case tree.Index(last=None) if not isinstance(part.base, tree.Name):
            names = tree.unit_names(part.first) or ()
            is_index = all(name.text == "pi" or scope.find(name.text) for name in names)
            if isinstance(part.base, tree.Number) or not is_index:
                compile_unit(scope, part.first)
                return [part.base]
    return [*tree.parts_of(part)]
