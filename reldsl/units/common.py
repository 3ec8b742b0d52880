"""Names that read as units, for telling a unit from an index without loading Pint."""

COMMON_UNITS = frozenset(
    """mm cm m km inch ft g kg t lb s ms min h hour hours day days year years Hz N kN MN lbf kip
    kips Pa kPa MPa GPa bar psi ksi J kJ W kW K degC degF deg rad percent""".split()  # noqa: SIM905
)
# Pint also knows these, mostly as constants of physics.
SINGLE_LETTERS = frozenset("abcdeghklmstuABDGHJKLMNPRSTUVW")
