"""What the evidence has changed, and how pf grows along the axis, in words and tables."""

import numpy as np
from scipy.special import ndtri

from reldsl.results.report.text import Fields, Table, labelled, number, probability, with_unit

# Rows of the table along an axis, which a longer one fills evenly.
_SHOWN_PLACES = 10
_AXIS_DIGITS = 6


def prior_rows(fields: Fields) -> Table:
    if (prior := fields["prior"]) is None or prior["pf"] is None:
        return []
    low, high = map(probability, prior["interval"])
    text = f"{probability(prior['pf'])} ({low} to {high}; β {number(prior['beta'])})"
    return [("prior pf", f"{text}, without the observations")]


def _place(fields: Fields, at: float) -> str:
    name = fields["over"]["name"] if fields["over"] else "the axis"
    return with_unit(f"{name} = {number(at, _AXIS_DIGITS)}", name, fields)


def until_rows(fields: Fields) -> Table:
    rows: Table = []
    for entry in fields["met_until"] or ():
        if entry["at"] is None:
            text = (
                "not shown even at the first point"
                if entry["perhaps"] is not None
                else "not even the first point"
            )
        else:
            text = _place(fields, entry["at"])
            if fields["over"] and entry["at"] == fields["over"]["at"][-1]:
                text += ", the end of the axis"
        if entry["perhaps"] != entry["at"]:
            text += f" (undecided up to {number(entry['perhaps'], _AXIS_DIGITS)})"
        rows.append(("met until", f"{text}: {entry['text']}"))
    return rows


def axis_table(fields: Fields, most: int = _SHOWN_PLACES) -> Table:
    if (over := fields["over"]) is None:
        return []
    count = len(over["at"])
    step = next(step for step in _round_steps() if count <= step * most + 1)
    turns = [
        over["at"].index(entry["at"]) for entry in fields["met_until"] if entry["at"] is not None
    ]
    places = {
        0,
        *range(count - 1, -1, -step),
        *turns,
        *(min(turn + 1, count - 1) for turn in turns),
    }
    rows: Table = [
        (
            number(over["at"][place], _AXIS_DIGITS),
            _point(fields, "cumulative", place),
            " to ".join(map(probability, fields["over_intervals"]["cumulative"][place])),
            _beta(fields, place),
            _point(fields, "conditional", place),
            _point(fields, "instantaneous", place),
        )
        for place in sorted(places)
    ]
    heads = ("cumulative pf", "95 % interval", "β", "conditional", "instantaneous")
    return [(labelled(over["name"], fields), *heads), *rows]


def _round_steps() -> list[int]:
    return [digit * 10**power for power in range(5) for digit in (1, 2, 5)]


def is_bound(fields: Fields, kind: str, place: int) -> bool:
    """Whether too few points of the sample lie there to give more than the top of its interval."""
    return not fields["over_intervals"][kind][place][0]


def _point(fields: Fields, kind: str, place: int) -> str:
    if (value := fields["over"][kind][place]) is not None and is_bound(fields, kind, place):
        return f"< {probability(fields['over_intervals'][kind][place][1])}"
    return probability(value)


def _beta(fields: Fields, place: int) -> str:
    beta = -ndtri(fields["over"]["cumulative"][place])
    return "–" if is_bound(fields, "cumulative", place) or np.isinf(beta) else f"{beta:.2f}"
