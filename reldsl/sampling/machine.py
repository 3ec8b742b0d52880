"""Draws normal numbers, maps them and computes a margin in one compiled pass, without the GIL.

It runs a `Bytecode` on two thousand points at a time, which stay in the cache, and each
instruction is one SIMD loop over them. It is compiled once, and then serves every model.
"""

import math

import numpy as np

from reldsl.distributions import score_tables
from reldsl.distributions.score_tables import ORIGIN, PIECES_A_UNIT
from reldsl.problem import bytecode
from reldsl.problem.bytecode import Code
from reldsl.sampling import ziggurat
from reldsl.sampling.ziggurat import fill_normal
from reldsl.support import arrays, simd
from reldsl.support.arrays import TIE, Array
from reldsl.support.jit import kernel

# Points at a time: enough to hide the cost of choosing an instruction's loop. It is no power of two, at
# which registers would share their places in the cache.
LANES = 2040
_SMALLEST_NORMAL = float(np.finfo(float).tiny)


@kernel(built_on=(arrays, bytecode, score_tables, simd, ziggurat), error_model="numpy")
def fill_margins(
    margins: Array,
    key: np.uint64,
    first: int,
    stride: int,
    instructions: Array,
    numbers: Array,
    tables: Array,
    registers: Array,
) -> tuple[int, int]:
    """Dimension k of point i is value `first + k · stride + i` of the stream with this key. Returns how
    many of the margins are ≤ 0, and how many are NaN."""
    failures, left = np.int64(0), np.int64(0)
    for start in range(0, len(margins), registers.shape[1]):
        count = min(registers.shape[1], len(margins) - start)
        for step in range(len(instructions)):
            code, p, q = instructions[step, 0], numbers[step, 0], numbers[step, 1]
            x, a = registers[instructions[step, 1]], registers[instructions[step, 2]]
            b, c = registers[instructions[step, 3]], registers[instructions[step, 4]]
            if code == Code.NORMAL:
                fill_normal(x[:count], key, first + int(p) * stride + start)
            elif code == Code.TABLE:
                cubics = tables[int(p)]
                for i in range(count):
                    place = a[i] * PIECES_A_UNIT
                    piece = np.floor(place)
                    t, row = place - piece, np.uint64(min(max(piece + ORIGIN, 0), 2 * ORIGIN - 1))
                    high = cubics[row, 0] * t + cubics[row, 1]
                    x[i] = (high * t + cubics[row, 2]) * t + cubics[row, 3]
            elif code == Code.CONSTANT:
                for i in range(count):
                    x[i] = p
            elif code == Code.AFFINE:
                for i in range(count):
                    x[i] = p * a[i] + q
            elif code == Code.ADD:
                for i in range(count):
                    x[i] = a[i] + p * b[i]
            elif code == Code.MULTIPLY:
                for i in range(count):
                    x[i] = a[i] * b[i]
            elif code == Code.DIVIDE:
                for i in range(count):
                    # NumPy's zero may have the other sign.
                    x[i] = a[i] / b[i] if b[i] != 0 else np.nan
            elif code == Code.MIN:
                for i in range(count):
                    x[i] = a[i] if (a[i] < b[i]) | (a[i] != a[i]) else b[i]
            elif code == Code.MAX:
                for i in range(count):
                    x[i] = a[i] if (a[i] > b[i]) | (a[i] != a[i]) else b[i]
            elif code == Code.ABS:
                for i in range(count):
                    x[i] = abs(a[i])
            elif code == Code.SQRT:
                for i in range(count):
                    x[i] = np.sqrt(a[i])
            elif code == Code.EXP:
                for i in range(count):
                    x[i] = simd.exp(a[i]) if abs(a[i]) < simd.LARGEST_EXPONENT else np.nan
            elif code == Code.LOG:
                for i in range(count):
                    is_usual = (a[i] >= _SMALLEST_NORMAL) & (a[i] < np.inf)
                    x[i] = simd.log(a[i]) if is_usual else np.nan
            elif code == Code.UNTIE:
                for i in range(count):
                    x[i] = 0.0 if abs(a[i]) < TIE * max(abs(b[i]), abs(c[i])) else a[i]
            elif code == Code.IS_NEGATIVE:
                for i in range(count):
                    x[i] = np.float64(a[i] < 0) if a[i] == a[i] else np.nan
            elif code == Code.CHOOSE:
                for i in range(count):
                    # Both are read first, which leaves a choice without a branch.
                    then, otherwise = b[i], c[i]
                    chosen = then if a[i] == 1 else otherwise
                    x[i] = chosen if a[i] == a[i] else np.nan
            else:
                for i in range(count):
                    x[i] = _by_the_library(code, a[i])
        result = registers[instructions[-1, 1]]
        part = margins[start : start + count]
        for i in range(count):
            part[i] = result[i]
            failures += np.int64(result[i] <= 0)
            left += np.int64(result[i] != result[i])
    return int(failures), int(left)


@kernel(built_on=(bytecode,), error_model="numpy")
def _by_the_library(code: int, a: float) -> float:
    if code == Code.SIN:
        return math.sin(a)
    if code == Code.COS:
        return math.cos(a)
    if code == Code.TAN:
        return math.tan(a)
    return math.atan(a) if code == Code.ATAN else math.tanh(a)
