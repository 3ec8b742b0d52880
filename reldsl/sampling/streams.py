"""Random streams: one for each part of a method, and one of normal points that can be extended."""

import zlib

import numpy as np

from reldsl.support.arrays import Array


def substream(rng: np.random.Generator, key: str | int) -> np.random.Generator:
    """A generator that depends on the seed of `rng` and on the key, and not on what `rng` has drawn."""
    seed = rng.bit_generator.seed_seq
    assert isinstance(seed, np.random.SeedSequence)
    spawn_key = (*seed.spawn_key, zlib.crc32(str(key).encode()))
    return np.random.default_rng(np.random.SeedSequence(seed.entropy, spawn_key=spawn_key))


_BLOCK_VALUES = 2**18
# Solves that end before this many values never load or compile the fast generator.
_VALUES_BEFORE_COMPILING = 2**25


class NormalStream:
    """Block k depends on the seed, the dimension and k alone, so any thread can make it."""

    def __init__(self, seed: int, dimension: int) -> None:
        self._seed, self.dimension = seed, dimension
        self.block_size = max(64, min(2**15, _BLOCK_VALUES // dimension))
        self._key = np.random.SeedSequence(seed).generate_state(1, np.uint64)[0]

    def block(self, index: int) -> Array:
        values = np.empty((self.dimension, self.block_size))
        if index * values.size < _VALUES_BEFORE_COMPILING:
            np.random.default_rng([self._seed, index]).standard_normal(out=values)
        else:
            from reldsl.sampling.ziggurat import fill_normal

            fill_normal(values.ravel(), self._key, index * values.size)
        # Each variable's values lie together, which is how formulas read them.
        return values.T

    def pieces(self, start: int, stop: int) -> list[tuple[int, slice]]:
        """The blocks, and the rows in each, that hold points `start` to `stop`."""
        size = self.block_size
        return [
            (index, slice(max(start - index * size, 0), min(stop - index * size, size)))
            for index in range(start // size, -(-stop // size))
        ]
