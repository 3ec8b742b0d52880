"""Random streams: one for each part of a method, and one of normal points that can be extended."""

import zlib

import numpy as np

from reldsl.problem.bytecode import Bytecode
from reldsl.support.arrays import Array
from reldsl.support.memory import Room


def substream(rng: np.random.Generator, key: str | int) -> np.random.Generator:
    """A generator that depends on the seed of `rng` and on the key, and not on what `rng` has drawn."""
    seed = rng.bit_generator.seed_seq
    assert isinstance(seed, np.random.SeedSequence)
    spawn_key = (*seed.spawn_key, zlib.crc32(str(key).encode()))
    return np.random.default_rng(np.random.SeedSequence(seed.entropy, spawn_key=spawn_key))


# They are part of what the stream is: with others, a seed would give other points.
_VALUES_A_BLOCK, _LEAST_POINTS, _MOST_POINTS = 2**18, 64, 2**15
# Solves that end before this many values never load or compile the fast generator.
_VALUES_BEFORE_COMPILING = 2**25


class NormalStream:
    """Block k depends on the seed, the dimension and k alone, so any thread can make it."""

    def __init__(self, seed: int, dimension: int) -> None:
        self._seed, self.dimension = seed, dimension
        self.block_size = max(_LEAST_POINTS, min(_MOST_POINTS, _VALUES_A_BLOCK // dimension))
        self._key = np.random.SeedSequence(seed).generate_state(1, np.uint64)[0]

    def _first_value(self, index: int) -> int:
        return index * self.block_size * self.dimension

    def is_compiled(self, index: int) -> bool:
        """Whether this block is the fast generator's, of which any value can be had alone."""
        return self._first_value(index) >= _VALUES_BEFORE_COMPILING

    def block(self, index: int) -> Array:
        values = np.empty((self.dimension, self.block_size))
        if self.is_compiled(index):
            from reldsl.sampling.ziggurat import fill_normal

            fill_normal(values.ravel(), self._key, self._first_value(index))
        else:
            np.random.default_rng([self._seed, index]).standard_normal(out=values)
        # Each variable's values lie together, which is how formulas read them.
        return values.T

    def points(self, index: int, rows: Array, start: int = 0) -> Array:
        """These rows of a compiled block, counted from its row `start`."""
        from reldsl.sampling.ziggurat import normals_at

        places = self._first_value(index) + start + self.block_size * np.arange(self.dimension)
        values = normals_at(self._key, np.add.outer(rows, places).ravel())
        return values.reshape(len(rows), self.dimension)

    def margins(self, index: int, rows: slice, bytecode: Bytecode) -> tuple[Array, int, int]:
        """The margins at these rows of a compiled block, how many of them fail, and how many are NaN
        because the machine leaves their points to NumPy."""
        from reldsl.sampling.machine import LANES, fill_margins

        *program, count = bytecode
        margins = np.empty(rows.stop - rows.start)
        registers = np.empty((count, Room.PASS.rows(count, _LEAST_POINTS, LANES)))
        first = self._first_value(index) + rows.start
        failures, left = fill_margins(
            margins, self._key, first, self.block_size, *program, registers
        )
        return margins, failures, left

    def pieces(self, start: int, stop: int) -> list[tuple[int, slice]]:
        """The blocks, and the rows in each, that hold points `start` to `stop`."""
        size = self.block_size
        return [
            (index, slice(max(start - index * size, 0), min(stop - index * size, size)))
            for index in range(start // size, -(-stop // size))
        ]
