"""Reads an output from a solver's text by its pattern, and makes sure that numbers are read whole."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from reldsl.errors import Fault
from reldsl.files.numbers import decimal_marks, number
from reldsl.problem.simulator import Pattern
from reldsl.simulators.job import Excerpt, Misread, RunFailed

# In the key of a run's remark, before the output's name.
DIFFERING = "differing"
_NEGATIVE = "negative numbers"
_ODD_VALUES = {
    _NEGATIVE: (re.compile(r"-(?<![\w-]-)(?=\.?\d)"), ""),
    "NaN or infinite values": (re.compile(r"\b(NaN|nan|NAN|[Ii]nf(inity)?|INF)\b"), "1.0E+00"),
}
_FORTRAN = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[eEdDqQ]([-+]?\d+)|([-+]\d+))?")
# Fortran drops the letter of an exponent of three digits. A row of dots is no decimal point.
_DIGITS = r"(?:\d+(?:'\d{3})*(?:\.\d*)?|(?<![.\w])\.\d+)"
_EXPONENT = r"(?:[eEdDqQ][-+−]?\d+| [eEdD][-+−]\d+|\s?[x×*]\s?10\^[-+−]?\d+|(?<=\.\d|\d\d)[-+]\d{3}(?![\d.]))"
_IN_TEXT = re.compile(rf"(?:(?<![^\W\d]|-)[-−])?{_DIGITS}{_EXPONENT}?")
# Digits with commas, where nothing shows that those part numbers: 3,25 and 1,234.5 but not 1,2,3.
_WITH_COMMAS = re.compile(
    rf"(?<![\w.,])-?(?:\d{{1,3}}(?:,\d{{3}})+(?:\.\d+)?|\d+,\d+{_EXPONENT}?)(?![.,]?\d)"
)
_WORD = re.compile(r"(?<!\S)[-+]?\d+\.?\d*(?:[eE][-+]?\d+)?")
_APART = re.compile(r"$|\s(?![eEdDx×*])")
# How C and Fortran libraries print what is no number.
_NO_VALUE = re.compile(r"(?i)[-+]?\d\.#(inf|ind|[qs]nan)\d*(e[-+]\d+)?")
# No number that a solver prints is longer.
_REACH = 60
_SHOWN_WIDTH = 100
_WHOLE = r"capture the whole number, as (\S+) does"
_COMMAS = (
    "have the solver write decimal points, as LC_ALL=C does; or name the comma in the pattern, as in "
    r"([-+\d,E]+) for a decimal comma or ([^,]+) between columns"
)


class _Capture(NamedTuple):
    match: re.Match[str]
    start: int
    end: int

    @property
    def text(self) -> str:
        return self.match.string[self.start : self.end]


class FoundValues(NamedTuple):
    numbers: list[float]
    excerpts: list[Excerpt]
    remarks: dict[str, str]


def search(text: str, pattern: Pattern, count: int) -> FoundValues:
    """`count` values. Unless the pattern says otherwise the last ones count, since solvers print
    every step and the final one is wanted."""
    name, reduction = pattern.output, pattern.reduction or "last"
    captures = list(_captures(text, pattern.regex))
    passed = _passed_over(text, pattern.regex, captures)
    if len(captures) < count:
        if len(captures) + passed.get(_NEGATIVE, 0) >= count:
            raise Misread(_passes_over(pattern, _NEGATIVE), _WHOLE)
        raise RunFailed(
            f"the pattern for '{name}' finds {len(captures)} of {count} values in {pattern.file}"
        )
    used = {"first": captures[:count], "last": captures[-count:]}.get(reduction, captures)
    if len(used) % count:
        message = f"the pattern for '{name}' finds {len(used)} values in {pattern.file}"
        raise RunFailed(f"{message}, which is no multiple of its {count} elements")
    values = [_value(match, pattern) for match in used]
    values = [*map(abs, values)] if pattern.is_absolute else values
    numbers, excerpts = [], []
    for element in range(count):
        value, shown = _reduced(values[element::count], reduction)
        numbers.append(value)
        excerpts.append(_excerpt(used[element::count][shown], pattern, len(captures) // count))
    remarks = {
        f"{kind} {name}": f"{_passes_over(pattern, kind)}, {times:,} in one run; {_WHOLE}"
        for kind, times in passed.items()
    }
    if reduction == "last" and count == 1 and (differing := _differing(captures, pattern)):
        remarks[f"{DIFFERING} {name}"] = differing
    return FoundValues(numbers, excerpts, remarks)


def _captures(text: str, regex: str) -> Iterator[_Capture]:
    """What the brackets captured, without the spaces round them. Brackets that only hold other brackets and
    a label are none."""
    for match in re.finditer(regex, text, re.MULTILINE):
        spans = {span: 0 for span in match.regs[1:] if span[0] >= 0}
        for start, end in spans:
            raw = text[start:end]
            holds_others = len(spans) > 1 and any(
                start <= a and b <= end and (a, b) != (start, end) for a, b in spans
            )
            if not holds_others or _FORTRAN.fullmatch(raw.strip()):
                start += len(raw) - len(raw.lstrip())
                yield _Capture(match, start, start + len(raw.strip()))


def _passed_over(text: str, regex: str, captures: list[_Capture]) -> dict[str, int]:
    """By their kind, how many more values the pattern would find if those were plain numbers."""
    takes_signs, passed = any(text.startswith("-", capture.start) for capture in captures), {}
    for kind, (odd, plain) in _ODD_VALUES.items():
        changed, changes = (text, 0) if kind == _NEGATIVE and takes_signs else odd.subn(plain, text)
        if changes and (more := sum(1 for _ in _captures(changed, regex)) - len(captures)) > 0:
            passed[kind] = more
    return passed


def _passes_over(pattern: Pattern, kind: str) -> str:
    return f"the pattern for '{pattern.output}' passes over {kind} in {pattern.file}"


def _reduced(values: list[float], reduction: str) -> tuple[float, int]:
    """The reduced value, with the place of the value that it is, or else of the last."""
    if reduction in ("max", "min"):
        extreme = (max if reduction == "max" else min)(values)
        return extreme, values.index(extreme)
    if not all(map(math.isfinite, values)):
        return math.nan, -1
    divisor = len(values) if reduction == "mean" else 1
    return sum(values) / divisor, -1


def _plain(text: str) -> float | None:
    found = _FORTRAN.fullmatch(text.replace("−", "-"))
    return found and float(f"{found[1]}e{found[2] or found[3] or 0}")


def _value(capture: _Capture, pattern: Pattern) -> float:
    text, around = capture.text, capture.match.string
    # A million rows must not each be searched for a cut.
    if _WORD.fullmatch(around, capture.start, capture.end) and _APART.match(around, capture.end):
        return float(text)
    subject = f"the pattern for '{pattern.output}'"
    # One that names a comma knows what commas mean in this file.
    knows_commas = "," in re.sub(r"\{\d*,\d*\}", "", pattern.regex)
    if cut := _cut_from(capture, knows_commas):
        whole, cause, help = cut
        raise Misread(
            f"{subject} takes '{text:.40}' out of '{whole}' in {pattern.file}: {cause}", help
        )
    if (value := _plain(text)) is not None:
        return value
    message = f"{pattern.file} has '{text:.40}' for '{pattern.output}', not a number"
    if not re.match(r"[-+−]?\.?\d", text) or _NO_VALUE.fullmatch(text):
        raise RunFailed(message)
    for mark in decimal_marks([(0, text)])[0] if knows_commas and "," in text else ():
        with suppress(Fault):
            return number(text, mark, 0, "")
    has_comma = re.search(r"\d,\d", text)
    raise Misread(
        message, _COMMAS if has_comma else "let the pattern's brackets hold one number alone"
    )


def _cut_from(capture: _Capture, knows_commas: bool) -> tuple[str, str, str] | None:
    """The number of which this is only a part, if any, with the cause and its remedy."""
    match, start, end = capture
    text, regex = match.string, match.re.pattern
    if not re.search(r"\d", capture.text):
        return None
    line = text.rfind("\n", max(start - _REACH, 0), start) + 1 or max(start - _REACH, 0)
    for numbers in (_IN_TEXT,) if knows_commas else (_WITH_COMMAS, _IN_TEXT):
        around = (
            match for match in numbers.finditer(text, line, end + _REACH) if match.start() <= start
        )
        whole = next((match for match in around if match.end() >= end), None)
        # Fields of fixed width may run into each other, and then their text shows no ends.
        if whole is None or re.match(r"\.\d", text[whole.end() : whole.end() + 2]):
            continue
        before, after = text[whole.start() : start], text[end : whole.end()].rstrip(".")
        is_dropped = bool(re.search(r"(-|\[[^\]]*-[^\]]*\])\??\(", regex)) and before == "-"
        is_field = (
            bool(re.search(r"\.\{\d+\}", regex)) and (before + capture.text + after).isdigit()
        )
        if (
            not (before or after)
            or (is_dropped and not after)
            or is_field
            or _is_list(whole, capture)
        ):
            continue
        return whole[0], *_cause(capture, whole, before, after)
    return None


def _cause(capture: _Capture, whole: re.Match[str], before: str, after: str) -> tuple[str, str]:
    if any(start <= whole.start() and whole.end() <= end for start, end in capture.match.regs[1:]):
        return "its brackets are nested", "write the inner ones as (?:...), which capture nothing"
    if whole.re is _WITH_COMMAS:
        return "that may have a decimal comma, or one for thousands", _COMMAS
    if before:
        return "it leaves out the sign" if before in "-−" else "it starts inside the number", _WHOLE
    is_digits = re.fullmatch(r"[\d.']+", after)
    return f"it stops before the {'last digits' if is_digits else 'exponent'}", _WHOLE


def _is_list(whole: re.Match[str], capture: _Capture) -> bool:
    """Whether it is a range, as in 'nodes 12-105', whose hyphen is neither an exponent nor a sign."""
    text = whole.string[max(whole.start() - 1, 0) : whole.end()]
    return capture.text.isdigit() and bool(re.fullmatch(r"\D?\d+-\d+", text))


def _excerpt(capture: _Capture, pattern: Pattern, matches: int) -> Excerpt:
    text, start = capture.match.string, capture.start
    first = max(text.rfind("\n", 0, start) + 1, capture.end - _SHOWN_WIDTH)
    line = text[first : first + _SHOWN_WIDTH].partition("\n")[0]
    return Excerpt(
        pattern.output,
        text.count("\n", 0, start) + 1,
        line,
        start - first,
        len(capture.text),
        matches,
    )


def _differing(captures: list[_Capture], pattern: Pattern) -> str:
    values = [value for capture in captures if (value := _plain(capture.text)) is not None]
    if len({*values}) < 2:
        return ""
    return (
        f"the pattern for '{pattern.output}' matches {len(values):,} values in {pattern.file} that "
        f"differ, from {min(values):g} to {max(values):g}, and the last is taken. If that is meant, "
        "write last(read(...)), which keeps the stored runs; else max, min, sum, mean or first"
    )
