"""Results and models in words and tables, for the terminal and the page alike."""

import textwrap
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from reldsl.problem.graph import ancestry, to_rows
from reldsl.problem.random_vector import RandomVector, Variable

Fields = Mapping[str, Any]
Table = list[tuple[str, ...]]

_SHOWN_VARIABLES = 8
_SHOWN_ELEMENTS = 12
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
        (entry.label, _importance_text(entry), _values_text(entry.names, fields["design_point"]))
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
    header = ("region", "share of pf", *(entry.label for entry in entries))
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
    return [(name, "pf", "95 % interval", "β", "calls", "new", "status"), *rows]


def sweep_warnings(name: str, results: Sequence[Fields]) -> list[str]:
    places: dict[str, list[str]] = {}
    for fields in results:
        for warning in fields["warnings"]:
            places.setdefault(warning, []).append(number(fields["values"][name], 8))
    return [f"{name} = {', '.join(values)}: {warning}" for warning, values in places.items()]


def variable_table(vector: RandomVector) -> Table:
    rows: Table = [("variable", "distribution", "mean", "std", "5 %", "95 %")]
    for variable in vector.variables:
        if variable.is_conditional:
            rows += _conditional_rows(vector, variable)
            continue
        is_alike = all(argument.length is None for argument in variable.node.arguments)
        names = variable.names[:_SHOWN_ELEMENTS]
        if is_alike and variable.node.length:
            names = [f"{variable.name}[1:{variable.node.length}]"]
        for index, name in enumerate(names):
            marginal = variable.marginal.element(index)
            pairs = list(zip(marginal.family.parameters, marginal.parameters, strict=True))
            bounds = zip(("lower", "upper"), marginal.bounds or (), strict=False)
            pairs += [(key, bound) for key, bound in bounds if np.isfinite(bound).all()]
            listed = ", ".join(f"{key} = {number(value.item())}" for key, value in pairs)
            family = f"{variable.family}({listed})" if marginal.fixed is None else "constant"
            mean, std = marginal.moments()
            values = mean if abs(mean) > 1e-9 * std else 0.0, std
            quantiles = marginal.from_score(np.array([-1.6448536, 1.6448536]))
            rows.append((name, family, *map(number, (*values, *quantiles))))
        if not is_alike and variable.node.size > len(names):
            rows.append((f"{variable.node.size - len(names)} more", "", "", "", "", ""))
    return rows


def _conditional_rows(vector: RandomVector, variable: Variable) -> Table:
    needed = vector.restricted_to(ancestry([variable.node]))
    count = min(100_000, 4_000_000 // needed.dimension)
    u = np.random.default_rng(0).standard_normal((count, needed.dimension))
    columns = to_rows([needed.to_physical(u)[variable.node]], count).T
    given = ", ".join(other.name for other in needed.variables if other is not variable)
    rows: Table = []
    for name, x in zip(variable.names[:_SHOWN_ELEMENTS], columns, strict=False):
        x = x[np.isfinite(x)]
        values = (x.mean(), x.std(), *np.quantile(x, [0.05, 0.95])) if len(x) else [None] * 4
        rows.append((name, f"{variable.family} given {given}", *(number(v, 3) for v in values)))
    return rows


def variable_notes(vector: RandomVector) -> list[str]:
    notes = []
    for variable in vector.variables:
        if fit := variable.fit:
            censored = f" ({fit.censored} of them censored)" if fit.censored else ""
            notes.append(
                f"{variable.name} is fitted to {fit.size} values in {fit.file}{censored}: "
                f"Kolmogorov-Smirnov distance {fit.distance:.3f}, {fit.p_text}, allowing for the "
                "fitted parameters."
            )
            notes += [f"{remark}." for remark in fit.remarks]
    pairs = list(vector.correlations.items())
    notes += [
        f"{a} and {b} have copula correlation {r:.4g}." for (a, b), r in pairs[:_SHOWN_ELEMENTS]
    ]
    if len(pairs) > _SHOWN_ELEMENTS:
        notes.append(f"{len(pairs) - _SHOWN_ELEMENTS:,} more pairs are correlated.")
    return notes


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
