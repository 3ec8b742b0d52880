"""The fields of a result that follow from its estimates."""

from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any

import numpy as np

from reldsl.estimates.along import KINDS
from reldsl.estimates.estimate import Estimate, LearningRecord
from reldsl.estimates.readings import Reading, figure_of
from reldsl.estimates.verdicts import LARGEST_BETA, judged, standing_of, value_verdict, verdict
from reldsl.problem.problem import Problem, Response
from reldsl.problem.shown import Measure
from reldsl.responses.responses import Responses
from reldsl.result import Later
from reldsl.results.findings.importances import Findings, findings_of
from reldsl.results.findings.posterior import posterior_moments
from reldsl.results.findings.scores import random_names, without_fields
from reldsl.results.findings.sensitivities import partial_factors, sensitivities, signed_alphas
from reldsl.results.findings.statistical_error import statistical_warnings
from reldsl.results.findings.updated import updated_findings
from reldsl.results.report.figure_data import portraits_of, scene_of
from reldsl.solving.driver import finite
from reldsl.solving.shown_values import outlines_of, shown_fields
from reldsl.support.arrays import Array
from reldsl.support.threads import serial_blas

_FINDINGS = "design_point", "importance", "regions", "alpha", "factors", "sensitivity"


def result_fields(
    whole: Problem,
    responses: Responses,
    estimate: Estimate,
    limits: Mapping[str, Estimate],
    prior: Estimate | None,
    readings: Mapping[Measure, Reading],
) -> dict[str, Any]:
    """The fields by name; findings and figures are computed only when they are read.

    The problem of the `responses` may be only the part of the `whole` that the system needs.
    """
    problem = responses.problem

    def shielded(compute: Callable[..., Any], *arguments: Any) -> Any:
        with serial_blas(), responses.budget.interrupt.deferred():
            return compute(responses, estimate, *arguments)

    finder = updated_findings if problem.evidence else findings_of
    findings = cache(lambda: shielded(finder) if whole.limits else None)
    described = cache(lambda: shielded(_of_findings, findings()))
    return {
        **_probability(estimate),
        "cov": finite(estimate.cov),
        **estimate.status.as_fields,
        "warnings": statistical_warnings(
            problem.vector, estimate.pf, lambda: None if problem.evidence else findings()
        ),
        "requirements": _requirements(whole, estimate, limits, readings),
        "_spare": _spare(whole, estimate, limits, readings),
        **_cost(whole, readings),
        "shown": shown_fields(whole, readings, whole.questions.shown),
        "_outlines": Later(partial(outlines_of, whole, readings)),
        "limits": {name: _probability(limit) for name, limit in limits.items()},
        "curve": _curve(problem, estimate),
        "units": _units(whole),
        "prior": prior and _probability(prior),
        **_along(whole, estimate, limits),
        **{name: Later(partial(lambda key: described().get(key), name)) for name in _FINDINGS},
        "posterior": Later(partial(shielded, _posterior)),
        "_scene": Later(partial(shielded, scene_of)) if whole.limits else None,
        "_portraits": Later(partial(shielded, portraits_of)),
    }


def learning_fields(record: LearningRecord | None, has_learnt: bool) -> dict[str, Any]:
    return {
        "surrogate": record.description or None if record else None,
        "stopping_rule_met": bool(record and record.is_rule_met) if has_learnt else None,
    }


def _requirements(
    problem: Problem,
    system: Estimate,
    limits: Mapping[str, Estimate],
    readings: Mapping[Measure, Reading],
) -> list[dict[str, str]]:
    """In the order of the model."""
    questions = problem.questions
    verdicts = [
        (own.text, verdict(limits[own.limit] if own.limit else system, own))
        for own in questions.requirements
    ]
    for required in questions.on_values:
        verdicts.insert(required.place, (required.text, value_verdict(required, readings)))
    return [{"text": text, "verdict": found.value} for text, found in verdicts]


def _spare(
    problem: Problem,
    system: Estimate,
    limits: Mapping[str, Estimate],
    readings: Mapping[Measure, Reading],
) -> float | None:
    spares = [
        judged(limits[own.limit] if own.limit else system, own).index - own.beta
        for own in problem.questions.requirements
    ]
    spares += [standing_of(own, readings).spare for own in problem.questions.on_values]
    return finite(np.clip(np.min(spares), -LARGEST_BETA, LARGEST_BETA)) if spares else None


def _cost(problem: Problem, readings: Mapping[Measure, Reading]) -> dict[str, Any]:
    if (formula := problem.questions.cost) is None:
        return {}
    value, low, high = (finite(own.item()) for own in figure_of(formula, readings)[:3])
    return {"cost": value, "cost_interval": None if None in (low, high) else [low, high]}


def _probability(estimate: Estimate) -> dict[str, Any]:
    return {
        "pf": finite(estimate.pf),
        "beta": finite(estimate.index),
        "interval": estimate.interval and [*map(float, estimate.interval)],
    }


def _posterior(responses: Responses, estimate: Estimate) -> dict[str, Any] | None:
    if estimate.posterior is None:
        return None
    moments = posterior_moments(responses.problem, estimate.posterior)
    return {
        name: {"mean": finite(mean), "std": finite(std)} for name, (mean, std) in moments.items()
    }


def _along(problem: Problem, system: Estimate, limits: Mapping[str, Estimate]) -> dict[str, Any]:
    if (axis := problem.axis) is None:
        return {}
    met_until = []
    for requirement in problem.questions.requirements:
        is_of_system = problem.margin_of(requirement.limit) is problem.margin
        if curves := (system if is_of_system else limits[requirement.limit or ""]).over:
            counts = curves.met_until(requirement.pf, requirement.is_stepwise)
            sure, perhaps = (axis.at[n - 1].item() if n else None for n in counts)
            met_until.append(
                {
                    "text": requirement.text,
                    "limit": None if is_of_system else requirement.limit,
                    "beta": requirement.beta,
                }
                | {"at": sure, "perhaps": perhaps}
                | ({"each": True} if requirement.is_stepwise else {})
            )
    if (curves := system.over) is None:
        return {"met_until": met_until or None}
    values = {kind: [*map(finite, curve)] for kind, curve in zip(KINDS, curves.values, strict=True)}
    ends = np.stack([np.nan_to_num(curves.lows), curves.highs], axis=-1).tolist()
    return {
        "over": {"name": axis.name, "at": axis.at.tolist(), **values},
        "over_intervals": dict(zip(KINDS, ends, strict=True)),
        "met_until": met_until,
    }


def _of_findings(
    responses: Responses, estimate: Estimate, findings: Findings | None
) -> dict[str, Any]:
    if findings is None:
        return {"regions": []}
    problem, region = responses.problem, findings.listed[0]
    slopes = sensitivities(problem.vector, estimate, findings)
    alphas = signed_alphas(problem.vector, region) if findings.alphas is None else findings.alphas
    by_moment = {
        moment: _by_name(problem, without_fields(problem.vector, by_dimension))
        for moment, by_dimension in slopes.items()
    }
    factors = partial_factors(responses, estimate, region.design_point)
    # One without a spread has no failures to tell of it.
    fixed = {name for v in problem.vector.variables for name in v.names}
    fixed -= {*random_names(problem.vector)}
    regions = [
        {"share": listed.share, "design_point": _physical(problem, listed.design_point)}
        for listed in findings.listed
    ]
    return {
        "design_point": regions[0]["design_point"],
        "importance": _by_name(problem, findings.importances),
        "regions": regions,
        "alpha": _by_name(problem, alphas),
        "factors": {name: finite(factor) for name, factor in factors.items()},
        "sensitivity": {
            name: {
                moment: None if name in fixed else by_name[name]
                for moment, by_name in by_moment.items()
            }
            for name in by_moment["mean"]
        },
    }


def _units(problem: Problem) -> dict[str, str]:
    response = problem.response
    return {
        **problem.units,
        **({problem.axis.name: problem.axis.unit} if problem.axis and problem.axis.unit else {}),
        **({response.label: response.unit} if response and response.unit else {}),
    }


def _physical(problem: Problem, u: Array) -> dict[str, float | None]:
    """Variables that do not reach the failure event stand at their medians."""
    values = problem.declared.describe(np.zeros(problem.declared.dimension))
    values.update(problem.vector.describe(u))
    return {name: finite(value) for name, value in values.items()}


def _by_name(problem: Problem, by_element: Array) -> dict[str, float | None]:
    """Values by name, with 0 for the variables that do not reach the failure event."""
    names = (name for variable in problem.declared.variables for name in variable.names)
    found = zip(random_names(problem.vector), map(finite, by_element + 0.0), strict=True)
    return {**dict.fromkeys(names, 0.0), **dict(found)}


def _curve(problem: Problem, estimate: Estimate) -> dict[str, Any] | None:
    if estimate.curve is None:
        return None
    response, curve = problem.response or Response("margin", 0.0, 1.0), estimate.curve
    order = slice(None, None, int(response.sign))
    return {
        "name": response.label,
        "threshold": response.threshold,
        "fails": "below" if response.sign > 0 else "above",
        "response": (response.threshold + response.sign * curve.margins)[order].tolist(),
        "exceedance": curve.probabilities[order].tolist(),
        "density": None if curve.densities is None else curve.densities[order].tolist(),
    }
