"""Standard normal values by Marsaglia and Tsang's ziggurat, on SplitMix64 as a counter.

NumPy's generator is the bottleneck of Monte Carlo on a formula. Here value i is a function of
the key and i alone, so the common case has no serial dependence and compiles to SIMD.
"""

import math

import numba
import numpy as np

from reldsl.support.arrays import Array
from reldsl.support.jit import kernel

LAYERS = 1024
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def _edges() -> Array:
    """Right edges, from the base up, of layers of equal area under exp(-x²/2)."""
    low, high = 3.0, 5.0
    for _ in range(60):
        tail = (low + high) / 2
        height = math.exp(-tail * tail / 2)
        area = tail * height + math.sqrt(math.pi / 2) * math.erfc(tail / math.sqrt(2))
        edges = [area / height, tail]
        while len(edges) <= LAYERS and (height := height + area / edges[-1]) < 1:
            edges.append(math.sqrt(-2 * math.log(height)))
        if len(edges) > LAYERS:
            high, found = tail, edges
        else:
            low = tail
    return np.array([*found[:LAYERS], 0.0])


EDGES = _edges()
HEIGHTS = np.exp(-(EDGES**2) / 2)


@numba.njit(inline="always")
def _mix(state: np.uint64) -> np.uint64:
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@numba.njit(inline="always")
def _unit(bits: np.uint64) -> float:
    return (float(np.int64(bits >> np.uint64(11))) + 0.5) * 2.0**-53


@numba.njit(inline="always")
def _candidate(bits: np.uint64) -> tuple[np.uint64, float]:
    layer = bits & np.uint64(LAYERS - 1)
    return layer, float(np.int64(bits) >> 11) * 2.0**-52 * EDGES[layer]


@kernel()
def _finish(bits: np.uint64) -> float:
    """The rare candidate outside its layer's core, with further bits drawn from its own."""
    while True:
        layer, x = _candidate(bits)
        if abs(x) < EDGES[layer + np.uint64(1)]:
            return x
        while layer == 0:
            first = _mix(bits + _GOLDEN)
            bits = _mix(first + _GOLDEN)
            beyond = -math.log(_unit(first)) / EDGES[1]
            if -2 * math.log(_unit(bits)) > beyond * beyond:
                return math.copysign(EDGES[1] + beyond, x)
        bits = _mix(bits + _GOLDEN)
        rise = HEIGHTS[layer + np.uint64(1)] - HEIGHTS[layer]
        if HEIGHTS[layer] + _unit(bits) * rise < math.exp(-x * x / 2):
            return x
        bits = _mix(bits + _GOLDEN)


@kernel()
def fill_normal(values: Array, key: np.uint64, first: int) -> None:
    """Writes values `first`, `first + 1`, ... of the stream with this key."""
    origin = key + np.uint64(first) * _GOLDEN
    # Flags are scanned eight at a time, since nearly all are zero.
    words = np.zeros((len(values) + 7) // 8, np.uint64)
    is_outside = words.view(np.uint8)
    for i in range(len(values)):
        layer, x = _candidate(_mix(origin + np.uint64(i) * _GOLDEN))
        values[i] = x
        is_outside[i] = abs(x) >= EDGES[layer + np.uint64(1)]
    for word in range(len(words)):
        if words[word]:
            for i in range(8 * word, 8 * word + 8):
                if is_outside[i]:
                    values[i] = _finish(_mix(origin + np.uint64(i) * _GOLDEN))


@kernel()
def normals_at(key: np.uint64, places: Array) -> Array:
    """The values at these places of the stream with this key."""
    values = np.empty(len(places))
    for i in range(len(places)):
        values[i] = _finish(_mix(key + np.uint64(places[i]) * _GOLDEN))
    return values
