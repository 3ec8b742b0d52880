"""The report: one HTML page with inline SVG, no script and no network use."""

import io
import re
import warnings
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup

from reldsl.estimates.verdicts import Verdict
from reldsl.problem.problem import Problem
from reldsl.results.report import decisions, summary
from reldsl.results.report.figures import with_plain_ticks
from reldsl.results.report.text import Block, Fields, number, with_unit
from reldsl.support.portable import relative_name

_SET_DIGITS = 12


@cache
def _templates() -> Environment:
    loader = FileSystemLoader(Path(__file__).with_name("templates"))
    templates = Environment(
        loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    templates.globals["svg"] = _svg
    return templates


def _svg(title: str, figure: Any) -> Markup:
    """Matplotlib escapes the text it writes. Its group ids would clash on one page, and are dropped."""
    import matplotlib

    buffer = io.StringIO()
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": title}),
        warnings.catch_warnings(),
    ):
        # The browser draws the text with its own fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        with_plain_ticks(figure).savefig(
            buffer, format="svg", metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"])
        )
    svg = buffer.getvalue()
    svg = re.sub(r' xmlns(:xlink)?="[^"]*"', "", svg[svg.index("<svg") :], count=2)
    return Markup(re.sub(r'<g id="[\w.]+_\d+"', "<g", svg))


def page(
    problem: Problem,
    results: Sequence[Fields],
    sections: Mapping[str, Sequence[Block]],
    swept: Sequence[str] = (),
    **lead: Any,
) -> str:
    """`lead` is what stands in the box at the top."""
    first = results[0]
    varied = {*swept, *(first["design"] or ())}
    changed = {name: value for name, value in first["values"].items() if name not in varied}
    record = [
        ("model", Path(problem.source.name).name),
        ("model hash", ", ".join(dict.fromkeys(fields["model_hash"] for fields in results))),
        *(
            (
                f"{name} ({'in the worst case' if first['cases'] else 'overridden'})",
                with_unit(_set_to(value), name, first),
            )
            for name, value in changed.items()
        ),
        ("seed", str(first["seed"])),
        ("reldsl version", first["version"]),
    ]
    return (
        _templates()
        .get_template("report.html")
        .render(
            title=Path(problem.source.name).name,
            is_sound=all(
                f["converged"] and decisions.worst_verdict(f) == Verdict.MET for f in results
            ),
            sections={
                title: kept
                for title, blocks in sections.items()
                if (kept := [*filter(None, blocks)])
            },
            text=problem.source.text,
            imported=[
                (_relative(problem, source.name), source.text) for source in problem.imported
            ],
            record=record,
            **lead,
        )
    )


def _set_to(value: Any) -> str:
    if isinstance(value, str):
        return value
    return (
        f"[{', '.join(map(_set_to, value))}]"
        if isinstance(value, list)
        else number(value, _SET_DIGITS)
    )


def _relative(problem: Problem, name: str) -> str:
    """A report is passed on, and should not show where the files lay."""
    return relative_name(Path(name), Path(problem.source.name).parent)


def notebook_table(fields: Fields) -> str:
    rows = [*summary.headline(fields), *(("warning", warning) for warning in fields["warnings"])]
    return (
        _templates()
        .get_template("notebook.html")
        .render(rows=rows, tables=summary.summary_tables(fields))
    )
