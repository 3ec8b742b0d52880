"""Runs any engine: its budget, progress, history and Ctrl-C, and the result that follows."""

import hashlib
import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from reldsl._version import __version__
from reldsl.compiler.pipeline import Compiled
from reldsl.engines import engine
from reldsl.engines.settings import CommonSettings
from reldsl.estimates.estimate import Estimate
from reldsl.estimates.lost_runs import with_lost_runs
from reldsl.evaluation.evaluator import BudgetSpent, Evaluator
from reldsl.evaluation.resources import Resources, open_runners
from reldsl.evaluation.runner import Waiting
from reldsl.findings.fitted import statistical_warnings
from reldsl.findings.importances import Findings, findings_of
from reldsl.findings.limit_shares import limit_shares
from reldsl.numerics.threads import serial_blas
from reldsl.problem.problem import Problem, Response
from reldsl.report.scene import scene_of
from reldsl.result import Result
from reldsl.solving.planner import Plan
from reldsl.solving.undefined import UndefinedWatch

# Gets the number of calls, that of the runs in flight, and the latest estimate.
Progress = Callable[[int, int, Estimate], None]

# Undefined points below this part of pf change none of its printed digits, and get no warning.
_NOTABLE_UNDEFINED = 1e-4
_INTERRUPTED = "The solve was interrupted; this is a partial result."
_ROLLING = (
    "With batch = rolling the result depends on the order in which the runs ended. Solving again "
    "starts from the stored runs, and may give a slightly different one."
)


def solve(compiled: Compiled, plan: Plan, resources: Resources, progress: Progress) -> Result:
    method, settings, reason = plan.method, plan.settings, plan.reason
    module, problem = engine(method), compiled.problem
    started = time.perf_counter()
    # The budget is part of the key: a solve given more starts from what the smaller one stored.
    identity = f"{__version__} {compiled.model_hash} {method} {replace(settings, workers=None)}"
    solve_key = hashlib.sha256(identity.encode()).hexdigest()
    slots = settings.workers or (1 if resources.scheduler is None else math.inf)
    with open_runners(problem, resources, settings.workers) as runners, serial_blas():
        for is_last in (False, True):
            evaluator = Evaluator(
                problem, runners, settings.max_calls, solve_key, resources.interrupt, slots
            )
            estimate, history = _drive(module, evaluator, settings, progress)
            if estimate.stop_reason != "waiting":
                break
            if is_last or not any(runner.start_afresh(solve_key) for runner in runners):
                estimate = estimate.ended("waiting", *filter(None, (r.ask() for r in runners)))
                break
        with resources.interrupt.deferred():
            fields = _fields(evaluator, estimate)
            scene = scene_of(evaluator, estimate)
    if resources.interrupt.is_requested and estimate.stop_reason != "interrupted":
        fields.update(stop_reason="interrupted", converged=False)
        fields["warnings"].append(_INTERRUPTED)
    if estimate.handover:
        before, (method, cause) = method, estimate.handover
        change = "added a classifier" if method == before else f"handed over to {method}"
        reason += f" It {change}, because {cause}."
    if getattr(settings, "batch", None) == "rolling" and evaluator.is_parallel:
        fields["warnings"].append(_ROLLING)
    fields["warnings"] += plan.advice
    return Result(
        **fields,
        method=method,
        plan=reason,
        seed=settings.seed,
        seconds=time.perf_counter() - started,
        version=__version__,
        model_hash=compiled.model_hash,
        history=history,
        values=dict(compiled.overridden),
        _scene=scene,
    )


def _drive(
    module: Any, evaluator: Evaluator, settings: CommonSettings, progress: Progress
) -> tuple[Estimate, list[dict[str, Any]]]:
    estimate = Estimate(math.nan)
    history: list[dict[str, Any]] = []
    watch = UndefinedWatch(evaluator)
    evaluator.on_progress = lambda: progress(evaluator.calls, evaluator.in_flight, estimate)
    estimates = module.run(evaluator, settings, np.random.default_rng(settings.seed))
    try:
        evaluator.review_stored_runs()
        for estimate in estimates:
            if evaluator.runs_by is None:
                estimate = with_lost_runs(estimate, evaluator.lost, evaluator.calls)
            # FORM and SORM have no interval; they step back from undefined points by themselves.
            if estimate.interval is not None:
                watch.check(estimate.pf if estimate.converged else estimate.interval[1])
            step = {
                "calls": evaluator.calls,
                "pf": _finite(estimate.pf),
                "interval": estimate.interval and [*estimate.interval],
            }
            if history and history[-1]["calls"] == evaluator.calls:
                history.pop()
            history.append(step)
            evaluator.on_progress()
            evaluator.interrupt.check()
    except BudgetSpent:
        estimate = estimate.ended(
            "max_calls",
            f"The budget ran out after {evaluator.calls:,} calls, before the result converged. "
            "Raise max_calls or target_cov; stored simulator runs are not paid for again.",
        )
    except Waiting:
        estimate = replace(estimate, warnings=()).ended("waiting")
    except KeyboardInterrupt:
        estimate = estimate.ended("interrupted", _INTERRUPTED)
    finally:
        # An engine may have runs in flight, which must not outlive it.
        with suppress(KeyboardInterrupt):
            estimates.close()
    if estimate.interval is not None and watch.probability > _NOTABLE_UNDEFINED * estimate.pf:
        warning = (
            f"The model is undefined with a probability of about {watch.probability:.1g}. "
            "Those points count as safe in pf, and as failures in the top of its interval."
        )
        interval = estimate.interval[0], min(1.0, estimate.interval[1] + watch.probability)
        estimate = replace(estimate, interval=interval, warnings=(*estimate.warnings, warning))
    return estimate, history


def _finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None


def _fields(evaluator: Evaluator, estimate: Estimate) -> dict[str, Any]:
    problem, findings = evaluator.problem, findings_of(evaluator, estimate)
    warnings = list(estimate.warnings)
    warnings += [warning for runner in evaluator.runners for warning in runner.warnings]
    warnings += statistical_warnings(problem.vector, estimate.pf, findings)
    described = [
        {"share": region.share, "design_point": _physical(problem, region.design_point)}
        for region in (findings.listed if findings else ())
    ]
    return {
        "pf": _finite(estimate.pf),
        "beta": _finite(-ndtri(estimate.pf) if estimate.beta is None else estimate.beta),
        "interval": estimate.interval and [*estimate.interval],
        "cov": _finite(estimate.cov),
        "converged": estimate.converged,
        "stop_reason": estimate.stop_reason,
        "warnings": warnings,
        "calls": evaluator.calls,
        "new_calls": evaluator.new_calls,
        "runs_by": None if evaluator.runs_by is None else dict(evaluator.runs_by),
        "surrogate": estimate.surrogate_choice,
        "stopping_rule_met": None if evaluator.runs_by is None else bool(estimate.is_rule_met),
        "iterations": evaluator.rounds,
        "failed_runs": sum(len(runner.failed) for runner in evaluator.runners),
        "design_point": described[0]["design_point"] if findings else None,
        "importance": _importance(problem, findings) if findings else None,
        "regions": described,
        "limit_shares": limit_shares(evaluator, estimate),
        "curve": _curve(problem, estimate),
        "units": _units(problem),
    }


def _units(problem: Problem) -> dict[str, str]:
    response = problem.response
    return {
        **problem.units,
        **({response.label: response.unit} if response and response.unit else {}),
    }


def _physical(problem: Problem, u: Any) -> dict[str, float | None]:
    """Variables that do not reach the failure event stand at their medians."""
    values = problem.declared.describe(np.zeros(problem.declared.dimension))
    values.update(problem.vector.describe(u))
    return {name: _finite(value) for name, value in values.items()}


def _importance(problem: Problem, findings: Findings) -> dict[str, float]:
    importance = {name: 0.0 for variable in problem.declared.variables for name in variable.names}
    importance.update(zip(problem.vector.names, findings.importances.tolist(), strict=True))
    return importance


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
