"""Solver keys: the values that each takes, and those that every engine has."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Real
from typing import Any


@dataclass(frozen=True)
class Rule:
    """The values a solver key takes. `read` gives None for any other."""

    description: str
    read: Callable[[Any], Any]
    # Those of its values that are words.
    words: tuple[str, ...] = ()


def _number(value: Any) -> float | None:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    return float(value) if is_number and -1e300 < value < 1e300 else None


def whole(least: int, most: float = math.inf) -> Rule:
    def read(value: Any) -> int | None:
        number = _number(value)
        is_valid = number is not None and number.is_integer() and least <= number <= most
        return int(value) if is_valid else None

    return Rule(f"a whole number from {least}" + (f" to {most:,}" if most < math.inf else ""), read)


def between(low: float, high: float = math.inf) -> Rule:
    def read(value: Any) -> float | None:
        number = _number(value)
        return number if number is not None and low < number < high else None

    return Rule(
        f"a number above {low:g}" + (f" and below {high:g}" if high < math.inf else ""), read
    )


def one_of(*words: str) -> Rule:
    def read(value: Any) -> str | None:
        return str(value).casefold() if str(value).casefold() in words else None

    return Rule(" or ".join(words), read, words)


def either(first: Rule, second: Rule) -> Rule:
    description = f"{first.description}, or {second.description}"
    words = first.words + second.words
    return Rule(description, lambda value: first.read(value) or second.read(value), words)


FLAG = Rule(
    "true or false",
    lambda value: {"true": True, "false": False}.get(str(value).casefold()),
    ("true", "false"),
)
FRACTION = between(0, 1)


def key(default: Any, rule: Rule) -> Any:
    return field(default=default, metadata={"rule": rule})


@dataclass(frozen=True)
class CommonSettings:
    seed: int = key(0, whole(0))
    max_calls: int | None = key(None, whole(1))
    workers: int | None = key(None, whole(1, 10_000))
