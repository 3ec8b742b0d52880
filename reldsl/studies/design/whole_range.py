"""The trials that must be made before anything is said of a whole range.

The search follows slopes, and β need not be monotone in a constant. So where it finds no answer,
the ends of the range are solved, then places across it, and then those beside the nearest so far.
"""

from collections.abc import Iterator, Sequence
from itertools import islice, product

import numpy as np

from reldsl.numerics.arrays import Array
from reldsl.sampling.designs import farthest_first
from reldsl.studies.design.course import SAME, DesignSearch, Reached, SearchResult
from reldsl.studies.design.trial import Trial

# By whether a solve is free. As parts of the range: the widest gap between the places that are
# solved for one constant, and the same beside the nearest of them, where β may peak.
_WIDEST_GAP, _GAP_AT_PEAK = {True: 1 / 16, False: 1 / 4}, {True: 1 / 256, False: 1 / 8}
# By the same, for several constants: the most corners, and as many places inside.
_MOST_PLACES = {True: 12, False: 4}
# Those are picked from so many.
_CANDIDATES = 500
# In β: designs that differ by less are equally near.
ALIKE = 0.02


def next_place(course: DesignSearch) -> SearchResult | Array:
    """Or the ending, once all of them are solved and lie on one side of the requirements."""
    course.is_surveying, tested = True, course.tested
    places = np.array([own.x for own in tested])
    are_free = course.trials.are_free
    for corner in _corners(places.shape[1], _MOST_PLACES[are_free]):
        if np.abs(places - corner).max(axis=1).min() > SAME:
            return corner
    known = [own for own in tested if not np.isnan(own.slack)]
    if not known or not course.trials.have_evidence(tested[-1]):
        return SearchResult(tested[-1], Reached.UNFINISHED)
    least = min(abs(own.slack) for own in known)
    if places.shape[1] == 1:
        nearest = next(own for own in known if abs(own.slack) == least)
        inside = _in_a_gap(np.sort(places[:, 0]), nearest.x[0], are_free)
    else:
        inside = _spread_inside(places, _MOST_PLACES[are_free])
    if inside is not None:
        return inside
    alike = [own for own in known if abs(own.slack) <= least + ALIKE]
    best = max(reversed(alike), key=lambda own: (own.x[0] in (0, 1), own.is_checked))
    is_clear = len(known) == len(tested) and len({own.is_met for own in tested}) == 1
    return SearchResult(
        best, Reached.OUT_OF_RANGE if is_clear else Reached.UNFINISHED, tested=tested
    )


def _corners(dimension: int, most: int) -> Iterator[Array]:
    """Those with all constants at the same end come first."""
    corners = (np.array(own) for own in product((1.0, 0.0), repeat=dimension))
    yield from (np.ones(dimension), np.zeros(dimension))
    yield from islice(corners, 1, most - 1)


def _in_a_gap(places: Array, nearest: float, are_free: bool) -> Array | None:
    gaps = np.diff(places)
    is_at_peak = (places[:-1] == nearest) | (places[1:] == nearest)
    for is_open in (
        gaps > _WIDEST_GAP[are_free] + SAME,
        is_at_peak & (gaps > _GAP_AT_PEAK[are_free] + SAME),
    ):
        if is_open.any():
            row = int((gaps * is_open).argmax())
            # An even part of the gap, where halving would take more solves.
            parts = max(np.ceil(gaps[row] / _WIDEST_GAP[are_free] - SAME), 2)
            return places[row : row + 1] + gaps[row] * (parts // 2) / parts
    return None


def _spread_inside(places: Array, count: int) -> Array | None:
    candidates = np.random.default_rng(0).uniform(0.1, 0.9, (_CANDIDATES, places.shape[1]))
    centre = np.full((1, places.shape[1]), 0.5)
    for place in (*centre, *candidates[farthest_first(candidates, centre, count - 1)[0]]):
        if np.abs(places - place).max(axis=1).min() > 1 / count**2:
            return place
    return None


def in_words(tested: Sequence[Trial]) -> str:
    """What all of these trials bear out."""
    if all(own.is_met for own in tested):
        return "Every design in the range more than meets"
    are_short = all(own.is_not_met for own in tested)
    return (
        "No design in the range meets" if are_short else "No design in the range is shown to meet"
    )
