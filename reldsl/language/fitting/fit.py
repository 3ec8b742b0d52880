"""Fits a family to a column of measurements."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from reldsl.distributions.families import FAMILIES, Family
from reldsl.distributions.forms import SHIFTED
from reldsl.errors import Fault
from reldsl.files.table import Measurements
from reldsl.language.fitting.bootstrap import is_closed_form, repeat_fit
from reldsl.language.fitting.factories import first_estimates
from reldsl.language.fitting.likelihood import Law, Samples
from reldsl.language.fitting.predictive import FROM_ZERO, predictive_family
from reldsl.language.fitting.tolerance import FractileBounds
from reldsl.problem.variable import Fit
from reldsl.support.arrays import Array

_FEWEST_VALUES = 3
# A triangle's likelihood has a peak at every value, and others can have two; so there are many
# starts, on at most this many of the values.
_STARTS, _THINNED_SIZE = 48, 500
# In log likelihood: for the starts, and for the result, which it leaves good to about six digits.
_ROUGH, _FINE = 1e-4, 1e-11
_POLISHES = 2
# Parameters this near the maximum are within a thousandth of a standard error of it.
_SAME_LIKELIHOOD = 5e-7

_Known = tuple[tuple[str, float], ...]


class Fitted(NamedTuple):
    # The family's own, for the variable less any shift.
    parameters: dict[str, float]
    fit: Fit
    # The distribution with the statistical error in it, if that was asked for.
    predictive: Family | None


def fit_family(
    family: str,
    file: str,
    measured: Measurements,
    known: Mapping[str, float],
    is_predictive: bool = False,
) -> Fitted:
    """`known` are the parameters and bounds that the model gives."""
    order = np.lexsort((measured.sides, measured.values))
    values, sides = np.array(measured.values)[order], np.array(measured.sides, int)[order]
    _check(family, file, values, sides, known)
    unshifted, shift = values, 0.0
    if family in SHIFTED and "loc" in known:
        values, shift = values - known["loc"], known["loc"]
        known = {name: value - shift for name, value in known.items() if name != "loc"}
    key = family, values.tobytes(), sides.tobytes(), tuple(known.items())
    parameters, distance, p_value, repeats = _fit(*key)
    predictive = _predictive(*key) if is_predictive and np.isfinite(parameters).all() else None
    if not np.isfinite(parameters).all() or (is_predictive and predictive is None):
        raise Fault(f"{family} cannot be fitted to {file}", "try another family, or other bounds")
    fit = Fit(file, unshifted, sides, distance, p_value, repeats)
    return Fitted(
        dict(zip(FAMILIES[family].parameters, parameters.tolist(), strict=True)),
        replace(fit, is_predictive=is_predictive, fractile_bounds=partial(_bounds, key, shift)),
        predictive,
    )


def _check(family: str, file: str, values: Array, sides: Array, known: Mapping[str, float]) -> None:
    measured = values[sides == 0]
    if len(measured) < _FEWEST_VALUES or measured[0] == measured[-1]:
        help = "give at least 3 values" + (" without '<' or '>'" if sides.any() else "")
        raise Fault(f"{file} has too few different values to fit", help)
    least, most = values[sides <= 0][0], values[sides >= 0][-1]
    start = known.get("loc", 0.0)
    if family in FROM_ZERO and least <= start:
        message = f"{file} holds {least:g}, but a {family} variable is above {start:g}"
        raise Fault(message, "correct the value or choose another family")
    if family == "GeneralizedPareto" and least < start:
        message = f"{file} holds {least:g}, which is below the threshold loc = {start:g}"
        raise Fault(message, "keep only the peaks over the threshold")
    lower, upper = known.get("lower", -np.inf), known.get("upper", np.inf)
    is_beyond = (values[sides < 0] <= lower).any() or (values[sides > 0] >= upper).any()
    if least < lower or most > upper or is_beyond:
        raise Fault(f"{file} holds values outside the bounds", f"they span {least:g} to {most:g}")


def _posed(family: str, values: bytes, sides: bytes, known: _Known) -> tuple[Law, Samples]:
    law = Law(family, dict(known))
    return law, Samples(
        _off_the_bounds(law, np.frombuffer(values))[None], np.frombuffer(sides, int)[None]
    )


@lru_cache(maxsize=32)
def _predictive(family: str, values: bytes, sides: bytes, known: _Known) -> Family | None:
    law, data = _posed(family, values, sides, known)
    return predictive_family(law, _fit(family, values, sides, known)[0], data)


@lru_cache(maxsize=32)
def _fractiles(family: str, values: bytes, sides: bytes, known: _Known) -> FractileBounds:
    law, data = _posed(family, values, sides, known)
    return FractileBounds(law, _fit(family, values, sides, known)[0], data)


def _bounds(key: tuple[Any, ...], shift: float, score: float, confidences: Array) -> Array:
    return _fractiles(*key)(score, confidences) + shift


# A sweep compiles the model again for each value.
@lru_cache(maxsize=32)
def _fit(
    family: str, values: bytes, sides: bytes, known: _Known
) -> tuple[Array, float, float, Array]:
    law, data = _posed(family, values, sides, known)
    # A bound that the family cannot reach, as with '>0' for a strength, says nothing.
    usable = data.values[0] > (law.known.get("loc", 0.0) if family in FROM_ZERO else -np.inf)
    starts = first_estimates(family, data.values[0, usable], law.known)
    parameters = starts[0] if is_closed_form(law, data) else _most_likely(law, starts, data)
    if not np.isfinite(parameters).all():
        return parameters, np.nan, np.nan, parameters[None]
    return parameters, *repeat_fit(law, parameters, data)


def _off_the_bounds(law: Law, values: Array) -> Array:
    """A value on the bound was rounded to it, and would have a density of 0 or infinity there."""
    if law.family not in ("Beta", "Triangular"):
        return values
    step = np.diff(np.unique(values)).min() / 4
    lower, upper = law.known.get("lower", -np.inf), law.known.get("upper", np.inf)
    return values + step * (values == lower) - step * (values == upper)


def _most_likely(law: Law, starts: list[Array], data: Samples) -> Array:
    rng = np.random.default_rng(0)
    thinned = data[:, np.unique(np.linspace(0, data.size - 1, _THINNED_SIZE).round().astype(int))]
    copies = thinned[np.zeros(_STARTS, int)]
    offsets = rng.standard_normal((_STARTS, len(starts[0]))) * np.linspace(0, 1, _STARTS)[:, None]
    found = [law.maximise(start, copies, _ROUGH, offsets) for start in starts]
    parameters, likelihoods = map(np.concatenate, zip(*found, strict=True))
    if not np.isfinite(likelihoods.max()):
        return np.full(len(starts[0]), np.nan)
    candidates = [starts[0], parameters[likelihoods.argmax()]]
    # A simplex can collapse short of the maximum, so it is started afresh.
    for _ in range(_POLISHES):
        candidates.append(law.maximise(candidates[-1], data, _FINE * data.size)[0][0])
    likelihoods = np.array([law.log_likelihood(c[None], data)[0] for c in candidates])
    # OpenTURNS' estimate stands where it is the maximum.
    is_as_good = likelihoods >= likelihoods.max() - _SAME_LIKELIHOOD
    return candidates[int(is_as_good.argmax())]


# The masses then change by far less than a plot can show.
_SWEEPS = 200


def plotting_positions(values: Array, sides: Array) -> Array:
    """For each value that is not censored, the probability below it and half its own: (k - ½) / n
    if none is. `values` are sorted; `sides` is 1 for 'more than', -1 for 'less than' and else 0.

    A censored value is shared among the places on its side by their mass, until that is
    self-consistent. With one side only, this is Kaplan and Meier's estimate.
    """
    measured = values[sides == 0]
    # One more place at each end, for what lies beyond every measured value.
    steps = np.pad(np.ones(len(measured)), 1)
    firsts = np.searchsorted(measured, values[sides > 0], "right") + 1
    lasts = np.searchsorted(measured, values[sides < 0], "left")
    above, below = (np.bincount(places, minlength=len(steps)) for places in (firsts, lasts))
    mass = steps.copy()
    mass[0], mass[-1] = below[0], above[-1]
    for _ in range(_SWEEPS if sides.any() else 0):
        from_here, to_here = np.cumsum(mass[::-1])[::-1], np.cumsum(mass)
        gains = np.cumsum(above / np.where(above, from_here, 1))
        gains += np.cumsum((below / np.where(below, to_here, 1))[::-1])[::-1]
        mass = steps + mass * gains
    return ((np.cumsum(mass) - mass / 2) / len(values))[1:-1]
