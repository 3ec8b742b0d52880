"""Declarations of random variables."""

from collections.abc import Mapping

import numpy as np

from reldsl.distributions.forms import DISCRETE, FORMS, SHIFTED, Form, requirements
from reldsl.distributions.marginal import EXTREMES
from reldsl.errors import Fault
from reldsl.language.compiler.brackets import compile_unit
from reldsl.language.compiler.expressions import compile_length
from reldsl.language.compiler.measured import DATA_KEYS, check_fit, fitted_parameters
from reldsl.language.compiler.other_names import (
    FAMILY_SYNONYMS,
    NORMAL_PARAMETER_SYNONYMS,
    PARAMETER_SYNONYMS,
)
from reldsl.language.compiler.parameters import LISTS, compile_parameters, listed_family
from reldsl.language.compiler.scope import Reported, Scope
from reldsl.language.syntax import tree
from reldsl.language.syntax.parser import decimal_comma
from reldsl.problem.graph import Node
from reldsl.problem.variable import Variable
from reldsl.support.messages import suggest
from reldsl.units.unit import Unit

# Each of these pairs says one thing in two ways.
RIVALS = (
    ("std", "cov"),
    ("mean", "quantile"),
    ("mean", "median"),
    ("median", "quantile"),
    ("max_of", "min_of"),
)
# It is there for a fractile. Beside 'mean', 'sigma_log' is more often a slip for 'std'.
_BY_FRACTILE_ONLY = ("mean", "sigma_log")
_EQUAL_WEIGHTS = "; values that are equally likely take equal ones, as in weights = [1, 1, 1]"
_LOGNORMAL_HELP = (
    "write 'mean' and 'std' for {0} itself, or 'mu_log' and 'sigma_log' for those of log {0}"
)


def compile_variable(scope: Scope, statement: tree.Variable) -> tuple[Variable, Unit]:
    length = compile_length(scope, statement.length) if statement.length else None
    declared = compile_unit(scope, statement.unit) if statement.unit else None
    return compile_distribution(scope, statement.name, statement.family, length, declared)


def compile_distribution(
    scope: Scope,
    subject: tree.Name,
    call: tree.Call,
    length: int | None,
    declared: Unit | None,
    is_measured: bool = False,
) -> tuple[Variable, Unit]:
    """The distribution of a variable, or of measured values."""
    family, name = _family(call.function), subject.text
    entries = scope.entries(call.named)
    for argument in call.positional:
        comma = decimal_comma(scope.source.text, argument.span.start) if call.named else None
        raise comma or Fault(f"{family} takes named parameters", _forms(family), argument.span)
    options = {key: entries.pop(key) for key in list(entries) if key in DATA_KEYS}
    _check_names(scope, family, name, entries)
    if "data" in options and not isinstance(options["data"].value, tree.String):
        entries["data"] = options["data"]
    given, unit = compile_parameters(scope, family, entries, length, declared, is_measured)
    fit = form = None
    if options:
        given, fit, form = fitted_parameters(scope, family, options, given, unit)
    form = form or _form(family, set(given), call)
    if lists := {key: given.pop(key) for key in LISTS if key in given}:
        form = Form(
            (), family=listed_family(lists, {key: entries[key].value.span for key in lists})
        )
    _check_rules(family, name, given, call, entries)
    span, is_stepped = scope.placed(subject.span), family in DISCRETE
    node = Node("variable", tuple(given.values()), length, name, span, is_stepped=is_stepped)
    written = scope.as_written(call.span) + f" [{declared}]" * bool(declared)
    variable = Variable(name, node, family, form, tuple(given), fit, written)
    if not variable.is_conditional:
        _check_plausible(scope, variable, call, entries)
    if fit:
        check_fit(scope, variable, fit, call.span)
    return variable, unit


def _family(name: tree.Name) -> str:
    for family in FORMS:
        if family.casefold() == name.text.casefold():
            return family
    help = suggest(name.text, FORMS, f"the families are {', '.join(FORMS)}", FAMILY_SYNONYMS)
    raise Fault(f"unknown distribution '{name.text}'", help, name.span)


def written_forms(family: str) -> list[str]:
    written = [form.required for form in FORMS[family] if form.required != _BY_FRACTILE_ONLY]
    return [f"{family}({', '.join(f'{key} = ...' for key in keys)})" for keys in written]


def _forms(family: str) -> str:
    return "write " + " or ".join(written_forms(family))


def _additions(family: str) -> set[str]:
    """What may go with any form."""
    shift = {"loc"} if family in SHIFTED else set()
    return {"lower", "upper"} | shift | (set() if family in DISCRETE else {*EXTREMES})


def parameter_names(family: str) -> list[str]:
    """All that it takes but those of a fit; the usual ones first."""
    allowed = [key for form in FORMS[family] for key in form.names]
    allowed += ["cov"] if "std" in allowed else []
    allowed += ["quantile", "p"] if "mean" in allowed and family not in DISCRETE else []
    return list(dict.fromkeys([*allowed, *sorted(_additions(family))]))


def _check_names(scope: Scope, family: str, name: str, entries: Mapping[str, tree.Entry]) -> None:
    known = parameter_names(family)
    unknown = [entry.key for key, entry in entries.items() if key not in known]
    synonyms = PARAMETER_SYNONYMS | (NORMAL_PARAMETER_SYNONYMS if family == "Normal" else {})
    for key in unknown:
        help = suggest(key.text, [*sorted(known), *DATA_KEYS], _forms(family), synonyms)
        if family == "LogNormal" and key.text in ("mu", "sigma"):
            help = _LOGNORMAL_HELP.format(name)
        elif key.text == "median" and "quantile" in known:
            help = "write quantile = ..., p = 0.5"
        elif key.text in EXTREMES:
            help = f"it is for continuous families; declare a vector and take its {key.text[:3]}"
        scope.error(key.span, f"{family} has no parameter '{key.text}'", help)
    if unknown:
        raise Reported
    for first, second in RIVALS:
        if first in entries and second in entries:
            raise Fault(
                f"'{first}' and '{second}' are both given", "keep one", entries[second].key.span
            )
    if "quantile" in known and len(half := entries.keys() & {"quantile", "p"}) == 1:
        help = "for a 5 % fractile of 355, write quantile = 355, p = 0.05"
        raise Fault("'quantile' and 'p' go together", help, entries[half.pop()].key.span)


def _form(family: str, keys: set[str], call: tree.Call) -> Form:
    forms = [
        form for form in FORMS[family] if form.required != _BY_FRACTILE_ONLY or "quantile" in keys
    ]
    if "quantile" in keys or ("median" in keys and keys & {"std", "cov"}):
        keys = keys - {"quantile", "p", "median"} | {"mean"}
    keys = {"std" if key == "cov" else key for key in keys}
    fitting = [form for form in forms if keys <= set(form.names) | _additions(family)]
    for form in fitting:
        if set(form.required) <= keys:
            return form
    for form in fitting:
        missing = " and ".join(f"'{key}'" for key in form.required if key not in keys)
        help = _forms(family) + _EQUAL_WEIGHTS * ("weights" in missing)
        raise Fault(f"{family} needs {missing}", help, call.span)
    raise Fault(f"these parameters of {family} do not go together", _forms(family), call.span)


def _check_rules(
    family: str,
    name: str,
    given: Mapping[str, Node],
    call: tree.Call,
    entries: Mapping[str, tree.Entry],
) -> None:
    if all(node.is_constant for node in given.values()):
        for key, rule, holds in requirements(family, {key: n.detail for key, n in given.items()}):
            if not holds.all():
                span = entries[key].value.span if key in entries else call.span
                raise Fault(f"'{key}' of {name} must {rule}", _forms(family), span)


def _check_plausible(
    scope: Scope, variable: Variable, call: tree.Call, entries: Mapping[str, tree.Entry]
) -> None:
    marginal = variable.marginal
    if "quantile" in entries and marginal.fixed is None and np.isnan(marginal.parameters[0]).any():
        message = f"no {variable.family} distribution has this fractile with this spread"
        raise Fault(message, "cov is a fraction, and p the probability of a lower value", call.span)
    fixed, bounds = marginal.fixed, marginal.bounds
    if fixed is not None and bounds and ((fixed < bounds[0]) | (fixed > bounds[1])).any():
        raise Fault("this constant lies outside its bounds", "remove the bounds", call.span)
    is_cut = marginal.bounds is not None and (marginal.fixed is None or variable.is_discrete)
    if is_cut and not (marginal.cut[1] > 0).all():
        help = "the other parameters describe the distribution before it is cut; check the units"
        raise Fault("no probability lies between these bounds", help, call.span)
    if not np.isfinite(marginal.median).all():
        raise Fault("these parameters give no finite values", "check their size", call.span)
    given = dict(zip(variable.parameter_names, variable.node.arguments, strict=True))
    if "cov" in given and (given["cov"].detail >= 5).any():
        help = "cov is a fraction: write 0.1 for 10 %"
        scope.warn(entries["cov"].value.span, "this coefficient of variation is very large", help)
