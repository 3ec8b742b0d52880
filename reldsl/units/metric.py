"""The commonest metric units. Loading Pint takes longer than solving most formulas does."""

import math

from reldsl.units.unit import Named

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
