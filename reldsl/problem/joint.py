"""The random vector as an OpenTURNS distribution."""

from typing import Any

import numpy as np
import openturns as ot

from reldsl.numerics.arrays import Array
from reldsl.problem.graph import from_rows, to_rows
from reldsl.problem.marginal import Marginal
from reldsl.problem.random_vector import RandomVector

_FAMILIES: dict[str, Any] = {
    "Normal": ot.Normal,
    "LogNormal": ot.LogNormal,
    "Gumbel": lambda loc, scale: ot.Gumbel(scale, loc),
    "GumbelMin": lambda loc, scale: ot.Gumbel(scale, -loc) * -1.0,
    "Weibull": lambda shape, scale, loc: ot.WeibullMin(scale, shape, loc),
    "Frechet": lambda shape, scale, loc: ot.Frechet(scale, shape, loc),
    "Gamma": lambda shape, scale: ot.Gamma(shape, 1 / scale),
    "Exponential": ot.Exponential,
    "Uniform": ot.Uniform,
    "Beta": ot.Beta,
    "Triangular": ot.Triangular,
    "GEV": ot.GeneralizedExtremeValue,
    "Rayleigh": ot.Rayleigh,
    "StudentT": ot.Student,
}


def _marginal(marginal: Marginal) -> Any:
    if marginal.fixed is not None:
        return ot.Dirac(marginal.fixed.item())
    parent = _FAMILIES[marginal.family.name](*(value.item() for value in marginal.parameters))
    if marginal.bounds is None:
        return parent
    lower, upper = (bound.item() for bound in marginal.bounds)
    if np.isinf(lower):
        return ot.TruncatedDistribution(parent, upper, ot.TruncatedDistribution.UPPER)
    if np.isinf(upper):
        return ot.TruncatedDistribution(parent, lower, ot.TruncatedDistribution.LOWER)
    return ot.TruncatedDistribution(parent, ot.Interval(lower, upper))


def joint_distribution(vector: RandomVector) -> Any:
    names = [name for variable in vector.variables for name in variable.names]
    if any(variable.is_conditional for variable in vector.variables):
        joint = ot.Distribution(_Conditional(vector, len(names)))
    else:
        marginals = [
            _marginal(variable.marginal.element(index))
            for variable in vector.variables
            for index in range(variable.node.size)
        ]
        linked, matrix = vector.copula
        copula = ot.IndependentCopula(len(names))
        if len(linked):
            places = [names.index(vector.names[index]) for index in linked]
            full = np.eye(len(names))
            full[np.ix_(places, places)] = matrix
            copula = ot.NormalCopula(ot.CorrelationMatrix(full))
        joint = ot.JointDistribution(marginals, copula)
    joint.setDescription(names)
    return joint


class _Conditional(ot.PythonDistribution):
    """Sampling and density through our own transform; OpenTURNS names the methods."""

    def __init__(self, vector: RandomVector, size: int) -> None:
        super().__init__(size)
        self._vector = vector
        self._nodes = [variable.node for variable in vector.variables]

    def _physical(self, u: Array) -> Array:
        return to_rows(self._vector.to_physical(u).values(), len(u))

    def getSample(self, size: int) -> Array:
        return self._physical(np.array(ot.Normal(self._vector.dimension).getSample(size)))

    def getRealization(self) -> Array:
        return self.getSample(1)[0]

    def getRange(self) -> Any:
        wide = 3 * np.random.default_rng(0).standard_normal((4096, self._vector.dimension))
        x = self._physical(wide.clip(-7, 7))
        return ot.Interval(np.nanmin(x, axis=0), np.nanmax(x, axis=0))

    def computePDF(self, x: Any) -> float:
        """The transform is triangular, so its Jacobian is the product of its diagonal."""
        u = self._vector.to_standard(from_rows(self._nodes, np.array([list(x)])))[0]
        if not np.isfinite(u).all():
            return 0.0
        step = 1e-5 * np.eye(len(u))
        is_random = np.concatenate([variable.is_random for variable in self._vector.variables])
        slopes = (self._physical(u + step) - self._physical(u - step))[
            :, is_random
        ].diagonal() / 2e-5
        return float(np.prod(np.exp(-(u**2) / 2) / np.sqrt(2 * np.pi) / slopes))

    def computeCDF(self, x: Any) -> float:
        """By sampling, good to about 1e-3."""
        u = np.random.default_rng(0).standard_normal((250_000, self._vector.dimension))
        return float((self._physical(u) <= np.array(list(x))).all(axis=1).mean())
