"""Results in words and tables, for the terminal and the page alike."""

from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from itertools import groupby
from typing import NamedTuple

from reldsl.results.report import assessment, cases, decisions
from reldsl.results.report.shown import shown_tables
from reldsl.results.report.text import (
    Fields,
    Table,
    interval_text,
    labelled,
    number,
    percent,
    probability,
    quantity,
    status,
    table_text,
    unit_of,
    with_unit,
    wrapped,
)

_SHOWN_VARIABLES, _SHOWN_FACTORS, _SHOWN_CASES = 8, 20, 30
_LISTED_VALUES = 3
_REGION_COLUMNS = 4
_SHOWN_REST = 0.005
# Elements whose importances differ by less than this factor would read the same in a table.
_ALIKE = 1.05
# A field, which is this long and has no slopes, is one row unless a point has more than this part of it.
_FIELD_LENGTH, _SPREAD = 20, 0.2
# A sampled slope is good to a few per cent.
_SLOPE_DIGITS = 3


def verdict_line(fields: Fields) -> str:
    return decisions.verdict_line(
        fields, f" {cases.verdict_counts(fields)}" if fields["cases"] else ""
    )


def headline(fields: Fields) -> Table:
    calls = f"{fields['calls']:,}"
    if fields["new_calls"] != fields["calls"]:
        calls += f" ({fields['new_calls']:,} new)"
    calls += (
        f" in {fields['seconds']:.2g} s"
        if fields["seconds"] < 10
        else f" in {fields['seconds']:,.0f} s"
    )
    calls += ", for all cases" * bool(fields["cases"])
    if fields["failed_runs"]:
        calls += f", {fields['failed_runs']:,} without a value"
    # Only a cheap simulator has a count of its own.
    for name, count in (fields["calls_by"] or {}).items():
        calls += f"; {count:,} cheap runs of {name}" * (count != fields["calls"])
    runs_by = (fields["runs_by"] or {}).items()
    chosen_by = ", ".join(f"{part.replace('_', ' ')} {count:,}" for part, count in runs_by)
    cov = "" if fields["cov"] is None else f" (c.o.v. {percent(fields['cov'])})"
    of_pf = [
        ("pf", probability(fields["pf"])),
        ("95 % interval", interval_text(fields) + cov),
        ("β", number(fields["beta"])),
    ]
    return [
        *([("verdict", verdict_line(fields))] if fields["requirements"] else []),
        *([] if fields["cases"] else assessment.until_rows(fields)),
        *decisions.design_rows(fields),
        *cases.worst_case_rows(fields),
        *(assessment.until_rows(fields) if fields["cases"] else []),
        *(of_pf if fields["limits"] else ()),
        *assessment.prior_rows(fields),
        ("status", status(fields)),
        ("calls", calls),
        *([("chosen by", chosen_by)] if chosen_by else []),
        ("method", fields["plan"]),
    ]


class Entry(NamedTuple):
    """A variable, or a whole vector of which no element stands out."""

    label: str
    importance: float
    names: list[str]
    is_alike: bool = False


def ranked_variables(fields: Fields) -> list[Entry]:
    importance = fields["importance"] or {}
    entries = []
    for stem, group in groupby(importance, key=lambda name: name.partition("[")[0]):
        names = list(group)
        shares = [importance[name] for name in names]
        is_spread = len(names) >= _FIELD_LENGTH and max(shares) <= _SPREAD * sum(shares)
        is_field = is_spread and all(fields["sensitivity"][name]["mean"] is None for name in names)
        is_alike = len(names) > 1 and max(shares) <= _ALIKE * min(shares)
        if is_field or is_alike:
            entries.append(Entry(f"{stem}[1:{len(names)}]", sum(shares), names, is_alike))
        else:
            entries += [Entry(name, importance[name], [name]) for name in names]
    return sorted(entries, key=lambda entry: -entry.importance)


def importance_table(
    fields: Fields, most: int = _SHOWN_VARIABLES, takes_prefixes: bool = False
) -> Table:
    entries = ranked_variables(fields)
    rows: Table = [
        (
            entry.label,
            _importance_text(entry),
            _design_point_text(entry, fields, takes_prefixes),
            _values_text(entry.names, fields["alpha"], _signed),
            *(_slope_text(entry, fields, moment) for moment in ("mean", "std")),
        )
        for entry in entries[:most]
    ]
    if rest := entries[most:]:
        count = sum(len(entry.names) for entry in rest)
        rows.append(
            (f"{count:,} more", percent(sum(entry.importance for entry in rest)), *[""] * 4)
        )
    heads = ("variable", "importance", "design point", "α", "dβ/dmean", "dβ/dstd")
    return [heads, *rows] if rows else []


def _design_point_text(entry: Entry, fields: Fields, takes_prefixes: bool) -> str:
    point = fields["design_point"]
    if not takes_prefixes:
        return with_unit(_values_text(entry.names, point), entry.label, fields)
    return _values_text(
        entry.names, point, partial(quantity, unit=unit_of(entry.label, fields["units"]))
    )


def _signed(alpha: float | None) -> str:
    return "–" if alpha is None else f"{alpha:+.3f}" if round(alpha, 3) else "0"


def _slope_text(entry: Entry, fields: Fields, moment: str) -> str:
    slopes = {name: fields["sensitivity"][name][moment] for name in entry.names}
    return _values_text(entry.names, slopes, partial(number, digits=_SLOPE_DIGITS))


def _importance_text(entry: Entry) -> str:
    each = f" ({100 * entry.importance / len(entry.names):.3g} % each)"
    return percent(entry.importance) + (each if entry.is_alike and entry.importance else "")


def _values_text(
    names: list[str],
    point: Mapping[str, float | None],
    written: Callable[[float | None], str] = number,
) -> str:
    """The values of like elements: their common value, the one that stands out, or their range."""
    shown = [written(point[name]) for name in names]
    common, count = Counter(shown).most_common(1)[0]
    if count == len(names):
        return common
    if len(names) <= _LISTED_VALUES:
        return ", ".join(shown)
    if count == len(names) - 1:
        odd = next(place for place, text in enumerate(shown) if text != common)
        return f"{shown[odd]} at {names[odd][names[odd].index('[') :]}, else {common}"
    values = [value for name in names if (value := point[name]) is not None]
    return f"{written(min(values))} to {written(max(values))}"


def posterior_table(fields: Fields, most: int = _SHOWN_VARIABLES) -> Table:
    """A vector is one row."""
    posterior, rows = fields["posterior"] or {}, []
    for stem, group in groupby(posterior, key=lambda name: name.partition("[")[0]):
        names = list(group)
        label = f"{stem}[1:{len(names)}]" if names[1:] else names[0]
        moments = ({name: posterior[name][moment] for name in names} for moment in ("mean", "std"))
        rows.append((labelled(label, fields), *(_values_text(names, moment) for moment in moments)))
    if len(rows) > most:
        rows[most:] = [(f"{len(rows) - most:,} more", "", "")]
    return [("variable", "posterior mean", "posterior std"), *rows] if rows else []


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


def summary_tables(fields: Fields) -> list[Table]:
    tables = (
        cases.case_table(fields, _SHOWN_CASES),
        decisions.requirement_table(fields),
        *shown_tables(fields),
        assessment.axis_table(fields),
        importance_table(fields),
        posterior_table(fields),
        decisions.factor_table(fields, _SHOWN_FACTORS),
        region_table(fields),
        decisions.limit_table(fields),
    )
    return [*filter(None, tables)]


def summary_text(fields: Fields) -> str:
    blocks = ["\n".join(wrapped(f"{label:<15}", text) for label, text in headline(fields))]
    blocks.append("\n".join(wrapped("warning: ", warning) for warning in fields["warnings"]))
    return "\n\n".join(filter(None, [*blocks, *map(table_text, summary_tables(fields))]))
