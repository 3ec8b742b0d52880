"""Matplotlib figures of a result."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import (
    AutoLocator,
    EngFormatter,
    FuncFormatter,
    MaxNLocator,
    PercentFormatter,
    ScalarFormatter,
)
from scipy.special import ndtri

from reldsl.results.report.figure_data import Change, FieldBand, Portraits, Scene
from reldsl.results.report.summary import ranked_variables
from reldsl.results.report.text import Fields, labelled, number, percent
from reldsl.support.arrays import Array

BLUE, RED, GREY = "#1f5f9e", "#b5312c", "#8a949e"
# Enough to tell the ticks of a narrow range apart, and too few to show their rounding.
_TICK_DIGITS = 9
# Characters that fit along the foot of a figure.
_ROOM = 44

Titled = tuple[str, Figure]


def new_axes(
    x_label: str, y_label: str, height: float = 3.3, width: float = 5.0
) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width, height), layout="constrained")
    axes = figure.subplots()
    # Labels hold users' names, in which a dollar sign must not start a formula.
    axes.set_xlabel(x_label, parse_math=False)
    axes.set_ylabel(y_label, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e6e9ec", linewidth=0.6)
    axes.set_axisbelow(True)
    return figure, axes


def with_plain_ticks(figure: Figure) -> Figure:
    """Each tick says its whole value. Matplotlib would put a power of ten or an offset in a corner."""
    for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
        if type(axis.get_major_formatter()) is ScalarFormatter:
            axis.set_major_formatter(FuncFormatter(partial(_tick, axis)))
            if axis is axis.axes.xaxis and type(locator := axis.get_major_locator()) is AutoLocator:
                widest = max(len(_tick(axis, tick, 0)) for tick in locator())
                locator.set_params(nbins=min(_ROOM // (widest + 2), 9))
    return figure


def _tick(axis: Any, value: float, _place: int) -> str:
    low, high = axis.get_view_interval()
    is_zero = abs(value) < abs(high - low) * 10.0**-_TICK_DIGITS
    return number(0 if is_zero else value, _TICK_DIGITS)


# --- Figures of an existing structure: β along the axis, prior against posterior, and fields.

_GREY, _GREEN = "#6b747c", "#2e7d52"
_STYLES = {"cumulative": (BLUE, "-"), "conditional": (_GREEN, "--"), "instantaneous": (_GREY, ":")}
# Up to so many places, each gets a dot.
_DOTTED = 30
_BINS, _MOST_VALUES, _MOST_TICKS = 40, 30, 10
# Of a sample, so that a heavy tail does not squeeze the rest.
_SHOWN_RANGE = (0.002, 0.998)


def assessment_figures(fields: Fields, portraits: Portraits | None) -> list[Titled]:
    figures = []
    if fields["over"] and (along := _beta_along(fields)):
        figures.append((f"β along {fields['over']['name']}", along))
    for change in portraits.changes if portraits else ():
        figures.append((f"Prior and posterior of {change.name}", _change(fields, change)))
    for name, band in portraits.fields.items() if portraits and fields["design_point"] else ():
        if figure := _field(fields, name, band):
            figures.append((f"{name} at the design point", figure))
    return figures


def _betas(values: Any, is_known: Array) -> Array:
    betas = -ndtri(np.array(values, float))
    return np.where(is_known & np.isfinite(betas), betas, np.nan)


def _beta_along(fields: Fields) -> Figure | None:
    over = fields["over"]
    figure, axes = new_axes(labelled(over["name"], fields), "β", height=3.7)
    for kind, (colour, style) in _STYLES.items():
        lows, highs = np.transpose(fields["over_intervals"][kind])
        betas, marker = _betas(over[kind], lows > 0), "." * (len(lows) <= _DOTTED)
        if kind == "cumulative":
            if np.isnan(betas).all():
                return None
            ends = _betas(highs, lows > 0), _betas(lows, lows > 0)
            axes.fill_between(over["at"], *ends, color=colour, alpha=0.18, linewidth=0)
        axes.plot(over["at"], betas, color=colour, linestyle=style, marker=marker, label=kind)
    for place, entry in enumerate(entry for entry in fields["met_until"] if entry["limit"] is None):
        axes.axhline(entry["beta"], color=RED, linewidth=1, label="target" * (not place))
        if entry["at"] is not None and entry["at"] != over["at"][-1]:
            axes.axvline(entry["at"], color=RED, linewidth=0.8, linestyle=":")
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize="small")
    return figure


def _change(fields: Fields, change: Change) -> Figure:
    samples = [sample[np.isfinite(sample)] for sample in (change.prior, change.posterior)]
    values = np.unique(np.concatenate(samples))
    has_bars = change.is_discrete and len(values) <= _MOST_VALUES
    figure, axes = new_axes(
        labelled(change.name, fields), "probability" + " density" * (not has_bars)
    )
    for sample, label, colour, side in zip(
        samples, ("prior", "posterior"), (_GREY, BLUE), (-1, 1), strict=True
    ):
        if has_bars:
            width = 0.35 * np.diff(values).min(initial=1.0 if len(values) == 1 else np.inf)
            shares = (sample[:, None] == values).mean(axis=0)
            axes.bar(values + side * width / 2, shares, width, color=colour, label=label)
            axes.set_xticks(values[:: -(-len(values) // _MOST_TICKS)])
            continue
        counts, edges = np.histogram(sample, _BINS, tuple(np.quantile(sample, _SHOWN_RANGE)))
        densities = counts / len(sample) / np.diff(edges)
        axes.stairs(densities, edges, fill=True, color=colour, alpha=0.45, label=label)
    if fields["design_point"] and (value := fields["design_point"][change.name]) is not None:
        axes.axvline(value, color=RED, linestyle="--", linewidth=1, label="design point")
    axes.legend(frameon=False)
    return figure


def _field(fields: Fields, name: str, band: FieldBand) -> Figure | None:
    values = np.array([fields["design_point"][element] for element in band.names], float)
    places = {label: places for label, places in band.places.items() if np.ptp(places) > 0}
    if len(places) == 2:
        return _surface(labelled(name, fields), values, places)
    if len(places) != 1:
        return None
    ((label, x),) = places.items()
    figure, axes = new_axes(label, labelled(name, fields), height=3.7)
    order = np.argsort(x, kind="stable")
    low, median, high = band.quantiles[:, order]
    axes.fill_between(x[order], low, high, color=BLUE, alpha=0.16, linewidth=0, label="5 to 95 %")
    axes.plot(x[order], median, color=BLUE, linewidth=1, label="median")
    axes.plot(x[order], values[order], color=RED, label="design point")
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize="small")
    return figure


def _surface(label: str, values: Array, places: dict[str, Array]) -> Figure:
    (x_label, x), (y_label, y) = places.items()
    figure, axes = new_axes(x_label, y_label, height=3.9)
    axes.grid(False)
    try:
        shown = axes.tricontourf(x, y, values, 12, cmap="viridis")
    except (ValueError, RuntimeError):
        # The points lie on a line, or some have no value.
        shown = axes.scatter(x, y, c=values, cmap="viridis")
    figure.colorbar(shown).set_label(label, parse_math=False)
    return figure


# --- Matplotlib figures of a result.

CONVERGENCE = "Convergence"
_PALE_RED = "#f8dfdc"
_SHOWN_IMPORTANCES = 12
# An axis is cut if it is this many times as long as the part within so many σ and the design points.
_MOST_STRETCH, _BODY = 10, 2.0


def result_figures(
    fields: Fields, scene: Scene | None, portraits: Portraits | None
) -> list[Titled]:
    figures = [
        *assessment_figures(fields, portraits),
        (CONVERGENCE, _convergence(fields)),
        ("Importance of the variables", _importances(fields)),
        ("Exceedance curve", _exceedance(fields)),
        ("Density of the response", _density(fields)),
        ("Failure boundary", scene and _plane(fields, scene)),
    ]
    return [(title, with_plain_ticks(figure)) for title, figure in figures if figure]


def _convergence(fields: Fields) -> Figure | None:
    steps = [step for step in fields["history"] if step["pf"]]
    if not steps:
        return None
    figure, axes = new_axes("calls", "pf")
    calls, pf = [step["calls"] for step in steps], np.array([step["pf"] for step in steps])
    if fields["interval"]:
        low, high = np.array([step["interval"] for step in steps]).T
        axes.fill_between(
            calls, low, high, color=BLUE, alpha=0.16, linewidth=0, label="95 % interval"
        )
        axes.vlines(calls[-1], low[-1], high[-1], color=BLUE, linewidth=2)
        # Early estimates may be orders of magnitude off, and must not flatten the rest.
        bottom = max(min(low.min(), pf.min()), min(pf[-1] / 10, low[-1] or np.inf))
        top = min(max(high.max(), pf.max()), max(pf[-1] * 10, high[-1]))
        if top > 4 * bottom:
            axes.set_yscale("log")
        axes.set_ylim(bottom / 1.02, top * 1.02)
    axes.plot(calls, pf, color=BLUE, marker="o", markersize=3, label="estimate")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.legend(frameon=False)
    return figure


def _importances(fields: Fields) -> Figure | None:
    entries = ranked_variables(fields)[:_SHOWN_IMPORTANCES][::-1]
    if not entries:
        return None
    figure, axes = new_axes("importance", "")
    names, shares = [entry.label for entry in entries], [entry.importance for entry in entries]
    axes.bar_label(
        axes.barh(names, shares, color=BLUE, height=0.6), list(map(percent, shares)), padding=3
    )
    axes.xaxis.set_major_formatter(PercentFormatter(1.0, decimals=0))
    axes.set(xlim=(0, 1.2 * max(shares)), ylim=(min(-0.6, len(names) - 6), len(names) - 0.4))
    axes.grid(False, axis="y")
    return figure


def _response_axes(fields: Fields, y_label: str) -> tuple[Figure, Any]:
    curve = fields["curve"]
    figure, axes = new_axes(labelled(curve["name"], fields), y_label)
    axes.axvline(curve["threshold"], color=RED, linestyle="--", linewidth=1, label="threshold")
    axes.legend(frameon=False)
    return figure, axes


def _exceedance(fields: Fields) -> Figure | None:
    curve = fields["curve"]
    if not curve or not curve["response"]:
        return None
    figure, axes = _response_axes(fields, f"probability of a value {curve['fails']}")
    axes.semilogy(curve["response"], curve["exceedance"], color=BLUE)
    if fields["pf"]:
        axes.plot(curve["threshold"], fields["pf"], "o", color=RED)
    return figure


def _density(fields: Fields) -> Figure | None:
    curve = fields["curve"]
    if not curve or not curve["density"]:
        return None
    figure, axes = _response_axes(fields, "probability density")
    axes.plot(curve["response"], curve["density"], color=BLUE)
    axes.set_ylim(bottom=0)
    return figure


def _plane(fields: Fields, scene: Scene) -> Figure | None:
    if not np.isfinite(scene.grid).all():
        return None
    figure, axes = new_axes(
        labelled(scene.names[0], fields), labelled(scene.names[1], fields), height=4.4
    )
    axes.grid(False)
    axes.contour(*scene.grid, scene.radius, [1, 2, 3, 4], colors="#c5cbd1", linewidths=0.6)
    legend = [Line2D([], [], color="#c5cbd1", linewidth=0.8, label="1 to 4 σ")]
    if scene.margin is not None and (scene.margin <= 0).any() and (scene.margin > 0).any():
        margin = np.ma.masked_invalid(scene.margin.clip(-1e200, 1e200))
        axes.contourf(*scene.grid, margin, [-1e201, 0], colors=_PALE_RED, zorder=0)
        axes.contour(*scene.grid, margin, [0], colors=RED, linewidths=1.2)
        legend.append(
            Line2D(
                [], [], color=RED, label="predicted boundary" if scene.is_predicted else "boundary"
            )
        )
    size, labels = (
        (16, ("run: safe", "run: fails")) if scene.are_runs else (4, ("", "sampled failure"))
    )
    for points, colour, marker, label in (
        (scene.points[~scene.failed], BLUE, "o", labels[0]),
        (scene.points[scene.failed], RED, "x", labels[1]),
    ):
        if len(points):
            legend.append(
                axes.scatter(
                    *points.T, s=size, c=colour, marker=marker, linewidths=0.9, label=label
                )
            )
    designs = [[r["design_point"][name] for name in scene.names] for r in fields["regions"]]
    if designs:
        legend.append(
            axes.scatter(*np.transpose(designs), s=80, c="black", marker="*", label="design point")
        )
    _trim_heavy_tails(axes, scene, np.reshape(designs, (-1, 2)))
    figure.legend(
        handles=legend, loc="outside lower center", ncols=3, frameon=False, fontsize="small"
    )
    return figure


def _trim_heavy_tails(axes: Any, scene: Scene, designs: Array) -> None:
    """A heavy tail would squeeze all that matters against one edge."""
    body = np.concatenate([scene.grid[:, scene.radius <= _BODY].T, designs])
    for set_limits, values, whole in zip(
        (axes.set_xlim, axes.set_ylim), body.T, scene.grid, strict=True
    ):
        if np.ptp(whole) > _MOST_STRETCH * (size := np.ptp(values)) > 0:
            set_limits(max(values.min() - size, whole.min()), min(values.max() + size, whole.max()))
