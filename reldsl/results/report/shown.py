"""Shown values as rows of tables and of CSV files."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from reldsl.estimates.along import KINDS
from reldsl.results.report.text import Fields, Table, labelled, number, unit_of

_SHOWN_GROUPS, _SHOWN_PLACES = 12, 11
# A shorter vector gets a row for each element.
_LISTED_ELEMENTS = 5
# An index below the first rounds to 0 in a table. It is listed all the same if it may be the second.
_LEAST_INDEX, _OPEN_INDEX = 5e-4, 0.01
_MOST_DIGITS = 12


class ShownNumber(NamedTuple):
    """One element of one shown value. An end or an interval that is not known is None."""

    value: float | None
    interval: Sequence[float | None] | None
    fit_interval: Sequence[float | None] | None = None

    @property
    def digits(self) -> int:
        """Enough to show the width of its interval, and no more than four unless that takes them."""
        if not (self.value and self.interval and None not in self.interval):
            return 4
        if not (width := np.ptp(np.array(self.interval))):
            return 4
        needed = int(np.ceil(np.log10(abs(self.value) / width))) + 1
        return int(np.clip(max(needed, min(needed + 2, 4)), 1, _MOST_DIGITS))

    @property
    def text(self) -> str:
        return "unknown" if self.value is None else number(self.value, self.digits)

    @property
    def interval_text(self) -> str:
        if self.interval and self.interval[0] == self.interval[1] == self.value:
            return "exact" if self.fit_interval is None else "exact for the fit"
        return _range(self.interval, max(self.digits, 3))


def _range(ends: Sequence[float | None] | None, digits: int = 4) -> str:
    if not ends:
        return "none"
    low, high = (
        side * np.inf if end is None else end for side, end in zip((-1, 1), ends, strict=True)
    )
    return f"{number(low, digits)} to {number(high, digits)}"


class Series(NamedTuple):
    """A shown formula, or one statistic of a shown random value."""

    name: str
    key: str
    numbers: list[ShownNumber]
    is_vector: bool

    @property
    def label(self) -> str:
        return f"{self.name} {self.key}".rstrip()

    def heading(self, fields: Fields) -> str:
        unit = unit_of(self.name, fields["units"])
        return f"{self.label} ({unit})" if unit else self.label


def all_series(fields: Fields) -> Iterator[Series]:
    for name, shown in fields["shown"].items():
        entries = {"": shown} if "value" in shown else {} if "first" in shown else shown
        for key, entry in entries.items():
            is_vector = isinstance(entry["value"], list)
            parts = [entry[part] for part in ShownNumber._fields if part in entry]
            numbers = [*map(ShownNumber, *parts)] if is_vector else [ShownNumber(*parts)]
            yield Series(name, key, numbers, is_vector)


def all_indices(fields: Fields) -> Iterator[tuple[str, dict[str, tuple[ShownNumber, ShownNumber]]]]:
    """For each shown set, the first-order and the total index of each group."""
    for name, shown in fields["shown"].items():
        if "first" in shown:
            first, total = (
                [*map(ShownNumber, shown[kind].values(), shown["intervals"][kind].values())]
                for kind in ("first", "total")
            )
            yield name, dict(zip(shown["first"], zip(first, total, strict=True), strict=True))


def _singles(fields: Fields) -> list[tuple[str, Series, ShownNumber]]:
    """The numbers that are no part of a curve, each with its label."""
    return [
        (f"{own.name}{f'[{place}]' * own.is_vector} {own.key}".rstrip(), own, element)
        for own in all_series(fields)
        if not is_curve(own, fields)
        for place, element in enumerate(own.numbers, 1)
    ]


def is_curve(series: Series, fields: Fields) -> bool:
    is_along = fields["over"] and len(series.numbers) == len(fields["over"]["at"])
    return series.is_vector and bool(is_along or len(series.numbers) > _LISTED_ELEMENTS)


def places_of(count: int, fields: Fields) -> tuple[str, Sequence[float]]:
    """The heading and the places of a vector: those of the axis if it is as long."""
    if fields["over"] and len(fields["over"]["at"]) == count:
        return labelled(fields["over"]["name"], fields), fields["over"]["at"]
    return "element", range(1, count + 1)


def value_table(fields: Fields) -> Table:
    singles = _singles(fields)
    has_fits = any(own.fit_interval for *_, own in singles)
    rows: Table = [
        (
            label,
            f"{own.text} {unit_of(series.name, fields['units']) * (own.value is not None)}".rstrip(),
            own.interval_text,
            *[_range(own.fit_interval) if own.fit_interval else ""] * has_fits,
        )
        for label, series, own in singles
    ]
    heads = "shown", "value", "95 % interval", *["95 % interval from the data"] * has_fits
    return [heads, *rows] if rows else []


def curves_by_name(fields: Fields) -> dict[str, list[Series]]:
    curves: dict[str, list[Series]] = {}
    for own in (series for series in all_series(fields) if is_curve(series, fields)):
        curves.setdefault(own.name, []).append(own)
    return curves


def curve_table(curves: Sequence[Series], fields: Fields) -> Table:
    """A few places of one shown vector. A random one has the widest interval of each row's statistics."""
    count = len(curves[0].numbers)
    heading, places = places_of(count, fields)
    rows: Table = []
    for place in np.unique(np.linspace(0, count - 1, _SHOWN_PLACES).round().astype(int)):
        numbers = [own.numbers[place] for own in curves]
        last = _widest(numbers) if curves[1:] else numbers[0].interval_text
        rows.append((number(places[place], 6), *(own.text for own in numbers), last))
    last = "widest 95 % interval" if curves[1:] else "95 % interval"
    return [(heading, *(own.heading(fields) for own in curves), last), *rows]


def _widest(numbers: Sequence[ShownNumber]) -> str:
    widest = np.ptp(
        np.array([own.interval or (None, None) for own in numbers], float), axis=1
    ).max()
    return "none" if np.isnan(widest) else f"± {number(widest / 2, 2)}" if widest else "exact"


def leading_groups(
    indices: dict[str, tuple[ShownNumber, ShownNumber]],
) -> list[tuple[str, tuple[ShownNumber, ShownNumber]]]:
    """By their total index, without those that have none to speak of."""
    ranked = sorted(indices.items(), key=lambda pair: -(pair[1][1].value or 0.0))
    return [
        (name, (first, total))
        for name, (first, total) in ranked
        if (total.value or 0) >= _LEAST_INDEX
        or (total.interval and (total.interval[1] or 0) >= _OPEN_INDEX)
    ][:_SHOWN_GROUPS]


def index_table(name: str, indices: dict[str, tuple[ShownNumber, ShownNumber]]) -> Table:
    def cells(own: ShownNumber) -> tuple[str, str]:
        ends = " to ".join(f"{end:.3f}" for end in own.interval or ())
        return f"{own.value:.3f}", ends or "none"

    leading = leading_groups(indices)
    rows: Table = [(group, *cells(first), *cells(total)) for group, (first, total) in leading]
    if rows and (
        rest := [own[1].value or 0.0 for g, own in indices.items() if g not in dict(leading)]
    ):
        rows.append((f"{len(rest):,} more", "", "", f"{max(rest):.3f} at most", ""))
    heads = name, "first-order index", "95 % interval", "total index", "95 % interval"
    return [heads, *rows] if rows else []


def shown_tables(fields: Fields) -> list[Table]:
    tables = [
        value_table(fields),
        *(curve_table(own, fields) for own in curves_by_name(fields).values()),
    ]
    return [*filter(None, [*tables, *(index_table(*pair) for pair in all_indices(fields))])]


def sweep_columns(fields: Fields) -> dict[str, str]:
    """The cells of one result in a sweep's table, by their headings. A long vector is left to the CSV file."""
    columns = {
        f"{label} ({unit})" if (unit := unit_of(series.name, fields["units"])) else label: own.text
        for label, series, own in _singles(fields)
    }
    for name, indices in all_indices(fields):
        leading = leading_groups(indices)[:1]
        columns[f"{name}: greatest total"] = "".join(
            f"{g} {own[1].value:.3f}" for g, own in leading
        )
    return columns


def _cells(label: str, own: ShownNumber) -> dict[str, float | None]:
    cells = {label: own.value}
    for word, ends in (("", own.interval or (None, None)), (" fit", own.fit_interval)):
        cells |= {f"{label}{word} low": ends[0], f"{label}{word} high": ends[1]} if ends else {}
    return cells


def csv_columns(fields: Fields) -> dict[str, float | None]:
    """Every shown number of one result with the ends of its interval, by their headings."""
    columns: dict[str, float | None] = {}
    for series in all_series(fields):
        for place, own in enumerate(series.numbers, 1):
            columns |= _cells(
                f"{series.name}{f'[{place}]' * series.is_vector} {series.key}".rstrip(), own
            )
    for name, indices in all_indices(fields):
        for group, (first, total) in indices.items():
            columns |= _cells(f"{name} first {group}", first) | _cells(
                f"{name} total {group}", total
            )
    return columns


def csv_along(fields: Fields) -> list[dict[str, Any]]:
    """A row for each place of the axis; without one, for each element of the longest shown vectors."""
    over, vectors = fields["over"], [own for own in all_series(fields) if own.is_vector]
    count = len(over["at"]) if over else max((len(own.numbers) for own in vectors), default=0)
    rows = []
    for place in range(count):
        row = {over["name"]: over["at"][place]} if over else {"element": place + 1}
        for kind in KINDS if over else ():
            row |= _cells(
                kind, ShownNumber(over[kind][place], fields["over_intervals"][kind][place])
            )
        for own in (series for series in vectors if len(series.numbers) == count):
            row |= _cells(own.label + " shown" * (own.label in row), own.numbers[place])
        rows.append(row)
    return rows
