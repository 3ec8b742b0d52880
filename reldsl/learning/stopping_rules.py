"""Stopping rules. Each is a pure function of what was measured at the iterations so far.

The equations are those of the papers that docs/published.md lists, by their methods' names.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from reldsl.support.arrays import Array

# TIMSE over pf must fall to this part of its greatest value (k-TIMSER eq. 38, static problems).
_TIMSE_FALL = 1e-2
# The paper's ratios do not exist where no representative point can fail. A first fit often thinks
# so and is wrong; after this many iterations in a row, more runs would not change it.
_EMPTY_ITERATIONS = 5
# A run is near the boundary if its margin is below this times the slope (CFAK-MCS eq. 18).
_NEAR_BOUNDARY = 0.1


@dataclass(frozen=True)
class StoppingRule:
    # From candidates to whatever `holds` needs of them.
    measure: Callable[[Any], Any]
    # From those measures, the latest last. By default each is a verdict already.
    holds: Callable[[Sequence[Any]], bool] = lambda verdicts: verdicts[-1]


def at_most(tolerance: float, times: int = 1) -> Callable[[Sequence[float]], bool]:
    """This many times in a row. Twice is AK-PDEMi's eq. 24."""
    return lambda values: len(values) >= times and all(v <= tolerance for v in values[-times:])


class TimseMeasure(NamedTuple):
    timse: float
    pf: float
    # With the margin at its mean + 1.96 σ, and at its mean - 1.96 σ.
    lowest_pf: float
    highest_pf: float


def hybrid_criterion(measures: Sequence[TimseMeasure], tolerance: float, band: float) -> bool:
    """TIMSE and the band of pf, each over pf, are both small (k-TIMSER eqs. 38 to 40)."""
    last = measures[-1]
    if not last.pf:
        recent = measures[-_EMPTY_ITERATIONS:]
        return len(recent) == _EMPTY_ITERATIONS and not any(m.highest_pf for m in recent)
    greatest = max(m.timse / m.pf for m in measures if m.pf)
    return (
        last.timse / last.pf <= min(tolerance, _TIMSE_FALL * greatest)
        and abs(last.highest_pf - last.lowest_pf) / last.pf <= band
    )


def has_settled(estimates: Sequence[float], tolerance: float) -> bool:
    """pf has changed by at most this part of itself, twice in a row (AK-PDEMi eq. 27)."""
    last = np.array(estimates[-3:])
    return len(last) == 3 and bool((np.abs(np.diff(last)) <= tolerance * last[:-1]).all())


def is_stable(estimates: Sequence[float], tolerance: float, window: int) -> bool:
    """The last `window` estimates are all this near their mean (AGPC-IS eq. 35)."""
    last = np.array(estimates[-window:])
    return len(last) == window and bool(last.any() and _drifts(last).max() <= tolerance)


class NoisyEstimate(NamedTuple):
    runs: int
    pf: float
    cov: float


def is_stable_beyond_noise(history: Sequence[NoisyEstimate], tolerance: float, window: int) -> bool:
    """Whether pf was stable over the last `window` runs, however many iterations they took. Two of an
    estimate's own standard errors are no sign of instability."""
    runs, estimates, noise = np.array(history).T
    first = int(np.searchsorted(runs, runs[-1] - window + 1, side="right")) - 1
    return first >= 0 and bool((_drifts(estimates[first:]) - 2 * noise[first:]).max() <= tolerance)


def _drifts(estimates: Array) -> Array:
    return np.abs(estimates / estimates.mean() - 1)


def has_reached_boundary(margins: Array, slopes: Array) -> bool:
    """Some run is near the boundary or beyond it (CFAK-MCS eq. 18)."""
    return bool((margins < _NEAR_BOUNDARY * slopes).any())
