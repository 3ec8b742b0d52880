"""A progress bar on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from reldsl.report.summary import percent, probability


@contextmanager
def progress_bar(
    is_shown: bool, method: str, budget: int | None
) -> Iterator[Callable[[int, float | None, float | None], None]]:
    if not is_shown:
        yield lambda *_: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = TextColumn(method), BarColumn(), TextColumn("{task.description}"), TimeElapsedColumn()
    with Progress(
        *columns, console=Console(stderr=True), redirect_stdout=False, transient=True
    ) as bar:
        task = bar.add_task("starting", total=budget)

        def update(calls: int, pf: float | None, cov: float | None) -> None:
            text = f"{calls:,} calls   pf {probability(pf)}   c.o.v. {percent(cov)}"
            bar.update(task, completed=calls, description=text)

        yield update
