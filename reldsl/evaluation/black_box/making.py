"""Makes new runs of a black box."""

import numpy as np

from reldsl.evaluation.black_box.box import BlackBox
from reldsl.evaluation.black_box.runs import Runs
from reldsl.evaluation.black_box.stored import restored, shelf_of
from reldsl.evaluation.storing.store import Run, keys_of
from reldsl.numerics.arrays import Array
from reldsl.problem.graph import to_rows


def make_runs(box: BlackBox, u: Array, is_expendable: Array | None = None) -> Runs:
    evaluated = box.responses.observe(u, is_expendable)
    inputs = to_rows(evaluated.compute(box.input_program), len(u))
    outputs = to_rows(evaluated.compute(box.output_program), len(u))
    runs = Runs(u, inputs, outputs, evaluated.margins(box.responses.margin_program)[0])
    if len(box.responses.runners) > 1 and (shelf := shelf_of(box)):
        whole = runs[np.flatnonzero(np.isfinite(outputs).all(axis=1))]
        if len(whole):
            shelf[0].add(shelf[1], list(map(Run, keys_of(whole.inputs), keys_of(whole.outputs))))
    return _as_made(box, runs) if any(r.stand_ins for r in box.responses.runners) else runs


def _as_made(box: BlackBox, runs: Runs) -> Runs:
    """A specimen is never quite the one that was asked for."""
    runner = box.responses.runners[0]
    keys, moved = runner.keys(runs.inputs), set(runner.stand_ins.values())
    rows = np.flatnonzero([key in moved for key in keys])
    if not len(rows):
        return runs
    made = restored(box, [Run(keys[row], runner.known[keys[row]]) for row in rows])
    u, inputs, margins = runs.u.copy(), runs.inputs.copy(), runs.margins.copy()
    is_located = ~np.isnan(made.margins)
    inputs[rows] = made.inputs
    u[rows[is_located]], margins[rows[is_located]] = (made.u[is_located], made.margins[is_located])
    return Runs(u, inputs, runs.outputs, margins)
