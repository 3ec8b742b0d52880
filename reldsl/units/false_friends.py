"""Names that Pint knows, as something other than what an engineer is likely to mean."""

from functools import cache

from reldsl.errors import Remark
from reldsl.units.names import COMMON_UNITS, METRIC_UNITS, full_name
from reldsl.units.spellings import readings_of, unit_from
from reldsl.units.unit import Named, Unit

# Pint reads nearly any few letters as a prefix and some unit. A longer name is spelt out.
_LONGEST_SYMBOL = 5
_USUAL_PREFIXES = "pico nano micro milli centi deci deca hecto kilo mega giga tera"
_TAKE_PREFIXES = """meter gram second newton pascal joule watt volt ampere ohm farad henry coulomb
hertz kelvin liter mole bar radian watt_hour watt_second ampere_hour volt_ampere tesla siemens weber
electron_volt gray sievert becquerel poise stokes force_gram meter_Hg meter_H2O calorie lumen lux
pound_force_per_square_inch"""
_OTHERS = """inch foot yard mile nautical_mile pound ounce force_pound force_kilogram metric_ton kip
force_metric_ton kip_per_square_inch minute hour day week month year
degree knot mile_per_hour kilometer_per_hour meter_per_second foot_per_second revolutions_per_minute
standard_gravity standard_atmosphere hectare horsepower british_thermal_unit galileo percent permille
degree_Celsius degree_Fahrenheit degree_Rankine inch_Hg cubic_centimeter foot_pound"""
_BASE_UNITS = {"mass": "kg", "length": "m", "time": "s", "temperature": "K", "substance": "mol"}
# Where both readings are in use, or the spelling of tables has none.
_LIKELY = {"gal": "galileo", "Mm": "mm", "Nms": "N*m*s"}


@cache
def false_friend(name: str) -> Remark | None:
    """A warning of a likely mistake, for a name that is a unit."""
    if name in METRIC_UNITS or name in COMMON_UNITS or len(name) > _LONGEST_SYMBOL:
        return None
    taken, (prefix, unit) = unit_from(((name, 1),), ""), full_name(name)
    is_usual = (
        prefix in _USUAL_PREFIXES.split() and unit in _TAKE_PREFIXES.split()
        if prefix
        else unit in (name, name.removesuffix("s"), *_TAKE_PREFIXES.split(), *_OTHERS.split())
    )
    spelt = [unit_from(powers, "") for powers in readings_of(name)]
    # Pint drops a last s as a plural, and so takes Pas for Pa.
    is_plural = name.endswith("s") and not name.islower() and _is_same(name[:-1], (prefix, unit))
    if name not in _LIKELY and not is_plural and (is_usual or any(map(taken.is_same_as, spelt))):
        return None
    likely = _LIKELY.get(name) or (f"{name[:-1]}*s" if is_plural else _likeliest(name, spelt))
    help = f"write [{prefix}{unit}] if you mean that" + f"; more likely is [{likely}]" * bool(
        likely
    )
    base = Unit(tuple((Named(_BASE_UNITS.get(base, base), 1), n) for base, n in taken.dimensions))
    return Remark(
        f"'{name}' is read as {prefix}{unit}, which is {taken.scale:.4g} {base}".strip(), help
    )


def _is_same(name: str, full: tuple[str, str]) -> bool:
    try:
        return full_name(name) == full
    except IndexError:
        return False


def _likeliest(name: str, spelt: list[Unit]) -> str:
    """Of a weight and a mass, the weight if it is part of a moment."""
    if len(spelt) > 1 and (len(spelt[0].powers) > 1 or name == "k"):
        return str(spelt[-1])
    return str(spelt[0]) if spelt else ""
