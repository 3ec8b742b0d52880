"""A unit as a product of powers of named ones, and the factor between two of them."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import TypeVar

from reldsl.errors import Fault

Dimensions = tuple[tuple[str, float], ...]
_Key = TypeVar("_Key")

# Powers that agree to this many decimals are equal, as 3 × (2 / 3) and 2 are.
_POWER_DECIMALS = 9
# A model uses few units, and multiplies them again and again.
_REMEMBERED = 1024
_BASES = ("mass", "length", "time", "temperature")
_KINDS: dict[tuple[float, ...], str] = {
    (0, 1, 0, 0): "a length",
    (0, 2, 0, 0): "an area",
    (0, 3, 0, 0): "a volume or section modulus",
    (0, 4, 0, 0): "a second moment of area",
    (1, 0, 0, 0): "a mass",
    (0, 0, 1, 0): "a time",
    (0, 0, -1, 0): "a rate",
    (0, 0, 0, 1): "a temperature",
    (0, 1, -1, 0): "a speed",
    (0, 1, -2, 0): "an acceleration",
    (1, 1, -2, 0): "a force",
    (1, 0, -2, 0): "a force per length",
    (1, -1, -2, 0): "a stress",
    (1, -2, -2, 0): "a force per volume",
    (1, 2, -2, 0): "a moment or energy",
    (1, -3, 0, 0): "a density",
}


@dataclass(frozen=True)
class Named:
    """One of Pint's units, under the name that the model gives it."""

    name: str
    # Its size in SI units.
    scale: float
    dimensions: Dimensions = ()
    # The power of the radian in it.
    angle: float = 0.0
    # Of a temperature scale, where its zero lies in kelvin.
    zero: float = 0.0
    # Hertz count cycles, which Pint takes for radians.
    counts_cycles: bool = False

    def __hash__(self) -> int:
        return hash(self.name)

    @property
    def difference(self) -> "Named":
        plain = self.name.replace("°", "deg").replace("℃", "degC").replace("℉", "degF")
        return replace(self, name=f"delta_{plain}", zero=0.0) if self.zero else self


@dataclass(frozen=True)
class Unit:
    powers: tuple[tuple[Named, float], ...] = ()
    written: str = field(default="", compare=False)
    # Whether it came out of a formula: kelvins may then be a difference of temperatures.
    is_computed: bool = field(default=False, compare=False)

    @staticmethod
    def of(powers: Iterable[tuple[Named, float]]) -> "Unit":
        return _product(tuple(powers))

    @staticmethod
    def written_as(powers: list[tuple[Named, float]], text: str) -> "Unit":
        if len(powers) != 1 or powers[0][1] != 1:
            # In W/(m*degC), a degree is a difference.
            powers = [(named.difference, power) for named, power in powers]
        unit = Unit.of(powers)
        return replace(unit, written=text) if unit else unit

    @property
    def dimensions(self) -> Dimensions:
        return _dimensions(self.powers)

    @property
    def scale(self) -> float:
        return math.prod(named.scale**power for named, power in self.powers)

    @property
    def angle(self) -> float:
        return round(sum(named.angle * power for named, power in self.powers), _POWER_DECIMALS)

    @property
    def zero(self) -> float:
        """The offset of its zero, which only °C and °F have. Such a unit never stands in a product."""
        return self.powers[0][0].zero if self.powers else 0.0

    @property
    def is_number(self) -> bool:
        """Whether its values are plain numbers, as those in radians are."""
        return not self.powers or (not self.dimensions and math.isclose(self.scale, 1))

    @property
    def is_difference(self) -> bool:
        return any(named.name.startswith("delta_") for named, _ in self.powers)

    @property
    def difference(self) -> "Unit":
        return Unit(((self.powers[0][0].difference, 1.0),)) if self.zero else self

    @property
    def counts_cycles(self) -> bool:
        return any(named.counts_cycles for named, _ in self.powers)

    def converts_to(self, other: "Unit") -> bool:
        """Whether it does so in one way only, which Hz and rpm, or degrees and per cent, do not."""
        is_turning = self.counts_cycles or other.counts_cycles or not self.dimensions
        is_of_kind = self.dimensions == other.dimensions and not (self.is_difference and other.zero)
        return is_of_kind and (self.angle == other.angle or not is_turning)

    def conversion_to(self, other: "Unit") -> tuple[float, float]:
        """The factor, and the offset that is added after it."""
        offset = 0.0 if other.is_difference else (self.zero - other.zero) / other.scale
        return snapped(self.scale / other.scale), snapped(offset)

    def is_same_as(self, other: "Unit") -> bool:
        return self.converts_to(other) and self.conversion_to(other) == (1, 0)

    def __bool__(self) -> bool:
        return bool(self.powers)

    def __str__(self) -> str:
        if self.written or not self.powers:
            return self.written
        above = [_raised(named.name, power) for named, power in self.powers if power > 0]
        below = [_raised(named.name, -power) for named, power in self.powers if power < 0]
        return "/".join(["*".join(above) or "1", *below])

    @property
    def in_words(self) -> str:
        """The unit in words, as in "in kN (a force)"."""
        if not self.powers:
            return "a plain number"
        bases = dict(self.dimensions)
        kind = _KINDS.get(tuple(bases.pop(base, 0) for base in _BASES))
        if not self.dimensions:
            kind = "an angle" if self.angle else "a ratio"
        elif bases or not kind:
            kind = str(Unit(tuple((Named(base, 1), power) for base, power in self.dimensions)))
        return (
            f"in {self} ({kind}{' difference' * (self.is_difference and kind == 'a temperature')})"
        )

    def to_power(self, exponent: float) -> "Unit":
        return Unit.of((named, power * exponent) for named, power in self.powers)

    def tidied(self) -> "Unit":
        """This unit with one unit of each kind, so that m·mm is m², and without ratios such as %."""
        first: dict[tuple[Dimensions, float], Named] = {}
        return Unit.of(
            (first.setdefault((named.dimensions, named.angle), named), power)
            for named, power in self.powers
            if (named.dimensions and self.dimensions) or (named.angle and not named.dimensions)
        )


PLAIN = Unit()
# A plain number that is a true ratio or an angle in radians, and perhaps not a bare figure.
RATIO = Unit(is_computed=True)


@lru_cache(maxsize=_REMEMBERED)
def _product(powers: tuple[tuple[Named, float], ...]) -> Unit:
    summed = _summed(powers)
    try:
        scale = math.prod(named.scale**power for named, power in summed)
    except OverflowError:
        scale = math.inf
    if not 1e-200 < scale < 1e200:
        raise Fault("this power of a unit is too large", "divide the unit out first")
    return Unit(summed)


@lru_cache(maxsize=_REMEMBERED)
def _dimensions(powers: tuple[tuple[Named, float], ...]) -> Dimensions:
    pairs = (
        (base, exponent * power) for named, power in powers for base, exponent in named.dimensions
    )
    return tuple(
        sorted((base, round(exponent, _POWER_DECIMALS)) for base, exponent in _summed(pairs))
    )


def _summed(pairs: Iterable[tuple[_Key, float]]) -> tuple[tuple[_Key, float], ...]:
    sums: dict[_Key, float] = defaultdict(float)
    for key, power in pairs:
        sums[key] += power
    return tuple((key, power) for key, power in sums.items() if round(power, _POWER_DECIMALS))


def _raised(name: str, power: float) -> str:
    return name if round(power, _POWER_DECIMALS) == 1 else f"{name}^{power:.10g}"


def snapped(value: float) -> float:
    """The round number that it misses only by the computer's rounding, as 999.9999999999999 does."""
    value, near = float(value), float(f"{value:.13g}")
    return near if abs(near - value) <= 2e-15 * abs(value) else value
