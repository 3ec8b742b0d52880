"""What a built-in function takes, and what it gets."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from reldsl.compiler.scope import Scope, Value
from reldsl.errors import Span
from reldsl.syntax import tree


class Arguments(NamedTuple):
    """Those of one call, by parameter and in the order of the parameters."""

    function: str
    values: Mapping[str, Value]
    texts: Mapping[str, tree.Expression]
    span: Span


class BuiltIn(NamedTuple):
    build: Callable[[Scope, Arguments], Value]
    # None for one or more.
    required: tuple[str, ...] | None = ("x",)
    optional: tuple[str, ...] = ()
    takes_names: bool = False
    # Whether its arguments are text, and not values.
    takes_text: bool = False
    # The last of its optional parameters, which take a word and no value.
    words: tuple[str, ...] = ()
