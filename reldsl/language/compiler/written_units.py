"""What stands in a unit's brackets."""

from reldsl.errors import Fault
from reldsl.language.syntax import tree
from reldsl.language.syntax.formatter import as_one_line
from reldsl.units import names
from reldsl.units.unit import Named, Unit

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
        case tree.Call():
            return [(named, n / 2) for named, n in _powers(written.positional[0])]
        case tree.Number(value=1):
            return []
        case tree.Arithmetic(operators=("^",), operands=(base, exponent)):
            return [(named, n * (tree.number_in(exponent) or 0)) for named, n in _powers(base)]
        case tree.Arithmetic():
            if "/*" in "".join(written.operators):
                help = "put brackets round what is divided by, as in W/(m*K), or the division last"
                raise Fault("a '*' after a '/' can be read in two ways", help, written.span)
            signs = [1, *(1 if operator == "*" else -1 for operator in written.operators)]
            parts = zip(signs, map(_powers, written.operands), strict=True)
            return [(named, sign * power) for sign, powers in parts for named, power in powers]
    raise Fault("a unit has no number in it", "put the factor into the value", written.span)


def read_unit(written: tree.Expression, text: str) -> Unit:
    """`text` is how it stands in the model."""
    if tree.unit_names(written) is None:
        raise Fault("this is not a unit", _FORM, written.span)
    return Unit.written_as(_powers(written), as_one_line(text).replace(" ", ""))
