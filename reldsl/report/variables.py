"""A model's variables as they were understood, for `check` and the report."""

import numpy as np

from reldsl.messages.spelling import listed
from reldsl.problem.graph import ancestry, to_rows
from reldsl.problem.marginal import Marginal
from reldsl.problem.problem import Problem
from reldsl.problem.random_vector import RandomVector
from reldsl.problem.variable import Variable
from reldsl.report.text import Table, number

_SHOWN_ELEMENTS = 12


def variable_table(problem: Problem) -> Table:
    vector = problem.declared
    has_units = any(variable.name in problem.units for variable in vector.variables)
    rows: Table = [
        ("variable", "distribution", "mean", "std", "5 %", "95 %", *["unit"] * has_units)
    ]
    for variable in vector.variables:
        own = _conditional_rows(vector, variable) if variable.is_conditional else _rows(variable)
        rows += [(*row, *[problem.units.get(variable.name, "")] * has_units) for row in own]
    return rows


def _rows(variable: Variable) -> Table:
    rows: Table = []
    is_alike, names = variable.marginal.is_alike, variable.names[:_SHOWN_ELEMENTS]
    if is_alike and variable.node.length:
        names = [f"{variable.name}[1:{variable.node.length}]"]
    for index, name in enumerate(names):
        marginal = variable.marginal.element(index)
        mean, std = marginal.moments()
        values = mean if abs(mean) > 1e-9 * std or np.isinf(std) else 0.0, std
        quantiles = marginal.from_score(np.array([-1.6448536, 1.6448536]))
        rows.append((name, _in_words(marginal), *map(number, (*values, *quantiles))))
    if not is_alike and variable.node.size > len(names):
        rows.append((f"{variable.node.size - len(names)} more", "", "", "", "", ""))
    return rows


def _in_words(marginal: Marginal) -> str:
    if marginal.fixed is not None:
        return "constant"
    pairs = list(zip(marginal.family.parameters, marginal.parameters, strict=True))
    pairs += [] if marginal.shift is None else [("loc", marginal.shift)]
    bounds = zip(("lower", "upper"), marginal.bounds or (), strict=False)
    pairs += [(key, bound) for key, bound in bounds if np.isfinite(bound).all()]
    if marginal.draws is not None:
        pairs.append(("max_of" if marginal.draws > 0 else "min_of", np.abs(marginal.draws)))
    parts = [marginal.family.in_words, *(f"{key} = {number(value.item())}" for key, value in pairs)]
    return f"{marginal.family.name}({', '.join(filter(None, parts))})"


def _conditional_rows(vector: RandomVector, variable: Variable) -> Table:
    needed = vector.restricted_to(ancestry([variable.node]))
    count = min(100_000, 4_000_000 // needed.width)
    u = np.random.default_rng(0).standard_normal((count, needed.dimension))
    columns = to_rows([needed.to_physical(u)[variable.node]], count).T
    given = ", ".join(other.name for other in needed.variables if other is not variable)
    rows: Table = []
    for name, x in zip(variable.names[:_SHOWN_ELEMENTS], columns, strict=False):
        x = x[np.isfinite(x)]
        values = (x.mean(), x.std(), *np.quantile(x, [0.05, 0.95])) if len(x) else [None] * 4
        rows.append((name, f"{variable.family} given {given}", *(number(v, 3) for v in values)))
    return rows


def variable_notes(vector: RandomVector) -> list[str]:
    notes = []
    for variable in vector.variables:
        if fit := variable.fit:
            censored = f" ({fit.censored} of them censored)" if fit.censored else ""
            notes.append(
                f"{variable.name} is fitted to {fit.size} values in {fit.file}{censored}: "
                f"Kolmogorov-Smirnov distance {fit.distance:.3f}, {fit.p_text}, allowing for the "
                "fitted parameters."
            )
            notes[-1] += " Its distribution includes their statistical error." * fit.is_predictive
            notes += [f"{remark}." for remark in fit.remarks]
    notes += [
        f"{variable.name} is a field of {len(modes):,} points, which {modes.shape[1]:,} modes describe."
        for variable, modes in vector.fields.items()
    ]
    pairs = list(vector.correlations.items())
    notes += [
        f"{a} and {b} have copula correlation {r:.4g}." for (a, b), r in pairs[:_SHOWN_ELEMENTS]
    ]
    if len(pairs) > _SHOWN_ELEMENTS:
        notes.append(f"{len(pairs) - _SHOWN_ELEMENTS:,} more pairs are correlated.")
    for copula in vector.copulas:
        df = f" and {copula.df:g} degrees of freedom" if copula.df else ""
        names = listed([*copula.names])
        notes.append(
            f"{names} have a {copula.family} copula with Kendall's tau {copula.tau:.4g}{df}."
        )
    return notes
