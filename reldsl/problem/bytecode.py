"""A formula's margin as a list of scalar instructions, from the normal numbers on.

The instructions are numbers for one fixed machine, in `sampling/machine.py`, so no code is generated
from a model. Where the machine cannot give what NumPy would, as beyond a table or at the logarithm
of 0, it gives NaN. That reaches the margin if it matters, and the point is then computed by NumPy.
"""

from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import reduce
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from reldsl.distributions.marginal import Marginal
from reldsl.distributions.score_tables import MOST_TABLES, ScoreTable
from reldsl.problem.graph import Node, ancestry, is_source
from reldsl.problem.random_vector import RandomVector
from reldsl.support.arrays import Array

# Writing more would take longer than most runs.
_MOST_INSTRUCTIONS = 200_000
# With more terms to a score, a matrix product is faster than so many instructions.
_MOST_TERMS = 32
# The part of the points that may lie where a table has no value, and so be computed twice.
_MOST_REDONE = 0.2
# Whole powers up to this one are products, which take negative numbers too.
_HIGHEST_PRODUCT = 16
_SMALLEST_DIVISOR = 1e-300


class Code(IntEnum):
    """a, b and c are an instruction's operands, and p and q its numbers."""

    NORMAL = 0  # of dimension p
    TABLE = 1  # table p at a
    CONSTANT = 2  # p
    AFFINE = 3  # p·a + q
    ADD = 4  # a + p·b
    MULTIPLY = 5
    DIVIDE = 6
    MIN = 7
    MAX = 8
    ABS = 9
    SQRT = 10
    EXP = 11
    LOG = 12
    SIN = 13
    COS = 14
    TAN = 15
    ATAN = 16
    TANH = 17
    UNTIE = 18  # a, or 0 if that is the rounding of b and c
    IS_NEGATIVE = 19
    CHOOSE = 20  # b if a is 1, and c if it is 0


_LIKE_NAMED = {
    name: Code[name.upper()]
    for name in ("abs", "sqrt", "exp", "log", "sin", "cos", "tan", "atan", "tanh", "min", "max")
}
_FOLDS = {"sum": "+", "prod": "*", "least": "min", "greatest": "max"}


class Bytecode(NamedTuple):
    # A row for each instruction: its code, and the registers of its result and of a, b and c.
    instructions: Array
    numbers: Array
    # The cubics of each `ScoreTable`.
    tables: Array
    registers: int


def bytecode_of(vector: RandomVector, margin: Node) -> Bytecode | None:
    """Its last instruction gives the margin. None if the machine lacks something, or would be slower."""
    try:
        writer = _Writer(vector)
        return writer.assembled(writer.value_of(margin))
    except _Unsuited:
        return None


class _Unsuited(Exception):
    pass


class _Instruction(NamedTuple):
    code: Code
    # The places of the instructions that give them.
    operands: tuple[int, ...]
    p: float
    q: float


# A constant, or the place of the instruction that gives it.
Scalar = float | int


class _Writer:
    def __init__(self, vector: RandomVector) -> None:
        if vector.copula_blocks or vector.whitening or vector.has_steps:
            raise _Unsuited
        self._written: list[_Instruction] = []
        self._tables: dict[ScoreTable, int] = {}
        self._redone = 0.0
        normals: list[Scalar] = [self._write(Code.NORMAL, p=row) for row in range(vector.dimension)]
        if len(linked := vector.copula[0]):
            mixed = self._mixed(vector.cholesky, [normals[row] for row in linked])
            for row, score in zip(linked, mixed, strict=True):
                normals[row] = score
        self._values: dict[Node, list[Scalar]] = {}
        for v in vector.variables:
            if v.is_conditional:
                raise _Unsuited
            own = normals[vector.rows_of[v.node]]
            scores = iter(self._mixed(vector.fields[v], own) if v in vector.fields else own)
            self._values[v.node] = [
                self._mapped(v.marginal.element(place), next(scores) if varies else 0.0)
                for place, varies in enumerate(v.is_random | (v in vector.fields))
            ]

    def _write(self, code: Code, *operands: Scalar, p: float = 0.0, q: float = 0.0) -> int:
        if len(self._written) > _MOST_INSTRUCTIONS:
            raise _Unsuited
        places = tuple(
            a if isinstance(a, int) else self._write(Code.CONSTANT, p=a) for a in operands
        )
        self._written.append(_Instruction(code, places, p, q))
        return len(self._written) - 1

    def _affine(self, a: Scalar, factor: float, offset: float = 0.0) -> Scalar:
        return a if (factor, offset) == (1, 0) else self._write(Code.AFFINE, a, p=factor, q=offset)

    def _sum(self, a: Scalar, b: Scalar, factor: float = 1.0) -> Scalar:
        """a + factor · b."""
        if isinstance(a, float):
            return self._affine(b, factor, a)
        if isinstance(b, float):
            return self._affine(a, 1.0, factor * b)
        return self._write(Code.ADD, a, b, p=factor)

    def _product(self, a: Scalar, b: Scalar) -> Scalar:
        if isinstance(a, float) or isinstance(b, float):
            return self._affine(b, a) if isinstance(a, float) else self._affine(a, b)
        return self._write(Code.MULTIPLY, a, b)

    def _quotient(self, a: Scalar, b: Scalar) -> Scalar:
        """Multiplying by a constant's inverse is five times as fast."""
        has_inverse = isinstance(b, float) and _SMALLEST_DIVISOR < abs(b) < 1 / _SMALLEST_DIVISOR
        return self._product(a, 1 / b) if has_inverse else self._write(Code.DIVIDE, a, b)

    def _mixed(self, matrix: Array, normals: Sequence[Scalar]) -> list[Scalar]:
        if np.count_nonzero(matrix) > _MOST_TERMS * len(matrix):
            raise _Unsuited
        scores: list[Scalar] = [0.0] * len(matrix)
        for row, column in zip(*np.nonzero(matrix), strict=True):
            scores[row] = self._sum(scores[row], normals[column], float(matrix[row, column]))
        return scores

    def _mapped(self, marginal: Marginal, z: Scalar) -> Scalar:
        if marginal.fixed is not None:
            return float(marginal.fixed.item())
        if marginal.shapes:
            (table,), _, offset, scale = marginal.tabled
            place = self._tables.setdefault(table, len(self._tables))
            self._redone += table.left_out
            if place >= MOST_TABLES or self._redone > _MOST_REDONE:
                raise _Unsuited
            return self._affine(self._write(Code.TABLE, z, p=place), scale.item(), offset.item())
        centre, spread = (value.item() for value in marginal.parameters)
        x = self._affine(z, spread, centre)
        shift = 0.0 if marginal.shift is None else marginal.shift.item()
        return x if marginal.is_normal else self._affine(self._write(Code.EXP, x), 1.0, shift)

    def value_of(self, margin: Node) -> Scalar:
        for node in ancestry([margin], is_source):
            if node not in self._values:
                arguments = () if is_source(node) else node.arguments
                self._values[node] = self._elements(node, [self._values[a] for a in arguments])
        return self._values[margin][0]

    def _elements(self, node: Node, arguments: list[list[Scalar]]) -> list[Scalar]:
        name = node.operation
        if node.is_constant and node.detail.size == node.size:
            return node.detail.ravel().tolist()
        if name == "index":
            return [
                arguments[0][i] for i in np.atleast_1d(np.arange(len(arguments[0]))[node.detail])
            ]
        if name == "vector":
            return [scalar for (scalar,) in arguments]
        if name == "cumsum":
            return [*accumulate(arguments[0], self._operation("+"))]
        if name in _FOLDS:
            return [reduce(self._operation(_FOLDS[name]), arguments[0])]
        operation = self._operation(name, node.is_stepped)
        columns = (own * node.size if len(own) == 1 else own for own in arguments)
        return [operation(*row) for row in zip(*columns, strict=True)]

    def _operation(self, name: str, is_stepped: bool = False) -> Callable[..., Scalar]:
        write = self._write

        def added(a: Scalar, b: Scalar, sign: float, may_tie: bool = is_stepped) -> Scalar:
            total = self._sum(a, b, sign)
            return write(Code.UNTIE, total, a, b) if may_tie else total

        def is_less(a: Scalar, b: Scalar) -> Scalar:
            return write(Code.IS_NEGATIVE, added(a, b, -1.0, True))

        if name in ("min", "max"):
            return lambda *values: reduce(lambda a, b: write(_LIKE_NAMED[name], a, b), values)
        if name in _LIKE_NAMED:
            return lambda a: write(_LIKE_NAMED[name], a)
        operations: dict[str, Callable[..., Scalar]] = {
            "+": lambda a, b: added(a, b, 1.0),
            "-": lambda a, b: added(a, b, -1.0),
            "*": self._product,
            "/": self._quotient,
            "^": self._power,
            "negate": lambda a: self._affine(a, -1.0, -0.0),
            "square": lambda a: self._product(a, a),
            "convert": self._affine,
            "log10": lambda a: self._affine(write(Code.LOG, a), float(1 / np.log(10))),
            "<": is_less,
            "<=": lambda a, b: self._affine(is_less(b, a), -1.0, 1.0),
            "and": self._product,
            "or": lambda a, b: write(Code.MAX, a, b),
            "if": lambda *operands: write(Code.CHOOSE, *operands),
        }
        if name not in operations:
            raise _Unsuited
        return operations[name]

    def _power(self, base: Scalar, exponent: Scalar) -> Scalar:
        is_whole = isinstance(exponent, float) and exponent.is_integer()
        if not (is_whole and 1 <= abs(exponent) <= _HIGHEST_PRODUCT):
            return self._write(Code.EXP, self._product(self._write(Code.LOG, base), exponent))
        product = reduce(self._product, [base] * int(abs(exponent)))
        return product if exponent > 0 else self._write(Code.DIVIDE, 1.0, product)

    def _in_order_of_need(self, last: int) -> list[int]:
        """Each value is made just before its first use, so that few wait in registers."""
        order: dict[int, None] = {}
        waiting = [last]
        while waiting:
            lacking = [a for a in self._written[waiting[-1]].operands if a not in order]
            if lacking:
                waiting.append(lacking[0])
            else:
                order[waiting.pop()] = None
        return [*order]

    def assembled(self, margin: Scalar) -> Bytecode:
        order = self._in_order_of_need(
            margin if isinstance(margin, int) else self._write(Code.CONSTANT, p=margin)
        )
        last_use = {a: place for place in order for a in self._written[place].operands}
        register_of, free, count, rows = dict[int, int](), list[int](), 0, []
        for place in order:
            code, operands, *_ = self._written[place]
            # A result never shares its operand's register, or the loop would not be vectorised.
            register_of[place] = free.pop() if free else (count := count + 1) - 1
            rows.append(
                [code, *(register_of[a] for a in (place, *operands, place, place, place))][:5]
            )
            free += [register_of[a] for a in dict.fromkeys(operands) if last_use[a] == place]
        numbers = np.array([self._written[place][2:] for place in order], float)
        tables = np.array([table.cubics for table in self._tables] or np.empty((0, 0, 4)))
        return Bytecode(np.array(rows, np.int64), numbers, tables, count)
