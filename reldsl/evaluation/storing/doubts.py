"""Settles by one run whether a changed file, which no run was seen to read, matters."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from reldsl.evaluation.fingerprinting.sources import Use, in_words
from reldsl.evaluation.job import Outcome, unpack_values
from reldsl.evaluation.storing.shelf import Shelf
from reldsl.evaluation.storing.store import Run
from reldsl.messages.spelling import listed

_CONSIDERED = 200
# Allows for sums taken in another order, and for nothing that an engineer would call a change.
_AGREEMENT = 1e-9


def settle_doubts(shelf: Shelf, repeat: Callable[[bytes], Outcome]) -> int:
    """Makes a stored run again. Returns the number of runs that it made."""
    made = 0
    while shelf.doubted and shelf.store is not None:
        runs = [run for _, run in shelf.store.runs(shelf.id, _CONSIDERED)]
        if not runs:
            shelf.acquit()
            break
        # Outputs that other runs have too, as on a plateau, could agree by chance.
        counts = Counter(run.outputs for run in runs)
        run = min(
            reversed(runs), key=lambda r: (r.outputs is None, r.seconds is None, counts[r.outputs])
        )
        outcome = repeat(run.inputs)
        made += 1
        if outcome.is_fatal:
            names = listed([in_words(record.name) for record in shelf.doubted.values()])
            shelf.remarks.append(
                f"Stored runs are reused although {names} changed: a run to see whether that matters "
                f"failed, because {outcome.error}."
            )
            shelf.doubted = {}
            break
        if guilty := _guilty(shelf, run, outcome, is_telling=counts[run.outputs] == 1):
            shelf.convict(guilty, outcome)
        else:
            shelf.acquit(outcome)
    return made


def _guilty(shelf: Shelf, run: Run, outcome: Outcome, is_telling: bool) -> list[str]:
    uses = {sighting.source: sighting.use for sighting in outcome.sightings}
    if read := [source for source in shelf.doubted if uses.get(source) is Use.READ]:
        return read
    suspects = [source for source in shelf.doubted if uses.get(source) is not Use.WRITTEN]
    # An imported run has no time, and may have been rounded.
    if run.seconds is None:
        return []
    if (run.outputs is None) != (outcome.outputs is None):
        return suspects
    old, new = (unpack_values(outputs or b"") for outputs in (run.outputs, outcome.outputs))
    if not np.allclose(old, new, rtol=_AGREEMENT, atol=0):
        return suspects
    return [] if is_telling else [s for s in suspects if shelf.doubted[s].use is Use.NAMED]
