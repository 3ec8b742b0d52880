"""The tables and charts of a sweep over one name or two."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from reldsl.results.report import shown
from reldsl.results.report.cases import NOT_THE_TOTAL
from reldsl.results.report.decisions import overall_verdict
from reldsl.results.report.text import (
    Fields,
    Table,
    interval_text,
    labelled,
    number,
    probability,
    status,
)

# More lines than this cannot be told apart.
_MOST_LINES = 7
# Usual targets lie well within these, and a β beyond them would take all of a map's colours.
_SHOWN_BETAS = (-2.0, 8.0)


def place_of(names: Sequence[str], fields: Fields) -> list[str]:
    return [number(fields["values"][name], 8) for name in names]


def sweep_table(names: Sequence[str], results: Sequence[Fields]) -> Table:
    has_verdicts, has_pf = bool(results[0]["requirements"]), bool(results[0]["limits"])
    columns = [*map(shown.sweep_columns, results)]
    headings = [*dict.fromkeys(heading for own in columns for heading in own)]
    rows = [
        (
            *place_of(names, fields),
            *(probability(fields["pf"]), interval_text(fields), number(fields["beta"])) * has_pf,
            *(own.get(heading, "") for heading in headings),
            f"{fields['calls']:,}",
            f"{fields['new_calls']:,}",
            status(fields, briefly=True),
            *[overall_verdict(fields)] * has_verdicts,
        )
        for fields, own in zip(results, columns, strict=True)
    ]
    heads = *("pf", "95 % interval", "β") * has_pf, *headings, "calls", "new", "status"
    return [
        (*(labelled(name, results[0]) for name in names), *heads, *["verdict"] * has_verdicts),
        *rows,
    ]


def sweep_warnings(names: Sequence[str], results: Sequence[Fields]) -> list[str]:
    def joined(parts: Sequence[str]) -> str:
        return f"({', '.join(parts)})" if parts[1:] else parts[0]

    places: dict[str, list[str]] = {}
    for fields in results:
        for warning in fields["warnings"]:
            places.setdefault(warning, []).append(joined(place_of(names, fields)))
    of_cases = [f"Each row is of {NOT_THE_TOTAL}."] * bool(results[0]["cases"])
    return of_cases + [
        f"{joined(names)} = {', '.join(where)}: {warning}" for warning, where in places.items()
    ]


def sweep_figures(
    names: Sequence[str], results: Sequence[Fields], targets: Sequence[float]
) -> list[tuple[str, Any]]:
    """`targets` are the values of pf that the system's requirements allow."""
    figures = [(f"Failure probability over {' and '.join(names)}", _lines(names, results, targets))]
    figures *= bool(results[0]["limits"])
    if len(names) == 1:
        figures += _shown_lines(names[0], results)
    if len(names) > 1 and (beta_map := _beta_map(names, results, targets)):
        figures.append((f"β over {' and '.join(names)}", beta_map))
    return figures


def _shown_lines(swept: str, results: Sequence[Fields]) -> list[tuple[str, Any]]:
    """A figure for each single shown value; of a random one, with its mean and quantiles."""
    from reldsl.results.report.figures import BLUE, new_axes

    results = sorted(results, key=lambda fields: fields["values"][swept])
    places, figures = [fields["values"][swept] for fields in results], dict[str, tuple[Any, Any]]()
    for series in zip(*map(shown.all_series, results), strict=False):
        name, key = series[0][:2]
        is_new = name not in figures
        if series[0].is_vector or key in ("std", "q50") or (is_new and len(figures) >= _MOST_LINES):
            continue
        if is_new:
            labels = labelled(swept, results[0]), labelled(name, results[0])
            figures[name] = new_axes(*labels, height=3.0, width=8.0)
        numbers, (figure, axes) = [own.numbers[0] for own in series], figures[name]
        ends = np.array([own.interval or (None, None) for own in numbers], float)
        style = {"q05": ":", "q95": "--"}.get(key, "-")
        values = np.array([own.value for own in numbers], float)
        axes.plot(places, values, style, color=BLUE, marker="o", markersize=3, label=key)
        axes.fill_between(places, *ends.T, color=BLUE, alpha=0.16, linewidth=0)
        if key == "q95":
            figure.legend(frameon=False, loc="outside right upper")
    return [(f"{name} over {swept}", figure) for name, (figure, _) in figures.items()]


def _lines(names: Sequence[str], results: Sequence[Fields], targets: Sequence[float]) -> Any:
    from matplotlib import colormaps

    from reldsl.results.report.figures import BLUE, RED, new_axes

    figure, axes = new_axes(labelled(names[0], results[0]), "pf", height=3.6, width=8.0)
    known = sorted((f for f in results if f["pf"]), key=lambda fields: fields["values"][names[0]])
    if not known:
        return figure
    if len(names) == 1:
        _line(axes, names[0], known, BLUE, "converged").set_label("95 % interval")
    else:
        levels = np.unique([fields["values"][names[1]] for fields in known])
        rows = np.unique(np.linspace(0, len(levels) - 1, _MOST_LINES).round().astype(int))
        colours = colormaps["viridis"](np.linspace(0, 0.85, len(rows)))
        for level, colour in zip(levels[rows], colours, strict=True):
            at_level = [fields for fields in known if fields["values"][names[1]] == level]
            _line(axes, names[0], at_level, colour, number(level, 8))
    if unsettled := [(f["values"][names[0]], f["pf"]) for f in known if not f["converged"]]:
        axes.plot(*np.transpose(unsettled), "X", color=RED, label="not converged")
    for place, target in enumerate(targets):
        axes.axhline(
            target, color=RED, linestyle="--", linewidth=1, label="" if place else "target"
        )
    drawn = [*targets, *(fields["pf"] for fields in known)]
    if max(drawn) > 20 * min(drawn):
        axes.set_yscale("log")
    title = labelled(names[1], results[0]) if names[1:] else None
    legend = figure.legend(frameon=False, title=title, loc="outside right upper")
    legend.get_title().set_parse_math(False)
    return figure


def _line(axes: Any, name: str, results: Sequence[Fields], colour: Any, label: str) -> Any:
    """Returns the band of its intervals."""
    values, pf = np.array([(fields["values"][name], fields["pf"]) for fields in results]).T
    low, high = np.array([fields["interval"] or (fields["pf"],) * 2 for fields in results]).T
    converged = np.array([fields["converged"] for fields in results])
    axes.plot(values, pf, color=colour, linewidth=1.2)
    axes.plot(values[converged], pf[converged], "o", color=colour, markersize=4, label=label)
    return axes.fill_between(values, low, high, color=colour, alpha=0.16, linewidth=0)


def _beta_map(names: Sequence[str], results: Sequence[Fields], targets: Sequence[float]) -> Any:
    """A map of β over two names; None unless the results span an area."""
    from reldsl.results.report.figures import RED, new_axes

    places = np.array([[fields["values"][name] for name in names] for fields in results])
    (xs, columns), (ys, rows) = (np.unique(values, return_inverse=True) for values in places.T)
    betas = np.full((len(ys), len(xs)), np.nan)
    pfs = np.array([fields["pf"] for fields in results], float)
    betas[rows, columns] = (-ndtri(pfs)).clip(*_SHOWN_BETAS)
    known = betas[np.isfinite(betas)]
    if min(betas.shape) < 2 or not len(known) or not np.ptp(known):
        return None
    x_label, y_label = (labelled(name, results[0]) for name in names)
    figure, axes = new_axes(x_label, y_label, height=4.4, width=8.0)
    axes.grid(False)
    figure.colorbar(axes.contourf(xs, ys, betas, cmap="Blues", alpha=0.6), label="β")
    axes.plot(*places.T, ".", color="black", markersize=3, clip_on=False)
    if levels := sorted({b for b in -ndtri(targets) if known.min() < b < known.max()}):
        axes.contour(xs, ys, betas, levels, colors=RED, linewidths=2)
        axes.plot(
            [], [], color=RED, label=f"target {', '.join(f'{level:.3g}' for level in levels)}"
        )
        figure.legend(frameon=False, loc="outside lower center")
    return figure
