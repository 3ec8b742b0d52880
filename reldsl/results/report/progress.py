"""A progress bar on standard error."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from reldsl.estimates.estimate import Progress
from reldsl.results.report.text import probability

# A forecast beyond this says only that the target is out of reach.
_MOST_FORETOLD = 10**9


def status_line(calls: int, in_flight: int, progress: Progress) -> str:
    estimate, needed = progress
    parts = [f"{calls:,} calls" + f", {in_flight:,} running" * bool(in_flight)]
    if math.isfinite(estimate.pf):
        parts.append(f"pf {probability(estimate.pf)}")
        if estimate.interval not in (None, (0.0, 1.0)):
            parts[-1] += " ({} to {})".format(*map(probability, estimate.interval or ()))
    if needed is not None and needed < _MOST_FORETOLD:
        parts.append(f"~{float(f'{max(needed, 1):.2g}'):,.0f} more")
    return "  ".join(parts)


@contextmanager
def bar_of(is_shown: bool, title: str, total: int | None) -> Iterator[Callable[[int, str], None]]:
    """What it gives takes the count so far and a text, which must be none of the user's."""
    if not is_shown:
        yield lambda *_: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, TextColumn, TimeElapsedColumn
    from rich.progress import Progress as Bar

    # The bar takes the width that the text leaves.
    columns = (
        TextColumn(title),
        BarColumn(None),
        TextColumn("{task.description}"),
        TimeElapsedColumn(),
    )
    with Bar(*columns, console=Console(stderr=True), redirect_stdout=False, transient=True) as bar:
        task = bar.add_task("starting", total=total)
        yield lambda count, text: bar.update(task, completed=count, description=text)


@contextmanager
def progress_bar(
    is_shown: bool, method: str, budget: int | None
) -> Iterator[Callable[[int, int, Progress], None]]:
    with bar_of(is_shown, method, budget) as update:

        def on_progress(calls: int, in_flight: int, progress: Progress) -> None:
            if is_shown:
                update(calls, status_line(calls, in_flight, progress))

        yield on_progress
