"""Measurements against the distribution that was fitted to them, on normal probability paper."""

import numpy as np
from matplotlib.figure import Figure
from scipy.special import betaincinv, ndtr, ndtri

from reldsl.distributions.marginal import EXTREMES, Marginal
from reldsl.language.fitting.fit import plotting_positions
from reldsl.problem.variable import Fit, Variable
from reldsl.results.report.figures import BLUE, RED, new_axes
from reldsl.results.report.text import Block, Fields, labelled
from reldsl.support.arrays import Array

_SHOWN_FITS, _SHOWN_POINTS = 12, 300
# The line runs this far beyond the data and the design point, in normal scores, and never past the second.
_OVERHANG, _FARTHEST = 0.4, 8.0
_NOTE = (
    "Each point should lie in the band 19 times in 20 if the fit is right. Where the design point lies beyond "
    "the data, pf rests on the shape of the family and not on measurements."
)


def fits_block(variables: tuple[Variable, ...], fields: Fields) -> Block:
    figures = [
        (f"{v.name}: {v.family} against its {v.fit.size:,} values", _plot(v, v.fit, fields))
        for v in variables
        if v.fit
    ]
    return Block("Fitted data", [_NOTE] * bool(figures), figures=figures[:_SHOWN_FITS])


def _one_draw(variable: Variable) -> Marginal:
    """The data are of single draws, even if the variable is the greatest of many."""
    pairs = zip(variable.parameter_names, variable.node.arguments, strict=True)
    given = {key: node.detail for key, node in pairs if key not in EXTREMES}
    return Marginal.build(variable.family, variable.form, given)


def _thinned(count: int) -> Array:
    """Evenly in scores, which keeps every point in the tails."""
    if count <= _SHOWN_POINTS:
        return np.arange(count)
    end = -ndtri(0.5 / count)
    return np.unique((count * ndtr(np.linspace(-end, end, _SHOWN_POINTS))).astype(int))


def _plot(variable: Variable, fit: Fit, fields: Fields) -> Figure:
    figure, axes = new_axes(
        labelled(variable.name, fields), "probability of a lower value", height=3.8
    )
    marginal, shares = _one_draw(variable), plotting_positions(fit.values, fit.sides)
    rows = _thinned(len(shares))
    values, scores = fit.values[fit.sides == 0][rows], ndtri(shares[rows])
    design = [
        value
        for name in variable.names
        if (value := (fields["design_point"] or {}).get(name)) is not None
    ]
    at_design = np.nan_to_num(marginal.to_score(np.array(design))).clip(-_FARTHEST, _FARTHEST)
    ends = np.concatenate([scores, at_design])
    z = np.linspace(ends.min() - _OVERHANG, ends.max() + _OVERHANG, 200)
    # The k-th of n uniform values is Beta(k, n + 1 - k).
    within = np.linspace(scores.min(), scores.max(), 100)
    ranks = ndtr(within) * fit.size + 0.5
    band = (
        marginal.from_score(ndtri(betaincinv(ranks, fit.size + 1 - ranks, p)))
        for p in (0.025, 0.975)
    )
    axes.fill_betweenx(within, *band, color=BLUE, alpha=0.16, linewidth=0)
    axes.plot(
        marginal.from_score(z),
        z,
        color=BLUE,
        label="predictive fit" if fit.is_predictive else "fit",
    )
    axes.plot(values, scores, "o", color="black", markersize=2.5, label="measured")
    for side, marker, label in ((1, ">", "more than"), (-1, "<", "less than")):
        if len(bounds := np.unique(fit.values[fit.sides == side])):
            bounds = bounds[_thinned(len(bounds))]
            axes.plot(
                bounds,
                np.full(len(bounds), z[0]),
                marker,
                color="black",
                markersize=4,
                fillstyle="none",
                label=label,
            )
    if design:
        axes.plot(design, at_design, "*", color=RED, markersize=10, label="design point")
    ticks, labels = _ticks(z[0], z[-1])
    axes.set_yticks(ticks, labels)
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize="small")
    return figure


def _ticks(low: float, high: float) -> tuple[list[float], list[str]]:
    tails = [0.1, 0.01, 1e-3, 1e-4, 1e-6, 1e-9, 1e-12]
    below = [(ndtri(p), f"{p:g}" if p >= 1e-3 else f"1e{round(np.log10(p))}") for p in tails]
    above = [
        (-z, f"{1 - p:g}" if p >= 1e-3 else f"1 − {text}")
        for (z, text), p in zip(below, tails, strict=True)
    ]
    kept = sorted(tick for tick in [*below, (0.0, "0.5"), *above] if low <= tick[0] <= high)
    return [z for z, _ in kept], [text for _, text in kept]
