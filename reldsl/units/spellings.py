"""Units as people spell them in tables: `KN`, `kN.m`, `m s-1`, `kg/sq cm`.

A spelling may have several readings. They differ in dimension, so what is measured tells them apart.
"""

import re
import unicodedata
from dataclasses import replace
from functools import lru_cache
from itertools import product

from reldsl.units.names import named
from reldsl.units.unit import Unit

# Names of a model's units, with their powers.
Powers = tuple[tuple[str, float], ...]

# No unit is longer, and the readings multiply with each factor.
LONGEST_SPELLING, _MOST_FACTORS = 60, 5
_AS_THEY_ARE = """mm cm dm km ft yd kN MN daN kgf tf lbf kip hPa kPa MPa GPa bar mbar psi ksi psf ksf
pcf plf klf cfs kJ MJ kW MW kWh Hz kHz rpm min rad mrad mph ppm degC degF s h N Pa J W m %"""
# In lower case. A mass also stands for its weight.
_READINGS = {name.casefold(): name for name in _AS_THEY_ARE.split()} | {
    spelling: readings
    for spellings, readings in {
        "μm um micron": "um",
        'in inch inches "': "inch",
        "foot feet '": "ft",
        "masl mamsl maod mod mnn mnhn": "m",
        "mi mile": "mile",
        "kg kgs kilo": "kg kgf",
        "t mt tonne": "t tf",
        "g": "g g_0",
        "gal": "galileo gallon",
        "lb lbs pound": "lb lbf",
        "klb klbs klbf kips": "kip",
        "k": "K kip",
        "kp": "kgf",
        "ksc": "kgf/cm^2",
        "kpsi": "ksi",
        "tsf": "short_ton_force/ft^2",
        "pli": "lbf/inch",
        "kn": "kN knot",
        "kt kts knot": "knot",
        "kph kmh kmph": "km/hour",
        "mps": "m/s",
        "ms": "ms m/s",
        "fps": "ft/s",
        "cms cumec": "m^3/s",
        "l litre liter": "liter",
        "sec secs second": "s",
        "mins minute": "min",
        "hr hrs hour": "hour",
        "d day": "day",
        "a y yr yrs year": "year",
        "° deg degree": "deg",
        "c celsius": "degC",
        "f fahrenheit": "degF",
        "kelvin": "K",
        "pct percent perc": "%",
        "‰ permille": "permille",
    }.items()
    for spelling in spellings.split()
}
_READINGS |= {
    prefix + word: symbol + unit
    for word, unit, symbols in (
        ("metre", "m", "mck"),
        ("meter", "m", "mck"),
        ("newton", "N", "kM"),
        ("pascal", "Pa", "kMG"),
        ("gram", "g", "k"),
    )
    for prefix, symbol in {
        "": "",
        "milli": "m",
        "centi": "c",
        "kilo": "k",
        "mega": "M",
        "giga": "G",
    }.items()
    if symbol in symbols
}
# These are meant as they are written, although the other case is the commoner.
_BY_CASE = {"mN": "mN", "mPa": "mPa", "mJ": "mJ", "mW": "mW", "nm": "nm N*m"}
_FORCE, _LENGTH = "[km]?n|dan|kips?|lb[fs]?|kgf?|tf?", "[cm]?m|ft|in"
# Two symbols without a sign between them, as in kNm, ftlb and ms-1.
_JOINED = [
    re.compile(f"({first})({second})")
    for first, second in (
        (_FORCE, _LENGTH),
        ("ft|in", "lb[fs]?|kips?"),
        ("[kmg]?pa|[ckm]?m|nm?", "s|h|yr"),
    )
]
_REWRITTEN = [
    (re.compile(pattern, re.IGNORECASE), plain)
    for pattern, plain in {
        r"per ?cent": "%",
        r"\sa\.(m\.)?[sgo]\.[ld]$": "",
        r"(?:\bdeg(?:ree)?s?\.?|°|\bo)[ _]?(c|f)(?:elsius|ahrenheit)?\b": r"deg\1",
        r"°\s?K\b": "K",
        r"(?:\b|(?<=_))sq(?!rt)(?:uare)?[. _]*([a-z]+)": r"\1^2",
        r"(?:\b|(?<=_))cu(?:bic)?[. _]+([a-z]+)": r"\1^3",
        r"(?:√|sqrt)\s?\(?([a-z]+)\)?": r" \1^0.5",
        r"(?:^|[ _])per[ _]|^1\s?/": "/",
        r"\(1/2\)|(?<=\^)1/2|1⁄2": "0.5",
        r"\*\*": "^",
        r"[(){}]": "",
    }.items()
]
_FACTOR = r"(?P<join>[\s*·⋅×._/-]*)(?P<name>NAME|[%‰°\"'])(?:\^(?P<power>[-+]?\d+(\.\d+)?)|(?P<bare>-?[1-4]))?"
_FACTORS = {
    False: re.compile(_FACTOR.replace("NAME", r"[^\W\d_]+")),
    True: re.compile(_FACTOR.replace("NAME", r"[^\W\d_]+(?:_(?:0|[^\W\d_]+))*")),
}


def plain_text(text: str) -> str:
    """The text with one form for signs that look alike, and powers on the line."""
    text = re.sub("[⁻⁰¹²³⁴-⁹]+", r"^\g<0>", text.replace("º", "°"))
    return unicodedata.normalize("NFKC", text).replace("−", "-").replace("–", "-")


@lru_cache(maxsize=4096)
def readings_of(text: str, takes_any_name: bool = False) -> tuple[Powers, ...]:
    """The likeliest first, and none if some part of the text is no unit. With `takes_any_name`, a word
    that is not listed here is left for Pint to know."""
    text = plain_text(text[: LONGEST_SPELLING + 1]).strip(" .")
    for pattern, plain in _REWRITTEN:
        text = pattern.sub(plain, text)
    factors: list[list[Powers]] = []
    sign, at = 1, 0
    while at < len(text):
        found = _FACTORS[takes_any_name].match(text, at)
        if not found or len(factors) == _MOST_FACTORS or len(text) > LONGEST_SPELLING:
            return ()
        sign, at = -1 if "/" in found["join"] else sign, found.end()
        power = float(found["power"] or found["bare"] or 1)
        readings = _of_word(found["name"], power) or [((found["name"], power),)] * takes_any_name
        # A name such as q_kN_m has no room for a slash.
        signs = (1, -1) if factors and found["join"] == "_" else (sign,)
        factors.append(
            [tuple((name, s * n) for name, n in each) for s in signs for each in readings]
        )
    return tuple(sum(choice, ()) for choice in product(*factors)) if factors else ()


def _of_word(word: str, power: float) -> list[Powers]:
    folded = word.casefold()
    singular = (
        folded.removesuffix("s") if len(folded) > 3 and not folded.endswith("pas") else folded
    )
    listed = _BY_CASE.get(word) or _READINGS.get(folded) or _READINGS.get(singular, "")
    readings = [_powers(word, power) for word in listed.split()]
    for found in filter(None, (pattern.fullmatch(folded) for pattern in _JOINED)):
        readings += [a + b for a in _of_word(found[1], 1) for b in _of_word(found[2], power)]
    return readings


def _powers(written: str, power: float) -> Powers:
    parts = re.findall(r"(/?)([^*/^]+)\^?(\d?)", written)
    return tuple((name, (-1 if under else 1) * int(n or 1) * power) for under, name, n in parts)


def unit_from(powers: Powers, text: str, multiple: float = 1.0) -> Unit:
    """Raises a Fault for a name that is no unit."""
    unit = Unit.written_as([(named(name), power) for name, power in powers], text)
    if multiple == 1 or not unit:
        return unit
    (first, power), *others = unit.powers
    scaled = replace(
        first, name=f"{multiple:g} {first.name}", scale=first.scale * multiple ** (1 / power)
    )
    return replace(unit, powers=((scaled, power), *others))
