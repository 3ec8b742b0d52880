"""What the report of a solve or a sweep says, and in which order."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from reldsl.estimates.estimate import Chooser
from reldsl.estimates.verdicts import Verdict
from reldsl.problem.problem import Problem
from reldsl.problem.simulator import SimulatorSpec, column_names, sheet_name
from reldsl.results.findings.grounds import Grounds, SimulatorRecord, of_sweep
from reldsl.results.report import assessment, cases, decisions, shown, summary, surrogate, sweeps
from reldsl.results.report.figure_data import Portraits, Scene
from reldsl.results.report.figures import CONVERGENCE, result_figures
from reldsl.results.report.fits import fits_block
from reldsl.results.report.page import page
from reldsl.results.report.shown_figures import shown_figures
from reldsl.results.report.text import (
    Block,
    Cell,
    Fields,
    counted,
    number,
    status,
    unit_of,
    with_unit,
)
from reldsl.results.report.variables import variables_block
from reldsl.support.arrays import Array

_SHOWN_VARIABLES, _SHOWN_PLACES = 30, 25
# Beyond these, the partial factors would be pushed off the first page.
_SHOWN_ALPHAS = 15
_ALPHA = (
    "α is positive for a resistance and negative for a load. The last two columns are the change of β for "
    "one unit of the variable's mean or standard deviation, in the unit that it was declared in."
)


_CASES = (
    "Each case is solved by itself, and the worst is not the total: the probability that any of them fails "
    "is higher. For that, put all members into one model, with limit states 'over' their places."
)
_FIT_INTERVAL = (
    "The first interval is that of the computation, for the fitted distribution. The one from the data "
    "is the statistical error of the fit, which no requirement here takes into account."
)
_INDICES = (
    "A first-order index is the share of the variance that would go if the variable were known. The total "
    "one adds all that it shares with others. Variables that depend on each other count as one group."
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
    plans = [
        f"The method is {plan}" for plan in dict.fromkeys(fields["plan"] for fields in results)
    ]
    return Block("", plans, figures=figures)


def _simulators(grounds: Grounds) -> list[Block]:
    return [block for record in grounds.simulators for block in simulator_blocks(record)]


def _shown_blocks(fields: Fields, outlines: Mapping[str, Array]) -> list[Block]:
    values = shown.value_table(fields)
    notes = [_FIT_INTERVAL] * any(len(heads) > 3 for heads in values[:1])
    blocks = [
        Block("Shown values", (), values, notes),
        Block("", figures=shown_figures(fields, outlines)),
    ]
    curves = shown.curves_by_name(fields).items()
    blocks += [Block(name, table=shown.curve_table(own, fields)) for name, own in curves]
    return blocks + [
        Block(f"Sobol indices: {name}", (), shown.index_table(name, own), [_INDICES])
        for name, own in shown.all_indices(fields)
    ]


def _learning_blocks(
    runs_by: Mapping[str, int], grounds: Grounds, results: Sequence[Fields]
) -> list[Block]:
    """Who chose the runs, and what the guard found."""
    has_limits = bool(results[0]["limits"])
    guard = surrogate.guard_block(runs_by, grounds, results)
    return [surrogate.runs_block(runs_by, grounds, has_limits), *[guard] * has_limits]


def _case_blocks(fields: Fields) -> list[Block]:
    table = cases.case_table(fields, with_carried=True)
    return [
        Block("", figures=cases.case_figures(fields), is_wide=True),
        Block("", (), table, [_CASES]),
    ]


def solve_page(
    problem: Problem,
    fields: Fields,
    scene: Scene | None,
    portraits: Portraits | None,
    outlines: Mapping[str, Array],
    grounds: Grounds,
) -> str:
    figures = result_figures(fields, scene, portraits)
    governing = [
        Block("Requirements", table=decisions.requirement_table(fields)),
        *_shown_blocks(fields, outlines),
        Block("Limit states", table=decisions.limit_table(fields)),
        Block("Failure regions", table=summary.region_table(fields)),
        Block("Design point", (), summary.importance_table(fields, _SHOWN_ALPHAS, True), [_ALPHA]),
        Block(
            "Partial factors", table=decisions.explained_factors(problem, fields, _SHOWN_VARIABLES)
        ),
        Block("Along the axis", table=assessment.axis_table(fields, _SHOWN_PLACES)),
        Block("Updated variables", table=summary.posterior_table(fields, _SHOWN_VARIABLES)),
        Block("", figures=[figure for figure in figures if figure[0] != CONVERGENCE]),
    ]
    evidence = [_method([fields], [figure for figure in figures if figure[0] == CONVERGENCE])]
    if (runs_by := fields["runs_by"]) is not None:
        evidence += [
            surrogate.surrogate_block(fields, grounds),
            *surrogate.approximation_blocks(fields, grounds),
            *_learning_blocks(runs_by, grounds, [fields]),
            *[surrogate.audit_block(runs_by, grounds)] * bool(fields["limits"]),
        ]
    rows, of_cases = summary.headline(fields), " of the worst case" * bool(fields["cases"])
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
            "Cases": _case_blocks(fields),
            f"Results{of_cases}": governing,
            f"Variables{of_cases}": _inputs(problem, fields),
            "What the result rests on": evidence + _simulators(grounds),
        },
        verdict=summary.verdict_line(fields) if fields["requirements"] else status(fields),
        design=[text for label, text in rows if label == "design"],
        headline=sorted(
            (row for row in rows if row[0] not in shown_apart),
            key=lambda row: row[0] in ("met until", "cost", "cases", "worst case"),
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
        requirement.pf
        for requirement in problem.questions.requirements
        if problem.margin_of(requirement.limit) is problem.margin
        and not requirement.is_stepwise
        and {*names}.isdisjoint(re.findall(r"\w+", requirement.text))
    ]
    middle = results[count // 2]
    at_middle = [
        (f"{title} {_at(names, middle)}", figure)
        for title, figure in result_figures(middle, None, None)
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
        del runs_by[Chooser.STORED]
        where = _at(names, results[last])
        blocks += [
            surrogate.surrogate_block(results[last], whole, f"The surrogate {where}"),
            *surrogate.approximation_blocks(results[last], whole),
            *_learning_blocks(runs_by, whole, results),
        ]
        audit = surrogate.audit_block(
            results[last]["runs_by"], whole, f"What the audit found {where}"
        )
        blocks += [audit] * bool(results[0]["limits"])
    return blocks + _simulators(whole)


_SHOWN_FILES, _SHOWN_RUNS, _SHOWN_INPUTS, _INPUT_DIGITS = 200, 20, 12, 6
_COUNTED_AS = {
    "failure": "They count as failures of the structure (on_error = failure).",
    "safe": "They count as safe (on_error = safe).",
    "unknown": "They are taken to say nothing of the structure (on_error = unknown).",
    "stop": "They were probes far out, so the solve went on without them.",
}
_HASHES = (
    "The hashes are those of sha256sum, with the line ends of a text file taken as LF. Installed programs "
    "and packages are not covered, nor is a file that only they read."
)


def code_of(spec: SimulatorSpec) -> str:
    by_hand = f"run by hand, through {sheet_name(spec.name)}" * spec.manual
    return (
        spec.python
        or spec.command
        or by_hand
        or f"the table of runs {spec.table}" * bool(spec.table)
    )


def simulator_blocks(record: SimulatorRecord) -> list[Block]:
    spec, code = record.spec, code_of(record.spec) or "a function given from Python"
    facts = [f"It is {code}." if not (spec.python or spec.command) else f"It runs {code}."]
    facts += [f"Its version is {spec.version}."] if spec.version else []
    facts += [f"It reads the environment variables {', '.join(record.environment)}."] * bool(
        record.environment
    )
    facts += ["Every run gave a value."] * (not record.failed_count)
    files: list[tuple[str | Cell, ...]] = [
        (file.name, file.role, Cell(file.digest, is_code=True))
        for file in record.files[:_SHOWN_FILES]
    ]
    if len(record.files) > len(files):
        files.append((f"{len(record.files) - len(files):,} more", "", ""))
    table = [("file", "role", "SHA-256"), *files] if files else []
    return [
        Block(f"Simulator {spec.name}", [" ".join(facts)], table, [_HASHES] * bool(files)),
        _failed_runs(record),
    ]


def _failed_runs(record: SimulatorRecord) -> Block:
    spec, count, first = record.spec, record.failed_count, record.failed[:_SHOWN_RUNS]
    if not count:
        return Block("")
    names, units, rows = column_names(spec.inputs), {n: str(unit) for n, unit in spec.units}, []
    for place, run in enumerate(first, 1):
        inputs = [
            f"{name} = {number(value, _INPUT_DIGITS)} {unit_of(name, units)}".rstrip().replace(
                " ", "\xa0"
            )
            for name, value in zip(names[:_SHOWN_INPUTS], run.inputs, strict=False)
        ]
        rows.append((str(place), ", ".join(inputs + ["…"] * (len(names) > len(inputs))), run.error))
    text = f"{counted(count, 'run')} gave no value. {_COUNTED_AS[spec.on_error]}"
    text += f" These are the first {len(first)}." * (count > len(first))
    return Block(f"Failed runs of {spec.name}", [text], [("", "inputs", "what went wrong"), *rows])
