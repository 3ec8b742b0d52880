"""Distribution families as maps between a standard normal score z and the variable x.

Each map works from the nearer tail, in log space where needed, so it stays exact far out.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special as sp

from reldsl.support.arrays import Array

# Beyond this score Φ(-z) underflows.
LAST_SCORE = 37.0
# It stands for an infinite score, which must still give a finite value.
_HUGE_SCORE = 1e4


@dataclass(frozen=True)
class Family:
    name: str
    parameters: tuple[str, ...]
    from_score: Callable[..., Array]
    to_score: Callable[..., Array]
    # Moments of this order and above are infinite.
    tail_index: Callable[..., Array | float] = lambda *_: np.inf
    # Whether that goes for the lower tail too.
    is_two_sided: bool = False
    # From a range and the parameters, the values at which the map has a kink or a step.
    knots: Callable[..., Array] | None = None
    is_discrete: bool = False
    # Of listed values. A rare one between likely ones is lost in the difference of two scores.
    weights_of: Callable[[Array], Array] | None = None
    is_whole: bool = False
    # Moments count the distribution up to this score.
    reach: float = LAST_SCORE
    # Of a family that is made for one declaration, and so has no parameters to show.
    in_words: str = ""


def _lognormal_from(z: Array, mu: Array, sigma: Array) -> Array:
    """The lognormal map, computed in place, which saves a third of the time on a long field."""
    logs = np.asarray(mu + sigma * z)
    return np.exp(logs, out=logs)


def _exponential_from(z: Array) -> Array:
    """-log Φ(-z): the unit exponential variable with score z. log_ndtr is three times slower."""
    tail = sp.ndtr(np.maximum(-z, -LAST_SCORE))
    e = np.negative(np.log(tail, out=tail), out=tail)
    if (is_far := z < -3).any():
        e[is_far] = -np.log1p(-sp.ndtr(np.maximum(z[is_far], -LAST_SCORE)))
    # The greatest of a small part of one draw gets this far.
    if (is_beyond := z > LAST_SCORE).any():
        e[is_beyond] = -sp.log_ndtr(-np.minimum(z[is_beyond], _HUGE_SCORE))
    return e


def _log_exponential_from(z: Array) -> Array:
    logs = np.log(_exponential_from(z))
    if (is_beyond := z < -LAST_SCORE).any():
        logs[is_beyond] = sp.log_ndtr(np.maximum(z[is_beyond], -_HUGE_SCORE))
    return logs


def _log_exponential_to(logs: Array) -> Array:
    z = _exponential_to(np.exp(logs))
    is_beyond = logs < -(LAST_SCORE**2) / 2
    return np.where(is_beyond, sp.ndtri_exp(np.minimum(logs, 0)), z) if is_beyond.any() else z


def _exponential_to(e: Array) -> Array:
    return -sp.ndtri_exp(-np.maximum(e, 0.0))


def _by_tail(
    z: Array, lower: Callable[..., Array], upper: Callable[..., Array], *p: Array
) -> Array:
    """Apply each tail's quantile function only where it is needed: they are slow."""
    z, *parameters = np.broadcast_arrays(z, *p)
    x = np.empty(z.shape)
    for side, quantile in ((z <= 0, lower), (~(z <= 0), upper)):
        tail = sp.ndtr(-np.minimum(np.abs(z[side]), LAST_SCORE))
        x[side] = quantile(*(parameter[side] for parameter in parameters), tail)
    return x


def score_of(below: Array, above: Array) -> Array:
    """The score with these two tail probabilities."""
    return np.where(below < above, sp.ndtri(below), -sp.ndtri(above))


def _uniform_from(z: Array, lower: Array, upper: Array) -> Array:
    part = (upper - lower) * sp.ndtr(-np.abs(z))
    return np.where(z < 0, lower + part, upper - part)


def _shares(x: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    return np.clip((x - lower) / (upper - lower), 0, 1), np.clip(
        (upper - x) / (upper - lower), 0, 1
    )


def _beta_from(z: Array, a: Array, b: Array, lower: Array, upper: Array) -> Array:
    return lower + (upper - lower) * _by_tail(z, sp.betaincinv, sp.betainccinv, a, b)


def _beta_to(x: Array, a: Array, b: Array, lower: Array, upper: Array) -> Array:
    left, right = _shares(x, lower, upper)
    return score_of(sp.betainc(a, b, left), sp.betainc(b, a, right))


def _triangular_from(z: Array, lower: Array, mode: Array, upper: Array) -> Array:
    width, below, above = upper - lower, sp.ndtr(z), sp.ndtr(-z)
    rising = lower + np.sqrt(below * width * (mode - lower))
    falling = upper - np.sqrt(above * width * (upper - mode))
    return np.where(below * width <= mode - lower, rising, falling)


def _triangular_to(x: Array, lower: Array, mode: Array, upper: Array) -> Array:
    left, right = _shares(x, lower, upper)
    peak = (mode - lower) / (upper - lower)
    rising = sp.ndtri(left**2 / np.maximum(peak, 1e-300))
    falling = -sp.ndtri(right**2 / np.maximum(1 - peak, 1e-300))
    return np.where(left <= peak, rising, falling)


def _gev_from(z: Array, loc: Array, scale: Array, shape: Array) -> Array:
    gumbel = -_log_exponential_from(-z)
    return loc + scale * gumbel * sp.exprel(shape * gumbel)


def _gev_to(x: Array, loc: Array, scale: Array, shape: Array) -> Array:
    y = (x - loc) / scale
    gumbel = np.where(shape == 0, y, np.log1p(np.maximum(shape * y, -1)) / shape)
    return -_log_exponential_to(-gumbel)


def _pareto_from(z: Array, loc: Array, scale: Array, shape: Array) -> Array:
    e = _exponential_from(z)
    return loc + scale * e * sp.exprel(shape * e)


def _pareto_to(x: Array, loc: Array, scale: Array, shape: Array) -> Array:
    y = np.maximum((x - loc) / scale, 0)
    return _exponential_to(np.where(shape == 0, y, np.log1p(np.maximum(shape * y, -1)) / shape))


def _gamma_to(x: Array, shape: Array, scale: Array) -> Array:
    y = np.maximum(x / scale, 0)
    return score_of(sp.gammainc(shape, y), sp.gammaincc(shape, y))


def _student_from(z: Array, df: Array, loc: Array, scale: Array) -> Array:
    tail = sp.ndtr(-np.minimum(np.abs(z), LAST_SCORE))
    tail, df = np.broadcast_arrays(tail, df)
    t, is_near = np.empty(tail.shape), tail > 1e-3
    t[is_near] = -sp.stdtrit(df[is_near], tail[is_near])
    share = sp.betaincinv(df[~is_near] / 2, 0.5, 2 * tail[~is_near])
    t[~is_near] = np.sqrt(df[~is_near] * (1 - share) / share)
    return loc + scale * np.sign(z) * t


def _student_to(x: Array, df: Array, loc: Array, scale: Array) -> Array:
    t = (x - loc) / scale
    z = sp.ndtri(sp.stdtr(df, -np.abs(t)))
    return np.where(t < 0, z, -z)


_LOC_SCALE = ("loc", "scale")
_SHAPE_SCALE_LOC = ("shape", "scale", "loc")
_ALL = (
    Family("Normal", ("mean", "std"), lambda z, m, s: m + s * z, lambda x, m, s: (x - m) / s),
    Family(
        "LogNormal",
        ("mu_log", "sigma_log"),
        _lognormal_from,
        lambda x, m, s: (np.log(np.maximum(x, 0)) - m) / s,
    ),
    Family(
        "Gumbel",
        _LOC_SCALE,
        lambda z, m, s: m - s * _log_exponential_from(-z),
        lambda x, m, s: -_log_exponential_to((m - x) / s),
    ),
    Family(
        "GumbelMin",
        _LOC_SCALE,
        lambda z, m, s: m + s * _log_exponential_from(z),
        lambda x, m, s: _log_exponential_to((x - m) / s),
    ),
    Family(
        "Weibull",
        _SHAPE_SCALE_LOC,
        lambda z, k, s, m: m + s * _exponential_from(z) ** (1 / k),
        lambda x, k, s, m: _exponential_to(np.maximum((x - m) / s, 0) ** k),
    ),
    Family(
        "Frechet",
        _SHAPE_SCALE_LOC,
        lambda z, k, s, m: m + s * _exponential_from(-z) ** (-1 / k),
        lambda x, k, s, m: -_exponential_to(np.maximum((x - m) / s, 0) ** -k),
        lambda k, s, m: k,
    ),
    Family(
        "Gamma",
        ("shape", "scale"),
        lambda z, k, s: s * _by_tail(z, sp.gammaincinv, sp.gammainccinv, k),
        _gamma_to,
    ),
    Family(
        "Exponential",
        ("rate",),
        lambda z, rate: _exponential_from(z) / rate,
        lambda x, rate: _exponential_to(x * rate),
    ),
    Family("Uniform", ("lower", "upper"), _uniform_from, lambda *p: score_of(*_shares(*p))),
    Family("Beta", ("a", "b", "lower", "upper"), _beta_from, _beta_to),
    Family(
        "Triangular",
        ("lower", "mode", "upper"),
        _triangular_from,
        _triangular_to,
        knots=lambda low, high, lower, mode, upper: mode,
    ),
    Family(
        "GEV",
        ("loc", "scale", "shape"),
        _gev_from,
        _gev_to,
        lambda m, s, k: 1 / np.maximum(k, 1e-300),
    ),
    Family(
        "GeneralizedPareto",
        ("loc", "scale", "shape"),
        _pareto_from,
        _pareto_to,
        lambda m, s, k: 1 / np.maximum(k, 1e-300),
    ),
    Family(
        "Rayleigh",
        ("scale",),
        lambda z, s: s * np.sqrt(2 * _exponential_from(z)),
        lambda x, s: _exponential_to(np.maximum(x / s, 0) ** 2 / 2),
    ),
    Family(
        "StudentT", ("df", "loc", "scale"), _student_from, _student_to, lambda df, m, s: df, True
    ),
)
FAMILIES = {family.name: family for family in _ALL}


def along_line(x: Array, xs: Array, ys: Array) -> Array:
    """Linear between the points, and beyond them with the last slope. `xs` must rise."""
    piece = np.searchsorted(xs[1:-1], x)
    return ys[piece] + (x - xs[piece]) * (np.diff(ys) / np.diff(xs))[piece]


def tabulated(values: Array, scores: Array) -> Family:
    """Both must rise."""
    return Family(
        "Tabulated",
        (),
        lambda z: along_line(z, scores, values),
        lambda x: along_line(x, values, scores),
        knots=lambda low, high: values,
        in_words=f"{len(values)} points from {values[0]:.4g} to {values[-1]:.4g}",
    )


def measured_tail_index(
    from_score: Callable[[Array], Array], reach: float, largest: float = np.inf
) -> float:
    """The power with which the heavier tail falls off at this score; 0 if it has got to the `largest` value."""
    scores = np.array([reach - 0.5, reach])
    with np.errstate(all="ignore"):
        far = np.abs(from_score(np.array([-scores, scores])) - from_score(np.zeros(1)))
        if far.max() >= largest:
            return 0.0
        powers = -np.diff(sp.log_ndtr(-scores)) / np.diff(np.log(far))
    return float(powers.min(initial=np.inf, where=powers > 0))
