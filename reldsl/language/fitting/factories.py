"""Estimates from OpenTURNS' factories, which know neither censoring nor truncation.

Most are the maximum likelihood estimates of a complete sample. Those of Beta, Triangular and StudentT
use moments. Either way they are where the search for the maximum of the full likelihood starts.
"""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from reldsl.distributions.families import FAMILIES
from reldsl.language.fitting.likelihood import TAIL_SHAPES
from reldsl.support.arrays import Array

_TYPICAL_DEGREES_OF_FREEDOM = 10.0


def first_estimates(family: str, x: Array, known: Mapping[str, float]) -> list[Array]:
    """The family's own parameters: OpenTURNS' estimate if it has one, then a plain guess."""
    import openturns as ot

    flags, estimates = ot.Log.Flags(), list[tuple[float, ...]]()
    ot.Log.Show(ot.Log.NONE)
    try:
        with suppress(TypeError, RuntimeError, ValueError):
            estimates.append(_estimate(family, x, known))
    finally:
        ot.Log.Show(flags)
    if family in ("GEV", "GeneralizedPareto"):
        # Beyond these the likelihood has no bound, so it would win and could not be repeated.
        estimates = [e for e in estimates if TAIL_SHAPES[0] <= e[-1] <= TAIL_SHAPES[1]]
    names = FAMILIES[family].parameters
    return [
        np.array([known.get(name, value) for name, value in zip(names, estimate, strict=True)])
        for estimate in (*estimates, _guess(family, x, known))
    ]


def _factory(name: str, x: Array) -> Array:
    import openturns as ot

    return np.array(getattr(ot, f"{name}Factory")().build(ot.Sample(x[:, None])).getParameter())


def _most_likely(name: str, x: Array, origin: int | None = None) -> Array:
    """`origin` is the place of a parameter that moves the lower end, and stays at 0."""
    import openturns as ot

    start = _factory(name, x)
    if origin is not None:
        start[origin] = 0.0
    factory = ot.MaximumLikelihoodFactory(getattr(ot, name)(*start))
    if origin is not None:
        factory.setKnownParameter([origin], [0.0])
    return np.array(factory.build(ot.Sample(x[:, None])).getParameter())


def _estimate(family: str, x: Array, known: Mapping[str, float]) -> tuple[float, ...]:
    """The factories see data of unit size, whatever the units."""
    centre, spread = float(x.mean()), float(x.std())
    y = (x - centre) / spread
    match family:
        case "Normal":
            return tuple(_factory("Normal", x))
        case "LogNormal":
            return tuple(_factory("Normal", np.log(x)))
        case "Gumbel" | "GumbelMin":
            sign = 1 if family == "Gumbel" else -1
            scale, loc = _most_likely("Gumbel", sign * y)
            return centre + sign * spread * loc, spread * scale
        case "Weibull" | "Frechet":
            # OpenTURNS would also fit a location; the logarithm is a two-parameter Gumbel variable.
            least = known.get("loc", 0.0)
            of_log = "GumbelMin" if family == "Weibull" else "Gumbel"
            loc, scale = _estimate(of_log, np.log(x - least), {})
            return 1 / scale, float(np.exp(loc)), least
        case "Gamma":
            shape, rate, _ = _most_likely("Gamma", x / spread, 2)
            return shape, spread / rate
        case "Exponential":
            return (_most_likely("Exponential", x / centre, 1)[0] / centre,)
        case "Rayleigh":
            return (_most_likely("Rayleigh", x / centre, 1)[0] * centre,)
        case "Uniform":
            # OpenTURNS widens these, which is not the most likely.
            return float(x.min()), float(x.max())
        case "Triangular":
            return tuple(centre + spread * _factory("Triangular", y))
        case "Beta":
            a, b, lower, upper = _factory("Beta", y)
            return a, b, centre + spread * lower, centre + spread * upper
        case "GEV":
            loc, scale, shape = _factory("GeneralizedExtremeValue", y)
            return centre + spread * loc, spread * scale, shape
        case "GeneralizedPareto":
            # By moments, since OpenTURNS would also fit the threshold.
            excess = centre - known["loc"]
            shape = (1 - (excess / spread) ** 2) / 2
            return known["loc"], excess * (1 - shape), shape
    df, loc, scale = _factory("Student", y)
    return df, centre + spread * loc, spread * scale


def _guess(family: str, x: Array, known: Mapping[str, float]) -> tuple[float, ...]:
    """First parameters of the right size, and under which every value is possible."""
    centre, spread, least = float(x.mean()), float(x.std()), known.get("loc", 0.0)
    lower, upper = (
        known.get("lower", x.min() - spread / 2),
        known.get("upper", x.max() + spread / 2),
    )
    match family:
        case "LogNormal":
            return float(np.log(x).mean()), float(np.log(x).std())
        case "Weibull" | "Frechet":
            return 1 / float(np.log(x - least).std()), float(np.median(x - least)), least
        case "Gamma":
            return (centre / spread) ** 2, spread**2 / centre
        case "Exponential":
            return (1 / centre,)
        case "Rayleigh":
            return (centre,)
        case "Uniform":
            return lower, upper
        case "Triangular":
            return lower, centre, upper
        case "Beta":
            share = (centre - lower) / (upper - lower)
            total = max((centre - lower) * (upper - centre) / spread**2 - 1, 1.0)
            return share * total, (1 - share) * total, lower, upper
        case "GEV":
            return centre, spread, 0.0
        case "GeneralizedPareto":
            return least, centre - least, 0.0
        case "StudentT":
            return _TYPICAL_DEGREES_OF_FREEDOM, centre, spread
    return centre, spread
