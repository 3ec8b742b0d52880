"""One declaration's distribution: a family, its parameters and any truncation."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy.special import ndtr, roots_hermitenorm

from reldsl.numerics.arrays import Array
from reldsl.problem.families import FAMILIES, Family, score_of
from reldsl.problem.forms import Form, requirements, with_std


@cache
def gauss_hermite() -> tuple[Array, Array]:
    """Nodes and weights for the standard normal density."""
    nodes, weights = roots_hermitenorm(160)
    return nodes, weights / weights.sum()


@dataclass(frozen=True, eq=False)
class Marginal:
    """Parameters broadcast against scores of shape (length, points) or (points,)."""

    family: Family
    parameters: tuple[Array, ...]
    bounds: tuple[Array, Array] | None = None
    # Where a spread of zero makes the variable a constant: its value, and NaN elsewhere.
    fixed: Array | None = None

    @staticmethod
    def build(family: str, form: Form, given: Mapping[str, Array]) -> "Marginal":
        """Parameters that break a rule become NaN, and so does the variable."""
        with np.errstate(all="ignore"):
            valid = np.array([True])
            for _, _, holds in requirements(family, given):
                valid = valid & holds
            values = with_std(given)
            parameters = tuple(np.where(valid, value, np.nan) for value in form.native(values))
            is_fixed = valid & (values.get("std", values.get("sigma_log", 1.0)) == 0)
            fixed = None
            if is_fixed.any():
                centre = values["mean"] if "mean" in values else np.exp(values["mu_log"])
                fixed = np.where(is_fixed, centre, np.nan)
        bounds = None
        if given.keys() & {"lower", "upper"} - set(form.names):
            bounds = given.get("lower", np.array([-np.inf])), given.get("upper", np.array([np.inf]))
        return Marginal(FAMILIES[family], parameters, bounds, fixed)

    def element(self, index: int) -> "Marginal":
        def pick(value: Array) -> Array:
            return value[index] if value.ndim == 2 else value

        bounds = self.bounds and (pick(self.bounds[0]), pick(self.bounds[1]))
        fixed = None if self.fixed is None else pick(self.fixed)
        if fixed is not None and np.isnan(fixed).all():
            fixed = None
        parameters = tuple(map(pick, self.parameters))
        return replace(self, parameters=parameters, bounds=bounds, fixed=fixed)

    @cached_property
    def cut(self) -> tuple[Array, Array, Array]:
        """The parent's probability below, between and above the bounds."""
        assert self.bounds is not None
        with np.errstate(all="ignore"):
            low, high = (
                np.where(np.isinf(bound), bound, self.family.to_score(bound, *self.parameters))
                for bound in self.bounds
            )
        between = np.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low))
        return ndtr(low), between, ndtr(-high)

    def from_score(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            if self.bounds is not None:
                below, between, above = self.cut
                z = score_of(below + between * ndtr(z), above + between * ndtr(-z))
            x = self.family.from_score(z, *self.parameters)
        if self.bounds is not None:
            x = np.clip(x, *self.bounds)
        return x if self.fixed is None else np.where(np.isnan(self.fixed), x, self.fixed)

    def to_score(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            z = self.family.to_score(x, *self.parameters)
            if self.bounds is not None:
                below, between, above = self.cut
                left = np.where(z > 0, between + above - ndtr(-z), ndtr(z) - below)
                right = np.where(z < 0, between + below - ndtr(z), ndtr(-z) - above)
                z = score_of(np.maximum(left, 0) / between, np.maximum(right, 0) / between)
        return z if self.fixed is None else np.where(np.isnan(self.fixed), z, 0.0)

    def moments(self) -> tuple[float, float]:
        """Mean and standard deviation of one element; infinite where the tail is too heavy."""
        nodes, weights = gauss_hermite()
        index = float(np.min(self.family.tail_index(*self.parameters)))
        if self.bounds is not None and np.isfinite(self.bounds[1]).all():
            two_sided = self.family.name == "StudentT" and np.isinf(self.bounds[0]).all()
            index = index if two_sided else np.inf
        if index <= 1:
            return np.inf, np.inf
        x = self.from_score(nodes)
        centre = float(np.median(x))
        mean = centre + float(weights @ (x - centre))
        return mean, float(np.sqrt(weights @ (x - mean) ** 2)) if index > 2 else np.inf
