"""Finds the run whose inputs differ from those asked for only by another machine's rounding.

Processors and releases of NumPy round sums and functions differently. The points of a sampler or of
FORM then differ by up to about 1e-12 standard deviations, and are the same points for every purpose.
"""

from collections.abc import Iterable
from itertools import compress, islice
from typing import NamedTuple

import numpy as np

from reldsl.problem.graph import Program, from_rows, to_rows
from reldsl.problem.problem import Problem, Simulator
from reldsl.simulators.storing.store import Run, Store, values_of
from reldsl.support.arrays import Array
from reldsl.support.memory import Room

# As a part of an input's spread. It is a thousand times that rounding, and two samples of
# 10,000 points of a single variable still seldom share a point by chance.
_SAME = 1e-9
# As parts of the value: a few last bits; and for a constant, a formula's worth of them.
_LAST_BITS, _SAME_CONSTANT = 1e-15, 1e-13
_PILOT_POINTS = 32


def pilot_points(dimension: int) -> Array:
    return np.random.default_rng(0).standard_normal((_PILOT_POINTS, dimension))


def pilot_inputs(problem: Problem, simulator: Simulator) -> Array:
    """A simulator's inputs at a few random points; NaN where they rest on another's outputs."""
    # A cheap one may take variables that nothing else does.
    vector = problem.vector if simulator in problem.simulators else problem.declared
    u = pilot_points(vector.dimension)
    values = vector.to_physical(u)
    for other in problem.declared_simulators:
        unknown = np.full((len(u), sum(node.size for node in other.outputs)), np.nan)
        values.update(from_rows(other.outputs, unknown))
    return to_rows(Program(simulator.inputs)(values, len(u)), len(u))


class Rounding(NamedTuple):
    """How far rounding may move each input."""

    spreads: Array
    # Such an input comes of a difference, so near 0 it is no more exact than elsewhere.
    takes_both_signs: Array

    @staticmethod
    def of(sample: Array) -> "Rounding":
        """The rounding of each input, from some rows of inputs."""
        sample = np.where(np.isfinite(sample), sample, np.nan)
        low, high = np.quantile(sample, [0.25, 0.75], axis=0)
        has_both = (sample.min(axis=0) < 0) & (sample.max(axis=0) > 0)
        return Rounding(np.nan_to_num(high - low), has_both)

    def reach(self, inputs: Array) -> Array:
        sizes = np.abs(inputs)
        # By the value too, since an input that spans decades is small in its whole lower tail.
        scales = np.where(self.takes_both_signs, self.spreads, np.minimum(self.spreads, sizes))
        return _SAME * scales + np.where(self.spreads > 0, _LAST_BITS, _SAME_CONSTANT) * sizes

    def are_same(self, asked: Array, stored: Array) -> Array:
        return (np.abs(asked - stored) <= self.reach(asked)).all(axis=1)


class _Index:
    """Rows of inputs, sorted along one slanting direction. It keeps two numbers for each."""

    def __init__(self, rounding: Rounding, blocks: Iterable[tuple[Array, Array]]) -> None:
        """Each block has the ids of some rows, and those rows."""
        self._rounding, self._direction = rounding, np.empty(0)
        ids, places = [np.empty(0, int)], [np.empty(0)]
        for block_ids, inputs in blocks:
            if not len(self._direction):
                scales = np.ptp(inputs, axis=0) + _SAME * np.abs(inputs).max(axis=0)
                slant = np.random.default_rng(0).uniform(1, 2, len(scales))
                self._direction = slant / np.where(scales > 1e-150, scales, 1.0)
            ids.append(block_ids)
            places.append(inputs @ self._direction)
        order = np.argsort(joined := np.concatenate(places))
        self._ids, self._places = np.concatenate(ids)[order], joined[order]

    def candidates(self, asked: Array) -> tuple[Array, Array]:
        """The rows of `asked` that may have a twin, and the id of each twin."""
        if not len(self._ids):
            return self._ids, self._ids
        places = asked @ self._direction
        sides = (np.searchsorted(self._places, places) - [[1], [0]]).clip(0, len(self._ids) - 1)
        gaps = np.abs(self._places[sides] - places)
        # The sum along the direction is rounded too.
        reach = self._rounding.reach(asked) + _SAME_CONSTANT * np.abs(asked)
        rows = np.flatnonzero(gaps.min(axis=0) <= reach @ self._direction)
        return rows, self._ids[sides[gaps.argmin(axis=0)[rows], rows]]


def have_twins(asked: Array, stored: Array, rounding: Rounding) -> Array:
    """For each row of `asked`, whether one of `stored` is the same but for rounding."""
    blocks = [(np.arange(len(stored)), stored)] if len(stored) else []
    rows, twins = _Index(rounding, blocks).candidates(asked)
    return np.isin(np.arange(len(asked)), rows[rounding.are_same(asked[rows], stored[twins])])


class StoredTwins:
    def __init__(self, store: Store, simulator: int, rounding: Rounding) -> None:
        self._store, self._simulator, self._rounding = store, simulator, rounding
        self._columns = columns = len(rounding.spreads)
        rows, size = store.inputs(simulator, 8 * columns), Room.PASS.rows(columns)
        blocks = (zip(*block, strict=True) for block in iter(lambda: [*islice(rows, size)], []))
        # A damaged cell may hold any number.
        with np.errstate(all="ignore"):
            self._index = _Index(
                rounding, ((np.array(i), values_of(x, columns)) for i, x in blocks)
            )

    def of(self, keys: list[bytes]) -> dict[bytes, Run]:
        """The stored twins, for those inputs that have one."""
        with np.errstate(all="ignore"):
            rows, ids = (
                ids.tolist() for ids in self._index.candidates(values_of(keys, self._columns))
            )
        runs = self._store.with_ids(self._simulator, ids)
        found = {keys[row]: runs[id] for row, id in zip(rows, ids, strict=True) if id in runs}
        stored = values_of([run.inputs for run in found.values()], self._columns)
        are_same = self._rounding.are_same(values_of([*found], self._columns), stored)
        return dict(compress(found.items(), are_same))
