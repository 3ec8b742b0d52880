"""`reldsl solve`, `reldsl design` and `reldsl sweep`."""

import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from reldsl.cli.invocation import ExitStatus, Invocation, sweep_axes
from reldsl.cli.output import show
from reldsl.estimates.status import Status
from reldsl.estimates.verdicts import Verdict
from reldsl.files.writing import check_writable, csv_text, write_text
from reldsl.model import Model, compile
from reldsl.result import Result
from reldsl.results.report.cases import NOT_THE_TOTAL, ranked
from reldsl.results.report.decisions import worst_verdict
from reldsl.results.report.shown import csv_along, csv_columns
from reldsl.results.report.sweeps import sweep_table, sweep_warnings
from reldsl.results.report.text import Fields, table_text, wrapped
from reldsl.support.interrupts import watching

# A case has the exit status that it would have by itself.
_WITHOUT_RESULT = {Status.FAILED_CASE: ExitStatus.FAILED, Status.BAD_CASE: ExitStatus.BAD_CALL}
_CSV_FIELDS = ("beta", "cov", "converged", "stop_reason", "method", "calls", "new_calls")


def solve(
    invocation: Invocation,
    as_json: bool,
    report: Path | None,
    csv: Path | None,
    designs: bool = False,
) -> ExitStatus:
    model = _load(invocation, report, csv)
    result = (model.design if designs else model.solve)(
        progress=sys.stderr.isatty(), **invocation.options
    )
    # Findings take a moment, in which Ctrl-C must not cost the result.
    with watching():
        text = _json(result.to_dict()) if as_json else str(result)
    show(text)
    if csv and result.cases:
        write_text(csv, csv_text(_case_table(model, result.to_dict())))
    elif csv:
        along, names = csv_along(fields := result.to_dict()), [*(result.design or ())]
        table = (
            [[*along[0]], *([*row.values()] for row in along)]
            if along
            else _csv_table(names, [fields])
        )
        write_text(csv, csv_text(table))
    # Ctrl-C may have come before any case had a result.
    if report and result._solved:
        result.report(report)
    return _status([result])


def sweep(
    invocation: Invocation,
    arguments: list[str],
    as_json: bool,
    report: Path | None,
    csv: Path | None,
) -> ExitStatus:
    axes = sweep_axes(arguments)
    model, names = _load(invocation, report, csv), list(axes)
    results = model._sweep(axes, progress=sys.stderr.isatty(), **invocation.options)
    rows = [result.to_dict() for result in results]
    if as_json:
        show(_json(rows))
    else:
        warnings = [wrapped("warning: ", warning) for warning in sweep_warnings(names, rows)]
        show("\n".join([table_text(sweep_table(names, rows)), *warnings]))
    if csv:
        write_text(csv, csv_text(_csv_table(names, rows)))
    if report:
        from reldsl.results.report.contents import sweep_page

        grounds = [result._grounds for result in results]
        write_text(report, sweep_page(model._compiled.problem, names, rows, grounds))
    return _status(results)


def _csv_table(names: list[str], rows: Sequence[Fields]) -> list[list[Any]]:
    has_verdicts = bool(rows[0]["requirements"])
    shown = [*map(csv_columns, rows)]
    costs = ["cost"] * any(row["cost"] is not None for row in rows)
    headings = [*dict.fromkeys(heading for own in shown for heading in own)]
    table: list[list[Any]] = [
        [*names, "pf", "low", "high", *_CSV_FIELDS, *["verdict"] * has_verdicts]
    ]
    table[0] += [heading + " shown" * (heading in table[0]) for heading in headings]
    table[0] += [own + " minimized" * (own in table[0]) for own in costs]
    for row, own in zip(rows, shown, strict=True):
        place, interval = (
            [row["values"].get(name) for name in names],
            row["interval"] or (None, None),
        )
        others = [*(row[field] for field in _CSV_FIELDS), *[worst_verdict(row)] * has_verdicts]
        table.append(
            [*place, row["pf"], *interval, *others, *map(own.get, headings), *map(row.get, costs)]
        )
    return table


def _case_table(model: Model, fields: dict[str, Any]) -> list[list[Any]]:
    """From the worst down, with the columns of the table that they came from."""
    assert model._compiled.cases is not None
    cases, units = ranked(fields), fields["units"]
    designed = [*next((case["design"] for case in cases if case["design"]), ())]
    names = [*dict.fromkeys([*model._compiled.cases.names, *designed])]
    heads, *rows = _csv_table(names, cases)
    heads[: len(names)] = [name + f" [{units.get(name)}]" * (name in units) for name in names]
    ends = [f"{name} {end}" for name in designed for end in ("low", "high")]
    table = [["label", "rank", *heads, *ends, "note"]]
    table[0] += [own + " carried" * (own in table[0]) for own in cases[0]["carried"]]
    for case, row in zip(cases, rows, strict=True):
        intervals = ((case["design"] or {}).get(name, {}).get("interval") for name in designed)
        notes = [f"This is {NOT_THE_TOTAL}."] * (case["rank"] == 1) + case["warnings"]
        row += [end for interval in intervals for end in interval or (None, None)]
        table.append(
            [case["label"], case["rank"], *row, " ".join(notes), *case["carried"].values()]
        )
    return table


def _load(invocation: Invocation, *outputs: Path | None) -> Model:
    model = compile(invocation.model, cases=invocation.cases)
    if invocation.values:
        model = model.with_values(**invocation.values)
    for path in outputs:
        check_writable(
            path, invocation.model, model._compiled.cases.files if model._compiled.cases else ()
        )
    for warning in model.warnings:
        print(warning, end="\n\n", file=sys.stderr)
    return model


def _json(value: Any) -> str:
    return json.dumps(value, allow_nan=False)


def _status(results: Sequence[Result]) -> ExitStatus:
    if any(result._status is Status.INTERRUPTED for result in results):
        return ExitStatus.INTERRUPTED
    for status, exit in _WITHOUT_RESULT.items():
        if any(result._status is status for result in results):
            return exit
    if not all(result.converged for result in results):
        return ExitStatus.NOT_CONVERGED
    verdicts = {requirement["verdict"] for result in results for requirement in result.requirements}
    return ExitStatus.DONE if verdicts <= {Verdict.MET} else ExitStatus.NOT_MET
