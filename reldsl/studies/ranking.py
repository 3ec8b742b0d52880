"""The results of a model's cases as one: their ranks, the worst of them, and what holds for all."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from reldsl._version import __version__
from reldsl.errors import ModelError, SimulatorError
from reldsl.estimates.estimate import Chooser
from reldsl.estimates.status import Status
from reldsl.estimates.verdicts import Verdict, worst_of
from reldsl.files.cases import Case
from reldsl.language.compiler.pipeline import Compiled
from reldsl.result import Result
from reldsl.results.findings.grounds import of_sweep
from reldsl.results.report.text import one_line
from reldsl.solving.planner import Plan
from reldsl.support.messages import listed

# The result of a case, or why it has none.
Ending = Result | ModelError | SimulatorError

# Of the whole, the first of these that any case has.
_GRAVEST = Status.INTERRUPTED, Status.FAILED_CASE, Status.BAD_CASE, Status.WAITING
_NOT_REACHED = "The work was halted before this case had its turn."
# The warnings of thousands of cases are not read. Each case has its own.
_MOST_WARNINGS = 12


def severity(result: Result) -> tuple[float, float]:
    """Least for the case that is furthest below its target, or else has the highest pf."""
    return math.inf if result._spare is None else result._spare, -(result.pf or 0.0)


def combined(
    declared: Compiled,
    plan: Plan,
    cases: Sequence[Case],
    endings: Mapping[int, Ending],
    earlier: Sequence[Result] = (),
) -> Result:
    """`earlier` are results on the way, whose runs count too. If no case has a result, this raises why."""
    solved = {row: own for row, own in sorted(endings.items()) if isinstance(own, Result)}
    if not solved and len(endings) == len(cases):
        raise next(own for _, own in sorted(endings.items()) if not isinstance(own, Result))
    is_waiting = any(own._status is Status.WAITING for own in solved.values())
    halt = Status.WAITING if is_waiting else Status.INTERRUPTED
    known = [row for row, own in solved.items() if own._spare is not None or own.pf is not None]
    ranks = {row: n for n, row in enumerate(sorted(known, key=lambda r: severity(solved[r])), 1)}
    results = [
        (solved.get(row) or _without_result(declared, plan, case, endings.get(row), halt))._with(
            label=case.label, rank=ranks.get(row), carried=dict(case.carried)
        )
        for row, case in enumerate(cases)
    ]
    worst = results[next(iter(ranks or solved or [0]))]
    statuses = [own._status for own in (worst, *results) if not own.converged]
    status = next((own for own in _GRAVEST if own in statuses), next(iter(statuses), worst._status))
    verdicts = zip(*(own.requirements for own in results), strict=True)
    shared = [name for name, ends in declared.problem.questions.ranges.items() if ends.is_shared]
    return worst._with(
        cases=results,
        carried=None,
        rank=None,
        requirements=[
            {**own[0], "verdict": worst_of(r["verdict"] for r in own).value} for own in verdicts
        ],
        warnings=_warnings(results),
        design={name: worst.design[name] for name in shared} if worst.design and shared else None,
        _grounds=of_sweep([own._grounds for own in solved.values()], worst._grounds),
        **status.as_fields,
        **_costs(results),
        **_counts([*earlier, *(own for own in endings.values() if isinstance(own, Result))]),
    )


def _without_result(
    declared: Compiled, plan: Plan, case: Case, error: Ending | None, halt: Status
) -> Result:
    status, why = halt, _NOT_REACHED
    if isinstance(error, ModelError):
        errors = (own for own in error.diagnostics if own.severity != "warning")
        texts = [
            own.message + f" (line {own.line} of the model)" * bool(own.line) for own in errors
        ]
        status, why = Status.BAD_CASE, "; ".join(texts[:2])
    elif error is not None:
        status, why = Status.FAILED_CASE, str(error).rstrip(".")
    if error is not None:
        why = f"No result{f' for {case.where}' * bool(case.where)}: {why}."
    questions = declared.problem.questions
    texts = [own.text for own in questions.requirements]
    for required in questions.on_values:
        texts.insert(required.place, required.text)
    unknown: dict[str, Any] = dict.fromkeys(
        ("pf", "beta", "interval", "cov", "design_point", "importance", "curve")
    )
    unknown |= dict.fromkeys(("calls", "new_calls", "iterations", "failed_runs"), 0)
    return Result(
        **unknown,
        **status.as_fields,
        warnings=[why],
        method=plan.method,
        plan=plan.reason,
        seed=plan.settings.seed,
        regions=[],
        limit_shares={},
        values={**declared.overridden, **case.values},
        seconds=0.0,
        version=__version__,
        model_hash=declared.model_hash,
        history=[],
        units=dict(declared.problem.units),
        requirements=[{"text": text, "verdict": Verdict.UNDECIDED.value} for text in texts],
    )


def _warnings(results: Sequence[Result]) -> list[str]:
    """Each once, with the cases that have it; first those of the cases that have not converged."""
    labels: dict[str, list[str]] = {}
    for result in sorted(
        results, key=lambda own: (own.rank is not None, own.converged, own.rank or 0)
    ):
        for warning in dict.fromkeys(result.warnings):
            labels.setdefault(warning, []).append(f"'{one_line(result.label or '')}'")
    warnings = [
        text
        if len(own) == len(results) > 1
        else f"Case{'s' * (len(own) > 1)} {listed(own)}: {text}"
        for text, own in labels.items()
    ]
    if (more := len(warnings) - _MOST_WARNINGS) > 1:
        warnings[_MOST_WARNINGS:] = [
            f"{more:,} more warnings stand with their cases, in --csv or --json."
        ]
    return warnings


def _costs(results: Sequence[Result]) -> dict[str, Any]:
    """The cases have one seed and so may err alike: the ends of their intervals add up."""
    costs = [own.cost for own in results if own.cost is not None]
    ends = [own.cost_interval for own in results if own.cost_interval]
    return {
        "cost": math.fsum(costs) if len(costs) == len(results) else None,
        "cost_interval": [*map(math.fsum, zip(*ends, strict=True))]
        if len(ends) == len(results)
        else None,
    }


def _counts(results: Sequence[Result]) -> dict[str, Any]:
    """Those of all cases, in the order of their solves. A later learner's stored runs are counted once."""
    if not results:
        return {}
    stored = [(own.runs_by or {}).get(Chooser.STORED, 0) for own in results]
    calls, runs_by = sum(own.calls for own in results) - sum(stored[1:]), Counter[str]()
    for own in results:
        runs_by.update(own.runs_by or {})
    runs_by[str(Chooser.STORED)] -= sum(stored[1:])
    first, learns = results[0], all(own.runs_by is not None for own in results)
    cheap = {name for own in results for name, n in (own.calls_by or {}).items() if n != own.calls}
    return {
        "calls": calls,
        "new_calls": sum(own.new_calls for own in results),
        "iterations": sum(own.iterations for own in results),
        "failed_runs": (max if learns else sum)(own.failed_runs for own in results),
        "runs_by": dict(+runs_by) if learns else None,
        "calls_by": first.calls_by
        and {
            name: max((own.calls_by or {}).get(name, 0) for own in results)
            if name in cheap
            else calls
            for name in first.calls_by
        },
    }
