"""The syntax tree. Every node knows its place in the text."""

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
    base: Expression
    first: Expression
    last: Expression | None


@dataclass(frozen=True)
class Negation(Expression):
    operand: Expression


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


@dataclass(frozen=True)
class Correlation(Statement):
    subjects: Call
    value: Expression


@dataclass(frozen=True)
class Let(Statement):
    value: Expression


@dataclass(frozen=True)
class Simulator(Statement):
    entries: tuple[Entry, ...]


@dataclass(frozen=True)
class Limit(Statement):
    condition: Expression


@dataclass(frozen=True)
class System(Statement):
    condition: Expression


@dataclass(frozen=True)
class Solver(Statement):
    entries: tuple[Entry, ...]
