"""The mean of a distribution that is given by a fractile and its spread."""

from collections.abc import Callable, Mapping

import numpy as np
from scipy.special import expit, ndtri

from reldsl.numerics.arrays import Array

# From a score and the parameters, among them 'mean', to the variable's value.
Quantile = Callable[[Array, Mapping[str, Array]], Array]

_SHIFT_FAMILIES = ("Normal", "Gumbel", "GumbelMin", "Uniform")
# Trial means, largest first, as logarithms of their ratio to the fractile, or as logits between two
# bounds. They are closest where most means lie.
_TRIALS = np.sinh(np.linspace(3.3, -3.3, 67))


def mean_for(family: str, given: Mapping[str, Array], quantile: Quantile) -> Array:
    """NaN if no member of the family has this fractile; the largest mean if several do."""
    value, z, one = given["quantile"], ndtri(given["p"]), np.ones(1)
    rest = {name: given[name] for name in given if name not in ("quantile", "p")}
    if family in _SHIFT_FAMILIES:
        factor = quantile(z, {"mean": 0 * one, "std": one})
        if "std" in given:
            return value - factor * given["std"]
        ratio = 1 + np.sign(value) * factor * given["cov"]
        return np.where((ratio > 0) & (value != 0), value / ratio, np.nan)
    if family != "Beta" and not given.keys() & {"std", "loc"}:
        mean = value / quantile(z, {**rest, "mean": one})
    else:
        mean = _searched(family == "Beta", value, z, rest, quantile)
    return np.where(given.get("std", given.get("cov", one)) == 0, value, mean)


def _searched(
    is_bounded: bool, value: Array, z: Array, rest: Mapping[str, Array], quantile: Quantile
) -> Array:
    from scipy.optimize.elementwise import find_root

    def mean_at(trial: Array, value: Array, own: Mapping[str, Array]) -> Array:
        if is_bounded:
            return own["lower"] + (own["upper"] - own["lower"]) * expit(trial)
        return own.get("loc", 0.0) + (value - own.get("loc", 0.0)) * np.exp(trial)

    def excess(trial: Array, value: Array, z: Array, *parameters: Array) -> Array:
        own = dict(zip(rest, parameters, strict=True))
        return quantile(z, {**own, "mean": mean_at(trial, value, own)}) - value

    arguments = np.broadcast_arrays(value, z, *rest.values())
    flat = [argument.ravel() for argument in arguments]
    low, high, last = np.full((3, len(flat[0])), np.nan)
    for before, trial in zip(np.append(np.nan, _TRIALS), _TRIALS, strict=False):
        rows = np.flatnonzero(np.isnan(low))
        if not len(rows):
            break
        now = excess(np.full(len(rows), trial), *(column[rows] for column in flat))
        crossed = rows[np.sign(now) * np.sign(last[rows]) <= 0]
        low[crossed], high[crossed], last[rows] = trial, before, now
    roots = find_root(excess, (low, high), args=tuple(flat), tolerances={"xatol": 1e-15}).x
    return mean_at(roots.reshape(arguments[0].shape), value, rest)
