"""The lexer, and the rule for where a statement ends."""

import re
from collections.abc import Iterator
from functools import cache, lru_cache
from importlib.util import cache_from_source
from pathlib import Path

from lark import Lark, Token, UnexpectedCharacters

from reldsl.errors import Fault, Span
from reldsl.language.syntax.builder import TreeBuilder, span_of

MAX_FILE_BYTES = 2_000_000
MAX_NESTING = 100
MAX_VECTOR_LENGTH = 10_000

NEWLINE = "_NEWLINE"
CLOSER_OF = {"(": ")", "[": "]", "{": "}"}
CLOSERS = set(CLOSER_OF.values())
OPERATOR_TYPES = {"PLUS", "MINUS", "TIMES", "DIVIDE", "POWER", "COMPARE"}
VALUE_ENDS = {"NAME", "UNIT_SIGN", "NUMBER", "STRING", "RPAR", "RSQB"}
GOES_ON_AFTER = OPERATOR_TYPES | {"AND", "OR", "IF", "THEN", "ELSE", "WHEN", "EQUAL", "TILDE"}
GOES_ON_AFTER |= {"BETWEEN", "OVER", "EACH", "IN"}
_GOES_ON_BEFORE = {"THEN", "ELSE", "LBRACE"}

_SPELLING = {"MINUS": "-", "TIMES": "*", "DIVIDE": "/", "POWER": "^"}
_PLAIN_SIGNS = str.maketrans(
    {"≤": "<=", "⩽": "<=", "≥": ">=", "⩾": ">=", "≠": "!=", "−": "-", "–": "-"}
)
# A released model may use these words as names. They are keywords only before these tokens, and
# but for 'not' and 'from', only at the start of a statement.
_KEYWORD_BEFORE = {
    "function": {"NAME"},
    "import": {"STRING"},
    "copula": {"LPAR"},
    "not": {"NAME", "NUMBER", "LPAR", "IF"},
    "require": {"NAME", "NUMBER", "LPAR"},
    "characteristic": {"LPAR"},
    "approximation": {"LPAR"},
    "gradient": {"LPAR"},
    "design": {"NAME"},
    "show": {"NAME"},
    "cases": {"NAME"},
    "from": {"STRING"},
    "minimize": {"NAME", "NUMBER", "LPAR", "IF", "PLUS", "MINUS"},
    "observe": {"NAME", "NUMBER", "LPAR", "LSQB", "IF", "PLUS", "MINUS"},
}
# These are keywords only after a value, where no name can stand, and only in these statements.
_AFTER_A_VALUE = {
    "between": ("design",),
    "over": ("limit", "system"),
    "each": ("require",),
    "for": ("design",),
    "in": ("cases",),
}
# And these only straight after another keyword.
_AFTER_A_KEYWORD = {"all": "FOR", "cases": "ALL"}
# A length: no comma but within one pair of inner brackets.
_ONE_IN_BRACKETS = re.compile(r"\s*\[(?:[^][(,~]|\([^~]*?\)|\[[^]~]*\]){1,200}+\]\s*~")
_CHARACTER_HELP = {
    '"': "close the text with a quote on the same line",
    "'": "close the text with a quote on the same line",
    ";": "write one statement a line, and commas between values",
    "%": "write a fraction, such as 0.1 for 10 %; a comment starts with '#'",
    "°": "a unit goes in square brackets, as in 30 [deg] or 20 [°C]",
    "⁻": "write a power with '^', as in s^-1",
    ".": "a name has no point in it, and the name of a file goes in quotes",
    "!": "write 'not', or '!=' for 'is not equal to'",
    "&": "write 'and'",
    "|": "write 'or', or abs(x) for an absolute value",
    "√": "write sqrt(x); a unit takes it as a factor, as in [MPa*sqrt(m)]",
    "\\": "a line goes on by itself inside brackets and after an operator",
}


@cache
def grammar() -> Lark:
    packaged = Path(__file__).with_name("rel.lark")
    path = packaged if packaged.exists() else Path(__file__).parents[3] / "grammar" / "rel.lark"
    options = {"parser": "lalr", "lexer": "basic", "transformer": TreeBuilder()}
    return Lark(path.read_text("utf-8"), cache=_tables_file() or False, **options)


def _tables_file() -> str | None:
    """Where Lark keeps the parser's tables, which it makes anew if they are stale or damaged.

    They are a pickle, so they lie beside our bytecode and not in Lark's own choice, the temporary
    folder that every user can write to.
    """
    try:
        path = Path(cache_from_source(__file__)).with_suffix(".lark")
        path.parent.mkdir(exist_ok=True)
    except (OSError, NotImplementedError):
        return None
    return str(path)


def lex(text: str, comments: bool = False) -> Iterator[Token]:
    """Tokens, each with its plain spelling as `value`."""
    word: Token | None = None
    statement: list[Token] = []
    depth, keyword = 0, ""
    for token in _plain_tokens(text, comments):
        if word is not None:
            is_declared = token == "[" and word == "observe" and _declares_vector(text, word)
            if token.type in _KEYWORD_BEFORE[word] and not is_declared:
                word.type = word.upper()
            yield word
        if not statement and token.type not in (NEWLINE, "COMMENT", *_GOES_ON_BEFORE):
            keyword = str(token)
        is_after_value = statement and statement[-1].type in VALUE_ENDS and not depth
        if is_after_value and token.type == "NAME" and keyword in _AFTER_A_VALUE.get(token, ()):
            is_named = statement[0].type == "NAME" and len(statement) == 1
            token.type = "NAME" if is_named else token.upper()
        previous = statement[-1].type if statement else ""
        if token.type == "NAME" and previous == _AFTER_A_KEYWORD.get(token):
            token.type = token.upper()
        is_in_place = previous == ("CASES" if token == "from" else "") or token == "not"
        may_be_keyword = token in _KEYWORD_BEFORE and is_in_place
        word = token if token.type == "NAME" and may_be_keyword else None
        depth = max(depth + (token in CLOSER_OF) - (token in CLOSERS), 0)
        if token.type not in (NEWLINE, "COMMENT"):
            statement.append(token)
        elif statement and not depth and statement[-1].type not in GOES_ON_AFTER:
            statement = []
        if word is None:
            yield token
    if word is not None:
        yield word


def _declares_vector(text: str, word: Token) -> bool:
    """`observe[3] ~ ...` is a vector of that name. With a space it is one measurement, unless the
    model goes on to use the name."""
    end = span_of(word).end
    if not _ONE_IN_BRACKETS.match(text, end):
        return False
    return text[end] == "[" or _uses_observe_as_name(text)


def has_doubtful_observe(text: str) -> bool:
    """Whether the meaning of some statement may depend on the rest of the text."""
    found = [*re.finditer(r"\bobserve\b", text)]
    return len(found) > 1 and any(_ONE_IN_BRACKETS.match(text, match.end()) for match in found)


@lru_cache(maxsize=1)
def _uses_observe_as_name(text: str) -> bool:
    before: Token | None = None
    depth = 0
    for token in _plain_tokens(text, comments=False):
        if token == "observe" and before is not None:
            return True
        depth = max(depth + (token in CLOSER_OF) - (token in CLOSERS), 0)
        if token.type != NEWLINE:
            before = token
        elif before is not None and not depth and before.type not in GOES_ON_AFTER:
            before = None
    return False


def _plain_tokens(text: str, comments: bool) -> Iterator[Token]:
    try:
        for token in grammar().lex(text, dont_ignore=comments):
            if token.type in _SPELLING:
                token.value = _SPELLING[token.type]
            elif token.type in ("COMPARE", "NUMBER"):
                token.value = token.value.translate(_PLAIN_SIGNS)
            if token.type != "SPACE":
                yield token
    except UnexpectedCharacters as error:
        raise _stray(text, error.pos_in_stream or 0) from None


def _stray(text: str, at: int) -> Fault:
    help = _CHARACTER_HELP.get(text[at], "remove it, or start a comment with '#'")
    return Fault(f"unexpected character {text[at]!r}", help, Span(at, at + 1))


def statement_tokens(text: str) -> Iterator[Token | None]:
    """Tokens without the line ends that a statement runs over; None ends a statement."""
    opened: list[Token] = []
    commas: list[int] = []
    previous: Token | None = None
    line_end: Token | None = None
    for token in lex(text):
        if token.type == NEWLINE:
            in_brackets = bool(opened) and opened[-1] != "{"
            if previous is not None and not in_brackets and previous.type not in GOES_ON_AFTER:
                line_end = line_end or token
            continue
        if line_end and token.type not in _GOES_ON_BEFORE:
            yield line_end if opened else None
        if token.type == "UNIT_SIGN" and not _may_start_unit(previous, opened):
            raise _stray(text, span_of(token).start)
        line_end, previous = None, token
        if token in CLOSER_OF:
            opened.append(token)
            commas.append(0)
        elif token in CLOSERS and opened:
            opened.pop()
            commas.pop()
        elif token.type == "COMMA" and opened:
            commas[-1] += 1
            if commas[-1] > MAX_VECTOR_LENGTH:
                message = f"this list has more than the limit of {MAX_VECTOR_LENGTH:,} values"
                raise Fault(message, "move bulk data into a simulator", span_of(opened[-1]))
        if len(opened) > MAX_NESTING:
            raise too_deep(token)
        yield token
    if opened:
        help = f"add '{CLOSER_OF[opened[-1]]}'"
        raise Fault(f"'{opened[-1]}' is never closed", help, span_of(opened[-1]))
    if previous is not None:
        yield None


def _may_start_unit(previous: Token | None, opened: list[Token]) -> bool:
    return "[" in opened and previous is not None and previous.type not in VALUE_ENDS


def too_deep(token: Token) -> Fault:
    message = f"this expression is nested deeper than the limit of {MAX_NESTING} levels"
    return Fault(message, "name the inner parts with 'let'", span_of(token))
