"""The designs that a model allows, as points of the unit cube."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial

import numpy as np

from reldsl.errors import ModelError
from reldsl.estimates.readings import figure_of
from reldsl.language.compiler.pipeline import Compiled
from reldsl.language.compiler.questions import MAX_DESIGN_CONSTANTS, NEEDS_OBJECTIVE, OBJECTIVE_HELP
from reldsl.problem.graph import Node
from reldsl.problem.problem import Problem, Questions
from reldsl.results.findings.scores import random_names
from reldsl.studies.variants import Variants
from reldsl.support.arrays import Array

# A positive range that spans more than this factor is searched in logarithms.
_WIDE = 10.0
# An end at which the model has no meaning, such as a mean of 0, gives way by the first of these parts
# of the range that will do.
_INSETS = (1e-9, 1e-6, 1e-3)
# The logarithms of a range from 0 are those of the value plus this part of the range, or nearly all
# of the search would be among values too small to matter.
_SHIFT = 1e-3
# A trial design is rounded to about this part of its size or range, so that it can be copied.
_DIGITS = 1e-5
# A value within this part of the range from 0 gets no further digits.
_NEAR_ZERO = 0.01
# An optimiser's steps come back to a point for each of the requirements.
_KEPT_MODELS = 128


class DesignSpace:
    """Those of one case."""

    def __init__(
        self, declared: Compiled, variants: Variants, first: "DesignSpace | None" = None
    ) -> None:
        """The constants that are for all cases have the ranges that they have in the `first` one."""
        self.declared, self.variants = declared, variants
        questions = declared.problem.questions
        self.names, self._ranges = list(questions.ranges), questions.ranges
        self.check(declared)
        self._compiled = lru_cache(_KEPT_MODELS)(self._compile)
        self._low, self._high = np.array([ends[:2] for ends in self._ranges.values()]).T
        inside = np.clip(
            [declared.design_values[name] for name in self.names], self._low, self._high
        )
        self._shifts = _SHIFT * self._high * (self._low == 0)
        self.is_shared = np.array([ends.is_shared for ends in self._ranges.values()])
        if first:
            self._check_like(first)
            self._low[self.is_shared] = first._low[self.is_shared]
            self._high[self.is_shared] = first._high[self.is_shared]
        for ends, side in ((self._low, 1), (self._high, -1)):
            for place, width in enumerate(side * (self._high - self._low)):
                if not (first and self.is_shared[place]):
                    ends[place] = self._usable_end(inside, place, ends[place], width)
        self._is_logged = (self._low > 0) & (self._high > _WIDE * self._low)
        low, high = self._scaled(self._low), self._scaled(self._high)
        self.start = (self._scaled(inside.clip(self._low, self._high)) - low) / (high - low)

    @staticmethod
    def check(declared: Compiled) -> None:
        """Raises what a model lacks for a design."""
        questions, error = declared.problem.questions, partial(_error, declared.problem)
        if not (names := [*questions.ranges]):
            raise error(None, "the model has no design constant", "add: design A between 8 and 20")
        if not (questions.requirements or questions.on_values or questions.of_the_cost):
            help = "add: require beta >= 3.8; or give failure a cost, as in: minimize h + 1e4 * pf"
            raise error(names[0], "a design needs a requirement", help)
        if len(names) > 1 and questions.cost is None:
            raise error(names[1], NEEDS_OBJECTIVE, OBJECTIVE_HELP)

    def _check_like(self, first: "DesignSpace") -> None:
        for name, ends in self._ranges.items():
            if ends.is_shared and ends[:2] != first._ranges[name][:2]:
                message = "a range that is for all cases differs from case to case"
                raise self._error(name, message, "write it with numbers")
        specs = ([own.spec for own in s.declared.problem.simulators] for s in (self, first))
        if next(specs) != next(specs):
            message = "a design for all cases needs the same simulator block in each"
            raise self._error(self.names[0], message, "let the cases change only its inputs")

    def _scaled(self, values: Array) -> Array:
        return np.log(values + self._shifts, out=values.copy(), where=self._is_logged)

    def values(self, x: Array) -> Array:
        low, high = self._scaled(self._low), self._scaled(self._high)
        values = low + x * (high - low)
        values = np.exp(values, out=values, where=self._is_logged) - self._shifts * self._is_logged
        values = values.clip(self._low, self._high)
        return np.where(x <= 0, self._low, np.where(x >= 1, self._high, values))

    def rounded(self, x: Array) -> tuple[Array, list[float]]:
        """A design nearby whose values have few digits, and those values."""
        values, widths = self.values(x), self._high - self._low
        for place in np.flatnonzero((x > 0) & (x < 1)):
            size = min(abs(values[place]), widths[place])
            size = size if self._low[place] > 0 else max(size, _NEAR_ZERO * widths[place])
            values[place] = round(float(values[place]), -math.floor(math.log10(_DIGITS * size)))
        values = values.clip(self._low, self._high)
        low, high = self._scaled(self._low), self._scaled(self._high)
        return (self._scaled(values) - low) / (high - low), values.tolist()

    def compiled(self, x: Array) -> Compiled:
        return self.at(self.values(x).tolist())

    def at(self, values: Sequence[float]) -> Compiled:
        return self._compiled(tuple(values))

    @cached_property
    def ends(self) -> list[list[Problem]]:
        """For each constant, the models at the ends of its range with the others as they start."""
        return [
            [self.compiled(np.where(axis, end, self.start)).problem for end in (0.0, 1.0)]
            for axis in np.eye(len(self.names), dtype=bool)
        ]

    @cached_property
    def moves_modes(self) -> bool:
        """Whether a constant shapes a field, as a correlation length does. A point of standard
        space is then another field at each design, and may have another number of modes."""
        pairs = [(low.vector.modes, high.vector.modes) for low, high in self.ends]
        return any(
            not np.array_equal(low.get(name, ()), high.get(name, ()))
            for low, high in pairs
            for name in {*low, *high}
        )

    def _usable_end(self, inside: Array, place: int, end: float, width: float) -> float:
        values = inside.copy()
        for inset in (0.0, *_INSETS):
            values[place] = end + inset * width
            try:
                self._compiled(tuple(values.tolist()))
                break
            except ModelError:
                if inset == _INSETS[-1]:
                    raise
        return float(values[place])

    def _compile(self, values: tuple[float, ...]) -> Compiled:
        given = dict(zip(self.names, values, strict=True))
        where = ", ".join(f"{name} = {value:.6g}" for name, value in given.items())
        try:
            compiled = self.variants(given)
        except ModelError as error:
            help = "a design constant must be able to take every value in its range"
            (note,) = self._error(self.names[0], f"this is with {where}", help).diagnostics
            errors = [d for d in error.diagnostics if d.severity == "error"]
            raise ModelError([*errors, replace(note, severity="note")]) from None
        first, varied = self.declared.problem, compiled.problem
        if _fixed_parts(varied.questions) != _fixed_parts(first.questions):
            message = "a design range or a target depends on a design constant"
            raise self._error(self.names[0], message, "write it with numbers or other constants")
        if random_names(varied.vector) != random_names(first.vector):
            message = f"with {where} the model has other random variables"
            raise self._error(
                self.names[0], message, "keep every spread above 0, and every length fixed"
            )
        return compiled

    def _error(self, name: str | None, message: str, help: str) -> ModelError:
        return _error(self.declared.problem, name, message, help)


def _error(problem: Problem, name: str | None, message: str, help: str) -> ModelError:
    span = problem.questions.ranges[name].span if name else None
    return ModelError([problem.source.diagnose(span, message, help)])


class JointSpace:
    """The designs of one case or of several. A constant that is for all cases is one coordinate, and any
    other is one for each case."""

    def __init__(self, spaces: Sequence[DesignSpace], others: Sequence[Variants] = ()) -> None:
        """`others` are further cases, which add to the cost and are not solved."""
        self.spaces, self._others, first = spaces, others, spaces[0]
        self.questions = first.declared.problem.questions
        own, count = ~first.is_shared, len(first.names)
        # Where each case has its constants among the coordinates.
        self.places = [np.arange(count)] + [
            np.where(own, count + row * own.sum() + own.cumsum() - 1, np.arange(count))
            for row in range(len(spaces) - 1)
        ]
        if (dimension := count + (len(spaces) - 1) * own.sum()) > MAX_DESIGN_CONSTANTS:
            message = (
                f"with one for each case, these are {dimension:,} design constants, which is more than "
                f"the limit of {MAX_DESIGN_CONSTANTS}"
            )
            help = "design the shared constants by themselves first, or take fewer cases"
            raise first._error(first.names[own.argmax()], message, help)
        self.start = self._joined(space.start for space in spaces)

    def parts(self, x: Array) -> Iterator[tuple[DesignSpace, Array]]:
        return ((space, x[places]) for space, places in zip(self.spaces, self.places, strict=True))

    def _joined(self, parts: Iterable[Array]) -> Array:
        whole = np.empty(max(places.max() for places in self.places) + 1)
        for places, part in reversed([*zip(self.places, parts, strict=True)]):
            whole[places] = part
        return whole

    def rounded(self, x: Array) -> Array:
        return self._joined(space.rounded(own)[0] for space, own in self.parts(x))

    def cost_formulas(self, x: Array) -> list[Node]:
        """That of `minimize` in each case; the solved ones first."""
        found = []
        for row, (space, own) in enumerate(self.parts(x)):
            if not row or not space.is_shared.all():
                values = dict(zip(space.names, space.values(own).tolist(), strict=True))
            formula = space.variants.cost(values) or space.compiled(own).problem.questions.cost
            found.append(formula)
        found += [own.cost(values) or own(values).problem.questions.cost for own in self._others]
        return [formula for formula in found if formula]

    def cost(self, x: Array) -> float:
        """A cost that rests on no estimate."""
        return sum(figure_of(formula, {}).values.item() for formula in self.cost_formulas(x))


def _fixed_parts(questions: Questions) -> tuple[object, ...]:
    return questions.requirements, [ends[:2] for ends in questions.ranges.values()]
