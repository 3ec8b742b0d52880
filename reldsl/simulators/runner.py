"""One simulator behind the store: looks points up, runs the rest and applies `on_error`."""

import hashlib
import json
import textwrap
from collections.abc import Callable, Container, Sequence
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from reldsl.errors import SimulatorError, printable
from reldsl.problem.simulator import column_names, width
from reldsl.simulators.fingerprinting.sources import is_text
from reldsl.simulators.job import Blame, Job, Outcome, SetUpError, unpack_values
from reldsl.simulators.running.executors import Executor
from reldsl.simulators.running.faults import INSTALL_IT, is_stored_fault
from reldsl.simulators.running.patterns import DIFFERING
from reldsl.simulators.storing.long_numbers import PlainInputs
from reldsl.simulators.storing.nearby import Rounding, StoredTwins
from reldsl.simulators.storing.shelf import Shelf
from reldsl.simulators.storing.store import Run, Store, digest_of, keys_of, values_of
from reldsl.simulators.storing.unchecked import note_of, recheck
from reldsl.support.arrays import Array
from reldsl.support.messages import notify

# Points in one call of a vectorised function. Fixed, so that `workers` cannot change a result.
_CHUNK = 4096
# Runs kept in memory. Past this, a point that comes again is counted again.
_REMEMBERED = 500_000
# As many as a report lists.
_KEPT_ERRORS = 20
# A simulator that has never given a value gets so many runs in a solve. They go in all directions,
# and even where four runs in five diverge, all of them would do so only once in 100 times.
_MOST_IN_VAIN = 20
# After a run this long, a doubt about its reading cannot wait for the end of the solve.
_LONG_SECONDS = 10.0
_NOT_FINITE = "an output is not finite"
_TREATMENT = {
    "failure": " and count as failure",
    "safe": " and count as safe",
    "unknown": ", and are taken to say nothing of the structure",
    "stop": ". They were probes far out, so the solve went on, but a failure region that only they "
    "would have shown is missing from pf",
}
_OF_CHEAP = ". It only approximates another, so the solve went on without them"
_ELSEWHERE = (
    "as it may on another processor or with another NumPy. Its method cannot use the rest, and makes "
    "new ones. They stay in the store, and serve on the machine that made them."
)
_MACHINE_HELP = (
    "this is a fault of the machine, so 'on_error' does not apply and it is not stored; "
    "mend it and solve again, and no finished run is repeated"
)


def allowance_of(job: Job) -> str:
    """What a failed run had besides its inputs. Line ends are no edit, yet may break a script."""
    texts = [f.data for f in job.files.values()] + [t.encode() for t, _ in job.templates.values()]
    crlf = sum(b"\r\n" in text for text in texts if job.spec.command and is_text(text))
    return f"timeout={job.spec.timeout} retries={job.spec.retries}" + f" crlf={crlf}" * bool(crlf)


class Waiting(Exception):
    """The runs that are wanted must be made by a person."""


class Unpaid(Exception):
    """A run is wanted of a runner that may not pay for any."""


class NeverWorked(Exception):
    """Every run has failed, and more would only do the same."""


class Order(NamedTuple):
    """How some runs are to be made."""

    # Told the inputs of the runs that were really executed, as each ends.
    on_runs: Callable[[Sequence[bytes]], None] = lambda _: None
    # Inputs so far out that a failed run does not end the solve, even with `on_error = stop`.
    expendable: Container[bytes] = ()
    # Told the inputs that the store lacks, before any is run. It may raise.
    before_paying: Callable[["Runner", list[bytes]], None] = lambda *_: None


class Runner:
    def __init__(
        self, job: Job, shelf: Shelf, executor: Callable[[], Executor], pilot: Callable[[], Array]
    ) -> None:
        """`pilot` gives its inputs at some random points."""
        self.job, self.spec, self.executor, self._pilot = job, job.spec, executor, pilot
        self.shelf, self.store = shelf, shelf.store
        self.allowance = allowance_of(job)
        self._has_run = False
        # The key of the whole solve, under which the store counts the runs that it has.
        self.solve, self.may_pay = "", True
        # Whether its method takes in stored runs that it did not ask for.
        self.takes_any_runs = False
        self._edit: Outcome | None = None
        # Runs that a person has made since the last solve.
        self.taken_in = 0
        # The inputs that a person ran in place of those asked for, where the engine can use them.
        self.stand_ins: dict[bytes, bytes] = {}
        self.plain = PlainInputs(job)
        self.known: dict[bytes, bytes | None] = {}
        self.failed: set[bytes] = set()
        # Of the first few of those, why.
        self.first_errors: dict[bytes, str] = {}
        # The points that the present solve has asked for. Runs at another design do not count
        # against it, since this one may yet work.
        self.asked_for: set[bytes] = set()
        # What is doubtful in how the outputs were read.
        self._reading: dict[str, str] = {}
        # For each output whose gradient has been checked, what is wrong with it, if anything.
        self.gradient_faults: dict[str, str] = {}
        # It only approximates another, so no result rests on its runs.
        self.is_cheap = False
        # Programs that a run did not find, and gave a value without.
        self._dispensable: set[str] = set()
        self._chunk = _CHUNK if self.spec.vectorized else 1

    @property
    def id(self) -> int:
        return self.shelf.id

    @property
    def remarks(self) -> list[str]:
        """Remarks of the store and the files as they are now, as against the runs that a result rests on."""
        shelf = self.shelf
        remarks = [*filter(None, [shelf.set_aside * self._has_run]), *shelf.remarks]
        remarks += shelf.witness.warnings
        if self.store is not None and (damaged := self.store.damaged.get(self.id)):
            remarks.append(
                f"{len(damaged):,} stored runs of simulator '{self.spec.name}' are damaged, and were not used."
            )
        return [*map(printable, remarks)]

    @property
    def warnings(self) -> list[str]:
        name, warnings = self.spec.name, [*self._reading.values()]
        warnings += filter(None, self.gradient_faults.values())
        treatment = _OF_CHEAP if self.is_cheap else _TREATMENT[self.spec.on_error]
        if self.plain.set_aside:
            warnings.append(
                f"{len(self.plain.set_aside):,} stored runs of simulator '{name}' are kept but not "
                "reused: a plain placeholder gave them a number of over 20 characters, and running "
                "them again did not confirm that the solver read it whole."
            )
        if self.failed:
            warnings.append(
                f"{len(self.failed):,} runs of simulator '{name}' gave no value"
                f"{treatment}. The first: {next(iter(self.first_errors.values()))}."
            )
        return [*self.remarks, *map(printable, warnings)]

    def allow_stand_ins(self) -> None:
        """Lets a run made nearby stand in, for an engine that can learn from a run wherever it was made."""

    def is_asked_for(self, keys: list[bytes]) -> bool:
        """Whether a person has been asked for any of these runs."""
        return False

    def forget_after(self, count: int) -> None:
        """All but the first so many runs that it knows of, for a solve that begins again."""
        self.known = dict(islice(self.known.items(), count))
        self.failed &= self.known.keys()
        self.first_errors = {
            key: error for key, error in self.first_errors.items() if key in self.known
        }

    def ask(self) -> str:
        """Asks for the runs that a solve is waiting for, and says so."""
        return ""

    def repeat(self, inputs: bytes) -> Outcome:
        """One run, which is neither looked up nor stored."""
        outcomes: dict[int, Outcome] = {}
        self.executor().run(self.job, [inputs], lambda *pair: bool(outcomes.setdefault(*pair)))
        return outcomes[0]

    def accepts(self, run: Run, is_expendable: bool = False) -> bool:
        """A stored failure is tried again if it would stop the solve, or had another allowance."""
        if run.inputs in self.plain.set_aside:
            return False
        if run.outputs is not None:
            return True
        goes_on = is_expendable or self.spec.on_error != "stop"
        is_final = goes_on and run.allowance == self.allowance
        return is_final and not is_stored_fault(run.error or "")

    def keys(self, inputs: Array) -> list[bytes]:
        """The stored form of each row, with the values that the solver gets to see."""
        exact = keys_of(inputs)
        if not self.plain.columns:
            return exact
        written = keys_of(self.plain.as_written(inputs))
        longer = [key for key, short in zip(exact, written, strict=True) if key != short]
        stored = self.store.find(self.id, longer) if self.store is not None and longer else {}
        kept = {key for key, run in stored.items() if self.accepts(run)}
        return [key if key in kept else short for key, short in zip(exact, written, strict=True)]

    def remember(self, run: Run) -> None:
        if len(self.known) < _REMEMBERED:
            self.known[run.inputs] = run.outputs
        if run.outputs is None:
            self.failed.add(run.inputs)
            if len(self.first_errors) < _KEPT_ERRORS:
                self.first_errors.setdefault(run.inputs, printable(run.error or ""))
        elif run.allowance:
            self._note_reading(
                json.loads(run.allowance),
                is_urgent=self._has_run and (run.seconds or 0) > _LONG_SECONDS,
            )

    def _note_reading(self, remarks: dict[str, str], is_urgent: bool) -> None:
        meant = {f"{DIFFERING} {p.output}" for p in self.spec.patterns if p.reduction}
        for key in sorted(remarks.keys() - self._reading.keys() - meant):
            self._reading[key] = printable(f"In simulator '{self.spec.name}', {remarks[key]}.")
            if is_urgent:
                notify(self._reading[key])

    def recheck_reading(self) -> int:
        """Raises if a pattern is found to have cut the numbers of stored runs. Says how many runs it made."""
        made, misread, inputs = recheck(self.job, self.shelf, self.repeat)
        if misread is not None:
            raise self._error(inputs, misread)
        return made

    def shown(self, key: bytes) -> Outcome:
        """One run, which is made even if it is stored, and must give a value."""
        self.shelf.witness.begin()
        outcome = self._witnessed(self._blamed(self.repeat(key)))
        if outcome.outputs is None or (run := self._runs([key], outcome)[0]).outputs is None:
            raise self._error(key, outcome._replace(error=outcome.error or _NOT_FINITE))
        stored = self.store.find(self.id, [key]).get(key) if self.store else None
        if stored and stored.outputs not in (None, run.outputs):
            self.shelf.remarks.append(
                f"The store has other outputs of simulator '{self.spec.name}' for these inputs, and "
                "keeps them. A simulator must repeat itself."
            )
        self._commit([run])
        self.remember(run)
        return outcome

    def outputs(self, keys: list[bytes], order: Order | None) -> Array:
        """One row for each key; NaN where a run failed and the solve may go on. Without an `order`,
        nothing is run."""
        if order is not None and not any(self.known.values()):
            self.asked_for.update(keys)
        found = {key: self.known[key] for key in keys if key in self.known}
        missing = [key for key in dict.fromkeys(keys) if key not in found]
        if missing and self.store is not None:
            exact = self.store.find(self.id, missing)
            # Only a run that would else be paid for is worth the search for a twin.
            others = [key for key in missing if key not in exact] if order else []
            for run in (*exact.values(), *self._twins_of(others)):
                if self.accepts(run, order is not None and run.inputs in order.expendable):
                    found[run.inputs] = run.outputs
                    self.remember(run)
            missing = [key for key in missing if key not in found]
        if missing and order is not None:
            order.before_paying(self, missing)
            if not self.may_pay:
                raise Unpaid
            if not self._has_run:
                self._own_up()
            found.update(self._execute(missing, order))
        return values_of([found.get(key) for key in keys], width(self.spec.outputs))

    def _own_up(self) -> None:
        """Before the first new run: says if this solve had runs that it has not come back to."""
        store, name, met = self.store, self.spec.name, len(self.known)
        if store is None or not self.solve or store.damaged.get(self.id):
            return
        if (had := min(store.progress(self.solve, self.id), _REMEMBERED)) > met:
            self.shelf.remarks.append(
                f"This solve had {had:,} runs of simulator '{name}', and has come back to only {met:,}: "
                f"it asks for other points here, {_ELSEWHERE}"
            )
            notify(self.shelf.remarks[-1])
        elif not (had or self.takes_any_runs) and 0 < met < (older := store.progress("", self.id)):
            notify(
                f"Of {older:,} runs of simulator '{name}' from an earlier release, this solve has met only "
                f"{met:,}. If it made them itself, it asks for other points here, {_ELSEWHERE}"
            )

    def _twins_of(self, keys: list[bytes]) -> list[Run]:
        """The runs whose inputs were only rounded otherwise, with those that are asked for."""
        twins = self._twins.of(keys) if keys and self._twins else {}
        set_aside = self.plain.set_aside
        return [
            run._replace(inputs=key) for key, run in twins.items() if run.inputs not in set_aside
        ]

    @cached_property
    def _twins(self) -> StoredTwins | None:
        """A search for twins among the runs that were stored when this solve first missed one."""
        if self.store is None or not self.store.newest(self.id):
            return None
        return StoredTwins(self.store, self.id, Rounding.of(self._pilot()))

    @property
    def _is_in_vain(self) -> bool:
        return len(self.failed & self.asked_for) >= _MOST_IN_VAIN and not self.has_ever_worked()

    def _execute(self, keys: list[bytes], order: Order) -> dict[bytes, bytes | None]:
        if self._edit is not None:
            raise self._error(keys[0], self._edit)
        if not self._has_run and self.shelf.set_aside:
            notify(self.shelf.set_aside)
        self._has_run = True
        self.shelf.witness.begin()
        if self.store is not None and len(keys) > self._chunk > 1:
            # Each commit then rewrites one stretch of the store's index, and not all of it.
            keys = sorted(keys, key=digest_of)
        results: dict[bytes, bytes | None] = {}
        retries = dict.fromkeys(keys, self.spec.retries) if self.spec.vectorized else {}
        while keys := [key for key in keys if key not in results]:
            size = self._chunk
            groups = [keys[start : start + size] for start in range(0, len(keys), size)]
            while groups and self._chunk == size:
                if self._is_in_vain:
                    raise NeverWorked
                groups = self._execute_groups(groups, results, retries, order)
        return results

    def _execute_groups(
        self,
        groups: list[list[bytes]],
        results: dict[bytes, bytes | None],
        retries: dict[bytes, int],
        order: Order,
    ) -> list[list[bytes]]:
        """Returns what must run again: halves of a call that crashed, and points to retry."""
        again: list[list[bytes]] = []
        stoppers: list[tuple[int, bytes, Outcome]] = []

        def collect(index: int, outcome: Outcome) -> bool:
            group, outcome = groups[index], self._witnessed(self._blamed(outcome))
            if outcome.blame is Blame.MACHINE and len(group) > 1:
                # Memory may be what was lacking, so the rest goes in smaller calls.
                self._chunk = min(self._chunk, max(1, len(group) // 8))
                return False
            if outcome.outputs is None and len(group) > 1 and not outcome.is_fatal:
                again.extend((group[: len(group) // 2], group[len(group) // 2 :]))
                return True
            runs = []
            for run in self._runs(group, outcome):
                stops = self.spec.on_error == "stop" and run.inputs not in order.expendable
                if run.outputs is None and outcome.outputs is not None and retries[run.inputs]:
                    retries[run.inputs] -= 1
                    again.append([run.inputs])
                elif run.outputs is None and (outcome.is_fatal or stops):
                    stoppers.append((index, run.inputs, outcome._replace(error=run.error or "")))
                else:
                    runs.append(run)
            self._commit(runs)
            for run in runs:
                results[run.inputs] = run.outputs
                self.remember(run)
            order.on_runs([run.inputs for run in runs])
            return not (stoppers or self._is_in_vain)

        self.executor().run(self.job, [b"".join(group) for group in groups], collect)
        if stoppers:
            raise self._error(*min(stoppers, key=lambda stopper: stopper[0])[1:])
        return again

    def _blamed(self, outcome: Outcome) -> Outcome:
        """A failed run that lacked what the others had, or that none has done without, says nothing
        of the structure."""
        if outcome.outputs is not None:
            self._dispensable.update(outcome.missing_programs)
        elif outcome.may_lack_file and not self.has_ever_worked():
            return outcome._replace(blame=Blame.SET_UP)
        elif not outcome.is_fatal:
            for program in (p for p in outcome.missing_programs if p not in self._dispensable):
                error = f"{outcome.error}, and its output says that '{program}' was not found"
                return outcome._replace(error=error, blame=Blame.SET_UP, help=INSTALL_IT)
        return outcome

    def has_ever_worked(self) -> bool:
        if any(self.known.values()) or self.store is None:
            return any(self.known.values())
        totals = self.store.totals(self.id)
        return totals.runs > totals.failed

    def _commit(self, runs: list[Run]) -> None:
        try:
            if self.store is not None and runs:
                self.store.add(self.id, runs, self.solve, len(self.known) + len(runs))
        except SimulatorError as error:
            if len(runs) > 1 or runs[0].outputs is None:
                raise
            names = column_names(self.spec.inputs + self.spec.outputs)
            values = map(repr, unpack_values(runs[0].inputs + runs[0].outputs))
            raise SimulatorError(
                f"{error}\n  This run was not stored. Save it as a CSV file for 'reldsl cache import':\n"
                f"{','.join(names)}\n{','.join(values)}"
            ) from None

    def _witnessed(self, outcome: Outcome) -> Outcome:
        """The outcome, unless the simulator was edited under it."""
        try:
            if self._edit is None:
                self.shelf.note(outcome)
        except SetUpError as error:
            # It is seen only once, and holds for every later run.
            self._edit = error.outcome()
        return self._edit or outcome

    def _runs(self, group: list[bytes], outcome: Outcome) -> list[Run]:
        seconds = outcome.seconds / len(group)
        if outcome.outputs is None:
            error = outcome.error + (outcome.folder and f" (folder {outcome.folder})")
            error += outcome.help and f"; {outcome.help}"
            error = outcome.error if self.spec.on_error == "stop" or outcome.is_fatal else error
            return [Run(key, None, error, self.allowance, seconds) for key in group]
        if not self.spec.vectorized:
            return [Run(group[0], outcome.outputs, None, note_of(self.job, outcome), seconds)]
        rows = np.frombuffer(outcome.outputs, "<f8").reshape(len(group), -1)
        return [
            Run(key, outputs, None, None, seconds)
            if is_finite
            else Run(key, None, _NOT_FINITE, self.allowance, seconds)
            for key, outputs, is_finite in zip(
                group, keys_of(rows), np.isfinite(rows).all(axis=1).tolist(), strict=True
            )
        ]

    def _error(self, key: bytes, outcome: Outcome) -> SimulatorError:
        pairs = list(zip(column_names(self.spec.inputs), unpack_values(key), strict=True))
        shown = ", ".join(f"{name} = {value!r}" for name, value in pairs[:40])
        lines = [f"simulator '{self.spec.name}' failed: {outcome.error}"]
        lines.append(f"  inputs: {shown}{', ...' * (len(pairs) > 40)}")
        if outcome.folder:
            lines.append(f"  folder: {outcome.folder}")
        if outcome.log:
            lines += ["  end of its output:", textwrap.indent(outcome.log, "    | ")]
        if outcome.help:
            lines.append(f"  help: {outcome.help}")
        elif outcome.blame is Blame.MACHINE:
            lines.append(f"  help: {_MACHINE_HELP}")
        elif not (outcome.is_fatal or self.job.is_shown):
            lines.append("  help: set 'retries', or say what such a run counts as with 'on_error'")
        return SimulatorError("\n".join(lines))


def shared_store(runners: Sequence[Runner]) -> Store | None:
    """The one that holds the runs of all of them, if there is one."""
    stores = {runner.store for runner in runners}
    return stores.pop() if len(stores) == 1 else None


def key_of_solve(identity: str, runners: Sequence[Runner]) -> str:
    """The key of a solve with these versions of its simulators."""
    return hashlib.sha256(
        " ".join([identity, *(r.shelf.key for r in runners)]).encode()
    ).hexdigest()
