"""Takes in the rows that a person has filled in, and asks for the runs that are missing."""

import csv
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from reldsl.errors import Fault, Remark, SimulatorError, bad_call
from reldsl.problem.simulator import column_names, sheet_name
from reldsl.simulators.job import Job, pack_values, unpack_values
from reldsl.simulators.manual.intake import take_in
from reldsl.simulators.manual.sheet import NO_RESULT, Sheet
from reldsl.simulators.runner import Order, Runner, Waiting
from reldsl.simulators.running.executors import Executor
from reldsl.simulators.storing.shelf import Shelf
from reldsl.simulators.storing.store import Run, SheetRow, keys_of, read_requests, write_requests
from reldsl.support.arrays import Array
from reldsl.support.messages import listed
from reldsl.support.portable import relative_name

# What a spreadsheet keeps of a large or small number, and a person can type.
_DIGITS = 6
# An input that varies by less than this part of itself gets more digits.
_USUAL_SPREAD = 0.01


def _digits_for(inputs: Array) -> list[int]:
    """The significant digits in which each input is asked for, from some rows of them."""
    with np.errstate(all="ignore"):
        more = np.ceil(np.log10(_USUAL_SPREAD * np.abs(inputs.mean(axis=0)) / inputs.std(axis=0)))
    # A constant is given whole.
    return (_DIGITS + np.nan_to_num(more).clip(0, 15 - _DIGITS)).astype(int).tolist()


class ManualRunner(Runner):
    def __init__(
        self, job: Job, shelf: Shelf, executor: Callable[[], Executor], pilot: Callable[[], Array]
    ) -> None:
        super().__init__(job, shelf, executor, pilot)
        assert self.store is not None and self.store.database.path is not None
        self._store, self._digits = self.store, _digits_for(pilot())
        self._path = Path(job.folder, sheet_name(job.spec.name))
        self._home = self.store.database.path.resolve().parent
        self._key = relative_name(self._path, self._home)
        self._wanted: list[bytes] = []
        inputs, outputs = column_names(job.spec.inputs), column_names(job.spec.outputs)
        with _as_bad_call():
            self._sheet = Sheet(self._path, inputs, outputs, self._hear, dict(job.spec.units))
        before = read_requests(self._store, self._key)
        with _as_bad_call(f"{self._path.name}: "):
            self._intake = take_in(self._sheet, inputs, before, self.id)
        shelf.remarks += [f"{self._path.name}: {remark}" for remark in self._intake.remarks]
        self._store_rows(before)

    def _hear(self, remark: Remark) -> None:
        if remark.help:
            self.shelf.remarks.append(f"{remark.message}; {remark.help}.")

    def _store_rows(self, before: list[SheetRow]) -> None:
        intake, runs = self._intake, []
        for key, row in intake.done.items():
            if row.outputs is None:
                runs.append(Run(key, None, f"{self._path.name} says '{NO_RESULT}'", self.allowance))
            else:
                runs.append(Run(key, pack_values(row.outputs)))
        taken = [r.taken for r in intake.requests if r.taken and r.simulator == self.id]
        stored = self._store.find(self.id, taken)
        self.taken_in = len(intake.done.keys() - stored.keys())
        earlier = {r.taken for r in before if r.taken and r.simulator == self.id}
        self._keep_cleared([*self._store.find(self.id, [*earlier - {*taken}]).values()])
        write_requests(self._store, self._key, self.id, intake.requests, runs)
        if gone := len(stored.keys() - intake.done.keys()):
            self.shelf.remarks.append(
                f"{gone:,} runs that came from {self._path.name} are no longer in it, and are still "
                "used. If they are wrong, 'reldsl cache clear' forgets all that the file does not hold."
            )

    def _keep_cleared(self, runs: list[Run]) -> None:
        """An older copy of the file may have been saved over the newer one."""
        if rows := [unpack_values(run.inputs + run.outputs) for run in runs if run.outputs]:
            path = self._home / f"{self.spec.name}_cleared.csv"
            header = column_names(self.spec.inputs + self.spec.outputs)
            try:
                with path.open("a", encoding="utf-8", newline="") as file:
                    csv.writer(file).writerows([header, *rows])
            except OSError as error:
                raise SimulatorError(f"cannot write {path}: {error.strerror}") from None
            self.shelf.remarks.append(
                f"{len(rows):,} runs were cleared or given other inputs in {self._path.name}, and no "
                f"longer count. Their old values are in {path}."
            )

    def keys(self, inputs: Array) -> list[bytes]:
        rounded = [
            [float(f"{value:.{digits}g}") for value, digits in zip(row, self._digits, strict=True)]
            for row in inputs.tolist()
        ]
        return [
            self.stand_ins.get(key, key) for key in keys_of(np.array(rounded).reshape(inputs.shape))
        ]

    def allow_stand_ins(self) -> None:
        requests = [r for r in self._intake.requests if r.simulator == self.id]
        self.stand_ins = {
            r.asked: r.taken for r in requests if r.asked and r.taken and r.taken != r.asked
        }

    def _execute(self, keys: list[bytes], order: Order) -> dict[bytes, bytes | None]:
        if row := next((self._intake.done[key] for key in keys if key in self._intake.done), None):
            raise SimulatorError(
                f"simulator '{self.spec.name}' failed: line {row.line} of {self._path.name} says "
                f"'{NO_RESULT}'\n  help: say what such a run counts as with 'on_error', or change the "
                "row's inputs to ones that can be run"
            )
        self._wanted = keys
        raise Waiting

    def is_asked_for(self, keys: list[bytes]) -> bool:
        return any(key in self._intake.waiting for key in keys)

    def ask(self) -> str:
        """Adds the wanted runs to the sheet, and says what is waited for."""
        if not self._wanted:
            return ""
        self._has_run = True
        self._store.add(self.id, [], self.solve, len(self.known))
        waiting, requests = self._intake.waiting, self._intake.requests
        numbers = [waiting[key] for key in self._wanted if key in waiting]
        # A round is finished before the next begins; but a row that was lost is put back.
        lost = {r.asked: r.number for r in requests if r.simulator == self.id and not r.taken}
        used = [*(r.number for r in requests), *(row.number for row in self._sheet.rows)]
        last, new = max(filter(None, used), default=0), {}
        for key in self._wanted:
            if key not in waiting and (number := lost.get(key)):
                new[number] = key
            elif not numbers:
                last += 1
                new[last] = key
                requests.append(SheetRow(last, self.id, key, None))
        if new:
            write_requests(self._store, self._key, self.id, requests, [])
            with _as_bad_call():
                self._sheet.append({number: unpack_values(key) for number, key in new.items()})
        count = len(numbers) + len(new)
        wanted = sorted([*filter(None, numbers), *new])
        return (
            f"Simulator '{self.spec.name}' waits for {count:,} run{'s' * (count > 1)}"
            f"{f' ({_ranges(wanted)})' if wanted else ''}: fill in their outputs in {self._path}, "
            "and solve again."
        )


def _ranges(numbers: Sequence[int]) -> str:
    present = set(numbers)
    firsts = [n for n in numbers if n - 1 not in present]
    lasts = [n for n in numbers if n + 1 not in present]
    return listed([f"{a} to {b}" if a < b else str(a) for a, b in zip(firsts, lasts, strict=True)])


@contextmanager
def _as_bad_call(place: str = "") -> Iterator[None]:
    try:
        yield
    except Fault as fault:
        raise bad_call(f"{place}{fault.message}; the file was left as it is", fault.help) from None
