"""Matplotlib figures of a result."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, MaxNLocator, PercentFormatter

from reldsl.numerics.arrays import Array
from reldsl.report.assessment_figures import assessment_figures
from reldsl.report.axes import BLUE, RED, Titled, new_axes, with_plain_ticks
from reldsl.report.portraits import Portraits
from reldsl.report.scene import Scene
from reldsl.report.summary import ranked_variables
from reldsl.report.text import Fields, labelled, percent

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
    designs = [
        [region["design_point"][name] for name in scene.names] for region in fields["regions"]
    ]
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
