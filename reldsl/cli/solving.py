"""`reldsl solve` and `reldsl sweep`."""

import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from reldsl.cli.output import check_writable, csv_text, write_text
from reldsl.cli.request import Request, Status, sweep_axis
from reldsl.model import Model, compile
from reldsl.report import summary
from reldsl.result import Result

_CSV_FIELDS = ("beta", "cov", "converged", "stop_reason", "method", "calls", "new_calls")


def solve(request: Request, as_json: bool, report: Path | None) -> Status:
    model = _load(request, report)
    result = model.solve(progress=sys.stderr.isatty(), **request.options)
    print(_json(result.to_dict()) if as_json else result, flush=True)
    if report:
        from reldsl.report.page import solve_page

        write_text(report, solve_page(model._compiled.problem, result.to_dict(), result._scene))
    return _status([result])


def sweep(
    request: Request, axis: str, as_json: bool, report: Path | None, csv: Path | None
) -> Status:
    name, values = sweep_axis(axis)
    model = _load(request, report, csv)
    results = model.sweep(name, values, progress=sys.stderr.isatty(), **request.options)
    rows = [result.to_dict() for result in results]
    if as_json:
        print(_json(rows), flush=True)
    else:
        warnings = [summary.wrapped("warning: ", w) for w in summary.sweep_warnings(name, rows)]
        print(
            "\n".join([summary.table_text(summary.sweep_table(name, rows)), *warnings]), flush=True
        )
    if csv:
        table = [[name, "pf", "low", "high", *_CSV_FIELDS]]
        for row in rows:
            interval = row["interval"] or (None, None)
            table.append(
                [row["values"][name], row["pf"], *interval, *(row[f] for f in _CSV_FIELDS)]
            )
        write_text(csv, csv_text(table))
    if report:
        from reldsl.report.page import sweep_page

        write_text(report, sweep_page(model._compiled.problem, name, rows))
    return _status(results)


def _load(request: Request, *outputs: Path | None) -> Model:
    model = compile(request.model)
    if request.values:
        model = model.with_values(**request.values)
    for path in outputs:
        check_writable(path, request.model)
    for warning in model.warnings:
        print(warning, end="\n\n", file=sys.stderr)
    return model


def _json(value: Any) -> str:
    return json.dumps(value, allow_nan=False)


def _status(results: Sequence[Result]) -> Status:
    if results[-1].stop_reason == "interrupted":
        return Status.INTERRUPTED
    return Status.DONE if all(result.converged for result in results) else Status.NOT_CONVERGED
