"""`reldsl cache`."""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from reldsl.errors import Diagnostic, Fault, Remark, bad_call
from reldsl.files.table import read_runs
from reldsl.files.writing import check_writable, csv_text, write_text
from reldsl.model import without_cases
from reldsl.problem.problem import one_of_each
from reldsl.problem.simulator import column_names, width
from reldsl.results.report.text import table_text
from reldsl.simulators.fingerprinting.bundle import bundle
from reldsl.simulators.fingerprinting.fingerprint import fingerprint_of
from reldsl.simulators.job import Job, pack_values, unpack_values
from reldsl.simulators.storing.database import default_path
from reldsl.simulators.storing.shelf import Shelf
from reldsl.simulators.storing.store import Run, Store, Totals, Version
from reldsl.simulators.storing.versions import find_version
from reldsl.support.messages import suggest


class _Cache:
    """A model's simulators, as they are now, and its store."""

    def __init__(self, model: Path, file: Path | None) -> None:
        problem = without_cases(model)._compiled.problem
        self.model, self.path = model, file or default_path(problem.folder)
        self.jobs = [bundle(simulator) for simulator in one_of_each(problem.declared_simulators)]

    def open(self, writable: bool) -> closing[Store]:
        """Looking at a store that is not there does not create it."""
        exists = self.path.exists() and self.path.stat().st_size > 0
        return closing(Store(self.path, writable) if exists or writable else Store(None))

    def versions(self, store: Store) -> list[Version]:
        """The versions of the simulators as they are written now, and older ones of this model alone."""
        found = store.used_by(self.model.name, alone=True)
        for job in self.jobs:
            found += filter(None, [self.current(store, job)])
        return list({version.id: version for version in found}.values())

    def job(self, name: str | None) -> Job:
        names = [job.spec.name for job in self.jobs]
        if not names:
            raise bad_call("the model has no simulator, so it stores no runs", file=str(self.model))
        if name is None and len(names) > 1:
            raise bad_call("the model has several simulators", f"add --simulator {names[0]}")
        if name is not None and name not in names:
            raise bad_call(f"no simulator '{name}'", suggest(name, names, ", ".join(names)))
        return self.jobs[names.index(name) if name else 0]

    def current(self, store: Store, job: Job) -> Version | None:
        """A function that Python binds cannot be seen from here, so that is the one that ran last."""
        if job.spec.names_code:
            return find_version(store, job, fingerprint_of(job)).version
        columns = column_names(job.spec.inputs), column_names(job.spec.outputs)
        matching = [
            version
            for version in store.used_by(self.model.name)
            if version.name == job.spec.name and store.columns(version.id) == columns
        ]
        return max(matching, key=lambda version: store.newest(version.id), default=None)


def info(model: Path, file: Path | None, as_json: bool) -> None:
    cache = _Cache(model, file)
    rows: list[dict[str, Any]] = []
    with cache.open(writable=False) as store:
        versions = cache.versions(store)
        for job in cache.jobs:
            current = cache.current(store, job)
            totals = store.totals(current.id) if current else Totals(0, 0, 0.0)
            older = [v for v in versions if v.name == job.spec.name and v != current]
            rows.append(
                {
                    "simulator": job.spec.name,
                    "runs": totals.runs,
                    "failed": totals.failed,
                    "seconds": round(totals.seconds, 1),
                    "other_versions": sum(store.totals(version.id).runs for version in older),
                }
            )
    if as_json:
        print(
            json.dumps(
                {"store": str(cache.path), "format": store.database.format, "simulators": rows}
            )
        )
        return
    print(f"store: {cache.path} (format {store.database.format})")
    header = ("simulator", "runs", "failed", "seconds", "runs of other versions")
    table = [header, *(tuple(map(str, row.values())) for row in rows)]
    print(table_text(table) if rows else "the model has no simulator, so it stores no runs")


def export(model: Path, file: Path | None, simulator: str | None, target: Path | None) -> None:
    cache = _Cache(model, file)
    job = cache.job(simulator)
    check_writable(target, model)
    with cache.open(writable=False) as store:
        version = cache.current(store, job)
        text = csv_text(_rows(job, (run for _, run in (store.runs(version.id) if version else ()))))
    if damaged := sum(map(len, store.damaged.values())):
        print(f"warning: {damaged:,} stored runs are damaged, and are left out", file=sys.stderr)
    if target:
        write_text(target, text)
    else:
        sys.stdout.write(text)


def _rows(job: Job, runs: Iterator[Run]) -> Iterator[list[Any]]:
    yield [*column_names(job.spec.inputs), *column_names(job.spec.outputs), "run error"]
    for run in runs:
        outputs = unpack_values(run.outputs) if run.outputs else [None] * width(job.spec.outputs)
        yield [*unpack_values(run.inputs), *outputs, run.error]


def import_runs(model: Path, file: Path | None, simulator: str | None, table: Path) -> None:
    cache = _Cache(model, file)
    job = cache.job(simulator)
    if job.spec.table:
        raise bad_call(
            f"simulator '{job.spec.name}' is a table", f"add the rows to {job.spec.table}"
        )
    if not job.spec.names_code:
        help = "its runs belong to the function that Python binds; name that with 'python'"
        raise bad_call(f"simulator '{job.spec.name}' names no code", help)
    inputs, outputs = column_names(job.spec.inputs), column_names(job.spec.outputs)
    try:
        rows, _ = read_runs(table, inputs, outputs, _warn, dict(job.spec.units))
    except Fault as fault:
        raise bad_call(f"{fault.message}; nothing was imported", fault.help) from None
    runs = [Run(pack_values(row[: len(inputs)]), pack_values(row[len(inputs) :])) for row in rows]
    with cache.open(writable=True) as store:
        shelf = Shelf(store, job, fingerprint_of(job), model.name)
        shelf.expect_foreign_runs(os.path.realpath(table))
        added = store.add(shelf.id, runs)
        stored = store.find(shelf.id, [run.inputs for run in runs])
    print(f"imported {added} runs of '{job.spec.name}'; {len(runs) - added} were stored already")
    if differing := sum(stored[run.inputs].outputs != run.outputs for run in runs):
        message = f"{differing} rows have the inputs of a stored run but other outputs"
        print(f"warning: {message}; the stored ones were kept", file=sys.stderr)


def _warn(remark: Remark) -> None:
    severity = "warning" if remark.help else "note"
    print(Diagnostic(remark.message, remark.help, severity), file=sys.stderr)


def clear(model: Path, file: Path | None, only_failed: bool) -> None:
    cache, totals = _Cache(model, file), []
    if cache.path.exists():
        with cache.open(writable=True) as store:
            versions = cache.versions(store)
            totals = [store.totals(version.id) for version in versions if not version.is_joint]
            store.clear([version.id for version in versions], only_failed)
    count = sum(total.failed if only_failed else total.runs for total in totals)
    print(f"deleted {count} {'failed ' * only_failed}runs")
