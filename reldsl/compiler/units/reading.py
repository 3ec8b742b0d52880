"""What stands in a unit's brackets. Pint knows the names, and is imported for the first rare one."""

import re
from dataclasses import replace
from functools import cache
from typing import Any

from reldsl.compiler.units.metric import METRIC_UNITS
from reldsl.compiler.units.unit import PLAIN, Named, Unit, snapped
from reldsl.errors import Fault, ModelError, Source
from reldsl.messages.spelling import suggest
from reldsl.syntax import tree
from reldsl.syntax.parser import parse
from reldsl.syntax.quoting import as_one_line
from reldsl.syntax.unit_names import COMMON_UNITS

_SIGNS = {"°": "deg", "℃": "degC", "℉": "degF", "‰": "permille"}
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹", "0123456789")
_FORM = "write names with '*', '/' and '^', as in [kN/m^2] or [1/year]"
# Other ways to write a unit, which Pint lacks or takes for something that no engineer means.
_SPELLINGS = {
    **{
        f"{force}{length}": f"{force}*{length}"
        for force in ("N", "kN", "MN")
        for length in ("m", "cm", "mm")
    },
    "kipft": "kip*ft",
    "psf": "lbf/ft^2",
    "ksf": "kip/ft^2",
    "pcf": "lbf/ft^3",
    "plf": "lbf/ft",
    "klf": "kip/ft",
    "pa": "Pa",
    "kn": "kN",
    "mil": "thou",
    "C": "degC",
    "F": "degF",
}
_AMBIGUOUS = {
    "cycle": "Pint takes a cycle for an angle of 2π; a count of cycles is a plain number",
    "ton": "write 't' or 'short_ton' for a mass, and 'tf' or 'short_ton_force' for a force",
}
_OWN_NAMES = {"C": "coulomb", "F": "farad", "kn": "knot"}


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


@cache
def _named(name: str) -> Named:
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
        if any(own.startswith("delta_") for own in error.unit_names) and "delta_" not in name:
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


def _powers(written: tree.Expression) -> list[tuple[Named, float]]:
    match written:
        case tree.Name():
            stem = written.text.rstrip("⁰¹²³⁴⁵⁶⁷⁸⁹")
            power = written.text[len(stem) :].translate(_SUPERSCRIPTS)
            try:
                return [(_named(stem), float(power or 1))]
            except Fault as fault:
                raise Fault(fault.message, fault.help, written.span) from None
        case tree.Number(value=1):
            return []
        case tree.Arithmetic(operators=("^",), operands=(base, exponent)):
            return [(own, n * (tree.number_in(exponent) or 0)) for own, n in _powers(base)]
        case tree.Arithmetic():
            if "/*" in "".join(written.operators):
                help = "put brackets round what is divided by, as in W/(m*K), or the division last"
                raise Fault("a '*' after a '/' can be read in two ways", help, written.span)
            signs = [1, *(1 if operator == "*" else -1 for operator in written.operators)]
            parts = zip(signs, map(_powers, written.operands), strict=True)
            return [(named, sign * power) for sign, own in parts for named, power in own]
    raise Fault("a unit has no number in it", "put the factor into the value", written.span)


def read_unit(written: tree.Expression, text: str) -> Unit:
    """`text` is how it stands in the model."""
    if tree.unit_names(written) is None:
        raise Fault("this is not a unit", _FORM, written.span)
    powers = _powers(written)
    if len(powers) != 1 or powers[0][1] != 1:
        # In W/(m*degC), a degree is a difference.
        powers = [(named.difference, power) for named, power in powers]
    unit = Unit.of(powers)
    return replace(unit, written=as_one_line(text).replace(" ", "")) if unit else unit


def unit_of_heading(text: str) -> Unit:
    """The unit that a table's heading gives, as in 'N/mm2'; none if it is anything else."""
    text = re.sub(r"(?<=m|n|t|s)([2-4])\b", r"^\1", text[:60])
    text = re.sub(
        r"\w+",
        lambda word: (
            f"({_SPELLINGS[word[0]]})" if word[0] in _SPELLINGS and "°" not in text else word[0]
        ),
        text,
    )
    try:
        match parse(Source("", f"let x = 1 [{text}]")).statements:
            case (tree.Let(value=tree.Index(base=tree.Number(), first=written, last=None)),):
                return read_unit(written, text)
    except (Fault, ModelError):
        pass
    return PLAIN
