"""The random vector as an OpenTURNS distribution."""

from typing import Any

import numpy as np
import openturns as ot

from reldsl.problem.copulas import Copula
from reldsl.problem.fields import CUT_VARIANCE
from reldsl.problem.marginal import Marginal
from reldsl.problem.own_distributions import Conditional, OwnCopula, OwnMarginal
from reldsl.problem.random_vector import RandomVector

_FAMILIES: dict[str, Any] = {
    "Normal": ot.Normal,
    "LogNormal": ot.LogNormal,
    "Gumbel": lambda loc, scale: ot.Gumbel(scale, loc),
    "GumbelMin": lambda loc, scale: ot.Gumbel(scale, -loc) * -1.0,
    "Weibull": lambda shape, scale, loc: ot.WeibullMin(scale, shape, loc),
    "Frechet": lambda shape, scale, loc: ot.Frechet(scale, shape, loc),
    "Gamma": lambda shape, scale, *loc: ot.Gamma(shape, 1 / scale, *loc),
    "Exponential": ot.Exponential,
    "Uniform": ot.Uniform,
    "Beta": ot.Beta,
    "Triangular": ot.Triangular,
    "GEV": ot.GeneralizedExtremeValue,
    "GeneralizedPareto": lambda loc, scale, shape: ot.GeneralizedPareto(scale, shape, loc),
    "Rayleigh": ot.Rayleigh,
    "StudentT": ot.Student,
    "Bernoulli": ot.Bernoulli,
    "Poisson": ot.Poisson,
    "Binomial": lambda n, p: ot.Binomial(int(n), p),
}
_PAIR_COPULAS = {"Clayton": ot.ClaytonCopula, "Gumbel": ot.GumbelCopula, "Frank": ot.FrankCopula}
# A longer field is only sampled: its matrix would take seconds to factorise, and gigabytes to hold.
_LONGEST_FIELD = 1000
# Version 1.28 renamed it.
_LISTED = getattr(ot, "FiniteDiscreteDistribution", None) or ot.UserDefined


def _marginal(marginal: Marginal) -> Any:
    family = marginal.family
    if marginal.fixed is not None:
        return ot.Dirac(marginal.fixed.item())
    if family.is_discrete and (family.in_words or marginal.bounds is not None):
        return _LISTED(ot.Sample(marginal.steps()[0][:, None]), marginal.quadrature()[1])
    # OpenTURNS' own maximum takes whole numbers only, and its quantiles are far off at 1e-15.
    if family.in_words or marginal.draws is not None:
        return ot.Distribution(OwnMarginal(marginal))
    parameters = [*marginal.parameters, *([] if marginal.shift is None else [marginal.shift])]
    return _truncated(_FAMILIES[family.name](*(value.item() for value in parameters)), marginal)


def _truncated(parent: Any, marginal: Marginal) -> Any:
    if marginal.bounds is None:
        return parent
    lower, upper = (bound.item() for bound in marginal.bounds)
    if np.isinf(lower):
        return ot.TruncatedDistribution(parent, upper, ot.TruncatedDistribution.UPPER)
    if np.isinf(upper):
        return ot.TruncatedDistribution(parent, lower, ot.TruncatedDistribution.LOWER)
    return ot.TruncatedDistribution(parent, ot.Interval(lower, upper))


def _other_copula(copula: Copula) -> Any:
    size = len(copula.names)
    if copula.df is not None:
        matrix = np.where(np.eye(size), 1.0, copula.theta)
        return ot.StudentCopula(copula.df, ot.CorrelationMatrix(matrix))
    if size == 2:
        return _PAIR_COPULAS[copula.family](copula.theta)
    return ot.Distribution(OwnCopula(copula))


def _copula(vector: RandomVector, names: list[str]) -> Any:
    joined = [name for copula in vector.copulas for name in sorted(copula.names, key=names.index)]
    rest = [name for name in names if name not in joined]
    parts = [_other_copula(copula) for copula in vector.copulas]
    linked, matrix = vector.copula
    if len(linked) or vector.fields:
        places = [rest.index(vector.names[index]) for index in linked]
        full = np.eye(len(rest))
        full[np.ix_(places, places)] = matrix
        for variable, modes in vector.fields.items():
            own = slice(first := rest.index(variable.names[0]), first + len(modes))
            # OpenTURNS factorises the matrix, so it must not be singular.
            full[own, own] = (1 - CUT_VARIANCE) * modes @ modes.T
            np.fill_diagonal(full, 1.0)
        parts.append(ot.NormalCopula(ot.CorrelationMatrix(full)))
    elif rest:
        parts.append(ot.IndependentCopula(len(rest)))
    whole = parts[0] if len(parts) == 1 else ot.BlockIndependentCopula(parts)
    if joined + rest == names:
        return whole
    place = {name: index for index, name in enumerate(joined + rest)}
    return ot.MarginalDistribution(whole, [place[name] for name in names])


def joint_distribution(vector: RandomVector) -> Any:
    names = [name for variable in vector.variables for name in variable.names]
    is_long = any(len(modes) > _LONGEST_FIELD for modes in vector.fields.values())
    if is_long or any(variable.is_conditional for variable in vector.variables):
        joint = ot.Distribution(Conditional(vector, len(names)))
    else:
        marginals = [
            _marginal(variable.marginal.element(index))
            for variable in vector.variables
            for index in range(variable.node.size)
        ]
        joint = ot.JointDistribution(marginals, _copula(vector, names))
    joint.setDescription(names)
    return joint
