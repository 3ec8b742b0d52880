"""How a variable's distribution answers a small change of its mean or standard deviation."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from reldsl.distributions.forms import FORMS, SHIFTED, Form, with_std
from reldsl.distributions.marginal import Marginal, gauss_hermite, probability_between
from reldsl.problem.variable import Variable
from reldsl.support.arrays import Array

MOMENTS = ("mean", "std")
# Of the spread. Small enough to stay within a bounded variable's range, and far above rounding.
_STEP = 1e-6


@dataclass(frozen=True)
class MomentChange:
    # The normal score of x once the moment has changed by so much.
    score: Callable[[Array, Array], Array]
    step: Array

    def _either_side(self, x: Array) -> tuple[Array, Array]:
        return self.score(x, -self.step), self.score(x, self.step)

    def of_score(self, x: Array) -> Array:
        """The slope of the normal score of x."""
        before, after = self._either_side(x)
        return (after - before) / (2 * self.step)

    def of_cdf(self, x: Array) -> Array:
        """The slope of P(X ≤ x)."""
        return probability_between(*self._either_side(x)) / (2 * self.step)


def moment_changes(
    variable: Variable, given: Mapping[str, Array], marginal: Marginal
) -> dict[str, MomentChange]:
    """The change by each moment that can change by itself. `given` has the parameters of the `marginal`."""
    if variable.is_discrete:
        return _of_count(variable, given)
    low, high = (marginal.from_score(np.array([z])) for z in (-1.0, 1.0))
    step = _STEP * np.where(high > low, (high - low) / 2, np.nan)
    declarable = FORMS[variable.family] if variable.form.family is None else ()
    if forms := [form for form in declarable if form.required[0] == "mean"]:
        return _within_family(variable, forms[0], given, marginal, step)
    return {} if variable.is_conditional else _moved_and_stretched(marginal, variable, step)


def _rebuilt(
    family: str, form: Form, given: Mapping[str, Array], key: str, step: Array
) -> MomentChange:
    def score(x: Array, change: Array) -> Array:
        return Marginal.build(family, form, {**given, key: given[key] + change}).to_score(x)

    return MomentChange(score, step)


def _within_family(
    variable: Variable, form: Form, given: Mapping[str, Array], marginal: Marginal, step: Array
) -> dict[str, MomentChange]:
    """The moments are those that a declaration would give: before any cut or extreme."""
    keys = [key for key in MOMENTS if key in form.required]
    moments = with_std(given) if "mean" in given else {}
    if not moments.keys() >= {*keys}:
        if variable.is_conditional:
            return {}
        moments = _parent_moments(marginal)
    kept = {"max_of", "min_of"}
    kept |= {"loc"} if variable.family in SHIFTED or "loc" in form.names else set()
    kept |= set() if variable.form.required == ("lower", "upper") else {"lower", "upper"}
    written = {key: moments[key] for key in keys} | {key: given[key] for key in kept & given.keys()}
    return {key: _rebuilt(variable.family, form, written, key, step) for key in keys}


def _parent_moments(marginal: Marginal) -> dict[str, Array]:
    nodes, weights = gauss_hermite()
    parent = replace(marginal, bounds=None, draws=None)
    x = parent.from_score(nodes)
    mean = (x @ weights)[..., None]
    std = np.sqrt((x - mean) ** 2 @ weights)[..., None]
    has_variance = parent.family.tail_index(*parent.parameters) > 2
    return {"mean": mean, "std": np.where(has_variance, std, np.nan)}


def _moved_and_stretched(
    marginal: Marginal, variable: Variable, step: Array
) -> dict[str, MomentChange]:
    """The changes for a family that is not declared by its moments, and so keeps its shape."""
    count = 1 if marginal.is_alike else variable.node.size
    moments = np.array([marginal.element(index).moments() for index in range(count)]).T
    mean, std = moments[..., None] if count > 1 else moments
    stretched = MomentChange(
        lambda x, by: marginal.to_score(x - (x - mean) * by / (std + by)), step
    )
    return {"mean": MomentChange(lambda x, by: marginal.to_score(x - by), step), "std": stretched}


def _of_count(variable: Variable, given: Mapping[str, Array]) -> dict[str, MomentChange]:
    """A count's mean sets its spread too, and listed values have no mean to change."""
    family, form = variable.family, variable.form
    if family == "Poisson":
        return {"mean": _rebuilt(family, form, given, "mean", _STEP * given["mean"])}
    if "p" not in given:
        return {}
    trials, p = given.get("n", 1.0), given["p"]
    by_p = _rebuilt(family, form, given, "p", _STEP * np.minimum(p, 1 - p))
    return {"mean": MomentChange(lambda x, by: by_p.score(x, by / trials), by_p.step * trials)}
