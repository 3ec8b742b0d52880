"""A declaration with `data`: its file, its fit, and the doubts about both."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.special import ndtri

from reldsl.compiler.scope import Scope
from reldsl.errors import Fault, Span
from reldsl.files.table import Remark, read_measurements
from reldsl.fitting.fit import fit_family
from reldsl.problem.forms import FORMS
from reldsl.problem.graph import Node, constant
from reldsl.problem.random_vector import Fit, Variable
from reldsl.problem.statistical_error import FEW_VALUES, Part, with_statistical_error
from reldsl.syntax import tree

_SIGNIFICANCE = 0.05
# A typical target of structural codes, for showing what the statistical error does.
_EXAMPLE_PF = 1e-4


def fitted_parameters(
    scope: Scope,
    family: str,
    data: Mapping[str, tree.Entry],
    given: Mapping[str, Node],
    folder: Path,
) -> tuple[dict[str, Node], Fit]:
    texts = {}
    for key, entry in data.items():
        if not isinstance(entry.value, tree.String):
            raise Fault(f"'{key}' must be text", f'write {key} = "..."', entry.value.span)
        texts[key] = entry.value.value
    span = next(iter(data.values())).value.span
    if "data" not in texts:
        raise Fault("'column' needs 'data'", 'add data = "file.csv"', span)
    allowed = {"lower", "upper"} | {key for form in FORMS[family] for key, _ in form.optional}
    for key, node in given.items():
        if key not in allowed or not node.is_constant or node.length:
            help = (
                f"beside 'data', only these can be given, as numbers: {', '.join(sorted(allowed))}"
            )
            raise Fault(f"'{key}' cannot go with 'data'", help, span)
        if not np.isfinite(node.detail[0]):
            raise Fault(f"'{key}' must be a finite number", "look for a division by zero", span)
    known = {key: float(node.detail[0]) for key, node in given.items()}
    remarks: list[Remark] = []
    try:
        path = folder / texts["data"].replace("\\", "/")
        measured = read_measurements(path, texts.get("column"), remarks.append)
        fitted, fit = fit_family(family, texts["data"], measured, known)
    except Fault as fault:
        raise Fault(fault.message, fault.help, span) from None
    finally:
        for remark in remarks:
            if remark.help:
                scope.warn(span, *remark)
    fit = replace(fit, remarks=tuple(remark.message for remark in remarks))
    return {**{key: constant(value) for key, value in fitted.items()}, **given}, fit


def check_fit(scope: Scope, variable: Variable, fit: Fit, span: Span) -> None:
    if fit.p_value < _SIGNIFICANCE:
        message = f"{variable.family} fits these data badly ({fit.p_text})"
        scope.warn(span, message, "try another family or other bounds; pf depends on the tails")
    if (count := fit.size - fit.censored) < FEW_VALUES:
        tails = (Part(variable, np.array([side])) for side in (-1.0, 1.0))
        worst = max(with_statistical_error(-ndtri(_EXAMPLE_PF), [tail]) for tail in tails)
        scope.warn(
            span,
            f"{variable.name} is fitted to only {count} values, and pf leaves out their statistical error",
            f"with it, a probability of 1e-4 in this fit's tail is up to {worst / _EXAMPLE_PF:.0f} "
            "times as large; a solve says what it does to pf",
        )
