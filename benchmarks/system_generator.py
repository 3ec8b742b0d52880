"""Seeded systems whose pf is known exactly, by formula, quadrature or convolution."""

from collections.abc import Callable
from functools import reduce

import numpy as np
from scipy import optimize, signal, special, stats

from benchmarks.problems import STANDARD, Case

# The text of a model, and its pf.
System = tuple[str, float]

_GRID = np.linspace(-12, 12, 4801)
_CELLS = 20_000


def _linear(weights: np.ndarray, name: str = "x") -> str:
    return f"dot({weights.tolist()}, {name})"


def _joined(margins: list[str], need: int) -> str:
    names = [f"m{index}" for index in range(len(margins))]
    lines = [f"limit {name} fails when {text}" for name, text in zip(names, margins, strict=True)]
    return "\n".join([*lines, f"system fails when at_least({need}, {', '.join(names)})"])


def _at_least(need: int, chances: np.ndarray) -> np.ndarray:
    """Of independent events; `chances` has one row an event."""
    counts = np.eye(len(chances) + 1, 1) * np.ones(chances.shape[1])
    for chance in chances:
        counts = counts * (1 - chance) + np.roll(counts, 1, axis=0) * chance
    return counts[need:].sum(axis=0)


def _planes(rng: np.random.Generator, count: int, need: int) -> System:
    """Each plane has a part in one common variable, and is independent given that. The space is
    turned, and each margin is put through a rising function on a scale of its own."""
    loadings = rng.uniform(-0.5 if need == 1 else 0.0, 0.95, count)
    own, offsets = np.sqrt(1 - loadings**2), rng.uniform(0, 0.8, count)

    def pf(beta: float) -> float:
        given = special.ndtr((np.outer(loadings, _GRID) - (beta + offsets)[:, None]) / own[:, None])
        return float(np.trapezoid(stats.norm.pdf(_GRID) * _at_least(need, given), _GRID))

    wanted = special.ndtr(-rng.uniform(1.5, 5.5))
    beta = optimize.brentq(lambda beta: pf(beta) - wanted, -5, 9)
    rotation = stats.ortho_group.rvs(count + 1, random_state=rng)
    normals = np.column_stack([loadings, np.diag(own)]) @ rotation
    forms = ("{0} * ({1}) >= 0", "{0} * exp(0.5 * ({1})) >= {0}", "{0} * sinh(({1}) / 3) >= 0")
    margins = [
        rng.choice(forms).format(
            10.0 ** rng.integers(-4, 5), f"{_linear(normal)} - {beta + offset}"
        )
        for normal, offset in zip(normals, offsets, strict=True)
    ]
    return f"x[{count + 1}] ~ {STANDARD}\n{_joined(margins, need)}", pf(beta)


def _series(rng: np.random.Generator) -> System:
    return _planes(rng, int(rng.integers(2, 13)), 1)


def _parallel(rng: np.random.Generator) -> System:
    count = int(rng.integers(2, 7))
    return _planes(rng, count, count)


def _k_of_n(rng: np.random.Generator) -> System:
    count = int(rng.choice([3, 4, 5, 6, 8, 10, 16]))
    return _planes(rng, count, int(rng.integers(2, count)))


def _upper_tail(laws: list, top: float) -> tuple[np.ndarray, np.ndarray]:
    """P(sum > t) on a grid of t, for positive variables, each rounded to the middle of its cell.

    Adding one variable at a time, P(S + X > t) = P(X > t) + Σ P(X in cell) P(S > t - x) has no
    difference of large terms, so it holds far out in the tail.
    """
    edges = np.linspace(0, top, _CELLS + 1)

    def add(tail: np.ndarray, law: object) -> np.ndarray:
        between = signal.fftconvolve(-np.diff(law.sf(edges)), (tail[1:] + tail[:-1]) / 2)
        return law.sf(edges) + np.append(0.0, between[:_CELLS])

    return edges, reduce(add, laws[1:], laws[0].sf(edges))


def _threshold(rng: np.random.Generator, laws: list, top: float) -> tuple[float, float]:
    edges, tail = _upper_tail(laws, top)
    place = np.flatnonzero(tail >= special.ndtr(-rng.uniform(2, 5)))[-1]
    return float(edges[place]), float(tail[place])


def _skewed_sum(rng: np.random.Generator) -> System:
    """Heavy tails fail by one large term, and the point where all are equal is a saddle."""
    count, size = int(rng.choice([2, 2, 3, 4, 6, 10])), float(rng.uniform(0, 1))
    sigma, weibull, frechet, gamma = 0.3 + size, 0.6 + size, 5 + 5 * size, 0.8 + 2 * size
    text, law = [
        (f"LogNormal(mu_log = 0, sigma_log = {sigma})", stats.lognorm(sigma)),
        (f"Weibull(shape = {weibull}, scale = 1)", stats.weibull_min(weibull)),
        (f"Frechet(shape = {frechet}, scale = 1)", stats.invweibull(frechet)),
        (f"Gamma(shape = {gamma}, scale = 1)", stats.gamma(gamma)),
    ][rng.integers(4)]
    top = law.isf(1e-8 / count) + count * (law.mean() + 3 * law.std())
    threshold, pf = _threshold(rng, [law] * count, top)
    return f"Q[{count}] ~ {text}\nlimit g fails when sum(Q) >= {threshold}", pf


def _bounded_sum(rng: np.random.Generator, name: str) -> tuple[str, str, float]:
    """Declarations, a limit state and its pf. Near their ends the variables hardly move."""
    lines, laws = [], []
    for index in range(rng.integers(2, 5)):
        top, a, b = rng.uniform(0.5, 3), rng.uniform(1, 4), rng.uniform(1, 4)
        bounds = f"lower = 0, upper = {top}"
        text, law = [
            (f"Uniform({bounds})", stats.uniform(0, top)),
            (f"Beta(a = {a}, b = {b}, {bounds})", stats.beta(a, b, 0, top)),
            (f"Triangular(mode = {top * a / 5}, {bounds})", stats.triang(a / 5, 0, top)),
            (f"Normal(mean = 1, std = 0.5, {bounds})", stats.truncnorm(-2, 2 * top - 2, 1, 0.5)),
        ][rng.integers(4)]
        lines.append(f"{name}{index} ~ {text}")
        laws.append(law)
    threshold, pf = _threshold(rng, laws, sum(law.support()[1] for law in laws))
    total = " + ".join(f"{name}{index}" for index in range(len(laws)))
    return "\n".join(lines), f"{total} >= {threshold}", pf


def _bounded(rng: np.random.Generator) -> System:
    count = int(rng.integers(1, 4))
    lines, margins, chances = zip(*(_bounded_sum(rng, n) for n in "abc"[:count]), strict=True)
    need = int(rng.integers(1, min(count, 2) + 1))
    pf = _at_least(need, np.array(chances)[:, None])[0]
    return "\n".join([*lines, _joined(list(margins), need)]), float(pf)


KINDS: dict[str, Callable[[np.random.Generator], System]] = {
    "series": _series,
    "parallel": _parallel,
    "k_of_n": _k_of_n,
    "skewed_sum": _skewed_sum,
    "bounded": _bounded,
}


def system(seed: int) -> Case:
    kind = list(KINDS)[seed % len(KINDS)]
    return Case(kind, *KINDS[kind](np.random.default_rng(seed)))
