"""What a result may claim of its shown values, and the field `shown`."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from reldsl.estimates.estimate import Estimate, MethodCaveat
from reldsl.estimates.readings import Reading, figure_of
from reldsl.estimates.status import Status
from reldsl.integration.indices import indices_by_group
from reldsl.integration.measuring import Doubt, no_moment
from reldsl.problem.problem import Problem
from reldsl.problem.shown import ITSELF, Kind, Measure, ShownValue, measures_in
from reldsl.solving.claims import Claims
from reldsl.solving.driver import finite
from reldsl.support.arrays import Array

_OUTLINE_SCORES = ndtri((np.arange(1000) + 0.5) / 1000)
_NOT_FINITE = "The shown value '{}' is not a finite number at the estimates of its statistics."


class ClaimedValues(NamedTuple):
    # For each statistic that no declared distribution gives.
    readings: dict[Measure, Reading]
    doubts: list[Doubt]


def claimed_values(
    claims: Claims, measured: Sequence[Estimate], events: Mapping[Measure, Estimate]
) -> ClaimedValues:
    """`measured` are the estimates with the readings of the sampled statistics."""
    problem, doubts = claims.problem, list[Doubt]()
    readings = {own: Reading.unknown(own.length or 1) for own in problem.questions.measures}
    for estimate in measured:
        estimate = claims.of_values(estimate)
        readings |= estimate.readings
        doubts += _doubts_of(estimate)
    for measure, estimate in events.items():
        margin = measure.subject or problem.margin
        estimate = claims.of_solve(margin, estimate)
        readings[measure] = _of_probability(estimate)
        if margin is not problem.margin:
            doubts += _doubts_of(estimate, measure.label)
    for shown in problem.questions.shown:
        own = measures_in(*shown.formulas.values())
        lacking = [
            m
            for m in own
            if m not in readings and m.declared is not None and np.isnan(m.declared).any()
        ]
        doubts += [no_moment(m) for m in lacking if m.kind in (Kind.MEAN, Kind.STD)]
        is_sound = ITSELF in shown.formulas and not any(doubt.status for doubt in doubts)
        if is_sound and not np.isfinite(figure_of(shown.formulas[ITSELF], readings).values).all():
            doubts.append(Doubt(Status.UNDEFINED, _NOT_FINITE.format(shown.name)))
    return ClaimedValues(readings, doubts)


def _doubts_of(estimate: Estimate, label: str = "") -> list[Doubt]:
    # What cut the solve short, or holds for its method, is said once for all.
    is_general = estimate.status.is_halt or estimate.status in (
        Status.BUDGET_SPENT,
        Status.UNTESTED,
    )
    warnings = [
        f"For {label}: {note}" if label and not is_general else note
        for note in estimate.warnings
        if not isinstance(note, MethodCaveat)
    ]
    status = None if estimate.converged else estimate.status
    return [Doubt(status, warning) for warning in warnings or [""]]


def _of_probability(estimate: Estimate) -> Reading:
    """FORM and SORM give no interval."""
    pf, (low, high) = estimate.pf, estimate.interval or (np.nan, np.nan)
    return Reading(*np.array([[pf], [low], [high], [pf]], float))


def shown_fields(
    problem: Problem, readings: Mapping[Measure, Reading], shown: Sequence[ShownValue]
) -> dict[str, dict[str, Any]]:
    return {own.name: _field(problem, own, readings) for own in shown}


def _field(problem: Problem, shown: ShownValue, readings: Mapping[Measure, Reading]) -> Any:
    if shown.indices:
        reading = readings[shown.indices]
        values, lows, highs = (
            indices_by_group(problem, own) for own in (reading.values, reading.lows, reading.highs)
        )
        intervals = {
            kind: {name: _ends(low, highs[kind][name]) for name, low in lows[kind].items()}
            for kind in lows
        }
        by_kind = {
            kind: {name: finite(x) for name, x in own.items()} for kind, own in values.items()
        }
        return by_kind | {"intervals": intervals}
    entries = {}
    for key, formula in shown.formulas.items():
        figure = figure_of(formula, readings)
        entry: dict[str, list[Any]] = {
            "value": [*map(finite, figure.values)],
            "interval": [*map(_ends, figure.lows, figure.highs)],
        }
        if key in shown.fit_intervals:
            entry["fit_interval"] = [_ends(*ends) for ends in shown.fit_intervals[key]()]
        entries[key] = entry if formula.length else {name: own[0] for name, own in entry.items()}
    return entries.get(ITSELF, entries)


def _ends(low: float, high: float) -> list[float | None] | None:
    """An end that is infinite is null, and so is an interval that is not known."""
    return None if np.isnan(low) or np.isnan(high) else [finite(low), finite(high)]


def outlines_of(problem: Problem, readings: Mapping[Measure, Reading]) -> dict[str, Array]:
    """Equally likely values of each random value that is shown, and is no vector."""
    outlines = {}
    for shown in (own for own in problem.questions.shown if own.random and not own.random.length):
        (mean,) = measures_in(shown.formulas["mean"])
        if mean in readings and (outline := readings[mean].outline) is not None:
            outlines[shown.name] = outline
        elif mean not in readings and mean.variable:
            place = mean.value.detail if mean.value.operation == "index" else 0
            outlines[shown.name] = mean.variable.marginal.element(place).from_score(_OUTLINE_SCORES)
    return outlines
