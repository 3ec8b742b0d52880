"""The report: one HTML page with inline SVG, no script and no network use."""

import io
import re
import warnings
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup

from reldsl.problem.problem import Problem
from reldsl.report import summary
from reldsl.report.scene import Scene
from reldsl.report.summary import Fields
from reldsl.report.variables import variable_notes, variable_table
from reldsl.runtime.portable import relative_name

_SHOWN_VARIABLES = 30


@cache
def _templates() -> Environment:
    loader = FileSystemLoader(Path(__file__).with_name("templates"))
    return Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)


def _svg(title: str, figure: Any) -> tuple[str, Markup]:
    """Matplotlib escapes the text it writes. Its group ids would clash on one page, and are dropped."""
    import matplotlib

    buffer = io.StringIO()
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": title}),
        warnings.catch_warnings(),
    ):
        # The browser draws the text with its own fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(
            buffer, format="svg", metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"])
        )
    svg = buffer.getvalue()
    svg = re.sub(r' xmlns(:xlink)?="[^"]*"', "", svg[svg.index("<svg") :], count=2)
    return title, Markup(re.sub(r'<g id="[\w.]+_\d+"', "<g", svg))


def _page(problem: Problem, results: Sequence[Fields], **parts: Any) -> str:
    first = results[0]
    changed = {name: value for name, value in first["values"].items() if name != parts.get("axis")}
    record = [
        ("model", Path(problem.source.name).name),
        ("model hash", ", ".join(dict.fromkeys(fields["model_hash"] for fields in results))),
        *(
            (f"{name} (overridden)", summary.with_unit(str(value), name, first))
            for name, value in changed.items()
        ),
        ("method", " ".join(dict.fromkeys(fields["plan"] for fields in results))),
        ("seed", str(first["seed"])),
        ("reldsl version", first["version"]),
    ]
    return (
        _templates()
        .get_template("report.html")
        .render(
            title=Path(problem.source.name).name,
            converged=all(fields["converged"] for fields in results),
            variables=variable_table(problem),
            notes=variable_notes(problem.declared),
            text=problem.source.text,
            imported=[(_relative(problem, own.name), own.text) for own in problem.imported],
            record=record,
            **parts,
        )
    )


def _relative(problem: Problem, name: str) -> str:
    """A report is passed on, and should not show where the files lay."""
    return relative_name(Path(name), Path(problem.source.name).parent)


def solve_page(problem: Problem, fields: Fields, scene: Scene | None) -> str:
    from reldsl.report.figures import result_figures

    tables = [
        ("Design point", summary.importance_table(fields, _SHOWN_VARIABLES)),
        ("Failure regions", summary.region_table(fields)),
        ("Limit states", summary.limit_table(fields)),
    ]
    return _page(
        problem,
        [fields],
        verdict=summary.verdict(fields),
        headline=[row for row in summary.headline(fields) if row[0] not in ("status", "method")],
        sweep=[],
        warnings=fields["warnings"],
        figures=[_svg(*titled) for titled in result_figures(fields, scene)],
        tables=[table for table in tables if table[1]],
    )


def sweep_page(problem: Problem, name: str, results: Sequence[Fields]) -> str:
    from reldsl.report.figures import result_figures, sweep_figure

    unsettled = sum(not fields["converged"] for fields in results)
    middle = results[len(results) // 2]
    where = summary.with_unit(
        f" at {name} = {summary.number(middle['values'][name], 8)}", name, middle
    )
    return _page(
        problem,
        results,
        axis=name,
        verdict=f"NOT CONVERGED at {unsettled} of {len(results)} values"
        if unsettled
        else "converged",
        headline=[],
        sweep=summary.sweep_table(name, results),
        warnings=summary.sweep_warnings(name, results),
        curve=_svg(f"Failure probability over {name}", sweep_figure(name, results)),
        figures=[_svg(title + where, figure) for title, figure in result_figures(middle, None)],
        tables=[],
    )


def notebook_table(fields: Fields) -> str:
    rows = [*summary.headline(fields), *(("warning", warning) for warning in fields["warnings"])]
    return (
        _templates()
        .get_template("notebook.html")
        .render(rows=rows, variables=summary.importance_table(fields))
    )
