"""Keeps a finished solve's result in the store, and gives it again wherever the solve is repeated."""

import hashlib
from collections.abc import Callable, Sequence
from contextlib import closing, nullcontext, suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

from reldsl._version import __version__
from reldsl.errors import SimulatorError
from reldsl.estimates.estimate import AuditFinding, Chooser
from reldsl.estimates.status import Status
from reldsl.problem.problem import Problem
from reldsl.problem.simulator import RunTable
from reldsl.result import Result
from reldsl.results.findings.grounds import FailedRun, Grounds, HeldOut, Validation, record_of
from reldsl.results.report.figure_data import Change, FieldBand, Portraits, Scene
from reldsl.simulators.fingerprinting.sources import digest_of_content
from reldsl.simulators.runner import Runner, Unpaid, Waiting, key_of_solve, shared_store
from reldsl.simulators.storing.packing import pack, unpack
from reldsl.simulators.storing.shelf import settle_doubts
from reldsl.simulators.storing.store import Store
from reldsl.solving.driver import Driver, run_table
from reldsl.solving.planner import Plan
from reldsl.solving.solved_model import SolvedModel
from reldsl.solving.table_ends import lines_of_tables

# Older runs are only counted: they can change by being deleted, or by a person's correction.
_COMPARED_RUNS = 2000
# A result with more runs is stored without them, since the store has them already.
_MOST_PACKED_RUNS = 5000
_OF_OTHER_CODE = (
    "This is the stored result of another release of reldsl ({}). This one could not repeat the "
    "solve without new runs; to have it do so, change max_calls or the seed."
)


class Finished(NamedTuple):
    # A digest of the program that computed it.
    code: str
    # For each simulator: the id of its newest run then, a digest of its runs, and those that failed.
    newest: list[int]
    digests: list[str]
    failed: list[tuple[int, list[FailedRun]]]
    # Without what a solve has to say of one occasion.
    result: Result


_OF_A_REPORT = Scene, Portraits, Change, FieldBand, Grounds, Validation, HeldOut, AuditFinding


def recalled(
    solve: Callable[[], Result], identity: str, problem: Problem, driver: Driver
) -> Result:
    """The stored result if its runs still stand; and else that of `solve`, which is then stored.

    Other code may have corrected a result, so it solves anew for as long as that costs no run.
    """
    plan, runners = driver.plan, driver.runners
    if (store := shared_store(runners)) is None:
        return solve()
    # The solve meets the same end again, and makes a partial result of it.
    with suppress(KeyboardInterrupt, Waiting):
        for runner in runners:
            driver.new_calls += settle_doubts(runner.shelf, runner.repeat) * (not runner.is_cheap)
    if any(runner.shelf.doubted for runner in runners):
        return solve()
    asked = plan.reason, plan.seeks_verdict, plan.asked_cov, lines_of_tables(problem)
    key = key_of_solve(f"{identity} {asked}", runners)
    kept = _standing(store, key, runners)
    if kept and kept.code == _code():
        return _result_of(kept, problem, driver)
    for runner in runners:
        runner.solve, runner.may_pay = key, kept is None
    try:
        result = solve()
    except Unpaid:
        assert kept is not None
        return _result_of(kept, problem, driver, _OF_OTHER_CODE.format(kept.result.version))
    if not (
        result._status.is_halt or result._status is Status.NO_FIT or driver.interrupt.is_requested
    ):
        row = key, runners[0].id, pack(_finished(store, result, plan, runners))
        # A full disk must not cost the result.
        with suppress(SimulatorError), store.database.writing():
            store.database.change("INSERT OR REPLACE INTO results VALUES (?, ?, ?)", [row])
    return result


def _standing(store: Store, key: str, runners: Sequence[Runner]) -> Finished | None:
    packed = store.database.value("SELECT finished FROM results WHERE solve = ?", key)
    kept = unpack(packed, (Finished, FailedRun, Result, RunTable, *_OF_A_REPORT))
    if isinstance(kept, Finished) and kept.digests == _digests(store, runners, kept.newest):
        return kept
    return None


def _digests(store: Store, runners: Sequence[Runner], newest: list[int]) -> list[str]:
    digests = []
    for runner, last in zip(runners, newest, strict=True):
        of_runner = "FROM runs WHERE simulator = ? AND id <= ?"
        (counts,) = store.database.rows(
            f"SELECT count(*), count(error) {of_runner}", runner.id, last
        )
        # With other line ends in its script, a failed run is tried again.
        digest = hashlib.sha256(f"{counts} {runner.allowance * bool(counts[1])}".encode())
        most = -1 if runner.spec.manual else _COMPARED_RUNS
        for row in store.database.rows(
            f"SELECT * {of_runner} ORDER BY id DESC LIMIT ?", runner.id, last, most
        ):
            for cell in row:
                digest.update(cell if isinstance(cell, bytes) else ascii(cell).encode())
        digests.append(digest.hexdigest())
    return digests


def _of_the_occasion(plan: Plan, runners: Sequence[Runner]) -> list[str]:
    return [*(remark for runner in runners for remark in runner.remarks), *plan.advice]


def _finished(store: Store, result: Result, plan: Plan, runners: Sequence[Runner]) -> Finished:
    newest, passing = ([store.newest(r.id) for r in runners], _of_the_occasion(plan, runners))
    failed = [(s.failed_count, s.failed) for s in result._grounds.simulators]
    warnings = [warning for warning in result.warnings if warning not in passing]
    lasting = replace(result, warnings=warnings, _grounds=replace(result._grounds, simulators=[]))
    is_long = sum(len(table.inputs) for table in result._tables or ()) > _MOST_PACKED_RUNS
    lasting = replace(lasting, _solved=None, _tables=None if is_long else result._tables)
    return Finished(_code(), newest, _digests(store, runners, newest), failed, lasting)


def _result_of(kept: Finished, problem: Problem, driver: Driver, *warnings: str) -> Result:
    result, runners = kept.result, driver.runners
    simulators = [
        record_of(runner, str(problem.folder))._replace(failed_count=count, failed=failed)
        for runner, (count, failed) in zip(runners, kept.failed, strict=True)
    ]
    costly = [(r, last) for r, last in zip(runners, kept.newest, strict=True) if not r.is_cheap]
    tables = cache(lambda: result._tables or [_stored_table(*pair) for pair in costly])
    is_spread = not driver.plan.is_first_order
    solved = SolvedModel(problem, result.seed, tables, result._joint_runs, None, is_spread)
    return replace(
        result,
        _solved=lambda: solved,
        new_calls=driver.new_calls + sum(runner.taken_in for runner in runners),
        warnings=[*result.warnings, *_of_the_occasion(driver.plan, runners), *warnings],
        _grounds=replace(result._grounds, simulators=simulators),
    )


def _stored_table(runner: Runner, newest: int) -> RunTable:
    """All the runs that the store had when a solve ended, which may by now have closed it."""
    assert runner.store is not None
    path = runner.store.database.path
    with closing(Store(path, writable=False)) if path else nullcontext(runner.store) as store:
        runs = {run.inputs: run.outputs for id, run in store.runs(runner.id) if id <= newest}
    return run_table(runner.spec, runs, [str(Chooser.STORED)] * len(runs))


@cache
def _code() -> str:
    """A digest of the package: the same for a release on every system, and another after any change to it."""
    files = Path(__file__).parents[1].rglob("*.py")
    parts = sorted(digest_of_content(path.read_bytes()) for path in files)
    return digest_of_content(" ".join([__version__, *parts]).encode())
