"""A seeded generator of black-box problems with exact answers.

Every problem is a function of a few orthonormal directions of standard normal space, drawn at
random, so its pf is a closed form or a one-dimensional integral.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import integrate, optimize, special, stats

import reldsl

Margin = Callable[[Any], Any]


@dataclass(frozen=True)
class Generated:
    family: str
    dimension: int
    pf: float
    declaration: str
    margin: Margin

    def model(self) -> reldsl.Model:
        text = f"""
            x[{self.dimension}] ~ {self.declaration}
            simulator box {{ inputs = [x], outputs = [margin], vectorized = true }}
            limit g fails when margin <= 0
        """
        margin = self.margin
        return reldsl.compile(text, simulators={"box": lambda x: margin(x)})


def _tail(z: Any) -> Any:
    return special.ndtr(-z)


def _mean(function: Callable[[float], float], law: Any) -> float:
    grid = np.linspace(law.ppf(1e-16), law.isf(1e-16), 41)
    parts = [
        integrate.quad(lambda t: law.pdf(t) * function(t), a, b, epsabs=0, epsrel=1e-7)[0]
        for a, b in pairwise(grid)
    ]
    return sum(parts)


def _level(probability: Callable[[float], float], pf: float, low: float, high: float) -> float:
    return optimize.brentq(
        lambda level: np.log(probability(level) / pf + 1e-300), low, high, xtol=1e-7
    )


def _plane(rng: np.random.Generator, dimension: int, pf: float) -> Margin:
    return lambda z: -special.ndtri(pf) - z[:, 0]


def _paraboloid(rng: np.random.Generator, dimension: int, pf: float) -> Margin:
    """Curved either way, in a few directions or in all."""
    count = dimension - 1 if rng.random() < 0.4 else min(dimension - 1, int(rng.integers(1, 4)))
    bend = rng.choice([-1, 1]) * rng.uniform(0.03, 0.2) / np.sqrt(count)
    level = _level(lambda b: _mean(lambda t: _tail(b + bend * t), stats.chi2(count)), pf, -20, 30)
    return lambda z: level - z[:, 0] + bend * (z[:, 1 : count + 1] ** 2).sum(axis=1)


def _branches(rng: np.random.Generator, dimension: int, pf: float) -> Margin:
    """Two to four planes, at right angles or opposite, of unequal slope and distance."""
    count = int(rng.integers(2, 5))
    sides = rng.choice(2 * min(dimension, count), count, replace=False)
    axes, signs = sides // 2, 1 - 2 * (sides % 2)
    offsets, slopes = rng.uniform(0, 0.6, count), np.exp(rng.uniform(-1.1, 1.1, count))

    def probability(level: float) -> float:
        by_axis = np.bincount(axes, _tail(level + offsets))
        return float(-np.expm1(np.log1p(-by_axis).sum()))

    level = _level(probability, pf, 0.1, 8)
    return lambda z: (slopes * (level + offsets - signs * z[:, axes])).min(axis=1)


def _island(rng: np.random.Generator, dimension: int, pf: float) -> Margin:
    """A small disc or ball; the margin is the distance to it, or its square."""
    count, radius, power = (
        min(dimension, int(rng.integers(2, 4))),
        rng.uniform(0.5, 1.2),
        rng.choice([1, 2]),
    )
    radius = max(radius, np.sqrt(stats.chi2.ppf(min(3 * pf, 0.9), count)))
    distance = _level(lambda d: stats.ncx2.cdf(radius**2, count, d**2), pf, 0.01, 9)
    centre = distance * np.eye(count)[0]
    return lambda z: np.linalg.norm(z[:, :count] - centre, axis=1) ** power - radius**power


def _kink(rng: np.random.Generator, dimension: int, pf: float) -> Margin:
    bend = rng.choice([-1, 1]) * rng.uniform(0.2, 1.0)
    level = _level(lambda b: _mean(lambda t: _tail(b + bend * t), stats.halfnorm), pf, -3, 12)
    return lambda z: level - z[:, 0] + bend * np.abs(z[:, 1])


def _saturation(rng: np.random.Generator, dimension: int, pf: float) -> Margin:
    width, squash = (
        rng.uniform(1.0, 3.0),
        (np.tanh, np.arctan, lambda t: np.minimum(t, 1))[rng.integers(3)],
    )
    return lambda z: squash((-special.ndtri(pf) - z[:, 0]) / width)


_FAMILIES = {
    "plane": _plane,
    "paraboloid": _paraboloid,
    "branches": _branches,
    "island": _island,
    "kink": _kink,
    "saturation": _saturation,
}


def generate(seed: int) -> Generated:
    """Families take turns. The dimension (2 to 50) and pf (1e-1 to 1e-8) are log-uniform."""
    rng = np.random.default_rng([seed, 1])
    dimension, pf = round(2 * 25 ** rng.random()), 10 ** rng.uniform(-8, -1)
    units = 10 ** rng.uniform(-3, 3)
    family = [*_FAMILIES, "branches", "product"][seed % 8]
    if family == "product":
        spread, powers = rng.uniform(0.05, 0.3), rng.choice([-2, -1, -0.5, 0.5, 1, 2], dimension)
        powers = powers / max(1.0, spread * np.linalg.norm(powers))
        capacity = np.exp(-special.ndtri(pf) * spread * np.linalg.norm(powers))
        declaration = f"LogNormal(mu_log = 0, sigma_log = {spread!r})"
        return Generated(
            family,
            dimension,
            pf,
            declaration,
            lambda x: units * (capacity - (x**powers).prod(axis=1)),
        )
    margin, rotation = (
        _FAMILIES[family](rng, dimension, pf),
        stats.ortho_group.rvs(dimension, random_state=rng),
    )
    return Generated(
        family, dimension, pf, "Normal(mean = 0, std = 1)", lambda x: units * margin(x @ rotation)
    )
