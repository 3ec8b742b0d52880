"""The cases of a model, from the worst down: in words, as a table and as a chart."""

from typing import Any

import numpy as np

from reldsl.estimates.verdicts import Verdict
from reldsl.results.report import shown
from reldsl.results.report.decisions import overall_verdict, worst_verdict
from reldsl.results.report.text import (
    Fields,
    Table,
    counted,
    interval_text,
    labelled,
    number,
    one_line,
    probability,
    status,
)

NOT_THE_TOTAL = "the worst case, and not the total of all cases"
_VALUE_DIGITS = 6
# More labels do not fit beside a chart.
_LABELLED = 30


def ranked(fields: Fields) -> list[Fields]:
    """Those that have no rank come first, since they may be the worst."""
    return sorted(fields["cases"], key=lambda case: case["rank"] or 0)


def verdict_counts(fields: Fields) -> str:
    """In how many cases the verdict of the whole was reached."""
    cases, worst = fields["cases"], worst_verdict(fields)
    count = sum(worst_verdict(case) == worst for case in cases)
    if worst == Verdict.MET:
        return "in the one case" if len(cases) == 1 else f"in all {len(cases):,} cases"
    return f"in {count:,} of {counted(len(cases), 'case')}"


def worst_case_rows(fields: Fields) -> Table:
    if not (cases := fields["cases"]):
        return []
    label, rows = one_line(fields["label"]), [("cases", f"{len(cases):,}")]
    if unsettled := sum(not case["converged"] for case in cases):
        rows = [("cases", f"{len(cases):,}, of which {unsettled:,} NOT CONVERGED")]
    if not any(case["rank"] for case in cases):
        return [*rows, ("shown below", label)]
    return [*rows, ("worst case", f"{label}. The results are those of {NOT_THE_TOTAL}.")]


def case_table(fields: Fields, most: int | None = None, with_carried: bool = False) -> Table:
    if not fields["cases"]:
        return []
    cases = ranked(fields)
    if most is not None:
        # After Ctrl-C those without a rank could fill the table, and hide what is done.
        unranked = sum(not case["rank"] for case in cases)
        kept = min(unranked, max(most // 5, most - (len(cases) - unranked)))
        cases = (cases[:kept] + cases[unranked:])[:most]
    columns = [_columns(case, fields, with_carried) for case in cases]
    first = _columns({**fields, "rank": 1, "carried": {}}, fields, with_carried)
    fullest = max(columns, key=len)
    headings = [*dict.fromkeys(heading for own in (fullest, first, *columns) for heading in own)]
    headings = [own for own in headings if any(row.get(own) for row in columns)]
    rows: Table = [tuple(own.get(heading, "") for heading in headings) for own in columns]
    if more := len(fields["cases"]) - len(cases):
        rows.append(tuple(f"{more:,} more" * (heading[0] == "case") for heading in headings))
    return [tuple(text for text, _ in headings), *rows]


def _columns(case: Fields, whole: Fields, with_carried: bool) -> dict[tuple[str, int], str]:
    """By heading, and by a number that keeps a name of the user's apart from one of ours."""
    own = {
        name: d for name, d in (case["design"] or {}).items() if name not in (whole["design"] or ())
    }
    has_pf = bool(case["limits"])
    groups = [
        {"rank": str(case["rank"] or ""), "case": one_line(case["label"])},
        {heading: one_line(cell) for heading, cell in case["carried"].items() if with_carried},
        {labelled(name, case): number(d["value"], _VALUE_DIGITS) for name, d in own.items()},
        {
            "pf": probability(case["pf"]) * has_pf,
            "95 % interval": interval_text(case) * bool(case["interval"]),
            "β": number(case["beta"]) * has_pf,
            "cost": "" if case["cost"] is None else number(case["cost"]),
        },
        shown.sweep_columns(case),
        {
            "new runs": f"{case['new_calls']:,}" * bool(case["calls_by"]),
            "status": status(case, briefly=True),
            "verdict": overall_verdict(case) * bool(case["requirements"]),
        },
    ]
    return {(text, n): cell for n, group in enumerate(groups) for text, cell in group.items()}


def case_figures(fields: Fields) -> list[tuple[str, Any]]:
    from reldsl.results.report.figures import BLUE, RED, new_axes

    cases = [case for case in ranked(fields) if case["pf"]] if fields["cases"] else []
    if len(cases) < 2:
        return []
    is_labelled = len(cases) <= _LABELLED
    height = 1.2 + 0.22 * len(cases) if is_labelled else 4.0
    label = "pf, with its 95 % interval" if any(case["interval"] for case in cases) else "pf"
    figure, axes = new_axes(label, "rank" * (not is_labelled), height, 8.0)
    places, pfs = np.array([(case["rank"], case["pf"]) for case in cases]).T
    lows, highs = np.transpose([case["interval"] or [case["pf"]] * 2 for case in cases])
    is_sound = np.array(
        [case["converged"] and worst_verdict(case) == Verdict.MET for case in cases]
    )
    words = "not met, undecided or not converged" if fields["requirements"] else "not converged"
    axes.hlines(places, np.where(lows > 0, lows, pfs), highs, color=BLUE, alpha=0.4)
    # Thousands of marks would make the page large, and run into one line anyway.
    marks = np.arange(len(cases)) % max(len(cases) // 500, 1) == 0
    size = 5 if is_labelled else 2.5
    axes.plot(pfs[is_sound & marks], places[is_sound & marks], "o", color=BLUE, markersize=size)
    if not is_sound.all():
        axes.plot(
            pfs[~is_sound], places[~is_sound], "X", color=RED, markersize=size + 1, label=words
        )
        figure.legend(frameon=False, loc="outside lower center")
    if is_labelled:
        axes.set_yticks(places, [one_line(case["label"]) for case in cases], parse_math=False)
    if pfs.max() > 20 * pfs.min():
        axes.set_xscale("log")
    axes.invert_yaxis()
    return [("The cases, from the worst down", figure)]
