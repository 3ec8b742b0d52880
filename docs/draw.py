"""Draws the manual's pictures from real solves: python docs/draw.py"""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import reldsl
from reldsl.estimates.estimate import Chooser, with_answer
from reldsl.learning.checks.planes import reach_for
from reldsl.methods import active
from reldsl.problem.query import Query
from reldsl.responses.responses import Formula
from reldsl.results.report.figures import BLUE, GREY, RED

VARIABLES = "a ~ Normal(mean = 0, std = 1)\nb ~ Normal(mean = 0, std = 1)\n"
GRID = np.stack(np.meshgrid(*[np.linspace(-5.5, 5.5, 200)] * 2))


def panels(*titles: str) -> tuple[Figure, Any]:
    figure = Figure(figsize=(3.3 * len(titles), 4.1), layout="constrained")
    row = figure.subplots(1, len(titles))
    for axes, title in zip(row, titles, strict=True):
        axes.set(title=title, aspect=1, xlim=(-5.5, 5.5), ylim=(-5.5, 5.5), xticks=[], yticks=[])
    return figure, row


def save(figure: Figure, axes: Any, name: str) -> None:
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    figure.savefig(Path(__file__).with_name(name), dpi=100)


def importance() -> None:
    def margin(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.minimum(4 - (a + b) / 2**0.5 + 0.05 * (a - b) ** 2, 4.1 + 0.9 * a + 0.44 * b)

    batches = []

    def recorded(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        batches.append(np.array([a, b]))
        return margin(a, b)

    box = "simulator box { inputs = [a, b], outputs = [y], vectorized = true, cache = false }"
    model = reldsl.compile(
        f"{VARIABLES}{box}\nlimit g fails when y <= 0", simulators={"box": recorded}
    )
    searched = model.solve(method="importance").history[1]["calls"]
    points = np.hstack(batches)
    stages = batches[0], points[:, batches[0].shape[1] : searched // 2], batches[-1]
    figure, row = panels("A plain sample misses", "The search walks out", "The sample that counts")
    for axes, stage in zip(row, stages, strict=True):
        stage = stage[:, :: max(stage.shape[1] // 700, 1)]
        fails = margin(*stage) <= 0
        axes.contourf(*GRID, margin(*GRID), [-1e9, 0], colors="#f8dfdc")
        axes.scatter(*stage[:, ~fails], s=4, c=BLUE, label="safe")
        axes.scatter(*stage[:, fails], s=4, c=RED, label="fails")
    save(figure, row[-1], "importance.png")


def guard() -> None:
    limit = "limit g fails when min(2.6 - a + 0.1 * b^2, 60 * (2.7 + 0.98 * a + 0.2 * b)) <= 0"
    responses = Formula(reldsl.compile(VARIABLES + limit)._compiled.problem)
    steps = [
        report.estimate
        for report in with_answer(
            active.run(
                Query(responses.problem), responses, active.Settings(), np.random.default_rng(0)
            )
        )
    ]
    before = [step for step in steps if Chooser.GUARD not in step.learning.chosen_by][-1]
    figure, row = panels("Before the guard", "At the end")
    points = GRID.reshape(2, -1).T
    for axes, step in zip(row, (before, steps[-1]), strict=True):
        truth, fitted = (
            own(points).reshape(GRID[0].shape)
            for own in (responses.free_margin, step.learning.model.margin)
        )
        axes.contourf(*GRID, truth, [-1e9, 0], colors="#f8dfdc")
        axes.contour(*GRID, fitted, [0], colors=RED)
        axes.add_patch(
            Circle(
                (0, 0),
                reach_for(step.pf, 0.02),
                fill=False,
                color=GREY,
                linestyle="--",
                label="reach",
            )
        )
        u, is_guard = step.learning.runs.u, step.learning.chosen_by == Chooser.GUARD
        axes.plot([], [], color=RED, label="surrogate's boundary")
        axes.scatter(*u[~is_guard].T, s=12, c=BLUE, label="other runs")
        axes.scatter(*u[is_guard].T, s=30, c="black", marker="^", label="guard's runs")
        axes.set_title(f"{axes.get_title()}: pf = {step.pf:.4f}")
    save(figure, row[-1], "guard.png")


if __name__ == "__main__":
    importance()
    guard()
