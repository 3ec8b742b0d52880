"""The syntax tree. Every node knows its place in the text."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from reldsl.errors import Span


@dataclass(frozen=True)
class Expression:
    span: Span


@dataclass(frozen=True)
class Number(Expression):
    value: float


@dataclass(frozen=True)
class String(Expression):
    value: str


@dataclass(frozen=True)
class Name(Expression):
    text: str


@dataclass(frozen=True)
class Vector(Expression):
    items: tuple[Expression, ...]


@dataclass(frozen=True)
class Index(Expression):
    """Square brackets after a value, which hold an index, a slice, a length or a unit."""

    base: Expression
    first: Expression
    last: Expression | None


@dataclass(frozen=True)
class Negation(Expression):
    operand: Expression


@dataclass(frozen=True)
class Denial(Expression):
    condition: Expression


@dataclass(frozen=True)
class Chain(Expression):
    """Operands joined by operators of one rank; flat, so that a long sum is not deep."""

    operands: tuple[Expression, ...]
    operators: tuple[str, ...]


@dataclass(frozen=True)
class Arithmetic(Chain):
    pass


@dataclass(frozen=True)
class Comparison(Chain):
    pass


@dataclass(frozen=True)
class Logic(Chain):
    pass


@dataclass(frozen=True)
class Choice(Expression):
    condition: Expression
    then: Expression
    otherwise: Expression


@dataclass(frozen=True)
class Entry:
    key: Name
    value: Expression


@dataclass(frozen=True)
class Call(Expression):
    function: Name
    positional: tuple[Expression, ...]
    named: tuple[Entry, ...]


@dataclass(frozen=True)
class Statement:
    """`name` is the declared name, or the keyword of a statement that declares none."""

    name: Name


@dataclass(frozen=True)
class Constant(Statement):
    value: Expression
    is_threshold: bool


@dataclass(frozen=True)
class Variable(Statement):
    length: Expression | None
    family: Call
    unit: Expression | None


@dataclass(frozen=True)
class Correlation(Statement):
    subjects: Call
    value: Expression


@dataclass(frozen=True)
class Copula(Statement):
    subjects: Call
    family: Expression


@dataclass(frozen=True)
class Function(Statement):
    head: Call
    body: Expression


@dataclass(frozen=True)
class Import(Statement):
    file: String


@dataclass(frozen=True)
class Let(Statement):
    value: Expression


@dataclass(frozen=True)
class Simulator(Statement):
    entries: tuple[Entry, ...]


@dataclass(frozen=True)
class Limit(Statement):
    condition: Expression
    axis: Expression | None


@dataclass(frozen=True)
class System(Statement):
    condition: Expression
    axis: Expression | None


@dataclass(frozen=True)
class Solver(Statement):
    entries: tuple[Entry, ...]


@dataclass(frozen=True)
class Question(Statement):
    """It asks something of the model, and declares no name."""


@dataclass(frozen=True)
class Requirement(Question):
    condition: Expression
    # The axis, if it holds for each step of that.
    each: Expression | None


@dataclass(frozen=True)
class Characteristic(Question):
    subjects: Call
    value: Expression


@dataclass(frozen=True)
class Design(Question):
    constant: Name
    low: Expression
    high: Expression
    is_for_all_cases: bool


@dataclass(frozen=True)
class CaseTable(Question):
    file: String
    entries: tuple[Entry, ...]


@dataclass(frozen=True)
class CaseList(Question):
    constant: Name
    values: Expression


@dataclass(frozen=True)
class Objective(Question):
    cost: Expression


@dataclass(frozen=True)
class Show(Statement):
    """With a value it declares its name, and without one it shows what has that name."""

    value: Expression | None


@dataclass(frozen=True)
class Aid(Statement):
    """An `approximation` or a `gradient`, as its name says."""

    subjects: Call
    value: Expression


@dataclass(frozen=True)
class Observation(Statement):
    condition: Expression


@dataclass(frozen=True)
class Measurement(Statement):
    values: Expression
    family: Call
    unit: Expression | None


@dataclass(frozen=True)
class Unreadable(Statement):
    """A half-typed declaration. Its names are known, so that their uses raise no more errors."""

    kind: str
    outputs: tuple[Name, ...] = ()


def parts_of(whole: Expression) -> Sequence[Expression]:
    match whole:
        case Choice():
            return whole.condition, whole.then, whole.otherwise
        case Chain():
            return whole.operands
        case Vector():
            return whole.items
        case Index():
            return whole.base, whole.first, *([whole.last] if whole.last else [])
        case Negation():
            return [whole.operand]
        case Denial():
            return [whole.condition]
        case Call():
            return *whole.positional, *(entry.value for entry in whole.named)
    return ()


def names_in(whole: Expression, with_functions: bool = False) -> set[str]:
    names, waiting = set(), [whole]
    while waiting:
        part = waiting.pop()
        names |= {part.text} if isinstance(part, Name) else set()
        names |= {part.function.text} if with_functions and isinstance(part, Call) else set()
        waiting += parts_of(part)
    return names


def names_behind(names: Collection[str], statements: Sequence[Statement]) -> set[str]:
    """These names, and those that the constants and functions among them are computed from."""
    found = {*names}
    for statement in reversed(statements) if names else ():
        if isinstance(statement, Constant | Let | Function) and statement.name.text in found:
            formula = statement.body if isinstance(statement, Function) else statement.value
            found |= names_in(formula, with_functions=True)
    return found


def unit_names(written: Expression) -> list[Name] | None:
    """The names in a product of powers, as a unit is; None if it has another shape."""
    match written:
        case Name():
            return [written]
        case Number():
            return []
        case Call(function=Name(text="sqrt"), positional=(inner,), named=()):
            return unit_names(inner)
        case Arithmetic(operators=("^",), operands=(base, power)):
            return unit_names(base) if number_in(power) is not None else None
        case Arithmetic() if set(written.operators) <= {"*", "/"}:
            parts = [unit_names(operand) for operand in written.operands]
            return None if None in parts else [name for part in parts for name in part or ()]
    return None


def number_in(written: Expression) -> float | None:
    """The value of a number with a sign, or of a fraction of two."""
    match written:
        case Number():
            return written.value
        case Negation(operand=Number() | Arithmetic() as inner):
            return None if (value := number_in(inner)) is None else -value
        case Arithmetic(operators=("/",), operands=(top, Number() as bottom)) if bottom.value:
            return None if (value := number_in(top)) is None else value / bottom.value
    return None
