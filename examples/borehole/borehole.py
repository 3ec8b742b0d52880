"""The flow of water through a borehole between two aquifers, in m³ a year."""

from math import log, pi


def flow(
    rw: float, r: float, Tu: float, Hu: float, Tl: float, Hl: float, L: float, Kw: float
) -> float:
    return 2 * pi * Tu * (Hu - Hl) / (log(r / rw) * (1 + Tu / Tl) + 2 * L * Tu / (rw**2 * Kw))
