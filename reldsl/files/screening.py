"""Rows and values that look like measurements and are not: sums, slipped cells, codes and run-outs."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from enum import Enum, auto
from itertools import takewhile
from statistics import median, mode
from typing import NamedTuple

from reldsl.errors import Fault, Listener, Remark
from reldsl.files.numbers import Row, censoring, is_missing, is_number, last_digit
from reldsl.support.messages import lines_in_words

# So many last rows show how a table's labels go, and how many digits its values have.
LABELS_COMPARED = 1000
_LONGEST_LABEL = 50
_SUMMARY = re.compile(
    r"(?i)((arith(\.|metic)|overall|grand|sample|series|sub)[ -]?)?"
    r"(total[es]?|totaal|sum|summe|gesamt|somme|suma|mean|average|avg|mittel(wert)?|durchschnitt"
    r"|moyenne|promedio|gemiddelde?|medel(värde)?|gennemsnit|gjennomsnitt|keskiarvo|średnia|průměr"
    r"|ortalama|átlag|среднее|итого|平均[值値]?|合[计計]|평균|median|min(imum)?|max(imum)?|cov|c\.o\.v"
    r"|std|std?\.? ?dev|s\.d|standard deviation|standardabweichung|[ée]cart[ -]type|标准差|標準偏差"
    r"|desviación (estándar|típica)|deviazione standard|coefficient of variation)"
    r"\.?( values?| of all| \(.{1,20}\))?\s*[:=]?"
)
# These are also the names of specimens and places, so a row's numbers must bear them out.
_MAY_BE_SUMMARY = re.compile(
    r"(?i)(sd|cv|mw|m[eé]dia|var(iance)?|count|n|s|σ|[μµ]|x̄|ø|ave?|som+a)\.?\s*[:=]?"
)
_SUMS_UP = "sums up the others, and is no measurement or run"
# Mean, deviation, c.o.v., extremes and count may stand below one another.
_MOST_SUMMARIES = 8
# Without a label to tell, a row must match a statistic of so many others, and do so by chance no more
# often than this. That finds a mean with the digits of the data, unless those are very few.
_FEWEST_SUMMED, _CHANCE = 4, 0.02
# As loggers, GIS and weather services write for a gap.
_CODE = re.compile(
    r"-?(9{3,}(\.9+)?|99\.9+|8{4,}|7{4,}|3276[78]|999\.25|[19](\.9\d+)?e\+[23]\d|3\.40\d*e\+38)|-99"
)
# These are also plain values, which only a sample tells from the rest.
_WEAK_CODES = (0.0, -1.0, -9.0, 9.99, 99.0)
# A code lies this part of the others' range beyond them. For 0 or 99 it is the whole range, of so many.
_APART, _FEWEST_FOR_WEAK = 0.5, 8
_RUN_OUT = re.compile(
    r"(?i)run[ -]?outs?|r[./]?o\.?|(right[ -])?censored|suspen(ded|sion)|surviv(ed|or|al)|unbroken"
    r"|(no|not|non|un)[ -]?(fail(ed|ure)|broken|break|fracture)|did not fail|dnf|durchläufer"
)
_YES = re.compile("(?i)1|y|yes|true|x")
# Past the last wanted column, so many tell as much of a row's shape as all do.
_COLUMNS_BEYOND = 12
# Two equal values are run-outs only if they are as large as counts of cycles.
_MANY_CYCLES = 1000


class Values(NamedTuple):
    """The values of one column, with their lines and their text."""

    name: str
    lines: list[int]
    cells: list[str]
    values: Sequence[float]
    decimal: str

    def where(self, value: float) -> str:
        pairs = zip(self.lines, self.values, strict=True)
        return lines_in_words([line for line, found in pairs if found == value])

    def digit(self, row: int) -> float:
        return last_digit(self.cells[row], self.decimal)


def _is(pattern: re.Pattern[str], cell: str) -> bool:
    return len(cell) < _LONGEST_LABEL and pattern.fullmatch(cell) is not None


def summary_labels(rows: list[Row]) -> list[tuple[int, str]]:
    """Each label such as 'total' or 'mean', with its line."""
    return [(n, cell.casefold()) for n, row in rows for cell in row[:2] if _is(_SUMMARY, cell)]


def check_labels(rows: list[Row], say: Listener) -> None:
    """A label that most rows have, such as 'max', says what kind of value they are."""
    found = summary_labels(rows)
    counts = Counter(label for _, label in found)
    for line, label in found:
        if counts[label] == 1 or 2 * counts[label] <= len(rows):
            raise Fault(f"line {line} {_SUMS_UP}", "remove that row")
    # Further right it may be a remark on a test.
    for line, row in rows[-1:]:
        for word in (cell for cell in row[2:] if _is(_SUMMARY, cell)):
            if all(word not in other for _, other in rows[:-1]):
                message = f"line {line} is marked '{word}', and counts as a value"
                say(Remark(message, "if it sums up the others, remove it"))


class _Label(Enum):
    # It is numbered on from those above.
    OF_A_TEST = auto()
    # It lacks what they all have.
    ODD = auto()
    OF_A_SUMMARY = auto()
    SILENT = auto()


def check_last_rows(columns: list[Values], labels: list[list[str]], say: Listener) -> None:
    """Reports last rows that equal a statistic of those above. `labels` are their other cells."""
    size = len(columns[0].lines) if columns else 0
    for count in range(1, min(_MOST_SUMMARIES, size - 2) + 1):
        kinds = [_kind_of(label, labels[:-count]) for label in labels[-count:]]
        is_labelled = _Label.SILENT not in kinds
        if _Label.OF_A_TEST in kinds or not (is_labelled or size - count >= _FEWEST_SUMMED):
            return
        matched: dict[int, str] = {}
        chance = 1.0
        for row, kind in enumerate(kinds, -count):
            is_named = kind is _Label.OF_A_SUMMARY
            matches = (_Statistics(column, count).match(row, is_named) for column in columns)
            if len(found := list(takewhile(lambda pair: pair[0], matches))) == len(columns):
                matched[columns[0].lines[row]] = found[0][0]
                chance *= math.prod(remark for _, remark in found)
        is_sure = is_labelled and (chance < _CHANCE or _Label.OF_A_SUMMARY in kinds)
        for line, name in matched.items() if is_sure else ():
            raise Fault(f"line {line} {_SUMS_UP}: it equals their {name}", "remove that row")
        # More rows can match in more ways.
        is_unlikely = len({*matched.values()}) == count and chance < _CHANCE / count**2
        if (matched and is_labelled) or is_unlikely:
            what, where = " and ".join(matched.values()), lines_in_words([*matched])
            message = f"the {what} of the rows above stands on {where}, and counts as a value"
            say(Remark(message, "if it sums up the others, remove it; if it is a test, move it up"))
            return


def _kind_of(label: list[str], above: list[list[str]]) -> _Label:
    words = [word for word in label if _is(_SUMMARY, word) or _is(_MAY_BE_SUMMARY, word)]
    if any(all(word not in other for other in above) for word in words):
        return _Label.OF_A_SUMMARY
    *names, name = (cells[0] if cells else "" for cells in (*above, label))
    if not all(re.search(r"\d", name) for name in names):
        return _Label.ODD if all(names) and not name else _Label.SILENT
    if not re.search(r"\d", name):
        return _Label.ODD
    # Another column of measurements has its own mean, and does not count up.
    ranks = [(len(text), text) for text in (*names, name)]
    return _Label.OF_A_TEST if not is_number(name) or ranks == sorted(ranks) else _Label.SILENT


class _Statistics:
    """The statistics of one column without its last `count` rows."""

    def __init__(self, column: Values, count: int) -> None:
        self._column, body = column, column.values[:-count]
        size = len(body)
        self._step = min(map(column.digit, range(size)[-LABELS_COMPARED:]))
        self._mean = mean = sum(value / size for value in body)
        self._std = std = math.hypot(*(value - mean for value in body)) / math.sqrt(size - 1)
        self._usual = [("mean", mean), ("sum", mean * size), ("standard deviation", std)]
        self._usual.append(("standard deviation", std * math.sqrt(1 - 1 / size)))
        cov = std / mean if mean else math.nan
        self._rarer = [("c.o.v.", cov), ("c.o.v.", 100 * cov), ("count", size)]
        self._rarer += [("variance", std * std), ("median", median(body))]

    def match(self, row: int, is_named: bool) -> tuple[str, float]:
        """The statistic that this row equals, if any, and the chance that a measurement would."""
        # The zeros that end a whole number are rounding only where the others have them too.
        value, digit = self._column.values[row], min(self._column.digit(row), max(self._step, 1))
        is_measured = self._std and not censoring(self._column.cells[row])[0]
        for name, summary in self._usual + self._rarer * is_named if is_measured else ():
            if abs(value - summary) <= 0.501 * digit + 1e-12 * abs(summary):
                # Student's t with 3 degrees of freedom, for data are seldom normal.
                score = min(abs(value - self._mean) / self._std, 1e6)
                return name, 0.37 * min(digit, self._step) / self._std / (1 + score**2 / 3) ** 2
        return "", 1.0


def shifted_lines(rows: list[Row], places: list[int]) -> list[int]:
    """The rows whose cells have slipped sideways, as after a separator in a text without quotes."""
    if not rows:
        return []
    reach, width = max(places) + _COLUMNS_BEYOND, mode(len(row) for _, row in rows)
    shapes = [tuple(i for i, cell in enumerate(row[:reach]) if is_number(cell)) for _, row in rows]
    usual = mode(shapes)
    slips = {shape: _slip(shape, usual, max(places)) for shape in {*shapes}}
    taken = {place for shape, slip in slips.items() if not slip for place in shape}
    return [
        line
        for (line, row), shape in zip(rows, shapes, strict=True)
        if (slip := slips[shape]) and _has_cause(row, *slip, width) and not taken.issuperset(shape)
    ]


def check_shifts(rows: list[Row], places: list[int], say: Listener) -> None:
    help = "put quotes round a text or number that holds the separator, and give each row all its cells"
    if slipped := shifted_lines(rows, places):
        where = lines_in_words(slipped)
        raise Fault(f"the cells of {where} are shifted against those of the other rows", help)
    for place in places if rows else ():
        if far := _longer_and_unlike(rows, place):
            message = f"the cells of {lines_in_words(far)} may be shifted: there are more of them"
            say(Remark(f"{message} than in other rows, and the value is unlike the rest", help))
            return


def _slip(shape: tuple[int, ...], usual: tuple[int, ...], last: int) -> tuple[int, int] | None:
    """From which column on, and by how many, the places of a row's numbers are the usual ones moved."""
    if len(shape) != len(usual) or shape == usual:
        return None
    moves = [(old, new - old) for old, new in zip(usual, shape, strict=True) if old != new]
    is_one_move = len({by for _, by in moves}) == 1 and moves[-1][0] == usual[-1]
    return moves[0] if is_one_move and min(moves[0][0], sum(moves[0])) <= last else None


def _has_cause(row: list[str], start: int, by: int, width: int) -> bool:
    """To the right, the rest of a text stands where a number should. To the left, the row is short."""
    if by < 0:
        return len(row) < width
    return start > 0 and bool(row[start]) and not is_missing(row[start])


def _longer_and_unlike(rows: list[Row], place: int) -> list[int]:
    """Where the piece that split off is a number too, only the value itself can tell."""
    if len(widths := {len(row) for _, row in rows if len(row) > place}) < 2:
        return []
    width, usual, longer = min(widths), [], {}
    for line, row in rows:
        if len(row) > place and re.fullmatch(r"-?\d{1,20}([.,]\d+)?", row[place]):
            value = float(row[place].replace(",", "."))
            if len(row) > width and is_number(row[width]):
                longer[line] = value
            else:
                usual.append(value)
    if len(usual) < _FEWEST_SUMMED:
        return []
    low, high = min(usual), max(usual)
    # Few values understate their range.
    margin = _APART * (high - low) * (1 + _FEWEST_FOR_WEAK / len(usual))
    far = [line for line, value in longer.items() if max(low - value, value - high) > margin]
    return far if 2 * len(far) > len(longer) else []


def strong_codes(column: Values) -> Iterator[Remark]:
    """Values such as -9999 that stand apart from the rest."""
    codes = set(filter(_is_code, {*column.values}))
    if codes and len(others := {*column.values} - codes) >= 3:
        low, high = min(others), max(others)
        for code in sorted(codes):
            if code < 0 <= low or max(low - code, code - high) > _APART * (high - low):
                yield _of_code(column, code, low, high)


def weak_codes(column: Values) -> Iterator[Remark]:
    """Values such as 0 and -1 that lie far from the rest of a sample."""
    codes = {*column.values}.intersection(_WEAK_CODES)
    others = [value for value in {*column.values} - codes if not _is_code(value)] if codes else []
    if len(others) >= _FEWEST_FOR_WEAK:
        low, high = min(others), max(others)
        for code in sorted(codes):
            if max(low - code, code - high) > (high - low) * (_APART if code < 0 else 1):
                yield _of_code(column, code, low, high)


def unlike_first(column: Values) -> Iterator[Remark]:
    """In a file that seems to have no header, a first number far from the rest may be one."""
    first, *others = column.values
    if len(others) >= _FEWEST_SUMMED:
        low, high = min(others), max(others)
        if max(low - first, first - high) > high - low:
            message = (
                f"it has no header, so {first:.12g} on line {column.lines[0]} counts as a value"
            )
            yield Remark(f"{message}, although it is unlike the others", "give the column a name")


def _is_code(value: float) -> bool:
    return _CODE.fullmatch(f"{value:.12g}") is not None


def _of_code(column: Values, code: float, low: float, high: float) -> Remark:
    return Remark(
        f"{code:.12g} on {column.where(code)} looks like a code for a missing value, but counts as "
        f"a value of '{column.name}'; the others run from {low:g} to {high:g}",
        "if it is such a code, write NA in its place",
    )


def run_outs(column: Values, header: list[str], rows: list[list[str]]) -> Iterator[Remark]:
    """Tests that were stopped, and are written as if they had failed. `rows` are their whole rows."""
    if not rows or any(censoring(cell)[0] for row in rows for cell in row):
        return
    flags = [place for place, name in enumerate(header) if _is(_RUN_OUT, name)]
    stopped = [
        index
        for index, row in enumerate(rows)
        if any(_is(_RUN_OUT, cell) for cell in row)
        or any(_is(_YES, row[place]) for place in flags if place < len(row))
    ]
    top = max(column.values)
    help = f"a test that was stopped is a bound, so write it as in >{top:.12g}"
    if tied := _ties_at(column, top):
        message = f"the {tied} largest values are all {top:.12g} ({column.where(top)})"
        yield Remark(f"{message}: these ties look like run-outs, but count as measured", help)
    # In a column of something else, the largest value is seldom a run-out's.
    elif len(stopped) < len(rows) and top in (column.values[index] for index in stopped):
        where = lines_in_words([column.lines[index] for index in stopped])
        yield Remark(f"another column marks a run-out on {where}, but it counts as measured", help)


def _ties_at(column: Values, top: float) -> int:
    """Rounded data tie anywhere. A test's limit is a round number, or is met far more often."""
    counts = Counter(column.values)
    tied, elsewhere = counts.pop(top), max(counts.values(), default=0)
    if tied <= elsewhere or len(counts) < 3:
        return 0
    # By value, since a program may write 2000000.0.
    digits = [last_digit(f"{value:.15g}", ".") for value in (top, *column.values[:LABELS_COMPARED])]
    is_round = digits[0] > median(digits[1:])
    is_limit = tied > 2 * elsewhere or (is_round and (tied > 2 or top >= _MANY_CYCLES))
    return tied * is_limit
