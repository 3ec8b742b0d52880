"""The ways to write each family's parameters, and their conversion to its own."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, gammaln, ndtri

from reldsl.distributions.families import Family
from reldsl.support.arrays import Array

# Their 'loc' is no parameter of the family's own, and moves the whole variable.
SHIFTED = ("LogNormal", "Gamma", "Exponential", "Rayleigh")
# Whole numbers are exact in a double far beyond this, but their tail probabilities are not.
_LARGEST_COUNT = 1e9
_POSITIVE = ("scale", "rate", "df", "a", "b", "max_of", "min_of")


@dataclass(frozen=True)
class Form:
    required: tuple[str, ...]
    convert: Callable[..., tuple[Any, ...]] = lambda *values: values
    # Parameters that may be left out, with their defaults; `convert` gets them last.
    optional: tuple[tuple[str, float], ...] = ()
    # For a table or a predictive fit: the family that was made of it.
    family: Family | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return self.required + tuple(name for name, _ in self.optional)

    def native(self, given: Mapping[str, Array]) -> tuple[Array, ...]:
        values = [given[name] for name in self.required]
        values += [given.get(name, np.array([default])) for name, default in self.optional]
        return self.convert(*values)


def _lognormal(mean: Array, std: Array) -> tuple[Array, Array]:
    variance = np.log1p((std / mean) ** 2)
    return np.log(mean) - variance / 2, np.sqrt(variance)


def _gumbel(sign: float) -> Callable[[Array, Array], tuple[Array, Array]]:
    def convert(mean: Array, std: Array) -> tuple[Array, Array]:
        scale = std * np.sqrt(6) / np.pi
        return mean - sign * np.euler_gamma * scale, scale

    return convert


def _power_law(sign: float, widest: float) -> Callable[..., tuple[Array, Array, Array]]:
    """Weibull (+) and Frechet (-): x = loc + scale·e^(±t), e unit exponential, t = 1/shape."""

    def convert(mean: Array, std: Array, loc: Array) -> tuple[Array, Array, Array]:
        wanted = np.log1p((std / (mean - loc)) ** 2)
        low, high = np.full(wanted.shape, 1e-9), np.full(wanted.shape, widest)
        for _ in range(56):
            t = np.sqrt(low * high)
            too_wide = gammaln(1 + 2 * sign * t) - 2 * gammaln(1 + sign * t) > wanted
            low, high = np.where(too_wide, low, t), np.where(too_wide, t, high)
        return 1 / t, (mean - loc) * np.exp(-gammaln(1 + sign * t)), loc

    return convert


def _beta(mean: Array, std: Array, lower: Array, upper: Array) -> tuple[Array, ...]:
    share = (mean - lower) / (upper - lower)
    total = (mean - lower) * (upper - mean) / std**2 - 1
    return share * total, (1 - share) * total, lower, upper


_MOMENTS = ("mean", "std")
_LOC = (("loc", 0.0),)
FORMS: dict[str, tuple[Form, ...]] = {
    "Normal": (Form(_MOMENTS),),
    "LogNormal": (
        Form(_MOMENTS, _lognormal),
        Form(("mu_log", "sigma_log")),
        Form(("median", "sigma_log"), lambda median, sigma: (np.log(median), sigma)),
        Form(("mean", "sigma_log"), lambda mean, sigma: (np.log(mean) - sigma**2 / 2, sigma)),
    ),
    "Gumbel": (Form(_MOMENTS, _gumbel(1)), Form(("loc", "scale"))),
    "GumbelMin": (Form(_MOMENTS, _gumbel(-1)), Form(("loc", "scale"))),
    "Weibull": (Form(_MOMENTS, _power_law(1, 50), _LOC), Form(("shape", "scale"), optional=_LOC)),
    "Frechet": (Form(_MOMENTS, _power_law(-1, 0.5), _LOC), Form(("shape", "scale"), optional=_LOC)),
    "Gamma": (Form(_MOMENTS, lambda m, s: ((m / s) ** 2, s**2 / m)), Form(("shape", "scale"))),
    "Exponential": (Form(("mean",), lambda mean: (1 / mean,)), Form(("rate",))),
    "Uniform": (
        Form(("lower", "upper")),
        Form(_MOMENTS, lambda m, s: (m - np.sqrt(3) * s, m + np.sqrt(3) * s)),
    ),
    "Beta": (Form((*_MOMENTS, "lower", "upper"), _beta), Form(("a", "b", "lower", "upper"))),
    "Triangular": (Form(("lower", "mode", "upper")),),
    "GEV": (Form(("loc", "scale", "shape")),),
    "GeneralizedPareto": (Form(("loc", "scale", "shape")),),
    "Rayleigh": (Form(("scale",)), Form(("mean",), lambda mean: (mean * np.sqrt(2 / np.pi),))),
    "StudentT": (Form(("df", "loc", "scale")),),
    "Tabulated": (Form(("values", "cdf")), Form(("values", "exceedance"))),
    "Bernoulli": (Form(("p",)),),
    "Poisson": (Form(("mean",)),),
    "Binomial": (Form(("n", "p")),),
    "Discrete": (Form(("values", "weights")),),
}
DISCRETE = ("Bernoulli", "Poisson", "Binomial", "Discrete")


def requirements(family: str, given: Mapping[str, Array]) -> Iterator[tuple[str, str, Array]]:
    """Each rule on the parameters: whom to blame, the rule in words, and where it holds."""
    has_signed_shape = family in ("GEV", "GeneralizedPareto")
    for name, value in given.items():
        yield name, "be a finite number", np.isfinite(value)
        if name in ("std", "cov", "sigma_log"):
            yield name, "not be negative", value >= 0
        elif name in _POSITIVE or (name == "shape" and not has_signed_shape):
            yield name, "be positive", value > 0
        elif name == "p" and family in DISCRETE:
            yield name, "lie between 0 and 1", (value >= 0) & (value <= 1)
        elif name == "p":
            yield name, "lie strictly between 0 and 1, as 0.05 does", (value > 0) & (value < 1)
        elif name == "n" or (name, family) == ("mean", "Poisson"):
            yield name, "lie between 0 and 1e9", (value >= 0) & (value <= _LARGEST_COUNT)
    if "n" in given:
        yield "n", "be a whole number", given["n"] == np.round(given["n"])
    if "cov" in given and "mean" in given:
        yield "cov", "go with a mean other than 0 (write 'std' instead)", given["mean"] != 0
    for name in ("mean", "median", "quantile"):
        if name in given and family in (*SHIFTED, "Weibull", "Frechet"):
            rule = "be above 'loc'" if "loc" in given else "be positive"
            yield name, rule, given[name] > given.get("loc", 0.0)
    if "lower" in given and "upper" in given:
        lower, upper = given["lower"], given["upper"]
        yield "upper", "be above 'lower'", upper > lower
        if "mode" in given:
            yield (
                "mode",
                "lie between the bounds",
                (lower <= given["mode"]) & (given["mode"] <= upper),
            )
        if family == "Beta" and "mean" in given:
            room = (given["mean"] - lower) * (upper - given["mean"])
            yield "mean", "lie between the bounds", room > 0
            rule = "give a variance below (mean - lower)(upper - mean)"
            yield "cov" if "cov" in given else "std", rule, with_std(given)["std"] ** 2 < room


def with_std(given: Mapping[str, Array]) -> Mapping[str, Array]:
    return {**given, "std": given["cov"] * np.abs(given["mean"])} if "cov" in given else given


# From a score and the parameters, among them 'mean', to the variable's value.
Quantile = Callable[[Array, Mapping[str, Array]], Array]

_SHIFT_FAMILIES = ("Normal", "Gumbel", "GumbelMin", "Uniform")
# Trial means, largest first, as logarithms of their ratio to the fractile, or as logits between two
# bounds. They are closest where most means lie.
_TRIALS = np.sinh(np.linspace(3.3, -3.3, 67))


def mean_for(family: str, given: Mapping[str, Array], quantile: Quantile) -> Array:
    """The mean of the family's member with this fractile: NaN if there is none, and the largest of several."""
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

    def mean_at(trial: Array, value: Array, others: Mapping[str, Array]) -> Array:
        if is_bounded:
            return others["lower"] + (others["upper"] - others["lower"]) * expit(trial)
        return others.get("loc", 0.0) + (value - others.get("loc", 0.0)) * np.exp(trial)

    def excess(trial: Array, value: Array, z: Array, *parameters: Array) -> Array:
        others = dict(zip(rest, parameters, strict=True))
        return quantile(z, {**others, "mean": mean_at(trial, value, others)}) - value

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
