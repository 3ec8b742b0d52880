"""The random vector as an OpenTURNS distribution."""

from dataclasses import replace
from typing import Any

import numpy as np
import openturns as ot
from scipy.special import ndtr, ndtri

from reldsl.distributions.copulas import Archimedean, Copula
from reldsl.distributions.fields import CUT_VARIANCE
from reldsl.distributions.marginal import Marginal, probability_between
from reldsl.problem.graph import from_rows
from reldsl.problem.random_vector import RandomVector
from reldsl.support.arrays import Array
from reldsl.support.memory import Room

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
            columns = slice(first := rest.index(variable.names[0]), first + len(modes))
            # OpenTURNS factorises the matrix, so it must not be singular.
            full[columns, columns] = (1 - CUT_VARIANCE) * modes @ modes.T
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


# --- Distributions that OpenTURNS lacks, as its objects over our own maps. It names the methods.

# For slopes by central differences, in normal scores.
_STEP = 1e-5
# OpenTURNS wants a finite range; beyond this score lies less than 1e-16.
_RANGE = 8.3


def _normals(size: int, dimension: int) -> Array:
    """Standard normal points from OpenTURNS' generator, so that its seed holds."""
    return np.array(ot.Normal(dimension).getSample(size))


def _density(z: Array) -> Array:
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)


class _Sampled(ot.PythonDistribution):
    def getRealization(self) -> Array:
        return self.getSample(1)[0]


class OwnMarginal(_Sampled):
    def __init__(self, marginal: Marginal) -> None:
        super().__init__(1)
        self._marginal = marginal

    def _score(self, x: Any) -> Array:
        return self._marginal.to_score(np.array([x[0]], float))

    def getSample(self, size: int) -> Array:
        return self._marginal.from_score(_normals(size, 1)[:, 0])[:, None]

    def getRange(self) -> Any:
        return ot.Interval(*self._marginal.from_score(np.array([-_RANGE, _RANGE])))

    def computeCDF(self, x: Any) -> float:
        return ndtr(self._score(x)).item()

    def computeComplementaryCDF(self, x: Any) -> float:
        return ndtr(-self._score(x)).item()

    def computePDF(self, x: Any) -> float:
        if not np.isfinite(z := self._score(x)):
            return 0.0
        rise = np.diff(self._marginal.from_score(z + np.array([-_STEP, _STEP])))
        return (_density(z) * 2 * _STEP / rise).item() if rise else 0.0

    def computeQuantile(self, p: float, tail: bool = False) -> list[float]:
        return self._marginal.from_score(ndtri([p]) * (-1 if tail else 1)).tolist()

    def computeScalarQuantile(self, p: float, tail: bool = False) -> float:
        return self.computeQuantile(p, tail)[0]

    def getMean(self) -> list[float]:
        return [self._marginal.moments()[0]]

    def getStandardDeviation(self) -> list[float]:
        return [self._marginal.moments()[1]]

    def isContinuous(self) -> bool:
        return True


class OwnCopula(_Sampled):
    """An Archimedean copula of more than two variables."""

    def __init__(self, copula: Copula) -> None:
        super().__init__(len(copula.names))
        assert isinstance(copula.map, Archimedean)
        self._copula, self._map, self._size = copula, copula.map, len(copula.names)

    def isCopula(self) -> bool:
        return True

    def getRange(self) -> Any:
        return ot.Interval(self._size)

    def getMarginal(self, indices: Any) -> Any:
        count = np.size(indices)
        if count == 1:
            return ot.IndependentCopula(1)
        return ot.Distribution(OwnCopula(replace(self._copula, names=self._copula.names[:count])))

    def getSample(self, size: int) -> Array:
        return ndtr(self._map.scores(_normals(size, self._size).T)).T

    def computeCDF(self, x: Any) -> float:
        with np.errstate(all="ignore"):
            log_t = self._map.log_term(-np.log(np.clip(list(x), 0, 1)))
            return float(np.exp(-self._map.depth(np.logaddexp.reduce(log_t))))

    def computePDF(self, x: Any) -> float:
        z = ndtri(np.array(list(x)))[:, None]
        if not np.isfinite(z).all():
            return 0.0
        u = self._map.independent(z)
        slopes = self._copula.jacobians(u)[0].diagonal()
        return float(np.prod(_density(u[:, 0]) / _density(z[:, 0]) / slopes))


class Conditional(_Sampled):
    """A vector in which some variable's parameters depend on others, or that has a long field."""

    def __init__(self, vector: RandomVector, size: int) -> None:
        super().__init__(size)
        self._vector, self._physical = vector, vector.physical_rows

    def getSample(self, size: int) -> Array:
        return self._physical(_normals(size, self._vector.dimension))

    def _sample_shape(self, count: int) -> tuple[int, int]:
        return Room.LARGEST.rows(self._vector.width, most=count), self._vector.dimension

    def getRange(self) -> Any:
        wide = 3 * np.random.default_rng(0).standard_normal(self._sample_shape(4096))
        x = self._physical(wide.clip(-7, 7))
        return ot.Interval(np.nanmin(x, axis=0), np.nanmax(x, axis=0))

    def computePDF(self, x: Any) -> float:
        """The transform is triangular, so its Jacobian is the product of its diagonal. A discrete
        variable counts with the probability of its value."""
        if self._vector.fields:
            raise NotImplementedError("a field has fewer modes than points, and so no density")
        variables = self._vector.variables
        values = from_rows([variable.node for variable in variables], np.array([list(x)]))
        u = self._vector.to_standard(values)[0]
        if not np.isfinite(u).all():
            return 0.0
        step = _STEP * np.eye(len(u))
        is_random = np.concatenate([variable.is_random for variable in variables])
        rises = (self._physical(u + step) - self._physical(u - step))[:, is_random].diagonal()
        with np.errstate(divide="ignore"):
            factors = _density(u) * 2 * _STEP / rises
        for variable in (variable for variable in variables if variable.is_discrete):
            value, marginal = values[variable.node], variable.marginal_given(values)
            edges = marginal.step_at(value)
            dimensions = self._vector.dimensions_of[variable.node][variable.is_random]
            factors[dimensions] = probability_between(*edges).ravel()[variable.is_random]
        return float(np.prod(factors))

    def computeCDF(self, x: Any) -> float:
        """The distribution function by sampling, good to about 1e-3."""
        u = np.random.default_rng(0).standard_normal(self._sample_shape(250_000))
        return float((self._physical(u) <= np.array(list(x))).all(axis=1).mean())
