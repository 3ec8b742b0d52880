"""One declaration's distribution: a family, its parameters, any truncation and any extreme."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp, roots_hermitenorm, roots_legendre

from reldsl.distributions.discrete import COUNT_FAMILIES
from reldsl.distributions.families import FAMILIES, LAST_SCORE, Family, score_of
from reldsl.distributions.forms import SHIFTED, Form, mean_for, requirements, with_std
from reldsl.distributions.score_tables import MOST_TABLES, ScoreTable, TabledMap
from reldsl.support.arrays import Array, just_above, just_below

_FAMILIES = FAMILIES | COUNT_FAMILIES
EXTREMES = {"max_of": 1.0, "min_of": -1.0}
# Pieces this wide in scores, with this many Gauss points each, leave a moment exact to rounding.
_PIECE, _PIECE_POINTS = 0.25, 8
# Steps at scores nearer to each other than this are one: they differ by rounding.
_SAME_SCORE = 1e-12


@cache
def gauss_hermite() -> tuple[Array, Array]:
    """Nodes and weights for the standard normal density."""
    nodes, weights = roots_hermitenorm(160)
    return nodes, weights / weights.sum()


def probability_between(low: Array, high: Array) -> Array:
    """The probability between two normal scores, taken from the nearer tail."""
    return np.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low))


@dataclass(frozen=True, eq=False)
class Marginal:
    """Parameters broadcast against scores of shape (length, points) or (points,).

    The family is moved by `shift`, then cut at `bounds`, and then the extreme of `draws` is taken.
    """

    family: Family
    parameters: tuple[Array, ...]
    bounds: tuple[Array, Array] | None = None
    # Where a spread of zero makes the variable a constant: its value, and NaN elsewhere.
    fixed: Array | None = None
    shift: Array | None = None
    # Positive for the greatest of so many, and negative for the least.
    draws: Array | None = None

    @staticmethod
    def build(family: str, form: Form, given: Mapping[str, Array]) -> "Marginal":
        """Parameters that break a rule become NaN, and so does the variable."""
        law = form.family or _FAMILIES[family]
        with np.errstate(all="ignore"):
            valid = np.array([True])
            given = _with_mean(family, form, given)
            for _, _, holds in requirements(family, given):
                valid = valid & holds
            values = dict(with_std(given))
            shift = given.get("loc") if family in SHIFTED else None
            for name in values.keys() & {"mean", "median"} if shift is not None else ():
                values[name] = values[name] - shift
            parameters = tuple(np.where(valid, value, np.nan) for value in form.native(values))
            is_fixed = valid & (values.get("std", values.get("sigma_log", 1.0)) == 0)
            fixed = None
            if is_fixed.any():
                centre = given.get("mean", given.get("median"))
                if centre is None:
                    centre = np.exp(given["mu_log"]) + given.get("loc", 0.0)
                fixed = np.where(is_fixed, centre, np.nan)
        bounds = draws = None
        if given.keys() & {"lower", "upper"} - set(form.names):
            bounds = given.get("lower", np.array([-np.inf])), given.get("upper", np.array([np.inf]))
        for name in given.keys() & EXTREMES:
            draws = np.where(valid, EXTREMES[name] * given[name], np.nan)
        return Marginal(law, parameters, bounds, fixed, shift, draws)

    def element(self, index: int | slice) -> "Marginal":
        def pick(value: Array) -> Array:
            return value[index] if value.ndim == 2 else value

        if self.fixed is None and all(array is None or array.ndim < 2 for array in self._arrays):
            return self
        bounds = self.bounds and (pick(self.bounds[0]), pick(self.bounds[1]))
        fixed, shift, draws = (
            None if value is None else pick(value) for value in (self.fixed, self.shift, self.draws)
        )
        if fixed is not None and np.isnan(fixed).all():
            fixed = None
        return Marginal(self.family, tuple(map(pick, self.parameters)), bounds, fixed, shift, draws)

    def with_certainties(self) -> "Marginal":
        """A discrete variable that can take one value only is that constant."""
        if not self.family.is_discrete:
            return self
        low, high = (self.from_score(np.array([z])) for z in (-LAST_SCORE, LAST_SCORE))
        return (
            replace(self, fixed=np.where(low == high, low, np.nan)) if (low == high).any() else self
        )

    @property
    def _arrays(self) -> list[Array | None]:
        return [*self.parameters, *(self.bounds or ()), self.fixed, self.shift, self.draws]

    @cached_property
    def median(self) -> Array:
        return self.from_score(np.zeros(1))

    @property
    def is_alike(self) -> bool:
        """Whether all its elements have one distribution."""
        return all(array is None or array.size == 1 for array in self._arrays)

    @property
    def is_normal(self) -> bool:
        return self.family is FAMILIES["Normal"] and self.bounds is None and self.draws is None

    def _parent_score(self, x: Array) -> Array:
        x = just_above(x) if self.family.is_discrete else x
        return self.family.to_score(x if self.shift is None else x - self.shift, *self.parameters)

    @cached_property
    def cut(self) -> tuple[Array, Array, Array]:
        """The parent's probability below, between and above the bounds."""
        assert self.bounds is not None
        lower, upper = self.bounds
        if self.family.is_discrete:
            lower = just_below(lower)
        with np.errstate(all="ignore"):
            low, high = (np.where(np.isinf(x), x, self._parent_score(x)) for x in (lower, upper))
        return ndtr(low), probability_between(low, high), ndtr(-high)

    def score_of_one_draw(self, z: Array) -> Array:
        """The score in a single draw of the value that has this score in the extreme of `draws`."""
        return z if self.draws is None else _raised(z, 1 / self.draws)

    def from_score(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            z = self.score_of_one_draw(z)
            if self.bounds is not None:
                below, between, above = self.cut
                z = score_of(below + between * ndtr(z), above + between * ndtr(-z))
                if self.family.is_discrete:
                    # Rounding must not reach the step beyond a bound.
                    low, high = score_of(below, between + above), score_of(below + between, above)
                    z = np.clip(z, low + _SAME_SCORE, high - _SAME_SCORE)
            x = self.family.from_score(z, *self.parameters)
        if self.shift is not None:
            x = x + self.shift
        if self.bounds is not None:
            x = np.clip(x, *self.bounds)
        return x if self.fixed is None else np.where(np.isnan(self.fixed), x, self.fixed)

    @cached_property
    def _standardised(self) -> tuple["Marginal", Array, Array]:
        """A marginal, and the offset and scale that make this one of it."""
        zero, one = np.zeros(1), np.ones(1)
        if self.bounds is not None:
            return self, zero, one
        given = dict(zip(self.family.parameters, self.parameters, strict=False))
        standard = {"loc": zero, "scale": one}
        parameters = tuple(standard.get(name, value) for name, value in given.items())
        offset = given.get("loc", zero) + (zero if self.shift is None else self.shift)
        return replace(self, parameters=parameters, shift=None), offset, given.get("scale", one)

    @cached_property
    def shapes(self) -> list["_MapShape"]:
        """What its map is but for an offset and a scale, for each element or once for all. There are
        none if a table is of no use: the map is cheap, has steps, or differs from point to point."""
        is_cut, is_extreme = self.bounds is not None, self.draws is not None
        is_cheap = self.family.name in ("Normal", "LogNormal") and not (is_cut or is_extreme)
        if is_cheap or self.family.is_discrete or self.fixed is not None:
            return []
        standard = self._standardised[0]
        arrays = [np.atleast_2d(array) for array in standard._arrays if array is not None]
        if not all((array == array[:, :1]).all() for array in arrays):
            return []
        rows = np.transpose(np.broadcast_arrays(np.zeros(1), *(array[:, 0] for array in arrays)))
        kind = self.family, is_cut, standard.shift is not None, is_extreme
        return [_MapShape(*kind, tuple(row[1:])) for row in rows.tolist()]

    @cached_property
    def tabled(self) -> TabledMap:
        """As `from_score`, to `score_tables.TOLERANCE`. It must have `shapes`."""
        place_of = {shape: place for place, shape in enumerate(dict.fromkeys(self.shapes))}
        places = np.array([place_of[shape] for shape in self.shapes])
        return TabledMap([*map(_table, place_of)], places, *self._standardised[1:])

    def to_score(self, x: Array) -> Array:
        """The normal score of P(X ≤ x)."""
        with np.errstate(all="ignore"):
            z = self._parent_score(x)
            if self.bounds is not None:
                below, between, above = self.cut
                left = np.where(z > 0, between + above - ndtr(-z), ndtr(z) - below)
                right = np.where(z < 0, between + below - ndtr(z), ndtr(-z) - above)
                z = score_of(np.maximum(left, 0) / between, np.maximum(right, 0) / between)
                if self.family.is_discrete:
                    (lower, upper), x = self.bounds, just_above(x)
                    z = np.where(x < lower, -np.inf, np.where(x >= upper, np.inf, z))
            if self.draws is not None:
                z = _raised(z, self.draws)
        return z if self.fixed is None else np.where(np.isnan(self.fixed), z, 0.0)

    def step_at(self, x: Array) -> tuple[Array, Array]:
        """The scores between which a discrete variable is x. They are equal if it never is."""
        return self.to_score(just_below(x)), self.to_score(x)

    def score_at(self, x: Array) -> Array:
        """A score that gives x back: the middle of its step. NaN if a discrete variable is never x."""
        if not self.family.is_discrete:
            return self.to_score(x)
        bottom, top = self.step_at(x)
        middle = score_of((ndtr(bottom) + ndtr(top)) / 2, (ndtr(-bottom) + ndtr(-top)) / 2)
        return np.where(self.from_score(middle) == x, middle, np.nan)

    def _knots(self, reach: float) -> Array:
        assert self.family.knots is not None
        return self.family.knots(*self.from_score(np.array([-reach, reach])), *self.parameters)

    def steps(self, reach: float = LAST_SCORE) -> tuple[Array, Array]:
        """The values of one discrete element within this score, and the scores between them."""
        values = self._knots(reach)
        return values, self.to_score(values[:-1])

    def quadrature(self) -> tuple[Array, Array]:
        """Scores and weights that integrate one element, even across its kinks and steps."""
        if self.family.is_discrete:
            values, inner = self.steps()
            edges = np.concatenate([[-np.inf], inner, [np.inf]])
            scores = np.nan_to_num(self.score_at(values))
            if self.family.weights_of is None:
                return scores, probability_between(edges[:-1], edges[1:])
            weights = self.family.weights_of(values)
            return scores, weights / weights.sum()
        if self.family.knots is None:
            return gauss_hermite()
        reach = self.family.reach
        edges = np.append(np.arange(-reach, reach, _PIECE), self.to_score(self._knots(reach)))
        edges = np.unique(np.append(edges, reach).clip(-reach, reach))[:, None]
        points, weights = roots_legendre(_PIECE_POINTS)
        nodes = edges[:-1] + np.diff(edges, axis=0) * (points + 1) / 2
        weights = np.diff(edges, axis=0) * weights * np.exp(-(nodes**2) / 2)
        return nodes.ravel(), weights.ravel() / weights.sum()

    def _tail_index(self) -> float:
        index = float(np.min(self.family.tail_index(*self.parameters)))
        is_open_above = self.bounds is None or np.isinf(self.bounds[1]).any()
        is_open_below = self.family.is_two_sided and (
            self.bounds is None or np.isinf(self.bounds[0]).any()
        )
        # All n draws must be far out for the least of them to be, and the other way round.
        draws = 1.0 if self.draws is None else self.draws.item()
        above, below = (index, index * draws) if draws > 0 else (index * -draws, index)
        return min(above if is_open_above else np.inf, below if is_open_below else np.inf)

    def moments(self, rule: tuple[Array, Array] | None = None) -> tuple[float, float]:
        """Mean and standard deviation of one element; infinite where the tail is too heavy."""
        if self.fixed is not None:
            return self.fixed.item(), 0.0
        if (index := self._tail_index()) <= 1:
            return np.inf, np.inf
        nodes, weights = rule or self.quadrature()
        x = self.from_score(nodes)
        centre = float(np.median(x))
        mean = centre + float(weights @ (x - centre))
        return mean, float(np.sqrt(weights @ (x - mean) ** 2)) if index > 2 else np.inf


class _MapShape(NamedTuple):
    family: Family
    is_cut: bool
    is_shifted: bool
    is_extreme: bool
    # The parameters, and then the bounds, the shift and the draws if it has them.
    numbers: tuple[float, ...]


@lru_cache(maxsize=MOST_TABLES)
def _table(shape: _MapShape) -> ScoreTable:
    arrays = [*np.array(shape.numbers)[:, None]]
    draws = arrays.pop() if shape.is_extreme else None
    shift = arrays.pop() if shape.is_shifted else None
    bounds = (arrays.pop(-2), arrays.pop()) if shape.is_cut else None
    return ScoreTable(Marginal(shape.family, tuple(arrays), bounds, None, shift, draws).from_score)


def _raised(z: Array, power: Array) -> Array:
    """The score of Φ(z)^power; for a negative power, of the same in the other tail."""
    side = np.sign(power)
    logs = log_ndtr(side * z)
    raised = ndtri_exp(logs * np.abs(power))
    # So far out the small tail is just multiplied, and `logs` underflows.
    if (is_far := side * z > LAST_SCORE).any():
        far = -ndtri_exp(log_ndtr(-side * z) + np.log(np.abs(power)))
        raised = np.where(is_far, far, raised)
    return side * raised


def _with_mean(family: str, form: Form, given: Mapping[str, Array]) -> Mapping[str, Array]:
    """The given parameters, with a fractile turned into the mean that it stands for."""
    if "mean" in given or "mean" not in form.required:
        return given

    def quantile(z: Array, parameters: Mapping[str, Array]) -> Array:
        return Marginal.build(family, form, parameters).from_score(z)

    kept = {*form.names, "cov", "loc", "quantile", "p"}
    fractile = {"quantile": given["median"], "p": np.array([0.5])} if "median" in given else {}
    fixed = {name: value for name, value in given.items() if name in kept}
    return {**given, "mean": mean_for(family, fixed | fractile, quantile)}


_TELLING_SCORES = np.linspace(-6, 6, 25)
# A probability that is the top of a step, such as 0.3 of weights 0.1 and 0.2, misses it by rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False, repr=False)
class MarginalMap:
    marginal: Marginal
    is_to_score: bool

    def __call__(self, given: Array) -> Array:
        marginal = self.marginal
        if not self.is_to_score:
            return marginal.from_score(given - _ROUNDING * marginal.family.is_discrete)
        scores = marginal.to_score(given)
        if marginal.fixed is None:
            return scores
        certain = np.where(given >= marginal.fixed, np.inf, -np.inf)
        return np.where(np.isnan(marginal.fixed + given), scores + 0 * given, certain)

    def scale(self, given: Array) -> Array:
        """A change in the argument that is neither lost in rounding nor large."""
        if not self.is_to_score:
            return np.ones_like(given)
        z = self.marginal.to_score(given).clip(-8, 8)
        return self.marginal.from_score(z + 0.5) - self.marginal.from_score(z - 0.5)

    def __repr__(self) -> str:
        """A text that is the same in every process, since it is part of the key of stored runs."""
        return repr((self.is_to_score, self.marginal.from_score(_TELLING_SCORES).tolist()))
