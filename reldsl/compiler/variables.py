"""Declarations of random variables."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from reldsl.compiler.expressions import compile_length, compile_value, refuse_threshold
from reldsl.compiler.measured import check_fit, fitted_parameters
from reldsl.compiler.other_names import (
    FAMILY_SYNONYMS,
    NORMAL_PARAMETER_SYNONYMS,
    PARAMETER_SYNONYMS,
)
from reldsl.compiler.scope import Reported, Scope
from reldsl.errors import Fault
from reldsl.messages.spelling import suggest
from reldsl.problem.forms import FORMS, Form, requirements
from reldsl.problem.graph import Node, ancestry
from reldsl.problem.random_vector import Variable
from reldsl.syntax import tree
from reldsl.syntax.parser import decimal_comma

_BOUNDS = {"lower", "upper"}
_LOGNORMAL_HELP = (
    "write 'mean' and 'std' for {0} itself, or 'mu_log' and 'sigma_log' for those of log {0}"
)


def compile_variable(scope: Scope, statement: tree.Variable, folder: Path) -> Variable:
    call, name = statement.family, statement.name.text
    family = _family(call.function)
    entries = scope.entries(call.named)
    for argument in call.positional:
        comma = decimal_comma(scope.source.text, argument.span.start) if call.named else None
        raise comma or Fault(f"{family} takes named parameters", _forms(family), argument.span)
    length = compile_length(scope, statement.length) if statement.length else None
    data = {key: entries.pop(key) for key in list(entries) if key in ("data", "column")}
    _check_names(scope, family, name, entries)
    given = _parameters(scope, entries, length)
    fit = None
    if data:
        given, fit = fitted_parameters(scope, family, data, given, folder)
    form = _form(family, set(given), call)
    if all(node.is_constant for node in given.values()):
        values = {key: node.detail for key, node in given.items()}
        for key, rule, holds in requirements(family, values):
            if not holds.all():
                span = entries[key].value.span if key in entries else call.span
                raise Fault(f"'{key}' of {name} must {rule}", _forms(family), span)
    node = Node("variable", tuple(given.values()), length, name, statement.name.span)
    variable = Variable(name, node, family, form, tuple(given), fit)
    if not variable.is_conditional:
        _check_plausible(scope, variable, call, entries)
    return variable


def _family(name: tree.Name) -> str:
    for family in FORMS:
        if family.casefold() == name.text.casefold():
            return family
    help = suggest(name.text, FORMS, f"the families are {', '.join(FORMS)}", FAMILY_SYNONYMS)
    raise Fault(f"unknown distribution '{name.text}'", help, name.span)


def _forms(family: str) -> str:
    forms = [", ".join(f"{key} = ..." for key in form.required) for form in FORMS[family]]
    return "write " + " or ".join(f"{family}({form})" for form in forms)


def _check_names(scope: Scope, family: str, name: str, entries: Mapping[str, tree.Entry]) -> None:
    known = {key for form in FORMS[family] for key in form.names} | _BOUNDS
    known |= {"cov"} if "std" in known else set()
    unknown = [entry.key for key, entry in entries.items() if key not in known]
    synonyms = PARAMETER_SYNONYMS | (NORMAL_PARAMETER_SYNONYMS if family == "Normal" else {})
    for key in unknown:
        help = suggest(key.text, sorted(known), _forms(family), synonyms)
        if family == "LogNormal" and key.text in ("mu", "sigma"):
            help = _LOGNORMAL_HELP.format(name)
        scope.error(key.span, f"{family} has no parameter '{key.text}'", help)
    if unknown:
        raise Reported
    if "std" in entries and "cov" in entries:
        raise Fault("'std' and 'cov' are both given", "keep one", entries["cov"].key.span)


def _parameters(
    scope: Scope, entries: Mapping[str, tree.Entry], length: int | None
) -> dict[str, Node]:
    given = {}
    for key, entry in entries.items():
        with scope.recovering(entry.value.span):
            node = compile_value(scope, entry.value)
            refuse_threshold(node, entry.value.span, "a distribution")
            if node.length not in (None, length):
                help = f"declare a vector, as in X[{node.length}] ~ ..., or give one value"
                raise Fault(f"'{key}' has {node.length} values for {length or 1} variables", help)
            if any(source.operation == "output" for source in ancestry([node])):
                help = "write the dependence with 'let' and an independent variable"
                raise Fault("a distribution cannot depend on a simulator's output", help)
            given[key] = node
    if len(given) < len(entries):
        raise Reported
    return given


def _form(family: str, keys: set[str], call: tree.Call) -> Form:
    keys = {"std" if key == "cov" else key for key in keys}
    for form in FORMS[family]:
        if set(form.required) <= keys <= set(form.names) | _BOUNDS:
            return form
    for form in FORMS[family]:
        if keys <= set(form.names) | _BOUNDS:
            missing = " and ".join(f"'{key}'" for key in form.required if key not in keys)
            raise Fault(f"{family} needs {missing}", _forms(family), call.span)
    raise Fault(f"these parameters of {family} do not go together", _forms(family), call.span)


def _check_plausible(
    scope: Scope, variable: Variable, call: tree.Call, entries: Mapping[str, tree.Entry]
) -> None:
    marginal = variable.marginal
    median = marginal.from_score(np.zeros(1))
    if marginal.fixed is not None and marginal.bounds is not None:
        if (marginal.fixed < marginal.bounds[0]).any() or (
            marginal.fixed > marginal.bounds[1]
        ).any():
            raise Fault("this constant lies outside its bounds", "remove the bounds", call.span)
    elif marginal.bounds is not None and not (marginal.cut[1] > 0).all():
        help = "the other parameters describe the distribution before it is cut; check the units"
        raise Fault("no probability lies between these bounds", help, call.span)
    if not np.isfinite(median).all():
        raise Fault("these parameters give no finite values", "check their size", call.span)
    given = dict(zip(variable.parameter_names, variable.node.arguments, strict=True))
    if "cov" in given and (given["cov"].detail >= 5).any():
        help = "cov is a fraction: write 0.1 for 10 %"
        scope.warn(entries["cov"].value.span, "this coefficient of variation is very large", help)
    if variable.fit:
        check_fit(scope, variable, variable.fit, call.span)
