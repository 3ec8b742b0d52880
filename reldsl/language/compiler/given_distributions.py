"""SciPy's and OpenTURNS' distributions, given from Python in place of a variable's declared one."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from reldsl.distributions.discrete import listed_values
from reldsl.distributions.families import Family, along_line, measured_tail_index, score_of
from reldsl.distributions.forms import Form
from reldsl.errors import Fault
from reldsl.problem.graph import Node
from reldsl.problem.variable import Variable
from reldsl.support.arrays import Array
from reldsl.support.messages import shortened

# Their quantiles are trusted to this score, a probability of 1e-12: many take 1 - p, and lose its digits.
_REACH = 7.0
# A discrete one is listed value by value.
MAX_LISTED = 100_000
_TELLING_SCORES = np.linspace(-5, 5, 41)
_HELP = "give a frozen SciPy distribution, such as scipy.stats.norm(5, 0.8), or one of OpenTURNS"

_Map = Callable[[Array], Array]


class _Maps(NamedTuple):
    """Functions of flat arrays."""

    words: str
    # To the values with these probabilities below them and above them, and back.
    quantiles: tuple[_Map, _Map]
    tails: tuple[_Map, _Map]
    # Of a discrete one: its values and their probabilities.
    listed: Callable[[], tuple[Array, Array]] | None


def _of_openturns(given: Any) -> _Maps:
    if given.getDimension() != 1:
        raise Fault("a variable takes a distribution of one dimension", "give each its marginal")

    def flat(sample: Any) -> Array:
        return np.asarray(sample).ravel()

    def listed() -> tuple[Array, Array]:
        values = given.getSupport()
        return flat(values), flat(given.computePDF(values))

    return _Maps(
        f"OpenTURNS {given}",
        (
            lambda p: flat(given.computeQuantile(p, False)),
            lambda p: flat(given.computeQuantile(p, True)),
        ),
        (
            lambda x: flat(given.computeCDF(x[:, None])),
            lambda x: flat(given.computeComplementaryCDF(x[:, None])),
        ),
        listed if given.isDiscrete() else None,
    )


def _of_scipy(given: Any) -> _Maps:
    """A frozen distribution, or one of the newer kind, which has other names for the same."""
    is_frozen, law = hasattr(given, "ppf"), getattr(given, "dist", given)
    quantiles = (given.ppf, given.isf) if is_frozen else (given.icdf, given.iccdf)
    arguments = [*map(str, getattr(given, "args", ()))]
    arguments += [f"{key}={value}" for key, value in getattr(given, "kwds", {}).items()]
    words = f"{law.name}({', '.join(arguments)})" if is_frozen else str(given)
    is_discrete = hasattr(given, "pmf") and (is_frozen or given.pmf(given.median()) > 0)

    def listed() -> tuple[Array, Array]:
        if hasattr(law, "xk"):
            values = law.xk + (given.support()[0] - law.xk[0])
        else:
            low, high = (float(own(ndtr(-_REACH))) for own in quantiles)
            values = low + np.arange(min(high - low + 1, MAX_LISTED + 1))
        return values, given.pmf(values)

    tails = given.cdf, given.sf if is_frozen else given.ccdf
    return _Maps(f"SciPy {words}", quantiles, tails, listed if is_discrete else None)


def _continuous(maps: _Maps) -> Family:
    def inside(z: Array) -> Array:
        x = np.full(z.shape, np.nan)
        for side, quantile in zip((z <= 0, z > 0), maps.quantiles, strict=True):
            x[side] = quantile(ndtr(-np.abs(z[side]))) if side.any() else 0.0
        return x

    # Beyond the reach it goes on straight, but within its range.
    scores = np.array([-_REACH, 0.5 - _REACH, _REACH - 0.5, _REACH])
    ends = inside(scores)
    is_open = np.diff(ends)[::2] > 0.1 * np.abs(np.diff(inside(scores / 2))[::2])
    bounds = np.where(is_open, [-np.inf, np.inf], ends[::3])

    def from_score(z: Array) -> Array:
        beyond = along_line(z, scores, ends).clip(*bounds)
        return np.where(np.abs(z) > _REACH, beyond, inside(z.clip(-_REACH, _REACH)))

    def to_score(x: Array) -> Array:
        if not x.size:
            return x
        below, above = (own(np.nan_to_num(x).ravel()).reshape(x.shape) for own in maps.tails)
        return np.where(np.isnan(x), np.nan, score_of(below, above))

    return Family(
        "Given",
        (),
        from_score,
        to_score,
        tail_index=lambda: measured_tail_index(from_score, _REACH),
        is_two_sided=True,
        knots=lambda low, high: np.empty(0),
        reach=_REACH,
    )


def with_distribution(variable: Variable, given: Any) -> Variable:
    """The variable with this distribution for each element, whose numbers are in its own unit."""
    name = variable.name
    if not any(hasattr(given, method) for method in ("computeQuantile", "ppf", "icdf")):
        message = (
            f"'{name}' is a random variable, and cannot be set to {shortened(repr(given), 40)}"
        )
        raise Fault(message, f"make its parameter a const, and set that; or in Python, {_HELP}")
    try:
        with np.errstate(all="ignore"):
            maps = _of_openturns(given) if hasattr(given, "computeQuantile") else _of_scipy(given)
            listed = maps.listed() if maps.listed else None
            if listed and len(listed[0]) > MAX_LISTED:
                raise Fault(
                    f"the distribution of '{name}' has more than the limit of {MAX_LISTED:,} values"
                )
            family = listed_values(*listed) if listed else _continuous(maps)
            is_sound = np.isfinite(family.from_score(_TELLING_SCORES)).all()
            is_sound &= np.size(maps.quantiles[0](np.array([0.5]))) == 1
    except (TypeError, ValueError, IndexError, RuntimeError) as error:
        raise Fault(f"the distribution of '{name}' gives no quantiles: {error}", _HELP) from None
    if not is_sound:
        raise Fault(
            f"the distribution of '{name}' gives no finite quantiles", "check its parameters"
        )
    words, old = shortened(" ".join(maps.words.split()), 100), variable.node
    node = Node("variable", (), old.length, name, old.span, is_stepped=family.is_discrete)
    form = Form((), family=replace(family, in_words=words))
    return Variable(name, node, family.name, form, (), written=words)


def telling_values(variable: Variable) -> Array:
    """They tell its distribution from another, and are the same on every machine."""
    return np.array([float(f"{x:.9g}") for x in variable.marginal.from_score(_TELLING_SCORES)])
