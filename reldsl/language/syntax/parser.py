"""Text to statements, with one diagnostic for each statement that does not parse."""

import hashlib
import re
from dataclasses import dataclass
from pathlib import Path

from lark import Token, UnexpectedToken

from reldsl.errors import Diagnostic, Fault, ModelError, Source, Span, bad_call
from reldsl.files.text import decode, misreading, normalise, read_bytes
from reldsl.language.syntax import tokens
from reldsl.language.syntax.builder import span_of
from reldsl.language.syntax.tree import Statement
from reldsl.support.messages import suggest

MAX_ERRORS = 20
# One level of nesting holds at most this many symbols on the parser's stack, as in `a + b * f(`.
_SYMBOLS_PER_LEVEL = 6
_STARTERS = ("const", "threshold", "correlation", "let", "simulator", "limit", "system", "solver")
KEYWORDS = {*_STARTERS, "fails", "when", "if", "then", "else", "and", "or"}
STATEMENT_FORMS = {
    "const": "const L = 4.0",
    "threshold": "threshold v_max = 0.12",
    "correlation": "correlation(R, S) = 0.3",
    "copula": "copula(A, B) = Clayton(tau = 0.5)",
    "function": "function w(b, h) = b * h^2 / 6",
    "import": 'import "steel.rel"',
    "let": "let w = sqrt(k / m)",
    "simulator": 'simulator name { python = "file.py:function", inputs = [a], outputs = [b] }',
    "approximation": "approximation(tip) = P * L^3 / (3 * E * I)",
    "gradient": "gradient(tip) = slopes",
    "limit": "limit name fails when a >= b",
    "system": "system fails when a and (b or c)",
    "solver": "solver { method = subset }",
    "require": "require beta >= 3.8, or for each step of an axis: require beta >= 3.3 each t",
    "show": "show settlement, or show s95 = quantile(settlement, 0.95)",
    "characteristic": "characteristic(fy) = quantile(fy, 0.05)",
    "cases": 'cases from "members.csv", or cases ratio in [0.2, 0.5, 0.8]',
    "design": "design A between 8 and 20, and for one value in all cases add: for all cases",
    "minimize": "minimize a + 4 * b",
    "observe": "observe R >= 8, or observe [27, 24.5] ~ Normal(mean = mu, std = 2)",
}
_OTHER_STARTERS = {"constant": "const", "def": "function", "include": "import"}
_VARIABLE_FORM = "R ~ Normal(mean = 5, std = 0.8)"


@dataclass(frozen=True)
class Parsed:
    source: Source
    statements: tuple[Statement, ...]
    # Of the tokens alone: encoding, layout and comments do not change it.
    digest: str
    # From the first to the last token of each statement.
    extents: tuple[Span, ...] = ()
    errors: tuple[Diagnostic, ...] = ()


def read_source(path: Path) -> Source:
    try:
        data = read_bytes(path, tokens.MAX_FILE_BYTES)
        return Source(str(path), decode(data), misreading(data))
    except Fault as fault:
        raise bad_call(fault.message, fault.help, str(path)) from None


def text_source(text: str) -> Source:
    if len(text) > tokens.MAX_FILE_BYTES:
        raise bad_call(f"the model is larger than the limit of {tokens.MAX_FILE_BYTES / 1e6:g} MB")
    return Source("<model>", normalise(text))


def parse(source: Source) -> Parsed:
    parsed = parse_what_can_be(source)
    if parsed.errors:
        raise ModelError(parsed.errors)
    return parsed


def parse_what_can_be(source: Source) -> Parsed:
    statements: list[Statement] = []
    extents: list[Span] = []
    errors: list[Diagnostic] = []
    digest = hashlib.sha256()
    seen: list[Token] = []
    parser = tokens.grammar().parse_interactive()
    skipping = False
    try:
        for token in tokens.statement_tokens(source.text):
            try:
                if not skipping and token is not None:
                    parser.feed_token(token)
                elif not skipping:
                    statements.append(parser.feed_eof(seen[-1]))
                    extents.append(Span(span_of(seen[0]).start, span_of(seen[-1]).end))
                    errors += _paired_numbers(source, seen)
            except UnexpectedToken as error:
                fault = _explain(source.text, seen, token, error.expected)
                errors.append(source.diagnose(fault.span, fault.message, fault.help))
                skipping = True
            digest.update(b"\n" if token is None else f"{token.value} ".encode("utf-8", "replace"))
            if token is None:
                seen, skipping, parser = [], False, tokens.grammar().parse_interactive()
            elif len(parser.parser_state.state_stack) > _SYMBOLS_PER_LEVEL * tokens.MAX_NESTING:
                raise tokens.too_deep(token)
            else:
                seen.append(token)
            if len(errors) >= MAX_ERRORS:
                break
    except Fault as fault:
        errors.append(source.diagnose(fault.span, fault.message, fault.help))
    errors.sort(key=lambda error: (error.line, error.column))
    return Parsed(source, (*statements,), digest.hexdigest(), (*extents,), (*errors,))


def decimal_comma(text: str, at: int) -> Fault | None:
    """The fault of a number like 1,5 whose comma or decimals start at this offset."""
    start = max(0, at - 40)
    for match in re.finditer(r"(?<![\w.])(\d[\d.]*),(\d[\d.]*)", text[start : at + 40]):
        if start + match.end(1) in (at, at - 1):
            span = Span(start + match.start(), start + match.end())
            written = re.match(r"[\d.,]*\d", text[span.start : span.start + 80])
            if written and re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+(\.\d+)?", written[0]):
                help = f"write {written[0].replace(',', '')} if it marks thousands"
                help += (
                    f", or {match[1]}.{match[2]} if decimals"
                    if written[0] == match[0] and "." not in match[0]
                    else ""
                )
                return Fault(f"'{written[0]}' has a comma, which numbers do not take", help, span)
            return Fault(
                f"'{match[0]}' has a decimal comma",
                f"write {match[1].replace('.', '')}.{match[2].replace('.', '')} with a decimal "
                "point; numbers take no thousands separator",
                span,
            )
    return None


def _paired_numbers(source: Source, seen: list[Token]) -> list[Diagnostic]:
    """[1,5, 2,5] would parse, but as four values where two were meant."""
    start = span_of(seen[0]).start
    code = re.sub(
        r"""#.*|".*?"|'.*?'""",
        lambda m: " " * len(m[0]),
        source.text[start : span_of(seen[-1]).end],
    )
    found = re.search(r"\[\s*[-−]?\d+(,)\d+(,\s+[-−]?\d+,\d+)+\s*\]", code)
    fault = found and decimal_comma(source.text, start + found.start(1))
    return [source.diagnose(fault.span, fault.message, fault.help)] if fault else []


def _explain(text: str, seen: list[Token], token: Token | None, expected: set[str]) -> Fault:
    form = f"the form is: {STATEMENT_FORMS.get(str(seen[0]) if seen else '', _VARIABLE_FORM)}"
    if seen[1:] and seen[0].type == "NAME":
        form = f"the form is: {_VARIABLE_FORM}"
    if token is None or token.type == tokens.NEWLINE:
        end = span_of(seen[-1]).end
        comma = decimal_comma(text, span_of(seen[-1]).start)
        return comma or Fault("the line ends too early", form, Span(end, end + 1))
    span = span_of(token)
    if comma := decimal_comma(text, span.start):
        return comma
    if not seen:
        help = f"a statement starts with a variable's name or one of: {', '.join(STATEMENT_FORMS)}"
        if token.type in tokens.OPERATOR_TYPES | {"AND", "OR"}:
            help = "to go on with a line, put the operator at the end of the line before"
        return Fault(f"a statement cannot start with '{token}'", help, span)
    last = seen[-1]
    if len(seen) == 1 and last.type == "NAME":
        if token == "=":
            help = f"write 'const {last} = ...', 'let {last} = ...' or '{last} ~ Family(...)'"
            return Fault(f"'{last}' is declared without a keyword", help, span_of(last))
        if last in STATEMENT_FORMS:
            return Fault(f"unexpected '{token}'", form, span)
        help = suggest(last, STATEMENT_FORMS, form, _OTHER_STARTERS)
        return Fault(f"unknown statement '{last}'", help, span_of(last))
    if token == "~" and last in KEYWORDS:
        return Fault(f"'{last}' is a keyword", "choose another name", span_of(last))
    if token.line != last.line and "RPAR" in expected:
        end = span_of(last).end
        return Fault("a bracket is still open", "add ',' or the closing bracket", Span(end, end))
    if token in KEYWORDS and token != "if" and "NAME" in expected:
        return Fault(f"'{token}' is a keyword", f"a name or value belongs here; {form}", span)
    if token == "over" and seen[0] not in ("limit", "system"):
        help = "an observed condition on vectors holds for every element without it"
        return Fault("'over' belongs to a limit state or the system", help, span)
    if seen[0].type == "SHOW" and len(seen) == 2:
        help = "give each formula a name and a line, as in: show s95 = quantile(settlement, 0.95)"
        return Fault("'show' takes one name, or a name with its formula", help, span)
    if seen[0].type in ("DESIGN", "CASES") and token.type != "LSQB":
        return Fault(f"unexpected '{token}'", form, span)
    if token == "if":
        form = "put it in brackets: (if a < b then x else y)"
    elif token == "=" and "COMPARE" in expected:
        form = "compare with <, <=, >, >=, == or !="
    elif token.type in ("NAME", "NUMBER", "LPAR") and "TIMES" in expected:
        form = "write '*' to multiply, also between units; a unit goes in brackets, as in 6 [kN*m]"
    elif token.type == "NAME" and "LSQB" in expected and seen[1:] and last == ")":
        form = f"a unit goes in square brackets, as in [{token}]"
    return Fault(f"unexpected '{token}'", form, span)
