"""Verdicts, designs, limit states and partial factors, in words and tables."""

from itertools import compress

from reldsl.estimates.verdicts import Verdict, worst_of
from reldsl.problem.problem import Problem
from reldsl.results.report.text import (
    Fields,
    Table,
    interval_text,
    number,
    percent,
    probability,
    quantity,
    with_unit,
)

_WORDS: dict[str, str] = {
    Verdict.MET: "met",
    Verdict.NOT_MET: "NOT MET",
    Verdict.UNDECIDED: "UNDECIDED",
}
# What fits on the first line.
_NAMED_REQUIREMENTS = 2
# A design's value is shown whole, so that it can be copied into the model.
_VALUE_DIGITS, _END_DIGITS = 10, 6


def worst_verdict(fields: Fields) -> str:
    return worst_of(requirement["verdict"] for requirement in fields["requirements"])


def overall_verdict(fields: Fields) -> str:
    return _WORDS[worst_verdict(fields)]


def verdict_line(fields: Fields, where: str = "") -> str:
    """The worst verdict, with the requirements that it is due to."""
    worst = worst_verdict(fields)
    texts = [r["text"] for r in fields["requirements"] if r["verdict"] == worst]
    subject = (
        "; ".join(texts) if len(texts) <= _NAMED_REQUIREMENTS else f"{len(texts)} requirements"
    )
    doubt = ""
    if not fields["converged"]:
        doubt = ", but NOT CONVERGED"
    elif fields["interval"] is None and fields["limits"] and {*texts} - _by_curves(fields):
        doubt = f", by {fields['method'].upper()}'s β"
    return f"{_WORDS[worst]}: {subject}{where}{doubt}"


def _by_curves(fields: Fields) -> set[str]:
    """The requirements on each step, whose curves are sampled whatever the method."""
    return {entry["text"] for entry in fields["met_until"] or () if entry.get("each")}


def design_rows(fields: Fields) -> Table:
    rows: Table = []
    for name, found in (fields["design"] or {}).items():
        text = with_unit(number(found["value"], _VALUE_DIGITS), name, fields)
        if found["interval"]:
            low, high = (number(end, _END_DIGITS) for end in found["interval"])
            text += f" (95 % interval {low} to {high})"
        rows.append(("design", f"{name} = {text}"))
    if fields["cost"] is not None:
        text, ends = number(fields["cost"], _END_DIGITS), fields["cost_interval"]
        if ends and ends[0] < ends[1]:
            text += " (95 % interval {} to {})".format(*(number(end, _END_DIGITS) for end in ends))
        rows.append(("cost", text + ", summed over the cases" * bool(fields["cases"])))
    return rows


def requirement_table(fields: Fields) -> Table:
    rows: Table = [(r["text"], _WORDS[r["verdict"]]) for r in fields["requirements"]]
    return [("requirement", "verdict"), *rows] if len(rows) > 1 else []


def limit_table(fields: Fields) -> Table:
    rows: Table = [
        (
            name,
            percent(fields["limit_shares"].get(name)),
            number(limit["beta"]),
            probability(limit["pf"]),
            interval_text(limit),
        )
        for name, limit in fields["limits"].items()
    ]
    heads = ("limit state", "share of failures", "own β", "own pf", "95 % interval")
    is_shown = (True, fields["limit_shares"], True, True, fields["interval"])
    return [tuple(compress(row, is_shown)) for row in (heads, *rows)] if len(rows) > 1 else []


def explained_factors(problem: Problem, fields: Fields, most: int) -> Table:
    """The partial factors, with the two values that each is the ratio of."""
    rows, factors = factor_table(fields, most), fields["factors"] or {}
    characteristic = {
        name: (float(value), characteristic.unit)
        for characteristic in problem.questions.characteristics
        for name, value in zip(characteristic.names, characteristic.values, strict=True)
    }

    def values(name: str) -> tuple[str, str]:
        if (factor := factors.get(name)) is None:
            return "", ""
        value, unit = characteristic[name]
        return quantity(value, unit), quantity(factor * value, unit)

    heads = ("value", "characteristic", "at the design point", "factor")
    return [heads, *((name, *values(name), factor) for name, factor in rows[1:])] if rows else []


def factor_table(fields: Fields, most: int) -> Table:
    factors = fields["factors"] or {}
    rows: Table = [(name, number(factor)) for name, factor in factors.items()]
    if len(rows) > most:
        rows[most:] = [(f"{len(rows) - most:,} more", "")]
    return [("value", "design / characteristic"), *rows] if rows else []
