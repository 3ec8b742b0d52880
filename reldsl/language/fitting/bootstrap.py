"""Repeats a fit on samples drawn from it: to test it, and to show its statistical error.

The tables of the Kolmogorov-Smirnov test are for a distribution that was given beforehand. One that
was fitted lies nearer to its data, so its distance is compared with those of such repeated fits
(Lilliefors' test, for any family).
"""

import numpy as np
from scipy.special import chdtri, kolmogorov, ndtr, ndtri

from reldsl.language.fitting.likelihood import Law, Samples
from reldsl.support.arrays import Array

# The p-value is then good to 0.011 near 0.05. Fits in closed form are cheap enough for more.
_REPEATS, _CLOSED_FORM_REPEATS = 400, 2000
# Larger samples are repeated at this size: √n × distance hardly depends on n.
_LARGEST_SIZE = 200
# A censored one is repeated at a size that has so many measured values, or at its own. Beyond the
# second size that takes too long, and the repeats say nothing of its statistical error.
_FEWEST_MEASURED, _LARGEST_CENSORED = 30, 2000
# In log likelihood. It leaves each parameter within a twentieth of its standard error.
_TOLERANCE = 1e-3
_EVEN_REPEATS = 20_000
_GOLDEN_SECTION = (5**0.5 - 1) / 2


def is_closed_form(law: Law, samples: Samples) -> bool:
    return law.family in ("Normal", "LogNormal") and law.cut is None and not samples.sides.any()


def repeat_fit(law: Law, parameters: Array, data: Samples) -> tuple[float, float, Array]:
    """The Kolmogorov-Smirnov distance, its p-value, and parameters that other data might give.
    There are none of those if too few of very many values are measured."""
    rng, share = np.random.default_rng(0), float((data.sides == 0).mean())
    wanted = min(data.size, max(_LARGEST_SIZE, round(_FEWEST_MEASURED / share)))
    size = min(wanted, _LARGEST_CENSORED)
    if is_closed_form(law, data):
        scores = rng.standard_normal((_CLOSED_FORM_REPEATS, size))
        scores = (scores - scores.mean(axis=1, keepdims=True)) / scores.std(
            axis=1, ddof=1, keepdims=True
        )
        distances = _distances(ndtr(scores), np.zeros(scores.shape))
        others = _normal_repeats(parameters, data.size)
    else:
        repeats = _drawn(law, parameters, data, size, rng)
        others, likelihoods = law.maximise(parameters, repeats, _TOLERANCE)
        others, repeats = others[np.isfinite(likelihoods)], repeats[np.isfinite(likelihoods)]
        distances = _distances(ndtr(law.marginal(others).to_score(repeats.values)), repeats.sides)
        others = parameters + (others - parameters) * np.sqrt(size / data.size)
        others = others if size == wanted else others[:0]
    shares = ndtr(law.marginal(parameters[None]).to_score(data.values))
    distance = float(_distances(shares, data.sides)[0])
    as_far = int((distances * _stephens(size) >= distance * _stephens(data.size)).sum())
    p_value = (1 + as_far) / (1 + len(distances))
    # Beyond all the repeats, the plain test's p-value is a closer bound.
    plain = float(kolmogorov(distance * np.sqrt(data.size)))
    return distance, p_value if as_far else min(p_value, plain), others


def _stephens(size: int) -> float:
    """Stephens' factor, by which the distance of a fit has one distribution for every size."""
    return float(np.sqrt(size) - 0.01 + 0.85 / np.sqrt(size))


def _normal_repeats(parameters: Array, size: int) -> Array:
    """A sample's mean is normal and its variance χ²; these cover both evenly, far into the tails."""
    steps = np.arange(_EVEN_REPEATS) + 0.5
    means = parameters[0] + parameters[1] * ndtri(steps * _GOLDEN_SECTION % 1) / np.sqrt(size)
    spreads = parameters[1] * np.sqrt(chdtri(size - 1, steps / _EVEN_REPEATS) / (size - 1))
    return np.column_stack([means, spreads])


def _drawn(
    law: Law, parameters: Array, data: Samples, size: int, rng: np.random.Generator
) -> Samples:
    """Samples of the fitted distribution, censored as the data were."""
    shape = _REPEATS, size
    values = law.marginal(parameters[None]).from_score(rng.standard_normal(shape))
    sides = np.zeros(shape, int)
    for side in (1, -1):
        limits = _limits(side * data.values[0], data.sides[0] == side, rng.random(shape))
        is_beyond = (side * values > limits) & (sides == 0)
        values, sides = np.where(is_beyond, side * limits, values), np.where(is_beyond, side, sides)
    # A sample with next to nothing measured could not have been fitted.
    return Samples(values, sides)[(sides == 0).sum(axis=1) >= 2]


def _limits(values: Array, is_censored: Array, uniform: Array) -> Array:
    """Where tests are stopped, drawn from Kaplan and Meier's estimate; infinite if they are not."""
    limits, counts = np.unique(values[is_censored], return_counts=True)
    running = len(values) - np.searchsorted(np.sort(values), limits)
    stopped_by = 1 - np.cumprod(1 - counts / running)
    return np.append(limits, np.inf)[np.searchsorted(stopped_by, uniform)]


def _distances(shares: Array, sides: Array) -> Array:
    """For each row of F(x), the greatest gap between its empirical distribution and the uniform one.

    A censored value is spread over the side where it lies, as the fit would have it.
    """
    order = np.argsort(shares, axis=1)
    shares, sides = np.take_along_axis(shares, order, 1), np.take_along_axis(sides, order, 1)
    shares, is_measured = shares.clip(1e-12, 1 - 1e-12), sides == 0
    above, below = (sides > 0) / (1 - shares), (sides < 0) / shares
    # At t, one above c has (t - c) / (1 - c) of its weight so far, and one below c has t / c.
    counts = np.cumsum(is_measured | (sides < 0), axis=1).astype(float)
    counts += shares * np.cumsum(above, axis=1) - np.cumsum(shares * above, axis=1)
    counts += shares * (below.sum(axis=1, keepdims=True) - np.cumsum(below, axis=1))
    gaps = np.array([counts, counts - is_measured]) / shares.shape[1] - shares
    return np.abs(gaps).max(axis=(0, 2))
