"""Fits a family to a column of measurements, with OpenTURNS' factories."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from scipy.special import ndtr

from reldsl.arrays import Array
from reldsl.errors import Fault
from reldsl.files.table import read_columns
from reldsl.problem.families import FAMILIES
from reldsl.problem.random_vector import Fit

_FEWEST_VALUES = 3
_POSITIVE = ("LogNormal", "Weibull", "Frechet", "Gamma", "Exponential", "Rayleigh")


def fit_family(
    family: str, folder: Path, file: str, column: str | None, known: Mapping[str, float]
) -> tuple[dict[str, float], Fit]:
    rows = read_columns(folder / file.replace("\\", "/"), None if column is None else [column])
    x = np.sort(np.ravel(rows))
    if len(x) < _FEWEST_VALUES or x[0] == x[-1]:
        raise Fault(f"{file} has too few different values to fit", "give at least 3 values")
    least = known.get("loc", 0.0)
    if family in _POSITIVE and x[0] <= least:
        message = f"{file} holds {x[0]:g}, but a {family} variable is above {least:g}"
        raise Fault(message, "correct the value or choose another family")
    if x[0] < known.get("lower", -np.inf) or x[-1] > known.get("upper", np.inf):
        raise Fault(f"{file} holds values outside the bounds", f"they span {x[0]:g} to {x[-1]:g}")
    try:
        values = _estimate(family, x, known)
    except (TypeError, RuntimeError, ValueError) as error:
        cause = str(error).rpartition(" : ")[2]
        raise Fault(f"{family} cannot be fitted to {file}: {cause}", "try another family") from None
    parameters = dict(zip(FAMILIES[family].parameters, map(float, values), strict=True))

    from scipy.stats import kstest

    with np.errstate(all="ignore"):
        test = kstest(ndtr(FAMILIES[family].to_score(x, *np.array(values)[:, None])), "uniform")
    return parameters, Fit(file, len(x), float(test.statistic), float(test.pvalue))


def _factory(name: str, x: Array, known: Mapping[int, float] | None = None) -> Array:
    import openturns as ot

    factory = getattr(ot, f"{name}Factory")()
    sample = ot.Sample(x[:, None])
    if known:
        start = factory.build(sample).getParameter()
        for index, value in known.items():
            start[index] = value
        distribution = factory.build(start)
        factory = ot.MaximumLikelihoodFactory(distribution)
        factory.setKnownParameter(list(known), list(known.values()))
    flags = ot.Log.Flags()
    ot.Log.Show(ot.Log.NONE)
    try:
        return np.array(factory.build(sample).getParameter())
    finally:
        ot.Log.Show(flags)


def _estimate(family: str, x: Array, known: Mapping[str, float]) -> tuple[float, ...]:
    """The family's own parameters. The factories see data of unit size, whatever the units."""
    centre, spread = float(x.mean()), float(x.std())
    y = (x - centre) / spread
    match family:
        case "Normal":
            return tuple(_factory("Normal", x))
        case "LogNormal":
            return tuple(_factory("Normal", np.log(x)))
        case "Gumbel" | "GumbelMin":
            sign = 1 if family == "Gumbel" else -1
            scale, loc = _factory("Gumbel", sign * y)
            return centre + sign * spread * loc, spread * scale
        case "Weibull" | "Frechet":
            # OpenTURNS would also fit a location; the logarithm is a two-parameter Gumbel variable.
            least = known.get("loc", 0.0)
            of_log = "GumbelMin" if family == "Weibull" else "Gumbel"
            loc, scale = _estimate(of_log, np.log(x - least), {})
            return 1 / scale, float(np.exp(loc)), least
        case "Gamma":
            shape, rate, _ = _factory("Gamma", x / spread, {2: 0.0})
            return shape, spread / rate
        case "Exponential":
            return (_factory("Exponential", x / centre, {1: 0.0})[0] / centre,)
        case "Rayleigh":
            return (_factory("Rayleigh", x / centre, {1: 0.0})[0] * centre,)
        case "Uniform":
            return tuple(centre + spread * _factory("Uniform", y))
        case "Triangular":
            return tuple(centre + spread * _factory("Triangular", y))
        case "Beta":
            places = {"lower": 2, "upper": 3}
            bounds = {places[key]: (value - centre) / spread for key, value in known.items()}
            a, b, lower, upper = _factory("Beta", y, bounds)
            return a, b, centre + spread * lower, centre + spread * upper
        case "GEV":
            loc, scale, shape = _factory("GeneralizedExtremeValue", y)
            return centre + spread * loc, spread * scale, shape
    df, loc, scale = _factory("Student", y)
    return df, centre + spread * loc, spread * scale
