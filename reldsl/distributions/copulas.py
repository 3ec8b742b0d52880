"""Copulas other than the Gaussian one, as maps between independent and dependent normal scores."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from typing import Protocol

import numpy as np
from scipy.special import log_ndtr, ndtri_exp, spence

from reldsl.distributions.families import FAMILIES, LAST_SCORE
from reldsl.support.arrays import Array

COPULAS = {"Clayton": ("tau",), "Gumbel": ("tau",), "Frank": ("tau",), "Student": ("tau", "df")}
# Near the cube root of the rounding error.
_STEP = 1e-5
# For a difference of such differences. Their cost is in the cube of the number of variables.
_WIDE_STEP, _MOST_DIFFERENCED = 1e-2, 5
# Below this θ the closed form of Frank's τ cancels, and two terms of its series are better.
_SMALL_THETA = 0.02


class Rosenblatt(Protocol):
    """One variable a row. Each row of a result depends on that row and those before it."""

    def scores(self, u: Array) -> Array: ...

    def independent(self, z: Array) -> Array: ...


@dataclass(frozen=True)
class Copula:
    """Exchangeable, so some of its variables have the same copula as all."""

    family: str
    # Kendall's, of each pair.
    tau: float
    df: float | None
    names: tuple[str, ...]

    @cached_property
    def theta(self) -> float:
        """The family's own parameter; for Student, the correlation."""
        match self.family:
            case "Clayton":
                return 2 * self.tau / (1 - self.tau)
            case "Gumbel":
                return 1 / (1 - self.tau)
            case "Frank":
                return float(np.sign(self.tau)) * _frank_theta(abs(self.tau))
        return float(np.sin(np.pi * self.tau / 2))

    @cached_property
    def map(self) -> Rosenblatt:
        if self.df is not None:
            return _Student(self.theta, self.df)
        if self.family == "Gumbel":
            return Gumbel(self.theta)
        if self.family == "Clayton":
            return Clayton(self.theta) if self.tau > 0 else OpposedClayton(self.theta)
        return Frank(self.theta) if self.tau > 0 else _Opposed(Frank(-self.theta))

    def jacobians(self, u: Array) -> Array:
        """For each point, which is a column of u, the slope of each score in each of its rows."""
        count, points = u.shape
        shifts = _STEP * np.eye(count)[:, :, None]
        ahead, behind = (
            self.map.scores((u[:, None] + side * shifts).reshape(count, -1)) for side in (1, -1)
        )
        return ((ahead - behind) / (2 * _STEP)).reshape(count, count, points).transpose(2, 0, 1)

    def log_density_slopes(self, z: Array) -> Array:
        """The log density's slope in each score, at each column of z; NaN if there are too many variables."""
        if len(z) > _MOST_DIFFERENCED:
            return np.full(z.shape, np.nan)
        shifts = _WIDE_STEP * np.eye(len(z))[:, :, None]
        changes = [self._log_density(z + shift) - self._log_density(z - shift) for shift in shifts]
        return np.array(changes) / (2 * _WIDE_STEP)

    def _log_density(self, z: Array) -> Array:
        """Rosenblatt's map is triangular, so its determinant is the product of its diagonal."""
        u, shifts = self.map.independent(z), _STEP * np.eye(len(z))[:, :, None]
        diagonal = [
            self.map.independent(z + shift)[row] - u[row] for row, shift in enumerate(shifts)
        ]
        return (np.log(np.array(diagonal) / _STEP) + (z**2 - u**2) / 2).sum(axis=0)


def _frank_theta(tau: float) -> float:
    from scipy.optimize import brentq

    def tau_of(theta: float) -> float:
        if theta < _SMALL_THETA:
            return theta / 9 - theta**3 / 900
        rest = -np.expm1(-theta)
        debye = (np.pi**2 / 6 + theta * np.log(rest) - spence(rest)) / theta
        return float(1 + 4 * (debye - 1) / theta)

    return float(brentq(lambda theta: tau_of(theta) - tau, 0, 5 / (1 - tau), xtol=1e-300))


class _Opposed:
    """A pair's copula with the second variable turned round. Frank's for -θ is that for θ so turned."""

    _SIGNS = np.array([[1.0], [-1.0]])

    def __init__(self, inner: Rosenblatt) -> None:
        self._inner = inner

    def scores(self, u: Array) -> Array:
        return self._SIGNS * self._inner.scores(self._SIGNS * u)

    def independent(self, z: Array) -> Array:
        return self._SIGNS * self._inner.independent(self._SIGNS * z)


class _Student:
    """Given m others, a Student variable is one with m more degrees of freedom, and as much wider as
    the others lie far out."""

    def __init__(self, correlation: float, df: float) -> None:
        self._correlation, self._df = correlation, df

    def scores(self, u: Array) -> Array:
        return self._mapped(u, is_forward=True)

    def independent(self, z: Array) -> Array:
        return self._mapped(z, is_forward=False)

    def _mapped(self, given: Array, is_forward: bool) -> Array:
        student, rho, df = FAMILIES["StudentT"], self._correlation, self._df
        found, total, squares = given.copy(), np.zeros(given.shape[1]), np.zeros(given.shape[1])
        with np.errstate(all="ignore"):
            for m, row in enumerate(given):
                share = rho / (1 + (m - 1) * rho)
                mean, spread = share * total, np.sqrt(1 - m * rho * share)
                standard = df, 0.0, 1.0
                conditional = df + m, mean, spread * np.sqrt((df + squares) / (df + m))
                first, second = (conditional, standard) if is_forward else (standard, conditional)
                t = student.from_score(row, *first)
                if m:
                    found[m] = student.to_score(t, *second).clip(-LAST_SCORE, LAST_SCORE)
                total, squares = total + t, squares + ((t - mean) / spread) ** 2
        return found


# --- Archimedean copulas C(v) = ψ(Σ t_i), with t_i = ψ⁻¹(v_i), in any number of variables.
# Given m earlier variables whose t sum to s, the next has the distribution ψ⁽ᵐ⁾(s + t) / ψ⁽ᵐ⁾(s).
# Probabilities are kept as their depth -log p, and t and s as logarithms, so both tails stay exact.

_MOST_ITERATIONS = 100
# In log t. Newton's last step is then good to the square of this.
_TOLERANCE = 1e-8
_SMALL_GROWTH = 0.01


class Archimedean(ABC):
    def __init__(self, theta: float) -> None:
        self.theta = theta

    @abstractmethod
    def log_term(self, depth: Array) -> Array:
        """log t of a variable."""

    @abstractmethod
    def depth(self, log_t: Array) -> Array:
        """The inverse of `log_term`."""

    @abstractmethod
    def conditional(self, log_t: Array, log_s: Array, m: int) -> tuple[Array, Array]:
        """The depth of the conditional distribution, and its slope in log t."""

    def scores(self, u: Array) -> Array:
        """Rosenblatt's map from independent normal variables, one a row, to dependent ones."""
        depths, z = _depths(u), u.copy()
        with np.errstate(all="ignore"):
            log_s = self.log_term(depths[0])
            for m in range(1, len(u)):
                log_t = self._solved(depths[m], log_s, m)
                z[m], log_s = ndtri_exp(-self.depth(log_t)), np.logaddexp(log_s, log_t)
        return z.clip(-LAST_SCORE, LAST_SCORE)

    def independent(self, z: Array) -> Array:
        u = z.copy()
        with np.errstate(all="ignore"):
            log_t = self.log_term(_depths(z))
            log_s = np.logaddexp.accumulate(log_t)
            for m in range(1, len(z)):
                u[m] = ndtri_exp(-self.conditional(log_t[m], log_s[m - 1], m)[0])
        return u

    def _solved(self, wanted: Array, log_s: Array, m: int) -> Array:
        """Newton's method on logarithms, within a bracket. Each point stops by itself, so its last
        bit does not depend on the others."""
        log_t = np.minimum(self.log_term(wanted), log_s + np.log(wanted))
        low, high = np.full(len(wanted), -np.inf), np.full(len(wanted), np.inf)
        rows = np.flatnonzero(np.isfinite(log_t))
        for iteration in range(_MOST_ITERATIONS):
            if not len(rows):
                break
            at = log_t[rows]
            depth, slope = self.conditional(at, log_s[rows], m)
            excess = np.log(depth / wanted[rows])
            is_short = excess < 0
            low[rows[is_short]], high[rows[~is_short]] = at[is_short], at[~is_short]
            ahead = at - excess * depth / slope
            is_done = np.abs(ahead - at) <= _TOLERANCE
            stride = 2.0 ** (iteration + 2)
            left, right = np.maximum(low[rows], at - stride), np.minimum(high[rows], at + stride)
            is_inside = is_done | ((left < ahead) & (ahead < right))
            log_t[rows] = np.where(is_inside, ahead, (left + right) / 2)
            rows = rows[~is_done]
        return log_t


def _depths(z: Array) -> Array:
    return -log_ndtr(z.clip(-LAST_SCORE, LAST_SCORE))


def _softplus(x: Array) -> Array:
    return np.logaddexp(0.0, x)


def _log_expm1(x: Array) -> Array:
    return x + np.log(-np.expm1(-x))


def _log_one_less(x: Array) -> Array:
    """log(1 - e⁻ˣ)."""
    return np.where(x < np.log(2), np.log(-np.expm1(-x)), np.log1p(-np.exp(-x)))


class Clayton(Archimedean):
    """ψ(t) = (1 + t)^(-1/θ), for θ > 0."""

    def log_term(self, depth: Array) -> Array:
        return _log_expm1(self.theta * depth)

    def depth(self, log_t: Array) -> Array:
        return _softplus(log_t) / self.theta

    def conditional(self, log_t: Array, log_s: Array, m: int) -> tuple[Array, Array]:
        power, ratio = 1 / self.theta + m, log_t - _softplus(log_s)
        return power * _softplus(ratio), power * np.exp(-_softplus(-ratio))

    def _solved(self, wanted: Array, log_s: Array, m: int) -> Array:
        return _softplus(log_s) + _log_expm1(wanted / (1 / self.theta + m))


class OpposedClayton:
    """Clayton's for -1 < θ < 0, of pairs only: v₂^a = 1 - v₁^a (1 - w^(a/(1-a))), with a = -θ."""

    def __init__(self, theta: float) -> None:
        self.theta = theta

    def scores(self, u: Array) -> Array:
        a, (first, wanted) = -self.theta, _depths(u)
        with np.errstate(all="ignore"):
            depth = -_log_one_less(a * first - _log_one_less(wanted * a / (1 - a))) / a
        return np.array([u[0], ndtri_exp(-depth).clip(-LAST_SCORE, LAST_SCORE)])

    def independent(self, z: Array) -> Array:
        a, (first, second) = -self.theta, _depths(z)
        with np.errstate(all="ignore"):
            depth = -_log_one_less(-a * first - _log_one_less(a * second)) * (1 - a) / a
        return np.array([z[0], ndtri_exp(-depth)])


def _growth(coefficients: Array, log_x: Array, step: Array) -> tuple[Array, Array]:
    """For a polynomial P with these log coefficients, log(P(x eˢ) / P(x)) and its slope in s."""
    if len(coefficients) == 1:
        return np.zeros_like(step), np.zeros_like(step)
    degrees = np.arange(len(coefficients))[:, None]
    shares = coefficients[:, None] + degrees * log_x
    shares -= _log_sum(shares)
    moved = shares + degrees * step
    growth = _log_sum(moved)
    slope = _in_order(degrees * np.exp(moved - growth))
    # A small growth would be lost in the rounding of that sum.
    if (near := np.flatnonzero(np.abs(step) * len(degrees) < _SMALL_GROWTH)).size:
        changes = np.exp(shares[:, near]) * np.expm1(degrees * step[near])
        growth[near] = np.log1p(_in_order(changes))
    return growth, slope


def _in_order(terms: Array) -> Array:
    """NumPy's own sum depends on the number of points."""
    return reduce(np.add, terms)


def _log_sum(logs: Array) -> Array:
    largest = logs.max(axis=0)
    return largest + np.log(_in_order(np.exp(logs - largest)))


@cache
def _gumbel_polynomial(alpha: float, m: int) -> Array:
    """|ψ⁽ᵐ⁾(t)| = ψ(t) t⁻ᵐ x P(x), with x = t^α. The logarithms of P's coefficients."""
    if m == 1:
        return np.zeros(1)
    last = _gumbel_polynomial(alpha, m - 1)
    kept = last + np.log(m - 1 - alpha * np.arange(1, m))
    return np.logaddexp(np.append(kept, -np.inf), np.append(-np.inf, last + np.log(alpha)))


class Gumbel(Archimedean):
    """ψ(t) = exp(-t^(1/θ)), for θ > 1."""

    def log_term(self, depth: Array) -> Array:
        return self.theta * np.log(depth)

    def depth(self, log_t: Array) -> Array:
        return np.exp(log_t / self.theta)

    def conditional(self, log_t: Array, log_s: Array, m: int) -> tuple[Array, Array]:
        alpha, widening = 1 / self.theta, _softplus(log_t - log_s)
        log_x, step = alpha * log_s, alpha * widening
        growth, rate = _growth(_gumbel_polynomial(alpha, m), log_x, step)
        depth = np.exp(log_x + _log_expm1(step)) + (m - alpha) * widening - growth
        slope = alpha * (np.exp(log_x + step) - rate) + m - alpha
        return depth, slope * -np.expm1(-widening)


@cache
def _eulerian(n: int) -> Array:
    """The logarithms of the Eulerian numbers, by which Li₋ₙ(w) = w A(w) / (1 - w)ⁿ⁺¹."""
    if n <= 1:
        return np.zeros(1)
    kept = _eulerian(n - 1) + np.log(np.arange(1, n))
    return np.logaddexp(np.append(kept, -np.inf), np.append(-np.inf, kept[::-1]))


class Frank(Archimedean):
    """ψ(t) = -log(1 - w) / θ with w = (1 - e^-θ) e⁻ᵗ, for θ > 0. Then |ψ⁽ᵐ⁾| is Li₁₋ₘ(w) / θ."""

    def __init__(self, theta: float) -> None:
        super().__init__(theta)
        self._least = -float(_log_one_less(np.array(theta)))

    def log_term(self, depth: Array) -> Array:
        below, above = np.exp(-depth), -np.expm1(-depth)
        # The logarithm of (e^(-θv) - e^-θ) / (1 - e^(-θv)), which is eᵗ - 1.
        excess = _log_one_less(self.theta * above) - _log_expm1(self.theta * below)
        return np.log(_softplus(excess))

    def depth(self, log_t: Array) -> Array:
        t = np.exp(log_t)
        below = -_log_one_less(self._least + t) / self.theta
        above = _softplus(_log_expm1(np.array(self.theta)) + _log_one_less(t)) / self.theta
        return np.where(below < 0.5, -np.log(below), -np.log1p(-above))

    def conditional(self, log_t: Array, log_s: Array, m: int) -> tuple[Array, Array]:
        t, minus_log_w = np.exp(log_t), self._least + np.exp(log_s)
        growth, rate = _growth(_eulerian(m - 1), -minus_log_w, -t)
        depth = t + m * _softplus(_log_one_less(t) - _log_expm1(minus_log_w)) - growth
        return depth, t * (1 + rate + m / np.expm1(minus_log_w + t))
