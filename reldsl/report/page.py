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

from reldsl.estimates.verdicts import MET
from reldsl.problem.problem import Problem
from reldsl.report import assessment, decisions, summary, sweeps
from reldsl.report.portraits import Portraits
from reldsl.report.scene import Scene
from reldsl.report.text import Fields, with_unit
from reldsl.report.variables import variable_notes, variable_table
from reldsl.runtime.portable import relative_name

_SHOWN_VARIABLES, _SHOWN_PLACES = 30, 25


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
    varied = {*parts.get("axes", ()), *(first["design"] or ())}
    changed = {name: value for name, value in first["values"].items() if name not in varied}
    record = [
        ("model", Path(problem.source.name).name),
        ("model hash", ", ".join(dict.fromkeys(fields["model_hash"] for fields in results))),
        *(
            (f"{name} (overridden)", with_unit(str(value), name, first))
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
            is_sound=all(f["converged"] and decisions.worst_verdict(f) == MET for f in results),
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


def solve_page(
    problem: Problem, fields: Fields, scene: Scene | None, portraits: Portraits | None
) -> str:
    from reldsl.report.figures import result_figures

    evidence = problem.evidence
    tables = [
        ("Requirements", decisions.requirement_table(fields)),
        ("Along the axis", assessment.axis_table(fields, _SHOWN_PLACES)),
        ("Observations", [("observed",), *zip(evidence.texts, strict=True)] if evidence else []),
        ("Updated variables", summary.posterior_table(fields, _SHOWN_VARIABLES)),
        ("Limit states", decisions.limit_table(fields)),
        ("Design point", summary.importance_table(fields, _SHOWN_VARIABLES)),
        ("Partial factors", decisions.factor_table(fields, _SHOWN_VARIABLES)),
        ("Failure regions", summary.region_table(fields)),
    ]
    status, rows = summary.status(fields), summary.headline(fields)
    shown_apart = ("verdict", "method") if fields["requirements"] else ("status", "method")
    return _page(
        problem,
        [fields],
        verdict=decisions.verdict_line(fields) if fields["requirements"] else status,
        design=[text for label, text in rows if label == "design"],
        headline=sorted(
            (row for row in rows if row[0] not in (*shown_apart, "design")),
            key=lambda row: row[0] != "pf",
        ),
        sweep=[],
        curves=[],
        warnings=fields["warnings"],
        figures=[_svg(*titled) for titled in result_figures(fields, scene, portraits)],
        tables=[table for table in tables if table[1]],
    )


def sweep_page(problem: Problem, names: Sequence[str], results: Sequence[Fields]) -> str:
    from reldsl.report.figures import result_figures

    unsettled, count = sum(not fields["converged"] for fields in results), len(results)
    verdict = f"NOT CONVERGED at {unsettled} of {count} values" if unsettled else "converged"
    if results[0]["requirements"]:
        met = sum(decisions.worst_verdict(fields) == MET for fields in results)
        verdict = f"requirements met at {met} of {count} values; {verdict}"
    middle = results[count // 2]
    places = zip(names, sweeps.place_of(names, middle), strict=True)
    where = ", ".join(with_unit(f"{name} = {value}", name, middle) for name, value in places)
    # A target that is itself swept has no one line.
    targets = [
        own.pf
        for own in problem.questions.requirements
        if problem.margin_of(own.limit) is problem.margin
        and {*names}.isdisjoint(re.findall(r"\w+", own.text))
    ]
    return _page(
        problem,
        results,
        axes=names,
        verdict=verdict,
        design=[],
        headline=[],
        sweep=sweeps.sweep_table(names, results),
        warnings=sweeps.sweep_warnings(names, results),
        curves=[_svg(*titled) for titled in sweeps.sweep_figures(names, results, targets)],
        figures=[
            _svg(f"{title} at {where}", own) for title, own in result_figures(middle, None, None)
        ],
        tables=[],
    )


def notebook_table(fields: Fields) -> str:
    rows = [*summary.headline(fields), *(("warning", warning) for warning in fields["warnings"])]
    return (
        _templates()
        .get_template("notebook.html")
        .render(rows=rows, variables=summary.importance_table(fields))
    )
