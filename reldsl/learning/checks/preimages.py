"""Further points of which a run has told, where a simulator's inputs are formulas of the variables.

Many points may give the same inputs, and a stored run does not say which of them it was made for. A
run tells of each of them alike, so the guard need not probe there.
"""

import numpy as np

from reldsl.learning.frame import PosteriorFrame
from reldsl.problem.graph import to_rows, unconverted
from reldsl.responses.black_box import BlackBox
from reldsl.responses.runs import Runs
from reldsl.support.arrays import Array

# Searches for each run: from the centre, and from points at the second number's distance from it.
_STARTS, _SPREAD = 7, 3.0
# Newton's steps, each of at most the second number of deviations, by differences over the third.
_STEPS, _LONGEST, _DIFFERENCE = 12, 3.0, 1e-5
# A point has a run's inputs if they are this many deviations from its own.
_SAME = 1e-3
# A step computes a value for each pair of variables. Past this many, probing again is quicker.
_MOST_VARIABLES = 60


class Preimages:
    def __init__(self, box: BlackBox) -> None:
        self._box, self._found = box, dict[bytes, Array]()
        is_direct = all(n.is_constant or unconverted(n).operation == "variable" for n in box.inputs)
        self._are_sought = not is_direct and box.vector.dimension <= _MOST_VARIABLES

    def of(self, runs: Runs, frame: PosteriorFrame) -> Array:
        """Of those of the runs that have a value."""
        has_value = np.isfinite(np.hstack([runs.inputs, runs.outputs])).all(axis=1)
        rows = runs.inputs[
            has_value & ~self._box.is_of_other_constants(runs.inputs) & self._are_sought
        ]
        for inputs in rows:
            if inputs.tobytes() not in self._found:
                self._found[inputs.tobytes()] = self._search(inputs, frame)
        return np.concatenate([runs.u[:0], *(self._found[inputs.tobytes()] for inputs in rows)])

    def _search(self, inputs: Array, frame: PosteriorFrame) -> Array:
        ways = np.random.default_rng(len(self._found)).standard_normal((_STARTS // 2, frame.rank))
        ways *= _SPREAD / np.linalg.norm(ways, axis=1, keepdims=True)
        places = np.vstack([np.zeros(frame.rank), ways, -ways])
        stencil = _DIFFERENCE * np.eye(frame.rank + 1, frame.rank, -1)
        for _ in range(_STEPS):
            u = frame.lifted((places[:, None] + stencil).reshape(-1, frame.rank))
            values = to_rows(
                self._box.input_program(self._box.vector.to_physical(u), len(u)), len(u)
            )
            values = np.nan_to_num(values, posinf=0, neginf=0).reshape(
                len(places), len(stencil), -1
            )
            slopes = (values[:, 1:] - values[:, :1]) / _DIFFERENCE
            # An input that no variable moves must agree to its rounding.
            units = np.linalg.norm(slopes, axis=1) + 1e-9 * np.abs(inputs) + 1e-100
            misses = (inputs - values[:, 0]) / units
            if (is_found := np.abs(misses).max(axis=1) < _SAME).all():
                break
            steps = (misses[:, None] @ np.linalg.pinv(slopes / units[:, None], 1e-6))[:, 0]
            lengths = np.maximum(np.linalg.norm(steps, axis=1, keepdims=True) / _LONGEST, 1.0)
            places = places + ~is_found[:, None] * steps / lengths
        return frame.lifted(places[is_found])
