"""A declaration with `data`: its measurements, its fit, and the doubts about both."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from reldsl.distributions.forms import FORMS, SHIFTED, Form
from reldsl.distributions.marginal import EXTREMES
from reldsl.errors import Fault, Span
from reldsl.files.table import Measurements
from reldsl.language.compiler.brackets import taken_in
from reldsl.language.compiler.columns import note_column, read_column, sides_of, text_of
from reldsl.language.compiler.scope import Scope, Value
from reldsl.language.fitting.densities import LOG_DENSITIES
from reldsl.language.fitting.fit import fit_family
from reldsl.language.syntax import tree
from reldsl.problem.graph import Node, constant
from reldsl.problem.statistical_error import FEW_VALUES, Part, with_statistical_error
from reldsl.problem.variable import Fit, Variable
from reldsl.units.unit import Unit

# They say where the measurements are and what to make of them.
DATA_KEYS = ("data", "column", "sheet", "decimal", "predictive")
_SIGNIFICANCE = 0.05
# A typical target of structural codes, for showing what the statistical error does.
_EXAMPLE_PF = 1e-4


class Measured(NamedTuple):
    parameters: dict[str, Node]
    fit: Fit
    # Of a predictive fit, which is none of the family's own.
    form: Form | None


def fitted_parameters(
    scope: Scope,
    family: str,
    options: Mapping[str, tree.Entry],
    given: Mapping[str, Node],
    unit: Unit,
) -> Measured:
    """`given` has 'data' too if the measurements stand in the model."""
    if "data" not in options:
        key, entry = next(iter(options.items()))
        raise Fault(f"'{key}' needs 'data'", 'add data = "file.csv"', entry.value.span)
    span, given = options["data"].value.span, dict(given)
    listed = given.pop("data", None)
    extremes: dict[str, Node] = {key: given.pop(key) for key in EXTREMES if key in given}
    known = _known(family, given, span)
    is_predictive = "predictive" in options and _flag(options["predictive"])
    file, measured, remarks = _measurements(scope, options, listed, unit)
    try:
        fitted, fit, predictive = fit_family(family, file, measured, known, is_predictive)
    except Fault as fault:
        raise Fault(fault.message, fault.help, span) from None
    fit = replace(fit, remarks=remarks)
    if predictive is None:
        parameters = {key: constant(value) for key, value in fitted.items()}
        return Measured({**parameters, **given, **extremes}, fit, None)
    scope.read_numbers += [np.array(measured.values), np.array(measured.sides)]
    shift = {"loc": given["loc"]} if family in SHIFTED and "loc" in given else {}
    shown = ", ".join(f"{key} = {value:.4g}" for key, value in (fitted | known).items())
    predictive = replace(predictive, in_words=f"predictive, around {shown}")
    return Measured({**shift, **extremes}, fit, Form((), family=predictive))


def _known(family: str, given: Mapping[str, Node], span: Span) -> dict[str, float]:
    if family not in LOG_DENSITIES:
        raise Fault(f"{family} cannot be fitted to data", "give its parameters", span)
    allowed = {"lower", "upper"} | {key for form in FORMS[family] for key, _ in form.optional}
    allowed |= {"loc"} if family in (*SHIFTED, "GeneralizedPareto") else set()
    for key, node in given.items():
        if key not in allowed or not node.is_constant or node.length:
            help = (
                f"beside 'data', only these can be given, as numbers: {', '.join(sorted(allowed))}"
            )
            raise Fault(f"'{key}' cannot go with 'data'", help, span)
        if not np.isfinite(node.detail[0]):
            raise Fault(f"'{key}' must be a finite number", "look for a division by zero", span)
    if family == "GeneralizedPareto" and "loc" not in given:
        raise Fault("a fit of GeneralizedPareto needs its threshold", "add loc = ...", span)
    return {key: float(node.detail[0]) for key, node in given.items()}


def _flag(entry: tree.Entry) -> bool:
    word = entry.value.text.casefold() if isinstance(entry.value, tree.Name) else ""
    if word not in ("true", "false"):
        raise Fault("this is not one of the choices", "write true or false", entry.value.span)
    return word == "true"


def _measurements(
    scope: Scope, options: Mapping[str, tree.Entry], listed: Node | None, unit: Unit
) -> tuple[str, Measurements, tuple[str, ...]]:
    """The measurements, with where they are, and how they were read."""
    written = {key: entry.value for key, entry in options.items()}
    if listed is not None:
        for key in sorted(options.keys() - {"data", "predictive"}):
            raise Fault(f"'{key}' belongs to data in a file", "remove it", options[key].key.span)
        if not np.isfinite(listed.detail).all():
            raise Fault(
                "'data' must be finite numbers", "look for a division by zero", written["data"].span
            )
        return "the list", Measurements(listed.detail[:, 0].tolist(), sides_of(scope, listed)), ()
    file = written["data"]
    measured, remarks = read_column(scope, file, written.get("column"), written)
    remarks += filter(None, [measured.left_out])
    if measured.values:
        node = taken_in(
            scope, Value(note_column(scope, measured, file.span, None), span=file.span), unit
        )
        measured = Measurements(node.detail[:, 0].tolist(), sides_of(scope, node))
    return text_of(scope, "data", file), measured, tuple(remark.message for remark in remarks)


def check_fit(scope: Scope, variable: Variable, fit: Fit, span: Span) -> None:
    if fit.p_value < _SIGNIFICANCE:
        message = f"{variable.family} fits these data badly ({fit.p_text})"
        scope.warn(span, message, "try another family or other bounds; pf depends on the tails")
    if (count := fit.size - fit.censored) >= FEW_VALUES:
        return
    if fit.is_predictive and variable.node.size > 1:
        message = f"the elements of {variable.name} share one fit, but each gets a statistical error of its own"
        help = "that understates the spread of their sum; correlate them if it matters"
        scope.warn(span, message, help)
    elif not (fit.is_predictive or variable.is_conditional):
        help = "add predictive = true to include it"
        if len(fit.repeats):
            tails = (Part(variable, np.array([side])) for side in (-1.0, 1.0))
            worst = max(with_statistical_error(-ndtri(_EXAMPLE_PF), [tail]) for tail in tails)
            help += (
                ": a probability of 1e-4 in this fit's tail is then up to "
                f"about {worst / _EXAMPLE_PF:.0f} times as large"
            )
        scope.warn(
            span,
            f"{variable.name} is fitted to only {count} values, and pf leaves out their statistical error",
            help,
        )
