"""The runs of a black box that earlier solves have stored."""

import hashlib
from collections.abc import Callable, Container, Sequence
from functools import partial
from itertools import compress

import numpy as np

from reldsl.problem.graph import Node, ancestry, converted_back, from_rows, to_rows, unconverted
from reldsl.responses.black_box import BlackBox
from reldsl.responses.runs import Runs
from reldsl.responses.simulated import MARGIN_ON_ERROR
from reldsl.simulators.runner import Runner, shared_store
from reldsl.simulators.storing.journal import Astray
from reldsl.simulators.storing.nearby import Rounding, have_twins, pilot_points
from reldsl.simulators.storing.store import Run, Store, values_of
from reldsl.support.arrays import Array
from reldsl.support.messages import notify

# Of a store that sampling has filled, only this many of the newest runs are looked at.
_CONSIDERED = 20_000


def shelf_of(box: BlackBox) -> tuple[Store, int] | None:
    """Where the runs of this box are stored. Several simulators get a joint record."""
    runners = box.responses.runners
    if not box.has_simulators or (store := runners[0].store) is None:
        return None
    if len(runners) == 1:
        return store, runners[0].id
    # A person may correct a run, which a joint record would not show.
    if any(runner.spec.manual for runner in runners):
        return None
    return joint_shelf(runners, box.inputs, box.outputs, box.inputs)


def joint_shelf(
    runners: Sequence[Runner],
    inputs: list[Node],
    outputs: list[Node],
    given: Container[Node],
    purpose: str = "",
) -> tuple[Store, int] | None:
    """A record of these outputs by these inputs, which holds for as long as the simulators and the
    formulas back to the `given` nodes stay as they are. None unless all share a store."""
    if (store := shared_store(runners)) is None:
        return None
    nodes = ancestry(outputs, given.__contains__)
    place = {node: index for index, node in enumerate(nodes)}
    ports = {unconverted(node): index for index, node in enumerate(inputs)}
    ports |= {node: inputs.index(node) for node in inputs}
    wiring = [
        (ports[node], node.length)
        if node in given
        else (node.operation, repr(node.detail), [place[a] for a in node.arguments])
        for node in nodes
    ]
    identity = repr(([r.shelf.key for r in runners], wiring, [place[n] for n in outputs])) + purpose
    if any(runner.plain.set_aside for runner in runners):
        identity += " without misread runs"
    name = "+".join(runner.spec.name for runner in runners)
    fingerprint = hashlib.sha256(identity.encode()).hexdigest()
    return store, store.register(fingerprint, name, [], [], runners[0].shelf.model)


def stored_runs(box: BlackBox, choose: Callable[[Runs], Array]) -> Runs | None:
    """The runs of other solves to start from, picked by `choose` when this solve is first made, and
    again if it has left its course."""
    responses = box.responses
    for runner in responses.runners:
        runner.takes_any_runs = True
    shelf = shelf_of(box)
    if shelf is None:
        return _remembered(box, choose)
    store, id = shelf
    journal, runner = responses.journal, responses.runners[0]

    def first_choice() -> list[int]:
        found = sorted(_of_others(box, store, id), key=lambda pair: pair[1].inputs)
        if not found:
            return []
        return [found[row][0] for row in choose(restored(box, [run for _, run in found]))]

    former = store.start_ids(journal.former_key, id)
    is_former = not (former is None or journal.has_left_course)
    is_former &= store.start_ids(journal.key, id) is None
    start = store.start(journal.former_key if is_former else journal.key, id, first_choice)
    if is_former or (runner.spec.manual and not journal.has_left_course):
        responses.budget.before_paying = partial(
            _take_in_later_runs, box, store, id, max(start, default=0)
        )
    start = {number: run for number, run in start.items() if runner.accepts(run)}
    runs = sorted(start.values(), key=lambda run: run.inputs)
    if len(responses.runners) == 1:
        for run in runs:
            runner.remember(run)
    # An earlier format does not say whose they are, so those since it began count as its own.
    made_itself = 0 if former is None else sum(number > max(former, default=0) for number in start)
    room = responses.budget.remaining - sum(map(len, journal.points))
    responses.budget.reused -= int(min(made_itself, max(room, 0)))
    if made_itself and journal.has_left_course:
        responses.budget.before_paying = partial(_say_why_it_pays, box, len(runs))
    return _reused(box, runs)


def _of_others(box: BlackBox, store: Store, id: int) -> list[tuple[int, Run]]:
    """The usable runs, with their ids, that are not in this solve's own record."""
    runners, points = box.responses.runners, box.responses.journal.points
    found = [pair for pair in store.runs(id, _CONSIDERED) if runners[0].accepts(pair[1])]
    if not (found and points):
        return found
    asked = box.inputs_at(np.concatenate(points))
    asked = asked[np.isfinite(asked).all(axis=1)]
    asked = values_of(runners[0].keys(asked), asked.shape[1]) if len(runners) == 1 else asked
    rounding = Rounding.of(box.inputs_at(pilot_points(box.vector.dimension)))
    is_own = have_twins(
        values_of([run.inputs for _, run in found], asked.shape[1]), asked, rounding
    )
    return [*compress(found, ~is_own)]


def _take_in_later_runs(
    box: BlackBox, store: Store, id: int, newest: int, runner: Runner, wanted: list[bytes]
) -> None:
    """Begins again before the first new run, if the store has runs that the record lacks. They may be a
    person's own rows, or those of this very solve from before it kept a record."""
    box.responses.budget.before_paying = lambda *_: None
    later = (run for number, run in _of_others(box, store, id) if number > newest)
    if not runner.is_asked_for(wanted) and any(run.inputs not in runner.known for run in later):
        box.responses.journal.leave_course(withdraws_last=True)
        raise Astray


def _say_why_it_pays(box: BlackBox, count: int, *_: object) -> None:
    box.responses.budget.before_paying = lambda *_: None
    notify(
        "This solve was begun by an earlier release, which kept no record of its course, and does not "
        f"replay here. It goes on from {count:,} stored runs, and makes some more even if it had finished."
    )


def _remembered(box: BlackBox, choose: Callable[[Runs], Array]) -> Runs | None:
    """The steps of a design share their runs even where those are not stored."""
    runners = box.responses.runners
    if not box.has_simulators or len(runners) != 1 or not runners[0].known:
        return None
    known = [Run(*pair) for pair in runners[0].known.items()][-_CONSIDERED:]
    return _reused(box, [known[row] for row in choose(restored(box, known))])


def _reused(box: BlackBox, start: list[Run]) -> Runs | None:
    box.responses.budget.reused += len(start)
    box.responses.budget.calls += len(start)
    return restored(box, start) if start else None


def restored(box: BlackBox, stored: list[Run]) -> Runs:
    count, simulators = len(stored), box.responses.problem.simulators
    given = list(simulators[0].outputs) if len(simulators) == 1 else box.outputs
    inputs = values_of([run.inputs for run in stored], sum(n.size for n in box.inputs))
    outputs = from_rows(given, values_of([r.outputs for r in stored], sum(n.size for n in given)))
    u, margins = np.full((count, box.vector.dimension), np.nan), np.full(count, np.nan)
    if all(node.is_constant or unconverted(node).operation == "variable" for node in box.inputs):
        # Variables that no simulator sees may take any value, and take their medians.
        values = box.vector.to_physical(np.zeros_like(u))
        for node, stored_values in from_rows(box.inputs, inputs).items():
            values[unconverted(node)] = converted_back(node, stored_values)
        with np.errstate(invalid="ignore"):
            u = box.vector.to_standard(values)
        margins = box.margin_program({**values, **outputs}, count)[0].copy()
        has_failed = [run.outputs is None for run in stored]
        margins[has_failed] = MARGIN_ON_ERROR[simulators[0].spec.on_error]
        # The guard must not count such a run: a mode may govern here and at no other value.
        is_nowhere = box.is_of_other_constants(inputs) | ~np.isfinite(u).all(axis=1)
        u[is_nowhere], margins[is_nowhere] = np.nan, np.nan
    return Runs(u, inputs, to_rows([outputs[node] for node in box.outputs], count), margins)
