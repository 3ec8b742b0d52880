"""Inputs that a plain placeholder writes, which are rounded before they are run or stored.

A store of format 1 may hold runs whose inputs were written in full. Cutting such a number at 20
characters is harmless unless it loses its exponent. Whether the solver did cut is not recorded, so
two of those runs are made again: if they agree all are reused, and otherwise none.
"""

from collections.abc import Callable, Iterable

import numpy as np

from reldsl.problem.simulator import column_names, loses_exponent, plain_names, shortened
from reldsl.simulators.job import Job, unpack_values
from reldsl.simulators.storing.store import Run
from reldsl.support.arrays import Array

# The inputs differ in the 14th digit, which may still turn the last of seven printed ones.
_AGREEMENT = 1e-5


class PlainInputs:
    def __init__(self, job: Job) -> None:
        texts = [job.spec.command, *(text for text, _ in job.templates.values())]
        plain = {name for text in texts for name in plain_names(text)}
        self.columns = [i for i, name in enumerate(column_names(job.spec.inputs)) if name in plain]
        # The inputs of stored runs that the solver may have misread.
        self.set_aside: set[bytes] = set()

    def as_written(self, inputs: Array) -> Array:
        written = inputs.copy()
        for column in self.columns:
            written[:, column] = [shortened(value) for value in inputs[:, column].tolist()]
        return written

    def recheck(self, stored: Iterable[Run], run_again: Callable[[Array], Array | None]) -> None:
        """`run_again` gives the outputs for one row of inputs, or None if it cannot."""
        doubtful: dict[int, list[Run]] = {column: [] for column in self.columns}
        for run in stored:
            values = unpack_values(run.inputs)
            for column in self.columns:
                doubtful[column] += [run] if loses_exponent(values[column]) else []
        self.set_aside = {run.inputs for runs in doubtful.values() for run in runs}
        confirmed: list[Run] = []
        for runs in filter(None, doubtful.values()):
            outputs = {run: unpack_values(run.outputs) for run in runs if run.outputs}
            # A response with two values could agree by chance.
            if len(set(outputs.values())) < 3:
                return
            ranked = sorted(outputs, key=lambda run: outputs[run])
            known = sum(run in outputs for run in confirmed)
            for run in (ranked[0], ranked[-1]) if known < 2 else ():
                again = run_again(self.as_written(np.array([unpack_values(run.inputs)])))
                if again is None or not np.allclose(again, outputs[run], rtol=_AGREEMENT, atol=0):
                    return
                confirmed.append(run)
        self.set_aside = set()
