"""Made-up models with observations whose updated pf is known exactly."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, optimize, stats
from scipy.special import ndtr, ndtri

Array = np.ndarray


class Updated(NamedTuple):
    text: str
    pf: float
    simulators: dict[str, Callable[..., Any]] = {}  # noqa: RUF012


def _list(values: Any) -> str:
    return str(np.asarray(values, float).tolist())


def _target(rng: np.random.Generator) -> float:
    return float(ndtr(-rng.uniform(1.5, 4.8)))


def _count(rng: np.random.Generator) -> int:
    return int(rng.choice([1, 3, 10, 30, 100]))


def normal_mean(rng: np.random.Generator) -> Updated:
    """Tests of a strength whose mean is unsure; half the time in logarithms."""
    count, spread, scatter, pf = (
        _count(rng),
        rng.uniform(0.05, 0.3),
        rng.uniform(0.02, 0.2),
        _target(rng),
    )
    values = rng.normal(rng.normal(3, spread), scatter, count)
    variance = 1 / (spread**-2 + count / scatter**2)
    mean = variance * (3 / spread**2 + values.sum() / scatter**2)
    limit, family = (
        mean + ndtri(pf) * np.hypot(variance**0.5, scatter),
        f"Normal(mean = mu, std = {scatter})",
    )
    if rng.random() < 0.5:
        values, limit = np.exp(values), np.exp(limit)
        family = f"LogNormal(mu_log = mu, sigma_log = {scatter})"
    text = (
        f"mu ~ Normal(mean = 3, std = {spread})\nR ~ {family}\nobserve {_list(values)} ~ {family}\n"
    )
    return Updated(f"{text}limit g fails when R <= {limit}", pf)


def normal_gamma(rng: np.random.Generator) -> Updated:
    """Its scatter is unsure too, so the strength has Student's heavy tail."""
    count, shape, weight, pf = _count(rng), rng.uniform(2, 6), rng.uniform(0.3, 3), _target(rng)
    values = rng.normal(10 + rng.normal(0, weight**-0.5), 1, count)
    rate = (
        shape + count * (values.var() + weight * (values.mean() - 10) ** 2 / (weight + count)) / 2
    )
    after, centre = shape + count / 2, (10 * weight + values.sum()) / (weight + count)
    limit = stats.t.ppf(pf, 2 * after, centre, np.sqrt(rate / after * (1 + 1 / (weight + count))))
    text = f"""tau ~ Gamma(shape = {shape}, scale = {1 / shape})
        mu ~ Normal(mean = 10, std = 1 / sqrt({weight} * tau))
        R ~ Normal(mean = mu, std = 1 / sqrt(tau))
        observe {_list(values)} ~ Normal(mean = mu, std = 1 / sqrt(tau))
        limit g fails when R <= {limit}"""
    return Updated(text, pf)


def gamma_rate(rng: np.random.Generator) -> Updated:
    """A rate, after counts of events or after lifetimes."""
    count, shape, pf = _count(rng), rng.uniform(1, 8), _target(rng)
    rate = rng.gamma(shape)
    if rng.random() < 0.5:
        values, family = rng.poisson(rate, count), "Poisson(mean = rate)"
        limit = stats.gamma.isf(pf, shape + values.sum(), scale=1 / (1 + count))
    else:
        values, family = rng.exponential(1 / rate, count), "Exponential(rate = rate)"
        limit = stats.gamma.isf(pf, shape + count, scale=1 / (1 + values.sum()))
    text = f"rate ~ Gamma(shape = {shape}, scale = 1)\nobserve {_list(values)} ~ {family}\n"
    return Updated(f"{text}limit g fails when rate >= {limit}", pf)


def beta_binomial(rng: np.random.Generator) -> Updated:
    """The share of faulty welds, after some were inspected."""
    count, a, b, pf = 10 * _count(rng), rng.uniform(1, 3), rng.uniform(5, 30), _target(rng)
    found = rng.binomial(count, rng.beta(a, b))
    text = f"""share ~ Beta(a = {a}, b = {b}, lower = 0, upper = 1)
        observe {found} ~ Binomial(n = {count}, p = share)
        limit g fails when share >= {stats.beta.isf(pf, a + found, b + count - found)}"""
    return Updated(text, pf)


def _given(a: float, b: float, rho: float) -> float:
    """P(U ≥ a | V ≥ b) of two standard normal variables."""

    def density(v: float) -> float:
        return stats.norm.pdf(v) * ndtr((rho * v - a) / np.sqrt(1 - rho**2)) / ndtr(-b)

    return integrate.quad(density, b, b + 14, epsabs=0, points=[b + 0.3, b + 1, b + 3])[0]


def _linear(
    rng: np.random.Generator, dimension: int, measured: int, has_condition: bool
) -> tuple[Array, Callable[[list[str]], str], float]:
    """Rows of a limit, a condition and measured quantities; the statements, given their names; and pf."""
    rows = rng.standard_normal((2 + measured, dimension))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    truth, noise, repeats = (
        rng.standard_normal(dimension),
        10 ** rng.uniform(-1.5, 0),
        max(_count(rng) // max(measured, 1), 1),
    )
    values = rng.normal((rows[2:] @ truth)[:, None], noise, (measured, repeats))
    covariance = np.linalg.inv(np.eye(dimension) + repeats * rows[2:].T @ rows[2:] / noise**2)
    means, joint = (
        rows[:2] @ covariance @ rows[2:].T @ values.sum(axis=1) / noise**2,
        rows[:2] @ covariance @ rows[:2].T,
    )
    spreads, pf = np.sqrt(joint.diagonal()), _target(rng)
    a, b = -ndtri(pf), rng.choice([-1.0, 1.0, 3.1, 4.75]) if not measured else rng.uniform(-1, 2)
    if has_condition:
        rho = joint[0, 1] / spreads.prod()
        a = optimize.brentq(lambda own: _given(own, b, rho) - pf, -12, 12, xtol=1e-10)

    def statements(names: list[str]) -> str:
        lines = [
            f"observe {_list(own)} ~ Normal(mean = {name}, std = {noise})"
            for name, own in zip(names[2:], values, strict=True)
        ]
        lines += [f"observe {names[1]} >= {means[1] + b * spreads[1]}"] * has_condition
        return "\n".join([*lines, f"limit g fails when {names[0]} >= {means[0] + a * spreads[0]}"])

    return rows, statements, pf


def _as_formula(rng: np.random.Generator, measured: int, has_condition: bool) -> Updated:
    dimension = max(int(rng.choice([2, 5, 20, 60])), min(measured + 2, 20))
    rows, statements, pf = _linear(rng, dimension, measured, has_condition)
    names = [f"dot({_list(row)}, X)" for row in rows]
    return Updated(f"X[{dimension}] ~ Normal(mean = 0, std = 1)\n{statements(names)}", pf)


def linear_condition(rng: np.random.Generator) -> Updated:
    """Its evidence has a probability from 0.84 down to 1e-6."""
    return _as_formula(rng, 0, has_condition=True)


def linear_measured(rng: np.random.Generator) -> Updated:
    return _as_formula(rng, int(rng.choice([1, 3, 10, 30])), has_condition=False)


def linear_both(rng: np.random.Generator) -> Updated:
    return _as_formula(rng, int(rng.choice([1, 3, 10])), has_condition=True)


def measured_field(rng: np.random.Generator) -> Updated:
    """A thickness along a member, read at some points; the limit is on a stretch's mean."""
    size, length, noise, pf = 120, rng.uniform(8, 40), rng.uniform(0.03, 0.5), _target(rng)
    x, read = np.arange(size), np.sort(rng.choice(size, _count(rng), replace=False))
    prior = np.exp(-(((x[:, None] - x) / length) ** 2))
    observed = prior[np.ix_(read, read)] + noise**2 * np.eye(len(read))
    values, first = np.linalg.cholesky(observed) @ rng.standard_normal(len(read)), rng.integers(100)
    gain, stretch = np.linalg.solve(observed, prior[read]).T, ((first <= x) & (x < first + 20)) / 20
    spread = np.sqrt(stretch @ (prior - gain @ prior[read]) @ stretch)
    limit = stretch @ gain @ values + ndtri(pf) * spread
    text = f"""t[{size}] ~ Normal(mean = 0, std = 1)
        correlation(t) = squared_exponential(range(0, {size - 1}), length = {length})
        observe {_list(values)} ~ Normal(mean = interp({_list(read)}, range(0, {size - 1}), t), std = {noise})
        limit g fails when mean(t[{first + 1}:{first + 20}]) <= {limit}"""
    return Updated(text, pf)


def simulated(rng: np.random.Generator) -> Updated:
    """A linear problem behind a simulator that bends each quantity, and formulas that bend it back."""
    dimension, measured = int(rng.integers(3, 9)), int(rng.integers(3))
    rows, statements, pf = _linear(rng, dimension, measured, not measured or rng.random() < 0.5)
    others = rng.integers(dimension, size=len(rows))

    def outputs(X: Array) -> Array:
        return np.tanh(0.15 * rows @ X) * (3 + np.sin(0.3 * X[others]))

    shares = [f"y[{row + 1}] / (3 + sin(0.3 * X[{other + 1}]))" for row, other in enumerate(others)]
    shares = [f"max(min({own}, 0.999), -0.999)" for own in shares]
    names = [f"log((1 + {own}) / (1 - {own})) / 0.3" for own in shares]
    text = f"X[{dimension}] ~ Normal(mean = 0, std = 1)\n"
    text += f"simulator sim {{ inputs = [X], outputs = [y[{len(rows)}]] }}\n"
    return Updated(text + statements(names), pf, {"sim": outputs})


FORMULAS = (
    normal_mean,
    normal_gamma,
    gamma_rate,
    beta_binomial,
    linear_condition,
    linear_condition,
    linear_measured,
    linear_measured,
    linear_both,
    measured_field,
)
