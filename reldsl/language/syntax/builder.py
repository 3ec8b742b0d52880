"""Callbacks that turn the grammar's reductions into tree nodes."""

from typing import Any

from lark import Token, Transformer, v_args

from reldsl.errors import Span
from reldsl.language.syntax import tree


def span_of(token: Token) -> Span:
    return Span(token.start_pos or 0, token.end_pos or 0)


def _name(token: Token) -> tree.Name:
    return tree.Name(span_of(token), token.value)


def _chain(kind: type[tree.Chain], parts: tuple[Any, ...]) -> tree.Chain:
    span = Span(parts[0].span.start, parts[-1].span.end)
    return kind(span, parts[::2], tuple(token.value for token in parts[1::2]))


@v_args(inline=True)
class TreeBuilder(Transformer[Token, Any]):
    def number(self, token: Token) -> tree.Number:
        return tree.Number(span_of(token), float(token.value))

    def string(self, token: Token) -> tree.String:
        return tree.String(span_of(token), token.value[1:-1])

    def name(self, token: Token) -> tree.Name:
        return _name(token)

    def group(self, inner: tree.Expression, _close: Token) -> tree.Expression:
        return inner

    def vector(self, open: Token, *rest: Any) -> tree.Vector:
        return tree.Vector(Span(span_of(open).start, span_of(rest[-1]).end), rest[:-1])

    def index(self, base: Any, _open: Token, first: Any, last: Any, close: Token) -> tree.Index:
        return tree.Index(Span(base.span.start, span_of(close).end), base, first, last)

    def arguments(self, *items: Any) -> tuple[Any, ...]:
        return items

    def block(self, *entries: tree.Entry) -> tuple[tree.Entry, ...]:
        return entries

    def entry(self, key: Token, value: tree.Expression) -> tree.Entry:
        return tree.Entry(_name(key), value)

    def call(self, function: Token, items: tuple[Any, ...], close: Token) -> tree.Call:
        return tree.Call(
            Span(span_of(function).start, span_of(close).end),
            _name(function),
            tuple(item for item in items if not isinstance(item, tree.Entry)),
            tuple(item for item in items if isinstance(item, tree.Entry)),
        )

    def signed(self, sign: Token, operand: tree.Expression) -> tree.Expression:
        if sign.type == "PLUS":
            return operand
        return tree.Negation(Span(span_of(sign).start, operand.span.end), operand)

    def denied(self, word: Token, condition: tree.Expression) -> tree.Denial:
        return tree.Denial(Span(span_of(word).start, condition.span.end), condition)

    def sum(self, *parts: Any) -> tree.Chain:
        return _chain(tree.Arithmetic, parts)

    product = power = sum

    def comparison(self, *parts: Any) -> tree.Chain:
        return _chain(tree.Comparison, parts)

    def expression(self, *parts: Any) -> tree.Chain:
        return _chain(tree.Logic, parts)

    conjunction = expression

    def choice(self, word: Token, condition: Any, then: Any, otherwise: Any) -> tree.Choice:
        span = Span(span_of(word).start, otherwise.span.end)
        return tree.Choice(span, condition, then, otherwise)

    def constant(self, word: Token, name: Token, value: Any) -> tree.Constant:
        return tree.Constant(_name(name), value, word.type == "THRESHOLD")

    def variable(self, name: Token, *rest: Any) -> tree.Variable:
        return tree.Variable(_name(name), rest[1], self.call(*rest[3:6]), rest[7])

    def correlation(self, word: Token, items: Any, close: Token, value: Any) -> tree.Correlation:
        return tree.Correlation(_name(word), self.call(word, items, close), value)

    def copula(self, word: Token, items: Any, close: Token, family: Any) -> tree.Copula:
        return tree.Copula(_name(word), self.call(word, items, close), family)

    def function(self, _word: Token, name: Token, items: Any, close: Token, body: Any) -> Any:
        return tree.Function(_name(name), self.call(name, items, close), body)

    def import_(self, word: Token, file: Token) -> tree.Import:
        return tree.Import(_name(word), self.string(file))

    def let(self, name: Token, value: Any) -> tree.Let:
        return tree.Let(_name(name), value)

    def simulator(self, name: Token, entries: Any) -> tree.Simulator:
        return tree.Simulator(_name(name), entries)

    def limit(self, name: Token, condition: Any, _over: Token | None, axis: Any) -> tree.Limit:
        return tree.Limit(_name(name), condition, axis)

    def observation(self, word: Token, condition: Any) -> tree.Observation:
        return tree.Observation(_name(word), condition)

    def measurement(self, word: Token, values: Any, *rest: Any) -> tree.Measurement:
        return tree.Measurement(_name(word), values, self.call(*rest[:3]), rest[4])

    def system(self, word: Token, condition: Any, _over: Token | None, axis: Any) -> tree.System:
        return tree.System(_name(word), condition, axis)

    def solver(self, word: Token, entries: Any) -> tree.Solver:
        return tree.Solver(_name(word), entries)

    def requirement(self, word: Token, condition: Any, _each: Token | None, axis: Any) -> Any:
        return tree.Requirement(_name(word), condition, axis)

    def characteristic(self, word: Token, items: Any, close: Token, value: Any) -> Any:
        return tree.Characteristic(_name(word), self.call(word, items, close), value)

    def aid(self, word: Token, items: Any, close: Token, value: Any) -> tree.Aid:
        return tree.Aid(_name(word), self.call(word, items, close), value)

    def design(self, word: Token, name: Token, *rest: Any) -> tree.Design:
        return tree.Design(_name(word), _name(name), rest[1], rest[3], rest[4] is not None)

    def case_table(self, word: Token, _from: Token, file: Token, *entries: Any) -> tree.CaseTable:
        return tree.CaseTable(_name(word), self.string(file), entries)

    def case_list(self, word: Token, name: Token, _in: Token, values: Any) -> tree.CaseList:
        return tree.CaseList(_name(word), _name(name), values)

    def objective(self, word: Token, cost: Any) -> tree.Objective:
        return tree.Objective(_name(word), cost)

    def show(self, _word: Token, name: Token, value: Any) -> tree.Show:
        return tree.Show(_name(name), value)
