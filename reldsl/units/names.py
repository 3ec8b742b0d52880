"""The names of units in a model. Pint knows them, and is imported for the first rare one."""

import math
import re
from functools import cache
from typing import Any

from reldsl.errors import Fault
from reldsl.support.messages import suggest
from reldsl.units.unit import Named, snapped

_SIGNS = {"°": "deg", "℃": "degC", "℉": "degF", "‰": "permille"}
# Other ways to write a unit, which Pint lacks or takes for something that no engineer means.
_SPELLINGS = {
    **{
        f"{force}{length}": f"{force}*{length}"
        for force in ("N", "kN", "MN")
        for length in ("m", "cm", "mm")
    },
    "kipft": "kip*ft",
    "pa": "Pa",
    "kn": "kN",
    "mil": "thou",
    "C": "degC",
    "F": "degF",
}
_CUSTOMARY = {
    "psf": "lbf/ft^2",
    "ksf": "kip/ft^2",
    "pcf": "lbf/ft^3",
    "plf": "lbf/ft",
    "klf": "kip/ft",
    "cfs": "ft^3/s",
}
_AMBIGUOUS = {
    "cycle": "Pint takes a cycle for an angle of 2π; a count of cycles is a plain number",
    "ton": "write 't' or 'short_ton' for a mass, and 'tf' or 'short_ton_force' for a force",
}
_OWN_NAMES = {"C": "coulomb", "F": "farad", "kn": "knot"}


@cache
def _registry() -> Any:
    import pint

    registry = pint.UnitRegistry()
    for name, definition in _CUSTOMARY.items():
        registry.define(f"{name} = {definition}")
    return registry


@cache
def named(name: str) -> Named:
    if name in _SPELLINGS:
        help = f"write {_SPELLINGS[name]}" + f", or {_OWN_NAMES.get(name)} if you mean that" * (
            name in _OWN_NAMES
        )
        raise Fault(f"'{name}' is not read as a unit", help)
    if advice := _AMBIGUOUS.get(name.removesuffix("s")):
        raise Fault(f"the unit '{name}' is ambiguous", advice)
    return METRIC_UNITS.get(name) or _from_pint(name)


def _from_pint(name: str) -> Named:
    import pint

    registry = _registry()
    try:
        full = registry.get_name(_SIGNS.get(name, name))
        one, zero = (registry.Quantity(value, full).to_base_units() for value in (1.0, 0.0))
        if zero.magnitude:
            one = registry.Quantity(1.0, f"delta_{full}").to_base_units()
    except pint.UndefinedUnitError as error:
        if any(name.startswith("delta_") for name in error.unit_names) and "delta_" not in name:
            raise Fault(f"'{name}' is a logarithmic unit", "use plain numbers for it") from None
        raise _unknown(name) from None
    except (pint.PintError, ValueError, TypeError, AttributeError, AssertionError):
        raise _unknown(name) from None
    dimensions = tuple(
        sorted((base.strip("[]"), float(n)) for base, n in one.dimensionality.items())
    )
    angle = float(dict(one.unit_items()).get("radian", 0))
    return Named(name, snapped(one.magnitude), dimensions, angle, zero.magnitude, "hertz" in full)


def _unknown(name: str) -> Fault:
    help = suggest(
        name, sorted(COMMON_UNITS), "the names are Pint's, such as mm, kN, MPa, deg and year"
    )
    if found := re.fullmatch(r"(\D+)([2-46])", name):
        help = f"write {found[1]}^{found[2]}"
    return Fault(f"unknown unit '{name}'", help)


def full_name(name: str) -> tuple[str, str]:
    """The prefix and the unit that Pint takes it for, spelt out."""
    prefix, unit, _ = _registry().parse_unit_name(_SIGNS.get(name, name))[0]
    return prefix, unit


_BASES = ("length", "mass", "time")
_YEAR = 365.25 * 86_400
# By the powers of those bases, each name's size in SI units.
_SIZES: dict[tuple[int, int, int], dict[str, float]] = {
    (0, 0, 0): {"%": 0.01, "percent": 0.01},
    (1, 0, 0): {"mm": 1e-3, "cm": 1e-2, "m": 1.0, "km": 1e3},
    (0, 1, 0): {"kg": 1.0, "t": 1e3},
    (0, 0, 1): {"s": 1.0, "hour": 3600.0, "day": 86_400.0, "year": _YEAR, "years": _YEAR},
    (1, 1, -2): {"N": 1.0, "kN": 1e3, "MN": 1e6},
    (-1, 1, -2): {"Pa": 1.0, "kPa": 1e3, "MPa": 1e6, "GPa": 1e9},
}

METRIC_UNITS = {
    "rad": Named("rad", 1.0, angle=1.0),
    "deg": Named("deg", math.pi / 180, angle=1.0),
    **{
        name: Named(
            name, size, tuple((b, float(n)) for b, n in zip(_BASES, powers, strict=True) if n)
        )
        for powers, sizes in _SIZES.items()
        for name, size in sizes.items()
    },
}


COMMON_UNITS = frozenset(
    """mm cm m km inch ft g kg t lb s ms min h hour hours day days year years Hz N kN MN lbf kip
    kips Pa kPa MPa GPa bar psi ksi J kJ W kW K degC degF deg rad percent""".split()  # noqa: SIM905
)
# Pint also knows these, mostly as constants of physics.
SINGLE_LETTERS = frozenset("abcdeghklmstuABDGHJKLMNPRSTUVW")
