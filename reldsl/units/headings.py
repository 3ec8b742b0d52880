"""What a column's heading says of its unit, given the unit that its numbers are wanted in."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from reldsl.errors import Fault, Remark
from reldsl.support.messages import shortened
from reldsl.units.spellings import LONGEST_SPELLING, Powers, plain_text, readings_of, unit_from
from reldsl.units.unit import PLAIN, Unit

_LONGEST_HEADING = 200
# As many as in "cubic feet per second".
_MOST_WORDS = 5
# P[2] is an element, and no unit.
_BRACKETS = re.compile(r"\[(?!\d+\])([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\)")
# Not 10 or 100, which are more often a height or a gauge length, as in "wind (10 m)".
_MULTIPLE = re.compile(
    r"(?:in\s)?[x×*]?\s?(?:10\^\(?(?P<power>[-+]?\d\d?)\)?"
    r"|(?P<number>0[.,]0{0,9}1|1(?:000){1,4}|1e[-+]?\d\d?))(?![\d.,])\s*[x×*]?\s*"
)
_SCALE = re.compile(
    r"(?i)\b(tens|tenths?|(hundred|thousand|million)(th)?s?)\b|\((log(10)?|ln)(?![a-z])"
    r"|(?<![a-z\d])(?<!\d )[x×*]\s?10+\b|\b1/10+\b|\b10\^|'000|\b1?000s\b"
)
# In a name, these are as likely to be a subscript or a series: d_m, t_min, r_in, life_a.
_SUBSCRIPT = re.compile(r"(?i)[a-z]|in|min|ms|mi|mt|mod|nm|tf|kp|kt|gal|sec|bar|mile|foot")
# Short words that say in round brackets which values these are.
_ORDINARY = re.compile(
    r"(?i)min|max|mean|avg|ave|abs|rms|peak|net|raw|dry|wet|top|mid|left|test|lab|site|obs|meas|calc"
    r"|est|exp|sim|fem?|nom|ref|old|new|cube|core|cyl|web|run|low|high|all|mill|east|west|end|data"
    r"|ult|char|corr|adj|true|gust|real|base|weld|beam|slab|both|uts|(?-i:[A-JLO-Zabcefijnp-rw-z])"
)
_NO_UNIT = ("-", "1", "fraction", "ratio")


class Mention(NamedTuple):
    """A part of a heading that may be a unit."""

    text: str
    readings: tuple[Powers, ...]
    # Whether it can be nothing else, if it has the right dimension.
    is_sure: bool = True
    multiple: float = 1.0

    @property
    def units(self) -> list[Unit]:
        units = []
        for powers in self.readings:
            with suppress(Fault):
                units.append(unit_from(powers, self.text, self.multiple))
        return units

    def like(self, wanted: Unit) -> Unit | None:
        return next((unit for unit in self.units if unit.converts_to(wanted)), None)


class Stated(NamedTuple):
    # That of a column's numbers; None if they are taken as they are.
    unit: Unit | None = None
    doubt: Remark | None = None


@dataclass(frozen=True)
class Heading:
    text: str = ""
    # Units that stand below it, beside the values or in their cells.
    beside: tuple[str, ...] = ()
    # Whether its cells show per cent. Their values are then fractions, whatever it says.
    is_fraction: bool = False

    def __str__(self) -> str:
        return shortened(" ".join(self.text.split()), LONGEST_SPELLING)

    def with_unit(self, text: str) -> "Heading":
        bare = re.sub(r"^[(\[](.*)[)\]]$", r"\1", text)
        return replace(self, beside=(*self.beside, bare)) if text else self

    @cached_property
    def _plain(self) -> str:
        return " ".join(plain_text(self.text[:_LONGEST_HEADING]).split())

    @cached_property
    def _name(self) -> str:
        return _BRACKETS.sub(" ", self._plain).strip()

    @cached_property
    def _brackets(self) -> list[tuple[str, bool]]:
        """What each holds, and whether it is a place for units alone."""
        found = [
            (square or other, bool(square)) for square, other in _BRACKETS.findall(self._plain)
        ]
        found += [(plain_text(text[:_LONGEST_HEADING]), True) for text in self.beside]
        return [(text.strip(), is_square) for text, is_square in found if text.strip()]

    @cached_property
    def _mentions(self) -> tuple[list[Mention], list[Mention]]:
        """The units that a heading mentions in its brackets, and in its name."""
        inner = [mention for text, _ in self._brackets for mention in _in_bracket(text)]
        return inner, list(_in_name(self._name))

    @property
    def sure_units(self) -> list[Unit]:
        """All readings of its unit, for where no dimension is known to choose by."""
        if self.is_fraction:
            return [PLAIN]
        mentions = (mention for group in self._mentions for mention in group if mention.is_sure)
        return [unit for mention in mentions for unit in mention.units]

    def stated(self, wanted: Unit) -> Stated:
        """Raises a Fault if it gives two units that would do, and neither is the wanted one."""
        if self.is_fraction:
            is_alike = PLAIN.converts_to(wanted)
            return Stated(PLAIN) if is_alike else Stated(None, _mismatch("in per cent", wanted))
        unread = [self._name, *(f"({text})" for text, _ in self._brackets if not _whole(text))]
        stated = self._without_scale(wanted)
        if scale := _SCALE.search(" ".join(unread)):
            message = (
                f"the heading '{self}' has a scale, '{scale[0].strip('(')}', which is not applied"
            )
            return stated._replace(doubt=Remark(message, "put it into the unit, as in (1000 kN)"))
        return stated

    def _without_scale(self, wanted: Unit) -> Stated:
        for mentions in self._mentions:
            if alike := [(m, unit) for m in mentions if (unit := m.like(wanted)) is not None]:
                return self._one_of(alike, wanted)
        for text, is_square in self._brackets:
            if text.casefold() in _NO_UNIT or (not is_square and _ORDINARY.fullmatch(text)):
                continue
            if (whole := _whole(text)) and whole.multiple == 1:
                return Stated(None, _mismatch(whole.units[0].in_words, wanted))
            if is_square or _looks_like_unit(text):
                cause = f"has the unit '{shortened(text, LONGEST_SPELLING)}', which cannot be read"
                return Stated(None, self._unconverted(cause, wanted))
        return Stated()

    def _one_of(self, alike: list[tuple[Mention, Unit]], wanted: Unit) -> Stated:
        alike = [pair for pair in alike if pair[0].is_sure] or alike
        mention, unit = alike[0]
        if others := [mention for mention, other in alike if not other.is_same_as(unit)]:
            cause = f"gives two units, {mention.text} and {others[0].text}"
            if not any(other.is_same_as(wanted) for _, other in alike):
                raise Fault(f"the heading '{self}' {cause}", "leave only that of its numbers")
            return Stated(None, self._unconverted(cause, wanted))
        if mention.is_sure or unit.is_same_as(wanted):
            return Stated(unit)
        meaning = f"the unit [{mention.text}]" if unit else "plain fractions"
        return Stated(None, self._unconverted(f"may stand for {meaning}", wanted))

    def _unconverted(self, cause: str, wanted: Unit) -> Remark:
        return Remark(
            f"the heading '{self}' {cause}; its values are not converted, but taken to be in {wanted}",
            f"give their unit by itself in brackets there, as in ({wanted})",
        )


def _mismatch(stated: str, wanted: Unit) -> Remark:
    message = f"the column's heading says it is {stated}, but it is read {wanted.in_words}"
    return Remark(message, "correct the unit here or in the file")


def _looks_like_unit(text: str) -> bool:
    """Whether a text looks like a unit, as against a remark such as "measured", "28 days" or "lab A"."""
    is_symbol = re.fullmatch(r"[^\W\d_]{1,4}[23]?\.?", text) and not re.fullmatch(r"[A-Z]\d", text)
    return bool(is_symbol or re.search(r"(?i)[^\W\d]\s?/|[·^]|\btons?\b", text))


def _whole(text: str) -> Mention | None:
    """If the text is a unit and nothing else, perhaps after a power of ten."""
    multiple, rest = 1.0, text
    if found := _MULTIPLE.match(text):
        multiple = float((found["number"] or f"1e{found['power']}").replace(",", "."))
        rest = text[found.end() :]
    readings = readings_of(rest) or readings_of(rest, takes_any_name=True)
    mention = Mention(text, readings, multiple=multiple)
    return mention if mention.units else None


def _in_bracket(text: str) -> Iterator[Mention]:
    if text.casefold() in _NO_UNIT:
        yield Mention(text, ((),), is_sure=False)
        return
    for part in re.split(r"\s*(?:[;:=]|,(?!\d)|\bor\b)\s*", text):
        # "in lb" is a moment or a force.
        wholes = [_whole(part), _whole(part[3:]) if part.casefold().startswith("in ") else None]
        yield from filter(None, wholes) if any(wholes) else _among_words(part)


def _among_words(part: str) -> Iterator[Mention]:
    """Units among words, as in "m above datum", "kN/bolt" and "MPa at 28 days", but not "at 10 m"."""
    words = re.sub(r"/(?=[^\W\d]{4})|(?<=\d)(?=[^\W\d_]|%)|[()]", " ", part).split()
    for start, end in _runs_of_units(words, " "):
        text, before = " ".join(words[start:end]), words[start - 1] if start else ""
        if not re.fullmatch(r"\d+([.,]\d+)?", before):
            is_sure = text == "m" or not _SUBSCRIPT.fullmatch(text)
            if is_sure or text.casefold() not in ("in", "a", "min") or end == len(words):
                yield Mention(text, readings_of(text), is_sure)
        elif (start, end) == (1, len(words)) and (step := float(before.replace(",", "."))):
            # It may be the step in which the values are counted.
            yield Mention(part, readings_of(text), is_sure=False, multiple=step)


def _runs_of_units(words: list[str], join: str) -> Iterator[tuple[int, int]]:
    """Where each longest run of words that is a unit starts and ends."""
    start = 0
    while start < len(words):
        ends = range(min(len(words), start + _MOST_WORDS), start, -1)
        end = next((end for end in ends if readings_of(join.join(words[start:end]))), None)
        if end is not None:
            yield start, end
        start = end or start + 1


def _in_name(name: str) -> Iterator[Mention]:
    """Units within a name, as in fc_psi, "fc / psi", "gust m/s" and KSI."""
    set_apart = re.fullmatch(r"\S.*?(?:,|\s/|\sin\s|_in_|:)\s*(\S.*)", name)
    if set_apart and (readings := readings_of(set_apart[1])):
        yield Mention(set_apart[1], readings)
        return
    name = re.sub(
        r"(?<=[a-z])(?=[kMG](?:N|Pa)(?![a-ln-z])|Psi|PSI|Ksi|KSI)|(?<=\w)(?=[%°])", " ", name
    )
    first = re.split(r"[\s_/.,-]", name)[0]
    if not readings_of(first) or (_SUBSCRIPT.fullmatch(first) and not name.startswith("m/")):
        name = name[len(first) + 1 :]
    words = [word for word in re.split(r"[\s_,]+|[.-](?=[^\W\d])", name) if word]
    for start, end in _runs_of_units(words, "_"):
        # The name may go on with a word that is a unit too, as d_m_mm does.
        for place in range(start, end):
            text, is_last = "_".join(words[place:end]), end == len(words)
            is_quantity = (
                place > 0 and words[place - 1].isdigit() and len(text) < 5 and text.islower()
            )
            is_sure = not _SUBSCRIPT.fullmatch(text) or (text == "m" and len(first) > 2)
            if not (is_quantity and text not in ("psi", "ksi")) and (is_sure or is_last):
                yield Mention(text, readings_of(text), is_sure)


def is_unit(text: str) -> bool:
    """Whether a cell holds one of the usual units, or a dash for none."""
    text = plain_text(text[:_LONGEST_HEADING]).strip()
    if found := _MULTIPLE.match(text):
        return bool(readings_of(text[found.end() :]))
    return bool(re.fullmatch(r"-|\[.*\]|\(.*\)|cycles", text) or readings_of(text))
