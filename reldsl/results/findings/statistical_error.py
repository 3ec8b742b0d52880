"""Says how much pf leaves out by taking fitted parameters as exact."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri

from reldsl.problem.random_vector import RandomVector
from reldsl.problem.statistical_error import FEW_VALUES, Part, with_statistical_error
from reldsl.results.findings.importances import Findings
from reldsl.results.findings.scores import importances_along

# With more than a few values, the error is told only where it moves β in its first decimal.
_TOLERATED_BETA = 0.1
_REMEDY = "Write predictive = true beside 'data' to include it."


def statistical_warnings(
    vector: RandomVector, pf: float, found: Callable[[], Findings | None]
) -> list[str]:
    fits = {variable: variable.fit for variable in vector.variables if variable.fit}
    fits = {variable: fit for variable, fit in fits.items() if not fit.is_predictive}
    if not fits:
        return []
    has_few = any(fit.size - fit.censored < FEW_VALUES for fit in fits.values())
    sizes = ", ".join(f"{v.name} ({fit.size - fit.censored:,} values)" for v, fit in fits.items())
    warning = f"pf and its interval leave out the statistical error of fitting {sizes}."
    if not all(len(fit.repeats) for fit in fits.values()):
        return [f"{warning} {_REMEDY}"]
    findings = found()
    if findings is None or not 0 < pf < 1 or any(variable.is_conditional for variable in fits):
        return [f"{warning} {_REMEDY}"] * has_few
    factors = []
    for region in findings.listed:
        beta = float(region.design_point @ region.direction)
        signs = np.where(vector.to_scores(region.direction[None])[0] < 0, -1.0, 1.0)
        alphas = signs * np.sqrt(
            importances_along(vector, region.direction[None], region.design_point[None])[0]
        )
        parts = [Part(variable, alphas[vector.rows_of[variable.node]]) for variable in fits]
        factors.append(with_statistical_error(beta, parts) / max(float(ndtr(-beta)), 1e-300))
    widened = min(1.0, pf * np.average(factors, weights=[r.share for r in findings.listed]))
    if not has_few and abs(ndtri(widened) - ndtri(pf)) <= _TOLERATED_BETA:
        return []
    shown = np.format_float_scientific(widened, 2, unique=False, exp_digits=1)
    factor = float(f"{widened / pf:.2g}")
    times = f"{factor:g}".replace("e+0", "e").replace("e+", "e")
    return [
        f"{warning} With it, pf would be about {shown}, which is {times} times as much. {_REMEDY}"
    ]
