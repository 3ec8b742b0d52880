"""A model's variables as they were understood, for `check` and the report."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from reldsl.distributions.marginal import Marginal
from reldsl.problem.graph import ancestry, to_rows
from reldsl.problem.problem import Problem
from reldsl.problem.random_vector import RandomVector
from reldsl.problem.variable import Variable
from reldsl.results.report.text import Block, Cell, Table, number, quantity
from reldsl.support.arrays import Array
from reldsl.support.memory import Room
from reldsl.support.messages import listed, shortened

_SHOWN_ELEMENTS = 12
_FRACTILES = np.array([0.05, 0.5, 0.95])
# A conditional variable is sampled, which is good to three digits.
_SAMPLES, _SAMPLED_DIGITS = 100_000, 3


class Description(NamedTuple):
    """The description of one variable, one element, or all the like elements of a vector."""

    label: str
    distribution: str
    mean: float
    std: float
    # At 5, 50 and 95 %.
    fractiles: Array
    digits: int = 4

    @property
    def cov(self) -> float | None:
        return self.std / abs(self.mean) if self.mean and np.isfinite(self.mean) else None


def descriptions(vector: RandomVector, variable: Variable) -> list[Description]:
    """The descriptions of a variable; of a long vector, only its first elements'."""
    if variable.is_conditional:
        return _sampled(vector, variable)
    names = variable.names[:_SHOWN_ELEMENTS]
    if variable.marginal.is_alike and variable.node.length:
        names = [f"{variable.name}[1:{variable.node.length}]"]
    found = []
    for index, name in enumerate(names):
        marginal = variable.marginal.element(index)
        mean, std = marginal.moments()
        mean = mean if abs(mean) > 1e-9 * std or np.isinf(std) else 0.0
        fractiles = marginal.from_score(ndtri(_FRACTILES))
        found.append(Description(name, _in_words(marginal), mean, std, fractiles))
    return found


def variable_table(problem: Problem) -> Table:
    vector = problem.declared
    has_units = any(variable.name in problem.units for variable in vector.variables)
    rows: Table = [
        ("variable", "distribution", "mean", "std", "5 %", "95 %", *["unit"] * has_units)
    ]
    for variable in vector.variables:
        unit, found = (
            [problem.units.get(variable.name, "")] * has_units,
            descriptions(vector, variable),
        )
        for described in found:
            values = (described.mean, described.std, *described.fractiles[::2])
            rows.append(
                (
                    described.label,
                    described.distribution,
                    *(number(v, described.digits) for v in values),
                    *unit,
                )
            )
        if 1 < len(found) < variable.node.size:
            rows.append((f"{variable.node.size - len(found)} more", *[""] * 5, *unit))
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


def _sampled(vector: RandomVector, variable: Variable) -> list[Description]:
    needed = vector.restricted_to(ancestry([variable.node]))
    count = Room.SAMPLE.rows(needed.width, most=_SAMPLES)
    u = np.random.default_rng(0).standard_normal((count, needed.dimension))
    columns = to_rows([needed.to_physical(u)[variable.node]], count).T
    given = ", ".join(other.name for other in needed.variables if other is not variable)
    found = []
    for name, x in zip(variable.names[:_SHOWN_ELEMENTS], columns, strict=False):
        x = x[np.isfinite(x)] if np.isfinite(x).any() else np.array([np.nan])
        moments = float(x.mean()), float(x.std()), np.quantile(x, _FRACTILES)
        found.append(
            Description(name, f"{variable.family} given {given}", *moments, _SAMPLED_DIGITS)
        )
    return found


def fit_notes(variable: Variable) -> list[str]:
    if (fit := variable.fit) is None:
        return []
    censored = f" ({fit.censored} of them censored)" if fit.censored else ""
    note = (
        f"{variable.name} is fitted to {fit.size} values in {fit.file}{censored}: "
        f"Kolmogorov-Smirnov distance {fit.distance:.3f}, {fit.p_text}, allowing for the "
        "fitted parameters."
    )
    note += " Its distribution includes their statistical error." * fit.is_predictive
    return [note, *(f"{remark}." for remark in fit.remarks)]


def variable_notes(vector: RandomVector) -> list[str]:
    notes = [note for variable in vector.variables for note in fit_notes(variable)]
    notes += [
        f"{variable.name} is a field of {len(modes):,} points, which {modes.shape[1]:,} modes describe."
        for variable, modes in vector.fields.items()
    ]
    elements, ends, values = vector.correlations
    firsts = zip(ends[:_SHOWN_ELEMENTS], values, strict=False)
    pairs = [(sorted(elements[place] for place in own), r) for own, r in firsts]
    shown = [f"{a} and {b} have copula correlation {r:.4g}" for (a, b), r in pairs[:1]]
    shown += [f"{a} and {b} {r:.4g}" for (a, b), r in pairs[1:]]
    notes += [f"{'; '.join(shown)}."] if shown else []
    if len(values) > _SHOWN_ELEMENTS:
        notes.append(f"{len(values) - _SHOWN_ELEMENTS:,} more pairs are correlated.")
    for copula in vector.copulas:
        df = f" and {copula.df:g} degrees of freedom" if copula.df else ""
        names = listed([*copula.names])
        notes.append(
            f"{names} have a {copula.family} copula with Kendall's tau {copula.tau:.4g}{df}."
        )
    return notes


# A list of data or of means may run for pages, and the model's text below has it whole.
_SHOWN_WIDTH, _SHOWN_STATEMENTS = 140, 30
_HEADS = ("variable", "as declared", "mean", "std", "c.o.v.", "5 %", "95 %")


def variables_block(problem: Problem) -> Block:
    rows: list[tuple[str | Cell, ...]] = []
    for variable in problem.declared.variables:
        unit, found = problem.units.get(variable.name, ""), descriptions(problem.declared, variable)
        for described in found:
            written = shortened(variable.written, _SHOWN_WIDTH) * (described is found[0])
            understood = described.distribution * (described.distribution not in written)
            mean, std, low, high = (
                quantity(value, unit, described.digits, like=max(abs(described.fractiles)))
                for value in (described.mean, described.std, *described.fractiles[::2])
            )
            rows.append(
                (
                    described.label,
                    Cell(written, understood),
                    *map(Cell, (mean, std, number(described.cov, 3), low, high)),
                )
            )
        if 1 < len(found) < variable.node.size:
            rows.append((f"{variable.node.size - len(found):,} more", *[""] * 6))
    statements = [shortened(s, _SHOWN_WIDTH) for s in problem.dependence[:_SHOWN_STATEMENTS]]
    statements += ["…"] * (len(problem.dependence) > len(statements))
    notes = [f"Dependence, as declared: {'; '.join(statements)}."] if statements else []
    return Block("", table=[_HEADS, *rows], notes=notes + variable_notes(problem.declared))
