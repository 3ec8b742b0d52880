"""The conditional failure probability curve of RASA, and the sizes of its subsets."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from reldsl.numerics.arrays import Array

# The curve is 0 and 1 to rounding this many deviations beyond every point.
_BRACKET = 9.0
# The values of p₀ that eq. 25 chooses among, with the fewest subsets first.
_P0_GRID = np.arange(10, 91) / 100


def curve_at(mean: Array, std: Array, threshold: float) -> tuple[float, float]:
    """The share of points below the threshold, and its standard deviation (eqs. 46 and 47)."""
    chances = ndtr((threshold - mean) / std)
    return float(chances.mean()), float(np.sqrt(chances @ (1 - chances)) / len(mean))


def curve_cov(mean: Array, std: Array, threshold: float) -> float:
    """Γ, which ends the learning of a threshold (eq. 63)."""
    share, deviation = curve_at(mean, std, threshold)
    return deviation / share if share else 0.0


def threshold_for(mean: Array, std: Array, p0: float) -> float:
    """Where the curve is p₀ (eq. 51)."""
    low, high = float((mean - _BRACKET * std).min()), float((mean + _BRACKET * std).max())
    if low == high:
        return low
    return brentq(lambda t: curve_at(mean, std, t)[0] - p0, low, high, xtol=1e-13 * (high - low))


def subset_cov(shares: Array, size: int) -> float:
    """With independent points in each subset (eq. 27)."""
    return float(np.sqrt(((1 - shares) / (size * shares)).sum())) if shares.all() else np.inf


def planned_shares(pf: float, p0: float) -> Array:
    """p₀ for each subset but the last (eqs. 22 and 23)."""
    count = max(1, int(np.ceil(np.log(pf) / np.log(p0))))
    return np.append(np.full(count - 1, p0), pf / p0 ** (count - 1))


def needed_size(shares: Array, cov: float) -> int:
    """Eq. 19."""
    return int(np.ceil((subset_cov(shares, 1) / cov) ** 2))


def best_p0(pf: float, size: int, cov: float) -> float:
    """The one with the fewest subsets that reaches this c.o.v. (eq. 25), or else the one that comes
    nearest (eq. 24)."""
    covs = np.array([subset_cov(planned_shares(pf, p0), size) for p0 in _P0_GRID])
    return float(_P0_GRID[(covs <= cov).argmax() if covs.min() <= cov else covs.argmin()])
