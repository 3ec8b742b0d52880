"""What stands in a unit's brackets."""

import re
from dataclasses import replace

from reldsl.errors import Fault, ModelError, Source
from reldsl.syntax import tree
from reldsl.syntax.parser import parse
from reldsl.syntax.quoting import as_one_line
from reldsl.units import names
from reldsl.units.unit import PLAIN, Named, Unit

_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹", "0123456789")
_FORM = "write names with '*', '/' and '^', as in [kN/m^2] or [1/year]"


def _powers(written: tree.Expression) -> list[tuple[Named, float]]:
    match written:
        case tree.Name():
            stem = written.text.rstrip("⁰¹²³⁴⁵⁶⁷⁸⁹")
            power = written.text[len(stem) :].translate(_SUPERSCRIPTS)
            try:
                return [(names.named(stem), float(power or 1))]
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
            f"({names._SPELLINGS[word[0]]})"
            if word[0] in names._SPELLINGS and "°" not in text
            else word[0]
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
