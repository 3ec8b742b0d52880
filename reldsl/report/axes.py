"""What all figures share. They are made without pyplot, so that no window or global state is touched."""

from typing import Any

from matplotlib.figure import Figure

BLUE, RED = "#1f5f9e", "#b5312c"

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
