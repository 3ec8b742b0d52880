"""What the report of a solve or a sweep says, and in which order."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from reldsl.estimates.trail import STORED
from reldsl.estimates.verdicts import Verdict
from reldsl.findings.grounds import Grounds, of_sweep
from reldsl.problem.problem import Problem
from reldsl.report import assessment, decisions, summary, surrogate, sweeps
from reldsl.report.blocks import Block
from reldsl.report.declared import variables_block
from reldsl.report.figures import CONVERGENCE, result_figures
from reldsl.report.fits import fits_block
from reldsl.report.page import page
from reldsl.report.portraits import Portraits
from reldsl.report.scene import Scene
from reldsl.report.simulators import simulator_blocks
from reldsl.report.text import Fields, with_unit

_SHOWN_VARIABLES, _SHOWN_PLACES = 30, 25
# Beyond these, the partial factors would be pushed off the first page.
_SHOWN_ALPHAS = 15
_ALPHA = (
    "α is positive for a resistance and negative for a load. The last two columns are the change of β for "
    "one unit of the variable's mean or standard deviation, in the unit that it was declared in."
)


def _inputs(problem: Problem, fields: Fields) -> list[Block]:
    observed = (
        [("observed",), *zip(problem.evidence.texts, strict=True)] if problem.evidence else []
    )
    return [
        variables_block(problem),
        fits_block(problem.declared.variables, fields),
        Block("Observations", table=observed),
    ]


def _method(results: Sequence[Fields], figures: Sequence[tuple[str, Any]] = ()) -> Block:
    plans = [f"The method is {own}" for own in dict.fromkeys(fields["plan"] for fields in results)]
    return Block("", plans, figures=figures)


def _simulators(grounds: Grounds) -> list[Block]:
    return [block for record in grounds.simulators for block in simulator_blocks(record)]


def solve_page(
    problem: Problem,
    fields: Fields,
    scene: Scene | None,
    portraits: Portraits | None,
    grounds: Grounds,
) -> str:
    figures = result_figures(fields, scene, portraits)
    governing = [
        Block("Requirements", table=decisions.requirement_table(fields)),
        Block("Limit states", table=decisions.limit_table(fields)),
        Block("Failure regions", table=summary.region_table(fields)),
        Block("Design point", (), summary.importance_table(fields, _SHOWN_ALPHAS, True), [_ALPHA]),
        Block(
            "Partial factors", table=decisions.explained_factors(problem, fields, _SHOWN_VARIABLES)
        ),
        Block("Along the axis", table=assessment.axis_table(fields, _SHOWN_PLACES)),
        Block("Updated variables", table=summary.posterior_table(fields, _SHOWN_VARIABLES)),
        Block("", figures=[own for own in figures if own[0] != CONVERGENCE]),
    ]
    evidence = [_method([fields], [own for own in figures if own[0] == CONVERGENCE])]
    if (runs_by := fields["runs_by"]) is not None:
        evidence += [
            surrogate.surrogate_block(fields, grounds),
            surrogate.runs_block(runs_by, grounds),
            surrogate.guard_block(runs_by, grounds, [fields]),
            surrogate.audit_block(runs_by, grounds),
        ]
    status, rows = summary.status(fields), summary.headline(fields)
    shown_apart = (
        "verdict" if fields["requirements"] else "status",
        "method",
        "design",
        "chosen by",
    )
    return page(
        problem,
        [fields],
        {
            "Results": governing,
            "Variables": _inputs(problem, fields),
            "What the result rests on": evidence + _simulators(grounds),
        },
        verdict=decisions.verdict_line(fields) if fields["requirements"] else status,
        design=[text for label, text in rows if label == "design"],
        headline=sorted(
            (row for row in rows if row[0] not in shown_apart),
            key=lambda row: row[0] == "met until",
        ),
        sweep=[],
        warnings=fields["warnings"],
    )


def sweep_page(
    problem: Problem, names: Sequence[str], results: Sequence[Fields], grounds: Sequence[Grounds]
) -> str:
    unsettled, count = sum(not fields["converged"] for fields in results), len(results)
    verdict = f"NOT CONVERGED at {unsettled} of {count} values" if unsettled else "converged"
    if results[0]["requirements"]:
        met = sum(decisions.worst_verdict(fields) == Verdict.MET for fields in results)
        verdict = f"requirements met at {met} of {count} values; {verdict}"
    # A target that is itself swept has no one line.
    targets = [
        own.pf
        for own in problem.questions.requirements
        if problem.margin_of(own.limit) is problem.margin
        and {*names}.isdisjoint(re.findall(r"\w+", own.text))
    ]
    middle = results[count // 2]
    at_middle = [
        (f"{title} {_at(names, middle)}", own) for title, own in result_figures(middle, None, None)
    ]
    curves = Block("", figures=sweeps.sweep_figures(names, results, targets), is_wide=True)
    return page(
        problem,
        results,
        {
            "Results": [curves, Block("", figures=at_middle)],
            "Variables": _inputs(problem, {**middle, "design_point": None}),
            "What the results rest on": _sweep_evidence(names, results, grounds),
        },
        names,
        verdict=verdict,
        design=[],
        headline=[],
        sweep=sweeps.sweep_table(names, results),
        warnings=sweeps.sweep_warnings(names, results),
    )


def _at(names: Sequence[str], fields: Fields) -> str:
    places = zip(names, sweeps.place_of(names, fields), strict=True)
    return "at " + ", ".join(with_unit(f"{name} = {value}", name, fields) for name, value in places)


def _sweep_evidence(
    names: Sequence[str], results: Sequence[Fields], grounds: Sequence[Grounds]
) -> list[Block]:
    """The solves share their runs, so the one with the most has the last surrogate."""
    last = max(range(len(results)), key=lambda row: results[row]["calls"])
    whole, blocks = of_sweep(grounds, grounds[last]), [_method(results)]
    if results[last]["runs_by"] is not None:
        runs_by: Counter[str] = sum((Counter(fields["runs_by"]) for fields in results), Counter())
        del runs_by[STORED]
        where = _at(names, results[last])
        blocks += [
            surrogate.surrogate_block(results[last], whole, f"The surrogate {where}"),
            surrogate.runs_block(runs_by, whole),
            surrogate.guard_block(runs_by, whole, results),
            surrogate.audit_block(results[last]["runs_by"], whole, f"What the audit found {where}"),
        ]
    return blocks + _simulators(whole)
