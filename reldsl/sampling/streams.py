"""A random stream for each part of a method, so that a change to one part moves no other's draws."""

import zlib

import numpy as np


def substream(rng: np.random.Generator, key: str | int) -> np.random.Generator:
    """A generator that depends on the seed of `rng` and on the key, and not on what `rng` has drawn."""
    seed = rng.bit_generator.seed_seq
    assert isinstance(seed, np.random.SeedSequence)
    spawn_key = (*seed.spawn_key, zlib.crc32(str(key).encode()))
    return np.random.default_rng(np.random.SeedSequence(seed.entropy, spawn_key=spawn_key))
