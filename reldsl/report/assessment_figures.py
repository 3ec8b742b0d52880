"""Figures of an existing structure: β along the axis, prior against posterior, and fields."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.special import ndtri

from reldsl.numerics.arrays import Array
from reldsl.report.axes import BLUE, RED, Titled, new_axes
from reldsl.report.portraits import Change, FieldBand, Portraits
from reldsl.report.text import Fields, labelled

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
    for place, own in enumerate(own for own in fields["met_until"] if own["limit"] is None):
        axes.axhline(own["beta"], color=RED, linewidth=1, label="target" * (not place))
        if own["at"] is not None and own["at"] != over["at"][-1]:
            axes.axvline(own["at"], color=RED, linewidth=0.8, linestyle=":")
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize="small")
    return figure


def _change(fields: Fields, change: Change) -> Figure:
    samples = [own[np.isfinite(own)] for own in (change.prior, change.posterior)]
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
    places = {label: own for label, own in band.places.items() if np.ptp(own) > 0}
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
