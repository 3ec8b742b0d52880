"""Figures of shown values: histograms, curves with their bands, and bars of Sobol indices."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from reldsl.results.report.figures import BLUE, GREY, RED, Titled, new_axes, with_plain_ticks
from reldsl.results.report.shown import (
    Series,
    ShownNumber,
    all_indices,
    curves_by_name,
    leading_groups,
    places_of,
)
from reldsl.results.report.text import Fields, labelled
from reldsl.support.arrays import Array
from reldsl.support.messages import shortened

_BINS, _MOST_BARS, _MOST_FIGURES, _LABEL_WIDTH = 30, 30, 24, 24
# Of a sample, so that a heavy tail does not squeeze the rest.
_SHOWN_RANGE = (0.003, 0.997)


def shown_figures(fields: Fields, outlines: Mapping[str, Array]) -> list[Titled]:
    figures = [
        (f"Distribution of {name}", _histogram(fields, name, outline))
        for name, outline in [*outlines.items()][:_MOST_FIGURES]
    ]
    figures += [
        (f"{name} along its elements" if not fields["over"] else name, _curve(fields, curves))
        for name, curves in [*curves_by_name(fields).items()][:_MOST_FIGURES]
    ]
    figures += [
        (f"Sobol indices: {name}", _bars(leading))
        for name, indices in all_indices(fields)
        if (leading := leading_groups(indices))
    ]
    return [(title, with_plain_ticks(figure)) for title, figure in figures]


def _histogram(fields: Fields, name: str, outline: Array) -> Figure:
    values, counts = np.unique(outline, return_counts=True)
    low, high = np.quantile(outline, _SHOWN_RANGE)
    has_bars = len(values) <= _MOST_BARS or high - low <= 1e-12 * abs(high)
    figure, axes = new_axes(labelled(name, fields), "probability" + " density" * (not has_bars))
    if has_bars:
        axes.vlines(values, 0, counts / len(outline), color=BLUE, alpha=0.6, linewidth=6)
    else:
        counts, edges = np.histogram(outline, _BINS, (low, high))
        axes.stairs(
            counts / len(outline) / np.diff(edges), edges, fill=True, color=BLUE, alpha=0.45
        )
    for key, label, style in (
        ("mean", "mean", "-"),
        ("q05", "5 and 95 %", "--"),
        ("q95", "", "--"),
    ):
        if (value := fields["shown"][name][key]["value"]) is not None:
            axes.axvline(value, color=RED, linestyle=style, linewidth=1, label=label)
    axes.set_ylim(bottom=0)
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize="small")
    return figure


def _curve(fields: Fields, curves: Sequence[Series]) -> Figure:
    heading, places = places_of(len(curves[0].numbers), fields)
    figure, axes = new_axes(heading, labelled(curves[0].name, fields), height=3.7)
    values = {own.key: np.array([n.value for n in own.numbers], float) for own in curves}
    if curves[1:]:
        band, lines = (
            (values["q05"], values["q95"]),
            {"median": values["q50"], "mean": values["mean"]},
        )
    else:
        ends = np.array([own.interval or (None, None) for own in curves[0].numbers], float)
        band, lines = (ends[:, 0], ends[:, 1]), {"value": values[""]}
    label = "5 to 95 %" if curves[1:] else "95 % interval"
    axes.fill_between(places, *band, color=BLUE, alpha=0.16, linewidth=0, label=label)
    for (label, line), colour in zip(lines.items(), (BLUE, RED), strict=False):
        axes.plot(places, line, color=colour, linewidth=1.2, label=label)
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize="small")
    return figure


def _bars(leading: Sequence[tuple[str, tuple[ShownNumber, ShownNumber]]]) -> Figure:
    figure, axes = new_axes("share of the variance", "", height=max(3.3, 1.3 + 0.32 * len(leading)))
    rows = -np.arange(len(leading))
    for place, (label, colour) in enumerate((("first-order", BLUE), ("total", GREY))):
        numbers = [pair[place] for _, pair in leading]
        values = np.array([own.value for own in numbers], float)
        ends = np.array([own.interval or (own.value, own.value) for own in numbers], float)
        bars = {"xerr": np.abs(ends.T - values), "capsize": 2, "error_kw": {"linewidth": 0.9}}
        axes.barh(rows + 0.19 - 0.38 * place, values, 0.36, color=colour, label=label, **bars)
    axes.set_yticks(rows, [shortened(name, _LABEL_WIDTH) for name, _ in leading], parse_math=False)
    axes.set(xlim=(0, None), ylim=(min(rows[-1], -3) - 0.6, 0.6))
    axes.grid(False, axis="y")
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize="small")
    return figure
