"""Bare numbers that come from columns, and how they are brought into the unit that a model wants."""

import math
from dataclasses import dataclass, replace
from itertools import combinations, islice, product
from typing import NamedTuple

from reldsl.errors import Fault, Remark
from reldsl.units.headings import Heading, Stated
from reldsl.units.unit import Unit, snapped

# A factor this near to a conversion's is that conversion, as 10 is from tonnes to kilonewtons.
_ROUNDED_BY_HAND = 0.025
# A factor within this of 1, either way, may be a partial or model factor.
_MODEL_FACTOR = 2.0
# Longer products are taken as one factor, and give no unit.
_MOST_FACTORS, _MOST_READINGS = 6, 200


class Conversion(NamedTuple):
    factor: float = 1.0
    offset: float = 0.0
    remark: Remark | None = None

    def of(self, value: float) -> float:
        is_same = (self.factor, self.offset) == (1, 0)
        return value if is_same else snapped(value * self.factor + self.offset)


@dataclass(frozen=True)
class Origin:
    """A product of powers of columns, and what the model has done to it since."""

    terms: tuple[tuple[Heading, float], ...]
    factors: tuple[float, ...] = ()
    is_shifted: bool = False
    # Whether it was multiplied by something random, of whatever size.
    is_blurred: bool = False
    # The usual size of the vectors that it was multiplied by, which are no conversions.
    weight: float = 1.0

    @staticmethod
    def of(heading: Heading) -> "Origin":
        return Origin(((heading, 1.0),))

    @property
    def factor(self) -> float:
        return math.prod(self.factors) * self.weight

    def times(self, other: "Origin") -> "Origin":
        factors = tuple(factor for factor in (*self.factors, *other.factors) if factor != 1)
        terms = (*self.terms, *other.terms)
        return Origin(
            terms if len(terms) <= _MOST_FACTORS else ((Heading(), 1.0),),
            factors if len(factors) <= _MOST_FACTORS else (math.prod(factors),),
            self.is_shifted or other.is_shifted,
            self.is_blurred or other.is_blurred,
            self.weight * other.weight,
        )

    def to_power(self, power: float) -> "Origin":
        terms = tuple((heading, exponent * power) for heading, exponent in self.terms)
        weight, *factors = (
            math.exp(min(max(math.log(factor or 1e-300) * power, -700), 700))
            for factor in (self.weight, *self.factors)
        )
        return replace(self, terms=terms, factors=tuple(factors), weight=weight)

    @property
    def units(self) -> list[Unit]:
        """The readings of its columns' unit, whatever the factors."""
        if len(self.terms) == 1 and self.terms[0][1] == 1:
            return self.terms[0][0].sure_units
        each = [[u.difference.to_power(n) for u in heading.sure_units] for heading, n in self.terms]
        choices = islice(product(*each), _MOST_READINGS)
        return [Unit.of(pair for unit in choice for pair in unit.powers) for choice in choices]

    @property
    def is_fraction(self) -> bool:
        return all(heading.is_fraction for heading, _ in self.terms)

    def stated(self, wanted: Unit) -> Stated:
        if len(self.terms) == 1 and self.terms[0][1] == 1 and wanted:
            return self.terms[0][0].stated(wanted)
        return Stated(next((unit for unit in self.units if unit.converts_to(wanted)), None))

    def has_factor(self, wanted: float) -> bool:
        """Whether some of its factors together are this one."""
        groups = (
            chosen for n in range(len(self.factors)) for chosen in combinations(self.factors, n + 1)
        )
        return any(abs(math.prod(group) / wanted - 1) <= _ROUNDED_BY_HAND for group in groups)

    def is_converted(self, stated: Unit, wanted: Unit) -> bool:
        """Whether the model has made this conversion itself."""
        factor, offset = stated.conversion_to(wanted)
        return (factor == 1 or self.has_factor(factor)) and (self.is_shifted or not offset)

    def unconverted_beside(self, other: "Origin") -> tuple[Unit, Unit] | None:
        """This unit and the other's, if they differ in size and the model has not allowed for that."""
        for wanted in other.units[:1] if self.terms != other.terms else ():
            for candidate in (unit for unit in self.units if unit.converts_to(wanted)):
                factor, ratio = (
                    candidate.conversion_to(wanted)[0],
                    self.factor / (other.factor or 1),
                )
                is_allowed_for = factor == 1 or (ratio != 1 and is_near_one(ratio / factor))
                return None if is_allowed_for else (candidate, wanted)
        return None

    def conversion(self, wanted: Unit) -> Conversion:
        """Raises a Fault where the model may or may not have converted them itself."""
        stated, doubt = self.stated(wanted)
        # A large or small factor may well stand for a unit that is not known here.
        doubt = doubt if is_near_one(self.factor) else None
        if stated is None or stated.is_same_as(wanted) or self.is_converted(stated, wanted):
            return Conversion(remark=doubt)
        factor, offset = stated.conversion_to(wanted)
        says = "the column " + ("shows per cent" if self.is_fraction else f"has the unit {stated}")
        target, name = wanted or "fractions", replace(stated, written="") or wanted
        # A model's unit has no number in it.
        help = f"write [{name}] straight after column(...) or the fit, or " * (" " not in str(name))
        help += "correct the heading if it is wrong"
        if self.factors and is_near_one(self.factor) and is_near_one(self.factor / factor):
            message = (
                f"{says}, and the factor {self.factor:.4g} may or may not convert it to {target}"
            )
            raise Fault(message, help)
        size = math.log(min(max(self.factor, 1e-300), 1e300))
        is_nearer = abs(size - math.log(factor)) < abs(size)
        if is_nearer or self.is_blurred or (offset and (self.factor != 1 or self.is_shifted)):
            message = f"{says}, but is not converted, since the formula may do that"
            return Conversion(
                remark=Remark(f"{message}; the result is taken to be in {target}", help)
            )
        if self.is_fraction:
            return Conversion(factor)
        message = f"the column's heading says {stated}, so its values are converted to {target}"
        message += f"; {doubt.message}" if doubt else ""
        return Conversion(factor, offset, Remark(message, help))


def is_near_one(factor: float) -> bool:
    return 1 / _MODEL_FACTOR <= factor <= _MODEL_FACTOR
