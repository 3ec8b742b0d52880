"""The surrogate behind a result: what it was, how well it fits, and what checked it."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from reldsl.estimates.estimate import AuditFinding, Chooser
from reldsl.estimates.status import Status
from reldsl.estimates.verdicts import Verdict
from reldsl.results.findings.grounds import Grounds, HeldOut, Shown, Validation
from reldsl.results.report.figures import BLUE, GREY, RED, new_axes
from reldsl.results.report.text import (
    Block,
    Fields,
    Table,
    counted,
    handy_unit,
    number,
    probability,
    quantity,
    unit_of,
)

_SHOWN_OUTPUTS, _PLOTTED_OUTPUTS = 24, 4
_PURPOSES: dict[str, str] = {
    Chooser.STORED: "made by earlier solves",
    Chooser.FIRST_DESIGN: "spread out, before any fit",
    Chooser.SEARCH: "to find the first failure, or the first survival",
    Chooser.LEARNING: "where the outcome was most in doubt",
    Chooser.PRECISION: "to narrow the interval",
    Chooser.GUARD: "to expose a failure region that was not seen",
    Chooser.VERDICT: "to test the verdict",
    Chooser.PRIOR: "for pf without the observations",
    Chooser.DESIGN: "for the slope in a design constant",
    Chooser.AUDIT: "at random, to correct the surrogate's pf",
}
_FOR_VALUES: dict[str, str] = {
    Chooser.LEARNING: "where the surrogate's error moved the shown values most",
    Chooser.GUARD: "to expose a region that was not seen",
    Chooser.AUDIT: "in gaps across the body of the distribution",
}
_COLUMNS = {
    Shown.FAILED: "failed",
    Shown.SAFE: "safe",
    Shown.NO_VALUE: "no value",
    Shown.UNFORESEEN: "failed, foretold safe",
    Shown.FALSE_ALARM: "safe, foretold failing",
}
_HELD_OUT = (
    "Leave-one-out: each run is predicted from all the others, with the surrogate's settings kept. "
    "Those were chosen with the run in view, so the test is a little kind."
)
_ERRORS = (
    " Q² is the part of the runs' variance that is predicted. It and the root mean square can be ruled by "
    "one far probe that no other run is near; the plots show whether they are."
)
_AGREEMENT = (
    "The difference is the approximation less the output, and the fit corrects for it. The scatter is what "
    "a straight line through the approximation leaves of the output: the less, the fewer runs it takes. "
    "An approximation guides the fit only while the runs are foretold better with it than without."
)
_FORETOLD = (
    "The last two columns compare each run with what the surrogate foretold before it was made. Runs "
    "that are aimed at the failure boundary are meant to be toss-ups."
)


def surrogate_block(fields: Fields, grounds: Grounds, title: str = "The surrogate") -> Block:
    choices, validation = fields["surrogate"] or {}, grounds.validation or Validation([])
    if not choices:
        return Block(title, ["No surrogate could be fitted to these runs."])
    # The worst first, as it is they that a checker must see.
    outputs = sorted(
        validation.outputs, key=lambda output: np.nan_to_num(output.explained, nan=np.inf)
    )
    by_name = {output.name: output for output in outputs if not output.is_chance}
    names = [*choices, *(name for name in by_name if name not in choices)]
    rows: Table = [
        (name, choices.get(name, "follows one of the above"), *_quality(fields, by_name.get(name)))
        for name in names[:_SHOWN_OUTPUTS]
    ]
    if len(names) > len(rows):
        rows.append((f"{len(names) - len(rows):,} more", *[""] * 5))
    heads = ("stands in for", "fitted as", "runs", "median error", "r.m.s. error", "Q²")
    notes = [_HELD_OUT] if outputs else []
    if by_name:
        notes[0] += _ERRORS
    return Block(
        title,
        [_summary(validation if fields["limits"] else Validation([]))],
        [row[: None if by_name else 2] for row in (heads, *rows)],
        notes,
        [(f"Leave-one-out: {o.name}", _plot(fields, o)) for o in outputs[:_PLOTTED_OUTPUTS]],
    )


def _summary(validation: Validation) -> str:
    text = "A fit to the runs stands in for them wherever none was made."
    if not validation.judged:
        return text
    right = validation.judged - validation.misjudged
    return (
        f"{text} Predicted from the other runs alone, {right:,} of {counted(validation.judged, 'run')} "
        "fall on the right side of the limit."
    )


def _quality(fields: Fields, held_out: HeldOut | None) -> tuple[str, ...]:
    if held_out is None:
        return "", "", "", ""
    unit = unit_of(held_out.name, fields["units"])
    errors = (quantity(error, unit, digits=2) for error in (held_out.median_error, held_out.error))
    explained = "> 0.9999" if held_out.explained > 0.9999 else number(held_out.explained)
    return f"{len(held_out.actual):,}", *errors, explained


def approximation_blocks(fields: Fields, grounds: Grounds) -> list[Block]:
    """None unless an approximation was set beside the runs."""
    if not (pairs := grounds.validation.approximations if grounds.validation else ()):
        return []
    heads = "output", "guides the fit", "runs", "correlation", "median difference", "scatter"
    rows: Table = [
        (o.name, "yes" if is_used else "no", *_agreement(fields, o)) for o, is_used in pairs
    ]
    calls = [f"{count:,} of '{name}'" for name, count in (fields["calls_by"] or {}).items()]
    text = "An approximation only guides the runs and the fit. pf is that of the output itself."
    block = Block(
        "How well the approximation agreed",
        [text + f" Runs: {', '.join(calls)}." * (len(calls) > 1)],
        [heads, *rows],
        [_AGREEMENT],
        [
            (f"Approximation: {output.name}", _plot(fields, output, "its approximation"))
            for output, _ in pairs[:_PLOTTED_OUTPUTS]
        ],
    )
    return [block]


def _agreement(fields: Fields, beside: HeldOut) -> tuple[str, ...]:
    actual, approximated, unit = (
        beside.actual,
        beside.predicted,
        unit_of(beside.name, fields["units"]),
    )
    covariance = np.cov(actual, approximated, bias=True)
    correlation = covariance[0, 1] / (np.sqrt(covariance[0, 0] * covariance[1, 1]) or np.inf)
    scatter = actual.std() * np.sqrt(max(1 - correlation**2, 0.0))
    sizes = (quantity(size, unit, digits=2) for size in (np.median(approximated - actual), scatter))
    return f"{len(actual):,}", f"{correlation:.3f}", *sizes


def _plot(fields: Fields, held_out: HeldOut, predictor: str = "from the other runs") -> Figure:
    if held_out.is_chance:
        figure, axes = new_axes("run", "chance of failure, from the others")
        x, y = np.arange(1.0, len(held_out.actual) + 1), held_out.predicted
        axes.axhline(0.5, color=GREY, linewidth=1)
    else:
        unit, factor = handy_unit(
            unit_of(held_out.name, fields["units"]), np.abs(held_out.actual).max()
        )
        name = f"{held_out.name} ({unit})" if unit else held_out.name
        figure, axes = new_axes(f"{name}, as run", predictor)
        x, y = held_out.actual / factor, held_out.predicted / factor
        axes.plot(*[[x.min(), x.max()]] * 2, color=GREY, linewidth=1, zorder=1)
    for rows, colour, marker, label in (
        (held_out.outcomes == 0, BLUE, "o", "safe" if fields["limits"] else "run"),
        (held_out.outcomes == 1, RED, "x", "fails"),
        (np.isnan(held_out.outcomes), GREY, "s", "outcome not known"),
    ):
        if rows.any():
            axes.scatter(
                x[rows], y[rows], s=16, c=colour, marker=marker, linewidths=0.9, label=label
            )
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize="small")
    return figure


def runs_block(runs_by: Mapping[str, int], grounds: Grounds, has_limits: bool) -> Block:
    if not has_limits:
        counts = [
            (part.replace("_", " "), _FOR_VALUES.get(part, _PURPOSES.get(part, "")), f"{count:,}")
            for part, count in runs_by.items()
        ]
        return Block("Who chose the runs", table=[("chosen by", "purpose", "runs"), *counts])
    is_lossy = any(key[1] == Shown.NO_VALUE for key in grounds.outcomes)
    columns = [column for column in _COLUMNS if column != Shown.NO_VALUE or is_lossy]
    rows: Table = []
    for part in sorted(runs_by, key=lambda part: [*_PURPOSES, part].index(part)):
        found = {
            kind: count for (chooser, kind), count in grounds.outcomes.items() if chooser == part
        }
        is_known = dict.fromkeys(columns, bool(found))
        is_known |= dict.fromkeys(columns[-2:], Shown.FORETOLD in found)
        cells = (f"{found.get(column, 0):,}" if is_known[column] else "–" for column in columns)
        rows.append((part.replace("_", " "), _PURPOSES.get(part, ""), f"{runs_by[part]:,}", *cells))
    heads = ("chosen by", "purpose", "runs", *(_COLUMNS[column] for column in columns))
    return Block("Who chose the runs", table=[heads, *rows] if rows else [], notes=[_FORETOLD])


def guard_block(runs_by: Mapping[str, int], grounds: Grounds, results: Sequence[Fields]) -> Block:
    title, count = "What the guard found", runs_by.get(Chooser.GUARD, 0)
    if not grounds.is_guarded:
        text = "A method as published has no guard: no run looked for a failure region that it had not seen."
        return Block(title, [text])
    found = Counter(
        {kind: n for (part, kind), n in grounds.outcomes.items() if part == Chooser.GUARD}
    )
    failed, unforeseen = found[Shown.FAILED], found[Shown.UNFORESEEN]
    sentences = ["The guard looks for failure regions that the surrogate does not know of."]
    if count:
        sentences.append(f"The structure failed in {failed:,} of its {counted(count, 'run')}.")
    else:
        sentences.append("It made no run of its own.")
    if unforeseen:
        sentences.append(
            f"The surrogate had foretold {unforeseen:,} of those as safe, and was fitted again."
        )
    elif failed and found[Shown.FORETOLD] == failed + found[Shown.SAFE]:
        sentences.append("The surrogate had foretold each of those failures.")
    if lost := found[Shown.NO_VALUE]:
        sentences.append(f"In {lost:,} the simulator gave no value: see the failed runs.")
    return Block(title, [" ".join([*sentences, _guards_ending(results)])])


def _guards_ending(results: Sequence[Fields]) -> str:
    if not all(fields["converged"] for fields in results):
        return "The result is not converged, and the guard may not have finished."
    early = [fields for fields in results if Status.of(fields) is Status.DECIDED]
    if not early:
        return "It was satisfied at the end. That makes a missed region rare, not impossible."
    text = "The solve ended at its verdict, so pf itself may not be guarded."
    verdicts = {
        requirement["verdict"] for fields in early for requirement in fields["requirements"]
    }
    if Verdict.MET in verdicts:
        text += " For 'met', the guard looked as far as matters for the target, and was satisfied."
    if Verdict.NOT_MET in verdicts:
        text += " 'Not met' needs no guard, as a region that was missed could only add to pf."
    return text


def audit_block(
    runs_by: Mapping[str, int], grounds: Grounds, title: str = "What the audit found"
) -> Block:
    if grounds.audits:
        rows = [_audit_row(name, audit) for name, audit in grounds.audits.items()]
        heads = (
            "of",
            "draws",
            "surrogate alone",
            "by the audit",
            "95 % interval",
            "the result's interval",
        )
        text = (
            "The audit runs points drawn at random, and corrects the surrogate's pf by the outcomes "
            "that it got wrong. Its interval holds however poor the fit is, except for a region that "
            "hardly any draw reaches."
        )
        return Block(title, [text], [heads, *rows])
    text = "There was no audit, so the interval rests on the surrogate's own account of its error."
    if count := runs_by.get(Chooser.AUDIT):
        text = (
            f"The audit made {counted(count, 'run')}, but too few were for this result to give an interval. "
            "That rests on the surrogate's own account of its error."
        )
    if tests := runs_by.get(Chooser.VERDICT):
        text += f" The verdict was tested by {counted(tests, 'run')} drawn at random."
    if not grounds.is_guarded:
        text = "A method as published has no audit. A second fit to the same runs checks its pf."
    return Block(title, [text] if grounds.validation and grounds.validation.outputs else [])


def _audit_row(name: str | None, audit: AuditFinding) -> tuple[str, ...]:
    return (
        name or "the system",
        f"{audit.draws:,}",
        probability(audit.surrogate_pf),
        probability(audit.pf),
        " to ".join(map(probability, audit.interval)),
        "is the audit's" if audit.is_result else "is the surrogate's own",
    )
