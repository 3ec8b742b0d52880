"""Results in words and tables, for the terminal and the page alike."""

import re
import textwrap
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any, NamedTuple

Fields = Mapping[str, Any]
Table = list[tuple[str, ...]]

_SHOWN_VARIABLES = 8
_LISTED_VALUES = 3
_REGION_COLUMNS = 4
_SHOWN_REST = 0.005
# Elements whose importances differ by less than this factor would read the same in a table.
_ALIKE = 1.05


def probability(value: float | None) -> str:
    if value is None:
        return "unknown"
    if value == 0 or value >= 0.1:
        return f"{value:.{4 if value < 0.999 else 8}g}"
    mantissa, exponent = f"{value:.2e}".split("e")
    return f"{mantissa}e{int(exponent)}"


def number(value: float | None, digits: int = 4) -> str:
    return "–" if value is None or value != value else f"{value:.{digits}g}"


def percent(share: float | None) -> str:
    return "–" if share is None else f"{100 * share:.1f} %"


def unit_of(name: str, units: Mapping[str, str]) -> str:
    """Of a name, or of an element or slice of it."""
    return units.get(name) or units.get(re.sub(r"^(\w+)\[[\d:]+\]$", r"\1", name), "")


def labelled(name: str, fields: Fields) -> str:
    """For the head of a column, or an axis."""
    return f"{name} ({unit})" if (unit := unit_of(name, fields["units"])) else name


def with_unit(text: str, name: str, fields: Fields) -> str:
    return f"{text} {unit_of(name, fields['units'])}".rstrip()


def interval_text(fields: Fields) -> str:
    interval = fields["interval"]
    return " to ".join(map(probability, interval)) if interval else "none"


def verdict(fields: Fields) -> str:
    if not fields["converged"]:
        return f"NOT CONVERGED ({fields['stop_reason']})"
    return "converged" if fields["interval"] else "converged, as an approximation"


def headline(fields: Fields) -> Table:
    calls = f"{fields['calls']:,}"
    if fields["new_calls"] != fields["calls"]:
        calls += f" ({fields['new_calls']:,} new)"
    if fields["failed_runs"]:
        calls += f", {fields['failed_runs']:,} without a value"
    runs_by = (fields["runs_by"] or {}).items()
    chosen_by = ", ".join(f"{part.replace('_', ' ')} {count:,}" for part, count in runs_by)
    cov = "" if fields["cov"] is None else f" (c.o.v. {percent(fields['cov'])})"
    return [
        ("pf", probability(fields["pf"])),
        ("95 % interval", interval_text(fields) + cov),
        ("β", number(fields["beta"])),
        ("status", verdict(fields)),
        ("calls", f"{calls} in {fields['seconds']:.2g} s"),
        *([("chosen by", chosen_by)] if chosen_by else []),
        ("method", fields["plan"]),
    ]


class Entry(NamedTuple):
    """A variable, or a whole vector whose elements are equally important."""

    label: str
    importance: float
    names: list[str]


def ranked_variables(fields: Fields) -> list[Entry]:
    importance = fields["importance"] or {}
    entries = []
    for stem, group in groupby(importance, key=lambda name: name.partition("[")[0]):
        names = list(group)
        shares = [importance[name] for name in names]
        if len(names) > 1 and max(shares) <= _ALIKE * min(shares):
            entries.append(Entry(f"{stem}[1:{len(names)}]", sum(shares), names))
        else:
            entries += [Entry(name, importance[name], [name]) for name in names]
    return sorted(entries, key=lambda entry: -entry.importance)


def importance_table(fields: Fields, most: int = _SHOWN_VARIABLES) -> Table:
    entries = ranked_variables(fields)
    rows: Table = [
        (
            entry.label,
            _importance_text(entry),
            with_unit(_values_text(entry.names, fields["design_point"]), entry.label, fields),
        )
        for entry in entries[:most]
    ]
    if rest := entries[most:]:
        count = sum(len(entry.names) for entry in rest)
        rows.append((f"{count:,} more", percent(sum(entry.importance for entry in rest)), ""))
    return [("variable", "importance", "design point"), *rows] if rows else []


def _importance_text(entry: Entry) -> str:
    each = f" ({100 * entry.importance / len(entry.names):.3g} % each)"
    return percent(entry.importance) + (each if entry.names[1:] and entry.importance else "")


def _values_text(names: list[str], point: Mapping[str, float | None]) -> str:
    """Of like elements: their common value, the one that stands out, or their range."""
    shown = [number(point[name]) for name in names]
    common, count = Counter(shown).most_common(1)[0]
    if count == len(names):
        return common
    if len(names) <= _LISTED_VALUES:
        return ", ".join(shown)
    if count == len(names) - 1:
        odd = next(place for place, text in enumerate(shown) if text != common)
        return f"{shown[odd]} at {names[odd][names[odd].index('[') :]}, else {common}"
    values = [value for name in names if (value := point[name]) is not None]
    return f"{number(min(values))} to {number(max(values))}"


def region_table(fields: Fields) -> Table:
    entries, regions = ranked_variables(fields)[:_REGION_COLUMNS], fields["regions"]
    rows = [
        (
            str(index),
            percent(region["share"]),
            *(_values_text(entry.names, region["design_point"]) for entry in entries),
        )
        for index, region in enumerate(regions, 1)
    ]
    if len(rows) > 1 and (rest := 1 - sum(region["share"] for region in regions)) >= _SHOWN_REST:
        if regions[0]["share"] == regions[-1]["share"]:
            # A few of many like regions say no more than the design point does.
            return []
        rows.append(("others", percent(rest), *[""] * len(entries)))
    header = ("region", "share of pf", *(labelled(entry.label, fields) for entry in entries))
    return [header, *rows] if len(rows) > 1 else []


def limit_table(fields: Fields) -> Table:
    rows = [(name, percent(share)) for name, share in fields["limit_shares"].items()]
    return [("limit state", "share of failures"), *rows] if len(rows) > 1 else []


def sweep_table(name: str, results: Sequence[Fields]) -> Table:
    rows = [
        (
            number(fields["values"][name], 8),
            probability(fields["pf"]),
            interval_text(fields),
            number(fields["beta"]),
            f"{fields['calls']:,}",
            f"{fields['new_calls']:,}",
            verdict(fields),
        )
        for fields in results
    ]
    return [
        (labelled(name, results[0]), "pf", "95 % interval", "β", "calls", "new", "status"),
        *rows,
    ]


def sweep_warnings(name: str, results: Sequence[Fields]) -> list[str]:
    places: dict[str, list[str]] = {}
    for fields in results:
        for warning in fields["warnings"]:
            places.setdefault(warning, []).append(number(fields["values"][name], 8))
    return [f"{name} = {', '.join(values)}: {warning}" for warning, values in places.items()]


def table_text(rows: Table) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    padded = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return "\n".join(padded)


def wrapped(prefix: str, text: str) -> str:
    return textwrap.fill(text, 96, initial_indent=prefix, subsequent_indent=" " * len(prefix))


def summary_text(fields: Fields) -> str:
    blocks = ["\n".join(wrapped(f"{label:<15}", text) for label, text in headline(fields))]
    blocks.append("\n".join(wrapped("warning: ", warning) for warning in fields["warnings"]))
    tables = importance_table(fields), region_table(fields), limit_table(fields)
    return "\n\n".join(filter(None, [*blocks, *map(table_text, tables)]))
