"""Of very many outputs, the few that get a fit of their own."""

from collections.abc import Sequence

import numpy as np

from reldsl.evaluation.black_box.box import BlackBox
from reldsl.evaluation.black_box.runs import Runs
from reldsl.learning.belief import Belief
from reldsl.numerics.arrays import Array
from reldsl.problem.graph import Program, from_rows

# Up to this many outputs each get a fit; more would take longer than most runs.
MOST_FITS = 24
# A family of outputs has at most this many leads, and none that adds less than this part of the first.
_MOST_LEADS, _LEAST_GAIN = 10, 0.05
# An output is tried at this many of the runs nearest to failure, moved by this part of its spread.
_NEAREST_RUNS, _NUDGE = 60, 0.5


def leads_of(box: BlackBox, family: Array, beliefs: Sequence[Belief]) -> Array:
    """Among outputs of the same inputs: each time the one that moves the margins most, of those
    that the earlier leads do not stand in for."""
    runs = beliefs[0].runs
    values = runs.outputs[np.isfinite(runs.outputs[:, family]).all(axis=1)][:, family]
    if len(values) < 2:
        return family[:1]
    spreads = values.std(axis=0)
    scores = (values - values.mean(axis=0)) / np.where(spreads > 0, spreads, 1.0)
    # So that outputs that vary come before constant ones, even if none moves a margin yet.
    gains = 1e-9 * (spreads > 0)
    for belief in beliefs:
        moves = _influence(box, box.program([belief.target.margin]), belief.runs, family, spreads)
        gains = gains + np.sqrt(moves / (moves.max() or 1.0))
    leads: list[int] = []
    least = _LEAST_GAIN * gains.max()
    while not leads or (len(leads) < _MOST_LEADS and gains.max() > least):
        leads.append(int(gains.argmax()))
        likeness = scores[:, leads[-1]] @ scores / len(scores)
        gains = gains * np.maximum(1 - likeness**2, 0)
        gains[leads[-1]] = 0
    return family[leads]


def _influence(box: BlackBox, margin: Program, runs: Runs, family: Array, spreads: Array) -> Array:
    valued = runs[np.isfinite(runs.margins)]
    near = valued[np.argsort(np.abs(valued.margins), kind="stable")[:_NEAREST_RUNS]]
    if not len(near):
        return np.zeros(len(family))
    both = near + near
    variables, outputs = box.vector.to_physical(both.u), both.outputs.copy()
    steps, moves = _NUDGE * np.repeat([-1, 1], len(near)), []
    for column, spread in zip(family, spreads, strict=True):
        outputs[:, column] += spread * steps
        moved = margin({**variables, **from_rows(box.outputs, outputs)}, len(both))[0]
        outputs[:, column] = both.outputs[:, column]
        moves.append(np.nan_to_num(np.abs(moved - both.margins), posinf=0).mean())
    return np.array(moves)
