"""What all figures share. They are made without pyplot, so that no window or global state is touched."""

from functools import partial
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import AutoLocator, FuncFormatter, ScalarFormatter

from reldsl.report.text import number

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
    for axis in (own for axes in figure.axes for own in (axes.xaxis, axes.yaxis)):
        if type(axis.get_major_formatter()) is ScalarFormatter:
            axis.set_major_formatter(FuncFormatter(partial(_tick, axis)))
            if axis is axis.axes.xaxis and type(locator := axis.get_major_locator()) is AutoLocator:
                widest = max(len(_tick(axis, own, 0)) for own in locator())
                locator.set_params(nbins=min(_ROOM // (widest + 2), 9))
    return figure


def _tick(axis: Any, value: float, _place: int) -> str:
    low, high = axis.get_view_interval()
    is_zero = abs(value) < abs(high - low) * 10.0**-_TICK_DIGITS
    return number(0 if is_zero else value, _TICK_DIGITS)
