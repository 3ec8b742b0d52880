"""One declared random variable, or a vector of them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from reldsl.distributions.forms import DISCRETE, Form
from reldsl.distributions.marginal import Marginal
from reldsl.problem.graph import Node, Program
from reldsl.problem.simulator import element_names
from reldsl.support.arrays import Array


@dataclass(frozen=True, eq=False)
class Fit:
    """How well a family fitted to measurements describes them."""

    file: str
    # In rising order; and for each 1 if it is 'more than', -1 if 'less than', and else 0.
    values: Array
    sides: Array
    # Of the Kolmogorov-Smirnov test.
    distance: float
    p_value: float
    # The family's parameters as other samples of this size would give them, one a row.
    repeats: Array
    # How the file was read.
    remarks: tuple[str, ...] = ()
    # Whether the variable's distribution includes the statistical error.
    is_predictive: bool = False
    # From the normal score of a fractile and some probabilities, the values that the true fractile
    # stays below with those probabilities.
    fractile_bounds: Callable[[float, Array], Array] | None = None

    @property
    def size(self) -> int:
        return len(self.values)

    @property
    def censored(self) -> int:
        return int(np.count_nonzero(self.sides))

    @property
    def p_text(self) -> str:
        """The test cannot resolve small values, and gives a bound on them."""
        return f"p = {self.p_value:.2g}" + (" or less" if self.p_value < 0.003 else "")


@dataclass(frozen=True, eq=False)
class Variable:
    """One declaration. The arguments of `node` are the values of `parameter_names`."""

    name: str
    node: Node
    family: str
    form: Form
    parameter_names: tuple[str, ...]
    fit: Fit | None = None
    # What follows the '~' in the model.
    written: str = ""

    @cached_property
    def is_conditional(self) -> bool:
        return not all(argument.is_constant for argument in self.node.arguments)

    @property
    def names(self) -> list[str]:
        return element_names(self.name, self.node.length)

    @cached_property
    def marginal(self) -> Marginal:
        """The distribution of a variable that is not conditional."""
        values = (argument.detail for argument in self.node.arguments)
        packed = tuple((value.tobytes(), value.shape) for value in values)
        return _marginal(self.family, self.form, self.parameter_names, packed)

    @property
    def is_discrete(self) -> bool:
        return self.family in DISCRETE

    @property
    def has_own_score(self) -> bool:
        """Whether its value alone gives its normal score."""
        return not (self.is_conditional or self.is_discrete)

    @property
    def is_whole(self) -> bool:
        """Whether all its values are whole numbers."""
        return self.is_discrete and (self.form.family is None or self.form.family.is_whole)

    @cached_property
    def axis(self) -> Node:
        """A discrete variable has no slope, but this has: its normal score, or if its values are
        reordered, its own coordinate of standard space."""
        return Node("score", (self.node,), self.node.length)

    @cached_property
    def is_random(self) -> Array:
        """For each element, whether it varies."""
        if self.is_conditional or self.marginal.fixed is None:
            return np.ones(self.node.size, dtype=bool)
        return np.broadcast_to(np.isnan(self.marginal.fixed).ravel(), self.node.size)

    @cached_property
    def parameter_program(self) -> Program:
        return Program(self.node.arguments)

    def marginal_given(self, known: Mapping[Node, Array]) -> Marginal:
        if not self.is_conditional:
            return self.marginal
        values = self.parameter_program.trace(known, keep=False)
        return self.marginal_for([values[argument] for argument in self.node.arguments])

    def marginal_for(self, values: list[Array]) -> Marginal:
        given = dict(zip(self.parameter_names, values, strict=True))
        return Marginal.build(self.family, self.form, given)


# An editor compiles its model at each keystroke, and a design at each trial.
@lru_cache(maxsize=512)
def _marginal(
    family: str,
    form: Form,
    names: tuple[str, ...],
    packed: tuple[tuple[bytes, tuple[int, ...]], ...],
) -> Marginal:
    values = (np.frombuffer(data).reshape(shape).copy() for data, shape in packed)
    return Marginal.build(family, form, dict(zip(names, values, strict=True))).with_certainties()
